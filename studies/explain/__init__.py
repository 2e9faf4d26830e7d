"""A policy in a form that people can read: rules, cutoffs and distributions."""
