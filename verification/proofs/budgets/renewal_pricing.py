"""Budgets through the renewal solver, to which a price is one more cost per choice."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import Place, PolicyTable
from aoecheck.models.repeater.size import least_top
from aoecheck.models.weighted_cost import Cost
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.budgets.blending import best_that_delivers, tuned_blend
from aoecheck.verification.proofs.budgets.budget_proof import Column, conflict, prove_with_budgets
from aoecheck.verification.proofs.budgets.mixing import decimal_lottery
from aoecheck.verification.proofs.proof import Achieved, AnyWitness, Proof
from aoecheck.verification.proofs.renewal_proof import RenewalProver

_MOST_LOTTERIES = 200_000
_QUICK_SLOTS = 100.0  # A high price makes a policy wait long, and so is slow to solve.


class RenewalPricing:
    name = "renewal"

    def __init__(
        self, kernel: Kernel, objectives: Sequence[Objective], tolerance: float, deadline: float
    ) -> None:
        """`objectives` are those whose averages are wanted. No top is raised after `deadline`."""
        self.accuracy = min(tolerance / 10, 1e-7)
        self._kernel = kernel
        self.objectives = [*objectives, *(each.per for each in objectives if each.per)]
        self._cap = kernel.scenario.max_age
        self._deadline = deadline
        self._optima = RenewalProver(kernel, tolerance / 2)
        self._values = RenewalProver(kernel, self.accuracy / 10)

    def _optimum(self, cost: Cost) -> Proof:
        # With the weight 0, every objective has its say in how far the AoE is counted.
        counted = Cost(dict.fromkeys(self.objectives, Fraction(0))) + cost
        return self._optima.optimum(counted, self._cap, deadline=self._deadline)

    def value_of(self, policy: PolicyTable, cost: Cost, scale: float = 0.0) -> Proof:
        steady_aoe = max(objective.steady_aoe for objective in self.objectives)
        top = 1
        if any(objective.needs_aoe for objective in self.objectives):
            top = self._cap or max(policy.last_aoe, least_top(self._kernel.scenario), steady_aoe)
        return self._values.value_of(policy, cost, top, self._cap is None, scale)

    def _averages(self, proof: Proof) -> dict[str, float]:
        usage = proof.usage()
        return {objective.reward: usage.average(objective) for objective in self.objectives}

    def _policy_averages(self, policy: PolicyTable) -> dict[str, float]:
        return self._averages(self.value_of(policy, self.objectives[0].cost))

    def best(self, cost: Cost) -> Column:
        proof = self._optimum(cost)
        seeks_feasible = self._cap is None and cost.weights.get(AOE) == 0
        if seeks_feasible and proof.lower <= 0:
            return best_that_delivers(self.best, cost, proof.value, _QUICK_SLOTS)
        return Column(proof.policy, self._averages(proof))

    def floor(self, cost: Cost) -> tuple[Any, AnyWitness]:
        proof = self._optimum(cost)
        assert proof.below is not None
        return proof.lower, proof.below

    def ceilings(
        self, policy: PolicyTable, costs: Mapping[str, Cost]
    ) -> tuple[dict[str, Any], Achieved]:
        proofs = {name: self.value_of(policy, cost, _size(cost)) for name, cost in costs.items()}
        witnesses = {name: proof.above for name, proof in proofs.items() if proof.above}
        return {name: proof.upper for name, proof in proofs.items()}, Achieved(policy, witnesses)

    def stationary(
        self, support: Sequence[tuple[float, PolicyTable]], costs: Sequence[Cost]
    ) -> Iterator[PolicyTable]:
        policies = [policy for _, policy in support]
        differences = _differences(policies)
        if differences is None:
            yield max(support, key=lambda pair: pair[0])[1]
            return
        blend = partial(_blend, policies, differences)
        yield tuned_blend(blend, self._policy_averages, support, costs[1:], self.accuracy / 10)


def _size(cost: Cost) -> float:
    """Of a budget's limit, beside which its excess must be small."""
    return float(abs(cost.constant)) or 1e-3


def _differences(policies: Sequence[PolicyTable]) -> dict[Place, tuple[int, ...]] | None:
    """Each one's option wherever they differ, or None if that is in too many places."""
    first = policies[0].first_aoe
    patterns = policies[0].kernel.shape[1]
    end = max(policy.last_aoe for policy in policies) + 1
    changes = [policy.runs.changes.layer + policy.first_aoe for policy in policies]
    edges = np.unique(np.concatenate([[first, end], *changes])).tolist()
    found: dict[Place, tuple[int, ...]] = {}
    for low, high in pairwise(edges):
        options = np.array([policy.options_at(low).ravel() for policy in policies])
        positions = np.flatnonzero((options != options[0]).any(axis=0))
        if len(found) + len(positions) * (high - low) > _MOST_LOTTERIES:
            return None
        for position in positions.tolist():
            taken = tuple(options[:, position].tolist())
            for aoe in range(low, high):
                found[aoe - first, *divmod(position, patterns)] = taken
    return found


def _blend(
    policies: Sequence[PolicyTable], differences: Mapping[Place, tuple[int, ...]], shares: Array
) -> PolicyTable:
    drawn = {}
    for taken in set(differences.values()):
        chances = np.bincount(taken, shares)
        drawn[taken] = decimal_lottery({option: chances[option] for option in set(taken)})
    base = policies[int(shares.argmax())]
    first = policies[0].first_aoe
    layers = max(policy.last_aoe for policy in policies) + 1 - first
    runs = base.runs.window(first - base.first_aoe, layers)
    lotteries = {place: drawn[taken] for place, taken in differences.items()}
    return PolicyTable(base.kernel, runs, first, lotteries)


def prove_by_pricing(
    kernel: Kernel,
    objective: Objective,
    budgets: Sequence[Budget],
    tolerance: float,
    lp_solver: str | None,
    deadline: float = math.inf,
) -> Proof:
    """Raises `Degenerate` where the renewal solver's structure does not hold."""
    objectives = [objective, *(budget.objective for budget in budgets)]
    pricing = RenewalPricing(kernel, objectives, tolerance, deadline)
    if any(is_out_of_reach(budget, kernel) for budget in budgets):
        proof = conflict(pricing, objective, budgets, lp_solver)
    else:
        proof = prove_with_budgets(pricing, objective, budgets, tolerance, lp_solver)
    if proof.policy is None:
        return replace(proof, top=least_top(kernel.scenario) if objective.needs_aoe else 1)
    played = pricing.value_of(proof.policy, objective.cost)
    return replace(proof, top=played.top, occupation=played.occupation, summary=played.summary)


def is_out_of_reach(budget: Budget, kernel: Kernel) -> bool:
    """Never delivering keeps a mean at delivery on paper, but is not what anyone asks for."""
    if budget.objective.per is None:
        return False
    counted = budget.objective.per.by_choice(kernel).floats > 0
    excess = budget.excess.by_choice(kernel, "low").floats[counted]
    return bool(counted.any() and (excess > 0).all())
