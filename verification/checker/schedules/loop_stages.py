"""The rules written out as arrays, for each kind of slot that a schedule has."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq
from scipy.sparse import csr_array

from aoecheck.models.repeater.schedules.schedule import Stretch
from aoecheck.support.errors import InputError
from aoecheck.verification.checker import slot
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.choices import numbered
from aoecheck.verification.checker.rules import Action, Memory, Rules, subsets
from aoecheck.verification.checker.schedules.loop_clock import Hidden
from aoecheck.verification.checker.verdicts import Rational, Refuted

NOT_ALLOWED = -1
_LEAST_WEIGHT = 1e-290  # Below about this, a float has fewer digits.


class _Luck(NamedTuple):
    swaps: Rational  # the chance of what they did
    won: tuple[int, ...]
    lost: tuple[int, ...]


class _Way(NamedTuple):
    luck: int
    memory: int
    age: int  # that is delivered, or slot.NOTHING


class Weights(NamedTuple):
    by_luck: Array  # each the float nearest to its chance
    possible: bytes  # by luck, as a key


@dataclass(frozen=True, eq=False)
class Stage:
    """One kind of slot. Its targets are places among the next slot's live memories, or the place
    after those for a memory that is not live."""

    live: Array
    moves: Array  # the distinct things that their actions do
    move_of: Array  # [live memory, action]: a place in `moves`, or NOT_ALLOWED
    options: Array  # [option, live memory]: the places that are allowed, some repeated
    stay: csr_array  # move -> target
    stay_luck: Array  # by entry
    deliver: csr_array  # move -> landing
    deliver_luck: Array
    landing_target: Array
    landing_aoe: Array


class Stages:
    """A *move* is the ways in which an action can go. Many actions share one."""

    def __init__(self, rules: Rules, memories: list[Memory]) -> None:
        """Raises `Refuted` if a slot can lead to a memory that is not listed."""
        self.rules = rules
        self.memories = memories
        self.names: dict[str, int] = {}
        self._numbers = {memory: number for number, memory in enumerate(memories)}
        self._lucks: dict[_Luck, int] = {}
        self._moves: dict[tuple[_Way, ...], int] = {}
        self.patterns = list(itertools.product((0, 1), repeat=rules.links))
        found = []
        for number, memory in enumerate(memories):
            known: dict[Action, int] = {}
            for place, pattern in enumerate(self.patterns):
                for name, action in rules.actions(pattern, memory).items():
                    if action not in known:
                        known[action] = numbered(self._moves, self._ways(memory, action))
                    found.append((place, number, numbered(self.names, name), known[action]))
        self.move_of = np.full((len(self.patterns), len(memories), len(self.names)), NOT_ALLOWED)
        *index, move = np.array(found).T
        self.move_of[*index] = move
        ways = [(number, *way) for number, ways in enumerate(self._moves) for way in ways]
        self._move, self._luck, self._memory, self._age = np.array(ways).T
        self.stage = lru_cache(maxsize=1024)(self._stage)
        self.live = lru_cache(maxsize=1024)(self._live)
        self._held_for = np.array([self._slots_held(memory) for memory in memories])

    def _ways(self, memory: Memory, action: Action) -> tuple[_Way, ...]:
        ways = []
        for chance, held, delivered, attempted in self.rules.branches(memory, action):
            for won in subsets(attempted):
                fresh = [slot.fresh_segment(self.rules.variant, link) for link in won]
                after = tuple(sorted([*held, *fresh]))
                if after not in self._numbers:
                    name = self.rules.state_name((), after)
                    raise Refuted(f"the {name} is not listed, though a slot can lead to it")
                lost = tuple(link for link in attempted if link not in won)
                luck = numbered(self._lucks, _Luck(chance, won, lost))
                ways.append(_Way(luck, self._numbers[after], delivered))
        return tuple(ways)

    def _slots_held(self, memory: Memory) -> list[int]:
        """By link: for how long the youngest segment over it has been held, or cutoff + 1."""
        variant = self.rules.variant
        slots = [variant.cutoff + 1] * variant.links
        for left, right, age in memory:
            for link in range(left, right):
                slots[link] = min(slots[link], age if variant.instant else age - 1)
        return slots

    def _live(self, hidden: Hidden) -> Array:
        return np.flatnonzero((self._held_for >= hidden).all(axis=1))

    @property
    def longest_sum(self) -> int:
        """The most terms in one expectation, with a lottery's."""
        return max(map(len, self._moves)) + int((self.move_of >= 0).sum(axis=2).max())

    def delivered_ages(self) -> Array:
        return np.unique(self._age[self._age != slot.NOTHING])

    def aoes_after(self, ages: Array) -> Array:
        variant = self.rules.variant
        return np.array([slot.aoe_after(variant, age) for age in ages.tolist()], dtype=int)

    def expected(self, per_attempt: Rational, by_age: dict[int, Rational]) -> list[Rational]:
        """By move: its cost. The links' chances play no part in it, so count one way of theirs."""
        lucks = list(self._lucks)
        return [
            sum(
                lucks[luck].swaps * (per_attempt * len(lucks[luck].lost) + by_age.get(age, 0))
                for luck, _, age in ways
                if not lucks[luck].won
            )
            for ways in self._moves
        ]

    def weights(self, stretch: Stretch) -> Weights:
        pairs = zip(self.rules.p_link, stretch.exact_entries, strict=True)
        wins = [p_link * mpq(entry) for p_link, entry in pairs]
        exact = [
            swaps * math.prod([wins[link] for link in won] + [1 - wins[link] for link in lost])
            for swaps, won, lost in self._lucks
        ]
        if any(0 < chance < _LEAST_WEIGHT for chance in exact):
            raise InputError("a chance of this schedule is too small to be checked")
        by_luck = np.array(exact, dtype=float)
        return Weights(by_luck, (by_luck > 0).tobytes())

    def _stage(
        self, pattern: int, hidden: Hidden, later: Hidden, hands_over: bool, possible: bytes
    ) -> Stage:
        live = self.live(hidden)
        later_live = self.live(later)
        target = np.full(len(self.memories), len(later_live))
        target[later_live] = np.arange(len(later_live))
        if hands_over:
            target[:] = target[0]
        move_of = self.move_of[pattern, live]
        moves = np.unique(move_of[move_of != NOT_ALLOWED])
        move_of = np.where(move_of == NOT_ALLOWED, NOT_ALLOWED, moves.searchsorted(move_of))
        options = np.sort(move_of)[:, -(move_of != NOT_ALLOWED).sum(axis=1).max() :]
        options = np.where(options == NOT_ALLOWED, options[:, -1:], options)

        kept = np.isin(self._move, moves) & np.frombuffer(possible, dtype=bool)[self._luck]
        stays = kept & (self._age == slot.NOTHING)
        delivers = kept & (self._age != slot.NOTHING)

        def matrix(ways: Array, columns: Array, width: int) -> csr_array:
            starts = np.append(self._move[ways].searchsorted(moves), len(columns))
            return csr_array((np.ones(len(columns)), columns, starts), shape=(len(moves), width))

        landings = int(delivers.sum())
        return Stage(
            live=live,
            moves=moves,
            move_of=move_of,
            options=np.ascontiguousarray(options.T),
            stay=matrix(stays, target[self._memory[stays]], len(later_live) + 1),
            stay_luck=self._luck[stays],
            deliver=matrix(delivers, np.arange(landings), landings),
            deliver_luck=self._luck[delivers],
            landing_target=target[self._memory[delivers]],
            landing_aoe=self.aoes_after(self._age[delivers]),
        )
