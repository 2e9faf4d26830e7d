"""Proved bounds on the expected time to the first delivery. docs/proofs.md gives the argument.

If w <= 1 + N w for every action, no policy waits less than w. If w >= 1 + N w under one policy,
with w above 0, that policy waits no longer. Any nearly right wait has a multiple of each kind.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.mdp.stopping import Stopped
from aoecheck.models.objectives import DELIVERY_TIME
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.first_delivery import starts, until_first_delivery
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import before_delivery, can_deliver, taken_options
from aoecheck.models.repeater.size import Size
from aoecheck.solvers.least_wait import WaitSystem, by_option, hasty_options, improved
from aoecheck.solvers.markov import IllConditioned
from aoecheck.solvers.policy_iteration import least_total
from aoecheck.solvers.renewal.precision import ladder, precision_of, wide_context
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array, Matrix, Rationals, exact_array, rational
from aoecheck.verification.proofs.general_proof import EXACT_SECONDS, POLICY_ITERATION
from aoecheck.verification.proofs.proof import Proof, Witness, between

# Peak bytes beside the kernel's own, measured and rounded up.
_PER_CHOICE_AND_PATTERN = 40
_PER_POSITION = 1200


def bytes_needed(size: Size, _layers: int = 1) -> int:
    sweep = size.choices * size.patterns * _PER_CHOICE_AND_PATTERN
    return size.kernel_bytes() + sweep + size.layer_states * _PER_POSITION


def least_delivery_time(
    kernel: Kernel, tolerance: float, why_hopeless: Callable[[], str | None]
) -> Proof:
    able = can_deliver(kernel)
    if (starts(kernel) & ~able).any():
        return _endless(PolicyTable.from_baseline(kernel, Baseline("wur")), why_hopeless())
    acts = able if able.all() else before_delivery(kernel, kernel.allowed, starts(kernel))
    if (acts & ~able).any():
        raise SolverError(
            "with certain links and a visibility that repeats exactly, these rules can lock the "
            "links out of step for ever. Lower p_link a little, or use `requests=chosen`."
        )
    return _first_closed(_optimal_tries(kernel, acts.ravel(), tolerance), tolerance, kernel, None)


def delivery_time_of(policy: PolicyTable, tolerance: float) -> Proof:
    kernel = policy.kernel
    policy = at_the_top(policy)
    taken = taken_options(kernel, policy, policy.last_aoe)
    acts = before_delivery(kernel, taken, starts(kernel))
    stuck = np.flatnonzero(acts & ~can_deliver(kernel, taken))
    if len(stuck):
        names = variable_names(kernel.scenario.links)[:-1]
        state = dict(zip(names, kernel.valuations(stuck[:1])[0].tolist(), strict=True))
        reason = f"the policy can reach {valuation_text(state)}, from which it never delivers"
        return _endless(policy, reason)
    return _first_closed(_policy_tries(policy, acts, tolerance), tolerance, kernel, policy)


def at_the_top(policy: PolicyTable) -> PolicyTable:
    """What it does until the first delivery, while the AoE is as high as it can be."""
    layer = policy.layer(policy.kernel.scenario.max_age or policy.last_aoe)
    lotteries = {
        (0, memory, pattern): lottery
        for (where, memory, pattern), lottery in policy.lotteries.items()
        if where == layer
    }
    return PolicyTable(policy.kernel, policy.options[layer][None], 1, lotteries, policy.baseline)


def exact_delivery_time(
    kernel: Kernel, policy: PolicyTable | None, seconds: float = EXACT_SECONDS
) -> Proof:
    """In rationals, on the MDP written out. The time must be finite, and `policy` must deliver."""
    run = until_first_delivery(kernel)
    mdp = run.mdp if policy is None else run.strategy(policy).chain()
    if policy is not None:
        taken = taken_options(kernel, policy, policy.last_aoe)
        is_reached = before_delivery(kernel, taken, starts(kernel)).ravel()[run.position]
    else:
        is_reached = np.ones(mdp.states, dtype=bool)
    counted = run.is_waiting & is_reached
    # The other states are never entered, or end the wait.
    stopped = Stopped.at(mdp, ~counted)
    steps = exact_array(stopped.cost(np.ones(mdp.rows, dtype=int)))
    values, rows = least_total(stopped.mdp, steps, deadline=time.monotonic() + seconds)
    wait = np.full(kernel.positions, None)
    wait[run.position[counted]] = values[:-1]
    if policy is None:
        policy = run.policy(MdpPolicy(mdp, stopped.whole_rows(rows)))
    proof = _proof(policy, wait, wait, wait)
    return replace(proof, exact=Fraction(str(_from_the_start(kernel, wait))))


def _first_closed(
    tries: Iterator[Proof], tolerance: float, kernel: Kernel, policy: PolicyTable | None
) -> Proof:
    """Each try has more digits. Where none has enough, exact arithmetic comes last."""
    proof = None
    with suppress(IllConditioned), wide_context():
        for proof in tries:
            if proof.is_closed(tolerance):
                return proof
    try:
        return replace(exact_delivery_time(kernel, policy), exact=None)
    except SolverError:
        if proof is None:
            raise
        return proof


def _accuracy(tolerance: float) -> float:
    """A few more digits than were asked for cost next to nothing."""
    return min(tolerance / 100, 1e-12)


def _optimal_tries(kernel: Kernel, acts: Array, tolerance: float) -> Iterator[Proof]:
    options = hasty_options(kernel, acts)
    wait = np.zeros(kernel.positions)
    for precision in ladder():
        start = precision.widened(wait)
        options, system, wait = improved(kernel, options, start, acts, _accuracy(tolerance))
        policy = PolicyTable(kernel, options.reshape(1, *kernel.shape), 1)
        soonest = by_option(kernel, wait, forbidden=np.inf).min(axis=0)
        yield _Rounded(system, wait).proof(policy, soonest)


def _policy_tries(policy: PolicyTable, acts: Array, tolerance: float) -> Iterator[Proof]:
    kernel = policy.kernel
    is_sure = acts.copy()
    drawn = []
    for (_, memory, pattern), lottery in policy.lotteries.items():
        if acts[memory, pattern]:
            is_sure[memory, pattern] = False
            position = memory * len(kernel.sky.patterns) + pattern
            drawn += [(position, option, chance) for option, chance in lottery]
    sure = np.flatnonzero(is_sure)
    positions = np.append(sure, [position for position, _, _ in drawn]).astype(int)
    options = np.append(policy.options[0].ravel()[sure], [option for _, option, _ in drawn])
    chances = Rationals.coded(np.arange(len(drawn)), [chance for _, _, chance in drawn])
    chances = Rationals.joined(Rationals.constant(1, len(sure)), chances)
    system = WaitSystem(kernel, positions, options, chances)
    wait = np.zeros(kernel.positions)
    for precision in ladder():
        wait = system.refined(precision.widened(wait), _accuracy(tolerance))
        yield _Rounded(system, wait).proof(policy, system.ahead(wait))


@dataclass(frozen=True)
class _Rounded:
    """A wait that was computed with rounding, for the policy of `system`."""

    system: WaitSystem
    wait: Array

    def proof(self, policy: PolicyTable, least_ahead: Array) -> Proof:
        """`least_ahead` is N w, for the best of the actions that the lower bound is about."""
        acts = self.system.acts
        most = rational((self.wait - least_ahead)[acts].max()) + self._allowance
        least = rational((self.wait - self.system.ahead(self.wait))[acts].min()) - self._allowance
        below = self._divided(max(most, mpq(1)))
        above = self._divided(min(least, mpq(1))) if least > 0.5 else None
        return _proof(policy, self.wait, below, above)

    @property
    def _allowance(self) -> Any:
        """For w - N w, in which no term passes through more than so many roundings, and for those
        of dividing w. Twice the textbook bound, as in `rounding`."""
        kernel = self.system.kernel
        first_phase = max(_longest_row(kernel.swapping), _longest_row(self.system.swaps))
        roundings = len(kernel.sky.patterns) + _longest_row(kernel.linking) + first_phase + 12
        unit = mpq(precision_of(self.wait).unit)
        return 2 * roundings * unit * (2 * rational(self.wait.max()) + 1)

    def _divided(self, divisor: Any) -> Array:
        multiple = self.wait / precision_of(self.wait).number(divisor)
        if self.system.acts.all():
            return multiple
        return np.where(self.system.acts, multiple.astype(object), np.array(None))


def _longest_row(matrix: Matrix) -> int:
    return int(np.diff(matrix.indptr).max())


def _from_the_start(kernel: Kernel, wait: Array) -> Any:
    """Exactly. The empty memory has the first positions."""
    shares = kernel.sky.long_run
    slots = sum(shares[pattern] * rational(wait[pattern]) for pattern in np.flatnonzero(shares))
    return slots - 1 if kernel.scenario.instant else slots


def _proof(policy: PolicyTable, wait: Array, below: Array, above: Array | None) -> Proof:
    kernel = policy.kernel
    lower = round_down(_from_the_start(kernel, below))
    upper = math.inf if above is None else round_up(_from_the_start(kernel, above))
    return Proof(
        between(_from_the_start(kernel, wait), lower, upper),
        lower,
        upper,
        policy,
        top=1,
        below=Witness(below[None], first_aoe=1),
        above=None if above is None else Witness(above[None], first_aoe=1),
        solver=POLICY_ITERATION,
        objective=DELIVERY_TIME,
    )


def _endless(policy: PolicyTable, reason: str | None) -> Proof:
    return Proof(
        math.inf,
        math.inf,
        math.inf,
        at_the_top(policy),
        top=1,
        reason=reason,
        solver=POLICY_ITERATION,
        objective=DELIVERY_TIME,
    )
