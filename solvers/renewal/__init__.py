"""The renewal solver, which works on a scenario's kernel and writes out no MDP."""
