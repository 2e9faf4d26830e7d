"""Backward induction over the slots of a schedule, round its loop."""
