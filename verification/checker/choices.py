"""The rules written out as arrays, over the positions that a certificate lists.

A choice is a position with one of its actions. Many choices do the same thing, so each only
points to a row of `stay`, for its outcomes with no delivery, and to a row of `deliver`.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.chance_rows import Entries, Rows
from aoecheck.verification.checker.positions import Positions
from aoecheck.verification.checker.rules import Action, Memory, spans_of
from aoecheck.verification.checker.slot import NOTHING
from aoecheck.verification.checker.verdicts import Rational, Refuted

_Key = TypeVar("_Key", bound=Hashable)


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
    # By choice: its position, its action, and its places in flat tables over [row, pattern].
    position: Array
    action: Array
    stay_place: Array
    deliver_place: Array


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
    position = memory_number * width + pattern
    return Choices(
        positions=positions,
        sky=sky,
        stay=Rows.of(writer.stay),
        deliver=Rows.of(entries for entries, _ in writer.deliver),
        deliveries=list(writer.deliveries),
        attempts=np.array([attempts for _, attempts in writer.deliver], dtype=object),
        names=writer.names,
        first=np.searchsorted(position, np.arange(len(positions))),
        position=position,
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
        self._linked: dict[tuple[Memory, tuple[int, ...]], Entries] = {}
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
        staying: list[tuple[int, Rational]] = []
        delivering = []
        attempts = 0
        for chance, held, delivered, attempted in self._rules.branches(memory, action):
            attempts += chance * len(attempted)
            following = self._after_attempts(held, attempted)
            if delivered == NOTHING:
                staying += [(number, chance * luck) for number, luck in following]
                continue
            for number, luck in following:
                delivery = numbered(self.deliveries, Delivery(number, delivered))
                delivering.append((delivery, chance * luck))
        stay_row = numbered(self.stay, tuple(staying))
        deliver_row = numbered(self.deliver, (tuple(delivering), attempts))
        return stay_row, deliver_row

    def _after_attempts(self, held: Memory, attempted: tuple[int, ...]) -> Entries:
        """The numbers of the memories that can follow, with their chances."""
        if (held, attempted) not in self._linked:
            ways = self._rules.linkings(held, attempted)
            self._linked[held, attempted] = tuple((self._number(then), p) for p, then in ways)
        return self._linked[held, attempted]

    def _number(self, memory: Memory) -> int:
        if memory not in self._memories:
            name = self._rules.state_name(next(iter(self._patterns)), memory)
            raise Refuted(f"the {name} is not listed, though a slot can lead to its memory")
        return self._memories[memory]
