"""The AoE up to millions of slots, counted at a few hundred knots and in straight lines between."""
