"""Bounds and certificates, structure, simulation and the cross-check."""
