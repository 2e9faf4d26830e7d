"""The PRISM language: its grammar, its models and its properties."""
