"""The Storm adapter. stormpy is only ever imported in a child process."""
