"""Proved bounds, with the witnesses that a certificate stores."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from aoecheck.models.budgets import Budget
from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.repeater.usage import Usage
from aoecheck.support.display import bounds_text, number_text
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.verdicts import is_closed


@dataclass(frozen=True)
class Bounds:
    """A value, and proved bounds on it."""

    value: float
    lower: float
    upper: float

    def signed(self, objective: Objective) -> "Bounds":
        """From a cost to the objective's own terms, or back."""
        if objective.maximise:
            return Bounds(0.0 - self.value, 0.0 - self.upper, 0.0 - self.lower)
        return Bounds(self.value, self.lower, self.upper)

    def cells(self) -> list[str]:
        return [number_text(self.value), bounds_text(self.lower, self.upper)]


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

    def full(self) -> "Witness":
        return self


class Pieces(NamedTuple):
    """Straight lines of the bias, each from an AoE to the next; the last reaches the top."""

    since: Array
    start: Array  # [piece, position]
    end: Array


@dataclass(frozen=True, eq=False)
class ShortWitness:
    """Only the values that determine the rest of a scenario's bias, by a sweep down from the top.

    The arrays hold floats, long doubles or software floats, whichever the proof needed.
    """

    top: int  # the AoE of the top layer
    gain: float  # the bound that it proves
    top_bias: Array  # by position
    resets: Array  # [reset, pattern]: the bias where a delivery leads
    slope: Array | None  # by position: with no cap, what the bias gains per slot beyond the top
    expand: Callable[[], Array] = field(repr=False)  # gives `bias`
    pieces: Pieces | None = None  # what the sweep crosses first, if the top is very high

    @cached_property
    def bias(self) -> Array:
        """[layer, position]: every value, if that fits in memory."""
        return self.expand()

    @property
    def first_aoe(self) -> int:
        return self.top + 1 - len(self.bias)

    def full(self) -> Witness:
        return Witness(self.bias, None, self.slope, self.first_aoe)


AnyWitness = Witness | ShortWitness


@dataclass(frozen=True)
class Achieved:
    """A policy, drawn at the start with the chance `weight`, and a witness for each cost."""

    policy: Any
    costs: Mapping[str, AnyWitness]
    weight: Fraction = Fraction(1)


def _no_occupation() -> Array:
    raise SolverError("this proof has no occupation")


@dataclass(frozen=True, eq=False)
class Proof:
    """Bounds on the least cost, or on one policy's. An objective to maximise is negated.

    If the budgets conflict, both bounds are infinite, and `nearest` says what each could be.
    """

    value: float
    lower: float
    upper: float
    policy: Any  # a `Policy` of the prover's own kind; None if the budgets conflict
    top: int = 0  # for a repeater, the AoE at which the counter was stopped
    below: AnyWitness | None = None  # that no policy does better; None for an infinite cost
    above: AnyWitness | None = None  # that `policy` does as well
    occupation: Callable[[], Array] = _no_occupation  # gives [layer, position], up to `top`
    summary: Callable[[], Usage] | None = None  # gives `usage` without the occupation
    reason: str | None = None  # why the cost is infinite
    exact: Fraction | None = None
    solver: str = "renewal"  # what found the witnesses
    objective: Objective = AOE
    starts: Sequence[Bounds] = ()  # for any MDP: by initial state, of which the above is the hull
    budgets: Sequence[Budget] = ()
    prices: Mapping[str, Fraction] = field(default_factory=dict)  # with which `below` holds
    mixture: Sequence[Achieved] = ()  # under budgets, in place of `above`
    is_stationary: bool = True  # False if `policy` does not achieve the optimum by itself
    averages: Mapping[str, float] = field(default_factory=dict)  # of each reward, under budgets
    nearest: Mapping[str, float] | None = None
    remarks: tuple[str, ...] = ()  # why the bounds stayed apart, where that is known

    @property
    def infinite(self) -> bool:
        return self.lower == math.inf and self.nearest is None

    @property
    def bounds(self) -> Bounds:
        """In the objective's own terms."""
        return Bounds(self.value, self.lower, self.upper).signed(self.objective)

    @property
    def by_start(self) -> Sequence[Bounds]:
        return self.starts or [Bounds(self.value, self.lower, self.upper)]

    @property
    def achieved(self) -> Sequence[Achieved]:
        """The policies on which the upper bound rests."""
        if self.prices or self.policy is None:
            return self.mixture
        costs = {} if self.above is None else {OBJECTIVE: self.above}
        return [Achieved(self.policy, costs)]

    def usage(self) -> Usage:
        """For a scenario: where its policy spends the slots. Unlike the occupation, it scales."""
        if self.summary is not None:
            return self.summary()
        return Usage.from_occupation(self.policy, self.occupation(), self.top)

    def is_closed(self, tolerance: float) -> bool:
        return all(is_closed(start.lower, start.upper, tolerance) for start in self.by_start)


def narrower(earlier: Proof, later: Proof) -> Proof:
    """The earlier one stays unless it is beaten. Two infinite bounds have no width to do so."""
    return later if later.upper - later.lower < earlier.upper - earlier.lower else earlier


def between(value: float, lower: float, upper: float) -> float:
    return min(max(float(value), lower), upper) + 0.0


def common_value(values: Sequence[float], tolerance: float, slack: float = 0.0) -> float | None:
    """The value of several initial states, if they agree."""
    least = min(values)
    most = max(values)
    return values[0] if most - least <= slack or is_closed(least, most, tolerance) else None
