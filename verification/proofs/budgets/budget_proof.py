"""The optimum under budgets: a Lagrangian bound from below, and a policy from above."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from gmpy2 import mpq

from aoecheck.lp_solver.decomposition import Decomposition, Mixture
from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import Objective
from aoecheck.models.weighted_cost import Cost
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.budgets.mixing import decimal_lottery
from aoecheck.verification.proofs.proof import Achieved, AnyWitness, Proof, between

# The policy aims at least this far inside each budget, relative to its size, so that rounding
# cannot undo the proof. A budget at the very edge of what can be done leaves room for none.
_ROUNDING = 1e-10
_LEAST_SIZE = 1e-3
_MARGIN_ATTEMPTS = 3
_RATIO_ROUNDS = 20

Plan = list[tuple[Fraction, Any]]  # policies, of which one is drawn at the start


@dataclass(frozen=True)
class Column:
    """A deterministic policy, and the long-run average of each reward under it."""

    policy: Any
    averages: Mapping[str, float]


@dataclass(frozen=True)
class _Assessment:
    """What is proved of a plan."""

    policy: Any  # the stationary one that it stands for
    upper: float  # infinite unless every budget is proved to be kept
    achieved: Sequence[Achieved]
    oversteps: Array  # by budget: the bound on its excess, where that is above 0 and finite


class Pricing(Protocol):
    """A solver for costs into which the budgets have been priced."""

    name: str
    accuracy: float  # of its averages, relative to their size

    def best(self, cost: Cost) -> Column:
        """A policy with the least average cost. Nothing is proved of it."""

    def floor(self, cost: Cost) -> tuple[Any, AnyWitness]:
        """A proved lower bound on every policy's average."""

    def ceilings(self, policy: Any, costs: Mapping[str, Cost]) -> tuple[dict[str, Any], Achieved]:
        """Proved upper bounds on one policy's averages, by name."""

    def stationary(
        self, support: Sequence[tuple[float, Any]], costs: Sequence[Cost]
    ) -> Iterator[Any]:
        """Policies that may do what this mixture does, the least random first. `costs` are the
        objective's, then the budgets'."""


class _Search:
    """Column generation, with the pricing as the source of columns."""

    def __init__(
        self, pricing: Pricing, cost: Cost, budgets: Sequence[Budget], lp_solver: str | None
    ) -> None:
        self.pricing = pricing
        self.costs = [cost, *(budget.excess for budget in budgets)]
        self._columns: list[Column] = []
        self._decomposition = Decomposition(
            self._new_column, len(budgets), pricing.accuracy, lp_solver
        )

    def _new_column(self, weights: Array) -> Array:
        progress(f"Pricing the budgets: policy {len(self._columns) + 1}")
        priced = Cost()
        for weight, cost in zip(weights.tolist(), self.costs, strict=True):
            priced += cost * Fraction(weight)
        self._columns.append(self.pricing.best(priced))
        return np.array([cost.average(self._columns[-1].averages) for cost in self.costs])

    def optimum(self, margins: Array | None = None) -> Mixture:
        if margins is None:
            margins = np.zeros(len(self.costs) - 1)
        return self._decomposition.optimum(margins)

    def support(self, mixture: Mixture) -> list[tuple[float, Any]]:
        used = np.flatnonzero(mixture.shares)
        return [(mixture.shares[k], self._columns[k].policy) for k in used]

    def averages(self, mixture: Mixture) -> dict[str, float]:
        used = np.flatnonzero(mixture.shares)
        return {
            name: float(sum(mixture.shares[k] * self._columns[k].averages[name] for k in used))
            for name in self._columns[0].averages
        }

    def budget_sizes(self, mixture: Mixture) -> Array:
        """By budget: the size of the numbers that its proof rounds."""
        uses = np.abs(self._decomposition.columns[: len(mixture.shares), 1:])
        return mixture.shares @ uses + 0.01 * uses.max(axis=0)


def prove_with_budgets(
    pricing: Pricing,
    objective: Objective,
    budgets: Sequence[Budget],
    tolerance: float,
    lp_solver: str | None = None,
) -> Proof:
    search = _Search(pricing, objective.cost, budgets, lp_solver)
    mixture = search.optimum()
    prices = {}
    penalty = Cost()
    for budget, price in zip(budgets, mixture.prices.tolist(), strict=True):
        prices[budget.name] = Fraction(repr(price))
        penalty += budget.excess * prices[budget.name]
    if not mixture.is_feasible:
        least, witness = pricing.floor(penalty)
        unmet = conflict(pricing, objective, budgets, lp_solver)
        if least > 0:
            return replace(unmet, below=witness, prices=prices)
        return replace(unmet, lower=-math.inf)

    least, witness = pricing.floor(objective.cost + penalty)
    lower = round_down(least)
    best = _best_plan(search, mixture, objective, budgets, lower, tolerance)
    averages = search.averages(mixture)
    return Proof(
        between(objective.cost.average(averages), lower, best.upper),
        lower,
        best.upper,
        best.policy,
        below=witness,
        solver=pricing.name,
        objective=objective,
        budgets=budgets,
        prices=prices,
        mixture=best.achieved,
        is_stationary=len(best.achieved) <= 1,
        averages=averages,
    )


def conflict(
    pricing: Pricing, objective: Objective, budgets: Sequence[Budget], lp_solver: str | None
) -> Proof:
    """That the budgets cannot be met, as yet with no witness."""
    return Proof(
        math.inf,
        math.inf,
        math.inf,
        None,
        solver=pricing.name,
        objective=objective,
        budgets=budgets,
        nearest=nearest(pricing, budgets, lp_solver),
    )


def _best_plan(
    search: _Search,
    optimum: Mixture,
    objective: Objective,
    budgets: Sequence[Budget],
    lower: float,
    tolerance: float,
) -> _Assessment:
    """Try stationary policies, each time further inside the budgets, and then their mixtures."""
    sizes = search.budget_sizes(optimum)
    rounding = _ROUNDING * np.where(sizes > 0, sizes + _LEAST_SIZE, 0.0)
    margins = rounding + search.pricing.accuracy * sizes
    tried: list[_Assessment] = []
    mixtures = []
    for attempt in range(_MARGIN_ATTEMPTS + 1):
        if attempt == _MARGIN_ATTEMPTS:
            margins = 0 * margins
        support = search.support(search.optimum(margins))
        if not support:
            continue
        for candidate in _candidates(search, support, margins):
            plan = [(Fraction(1), candidate)]
            tried.append(_assess(search.pricing, candidate, plan, objective, budgets))
            if is_closed(lower, tried[-1].upper, tolerance):
                return tried[-1]
        mixtures.append((candidate, support))
        if tried[-1].upper < math.inf:
            break
        margins = 2 * margins + 100 * rounding + 1.5 * tried[-1].oversteps
    best = min(tried, key=lambda assessed: assessed.upper)
    for candidate, support in mixtures if best.upper == math.inf else mixtures[-1:]:
        lottery = decimal_lottery(dict(enumerate(share for share, _ in support)))
        plan = [(chance, support[number][1]) for number, chance in lottery]
        mixed = _assess(search.pricing, candidate, plan, objective, budgets)
        # A coin tossed at the start is only worth it where no stationary policy comes close.
        closes = is_closed(lower, mixed.upper, tolerance)
        if closes or mixed.upper - lower < (best.upper - lower) / 2:
            best = mixed
        if closes:
            break
    return best


def _candidates(search: _Search, support: list[tuple[float, Any]], margins: Array) -> Iterator[Any]:
    if len(support) == 1:
        return iter([support[0][1]])
    pairs = zip(search.costs, [0.0, *margins.tolist()], strict=True)
    costs = [cost + Cost(constant=Fraction(margin)) for cost, margin in pairs]
    return search.pricing.stationary(support, costs)


def _assess(
    pricing: Pricing, stationary: Any, plan: Plan, objective: Objective, budgets: Sequence[Budget]
) -> _Assessment:
    progress("Proving that the policy keeps the budgets")
    costs = {budget.name: budget.excess for budget in budgets}
    costs[OBJECTIVE] = objective.cost
    totals = dict.fromkeys(costs, mpq(0))
    achieved = []
    for chance, policy in plan:
        ceilings, witnessed = pricing.ceilings(policy, costs)
        achieved.append(replace(witnessed, weight=chance))
        if math.inf in ceilings.values():
            return _Assessment(stationary, math.inf, [], np.zeros(len(budgets)))
        for name, ceiling in ceilings.items():
            totals[name] += mpq(chance) * mpq(ceiling)
    oversteps = np.array([float(max(totals[budget.name], 0)) for budget in budgets])
    if any(totals[budget.name] > 0 for budget in budgets):
        return _Assessment(stationary, math.inf, [], oversteps)
    return _Assessment(stationary, round_up(totals[OBJECTIVE]), achieved, oversteps)


def nearest(
    pricing: Pricing, budgets: Sequence[Budget], lp_solver: str | None = None
) -> dict[str, float]:
    """For each budget that could be met with the others kept, the nearest limit that would do.
    Where no single change is enough, the best that each can be by itself."""
    found = {}
    for budget in budgets:
        others = [other for other in budgets if other is not budget]
        found[budget.name] = _best_use(pricing, budget, others, lp_solver)
    if all(use is None for use in found.values()):
        found = {budget.name: _best_use(pricing, budget, [], lp_solver) for budget in budgets}
    return {name: use for name, use in found.items() if use is not None}


def _best_use(
    pricing: Pricing, budget: Budget, others: Sequence[Budget], lp_solver: str | None
) -> float | None:
    """A mean is optimised by Dinkelbach's iteration: the limit becomes what was achieved."""
    best = None
    for _ in range(_RATIO_ROUNDS if budget.objective.per else 1):
        aim = replace(budget, limit=Fraction(best or 0))
        search = _Search(pricing, aim.excess, others, lp_solver)
        mixture = search.optimum()
        use = budget.use(search.averages(mixture)) if mixture.is_feasible else None
        if use is None or (best is not None and budget.sense * (best - use) < 1e-12):
            break
        best = use
    return best
