"""The renewal solver, whose work does not depend on how slowly visibility mixes.

The AoE either rises by one or resets. So given the gain and the values of the few resets, one
sweep down from the top layer gives every value, and so the resets' values again. Newton's
method on that loop is policy iteration; GMRES solves each step without forming its matrix.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from aoecheck.models.mdp.graph import reached_in
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import layers_that_change
from aoecheck.solvers.renewal.layer_step import (
    arrival_function,
    barriers,
    continuation,
    restart,
    worth_function,
)
from aoecheck.solvers.renewal.precision import FLOAT, WIDE, Precision, precision_of
from aoecheck.solvers.renewal.top_layer import TopLayer
from aoecheck.support.rationals import Array, rational

_MOST_ROUNDS = 60
_FIRST_DEPTH = 16
_STEP_ACCURACY = 1e-4
_SHARE_ACCURACY = 1e-8
_SLOW_PROGRESS = 0.05
_TIE_BREAK = 2.0**-44  # Of the gain, per option: ties go to the earlier one, not to rounding.


class Renewal:
    """A policy with its gain and bias, for the AoE up to `top`. Arrays are [layer, position].

    `wait`, by position, makes the top layer pay for the AoE beyond it; see `Flat.cost`.
    """

    def __init__(self, layer: TopLayer, top: int, options: Array, wait: Array | None) -> None:
        """`options` may have fewer layers or more; `layer` acts wherever they end."""
        self.kernel: Kernel = layer.kernel
        self.layer, self.top, self.wait = layer, top, wait
        kernel = self.kernel
        self.first = kernel.lowest_aoe(top)
        self.options = np.empty((top - self.first + 1, kernel.positions), dtype=np.int16)
        given = min(len(options), len(self.options) - 1)
        self.options[:given], self.options[given:] = options[:given], layer.options
        self.bias = np.zeros(self.options.shape)
        self.gain: Any = 0.0
        self.would_rest = False  # whether never delivering from the top would cost less
        patterns = kernel.shape[1]
        self._reset_layer = np.repeat(np.minimum(kernel.reset_aoe, top) - self.first, patterns)
        self._reset_position = (
            kernel.reset_memory[:, None] * patterns + np.arange(patterns)
        ).ravel()
        self._resets = np.zeros(len(self._reset_layer))
        self._tie_break = _TIE_BREAK
        self._positions = np.arange(kernel.positions)
        self._stride = np.intp(kernel.positions)
        # Newton's steps treat the layers above this one as if they acted like the top. That
        # only slows convergence, and rarely by much; when it does, the depth is doubled.
        self._depth = int(self._reset_layer.max()) + _FIRST_DEPTH

    def start_from(self, other: "Renewal") -> None:
        """Take another solution's gain and resets as the first guess."""
        self.gain, self._resets = float(other.gain), other._resets.astype(float)

    @property
    def precision(self) -> Precision:
        return precision_of(self.bias)

    def widen(self, precision: Precision, wait: Array | None) -> None:
        self.bias, self._resets = precision.widened(self.bias), precision.widened(self._resets)
        self.gain, self.wait = precision.number(rational(self.gain)), wait

    def evaluate(self, accuracy: float) -> None:
        """Find the policy's own gain and bias, to a relative `accuracy` if rounding allows."""
        self._iterate(accuracy, improve=False)

    def optimise(self, accuracy: float, keep_top: bool = False) -> None:
        """While the gain is far too high, resting at the top can look best. So from a cold start
        the top layer is improved last."""
        self._tie_break = min(_TIE_BREAK, accuracy / 16)  # It widens the bounds by as much.
        if not self.gain:
            self._close_loop(self._sweep(improve=False, refine=True), accuracy)
            self._close_loop(self._sweep(improve=True, refine=True), accuracy)
        self._iterate(accuracy, improve=True, improve_top=not keep_top)

    def slots_until_steady(self) -> float:
        """With the soonest options at the top: how much higher the AoE must be for them to be
        the best there. The values rise in proportion to the wait, so this can be foreseen."""
        kernel, picks = self.kernel, self.layer.picks
        worth = (
            continuation(kernel, self.bias[-1]) + restart(kernel, self._resets) + barriers(kernel)
        )
        slower = continuation(kernel, self.layer.rough_wait)
        saving, slower = (worth.take(picks) - worth).astype(float), slower - slower.take(picks)
        matters = (saving > 0) & (slower > 1e-12 * self.layer.rough_wait.max())
        matters &= reached_in(self.layer.moves, self._reset_position)
        return float((saving[matters] / slower[matters]).max(initial=0.0))

    def _iterate(self, accuracy: float, improve: bool, improve_top: bool = False) -> None:
        previous, wide = math.inf, self.precision == WIDE
        for round_number in range(_MOST_ROUNDS):
            # With few digits, refining the top layer adds as much error as it removes, so it is
            # done at the start only.
            mismatch = self._sweep(improve, wide or round_number < 2, improve_top)
            size = float(np.abs(mismatch).max())
            noise = 8 * self.precision.unit * float(np.abs(self.bias[[0, -1]]).max())
            if size <= max(accuracy * abs(self.gain), noise) or previous <= size <= 1e3 * noise:
                return
            if size > _SLOW_PROGRESS * previous and round_number > 2:
                self._depth *= 2
            self._close_loop(mismatch, accuracy)
            previous = size

    def _sweep(self, improve: bool, refine: bool, improve_top: bool = False) -> Array:
        """Recompute the bias from the top down. Returns how far the resets' values moved."""
        extra = restart(self.kernel, self._resets)
        if refine:
            top_cost = self.top if self.wait is None else self.wait + (self.top - 1)
            cost = top_cost - self.gain + extra.take(self.layer.picks)
            for _ in range(3 if self.precision != FLOAT else 1 if self.bias[-1].any() else 2):
                self.bias[-1] = self.layer.refined(self.bias[-1], cost)
        if improve:
            self._sweep_improving(extra + barriers(self.kernel), improve_top)
        else:
            self._sweep_fixed(extra)
        return self.bias[self._reset_layer, self._reset_position] - self._resets

    def _sweep_improving(self, extra: Array, improve_top: bool) -> None:
        bias, options = self.bias, self.options
        if improve_top:
            self.layer, bias[-1], self.would_rest = self.layer.improved(bias[-1], extra)
            options[-1] = self.layer.options
        extra += self._tie_break * min(float(self.gain), self.top) * np.arange(len(extra))[:, None]
        worth_of, picks = worth_function(self.kernel, extra), self.layer.picks.copy()
        for layer in range(len(bias) - 2, -1, -1):
            worth = worth_of(bias[layer + 1])
            least, options[layer] = np.minimum.reduce(worth), options[layer + 1]
            # Few options differ from the layer above, and searching for all is the slowest step.
            if len(changed := (worth.take(picks) != least).nonzero()[0]):
                options[layer, changed] = best = worth[:, changed].argmin(axis=0)
                picks[changed] = best * self._stride + changed
            np.add(least, self.first + layer - self.gain, out=bias[layer])

    def _sweep_fixed(self, extra: Array) -> None:
        bias, worth_of, settled = self.bias, worth_function(self.kernel, extra), self._settled()
        for layer in range(len(bias) - 2, -1, -1):
            picks = self.layer.picks if layer >= settled else self._picks(layer)
            taken = worth_of(bias[layer + 1]).take(picks)
            np.add(taken, self.first + layer - self.gain, out=bias[layer])

    def _picks(self, layers: int | slice) -> Array:
        return self.options[layers] * self._stride + self._positions

    def _settled(self) -> int:
        """The first layer from which the policy is the top layer's."""
        return max(layers_that_change(self.options), default=0)

    def _close_loop(self, mismatch: Array, accuracy: float) -> None:
        """Newton's step: change the gain and the resets' values so that the mismatch vanishes."""
        picks = self._picks(slice(min(self._settled(), self._depth)))
        kept = np.empty((self._reset_layer.max() + 1, self.kernel.positions))
        # The resets' common level is free, so the step's mean stands for the gain's change.
        cycle = self.layer.rough_wait[self._reset_position].mean()

        def top_change(step: Array) -> tuple[Array, Array]:
            extra = restart(self.kernel, step) - step.mean() / cycle
            return extra, self.layer.total(extra.take(self.layer.picks))

        def effect(step: Array) -> Array:
            extra, change = top_change(step)
            kept[len(picks) :], worth_of = change, worth_function(self.kernel, extra)
            for layer in range(len(picks) - 1, -1, -1):
                change = worth_of(change).take(picks[layer])
                if layer < len(kept):
                    kept[layer] = change
            return step - kept[self._reset_layer, self._reset_position]

        right = mismatch.astype(float)
        step = _krylov(effect, right, _STEP_ACCURACY, floor=accuracy * abs(float(self.gain)) / 10)
        self.bias[-1] += top_change(step)[1] - step.mean()
        self._resets = self._resets + (step - step.mean())
        self.gain += step.mean() / cycle

    def occupation(self) -> Array:
        """[layer, position]: the long-run share of each state under the policy."""
        shares = np.zeros(self.options.shape)
        starts, depth = np.zeros(len(self._resets)), self._depth
        changes = layers_that_change(self.options)
        needed = max([*changes, int(self._reset_layer.max())])

        def imbalance(starts: Array, layers: int) -> Array:
            return starts - self._flow(starts, shares[: layers + 1], changes) + starts.mean()

        defect = goal = np.full(len(starts), 1 / len(starts))
        for _ in range(_MOST_ROUNDS):
            tolerance = _SHARE_ACCURACY / 10 if depth >= needed else _STEP_ACCURACY
            starts += _krylov(partial(imbalance, layers=min(depth, needed)), defect, tolerance)
            previous, defect = defect, goal - imbalance(starts, len(shares))
            slow = np.abs(defect).sum() > _SLOW_PROGRESS * np.abs(previous).sum()
            if np.abs(defect).sum() <= _SHARE_ACCURACY or (slow and depth >= needed):
                break
            depth *= 1 + slow
        return np.maximum(shares, 0.0) / shares.sum()

    def _flow(self, starts: Array, shares: Array, changes: list[int]) -> Array:
        """Follow mass from the resets up through the layers of `shares`, whose last acts as the
        top. Returns where the next delivery puts it."""
        kernel, sky = self.kernel, self.kernel.sky.floats
        shares[:] = 0.0
        np.add.at(shares, (self._reset_layer, self._reset_position), starts)
        taken = np.zeros((kernel.stay.height, kernel.shape[1]))
        flow, arrivals = np.zeros(taken.size), arrival_function(kernel)
        last = len(shares) - 1
        for low, high in pairwise([0, *(layer for layer in changes if layer < last), last]):
            picks = self._picks(low)
            for layer in range(low, high):
                flow[picks] = shares[layer]
                shares[layer + 1] += arrivals(flow)
            flow.fill(0.0)
            taken.ravel()[picks] += shares[low:high].sum(axis=0)
        shares[-1] = self.layer.total(shares[-1], transposed=True)
        taken.ravel()[self.layer.picks] += shares[-1]
        return ((kernel.deliver.floats.T @ taken) @ sky).ravel()


def _krylov(
    apply: Callable[[Array], Array], right: Array, tolerance: float, floor: float = 0.0
) -> Array:
    """GMRES. SciPy's spends a sweep on checking its result, which the next round does anyway."""
    size = np.linalg.norm(right)
    if size <= floor:
        return np.zeros_like(right)
    basis, images = right[None] / size, np.empty((0, len(right)))
    while True:
        images = np.vstack([images, apply(basis[-1])])
        lengths = np.linalg.norm(images, axis=1) + 1e-300
        weights = np.linalg.lstsq(images.T / lengths, right, rcond=None)[0] / lengths
        fresh = images[-1]
        for _ in range(2):
            fresh = fresh - (basis @ fresh) @ basis
        is_exhausted = len(basis) == len(right) or np.linalg.norm(fresh) <= 1e-14 * lengths[-1]
        if is_exhausted or np.linalg.norm(right - weights @ images) <= max(tolerance * size, floor):
            return weights @ basis
        basis = np.vstack([basis, fresh / np.linalg.norm(fresh)])
