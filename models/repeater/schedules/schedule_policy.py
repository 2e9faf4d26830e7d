"""A policy that knows the time, kept as the slots and the AoEs at which it changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoecheck.models.policy import Decision, Lottery, Policy, State, decision
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import Action, Segment, variable_names
from aoecheck.models.repeater.policy_file import CLOCK_COLUMN
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.schedules.schedule_kernel import pattern_numbers
from aoecheck.support.decimals import written
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Rationals, spans

NO_END = 2**62


class Lines(NamedTuple):
    """In a position, from a slot on and from an AoE on, an option is taken with a chance.

    The lines of one position and slot are a *rule*, which holds until that position's next.
    """

    position: Array
    from_slot: Array
    from_aoe: Array
    option: Array
    chance: Rationals

    @classmethod
    def sure(cls, position: Array, from_slot: Array, from_aoe: Array, option: Array) -> "Lines":
        return cls(position, from_slot, from_aoe, option, Rationals.constant(1, len(option)))

    def pick(self, index: Array) -> "Lines":
        return Lines(
            self.position[index],
            self.from_slot[index],
            self.from_aoe[index],
            self.option[index],
            self.chance[index],
        )

    def joined(self, other: "Lines") -> "Lines":
        chance = Rationals(
            np.append(self.chance.codes, other.chance.codes + len(self.chance.table)),
            np.append(self.chance.table, other.chance.table),
        )
        return Lines(
            np.append(self.position, other.position),
            np.append(self.from_slot, other.from_slot),
            np.append(self.from_aoe, other.from_aoe),
            np.append(self.option, other.option),
            chance,
        )

    def in_order(self) -> "Lines":
        return self.pick(np.lexsort((self.option, self.from_aoe, self.from_slot, self.position)))


@dataclass(frozen=True, eq=False, repr=False)
class SchedulePolicy(Policy):
    """What to do in each state and slot of a schedule's loop. Make one with `from_lines`."""

    kernel: Kernel  # a `schedule_kernel`
    lines: Lines  # in order; each position has a rule from slot 0, and each rule begins at AoE 1
    baseline: Baseline | None = None  # the baseline that it spells out, if any

    @classmethod
    def from_lines(cls, kernel: Kernel, lines: Lines) -> "SchedulePolicy":
        """A position's first rule also holds before its slot, and a rule's first action also below
        its AoE. Positions with no line, which should be out of reach, act as `wur` does."""
        missing = np.setdiff1d(np.arange(kernel.positions), lines.position)
        options = Baseline("wur").options(kernel).ravel()[missing]
        rest = Lines.sure(missing, np.zeros_like(missing), np.ones_like(missing), options)
        lines = lines.joined(rest).in_order()
        from_aoe = _from_start(lines.from_aoe, _starts(lines.position, lines.from_slot), 1)
        from_slot = _from_start(lines.from_slot, _starts(lines.position), 0)
        return cls(kernel, lines._replace(from_slot=from_slot, from_aoe=from_aoe))

    @classmethod
    def from_table(cls, table: PolicyTable) -> "SchedulePolicy":
        """The policy that does the same in every slot. The table is over a `schedule_kernel`."""
        patterns = table.kernel.shape[1]
        found = [
            (memory * patterns + pattern, table.first_aoe + layer, option, chance)
            for (memory, pattern), layers in table.changes().items()
            for layer in layers
            for option, chance in table.lottery(layer, memory, pattern)
        ]
        position, from_aoe, option, chance = map(np.array, zip(*found, strict=True))
        chances, codes = np.unique(chance, return_inverse=True)
        lines = Lines(
            position, np.zeros_like(position), from_aoe, option, Rationals.coded(codes, chances)
        )
        return cls(table.kernel, cls.from_lines(table.kernel, lines).lines, table.baseline)

    @cached_property
    def first_line(self) -> Array:
        """By rule, and then the end."""
        return _starts(self.lines.position, self.lines.from_slot)

    @cached_property
    def rule_slot(self) -> Array:
        """By rule: the slot from which it holds."""
        return self.lines.from_slot[self.first_line[:-1]]

    @cached_property
    def until_slot(self) -> Array:
        """By rule: the first slot in which it no longer holds, or NO_END."""
        following = np.append(self.rule_slot[1:], 0)
        return np.where(following == 0, NO_END, following)

    @cached_property
    def first_rule(self) -> Array:
        """By position, and then the end."""
        return _starts(self.lines.position[self.first_line[:-1]])

    @cached_property
    def until_aoe(self) -> Array:
        """By line: the first AoE at which it no longer holds, or NO_END."""
        lines = self.lines
        starts = _starts(lines.position, lines.from_slot, lines.from_aoe)
        following = np.append(lines.from_aoe, 1)[starts[1:]]
        return np.repeat(np.where(following == 1, NO_END, following), np.diff(starts))

    @cached_property
    def last_aoe(self) -> int:
        """The AoE from which it no longer changes."""
        return int(self.lines.from_aoe.max())

    @cached_property
    def is_randomised(self) -> bool:
        return bool((self.lines.chance.table != 1)[self.lines.chance.codes].any())

    def shortened(self) -> "SchedulePolicy":
        """The same policy, without the steps in the AoE and the rules that change nothing."""
        lines = self.lines
        steps = _starts(lines.position, lines.from_slot, lines.from_aoe)
        chance = np.unique(lines.chance.table, return_inverse=True)[1][lines.chance.codes]
        kept = _unrepeated(steps, lines.position, lines.from_slot, lines.option, chance)
        lines = lines.pick(kept)
        rules = _starts(lines.position, lines.from_slot)
        kept = _unrepeated(rules, lines.position, lines.from_aoe, lines.option, chance[kept])
        return SchedulePolicy(self.kernel, lines.pick(kept), self.baseline)

    def rules_at(self, slots: Array, positions: Array) -> Array:
        """The rule that holds in each of these slots and positions."""
        low = self.first_rule[positions]
        high = self.first_rule[positions + 1]
        while (high - low > 1).any():
            middle = (low + high) // 2
            has_begun = self.rule_slot[middle] <= slots
            low = np.where(has_begun, middle, low)
            high = np.where(has_begun, high, middle)
        return low

    def lines_at(self, slots: Array, positions: Array, aoes: Array) -> tuple[Array, Array]:
        """The lines that hold in these states: for each, the state's place and the line."""
        rules = self.rules_at(slots, positions)
        counts = np.diff(self.first_line)[rules]
        line = spans(self.first_line[rules], counts)
        state = np.repeat(np.arange(len(rules)), counts)
        holds = (self.lines.from_aoe[line] <= aoes[state]) & (aoes[state] < self.until_aoe[line])
        return state[holds], line[holds]

    def lottery(self, slot: int, position: int, aoe: int) -> Lottery:
        """The options taken in one state, with their chances."""
        first = self.first_rule[position]
        slots = self.rule_slot[first : self.first_rule[position + 1]]
        rule = first + slots.searchsorted(slot, side="right") - 1
        return tuple(
            (int(self.lines.option[line]), self.chance_of(line))
            for line in range(self.first_line[rule], self.first_line[rule + 1])
            if self.lines.from_aoe[line] <= max(aoe, 1) < self.until_aoe[line]
        )

    def chance_of(self, line: int) -> Fraction:
        chance = self.lines.chance.table[self.lines.chance.codes[line]]
        return Fraction(int(chance.numerator), int(chance.denominator))

    def __call__(self, state: State) -> Decision:
        """The action in a state.

        Args:
            state: anything with `visible`, `segments`, `aoe` and `slot`, as in `State`.
        """
        slot = getattr(state, "slot", None)
        if slot is None or slot < 0:
            raise InputError("this policy knows the time. Give the state its `slot`, from 0.")
        links = self.kernel.scenario.links
        held = sorted(Segment(left - 1, right - 1, age) for left, right, age in state.segments)
        memory = self.kernel.memory_numbers.get(tuple(held))
        if memory is None or len(state.visible) != links:
            raise InputError(f"the policy's scenario has no such state as {state}.")
        pattern = int(pattern_numbers(np.array(state.visible, dtype=bool)))
        assert self.kernel.scenario.schedule is not None
        slot %= self.kernel.scenario.schedule.slots
        lottery = self.lottery(slot, memory * self.kernel.shape[1] + pattern, state.aoe)
        return decision(
            {self.kernel.action(option, memory).name(links): chance for option, chance in lottery}
        )

    def columns(self) -> list[str]:
        variables = variable_names(self.kernel.scenario.links)[:-1]
        return [*variables, CLOCK_COLUMN, "aoe", "action", "probability"]

    def table(self) -> Iterator[list[object]]:
        kernel = self.kernel
        valuations = kernel.valuations(np.arange(kernel.positions)).tolist()
        names, kinds = self.actions()
        chances = [written(Fraction(str(chance))) for chance in self.lines.chance.table]
        lines = self.lines
        columns = (*lines[:3], self.until_aoe, kinds, lines.chance.codes)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for position, slot, low, until, kind, chance in rows:
            aoes = f"{low}+" if until == NO_END else f"{low}..{until - 1}"
            yield [*valuations[position], slot, aoes, names[kind], chances[chance]]

    def actions(self) -> tuple[list[str], Array]:
        """The names of the actions that it takes, and by line the place of its own among them."""
        links = self.kernel.scenario.links
        memory = self.lines.position // self.kernel.shape[1]
        codes, kinds = np.unique(
            self.kernel.actions[self.lines.option, memory], return_inverse=True
        )
        return [Action.from_code(code, links).name(links) for code in codes.tolist()], kinds

    def __repr__(self) -> str:
        kind = "randomised" if self.is_randomised else "deterministic"
        return (
            f"<Policy for a schedule, {kind}, in {len(self.lines.option):,} rows, "
            f"unchanging from AoE {self.last_aoe} on>"
        )


def _starts(*columns: Array) -> Array:
    """Where any of the columns changes, with 0 and the end."""
    changes = np.any([np.diff(column) != 0 for column in columns], axis=0)
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(columns[0])]])


def _unrepeated(starts: Array, *columns: Array) -> Array:
    """By line: False if its group has just the same columns as the group before."""
    lengths = np.diff(starts)
    before = np.arange(starts[-1]) - np.repeat(lengths, lengths)
    differs = np.any([column != column[before] for column in columns], axis=0)
    is_new = np.logical_or.reduceat(differs, starts[:-1]) | (np.diff(lengths, prepend=0) != 0)
    return np.repeat(is_new, lengths)


def _from_start(values: Array, starts: Array, beginning: int) -> Array:
    """With the first value of each group, wherever it stands in the group, made `beginning`."""
    firsts = np.repeat(values[starts[:-1]], np.diff(starts))
    return np.where(values == firsts, beginning, values)
