"""The compiled sweep from earlier slots to later ones, which follows a policy's chances.

Nothing here is proved. An infinite mass marks a state as reached, however unlikely it is.
"""

from typing import NamedTuple

from numba import uint64

from aoecheck.solvers.schedule.compiling import compiled, inner
from aoecheck.solvers.schedule.legs import Legs, Moves
from aoecheck.solvers.schedule.windows import (
    Ages,
    Rules,
    Scratch,
    Window,
    aoe_of,
    column_from,
    leg_at,
    rule_at,
    sum_of_aoes,
    weigh,
    window_at,
)
from aoecheck.support.rationals import Array

_NEGLIGIBLE = 1e-150  # Processors are slow on the numbers that smaller ones would lead to.


class Tally(NamedTuple):
    """Expected counts, to which a sweep adds."""

    by_move: Array
    by_line: Array  # of the policy
    by_reset: Array


@compiled
def sweep_forward(
    legs: Legs,
    moves: Moves,
    ages: Ages,
    cap: int,
    rules: Rules,
    scratch: Scratch,
    mass: Array,
    tally: Tally,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Turn the `mass` of slot `start` into that of `stop`. Returns the sum of the expected AoEs,
    and the slots spent at the top.

    After the top's column comes the *excess*: the mass at the top, times its AoE above the top.
    """
    leg = leg_at(legs, start)
    live = 0  # Only the memories that have any mass are listed, which are few.
    for memory in range(len(mass)):
        for column in range(mass.shape[1]):
            if mass[memory, column] > 0:
                live = _listed(memory, live, scratch.live, scratch.is_live)
    weigh(legs, moves, leg, scratch.weight)
    now = window_at(ages, start)
    total_aoe = 0.0
    at_top = 0.0
    while now.slot < stop:
        if now.slot == legs.first_slot[leg + 1]:
            leg += 1
            weigh(legs, moves, leg, scratch.weight)
        if legs.is_dark[leg]:
            later = window_at(ages, min(legs.first_slot[leg + 1], stop))
            aoe, top = _cross_dark(ages, cap, now, later, mass[0], scratch.by_column)
        else:
            later = window_at(ages, now.slot + 1)
            keeps = not (legs.hands_over[leg] and later.slot == legs.first_slot[leg + 1])
            aoe, top, opened = _choose(
                moves, ages, rules, now, legs.pattern[leg], live, mass, tally, scratch
            )
            live = _spread(moves, ages, cap, now, later, keeps, opened, mass, tally, scratch)
        total_aoe += aoe
        at_top += top
        now = later
    for place in range(live):
        scratch.is_live[scratch.live[place]] = False
    return total_aoe, at_top


@inner
def _listed(item: int, count: int, items: Array, is_listed: Array) -> int:
    """Add an item to a list, unless it is there. Returns the list's length."""
    if is_listed[item]:
        return count
    is_listed[item] = True
    items[count] = item
    return count + 1


@inner
def _cross_dark(
    ages: Ages, cap: int, now: Window, later: Window, row: Array, spare: Array
) -> tuple[float, float]:
    slots = later.slot - now.slot
    excess = row[now.young + 1]
    total_aoe = excess * slots
    at_top = 0.0
    for column in range(now.young + 2):
        spare[column] = row[column]
        row[column] = 0.0
    for column in range(now.young + 1):
        aoe = aoe_of(ages, now, column)
        total_aoe += spare[column] * sum_of_aoes(aoe, slots, cap)
        at_top += spare[column] * max(aoe + slots - ages.top, 0)
        row[column_from(ages, later, aoe + slots)] += spare[column]
        if min(aoe + slots, cap) > ages.top:
            excess += spare[column] * (aoe + slots - ages.top)
    row[later.young + 1] = excess
    return total_aoe, at_top


@inner
def _choose(
    moves: Moves,
    ages: Ages,
    rules: Rules,
    now: Window,
    pattern: int,
    live: int,
    mass: Array,
    tally: Tally,
    scratch: Scratch,
) -> tuple[float, float, int]:
    """Move all mass to the moves. Returns the mean AoE, the top's mass, and the moves' number."""
    opened = 0
    by_move = scratch.by_move
    width = now.young + 2
    total_aoe = 0.0
    at_top = 0.0
    for place in range(live):
        memory = scratch.live[place]
        scratch.is_live[memory] = False
        occupied = 0
        for column in range(uint64(width - 1)):
            occupied += mass[memory, column] > _NEGLIGIBLE
        if occupied:
            for column in range(now.young + 1):
                total_aoe += mass[memory, column] * aoe_of(ages, now, column)
            total_aoe += mass[memory, now.young + 1]
            at_top += mass[memory, now.young]
            rule = rule_at(rules, memory * len(moves.of_option) + pattern, now.slot)
            for line in range(rules.first_line[rule], rules.first_line[rule + 1]):
                if rules.from_aoe[line] > ages.top:
                    break
                low = column_from(ages, now, rules.from_aoe[line])
                high = width
                if rules.until_aoe[line] <= ages.top:
                    high = column_from(ages, now, rules.until_aoe[line])
                move = moves.of_option[pattern, memory, rules.option[line]]
                opened = _listed(move, opened, scratch.open_moves, scratch.is_open)
                taken = 0.0
                for column in range(low, high):
                    if mass[memory, column] > _NEGLIGIBLE:
                        flow = rules.chance[line] * mass[memory, column]
                        by_move[move, column] += flow
                        taken += flow if column <= now.young else 0.0
                tally.by_move[move] += taken
                tally.by_line[line] += taken
        for column in range(uint64(width)):
            mass[memory, column] = 0.0
    return total_aoe, at_top, opened


@inner
def _spread(
    moves: Moves,
    ages: Ages,
    cap: int,
    now: Window,
    later: Window,
    keeps: bool,
    opened: int,
    mass: Array,
    tally: Tally,
    scratch: Scratch,
) -> int:
    """Move all mass from the moves to where they lead. Returns the memories' number."""
    live = 0
    by_move = scratch.by_move
    shift = uint64(now.first - later.first)
    for place in range(opened):
        move = scratch.open_moves[place]
        scratch.is_open[move] = False
        at_top = by_move[move, now.young]
        excess = by_move[move, now.young + 1] + at_top if cap > ages.top else 0.0
        for outcome in range(moves.first[move], moves.first_delivering[move]):
            weight = scratch.weight[moves.luck[outcome]]
            memory = uint64(moves.target[outcome] if keeps else 0)
            if weight > 0:
                live = _listed(memory, live, scratch.live, scratch.is_live)
                for column in range(uint64(now.young)):
                    mass[memory, column + shift] += weight * by_move[move, column]
                mass[memory, later.young] += weight * at_top
                mass[memory, later.young + 1] += weight * excess
        if moves.first_delivering[move] < moves.end[move]:
            flow = 0.0
            for column in range(now.young + 1):
                flow += by_move[move, column]
            for outcome in range(moves.first_delivering[move], moves.end[move]):
                weight = scratch.weight[moves.luck[outcome]]
                reset = moves.target[outcome]
                memory = uint64(moves.reset_memory[reset] if keeps else 0)
                aoe = min(moves.reset_aoe[reset], cap)
                if weight > 0:
                    live = _listed(memory, live, scratch.live, scratch.is_live)
                    tally.by_reset[reset] += weight * flow
                    mass[memory, column_from(ages, later, aoe)] += weight * flow
                    if aoe > ages.top:
                        mass[memory, later.young + 1] += weight * flow * (aoe - ages.top)
        for column in range(uint64(now.young + 2)):
            by_move[move, column] = 0.0
    return live
