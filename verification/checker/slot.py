"""What one slot does to the memory, given the action and the luck. No solver's code is used.

Nodes are 0..n, and link i joins the nodes i and i + 1. A segment is (left, right, age), and a
memory is a sorted sequence of segments. `swaps` lists nodes, and `requests` lists links.

The simulator compiles these very functions, so they keep to loops over whole numbers and lists.
"""

from collections.abc import Sequence
from typing import NamedTuple

from aoecheck.models.repeater.scenario import Scenario

Segment = tuple[int, int, int]
NOTHING = -1  # in place of the age delivered


class Variant(NamedTuple):
    """The keys of a scenario that are rules, and not chances."""

    links: int
    cutoff: int
    instant: bool  # a swap takes no slot
    oldest: bool  # a joined segment is as old as its oldest part, and not as all parts together
    always: bool  # every visible link is requested, and nothing is dropped


def variant_of(scenario: Scenario) -> Variant:
    return Variant(
        links=scenario.links,
        cutoff=scenario.cutoff,
        instant=scenario.swaps == "instant",
        oldest=scenario.swap_age == "max",
        always=scenario.requests == "always",
    )


def ready_repeaters(memory: Sequence[Segment]) -> list[int]:
    """The nodes that can swap: those at which one segment ends and another starts."""
    ready = []
    for index, (_, right, _) in enumerate(memory):
        if _starting_at(memory, right, index) >= 0:
            ready.append(right)
    return sorted(ready)


def requestable(
    variant: Variant, visible: Sequence[int], memory: Sequence[Segment], swaps: Sequence[int]
) -> list[int]:
    """The links that can be requested beside these swaps. With `always`, all of them are."""
    possible = [bool(seen) for seen in visible]
    if not variant.instant:
        for left, right, _ in memory:
            if left in swaps or right in swaps:
                possible[left] = False
                possible[right - 1] = False
    return [link for link in range(variant.links) if possible[link]]


def settle(
    variant: Variant,
    memory: Sequence[Segment],
    swaps: Sequence[int],
    requests: Sequence[int],
    swap_succeeds: Sequence[bool],
) -> tuple[list[Segment], int]:
    """What is still held after the drops, the swaps and the ageing, and the age delivered.

    `swap_succeeds` is by repeater: entry i is for the node i + 1.
    """
    held = []
    delivered = NOTHING
    for index, (left, right, age) in enumerate(memory):
        if left in swaps:
            continue  # It is part of a run that starts further left.
        if right in swaps:
            right, age, survives = _run(variant, memory, index, swaps, swap_succeeds)
            ageing = 1 if variant.instant else 0
        else:
            survives = variant.always or not (left in requests or right - 1 in requests)
            ageing = 1
        if survives and left == 0 and right == variant.links:
            delivered = age
        elif survives and age + ageing <= variant.cutoff:
            held.append((left, right, age + ageing))
    return held, delivered


def _run(
    variant: Variant,
    memory: Sequence[Segment],
    index: int,
    swaps: Sequence[int],
    swap_succeeds: Sequence[bool],
) -> tuple[int, int, bool]:
    """Of the run that starts with this segment: its right end, its age, and whether it holds."""
    _, right, age = memory[index]
    survives = True
    while right in swaps:
        survives = survives and swap_succeeds[right - 1]
        index = _starting_at(memory, right, index)
        _, right, next_age = memory[index]
        age = max(age, next_age) if variant.oldest else age + next_age
    return right, age, survives


def _starting_at(memory: Sequence[Segment], node: int, after: int) -> int:
    """The place of the segment whose left end is this node, or -1."""
    for index in range(after + 1, len(memory)):
        if memory[index][0] == node:
            return index
    return -1


def attempted(variant: Variant, held: Sequence[Segment], requests: Sequence[int]) -> list[int]:
    """The requested links whose two qubits are free, once the memory has settled."""
    free = [True for _ in range(variant.links)]
    for left, right, _ in held:
        free[left] = False
        free[right - 1] = False
    return [link for link in requests if free[link]]


def fresh_segment(variant: Variant, link: int) -> Segment:
    """What a successful attempt holds in the next slot."""
    return link, link + 1, 0 if variant.instant else 1


def aoe_after(variant: Variant, delivered: int) -> int:
    """The AoE in the slot after a delivery at this age, before any cap."""
    return delivered + 1 if variant.instant else delivered


def play(
    variant: Variant,
    memory: Sequence[Segment],
    swaps: Sequence[int],
    requests: Sequence[int],
    swap_succeeds: Sequence[bool],
    link_succeeds: Sequence[bool],
) -> tuple[list[Segment], int, int]:
    """One whole slot: the next memory, the age delivered or NOTHING, and the number of attempts."""
    held, delivered = settle(variant, memory, swaps, requests, swap_succeeds)
    links = attempted(variant, held, requests)
    for link in links:
        if link_succeeds[link]:
            held.append(fresh_segment(variant, link))
    return sorted(held), delivered, len(links)
