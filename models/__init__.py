"""The scenario, one slot's dynamics, the sparse MDP type, policies and visibility."""
