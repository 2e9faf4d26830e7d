"""Budgets on a real orbit with no cap, where prices put thresholds at an AoE of millions."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import AOE
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.weighted_cost import Cost
from aoecheck.verification.proofs.budgets.blending import best_that_delivers
from aoecheck.verification.proofs.budgets.budget_proof import Column, prove_with_budgets
from aoecheck.verification.proofs.budgets.renewal_pricing import RenewalPricing, is_out_of_reach
from aoecheck.verification.proofs.far_tail_proof import SOLVER, FarTailProver, refined
from aoecheck.verification.proofs.proof import Achieved, AnyWitness, Proof, ShortWitness

_SPLICES = 128
_GENTLEST = 1000  # The first weight of the AoE, beside that at which it counts as the budgets do.
_STEP = 16  # between its weights. With knots, going too far costs next to nothing.


class FarTailPricing:
    """A cost that ignores the AoE has no thresholds, and is left to `near`."""

    name = SOLVER

    def __init__(self, far: FarTailProver, near: RenewalPricing, tolerance: float) -> None:
        self.accuracy = tolerance / 20
        self._far = far
        self._near = near
        self._latest_aoe = 1.0

    def _averages(self, policy: PolicyTable) -> dict[str, float]:
        usage = self._far.usage(policy)
        return {objective.reward: usage.average(objective) for objective in self._near.objectives}

    def best(self, cost: Cost) -> Column:
        if cost.slope:
            policy = self._far.best_policy(cost)
            averages = self._averages(policy)
            self._latest_aoe = averages[AOE.reward]
            return Column(policy, averages)
        least, _ = self._near.floor(cost)
        if AOE not in cost.weights or least > 0:
            return self._near.best(cost)
        return best_that_delivers(self.best, cost, least, self._latest_aoe / _GENTLEST, _STEP)

    def floor(self, cost: Cost) -> tuple[Any, AnyWitness]:
        if not cost.slope:
            return self._near.floor(cost)
        witness = self._far.floor(cost)
        return witness.gain, witness

    def ceilings(
        self, policy: PolicyTable, costs: Mapping[str, Cost]
    ) -> tuple[dict[str, Any], Achieved]:
        witnesses = {name: self._far.ceiling(policy, cost) for name, cost in costs.items()}
        ceilings = {name: witness.gain for name, witness in witnesses.items()}
        return ceilings, Achieved(policy, witnesses)

    def stationary(
        self, support: Sequence[tuple[float, PolicyTable]], costs: Sequence[Cost]
    ) -> Iterator[PolicyTable]:
        """All are best at the same prices, and so is one that acts as the strictest up to some
        AoE, and as another from there. Bisection finds the lowest that keeps the budgets."""

        def overstep(policy: PolicyTable) -> float:
            averages = self._averages(policy)
            return max(cost.average(averages) for cost in costs[1:])

        ranked = sorted((policy for _, policy in support), key=overstep)
        strict = ranked[0]
        lax = ranked[-1]
        changes = [policy.runs.changes.layer + policy.first_aoe for policy in (strict, lax)]
        ages = np.unique(np.concatenate([[strict.first_aoe], *changes])).tolist()

        def spliced(at: int) -> PolicyTable:
            starts = sorted({*ages, at})
            pieces = ((aoe, (strict if aoe < at else lax).options_at(aoe)) for aoe in starts)
            return PolicyTable.from_pieces(strict.kernel, pieces)

        def first_that_keeps(candidates: list[int]) -> int:
            """Its place among them. The last is taken to keep the budgets."""
            last = len(candidates) - 1
            return bisect_left(candidates, True, 0, last, key=lambda at: overstep(spliced(at)) <= 0)

        place = first_that_keeps(ages)
        between = np.linspace(ages[max(place - 1, 0)], ages[place], _SPLICES, dtype=int)
        candidates = np.unique(between).tolist()
        yield spliced(candidates[first_that_keeps(candidates)])


def prove_on_far_tail(
    kernel: Kernel,
    budgets: Sequence[Budget],
    tolerance: float,
    lp_solver: str | None,
    deadline: float,
) -> Proof | None:
    """The least AoE, or None if a budget is beyond any delivery. Raises `Degenerate` where the
    structure does not hold."""
    if any(is_out_of_reach(budget, kernel) for budget in budgets):
        return None
    objectives = [AOE, *(budget.objective for budget in budgets)]
    near = RenewalPricing(kernel, objectives, tolerance, deadline)

    def prove(far: FarTailProver) -> Proof:
        pricing = FarTailPricing(far, near, tolerance)
        proof = prove_with_budgets(pricing, AOE, budgets, tolerance, lp_solver)
        if proof.policy is None:
            return replace(proof, top=int(kernel.reset_aoe.max()) + 1)
        assert isinstance(proof.below, ShortWitness)
        return replace(proof, top=proof.below.top, summary=partial(far.usage, proof.policy))

    return refined(kernel, prove, tolerance, deadline)
