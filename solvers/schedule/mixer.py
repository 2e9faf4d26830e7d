"""Anderson's acceleration, for values whose rises over a lap should all become the same."""

import math

import numpy as np

from aoecheck.support.rationals import Array

_MEMORY = 24
_MOST_KEPT = 20_000_000  # numbers
_DAMPING = 0.8  # A whole step would go round a periodic policy for ever.
_QUICK = 0.2  # Laps that shrink the span by this need no help.
_PROGRESS = 0.9


class Mixer:
    """Proposes the values for the next lap. It falls back on plain damped laps, which are slow but
    sure, if mixing does not help for `patience` rounds; and gives up if those do not either."""

    def __init__(self, patience: int) -> None:
        self.rounds = 0
        self._patience = patience
        self._points: list[Array] = []
        self._rises: list[Array] = []
        self._mixes = True
        self._last_span = math.inf
        self._best_span = math.inf
        self._best_point = np.zeros(0)
        self._best_round = 0

    def following(self, point: Array, rises: Array) -> Array | None:
        """From values and their rises. None if no more is to be gained."""
        self.rounds += 1
        rises = rises - rises.mean()
        span = float(np.ptp(rises))
        is_quick = span < _QUICK * self._last_span and not self._points
        self._last_span = span
        if span < _PROGRESS * self._best_span:
            self._best_span = span
            self._best_point = point
            self._best_round = self.rounds
        elif self.rounds - self._best_round > self._patience:
            if not self._mixes:
                return None
            self._mixes = False
            self._patience *= 10
            self._best_round = self.rounds
            return self._best_point
        if is_quick:
            return point + rises
        if not self._mixes:
            return point + _DAMPING * rises
        return self._mixed(point, rises)

    def _mixed(self, point: Array, rises: Array) -> Array:
        kept = max(2, min(_MEMORY, _MOST_KEPT // len(point)))
        self._points = [*self._points[-kept:], point]
        self._rises = [*self._rises[-kept:], rises]
        if len(self._points) == 1:
            return point + _DAMPING * rises
        steps = np.diff(self._points, axis=0)
        changes = np.diff(self._rises, axis=0)
        sizes = np.linalg.norm(changes, axis=1)
        sizes[sizes == 0] = 1.0
        units = changes / sizes[:, None]
        weights = np.linalg.lstsq(units @ units.T, units @ rises, rcond=1e-12)[0] / sizes
        return point + _DAMPING * rises - weights @ (steps + _DAMPING * changes)
