"""Adding up what happened in a batch of slots."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aoecheck.models.objectives import Deliveries, Objective
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.rationals import Array


class Played(NamedTuple):
    aoes: Array  # after each slot
    delivered: list[int]  # the age of each delivery


@dataclass
class Tally:
    scenario: Scenario
    slots: int = 0
    aoe_total: float = 0.0
    slots_at_cap: int = 0
    delivered: Counter[int] = field(default_factory=Counter)  # by age

    def add(self, played: Played) -> None:
        self.slots += len(played.aoes)
        self.aoe_total += float(played.aoes.sum(dtype=float))
        self.delivered.update(played.delivered)
        if self.scenario.max_age:
            self.slots_at_cap += int(np.count_nonzero(played.aoes == self.scenario.max_age))

    def add_idle(self, slots: int, before: int, after: int) -> None:
        """Slots with no delivery, in which the AoE rose from `before` to `after`."""
        rising = after - before
        self.slots += slots
        self.aoe_total += rising * (before + after + 1) // 2 + (slots - rising) * after
        if after == self.scenario.max_age:
            self.slots_at_cap += min(slots - rising + 1, slots)

    def mean(self, objective: Objective) -> float:
        """Per slot."""
        if not isinstance(objective, Deliveries):
            return self.aoe_total / self.slots
        worths = (self._worth(objective, age) * count for age, count in self.delivered.items())
        return sum(worths) / self.slots

    def telling(self, objective: Objective) -> int:
        """How many deliveries told in the mean. One that is too noisy for key does not."""
        if not isinstance(objective, Deliveries):
            return self.delivered.total()
        return sum(count for age, count in self.delivered.items() if self._worth(objective, age))

    def _worth(self, objective: Deliveries, age: int) -> float:
        return float(objective.worth(self.scenario, age))
