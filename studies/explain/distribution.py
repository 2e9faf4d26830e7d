"""The distributions of the AoE and of the delivery time under a policy. These are estimates."""

from abc import ABC, abstractmethod

import numpy as np

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.usage import Usage
from aoecheck.studies.explain.waiting import LONGEST_WAIT, Waiting

LEVELS = (0.5, 0.9, 0.99, 0.999)
_MOST_LISTED = 1000


class Distribution(ABC):
    """Of a whole number of slots."""

    @abstractmethod
    def above(self, slots: int) -> float:
        """The chance of more slots than these."""

    def quantile(self, level: float) -> int | None:
        """The fewest slots that are not exceeded with this chance, or None if there are none."""
        too_few = -1
        enough = 1
        while self.above(enough) > 1 - level:
            too_few = enough
            enough *= 2
            if enough > LONGEST_WAIT:
                return None
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.above(middle) > 1 - level:
                too_few = middle
            else:
                enough = middle
        return enough

    def quantiles(self) -> dict[str, int | None]:
        return {str(level): self.quantile(level) for level in LEVELS}


class AoeDistribution(Distribution):
    """Over all slots, in the long run. With no cap, it goes on past the solver's top."""

    def __init__(self, policy: PolicyTable, usage: Usage) -> None:
        self._usage = usage
        self._is_capped = policy.kernel.scenario.max_age is not None
        self._past_the_top = Waiting(policy, usage.top, usage.at_top)

    def above(self, slots: int) -> float:
        usage = self._usage
        if slots < usage.top or self._is_capped:
            return float(usage.by_aoe[usage.ages > slots].sum())
        return self._past_the_top.left_after(slots + 1 - usage.top)

    def shares(self) -> dict[int, float]:
        """By AoE. The last also counts every higher one."""
        return dict(zip(self._usage.ages.tolist(), self._usage.by_aoe.tolist(), strict=True))


class DeliveryTimeDistribution(Distribution):
    """To the first delivery: from an empty memory, a typical visibility and an AoE long past."""

    def __init__(self, policy: PolicyTable) -> None:
        kernel = policy.kernel
        start = np.zeros(kernel.shape)
        start[0] = kernel.sky.long_run.astype(float)
        self._waiting = Waiting(policy, policy.last_aoe, start.ravel())
        self._uncounted = 1 if kernel.scenario.instant else 0  # An instant swap takes no slot.

    def above(self, slots: int) -> float:
        return self._waiting.left_after(slots + self._uncounted)

    def chances(self) -> dict[int, float]:
        """By number of slots. The last also counts every longer time."""
        last = min(len(self._waiting.first_slots), _MOST_LISTED)
        chances = {slots: self.above(slots - 1) - self.above(slots) for slots in range(1, last)}
        chances[last] = self.above(last - 1)
        return {slots: max(chance, 0.0) for slots, chance in chances.items()}
