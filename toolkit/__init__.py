"""Proved optimal Age of Entanglement for satellite quantum repeaters."""
