"""A policy for a scenario, as a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import Action, Memory, Pattern
from aoecheck.support.rationals import Array

Lottery = tuple[tuple[int, Fraction], ...]  # options with their probabilities


def layers_that_change(options: Array) -> list[int]:
    """The layers whose options differ from those of the layer below. Usually they are few."""
    differs = (options[1:] != options[:-1]).any(axis=tuple(range(1, options.ndim)))
    return (np.flatnonzero(differs) + 1).tolist()


@dataclass(frozen=True, eq=False, repr=False)
class PolicyTable:
    """What to do in each state. The last layer holds from its AoE on.

    Users treat it as opaque: they pass it back to the public functions, or write it as CSV.
    """

    kernel: Kernel
    options: Array  # [layer, memory, pattern]; where it randomises, the likeliest option
    first_aoe: int  # the AoE of layer 0
    lotteries: Mapping[tuple[int, int, int], Lottery] = field(default_factory=dict)  # same index
    baseline: Baseline | None = None  # the rule that the table spells out, if any

    @classmethod
    def from_baseline(cls, kernel: Kernel, baseline: Baseline) -> "PolicyTable":
        first = kernel.lowest_aoe(kernel.scenario.max_age or kernel.scenario.links)
        return cls(kernel, baseline.options(kernel)[None], first, baseline=baseline)

    @property
    def last_aoe(self) -> int:
        return self.first_aoe + len(self.options) - 1

    def layer(self, aoe: int) -> int:
        return min(max(aoe, self.first_aoe), self.last_aoe) - self.first_aoe

    def lottery(self, layer: int, memory: int, pattern: int) -> Lottery:
        sure = ((int(self.options[layer, memory, pattern]), Fraction(1)),)
        return self.lotteries.get((layer, memory, pattern), sure)

    def decide(self, pattern: Pattern, memory: Memory, aoe: int) -> list[tuple[Action, Fraction]]:
        """The actions taken in a state, with their probabilities.

        Raises KeyError for a pattern or a memory that the scenario can never reach.
        """
        memories, patterns = self._numbers
        lottery = self.lottery(self.layer(aoe), memories[memory], patterns[pattern])
        return [(self.kernel.action(option, memories[memory]), p) for option, p in lottery]

    @cached_property
    def _numbers(self) -> tuple[dict[Memory, int], dict[Pattern, int]]:
        return (
            {memory: number for number, memory in enumerate(self.kernel.memories)},
            {pattern: number for number, pattern in enumerate(self.kernel.sky.patterns)},
        )

    def changes(self) -> dict[tuple[int, int], list[int]]:
        """By memory and pattern, in the order of positions: the layers at which it changes."""
        starts = np.ones(self.options.shape, dtype=bool)
        starts[1:] = self.options[1:] != self.options[:-1]
        for layer, memory, pattern in self.lotteries:
            starts[layer : layer + 2, memory, pattern] = True
        return {
            (memory, pattern): np.flatnonzero(starts[:, memory, pattern]).tolist()
            for memory, pattern in np.ndindex(self.kernel.shape)
        }

    def shortened(self) -> "PolicyTable":
        """The same policy without the last layers that only repeat the one before."""
        after_lotteries = [layer + 1 for layer, _, _ in self.lotteries]
        length = max([0, *layers_that_change(self.options), *after_lotteries]) + 1
        return PolicyTable(
            self.kernel, self.options[:length], self.first_aoe, self.lotteries, self.baseline
        )

    def __repr__(self) -> str:
        if self.baseline:
            return f"<Policy {self.baseline.name}, tau {self.baseline.tau}>"
        kind = (
            f"randomised in {len(self.lotteries)} state(s)" if self.lotteries else "deterministic"
        )
        return f"<Policy table, {kind}, unchanging from AoE {self.last_aoe} on>"
