"""Any finite MDP: the type, its graph, its end components and its policies."""
