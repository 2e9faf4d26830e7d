"""Our own reader of PRISM and JANI."""
