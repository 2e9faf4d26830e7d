"""The renewal solver, whose work does not depend on how slowly visibility mixes.

The AoE either rises by one or resets. So given the gain and the values of the few resets, one
sweep down from the top layer gives every value, and so the resets' values again. Newton's
method on that loop is policy iteration; GMRES solves each step without forming its matrix.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gmpy2 import mpfr
from scipy.sparse.linalg import LinearOperator, gmres

from aoecheck.models.kernel import Kernel
from aoecheck.models.support.rationals import Array
from aoecheck.solvers.top_layer import (
    TopLayer,
    barriers,
    continuation,
    restart,
    rounding_unit,
    widened,
)

_MOST_ROUNDS = 60
_FIRST_DEPTH = 16
_STEP_ACCURACY = 1e-5
_SHARE_ACCURACY = 1e-10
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
        self._reset_layer = np.repeat(np.minimum(kernel.reset_age, top) - self.first, patterns)
        self._reset_position = (
            kernel.reset_memory[:, None] * patterns + np.arange(patterns)
        ).ravel()
        self._resets = np.zeros(len(self._reset_layer))
        self._positions = np.arange(kernel.positions)
        self._stride = np.intp(kernel.positions)
        # Newton's steps treat the layers above this one as if they acted like the top. That
        # only slows convergence, and rarely by much; when it does, the depth is doubled.
        self._depth = int(self._reset_layer.max()) + _FIRST_DEPTH

    def start_from(self, other: "Renewal") -> None:
        """Take another solution's gain and resets as the first guess."""
        self.gain, self._resets = float(other.gain), other._resets.astype(float)

    def widen(self, wait: Array | None) -> None:
        self.bias, self._resets = widened(self.bias), widened(self._resets)
        self.gain, self.wait = mpfr(self.gain), wait

    def evaluate(self, accuracy: float) -> None:
        """Find the policy's own gain and bias, to a relative `accuracy` if rounding allows."""
        self._iterate(accuracy, improve=False)

    def optimise(self, accuracy: float) -> None:
        if not self.gain:
            self._close_loop(self._sweep(improve=False, refine=True), accuracy)
        self._iterate(accuracy, improve=True)

    def _iterate(self, accuracy: float, improve: bool) -> None:
        previous, wide = math.inf, self.bias.dtype == object
        # The top is improved last: while the gain is too high, resting there can look best.
        improve_top = False
        for round_number in range(_MOST_ROUNDS):
            # In floats, refining the top layer adds as much error as it removes, so it is done
            # at the start only.
            mismatch = self._sweep(improve, wide or round_number < 2, improve_top)
            size = float(np.abs(mismatch).max())
            noise = 8 * rounding_unit(self.bias) * float(np.abs(self.bias[[0, -1]]).max())
            done = size <= max(accuracy * abs(self.gain), noise) or previous <= size <= 1e3 * noise
            if done and improve_top == improve and (round_number or not wide):
                return
            if size > _SLOW_PROGRESS * previous and round_number > 3:
                self._depth *= 2
            if not done:
                self._close_loop(mismatch, accuracy)
            previous, improve_top = size, improve and (improve_top or done or round_number > 0)

    def _sweep(self, improve: bool, refine: bool, improve_top: bool = False) -> Array:
        """Recompute the bias from the top down. Returns how far the resets' values moved."""
        kernel, bias = self.kernel, self.bias
        extra = restart(kernel, self._resets)
        if refine:
            top_cost = self.top if self.wait is None else self.wait + (self.top - 1)
            cost = top_cost - self.gain + extra.take(self.layer.picks)
            bias[-1] = self.layer.refined(bias[-1], cost)
        if improve:
            extra = extra + barriers(kernel)
            if improve_top:
                self.layer, bias[-1], self.would_rest = self.layer.improved(bias[-1], extra)
                self.options[-1] = self.layer.options
            extra += _TIE_BREAK * min(float(self.gain), self.top) * np.arange(len(extra))[:, None]
        for layer in range(len(bias) - 2, -1, -1):
            worth = continuation(kernel, bias[layer + 1])
            worth += extra
            if improve:
                self.options[layer] = worth.argmin(axis=0)
            np.add(worth.take(self._picks(layer)), self.first + layer - self.gain, out=bias[layer])
        return bias[self._reset_layer, self._reset_position] - self._resets

    def _picks(self, layer: int) -> Array:
        return self.options[layer] * self._stride + self._positions

    def _settled(self) -> int:
        """The first layer from which the policy is the top layer's."""
        differs = np.flatnonzero((self.options != self.options[-1]).any(axis=1))
        return int(differs.max(initial=-1)) + 1

    def _close_loop(self, mismatch: Array, accuracy: float) -> None:
        """Newton's step: change the gain and the resets' values so that the mismatch vanishes."""
        picks = [self._picks(layer) for layer in range(min(self._settled(), self._depth))]
        kept = np.empty((self._reset_layer.max() + 1, self.kernel.positions))
        # The resets' common level is free, so the step's mean stands for the gain's change.
        cycle = self.layer.total(np.ones(self.kernel.positions))[self._reset_position].mean()

        def top_change(step: Array) -> tuple[Array, Array]:
            extra = restart(self.kernel, step) - step.mean() / cycle
            return extra, self.layer.total(extra.take(self.layer.picks))

        def effect(step: Array) -> Array:
            extra, change = top_change(step)
            kept[len(picks) :] = change
            for layer in range(len(picks) - 1, -1, -1):
                worth = continuation(self.kernel, change)
                worth += extra
                change = worth.take(picks[layer])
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
        needed = max(self._settled(), int(self._reset_layer.max()))

        def imbalance(starts: Array, layers: int) -> Array:
            return starts - self._flow(starts, shares[: layers + 1]) + starts.mean()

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

    def _flow(self, starts: Array, shares: Array) -> Array:
        """Follow mass from the resets up through the layers of `shares`, whose last acts as the
        top. Returns where the next delivery puts it."""
        kernel, sky = self.kernel, self.kernel.sky.floats
        shares[:] = 0.0
        np.add.at(shares, (self._reset_layer, self._reset_position), starts)
        taken = np.zeros((kernel.stay.height, kernel.shape[1]))
        flow, backwards = np.zeros_like(taken), kernel.stay.fastest.T
        for layer in range(len(shares) - 1):
            flow[:] = 0.0
            flow.put(self._picks(layer), shares[layer])
            taken += flow
            shares[layer + 1] += (backwards @ flow).dot(sky).ravel()
        shares[-1] = self.layer.total(shares[-1], transposed=True)
        taken.ravel()[self.layer.picks] += shares[-1]
        return ((kernel.deliver.fastest.T @ taken) @ sky).ravel()


def _krylov(
    apply: Callable[[Array], Array], right: Array, tolerance: float, floor: float = 0.0
) -> Array:
    size = len(right)
    operator = LinearOperator((size, size), matvec=apply, dtype=float)
    return gmres(operator, right, rtol=tolerance, atol=floor, restart=min(size, 300), maxiter=1)[0]
