"""The rules written out as arrays, over the positions that a certificate lists.

A choice is a position with one of its actions. Many choices do the same thing, so each only
points to a row of `stay`, for its outcomes with no delivery, and to a row of `deliver`.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import Arithmetic, Array
from aoecheck.verification.checker.positions import Positions
from aoecheck.verification.checker.rules import Action, Memory, spans_of
from aoecheck.verification.checker.slot import NOTHING
from aoecheck.verification.checker.verdicts import Rational, Refuted

Entries = tuple[tuple[int, Rational], ...]  # targets, each with its chance
_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Rows:
    """A sparse matrix of chances above 0. `rows @ values` gives each row's expectation."""

    height: int
    filled: Array  # the rows that have entries
    starts: Array  # where the entries of each of those start
    targets: Array  # by entry
    chances: Array  # by entry
    longest: int  # the most entries in one row

    @classmethod
    def of(cls, rows: Iterable[Entries]) -> "Rows":
        listed = list(rows)
        lengths = np.array([len(row) for row in listed], dtype=int)
        filled = np.flatnonzero(lengths)
        return cls(
            height=len(listed),
            filled=filled,
            starts=(np.cumsum(lengths) - lengths)[filled],
            targets=np.array([target for row in listed for target, _ in row], dtype=int),
            chances=np.array([chance for row in listed for _, chance in row], dtype=object),
            longest=int(lengths.max(initial=0)),
        )

    def held_in(self, arithmetic: Arithmetic) -> "Rows":
        return replace(self, chances=arithmetic.of(self.chances))

    def __matmul__(self, values: Array) -> Array:
        """`values` is a table with one row for each target."""
        terms = values.take(self.targets, axis=0) * self.chances[:, None]
        sums = np.zeros((self.height, values.shape[1]), dtype=terms.dtype)
        sums[self.filled] = np.add.reduceat(terms, self.starts)
        return sums

    def targets_by_row(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in range(self.height)]
        for row, part in zip(self.filled, np.split(self.targets, self.starts[1:]), strict=False):
            found[row] = part.tolist()
        return found


class Delivery(NamedTuple):
    memory: int  # the number of the one that follows
    age: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Choices:
    positions: Positions
    sky: Rows  # pattern -> next pattern
    stay: Rows  # -> next memory
    deliver: Rows  # -> one of `deliveries`
    deliveries: list[Delivery]
    attempts: Array  # expected, by row of `deliver`
    names: dict[str, int]  # the actions' numbers
    first: Array  # by position: its first choice
    # By choice, its action's number, and its places in tables over [row, pattern], flattened:
    action: Array
    stay_place: Array
    deliver_place: Array

    @property
    def position(self) -> Array:
        """By choice."""
        counts = np.diff(self.first, append=len(self.action))
        return np.repeat(np.arange(len(self.first)), counts)


class _Menu(NamedTuple):
    """The choices of a memory, pattern by pattern. The ages in it make no difference to them."""

    actions: list[Action]  # each once
    which: Array  # by choice: its place in `actions`
    pattern: Array  # by choice
    name: Array  # by choice


def write_out(positions: Positions) -> Choices:
    """Raises `Refuted` if a slot can lead outside the positions."""
    writer = _Writer(positions)
    width = len(positions.patterns)
    sky = writer.sky()
    menus = []
    rows = []
    for number, memory in enumerate(positions.memories):
        if number % 1000 == 0:
            progress("Writing out the rules", number, len(positions.memories))
        menu = writer.menu(memory)
        by_action = np.array([writer.rows(memory, action) for action in menu.actions])
        menus.append(menu)
        rows.append(by_action[menu.which])
    stay_row, deliver_row = np.concatenate(rows).T
    pattern = np.concatenate([menu.pattern for menu in menus])
    memory_number = np.repeat(np.arange(len(menus)), [len(menu.which) for menu in menus])
    return Choices(
        positions=positions,
        sky=sky,
        stay=Rows.of(writer.stay),
        deliver=Rows.of(entries for entries, _ in writer.deliver),
        deliveries=list(writer.deliveries),
        attempts=np.array([attempts for _, attempts in writer.deliver], dtype=object),
        names=writer.names,
        first=np.searchsorted(memory_number * width + pattern, np.arange(len(positions))),
        action=np.concatenate([menu.name for menu in menus]),
        stay_place=stay_row * width + pattern,
        deliver_place=deliver_row * width + pattern,
    )


def numbered(table: dict[_Key, int], key: _Key) -> int:
    """Keys are numbered in the order in which they first come."""
    return table.setdefault(key, len(table))


class _Writer:
    def __init__(self, positions: Positions) -> None:
        self._rules = positions.rules
        self._patterns = {pattern: number for number, pattern in enumerate(positions.patterns)}
        self._memories = {memory: number for number, memory in enumerate(positions.memories)}
        self._menus: dict[Memory, _Menu] = {}
        self.names: dict[str, int] = {}
        self.stay: dict[Entries, int] = {}
        self.deliver: dict[tuple[Entries, Rational], int] = {}
        self.deliveries: dict[Delivery, int] = {}

    def sky(self) -> Rows:
        rows = []
        for pattern in self._patterns:
            following = self._rules.sky(pattern)
            for _, then in following:
                if then not in self._patterns:
                    raise Refuted(f"the {self._rules.state_name(then, ())} is not listed")
            rows.append(tuple((self._patterns[then], chance) for chance, then in following))
        return Rows.of(rows)

    def menu(self, memory: Memory) -> _Menu:
        spans = spans_of(memory)
        if spans not in self._menus:
            actions: dict[Action, int] = {}
            choices = [
                (numbered(actions, action), number, numbered(self.names, name))
                for pattern, number in self._patterns.items()
                for name, action in self._rules.actions(pattern, spans).items()
            ]
            self._menus[spans] = _Menu(list(actions), *np.array(choices).T)
        return self._menus[spans]

    def rows(self, memory: Memory, action: Action) -> tuple[int, int]:
        """The numbers of this action's rows in `stay` and in `deliver`."""
        staying = []
        delivering = []
        attempts = 0
        for outcome in self._rules.outcomes(memory, action):
            following = self._memories.get(outcome.memory)
            if following is None:
                name = self._rules.state_name(next(iter(self._patterns)), outcome.memory)
                raise Refuted(f"the {name} is not listed, though a slot can lead to its memory")
            if outcome.delivered == NOTHING:
                staying.append((following, outcome.chance))
            else:
                delivery = numbered(self.deliveries, Delivery(following, outcome.delivered))
                delivering.append((delivery, outcome.chance))
            attempts += outcome.chance * outcome.attempts
        stay_row = numbered(self.stay, tuple(staying))
        deliver_row = numbered(self.deliver, (tuple(delivering), attempts))
        return stay_row, deliver_row
