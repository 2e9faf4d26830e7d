"""JANI: its expressions, its models and its stored properties."""
