"""Drawing a Markov visibility, with no list of its patterns unless the scenario gives one.

A pattern is a bit mask here, with bit i set while link i is visible.
"""

from bisect import bisect
from functools import cached_property
from typing import Protocol

import numpy as np

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.rationals import Array

_SQUARINGS = 100  # Probabilities are at least 1e-18, so 2**100 slots forget any start.
_NO_GAP = 1e-14


class Weather(Protocol):
    @property
    def mixing_slots(self) -> float:
        """About how long visibility takes to forget where it was."""

    def long_run(self, random: np.random.Generator, runs: int) -> Array:
        """Independent patterns from the long-run distribution, after a start with all hidden."""

    def following(self, random: np.random.Generator, starts: Array, slots: int) -> Array:
        """[run, slot]: the patterns that follow each of `starts`."""


def weather_of(scenario: Scenario) -> Weather:
    if scenario.joint_visibility is not None:
        return JointWeather(np.array(scenario.joint_visibility, dtype=float))
    return SeparateWeather(np.array(scenario.visibility, dtype=float))


def as_masks(bits: Array) -> Array:
    """The last axis as one number, with its first entry as the lowest bit."""
    return bits @ (1 << np.arange(bits.shape[-1]))


def as_bits(masks: Array, width: int) -> Array:
    return (masks[..., None] >> np.arange(width) & 1).astype(bool)


class SeparateWeather:
    """Each link moves by itself."""

    def __init__(self, matrices: Array) -> None:
        self._links = len(matrices)
        self._appears = matrices[:, 0, 1]
        self._vanishes = matrices[:, 1, 0]
        self._stays = matrices[:, 1, 1]

    @property
    def mixing_slots(self) -> float:
        gaps = (self._appears + self._vanishes)[self._appears > 0]
        return float(1 / gaps.min(initial=1.0))

    def long_run(self, random: np.random.Generator, runs: int) -> Array:
        changes = self._appears + self._vanishes
        shares = self._appears / np.where(changes > 0, changes, 1)
        draws = random.random((runs, self._links))
        # Links that alternate for certain start together, and so stay in step.
        alternates = changes == 2
        draws[:, alternates] = random.random((runs, 1))
        return as_masks(draws < shares)

    def following(self, random: np.random.Generator, starts: Array, slots: int) -> Array:
        """A draw settles a link whatever it was, or else keeps it, or flips it. So a link is what
        the last settling draw made it, flipped as often as it was flipped since."""
        draws = random.random((len(starts), slots, self._links))
        if np.array_equal(self._appears, self._stays):  # Then every draw settles its link.
            return as_masks(draws < self._appears)
        first = as_bits(starts, self._links)[:, None]
        if_hidden = np.concatenate([first, draws < self._appears], axis=1)
        if_visible = np.concatenate([first, draws < self._stays], axis=1)
        flipped = np.logical_xor.accumulate(if_hidden & ~if_visible, axis=1)
        slot = np.arange(slots + 1)[:, None]
        last_settled = np.maximum.accumulate(np.where(if_hidden == if_visible, slot, 0), axis=1)
        visible = np.take_along_axis(if_hidden ^ flipped, last_settled, axis=1) ^ flipped
        return as_masks(visible[:, 1:])


class JointWeather:
    """One matrix moves all links together."""

    def __init__(self, matrix: Array) -> None:
        # The scenario counts its patterns with the first link as the highest bit.
        links = len(matrix).bit_length() - 1
        order = as_masks(as_bits(np.arange(len(matrix)), links)[:, ::-1])
        self._matrix = matrix[np.ix_(order, order)]
        totals = np.cumsum(self._matrix, axis=1)
        self._cuts = (totals / totals[:, -1:]).tolist()

    @property
    def mixing_slots(self) -> float:
        gaps = np.abs(1 - np.linalg.eigvals(self._matrix))
        return float(1 / gaps[gaps > _NO_GAP].min(initial=1.0))

    def long_run(self, random: np.random.Generator, runs: int) -> Array:
        return random.choice(len(self._matrix), size=runs, p=self._shares)

    @cached_property
    def _shares(self) -> Array:
        # Standing still half of the time keeps the long-run shares, and removes any period.
        power = (self._matrix + np.eye(len(self._matrix))) / 2
        for _ in range(_SQUARINGS):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return power[0]

    def following(self, random: np.random.Generator, starts: Array, slots: int) -> Array:
        cuts = self._cuts
        patterns = []
        for now in starts.tolist():
            for draw in random.random(slots).tolist():
                now = bisect(cuts[now], draw)
                patterns.append(now)
        return np.array(patterns).reshape(len(starts), slots)
