"""The layer in which the AoE counter has stopped: a sparse system that a delivery ends."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from aoecheck.models.mdp.graph import reached_in
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.solvers.renewal.layer_step import barriers, continuation, restart
from aoecheck.solvers.renewal.precision import FLOAT, Precision, precision_of
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array

_MOST_ROUNDS = 100


class Degenerate(SolverError):
    """The renewal structure does not hold: some state would never deliver."""


class TopLayer:
    """One option by position, with the factors that give totals until the next delivery."""

    def __init__(self, kernel: Kernel, options: Array) -> None:
        if not kernel.deliver.width:
            raise Degenerate("nothing is ever delivered")
        self.kernel, self.options = kernel, options
        positions = np.arange(kernel.positions)
        self.picks = options.astype(np.intp) * kernel.positions + positions
        self.moves = kernel.moves(options)
        delivers = np.diff(kernel.deliver.indptr)[self.picks // kernel.shape[1]] > 0
        self._backwards = self.moves.tocsc()
        self.stuck = ~reached_in(self._backwards, np.flatnonzero(delivers))

    @cached_property
    def _factors(self) -> Any:
        if self.stuck.any():
            raise Degenerate("the policy can stop delivering for good")
        try:
            return splu(eye_array(self.kernel.positions, format="csc") - self._backwards)
        except RuntimeError:
            raise Degenerate("deliveries are too rare for floating point") from None

    @cached_property
    def rough_wait(self) -> Array:
        return self.total(np.ones(self.kernel.positions))

    def total(self, cost: Array, transposed: bool = False) -> Array:
        """By position: the expected sum of `cost` until a delivery, in floats."""
        result = self._factors.solve(cost.astype(float), "T" if transposed else "N")
        if not (np.abs(result) < 1e100).all():
            raise Degenerate("deliveries are too rare for floating point")
        return result

    def refined(self, values: Array, cost: Any) -> Array:
        """`values`, moved towards `total(cost)` by a step whose residual has their precision."""
        residual = cost + continuation(self.kernel, values).take(self.picks) - values
        return values + self.total(residual)

    def improved(self, values: Array, extra: Array) -> tuple["TopLayer", Array, bool]:
        """Policy iteration from this layer and its values, with `extra` costs by option.

        It never stops delivering. The flag says whether that would have looked better.
        """
        layer, would_rest = self, False
        for _ in range(_MOST_ROUNDS):
            worth = continuation(self.kernel, values) + extra
            saving = worth.take(layer.picks) - worth.min(axis=0)
            switches = saving > 16 * precision_of(values).unit * np.abs(values).max()
            if not switches.any():
                return layer, values, False
            better = TopLayer(self.kernel, np.where(switches, worth.argmin(axis=0), layer.options))
            if would_rest := bool(better.stuck.any()):
                switches &= ~better.stuck
                if not switches.any():
                    break
                better = TopLayer(self.kernel, np.where(switches, better.options, layer.options))
            # Only the change is solved for. Solving afresh would bring new rounding errors, which
            # slow visibility magnifies until they outweigh what the decisions are about.
            layer, values = better, values - better.total(saving * switches)
        return layer, values, would_rest

    def wait(self, precision: Precision = FLOAT) -> Array:
        """By position: the expected slots to the next delivery."""
        slots = precision.widened(self.rough_wait)
        for _ in range(1 if precision == FLOAT else 6):
            slots = self.refined(slots, 1)
        if not (slots > 0).all():
            raise Degenerate("deliveries are too rare for floating point")
        return slots


def soonest(
    kernel: Kernel, start: TopLayer | None = None, precision: Precision = FLOAT
) -> tuple[TopLayer, Array]:
    """The options that deliver soonest, and their wait."""
    layer = start or TopLayer(kernel, _hasty_options(kernel))
    layer = layer.improved(layer.wait(precision), barriers(kernel))[0]
    return layer, layer.wait(precision)


def _hasty_options(kernel: Kernel) -> Array:
    """Greedy for a discounted chance of delivering, which delivers wherever that is above 0."""
    at_once = restart(kernel, np.ones(kernel.deliver.width * kernel.shape[1])) - barriers(kernel)
    chance = np.zeros(kernel.positions)
    spare = 3 * kernel.scenario.links
    for _ in range(kernel.positions + spare):
        chance = 0.9 * (at_once + continuation(kernel, chance)).max(axis=0)
        if (spare := spare - chance.all()) == 0:
            break
    return (at_once + continuation(kernel, chance)).argmax(axis=0)
