"""One slot's effect on the memory, for a chain of any length, by array operations.

A memory is one integer: a digit per node for the segment that starts there, 0 for none.
Sets of nodes and of links are bit masks. Visibility only decides which requests are allowed.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.support.rationals import Array, Rationals

_OUTCOMES_PER_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The reachable memories (the empty one first), their choices, and each choice's outcomes."""

    right: Array  # [memory, node]: where the segment that starts at the node ends
    age: Array  # [memory, node]: its age, or 0 for no segment
    choice_memory: Array
    choice_action: Array  # as `Action.code`
    outcome_choice: Array
    outcome_memory: Array
    outcome_delivery: Array  # the age delivered, or 0
    outcome_probability: Rationals


class _Outcomes(NamedTuple):
    choice: Array
    key: Array
    delivery: Array
    luck: Array  # which requests and swaps succeeded and failed; see `_Rules.probability`


def explore(scenario: Scenario, request_masks: Array) -> Dynamics:
    """Search from the empty memory, with the sets of requests that visibility ever allows."""
    rules = _Rules(scenario, request_masks)
    batch = max(1, _OUTCOMES_PER_BATCH // 4**scenario.links)
    seen, pending = {0}, [0]
    owners, actions, found, choices = [], [], [], 0
    while pending:
        keys, pending = np.array(pending[:batch]), pending[batch:]
        owner, action, outcomes = rules.step(keys)
        owners.append(keys[owner])
        actions.append(action)
        found.append(outcomes._replace(choice=outcomes.choice + choices))
        choices += len(owner)
        fresh = sorted(set(outcomes.key.tolist()) - seen)
        seen.update(fresh)
        pending += fresh
    memories = np.array(sorted(seen))
    outcomes = _Outcomes(*map(np.concatenate, zip(*found, strict=True)))
    lucks, codes = np.unique(outcomes.luck, return_inverse=True)
    return Dynamics(
        *rules.decode(memories),
        choice_memory=np.searchsorted(memories, np.concatenate(owners)),
        choice_action=np.concatenate(actions),
        outcome_choice=outcomes.choice,
        outcome_memory=np.searchsorted(memories, outcomes.key),
        outcome_delivery=outcomes.delivery,
        outcome_probability=Rationals.coded(codes, map(rules.probability, lucks.tolist())),
    )


class _Rules:
    def __init__(self, scenario: Scenario, request_masks: Array) -> None:
        self.scenario, self.request_masks = scenario, request_masks
        self.links, self.cutoff = links, cutoff = scenario.links, scenario.cutoff
        self.nodes = np.arange(links)
        self.radix = np.minimum(links - self.nodes, cutoff) * cutoff + 1
        self.place = np.cumprod(np.append(1, self.radix[:-1]))
        self.swap_masks = np.arange(0, 2**links, 2)
        swapping = (self.swap_masks[:, None] >> self.nodes[1:] & 1).astype(bool)
        # Tables by a run's repeaters, indexed by mask // 2.
        self.run_can_succeed = ~(swapping & [p == 0 for p in scenario.p_swap]).any(axis=1)
        self.run_can_fail = (swapping & [p < 1 for p in scenario.p_swap]).any(axis=1)
        self.run_digits = swapping @ (3**links * (links + 2) ** self.nodes[:-1])

    def decode(self, keys: Array) -> tuple[Array, Array]:
        digit = keys[:, None] // self.place % self.radix
        extra_length, younger = np.divmod(digit - 1, self.cutoff)
        return self.nodes + 1 + np.maximum(extra_length, 0), np.where(digit > 0, younger + 1, 0)

    def encode(self, right: Array, age: Array) -> Array:
        return ((right - self.nodes - 1) * self.cutoff + age) * self.place

    def step(self, keys: Array) -> tuple[Array, Array, _Outcomes]:
        """Every choice of these memories (its memory and its action), and the outcomes."""
        right, age = self.decode(keys)
        held = age > 0
        can_swap = (held << self.nodes).sum(axis=1) & (held << right).sum(axis=1)
        owner, column = np.nonzero(self.swap_masks & ~can_swap[:, None] == 0)
        swaps, right, age = self.swap_masks[column], right[owner], age[owner]
        swapped = (age > 0) & (swaps[:, None] & (1 << self.nodes | 1 << right) > 0)
        touched = 1 << self.nodes | 1 << (right - 1)  # the links that share a segment's qubits
        busy = np.bitwise_or.reduce(swapped * touched, axis=1)
        repeaters, joined, delivery = self._runs(swaps, swapped, right, age)

        pick, column = np.nonzero(self.request_masks & busy[:, None] == 0)
        requests = self.request_masks[column]
        older = self.encode(right, age + 1) * ((age > 0) & (age < self.cutoff) & ~swapped)
        kept = (older[pick] * (touched[pick] & requests[:, None] == 0)).sum(axis=1)
        outcomes = self._branch(kept, requests, repeaters[pick], joined[pick], delivery[pick])
        return owner[pick], requests | swaps[pick] << self.links, outcomes

    def _runs(
        self, swaps: Array, swapped: Array, right: Array, age: Array
    ) -> tuple[Array, Array, Array]:
        """By first node: a run's repeaters and its new segment. Also the age it would deliver."""
        end, total, repeaters = right.copy(), age.copy(), np.zeros_like(age)
        for node in reversed(range(self.links - 1)):
            rows = np.flatnonzero(swapped[:, node] & (swaps >> right[:, node] & 1 > 0))
            joint = right[rows, node]
            end[rows, node] = end[rows, joint]
            total[rows, node] += total[rows, joint]
            repeaters[rows, node] = repeaters[rows, joint] | 1 << joint
        first = swapped & (swaps[:, None] >> self.nodes & 1 == 0)
        delivers = first & (end - self.nodes == self.links)
        survives = first & ~delivers & (total <= self.cutoff)
        return (
            repeaters * (delivers | survives),
            self.encode(end, total) * survives,
            total[:, 0] * delivers[:, 0],
        )

    def _branch(
        self, kept: Array, requests: Array, repeaters: Array, joined: Array, delivery: Array
    ) -> _Outcomes:
        """Split on each node's one chance event: its request, or the run that starts there."""
        table = np.zeros((4, len(kept)), dtype=np.int64)
        table[0], table[1] = np.arange(len(kept)), kept
        for node, p_link in enumerate(self.scenario.p_link):
            choice = table[0]
            asked, run = requests[choice] >> node & 1, repeaters[choice, node] >> 1
            can_win = np.where(asked, p_link > 0, (run > 0) & self.run_can_succeed[run])
            can_lose = np.where(asked, p_link < 1, (run == 0) | self.run_can_fail[run])
            won = table.copy()
            won[1] += asked * self.place[node] + joined[choice, node]
            won[2] += delivery[choice] * (node == 0)
            won[3] += asked * 3**node + self.run_digits[run]
            table[3] += asked * 2 * 3**node + self.run_digits[run] * (node + 2)
            table = np.hstack([won[:, can_win], table[:, can_lose]])
        return _Outcomes(*table)

    def probability(self, luck: int) -> Fraction:
        """`luck` has a digit per link (1 won, 2 lost), then one per repeater: 1 in a run that
        succeeded, and 2 + the run's first node in one that failed."""
        result = Fraction(1)
        for p_link in self.scenario.p_link:
            luck, digit = divmod(luck, 3)
            result *= (1, p_link, 1 - p_link)[digit]
        runs: dict[int, list[Fraction]] = {}
        for p_swap in self.scenario.p_swap:
            luck, digit = divmod(luck, self.links + 2)
            runs.setdefault(digit, []).append(p_swap)
        for digit, chances in runs.items():
            if digit:
                result *= math.prod(chances) if digit == 1 else 1 - math.prod(chances)
        return result
