"""Lists of passes, as people and mission tools write them."""
