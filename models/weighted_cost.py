"""A weighted sum of objectives, which is what every solver minimises."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Literal

import numpy as np
from gmpy2 import mpq

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.noise import MARGIN
from aoecheck.support.rationals import Array, Rationals, exact_array

if TYPE_CHECKING:
    from aoecheck.models.objectives import Objective

# Where a cost is irrational: move it down for a lower bound, up for an upper one, or not at all.
Side = Literal["low", "high", "nearest"]


@dataclass(frozen=True)
class Cost:
    """A weighted sum of objectives' rewards and a constant, whose average a solver minimises."""

    weights: Mapping["Objective", Fraction] = field(default_factory=dict)
    constant: Fraction = Fraction(0)

    def __add__(self, other: "Cost") -> "Cost":
        weights = dict(self.weights)
        for objective, weight in other.weights.items():
            weights[objective] = weights.get(objective, 0) + weight
        return Cost(weights, self.constant + other.constant)

    def __mul__(self, factor: Fraction | int) -> "Cost":
        weights = {objective: weight * factor for objective, weight in self.weights.items()}
        return Cost(weights, self.constant * factor)

    @property
    def needs_aoe(self) -> bool:
        return any(objective.needs_aoe for objective in self.weights)

    @property
    def slope(self) -> Fraction:
        """What one more slot of AoE adds, from `steady_aoe` on."""
        slopes = (weight * objective.slope for objective, weight in self.weights.items())
        return sum(slopes, Fraction(0))

    @property
    def steady_aoe(self) -> int:
        return max((objective.steady_aoe for objective in self.weights), default=0)

    def average(self, averages: Mapping[str, float]) -> float:
        """From the averages of the rewards."""
        weights = self.weights.items()
        terms = (float(weight) * averages[each.reward] for each, weight in weights if weight)
        return sum(terms, float(self.constant))

    def by_aoe(self, ages: Array) -> Array:
        """The part that the AoE at the start of a slot decides, in rationals."""
        total = exact_array(np.zeros_like(ages))
        for objective, weight in self.weights.items():
            total += exact_array(objective.by_aoe(ages)) * mpq(weight)
        return total

    def by_choice(self, kernel: Kernel, side: Side = "nearest") -> Rationals:
        """The rest, the constant included."""
        rewards = {objective: objective.by_choice(kernel) for objective in self.weights}
        return self._sum(rewards, kernel.actions.size, side)

    def by_row(self, mdp: Mdp, side: Side = "nearest") -> Rationals:
        """The whole cost, from the rewards that the MDP holds."""
        rewards = {objective: mdp.rewards[objective.reward] for objective in self.weights}
        return self._sum(rewards, mdp.rows, side)

    def _sum(self, rewards: Mapping["Objective", Rationals], length: int, side: Side) -> Rationals:
        total = Rationals.constant(self.constant, length)
        direction = {"low": -1, "nearest": 0, "high": 1}[side]
        for objective, reward in rewards.items():
            weight = mpq(self.weights[objective])
            table = reward.table * weight
            if objective.is_irrational:
                table[reward.table != 0] += direction * abs(weight) * MARGIN
            total += Rationals(reward.codes, table)
        return total
