"""From a network of commands to its reachable states, many states at a time."""
