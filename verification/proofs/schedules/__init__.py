"""Proofs for a scenario with a schedule."""
