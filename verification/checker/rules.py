"""The model, stated again and as plainly as possible. It shares no code with the solvers.

Nodes are 0..n, and link i joins the nodes i and i + 1. A pattern has a 1 for each visible link.
A memory is a sorted tuple of segments (left, right, age). An action is (swaps, requests).
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario

Pattern = tuple[int, ...]
Memory = tuple[tuple[int, int, int], ...]
Action = tuple[tuple[int, ...], tuple[int, ...]]


def subsets(items: list[int]) -> Iterator[tuple[int, ...]]:
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


class Rules:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.n = scenario, scenario.links
        self.sky = functools.cache(self._sky)
        self.slot = functools.cache(self._slot)

    def _sky(self, now: Pattern) -> list[tuple[Any, Pattern]]:
        """The next patterns, each with its probability."""
        patterns = list(itertools.product((0, 1), repeat=self.n))
        if self.scenario.joint_visibility is not None:
            chances: list[Any] = list(self.scenario.joint_visibility[patterns.index(now)])
        else:
            rows = [matrix[now[i]] for i, matrix in enumerate(self.scenario.visibility or ())]
            chances = [math.prod(row[then[i]] for i, row in enumerate(rows)) for then in patterns]
        return [(mpq(p), then) for p, then in zip(chances, patterns, strict=True) if p > 0]

    def actions(self, visible: Pattern, memory: Memory) -> dict[str, Action]:
        """The allowed actions, by name."""
        found = {}
        ready = {left for left, _, _ in memory} & {right for _, right, _ in memory}
        for swaps in subsets(sorted(ready)):
            swapped = [(left, right) for left, right, _ in memory if {left, right} & set(swaps)]
            busy = {link for left, right in swapped for link in (left, right - 1)}
            for requests in subsets([i for i in range(self.n) if visible[i] and i not in busy]):
                words = ["swap"] * bool(swaps) + [str(j + 1) for j in swaps if self.n > 2]
                words += ["request"] * bool(requests) + [f"{i + 1}{i + 2}" for i in requests]
                found["_".join(words) or "wait"] = (swaps, requests)
        return found

    def _slot(self, memory: Memory, action: Action) -> list[tuple[Any, Memory, int]]:
        """The outcomes: probability, next memory, and the age delivered (0 for no delivery)."""
        swaps, requests = action
        starting_at = {left: (right, age) for left, right, age in memory}
        kept = []
        gambles = [(mpq(self.scenario.p_link[i]), (i, i + 1, 1)) for i in requests]
        for left, right, age in memory:
            if left in swaps:
                continue  # Part of a run that starts further left.
            if right in swaps:
                chance = mpq(1)
                while right in swaps:
                    chance *= mpq(self.scenario.p_swap[right - 1])
                    right, age = starting_at[right][0], age + starting_at[right][1]
                gambles.append((chance, (left, right, age)))
            elif left not in requests and right - 1 not in requests:
                kept.append((left, right, age + 1))
        outcomes = []
        for wins in itertools.product((True, False), repeat=len(gambles)):
            chance, segments, delivered = mpq(1), list(kept), 0
            for won, (p, segment) in zip(wins, gambles, strict=True):
                chance *= p if won else 1 - p
                if won and segment[:2] == (0, self.n):
                    delivered = segment[2]
                elif won:
                    segments.append(segment)
            if chance > 0:
                held = tuple(sorted(s for s in segments if s[2] <= self.scenario.cutoff))
                outcomes.append((chance, held, delivered))
        return outcomes


def state_name(pattern: Pattern, memory: Memory, aoe: int) -> str:
    parts = [f"v{i + 1}{i + 2}={visible}" for i, visible in enumerate(pattern)]
    parts += [f"m{left + 1}{right + 1}={age}" for left, right, age in memory] or ["empty"]
    return f"state ({', '.join(parts)}, aoe={aoe})"
