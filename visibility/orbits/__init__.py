"""From orbital elements to passes. Needs the `orbit` extra, and no network."""
