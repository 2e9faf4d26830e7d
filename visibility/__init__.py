"""Visibility from data: orbits, pass lists and traces."""
