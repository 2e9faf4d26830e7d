"""The public functions, one per command. The package root re-exports them."""
