"""How many memories, choices and outcomes a chain has at most, by formula.

A memory with an action is a row of blocks: an empty link, a segment that is left alone, or a run of
segments that are swapped. A long segment has a shorter row beneath it. Giving each block a weight,
its own number of choices or outcomes, and adding up the rows' products counts them all.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Scenario

_Count = Any  # gmpy2's mpq: a float would overflow on the cutoffs that must be refused


@dataclass(frozen=True)
class _Weights:
    """By what is at a link's two qubits."""

    empty: _Count
    kept: _Count  # a segment that is left alone
    expiring: _Count  # the same, in its last slot
    swapped: _Count
    run: _Count  # a further factor for each run short of a delivery, or 0 to count no swaps


def memories(scenario: Scenario) -> int:
    one = mpq(1)
    return _count(scenario, _Weights(one, one, one, one, run=mpq(0)))


def swap_outcomes(scenario: Scenario, visible: int) -> int:
    """Of the first phase of a slot, over the requests that so many visible links allow."""
    per_link = mpq(1) if scenario.requests == "always" else _share(2, visible, scenario)
    swapped = per_link if scenario.instant else mpq(1)
    return _count(scenario, _Weights(per_link, per_link, per_link, swapped, run=mpq(2)))


def outcomes(scenario: Scenario, visible: int) -> int:
    """Of the whole slot, over the requests that so many visible links allow."""
    if scenario.requests == "always":
        free = _share(2, visible, scenario)  # won or lost
        # A run that succeeds keeps two links from being attempted.
        weights = _Weights(free, mpq(1), free, free, run=1 + 1 / free**2)
    else:
        free = _share(3, visible, scenario)  # not requested, won or lost
        swapped = free if scenario.instant else mpq(1)
        weights = _Weights(free, free, free, swapped, run=mpq(2))
    return _count(scenario, weights)


def most_options(scenario: Scenario, patterns: int, request_sets: int) -> int:
    """Of one memory: that which holds every link."""
    swap_sets = 2 ** (scenario.links - 1)
    if scenario.requests == "always":
        return swap_sets * patterns
    if scenario.instant:
        return swap_sets * request_sets
    # Each link is requested, or left alone, or in a run of two or more.
    ways = [1, 2]
    for _ in range(scenario.links - 1):
        ways.append(2 * ways[-1] + sum(ways[:-1]))
    return ways[-1]


def _share(weight: int, visible: int, scenario: Scenario) -> _Count:
    """A visible link has this weight and a hidden one has 1: their geometric mean."""
    return mpq(weight ** (visible / scenario.links))


def _count(scenario: Scenario, weights: _Weights) -> int:
    def ages(size: int) -> int:
        if size == scenario.links:
            return 0
        youngest = min(size - 1, 1) if scenario.instant else size
        return max(scenario.cutoff - youngest + 1, 0)

    def left_alone(size: int) -> _Count:
        if not ages(size):
            return mpq(0)
        ends = min(size, 2)
        return ((ages(size) - 1) * weights.kept**ends + weights.expiring**ends) * row(size - 2)

    def swapped(size: int) -> _Count:
        if not ages(size):
            return mpq(0)
        return ages(size) * weights.swapped ** min(size, 2) * row(size - 2)

    @cache
    def run(links: int) -> _Count:
        """Two or more swapped segments, end to end."""
        firsts = range(1, links)
        terms = (swapped(size) * (swapped(links - size) + run(links - size)) for size in firsts)
        return sum(terms, mpq(0))

    @cache
    def row(links: int) -> _Count:
        if links <= 0:
            return mpq(1)
        total = weights.empty * row(links - 1)
        for size in range(1, links + 1):
            is_delivery = size == scenario.links and weights.run > 0
            factor = 2 if is_delivery else weights.run
            total += (left_alone(size) + factor * run(size)) * row(links - size)
        return total

    return int(row(scenario.links) + mpq(1, 2))
