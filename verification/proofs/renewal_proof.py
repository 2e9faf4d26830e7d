"""A scenario's proof by the renewal solver, which is the fast way."""

import math
from dataclasses import replace

import numpy as np

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.renewal.newton import Renewal
from aoecheck.solvers.renewal.precision import FLOAT, Precision, ladder, precision_of, wide_context
from aoecheck.solvers.renewal.top_layer import Degenerate, TopLayer, soonest
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.proof import Proof, Witness, between
from aoecheck.verification.proofs.rounding import residual_range, slopes

_FIRST_TOP = 32
_ROUGH = 1e-3
_CHEAP_TOP = 256  # Above it, digits beyond the tolerance are not worth the time.
_LAST_TOP = 2**17
_COARSEST_ROUNDING = 3.3e-8  # Of the wait, in slots. Beyond it, the gain moves by whole slots.


def _accuracy(tolerance: float) -> float:
    """A few more digits than were asked for cost next to nothing."""
    return min(tolerance / 100, 1e-10)


def _least_precision(wait: Array) -> Precision:
    enough = (p for p in ladder() if p.unit * wait.max() <= _COARSEST_ROUNDING)
    return next(enough, ladder()[-1])


class RenewalProver:
    """Proves the optimum of one kernel, with any cap or none. Raises `Degenerate` if it cannot."""

    def __init__(self, kernel: Kernel, tolerance: float) -> None:
        self._kernel, self._tolerance, self._accuracy = kernel, tolerance, _accuracy(tolerance)
        self._size = estimate(kernel.scenario)
        self._soonest, self._wait = soonest(kernel)
        self._latest: Renewal | None = None

    def _optimised(
        self,
        top: int,
        wait: Array | None,
        precision: Precision,
        accuracy: float,
        keep_top: bool = False,
    ) -> Renewal:
        progress(
            f"Solving with the AoE up to {top:,}" + ", with more digits" * (precision != FLOAT)
        )
        known = self._latest
        options = known.options if known else np.empty((0, self._kernel.positions))
        layer = known.layer if known and not keep_top else self._soonest
        solver = Renewal(layer, top, options, wait)
        if known and (wait is not None or known.gain < top):
            solver.start_from(known)
        solver.widen(precision, wait)
        solver.optimise(accuracy, keep_top)
        self._latest = solver
        return solver

    def capped(self, cap: int) -> Proof:
        precision = FLOAT
        with wide_context():
            while True:
                proof = _proof(self._optimised(cap, None, precision, self._accuracy), optimal=True)
                if not (finer := _finer(precision, proof, self._tolerance)):
                    return proof
                precision = finer

    def uncapped(self, brief: bool = False) -> Proof:
        """Raise the top until the stopped counter's optimum meets a policy's true value. If
        `brief`, spend little on it, and leave the bounds apart where more would be needed."""
        wait, enough = self._wait, self._tolerance / (2 if brief else 2000)
        precision, accuracy = _least_precision(wait), enough / 20
        top, previous = self._first_top(enough), math.inf
        with wide_context():
            while True:
                if precision_of(wait) != precision:
                    self._soonest, wait = soonest(self._kernel, self._soonest, precision)
                noise = 8 * precision.unit * float(wait.max())
                relaxed = self._optimised(top, wait, precision, accuracy)
                actual = self._with_true_value(relaxed, accuracy)
                if _gap(relaxed, actual) > max(enough, noise):
                    # At the top, the stopped counter hardly minds a delay. A policy must.
                    hasty = self._optimised(top, wait, precision, accuracy, keep_top=True)
                    actual = min(actual, hasty, key=lambda solver: solver.gain)
                gap, effort = _gap(relaxed, actual), top * precision.cost
                needed = self._tolerance / 4 if effort > _CHEAP_TOP else enough
                met = gap <= max(needed, noise) and not relaxed.would_rest
                growth = 2 if gap < previous / 2 else 4
                if not met and self._has_room(growth * effort, brief):
                    top, previous = growth * top, gap
                    continue
                proof = _sandwich(relaxed, actual)
                if not met or not (finer := _finer(precision, proof, self._tolerance)):
                    return proof
                precision = finer

    def _has_room(self, top: int, brief: bool = False) -> bool:
        return top <= (2 * _CHEAP_TOP if brief else _LAST_TOP) and self._size.fits_layers(3 * top)

    def _first_top(self, enough: float) -> int:
        """Where the policy stops changing, or else where too little time is spent to matter."""
        low = least_top(self._kernel.scenario.replace(max_age=None)) + 1
        if _least_precision(self._wait) != FLOAT:
            return max(low, _FIRST_TOP)
        rough = self._optimised(low + _FIRST_TOP // 2, self._wait, FLOAT, _ROUGH, keep_top=True)
        steady = 1.02 * rough.slots_until_steady() + 2
        top = rough.top + int(min(steady, -math.log(enough) * self._wait.max(), 16 * rough.top))
        return top if self._has_room(top) else rough.top

    def _with_true_value(self, relaxed: Renewal, accuracy: float) -> Renewal:
        """The policy charged for its own wait: the same solution if that wait is the least."""
        wait = relaxed.layer.wait(relaxed.precision)
        if np.abs(wait - relaxed.wait).max() <= accuracy * relaxed.gain:
            return relaxed
        actual = Renewal(relaxed.layer, relaxed.top, relaxed.options, wait)
        actual.start_from(relaxed)
        actual.widen(relaxed.precision, wait)
        actual.evaluate(accuracy)
        return actual


def _finer(precision: Precision, proof: Proof, tolerance: float) -> Precision | None:
    """The next precision, if the bounds need it and it fits."""
    if is_closed(proof.lower, proof.upper, tolerance):
        return None
    size = estimate(proof.policy.kernel.scenario)
    return next((p for p in ladder(precision)[1:] if size.fits_layers(proof.top * p.cost)), None)


def _gap(relaxed: Renewal, actual: Renewal) -> float:
    return float(actual.gain / relaxed.gain - 1)


def _sandwich(relaxed: Renewal, actual: Renewal) -> Proof:
    """The stopped counter's optimum from below, and its policy's true value from above."""
    below = _proof(relaxed, optimal=True)
    if actual is relaxed:
        return below
    above = _proof(actual, optimal=False)
    value = between(actual.gain, below.lower, above.upper)
    return replace(above, value=value, lower=below.lower, below=below.below)


def prove_by_renewal(policy: PolicyTable, top: int, capped: bool, tolerance: float) -> Proof:
    """Bounds on one deterministic policy. They stay apart if it has several recurrent classes."""
    kernel, accuracy = policy.kernel, _accuracy(tolerance)
    table = policy.options.reshape(len(policy.options), -1)
    layer = TopLayer(kernel, table[policy.layer(top)])
    ages = range(kernel.lowest_aoe(top), min(top, policy.last_aoe))
    options = table[[policy.layer(aoe) for aoe in ages]]
    solver = Renewal(layer, top, options, None if capped else layer.wait())
    solver.evaluate(accuracy)
    proof = _proof(solver, optimal=False)
    rounding_is_the_cause = is_closed(proof.lower, proof.upper, 2.0**-30 * layer.rough_wait.max())
    with wide_context():
        while rounding_is_the_cause and (finer := _finer(solver.precision, proof, tolerance)):
            solver.widen(finer, None if capped else layer.wait(finer))
            solver.evaluate(accuracy)
            proof = _proof(solver, optimal=False)
    return replace(proof, policy=policy)


def _proof(solver: Renewal, optimal: bool) -> Proof:
    kernel, bias, options = solver.kernel, solver.bias.copy(), solver.options.copy()
    if not np.isfinite(bias.astype(float, copy=False)).all():
        raise Degenerate("the values overflow")
    low_slope = high_slope = None
    if solver.wait is not None:
        low_slope, high_slope = slopes(kernel, solver.wait, options[-1], optimal)
    tail = (0 if low_slope is None else low_slope, 0 if high_slope is None else high_slope)
    least, most = residual_range(kernel, solver.top, bias, options, tail, optimal)
    unbounded = solver.wait is not None and high_slope is None
    lower, upper = round_down(least), math.inf if unbounded else round_up(most)
    return Proof(
        between(solver.gain, lower, upper),
        lower,
        upper,
        PolicyTable(kernel, options.reshape(-1, *kernel.shape), solver.first),
        solver.top,
        below=Witness(bias, None, low_slope, solver.first),
        above=None if unbounded else Witness(bias, None, high_slope, solver.first),
        occupation=solver.occupation,
    )
