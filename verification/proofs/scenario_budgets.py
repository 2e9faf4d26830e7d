"""Budgets on a scenario: how far the AoE is counted, and by which solver."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import ATTEMPTS, Objective
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.size import Size, estimate
from aoecheck.verification.proofs.flat_budgets import prove_on_flat
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import Preferences

# With no cap, the top stops doubling at this size, and the gap is reported.
_MOST_TRANSITIONS = 2_500_000
_WORTHWHILE = 0.1  # The share of the gap that larger tops must stand to close.


def prove_scenario_budgets(
    kernel: Kernel,
    objective: Objective,
    budgets: Sequence[Budget],
    free: Proof | None,
    tolerance: float,
    preferences: Preferences,
) -> Proof:
    """`free` is the optimum with no budgets, where the cost is an AoE with no cap."""
    top = _least_top(kernel, objective, budgets)
    if free is None:
        flat = flatten(kernel, top)
        return prove_on_flat(flat, objective, budgets, False, tolerance, preferences.lp_solver)
    top = max(top, free.top)
    if not free.infinite and not _forbids_requests(budgets):
        return _with_rising_top(kernel, top, objective, budgets, tolerance, preferences)
    # The AoE is infinite, so all that is left to find is whether the budgets can be kept.
    flat = flatten(kernel, top)
    proof = prove_on_flat(flat, objective, budgets, False, tolerance, preferences.lp_solver)
    if proof.nearest is not None:
        return proof
    if free.infinite:
        return free
    reason = "max_attempts is 0, and without requests nothing is delivered"
    return Proof(
        math.inf, math.inf, math.inf, None, top, reason=reason, solver="graph", budgets=budgets
    )


def _least_top(kernel: Kernel, objective: Objective, budgets: Sequence[Budget]) -> int:
    objectives = [objective, *(budget.objective for budget in budgets)]
    if not any(each.needs_aoe for each in objectives):
        return 1
    return kernel.scenario.max_age or max(each.steady_aoe + 1 for each in objectives)


def _forbids_requests(budgets: Sequence[Budget]) -> bool:
    return any(budget.objective == ATTEMPTS and budget.limit == 0 for budget in budgets)


def _with_rising_top(
    kernel: Kernel,
    top: int,
    objective: Objective,
    budgets: Sequence[Budget],
    tolerance: float,
    preferences: Preferences,
) -> Proof:
    """No larger top is begun that would probably end after the time allowed."""
    started = time.monotonic()
    previous_gap = math.inf
    while True:
        flat = flatten(kernel, top)
        proof = prove_on_flat(flat, objective, budgets, True, tolerance, preferences.lp_solver)
        if proof.nearest is not None or proof.is_closed(tolerance):
            return proof
        gap = math.log(proof.upper / proof.lower) if proof.lower > 0 else math.inf
        has_time = 2 * (time.monotonic() - started) <= preferences.seconds
        if not (has_time and _may_close(estimate(kernel.scenario), top, gap, previous_gap)):
            return _left_open(proof)
        top *= 2
        previous_gap = gap


def _left_open(proof: Proof) -> Proof:
    """The stopped counter's optimum is only a bound. The value is what the policy achieves."""
    remark = (
        f"The solver stopped its AoE counter at {proof.top}. Under these budgets the best policy "
        "may still change above that, which the bounds allow for."
    )
    value = proof.upper if proof.upper < math.inf else proof.value
    return replace(proof, value=value, remarks=(remark,))


def _may_close(size: Size, top: int, gap: float, previous_gap: float) -> bool:
    """Whether a larger top fits, and is worth its time if each doubling gains twice the last."""
    room = _MOST_TRANSITIONS / size.flat_transitions(top)
    if room < 2 or not size.fits_flat(2 * top):
        return False
    return previous_gap == math.inf or 2 * room * (previous_gap - gap) >= _WORTHWHILE * gap
