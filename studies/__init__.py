"""Sweeps, the paper's figures, plots and reports."""
