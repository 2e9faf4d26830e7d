"""The Markov chain of visibility patterns."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from aoecheck.models.repeater.naming import Pattern
from aoecheck.models.repeater.scenario import Chain, Scenario
from aoecheck.support.rationals import Array, exact_array, extended_array, is_extended


@dataclass(frozen=True, eq=False)
class Sky:
    """The patterns that the all-hidden one can lead to, itself first, and their transitions."""

    patterns: tuple[Pattern, ...]
    exact: Array

    @cached_property
    def floats(self) -> Array:
        return self.exact.astype(float)

    @cached_property
    def _transposed(self) -> Array:
        return np.ascontiguousarray(self.floats.T)

    @cached_property
    def _extended(self) -> Array:
        return extended_array(self.exact)

    @cached_property
    def visible_masks(self) -> Array:
        return np.array(self.patterns) @ (1 << np.arange(len(self.patterns[0])))

    @cached_property
    def mixing_slots(self) -> float:
        """About how long visibility takes to forget where it was."""
        gaps = np.abs(1 - np.linalg.eigvals(self.floats))
        return float(1 / gaps[gaps > 1e-14].min(initial=1.0))

    def ahead(self, values: Array) -> Array:
        """The expectation over the next pattern, which is the last axis."""
        if is_extended(values):
            return values.dot(self._extended.T)
        return values.dot(self.exact.T if values.dtype == object else self._transposed)


def build_sky(scenario: Scenario) -> Sky:
    return _build(scenario.links, scenario.visibility, scenario.joint_visibility)


@lru_cache(maxsize=4)
def _build(links: int, separate: tuple[Chain, ...] | None, joint: Chain | None) -> Sky:
    rows: dict[Pattern, dict[Pattern, Fraction]] = {}
    pending = [(0,) * links]
    while pending:
        if (pattern := pending.pop()) not in rows:
            rows[pattern] = _successors(separate, joint, pattern)
            pending += rows[pattern]
    patterns = tuple(sorted(rows))
    matrix = [[rows[source].get(target, 0) for target in patterns] for source in patterns]
    return Sky(patterns, exact_array(np.array(matrix, dtype=object)))


def _successors(
    separate: tuple[Chain, ...] | None, joint: Chain | None, pattern: Pattern
) -> dict[Pattern, Fraction]:
    targets = list(itertools.product((0, 1), repeat=len(pattern)))
    if joint is not None:
        chances = joint[targets.index(pattern)]
    else:
        rows = [chain[now] for chain, now in zip(separate or (), pattern, strict=True)]
        chances = tuple(math.prod(row, start=Fraction(1)) for row in itertools.product(*rows))
    return {target: chance for target, chance in zip(targets, chances, strict=True) if chance}
