"""Budgets on a scenario: how far the AoE is counted, and by which solver."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import AOE, ATTEMPTS, Objective
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.size import estimate
from aoecheck.solvers.renewal.transient import Degenerate
from aoecheck.verification.proofs.budgets.far_tail_pricing import prove_on_far_tail
from aoecheck.verification.proofs.budgets.flat_budgets import prove_on_flat
from aoecheck.verification.proofs.budgets.renewal_pricing import RenewalPricing, prove_by_pricing
from aoecheck.verification.proofs.far_tail_proof import MOST_POSITIONS
from aoecheck.verification.proofs.far_tail_proof import SOLVER as FAR_TAIL
from aoecheck.verification.proofs.proof import Proof, narrower
from aoecheck.verification.proofs.prover import Preferences

_MOST_FLAT_TRANSITIONS = 2_500_000
_MOST_FLAT_SLOTS = 2000  # With a higher AoE, the counter would have to go far too high.
_MOST_DOUBLINGS = 2
_MOST_DOUBLINGS_ALONE = 12


def prove_scenario_budgets(
    kernel: Kernel,
    objective: Objective,
    budgets: Sequence[Budget],
    free: Proof | None,
    can_renew: bool,
    tolerance: float,
    preferences: Preferences,
) -> Proof:
    """`free` is the optimum with no budgets, where the cost is an AoE with no cap.

    A small MDP is written out, which gives the policy that randomises least. The renewal solver
    takes the rest, if it `can_renew`.
    """
    top = _least_top(kernel, objective, budgets)
    if free and (free.infinite or _forbids_requests(budgets)):
        return _endless(kernel, objective, budgets, free, tolerance, preferences.lp_solver)
    has_tail = free is not None
    if free:
        top = max(top, free.top)
    deadline = time.monotonic() + preferences.seconds
    lp_solver = preferences.lp_solver
    size = estimate(kernel.scenario)

    def is_small(layers: int) -> bool:
        return size.flat_transitions(layers) <= _MOST_FLAT_TRANSITIONS and size.fits_flat(layers)

    def on_flat(layers: int) -> Proof:
        flat = flatten(kernel, layers)
        return prove_on_flat(flat, objective, budgets, has_tail, tolerance, lp_solver)

    def is_final(proof: Proof) -> bool:
        return not has_tail or proof.nearest is not None or proof.is_closed(tolerance)

    proof = None
    is_slow = free is not None and free.lower > _MOST_FLAT_SLOTS
    if is_small(top) and not is_slow and preferences.solver != RenewalPricing.name:
        proof = on_flat(top)
        for _ in range(_MOST_DOUBLINGS if can_renew else _MOST_DOUBLINGS_ALONE):
            if is_final(proof) or not is_small(2 * proof.top) or time.monotonic() > deadline:
                break
            proof = on_flat(2 * proof.top)
    if can_renew and (proof is None or (not is_final(proof) and time.monotonic() < deadline)):
        with suppress(Degenerate):
            priced = _by_prices(kernel, objective, budgets, tolerance, lp_solver, deadline)
            proof = priced if proof is None else narrower(proof, priced)
    proof = proof or on_flat(top)
    return proof if is_final(proof) else _left_open(proof)


def _by_prices(
    kernel: Kernel,
    objective: Objective,
    budgets: Sequence[Budget],
    tolerance: float,
    lp_solver: str | None,
    deadline: float,
) -> Proof:
    has_far_thresholds = (
        objective == AOE
        and kernel.scenario.max_age is None
        and kernel.sky.mixing_slots > _MOST_FLAT_SLOTS
        and kernel.positions <= MOST_POSITIONS
        and not any(budget.objective.needs_aoe for budget in budgets)
    )
    if has_far_thresholds:
        with suppress(Degenerate):
            if proof := prove_on_far_tail(kernel, budgets, tolerance, lp_solver, deadline):
                return proof
    return prove_by_pricing(kernel, objective, budgets, tolerance, lp_solver, deadline)


def _endless(
    kernel: Kernel,
    objective: Objective,
    budgets: Sequence[Budget],
    free: Proof,
    tolerance: float,
    lp_solver: str | None,
) -> Proof:
    """The AoE is infinite, so all that is left to find is whether the budgets can be kept."""
    flat = flatten(kernel, _least_top(kernel, objective, budgets))
    proof = prove_on_flat(flat, objective, budgets, False, tolerance, lp_solver)
    if proof.nearest is not None:
        return proof
    if free.infinite:
        return free
    reason = "max_attempts is 0, and without requests nothing is delivered"
    return Proof(
        math.inf, math.inf, math.inf, None, flat.top, reason=reason, solver="graph", budgets=budgets
    )


def _least_top(kernel: Kernel, objective: Objective, budgets: Sequence[Budget]) -> int:
    objectives = [objective, *(budget.objective for budget in budgets)]
    if not any(each.needs_aoe for each in objectives):
        return 1
    return kernel.scenario.max_age or max(each.steady_aoe + 1 for each in objectives)


def _forbids_requests(budgets: Sequence[Budget]) -> bool:
    return any(budget.objective == ATTEMPTS and budget.limit == 0 for budget in budgets)


def _left_open(proof: Proof) -> Proof:
    """The stopped counter's optimum is only a bound. The value is what the policy achieves."""
    remark = (
        f"The solver stopped its AoE counter at {proof.top}. Under these budgets the best policy "
        "may still change above that, which the bounds allow for."
    )
    if proof.solver == FAR_TAIL:
        remark = (
            "Closer knots would have passed `timeout`, or not fitted, or did not help. "
            "Try a wider `tolerance`."
        )
    value = proof.upper if proof.upper < math.inf else proof.value
    return replace(proof, value=value, remarks=(remark,))
