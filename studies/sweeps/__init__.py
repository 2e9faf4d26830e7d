"""Grids of scenarios, solved in parallel and resumed from their files."""
