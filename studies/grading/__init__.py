"""Policies that users write as functions, and how any policy compares with the optimum."""
