"""Monte Carlo that plays the checker's rules, not the solvers' matrices. It is never a proof."""
