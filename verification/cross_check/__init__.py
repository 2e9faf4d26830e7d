"""The independent methods side by side, and their builds against ours."""
