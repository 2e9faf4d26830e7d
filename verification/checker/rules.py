"""The actions that a state allows, and every way in which a slot can go, with its exact chance."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.verification.checker import slot
from aoecheck.verification.checker.slot import Segment
from aoecheck.verification.checker.verdicts import Rational

Pattern = tuple[int, ...]  # 1 for each visible link
Memory = tuple[Segment, ...]


class Action(NamedTuple):
    swaps: tuple[int, ...]
    requests: tuple[int, ...]  # with `always`, the visible links


class Branch(NamedTuple):
    """One way in which the swaps can go. The links are attempted after that."""

    chance: Rational
    held: Memory
    delivered: int  # the age, or slot.NOTHING
    attempted: tuple[int, ...]


def spans_of(memory: Memory) -> Memory:
    """The memory with every age put to 0. The actions that it allows are the same."""
    return tuple((left, right, 0) for left, right, _ in memory)


def subsets(items: Sequence[int]) -> Iterator[tuple[int, ...]]:
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


def lucks(tried: Sequence[int], chances: Sequence[Rational]) -> list[tuple[Rational, list[int]]]:
    """Each set of the `tried` that can be the one to succeed, with the chance that it is."""
    ways: list[tuple[Rational, list[int]]] = [(mpq(1), [])]
    for item in tried:
        success = chances[item]
        wins = [(chance * success, [*won, item]) for chance, won in ways if success > 0]
        losses = [(chance * (1 - success), won) for chance, won in ways if success < 1]
        ways = wins + losses
    return ways


class Rules:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.variant = slot.variant_of(scenario)
        self.links = scenario.links
        self.p_link = [mpq(chance) for chance in scenario.p_link]
        self.p_swap = [mpq(chance) for chance in scenario.p_swap]
        self._swap_lucks = functools.cache(self._lucks_of_swaps)

    def sky(self, now: Pattern) -> list[tuple[Rational, Pattern]]:
        """The patterns that can follow, each with its chance."""
        patterns = list(itertools.product((0, 1), repeat=self.links))
        if self.scenario.joint_visibility is not None:
            chances = [mpq(p) for p in self.scenario.joint_visibility[patterns.index(now)]]
        else:
            matrices = self.scenario.visibility or ()
            rows = [
                list(map(mpq, matrix[seen])) for matrix, seen in zip(matrices, now, strict=True)
            ]
            chances = [math.prod(factors) for factors in itertools.product(*rows)]
        return [(p, then) for p, then in zip(chances, patterns, strict=True) if p > 0]

    def actions(self, visible: Pattern, memory: Memory) -> dict[str, Action]:
        """The allowed actions, by name."""
        found = {}
        for swaps in subsets(slot.ready_repeaters(memory)):
            possible = slot.requestable(self.variant, visible, memory, swaps)
            if self.variant.always:
                found[self.action_name(swaps, ())] = Action(swaps, tuple(possible))
                continue
            for requests in subsets(possible):
                found[self.action_name(swaps, requests)] = Action(swaps, requests)
        return found

    def branches(self, memory: Memory, action: Action) -> list[Branch]:
        chances: dict[tuple[Memory, int], Rational] = {}
        for chance, succeeds in self._swap_lucks(action.swaps):
            held, delivered = slot.settle(self.variant, memory, *action, succeeds)
            result = (tuple(held), delivered)
            chances[result] = chances.get(result, 0) + chance
        found = []
        for (kept, delivered), chance in chances.items():
            attempted = slot.attempted(self.variant, kept, action.requests)
            found.append(Branch(chance, kept, delivered, tuple(attempted)))
        return found

    def _lucks_of_swaps(self, swaps: tuple[int, ...]) -> list[tuple[Rational, list[bool]]]:
        """Each with its chance: by repeater, whether its swap succeeds."""
        ways = lucks([node - 1 for node in swaps], self.p_swap)
        repeaters = range(self.links - 1)
        return [(chance, [repeater in won for repeater in repeaters]) for chance, won in ways]

    def linkings(self, held: Memory, attempted: Sequence[int]) -> list[tuple[Rational, Memory]]:
        """The memories that these attempts can leave, each with its chance."""
        found = []
        for chance, won in lucks(attempted, self.p_link):
            fresh = [slot.fresh_segment(self.variant, link) for link in won]
            found.append((chance, tuple(sorted([*held, *fresh]))))
        return found

    def can_hold(self, memory: Memory) -> bool:
        """Whether it is sorted, its ages are possible, and no qubit is used twice."""
        youngest = 0 if self.variant.instant else 1
        for left, right, age in memory:
            inside = 0 <= left < right <= self.links and right - left < self.links
            if not inside or not youngest <= age <= self.variant.cutoff:
                return False
        lefts = [left for left, _, _ in memory]
        rights = {right for _, right, _ in memory}
        return lefts == sorted(set(lefts)) and len(rights) == len(memory)

    def action_name(self, swaps: Sequence[int], requests: Sequence[int]) -> str:
        """Such as `swap_2_request_34`. Names count the nodes from 1."""
        words = []
        if swaps:
            words.append("swap")
        if self.links > 2:
            words += [str(node + 1) for node in swaps]
        if requests:
            words += ["request", *(self._span(link, link + 1) for link in requests)]
        return "_".join(words) or "wait"

    def state_name(self, pattern: Pattern, memory: Memory, aoe: int | None = None) -> str:
        parts = [f"v{self._span(link, link + 1)}={seen}" for link, seen in enumerate(pattern)]
        parts += [f"m{self._span(left, right)}={age}" for left, right, age in memory] or ["empty"]
        if aoe is not None:
            parts.append(f"aoe={aoe}")
        return f"state ({', '.join(parts)})"

    def _span(self, left: int, right: int) -> str:
        joint = "to" if self.links >= 9 else ""
        return f"{left + 1}{joint}{right + 1}"
