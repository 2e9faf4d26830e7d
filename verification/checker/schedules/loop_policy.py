"""A policy that knows the time, as a certificate stores it."""

from typing import NamedTuple

import numpy as np

from aoecheck.support.errors import InputError
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.fields import MOST_WHOLE, Field, is_distribution
from aoecheck.verification.checker.schedules.loop_stages import NOT_ALLOWED, Stage, Stages
from aoecheck.verification.checker.verdicts import Refuted

_COLUMNS = ("memory", "pattern", "from_slot", "from_aoe", "action", "chance")


class InForce(NamedTuple):
    """The lines that hold for a stage's live memories, back to `first_slot`."""

    first_slot: int
    starts: Array  # by live memory: its first line
    from_aoe: Array  # [line, 1]
    until_aoe: Array
    chance: Array
    move: Array  # by line: a place in the stage's moves


class TimedPolicy:
    """Each line says: with this memory and pattern, from this slot and AoE on, take this action
    with this chance. The lines of one memory, pattern and slot are a rule."""

    def __init__(self, field: Field, stages: Stages) -> None:
        field.allow("actions", "chances", *_COLUMNS)
        names = [stages.names.get(name.text(), NOT_ALLOWED) for name in field["actions"].entries()]
        chances = [chance.number() for chance in field["chances"].entries()]
        count = len(field["memory"].sequence())
        memory = _wholes(field["memory"], count, len(stages.memories))
        pattern = _wholes(field["pattern"], count, len(stages.patterns))
        from_slot = _wholes(field["from_slot"], count, MOST_WHOLE)
        self._from_aoe = _wholes(field["from_aoe"], count, MOST_WHOLE)
        self._action = np.array(names, dtype=int)[_wholes(field["action"], count, len(names))]
        chance = _wholes(field["chance"], count, len(chances))
        self._chance = np.array(chances, dtype=float)[chance]
        self._patterns = len(stages.patterns)
        position = memory * self._patterns + pattern
        if (np.lexsort((self._from_aoe, from_slot, position)) != np.arange(count)).any():
            raise InputError(f"{field.place}: its lines are not in order")

        steps = _starts(position, from_slot, self._from_aoe)
        self._first_line = _starts(position, from_slot)
        self._first_rule = _starts(position[self._first_line[:-1]])
        self._rule_slot = from_slot[self._first_line[:-1]]
        is_whole = len(self._first_rule) == len(stages.memories) * self._patterns + 1
        starts_early = is_whole and not self._rule_slot[self._first_rule[:-1]].any()
        if not starts_early or (self._from_aoe[self._first_line[:-1]] != 1).any():
            raise Refuted("the policy does not say what to do in every state and slot")
        lotteries = {tuple(chance[a:b].tolist()) for a, b in _several(steps)}
        lotteries |= {(each,) for each in np.unique(chance[steps[:-1][np.diff(steps) == 1]])}
        if not all(is_distribution([chances[each] for each in drawn]) for drawn in lotteries):
            raise Refuted("the policy's chances in some state are not above 0 with the sum 1")
        if self._chance.min() < 1e-100:
            raise InputError(f"{field.place}: a chance is too small to be checked")
        is_refused = (self._action < 0) | (stages.move_of[pattern, memory, self._action] < 0)
        for line in np.flatnonzero(is_refused)[:1]:
            name = stages.rules.state_name(
                stages.patterns[pattern[line]], stages.memories[memory[line]]
            )
            raise Refuted(f"the policy takes an action that is not allowed in the {name}")
        following = np.append(self._from_aoe, 1)[steps[1:]]
        until = np.where(following == 1, np.iinfo(int).max, following)
        self._until_aoe = np.repeat(until, np.diff(steps))
        self.steady_aoe = int(self._from_aoe.max())

    def in_force(self, stage: Stage, pattern: int, slot: int) -> InForce:
        positions = stage.live * self._patterns + pattern
        rule = self._first_rule[positions]
        beyond = self._first_rule[positions + 1]
        while (beyond - rule > 1).any():  # Bisect for the last rule that has begun.
            middle = (rule + beyond) // 2
            has_begun = self._rule_slot[middle] <= slot
            rule = np.where(has_begun, middle, rule)
            beyond = np.where(has_begun, beyond, middle)
        counts = self._first_line[rule + 1] - self._first_line[rule]
        starts = np.cumsum(counts) - counts
        owner = np.repeat(np.arange(len(rule)), counts)
        line = (self._first_line[rule] - starts)[owner] + np.arange(len(owner))
        return InForce(
            first_slot=int(self._rule_slot[rule].max()),
            starts=starts,
            from_aoe=self._from_aoe[line, None],
            until_aoe=self._until_aoe[line, None],
            chance=self._chance[line, None],
            move=stage.move_of[owner, self._action[line]],
        )


def _wholes(field: Field, count: int, limit: int) -> Array:
    numbers = field.sequence(count)
    if not numbers or not all(type(each) is int and 0 <= each < limit for each in numbers):
        raise field.wrong(f"a list of whole numbers below {limit:,}")
    return np.array(numbers)


def _starts(*columns: Array) -> Array:
    """Of the runs in which no column changes, and then the end."""
    changes = np.flatnonzero(np.diff(columns).any(axis=0))
    return np.concatenate([[0], changes + 1, [len(columns[0])]])


def _several(starts: Array) -> list[tuple[int, int]]:
    return [(starts[run], starts[run + 1]) for run in np.flatnonzero(np.diff(starts) > 1)]
