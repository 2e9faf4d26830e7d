"""A stored policy for a scenario: for each position, its decisions as runs over the AoE."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoecheck.support.errors import InputError
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.chance_rows import Entries, Rows
from aoecheck.verification.checker.choices import Choices, numbered
from aoecheck.verification.checker.fields import MOST_WHOLE, Field
from aoecheck.verification.checker.positions import read_counts
from aoecheck.verification.checker.stored_arrays import wholes
from aoecheck.verification.checker.verdicts import Rational

Decision = tuple[tuple[str, Rational], ...]  # actions by name, with their chances
FOR_EVER = 2 * MOST_WHOLE
NO_PICK = -1  # where the policy is silent, or names an action that is not allowed


class Runs(NamedTuple):
    """A policy as it is stored. The arrays are by run, sorted by position and then by AoE."""

    position: Array
    since: Array
    decision: Array
    decisions: list[Decision]

    @property
    def steady_aoe(self) -> int:
        """From here on, the policy no longer changes."""
        return int(self.since.max(initial=0))


@dataclass(frozen=True, eq=False)
class Plan:
    """Runs that cover every AoE at every position. Each picks a choice or a lottery."""

    since: Array
    until: Array
    pick: Array  # a choice's number; or past those, a lottery's; or NO_PICK
    lotteries: Rows  # -> choice
    steady_aoe: int

    def picks_at(self, aoe: int) -> Array:
        """By position."""
        return self.pick[(self.since <= aoe) & (aoe < self.until)]


def read_runs(field: Field, positions: int) -> Runs:
    runs = _packed(field, positions) if isinstance(field.value, dict) else _listed(field, positions)
    in_one_position = np.diff(runs.position) == 0
    if (np.diff(runs.since)[in_one_position] <= 0).any():
        raise InputError("a position's decisions must be in the order of the AoE")
    return runs


def _listed(field: Field, positions: int) -> Runs:
    decisions: dict[Decision, int] = {}
    runs = []
    for position, listed in enumerate(field.entries(positions)):
        for run in listed.entries():
            since, lottery = run.entries(2)
            decision = numbered(decisions, tuple(lottery.lottery().items()))
            runs.append((position, since.whole(), decision))
    position_of, since_of, decision_of = np.array(runs, dtype=np.int64).reshape(-1, 3).T
    return Runs(position_of, since_of, decision_of, list(decisions))


def _packed(field: Field, positions: int) -> Runs:
    field.allow("decisions", "counts", "since", "decision")
    decisions = [tuple(entry.lottery().items()) for entry in field["decisions"].entries()]
    counts = read_counts(field["counts"])
    if len(counts) != positions:
        raise field["counts"].wrong(f"{positions:,} numbers")
    shape = (int(counts.sum()),)
    since = wholes(field["since"], shape)
    decision = wholes(field["decision"], shape)
    if (decision >= len(decisions)).any():
        raise field["decision"].wrong("places among the decisions")
    return Runs(np.repeat(np.arange(positions), counts), since, decision, decisions)


def plan_of(runs: Runs, choices: Choices) -> Plan:
    find = _Finder(choices)
    first_actions = [choices.names.get(decision[0][0], NO_PICK) for decision in runs.decisions]
    pick = find(runs.position, np.array(first_actions, dtype=int)[runs.decision])

    lotteries: list[Entries] = []
    is_random = np.array([len(decision) > 1 for decision in runs.decisions], dtype=bool)
    for run in np.flatnonzero(is_random[runs.decision]):
        decision = runs.decisions[runs.decision[run]]
        actions = np.array([choices.names.get(name, NO_PICK) for name, _ in decision])
        drawn = find(runs.position[run], actions).tolist()
        if NO_PICK in drawn:
            pick[run] = NO_PICK
        else:
            pick[run] = len(choices.action) + len(lotteries)
            lotteries.append(tuple(zip(drawn, (chance for _, chance in decision), strict=True)))

    # Each position begins with a run that picks nothing, in case its own begin late.
    everywhere = np.arange(len(choices.positions))
    beginnings = np.searchsorted(runs.position, everywhere)
    position = np.insert(runs.position, beginnings, everywhere)
    since = np.insert(runs.since, beginnings, 0)
    pick = np.insert(pick, beginnings, NO_PICK)
    is_last = np.append(np.diff(position) > 0, True)
    until = np.where(is_last, FOR_EVER, np.roll(since, -1))
    used = since < until
    return Plan(since[used], until[used], pick[used], Rows.of(lotteries), runs.steady_aoe)


class _Finder:
    """From positions and actions' numbers to choices, or to NO_PICK."""

    def __init__(self, choices: Choices) -> None:
        self._actions = len(choices.names)
        self._keys = choices.position * self._actions + choices.action
        self._order = np.argsort(self._keys)

    def __call__(self, position: Array, action: Array) -> Array:
        wanted = position * self._actions + action
        nearest = np.searchsorted(self._keys, wanted, sorter=self._order)
        choice = self._order[np.minimum(nearest, len(self._order) - 1)]
        return np.where((action != NO_PICK) & (self._keys[choice] == wanted), choice, NO_PICK)
