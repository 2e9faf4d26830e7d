"""The commands: their flags, and how results are printed. The work is done in `api`."""
