"""Anderson's acceleration, for values whose rises over a lap should all become the same."""

import math

import numpy as np

from aoecheck.support.rationals import Array

_MEMORY = 24
_MOST_KEPT = 10_000_000  # numbers
_DAMPING = 0.8  # A whole step would go round a periodic policy for ever.
_QUICK = 0.2  # Laps that shrink the span by this need no help.
_PROGRESS = 0.9
_LONGEST_LEAP = 1e6  # in plain steps


class Mixer:
    """Proposes the values for the next lap. It falls back on plain damped laps, which are slow but
    sure, if mixing does not help for `patience` rounds; and gives up if those do not either."""

    def __init__(self, patience: int) -> None:
        self.rounds = 0
        self._patience = patience
        self._last: tuple[Array, Array] | None = None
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
        is_quick = span < _QUICK * self._last_span and self._last is None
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
        """The mixture of the last few damped steps whose rises come nearest to cancelling."""
        damped = point + _DAMPING * rises
        if self._last is None:
            kept = max(2, min(_MEMORY, _MOST_KEPT // len(point)))
            self._steps = np.zeros((kept, len(point)))
            self._changes = np.zeros((kept, len(point)))
            self._products = np.zeros((kept, kept))
        else:
            last_damped, last_rises = self._last
            size = float(np.linalg.norm(rises - last_rises)) or 1.0
            place = self.rounds % len(self._steps)
            self._steps[place] = (damped - last_damped) / size
            self._changes[place] = (rises - last_rises) / size
            self._products[place] = self._products[:, place] = self._changes @ self._changes[place]
        self._last = (damped, rises)
        weights = np.linalg.lstsq(self._products, self._changes @ rises, rcond=1e-12)[0]
        leap = weights @ self._steps
        # Where no values can settle, the leaps would grow until rounding hid every rise.
        return damped - leap if np.ptp(leap) <= _LONGEST_LEAP * np.ptp(rises) else damped
