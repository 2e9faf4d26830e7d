"""The checker's part for a scenario with a schedule, which is played as a loop."""
