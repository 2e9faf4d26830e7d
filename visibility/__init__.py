"""Visibility from data: orbits, pass lists and traces, and the scenarios fitted to them."""
