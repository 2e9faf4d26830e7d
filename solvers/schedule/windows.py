"""What the compiled sweeps share: their arguments, and what they need to know of one slot.

A row of values has a *column* for each AoE below the top that can occur in the slot, youngest
first, then one for the top. Indices are unsigned where that lets a loop use vector instructions.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from aoecheck.solvers.schedule.compiling import inner
from aoecheck.solvers.schedule.legs import NO_MOVE, Legs, Moves
from aoecheck.support.rationals import Array


class Ages(NamedTuple):
    offsets: Array  # rising; see `age_offsets`
    lowest: int  # the youngest AoE of all
    top: int


class Window(NamedTuple):
    """The columns of one slot."""

    slot: int
    first: int  # the youngest column's place among the offsets
    young: int  # how many columns there are below the top's


class Rules(NamedTuple):
    """A `SchedulePolicy`."""

    from_slot: Array  # by rule
    until_slot: Array
    first_line: Array
    from_aoe: Array  # by line
    until_aoe: Array
    option: Array
    chance: Array
    top: int  # the AoE at which `sweep_single` asks it
    current: Array  # by position: the rule that held when it was last asked for


class Task(NamedTuple):
    move_cost: Array  # nudged
    slope: float  # the cost of each slot of AoE
    cap: int  # where that cost stops rising
    has_wait: bool  # For `sweep_single`, the wait is then all that there is.
    wait_cost: float  # of a slot
    wait_base: float
    wait_end: float  # the wait column's value once a pair is delivered
    far: float  # at the top, the policy acts as is best at an AoE higher by this
    nudge: float  # below 0 for a lower bound
    follows: bool  # whether it follows the rules that it is given, or finds and logs the best


class Log(NamedTuple):
    """The lines of the best policy, each with the last slot in which its rule holds."""

    position: Array
    last_slot: Array
    from_aoe: Array
    option: Array
    rule_first: Array  # by position: the lines of its newest rule
    rule_end: Array


class Scratch(NamedTuple):
    live: Array  # begins with the live memories
    open_moves: Array  # begins with the moves that those allow
    outdated: Array  # begins with the memories that need a new rule
    is_open: Array  # by move
    is_live: Array  # by memory
    weight: Array  # by luck
    by_move: Array  # [move, column]
    by_reset: Array
    by_column: Array


@inner
def nudged(value: float, nudge: float) -> float:
    return value * (1 + (nudge if value > 0 else -nudge))


@inner
def count_below(rising: Array, first: int, end: int, value: int) -> int:
    """How many of rising[first:end] are below the value."""
    low = first
    high = end
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low - first


@inner
def leg_at(legs: Legs, slot: int) -> int:
    return count_below(legs.first_slot, 0, len(legs.first_slot), slot + 1) - 1


@inner
def window_at(ages: Ages, slot: int) -> Window:
    first = count_below(ages.offsets, 0, len(ages.offsets), ages.lowest - slot)
    young = count_below(ages.offsets, first, len(ages.offsets), ages.top - slot)
    return Window(slot, first, young)


@inner
def column_from(ages: Ages, window: Window, aoe: int) -> int:
    """The first column whose AoE is at least this, or else the top's."""
    guess = aoe - ages.lowest
    if guess <= 0:
        return 0
    if guess < window.young and ages.offsets[window.first + guess] + window.slot == aoe:
        return guess
    return count_below(ages.offsets, window.first, window.first + window.young, aoe - window.slot)


@inner
def aoe_of(ages: Ages, window: Window, column: int) -> int:
    if column >= window.young:
        return ages.top
    return ages.offsets[window.first + column] + window.slot


@inner
def rule_at(rules: Rules, position: int, slot: int) -> int:
    rule = rules.current[uint64(position)]
    while rules.from_slot[uint64(rule)] > slot:
        rule -= 1
    while rules.until_slot[uint64(rule)] <= slot:
        rule += 1
    rules.current[uint64(position)] = rule
    return rule


@inner
def are_alike(legs: Legs, leg: int, other: int) -> bool:
    """Whether two legs have the same live memories and open moves."""
    alike = legs.pattern[leg] == legs.pattern[other]
    for link in range(legs.hidden_for.shape[1]):
        alike &= legs.hidden_for[leg, link] == legs.hidden_for[other, link]
    return alike


@inner
def list_live(legs: Legs, moves: Moves, leg: int, scratch: Scratch) -> tuple[int, int]:
    """List the leg's live memories and open moves, and count both."""
    of_option = moves.of_option[legs.pattern[leg]]
    live = 0
    opened = 0
    for memory in range(len(of_option)):
        is_live = True
        for link in range(legs.hidden_for.shape[1]):
            is_live &= moves.held_for[memory, link] >= legs.hidden_for[leg, link]
        if not is_live:
            continue
        scratch.live[live] = memory
        live += 1
        for option in range(of_option.shape[1]):
            move = of_option[memory, option]
            if move != NO_MOVE and not scratch.is_open[move]:
                scratch.is_open[move] = True
                scratch.open_moves[opened] = move
                opened += 1
    for place in range(opened):
        scratch.is_open[scratch.open_moves[place]] = False
    return live, opened


@inner
def weigh(legs: Legs, moves: Moves, leg: int, weight: Array) -> None:
    """Work out the chance of each luck in this leg."""
    for luck in range(len(weight)):
        chance = moves.swap_chance[luck]
        for link in range(legs.win.shape[1]):
            if moves.won[luck] >> link & 1:
                chance *= legs.win[leg, link]
            if moves.lost[luck] >> link & 1:
                chance *= legs.lose[leg, link]
        weight[luck] = chance


@inner
def sum_of_aoes(aoe: int, slots: int, cap: int) -> float:
    """Over so many slots with no delivery, from this AoE. `cap` may be out of reach."""
    rising = min(slots, cap - aoe)
    return rising * (aoe + 0.5 * (rising - 1)) + float(slots - rising) * cap


def scratch_for(moves: Moves, columns: int) -> Scratch:
    return Scratch(
        live=np.zeros(len(moves.held_for), dtype=np.uint32),
        open_moves=np.zeros(len(moves.choice), dtype=np.uint32),
        outdated=np.zeros(len(moves.held_for), dtype=np.uint32),
        is_open=np.zeros(len(moves.choice), dtype=bool),
        is_live=np.zeros(len(moves.held_for), dtype=bool),
        weight=np.zeros(len(moves.won)),
        by_move=np.zeros((len(moves.choice), columns)),
        by_reset=np.zeros(len(moves.reset_aoe)),
        by_column=np.zeros(columns),
    )
