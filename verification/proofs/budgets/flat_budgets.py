"""Budgets on a scenario's flat MDP, which gives a stationary policy and assumes nothing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.objectives import Objective, with_rewards
from aoecheck.models.repeater.flat import Flat
from aoecheck.models.weighted_cost import Cost
from aoecheck.verification.proofs.budgets.budget_proof import conflict, prove_with_budgets
from aoecheck.verification.proofs.budgets.mdp_pricing import MdpPricing, shifted_bound
from aoecheck.verification.proofs.flat_proof import (
    chain_occupation,
    cost_by_row,
    layered_witness,
    stuck_state,
    waits,
    with_tail,
)
from aoecheck.verification.proofs.proof import Achieved, Proof, Witness


class FlatPricing(MdpPricing):
    """Gives its witnesses and policies by position and AoE, as the scenario checker reads them."""

    def __init__(
        self, flat: Flat, has_tail: bool, parts: Components, lp_solver: str | None
    ) -> None:
        """With `has_tail`, the "aoe" reward of `parts` must charge for the least wait."""
        super().__init__(parts, lp_solver)
        self._flat = flat
        self._has_tail = has_tail

    def floor(self, cost: Cost) -> tuple[Any, Witness]:
        least, witness = super().floor(cost)
        wait = waits(self._flat)[0] if self._has_tail and cost.slope else None
        by_row = cost_by_row(self._flat, cost, wait, "low")
        return least, layered_witness(self._flat, by_row, witness, "low", wait)

    def ceilings(
        self, policy: MdpPolicy, costs: Mapping[str, Cost]
    ) -> tuple[dict[str, Any], Achieved]:
        policy = replace(policy, mdp=self._flat.mdp)
        chain = self._flat.under(policy)
        parts = Components.of(chain.mdp)
        ceilings: dict[str, Any] = {}
        witnesses = {}
        for name, cost in costs.items():
            needs_wait = self._has_tail and cost.slope
            if needs_wait and stuck_state(chain):
                ceilings[name] = math.inf
                continue
            wait = waits(chain)[1] if needs_wait else None
            by_row = cost_by_row(chain, cost, wait, "high")
            ceilings[name], witness = shifted_bound(parts, by_row, "high")
            witnesses[name] = layered_witness(chain, by_row, witness, "high", wait)
        return ceilings, Achieved(self._flat.policy(policy), witnesses)


def prove_on_flat(
    flat: Flat,
    objective: Objective,
    budgets: Sequence[Budget],
    has_tail: bool,
    tolerance: float,
    lp_solver: str | None,
) -> Proof:
    flat = with_rewards(flat, [objective, *(budget.objective for budget in budgets)])
    charged = with_tail(flat, waits(flat)[0]) if has_tail else flat
    parts = Components.of(charged.mdp)
    pricing = FlatPricing(flat, has_tail, parts, lp_solver)
    if any(_is_out_of_reach(budget, parts) for budget in budgets):
        proof = conflict(pricing, objective, budgets, lp_solver)
    else:
        proof = prove_with_budgets(pricing, objective, budgets, tolerance, lp_solver)
    if proof.policy is None:
        return replace(proof, top=flat.top)
    occupation = partial(chain_occupation, flat.under(proof.policy))
    return replace(proof, policy=flat.policy(proof.policy), top=flat.top, occupation=occupation)


def _is_out_of_reach(budget: Budget, parts: Components) -> bool:
    """Never delivering keeps a mean at delivery on paper, but is not what anyone asks for."""
    if budget.objective.per is None:
        return False
    counted = parts.inside & (parts.mdp.rewards[budget.objective.per.reward].floats > 0)
    excess = budget.excess.by_row(parts.mdp, "low")[counted]
    return bool(counted.any() and (excess.exact > 0).all())
