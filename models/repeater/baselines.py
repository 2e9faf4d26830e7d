"""The baseline policies, which swap as soon as they can and ignore the AoE."""

from dataclasses import dataclass

import numpy as np

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import held_spans
from aoecheck.support.rationals import Array

BASELINES = ("greedy", "wur", "wur-idle")


@dataclass(frozen=True)
class Baseline:
    """`greedy` requests all it may. `wur` spares the links under a segment of age <= tau.
    `wur-idle` requests nothing while it holds such a segment."""

    name: str
    tau: int = 4

    def options(self, kernel: Kernel) -> Array:
        """[memory, pattern]: the option taken."""
        links = kernel.scenario.links
        left, right = np.array(held_spans(links)).T
        held = kernel.ages > 0

        def union(chosen: Array, masks: Array) -> Array:
            return np.bitwise_or.reduce(chosen * masks, axis=1)

        swaps = union(held, 1 << left) & union(held, 1 << right)
        swapped = held & (swaps[:, None] & (1 << left | 1 << right) > 0)
        spared = union(swapped, 1 << left | 1 << (right - 1))
        if self.name != "greedy":
            under = (1 << right) - (1 << left) if self.name == "wur" else np.array(2**links - 1)
            spared |= union(held & (kernel.ages <= self.tau), under)
        wanted = kernel.sky.visible_masks & ~spared[:, None] | swaps[:, None] << links
        return (kernel.actions[..., None] == wanted).argmax(axis=0)
