"""Bellman's step: from the values one slot ahead, the least that each position can expect.

Values are vectors by position. The slot is split into what a delivery brings, which is the same at
every AoE, and the outcomes with no delivery, which lead to the next AoE.
"""

import numpy as np

from aoecheck.verification.checker.arithmetic import EXACT, MISSING, Arithmetic, Array
from aoecheck.verification.checker.choices import Choices
from aoecheck.verification.checker.costs import Cost
from aoecheck.verification.checker.plans import Plan


def brought(choices: Choices, cost: Cost, after_delivery: Array) -> Array:
    """The exact cost of attempts and deliveries, plus the expected value that follows a delivery.

    `after_delivery` is [delivery, next pattern]. The result is read by `choices.deliver_place`.
    """
    scenario = choices.positions.rules.scenario
    ages = [delivery.age for delivery in choices.deliveries]
    cost_by_age = {age: cost.of_delivery(scenario, age) for age in set(ages)}
    costs = np.array([cost_by_age[age] for age in ages], dtype=object)
    by_delivery = (choices.sky @ after_delivery.T).T + costs[:, None]
    by_row = choices.deliver @ by_delivery + cost.per_attempt * choices.attempts[:, None]
    return by_row.ravel()


def nothing_after(choices: Choices) -> Array:
    """As `after_delivery`, where a delivery ends the count."""
    return np.zeros((len(choices.deliveries), len(choices.positions.patterns)), dtype=object)


class Lookahead:
    """Over every action, or with a plan over the policy's own."""

    def __init__(
        self, choices: Choices, plan: Plan | None, fixed: Array, arithmetic: Arithmetic = EXACT
    ) -> None:
        """`fixed` is what `brought` gave."""
        self._choices = choices
        self._plan = plan
        self._sky = choices.sky.held_in(arithmetic)
        self._stay = choices.stay.held_in(arithmetic)
        self._lotteries = plan.lotteries.held_in(arithmetic) if plan else None
        self._fixed = arithmetic.of(fixed)[choices.deliver_place]
        self._missing = arithmetic.of(np.array([MISSING]))

    @property
    def longest_sums(self) -> int:
        """The terms of the longest sum over the sky, over the outcomes and over a lottery."""
        lottery = self._lotteries.longest if self._lotteries else 0
        return self._sky.longest + self._stay.longest + lottery

    def __call__(self, following: Array, aoe: int) -> Array:
        """`following` has the values at the AoE that comes next if nothing is delivered."""
        choices = self._choices
        by_memory = following.reshape(choices.positions.shape)
        over_sky = (self._sky @ by_memory.T).T
        staying = self._stay @ over_sky
        by_choice = staying.take(choices.stay_place)
        by_choice += self._fixed
        if self._plan is None or self._lotteries is None:
            least = by_choice.take(choices.first)
            np.minimum.at(least, choices.position, by_choice)
            return least
        by_lottery = (self._lotteries @ by_choice[:, None]).ravel()
        by_pick = np.concatenate([by_choice, by_lottery, self._missing])  # NO_PICK is the last.
        return by_pick.take(self._plan.picks_at(aoe))
