"""Defaults that the API and the command line share. This imports nothing, for a fast `--help`."""

TOLERANCE = 1e-6
TAU = 4
TIMEOUT = 120.0
MODEL_TIMEOUT = 25.0  # for each method on a model, whose build and proof have taken time already
LOSSES = 10
