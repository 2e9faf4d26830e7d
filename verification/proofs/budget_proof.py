"""The optimum under budgets: a Lagrangian bound from below, and a policy from above."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.lp_solver.decomposition import Decomposition, Mixture
from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.markov import visits
from aoecheck.solvers.policy_iteration import LeastAverage, least_average
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array, Rationals
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.certificate import Achieved, Evidence
from aoecheck.verification.proofs.general_proof import prove_mdp, strategy_of
from aoecheck.verification.proofs.mixing import decimal_lottery, stationary_candidates
from aoecheck.verification.proofs.proof import Witness, between

# The policy aims this far inside each budget, relative to its size, so that rounding cannot
# undo the proof. A budget at the very edge of what can be done leaves room for none.
_MARGINS = (1e-10, 1e-8, 0.0)
_EXACT_SECONDS = 3.0
_RATIO_ROUNDS = 20


def shifted_bound(
    parts: Components, cost: Rationals, sign: int, start: LeastAverage | None = None
) -> tuple[Any, Witness]:
    """A lower (`sign` 1) or upper (-1) bound, as tight near 0 as anywhere, with its witness."""
    offset = 2 * math.ceil(np.abs(cost.floats).max()) + 1
    proof = prove_mdp(parts, cost + offset, 1e-9, seconds=_EXACT_SECONDS, start=start)
    witness = proof.below if sign > 0 else proof.above
    assert witness.gain is not None
    return proof.ends()[sign < 0] - offset, replace(witness, gain=witness.gain - offset)


@dataclass(frozen=True, eq=False)
class Setting:
    """An MDP with a cost to minimise. A scenario overrides how witnesses are made and stored."""

    parts: Components
    objective: Rationals

    def bound(
        self, cost: Rationals, is_priced: bool, start: LeastAverage | None
    ) -> tuple[Any, Witness]:
        """For every policy. `is_priced` says whether `cost` includes the objective."""
        return shifted_bound(self.parts, cost, 1, start)

    def assess(
        self, strategy: MdpPolicy, budgets: Sequence[Budget]
    ) -> tuple[dict[str, Any], Achieved]:
        """Upper bounds on the strategy's objective and budgets, by name."""
        chain = Components.of(strategy.chain())
        costs = {budget.name: budget.excess.by_row(chain.mdp, "high") for budget in budgets}
        costs[OBJECTIVE] = strategy.mixed(self.objective)
        bounds = {name: shifted_bound(chain, cost, -1) for name, cost in costs.items()}
        witnesses = {name: witness for name, (_, witness) in bounds.items()}
        return {name: bound for name, (bound, _) in bounds.items()}, Achieved(strategy, witnesses)


@dataclass(frozen=True, eq=False)
class BudgetProof:
    """In terms of the cost. If the budgets conflict, both bounds are infinite and `nearest` says
    what each budget could be."""

    value: float
    lower: float
    upper: float
    evidence: Evidence | None
    strategy: MdpPolicy | None = None  # the stationary policy
    is_stationary_optimal: bool = True
    averages: Mapping[str, float] = field(default_factory=dict)  # of each reward, at the optimum
    nearest: Mapping[str, float] | None = None

    @property
    def prices(self) -> Mapping[str, Fraction]:
        return self.evidence.prices if self.evidence else {}


class _Search:
    """Column generation, with policy iteration as the source of columns."""

    def __init__(self, parts: Components, objective: Array, budgets: Sequence[Budget]) -> None:
        self.parts = parts
        self.latest: LeastAverage | None = None
        self.costs = np.array(
            [objective, *(budget.excess.by_row(parts.mdp, "low").floats for budget in budgets)]
        )
        self.strategies: list[MdpPolicy] = []
        self.averages: list[dict[str, float]] = []
        self.decomposition = Decomposition(self._best_policy, len(budgets))

    def _best_policy(self, weights: Array) -> Array:
        progress(f"Pricing the budgets: policy {len(self.strategies) + 1}")
        self.latest = least_average(self.parts, weights @ self.costs, self.latest)
        strategy = strategy_of(self.parts, self.latest)
        shares = occupation(strategy)
        self.strategies.append(strategy)
        self.averages.append(reward_averages(self.parts.mdp, shares))
        return self.costs @ shares

    def support(self, mixture: Mixture) -> list[tuple[float, MdpPolicy]]:
        return [(mixture.shares[k], self.strategies[k]) for k in np.flatnonzero(mixture.shares)]

    def mixed_averages(self, mixture: Mixture) -> dict[str, float]:
        listed = self.averages[: len(mixture.shares)]
        return {name: float(mixture.shares @ [a[name] for a in listed]) for name in listed[0]}


def occupation(strategy: MdpPolicy) -> Array:
    """By row of the MDP: its long-run share."""
    by_state = visits(strategy.chain(), int(strategy.mdp.initial[0])).occupation
    return strategy.weights().floats.T @ by_state


def reward_averages(mdp: Mdp, shares: Array) -> dict[str, float]:
    return {name: float(reward.floats @ shares) for name, reward in mdp.rewards.items()}


def prove_with_budgets(
    setting: Setting, budgets: Sequence[Budget], tolerance: float
) -> BudgetProof:
    search = _Search(setting.parts, setting.objective.floats, budgets)
    mixture = search.decomposition.optimum(np.zeros(len(budgets)))
    feasible = len(mixture.shares) > 0
    prices = {
        b.name: Fraction(repr(p)) for b, p in zip(budgets, mixture.prices.tolist(), strict=True)
    }
    priced = setting.objective * feasible
    for budget in budgets:
        priced += budget.excess.by_row(setting.parts.mdp, "low") * prices[budget.name]
    least, witness = setting.bound(priced, feasible, search.latest)
    if not feasible:
        evidence = Evidence(witness, [], prices, "infeasible") if least > 0 else None
        lower = math.inf if evidence else -math.inf
        return BudgetProof(
            math.inf, lower, math.inf, evidence, nearest=nearest(setting.parts, budgets)
        )

    estimate = float(mixture.shares @ search.decomposition.columns[: len(mixture.shares), 0])
    lower, upper, achieved, stationary = round_down(least), math.inf, [], None
    for candidate, plan in _plans(search, mixture):
        stationary = stationary or candidate
        most, assessed = _assess(setting, plan, budgets)
        # A coin tossed at the start is only worth it where no stationary policy comes close.
        if most < upper and (len(plan) == 1 or not is_closed(most, upper, tolerance)):
            upper, achieved = most, assessed
            stationary = candidate
        if is_closed(lower, upper, tolerance):
            break
    return BudgetProof(
        between(estimate, lower, upper),
        lower,
        upper,
        Evidence(witness, achieved, prices),
        stationary,
        is_stationary_optimal=len(achieved) <= 1,
        averages=search.mixed_averages(mixture),
    )


def _plans(
    search: _Search, optimum: Mixture
) -> Iterator[tuple[MdpPolicy, list[tuple[Fraction, MdpPolicy]]]]:
    """What to try: a stationary policy, and either itself or the mixture that it stands for."""
    columns = search.decomposition.columns[: len(optimum.shares), 1:]
    sizes = optimum.shares @ np.abs(columns) + 0.01 * np.abs(columns).max(axis=0)
    sizes += 1e-3 * np.abs(search.costs[1:]).max(axis=1) * (sizes > 0)
    mixtures = []
    for margin in _MARGINS:
        mixture = search.decomposition.optimum(margin * sizes)
        if support := search.support(mixture):
            costs = search.costs + np.append(0.0, margin * sizes)[:, None]
            candidates = stationary_candidates(search.parts, support, costs)
            for candidate in [support[0][1]] if len(support) == 1 else candidates:
                yield candidate, [(Fraction(1), candidate)]
            mixtures.append((candidate, support))
    for candidate, support in mixtures:
        lottery = decimal_lottery(dict(enumerate(share for share, _ in support)))
        yield candidate, [(chance, support[number][1]) for number, chance in lottery]


def _assess(
    setting: Setting, plan: list[tuple[Fraction, MdpPolicy]], budgets: Sequence[Budget]
) -> tuple[float, list[Achieved]]:
    """The plan's proved cost, or infinity unless it is proved to keep every budget."""
    progress("Proving that the policy keeps the budgets")
    assessed = [(chance, *setting.assess(strategy, budgets)) for chance, strategy in plan]

    def total(name: str) -> Any:
        return sum(mpq(chance) * bounds[name] for chance, bounds, _ in assessed)

    if any(total(budget.name) > 0 for budget in budgets):
        return math.inf, []
    return round_up(total(OBJECTIVE)), [replace(a, weight=chance) for chance, _, a in assessed]


def nearest(parts: Components, budgets: Sequence[Budget]) -> dict[str, float]:
    """For each budget that could be met with the others kept, the nearest limit that would do.
    Where no single change is enough, the best that each can be by itself."""
    found = {b.name: _best_use(parts, b, [o for o in budgets if o is not b]) for b in budgets}
    if all(use is None for use in found.values()):
        found = {budget.name: _best_use(parts, budget, []) for budget in budgets}
    return {name: use for name, use in found.items() if use is not None}


def _best_use(parts: Components, budget: Budget, others: Sequence[Budget]) -> float | None:
    """A ratio is optimised by Dinkelbach's iteration: the limit becomes what was achieved."""
    budget, best = replace(budget, limit=Fraction(0)), None
    for _ in range(_RATIO_ROUNDS if budget.objective.per else 1):
        search = _Search(parts, budget.excess.by_row(parts.mdp, "low").floats, others)
        mixture = search.decomposition.optimum(np.zeros(len(others)))
        use = budget.use(search.mixed_averages(mixture)) if len(mixture.shares) else None
        if use is None or (best is not None and budget.sense * (best - use) < 1e-12):
            break
        budget, best = replace(budget, limit=Fraction(use)), use
    return best
