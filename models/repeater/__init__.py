"""The repeater: its scenario, one slot's rules, the sky, and its policies."""
