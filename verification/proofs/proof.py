"""Proved bounds, with the witnesses that a certificate stores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.support.rationals import Array


@dataclass(frozen=True, eq=False)
class Witness:
    """Values that satisfy Bellman's inequalities; docs/proofs.md gives the argument.

    For a scenario they are [layer, position] from the AoE `first_aoe` on, with None for a state
    that is left out, and `slope` is by position. For any other MDP they are by state.
    """

    bias: Array
    gain: Array | None = None  # None where one number serves every state
    slope: Array | None = None
    first_aoe: int = 0


@dataclass(frozen=True, eq=False)
class Proof:
    """Bounds on a scenario's least average AoE, or on one policy's."""

    value: float
    lower: float
    upper: float
    policy: PolicyTable
    top: int  # the AoE at which the counter was stopped
    below: Witness | None  # None for an infinite AoE
    above: Witness | None
    occupation: Callable[[], Array]  # gives [layer, position], up to `top`
    reason: str | None = None  # why the AoE is infinite
    exact: Fraction | None = None

    @property
    def infinite(self) -> bool:
        return self.lower == math.inf


def between(value: float, lower: float, upper: float) -> float:
    return min(max(float(value), lower), upper) + 0.0
