"""Value iteration, policy iteration, the renewal solver and the Storm adapter."""
