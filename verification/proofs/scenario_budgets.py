"""Budgets on a scenario, capped or not."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.objectives import with_rewards
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.size import Size, estimate
from aoecheck.solvers.policy_iteration import LeastAverage
from aoecheck.support.rationals import Array, Rationals
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.budget_proof import (
    BudgetProof,
    Setting,
    nearest,
    prove_with_budgets,
    shifted_bound,
)
from aoecheck.verification.proofs.certificate import Achieved
from aoecheck.verification.proofs.flat_proof import layered_witness, stuck_state, waits
from aoecheck.verification.proofs.proof import Witness
from aoecheck.verification.proofs.prover import Prover

# With no cap, the top stops doubling at this size, and the gap is reported.
_MOST_TRANSITIONS = 2_500_000
_WORTHWHILE = 0.1  # The share of the gap that larger tops must stand to close.


@dataclass(frozen=True, eq=False)
class _ScenarioSetting(Setting):
    flat: Flat
    for_rate: bool
    wait: Array | None  # set for an AoE with no cap

    def bound(
        self, cost: Rationals, is_priced: bool, start: LeastAverage | None
    ) -> tuple[Any, Witness]:
        least, witness = super().bound(cost, is_priced, start)
        wait = self.wait if is_priced else None
        return least, layered_witness(self.flat, cost, witness, 1, wait)

    def assess(
        self, strategy: MdpPolicy, budgets: Sequence[Budget]
    ) -> tuple[dict[str, Any], Achieved]:
        chain, policy = self.flat.under(strategy), self.flat.policy(strategy)
        costs = {budget.name: budget.excess.by_row(chain.mdp, "high") for budget in budgets}
        bounds, witnesses, wait = {OBJECTIVE: math.inf}, {}, None
        if self.wait is None or not stuck_state(chain):
            wait = None if self.wait is None else waits(chain)[1]
            costs[OBJECTIVE] = _objective(chain, self.for_rate, wait)
        parts = Components.of(chain.mdp)
        for name, cost in costs.items():
            bounds[name], witness = shifted_bound(parts, cost, -1)
            slope = wait if name == OBJECTIVE else None
            witnesses[name] = layered_witness(chain, cost, witness, -1, slope)
        return bounds, Achieved(policy, witnesses)


def _objective(flat: Flat, for_rate: bool, wait: Array | None) -> Rationals:
    return -flat.mdp.rewards["deliveries"] if for_rate else flat.cost(wait)


def allows_no_requests(budgets: list[Budget]) -> bool:
    return any(budget.name == "max_attempts" and budget.limit == 0 for budget in budgets)


def prove_scenario_budgets(
    prover: Prover, budgets: list[Budget], for_rate: bool, seconds: float
) -> tuple[BudgetProof, Flat]:
    """With an infinite unconstrained optimum, only the budgets' feasibility is meaningful.
    With no cap, no larger top is begun that would probably end after `seconds`."""
    started, previous_gap = time.monotonic(), math.inf
    scenario, top, has_tail = prover.scenario, prover.scenario.max_age, False
    if top is None:
        free = prover.uncapped_optimum(brief=True)
        top = max([free.top, *(budget.objective.steady_aoe + 1 for budget in budgets)])
        has_tail = not (for_rate or free.infinite or allows_no_requests(budgets))
    while True:
        flat = with_rewards(flatten(prover.kernel, top), [b.objective for b in budgets])
        parts, wait = Components.of(flat.mdp), waits(flat)[0] if has_tail else None
        if _fidelity_is_out_of_reach(flat, parts, budgets):
            return BudgetProof(
                math.inf, math.inf, math.inf, None, nearest=nearest(parts, budgets)
            ), flat
        setting = _ScenarioSetting(parts, _objective(flat, for_rate, wait), flat, for_rate, wait)
        proof = prove_with_budgets(setting, budgets, prover.tolerance)
        if not has_tail or is_closed(proof.lower, proof.upper, prover.tolerance):
            return proof, flat
        gap = math.log(proof.upper / proof.lower) if proof.lower > 0 else math.inf
        has_time = 2 * (time.monotonic() - started) <= seconds
        if not (has_time and _may_close(estimate(scenario), top, gap, previous_gap)):
            # The stopped counter's optimum is only a bound. The value is what the policy achieves.
            return replace(proof, value=proof.upper if gap < math.inf else proof.value), flat
        top, previous_gap = 2 * top, gap


def _may_close(size: Size, top: int, gap: float, previous_gap: float) -> bool:
    """Whether a larger top fits, and is worth its time if each doubling gains twice the last."""
    room = _MOST_TRANSITIONS / size.flat_transitions(top)
    if room < 2 or not size.fits_flat(2 * top):
        return False
    return previous_gap == math.inf or 2 * room * (previous_gap - gap) >= _WORTHWHILE * gap


def _fidelity_is_out_of_reach(flat: Flat, parts: Components, budgets: list[Budget]) -> bool:
    """Never delivering keeps any fidelity budget on paper, but is not what anyone asks for."""
    delivering = parts.inside & (flat.mdp.rewards["deliveries"].floats > 0)
    return any(
        budget.objective.per
        and delivering.any()
        and (budget.excess.by_row(flat.mdp, "low")[delivering].exact > 0).all()
        for budget in budgets
    )
