"""Proofs under budgets. `budget_proof` sets the prices, and each solver is a `Pricing` for it."""
