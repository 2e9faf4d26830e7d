"""The backward sweep for one value per memory, which is far quicker than one with columns.

That is all that a rate needs, or the wait for a delivery. It nudges and logs as `backward` does.
"""

import math

from numba import uint64

from aoecheck.solvers.schedule.compiling import compiled, inner
from aoecheck.solvers.schedule.legs import NO_MOVE, Legs, Moves
from aoecheck.solvers.schedule.windows import (
    Ages,
    Log,
    Rules,
    Scratch,
    Task,
    are_alike,
    leg_at,
    list_live,
    nudged,
    rule_at,
    weigh,
)
from aoecheck.support.rationals import Array


@compiled
def sweep_single(
    legs: Legs,
    moves: Moves,
    ages: Ages,
    task: Task,
    rules: Rules,
    log: Log,
    scratch: Scratch,
    values: Array,
    start: int,
    stop: int,
    logged: int,
    level: float,
) -> tuple[int, int, float]:
    """As `sweep_back`, with `values` by memory. A policy acts as it does at its highest AoEs."""
    slot_cost = nudged(task.wait_cost if task.has_wait else task.slope, task.nudge)
    by_move = scratch.by_move[:, 0]
    leg = leg_at(legs, stop - 1)
    live, opened = list_live(legs, moves, leg, scratch)
    weigh(legs, moves, leg, scratch.weight)
    slot = stop
    while slot > start and (task.follows or logged + len(values) <= len(log.option)):
        if slot == legs.first_slot[leg]:
            leg -= 1
            weigh(legs, moves, leg, scratch.weight)
            if not are_alike(legs, leg, leg + 1):
                live, opened = list_live(legs, moves, leg, scratch)
        if legs.is_dark[leg]:
            slots = slot - max(legs.first_slot[leg], start)
            slot -= slots
            values[0] = nudged(values[0] + slots * slot_cost, task.nudge)
            if not task.has_wait and math.isfinite(values[0]):
                level = nudged(level + values[0], task.nudge)
                values[0] = 0.0
            continue
        if legs.hands_over[leg] and slot == legs.first_slot[leg + 1]:
            for memory in range(len(values)):
                values[memory] = values[0]
        slot -= 1
        _value_moves(moves, task, opened, values, by_move, scratch)
        pattern = legs.pattern[leg]
        if task.follows:
            _follow(moves, rules, slot, pattern, scratch.live[:live], values, by_move)
        else:
            memories = scratch.live[:live]
            logged = _minimise(moves, task, log, slot, pattern, memories, values, by_move, logged)
        for place in range(uint64(live)):
            memory = scratch.live[place]
            values[memory] = nudged(values[memory] + slot_cost, task.nudge)
    return slot, logged, level


@inner
def _value_moves(
    moves: Moves, task: Task, opened: int, values: Array, by_move: Array, scratch: Scratch
) -> None:
    for place in range(uint64(opened)):
        move = scratch.open_moves[place]
        total = task.move_cost[move]
        outcome = uint64(moves.first[move])
        while outcome < moves.end[move]:
            weight = scratch.weight[moves.luck[outcome]]
            if weight > 0:
                if outcome < moves.first_delivering[move]:
                    total += weight * values[moves.target[outcome]]
                elif task.has_wait:
                    total += weight * task.wait_end
                else:
                    total += weight * values[moves.reset_memory[moves.target[outcome]]]
            outcome += uint64(1)
        by_move[move] = total


@inner
def _follow(
    moves: Moves, rules: Rules, slot: int, pattern: int, live: Array, values: Array, by_move: Array
) -> None:
    of_option = moves.of_option[pattern]
    for memory in live:
        rule = uint64(rule_at(rules, memory * len(moves.of_option) + pattern, slot))
        line = uint64(rules.first_line[rule])
        total = 0.0
        while line < uint64(rules.first_line[rule + uint64(1)]):
            if rules.from_aoe[line] <= rules.top < rules.until_aoe[line]:
                move = uint64(of_option[memory, uint64(rules.option[line])])
                total += rules.chance[line] * by_move[move]
            line += uint64(1)
        values[memory] = total


@inner
def _minimise(
    moves: Moves,
    task: Task,
    log: Log,
    slot: int,
    pattern: int,
    live: Array,
    values: Array,
    by_move: Array,
    logged: int,
) -> int:
    of_option = moves.of_option[pattern]
    options = uint64(of_option.shape[1])
    tie = abs(task.nudge)
    for memory in live:
        best = math.inf
        idle = NO_MOVE
        for option in range(options):
            move = of_option[memory, option]
            if move != NO_MOVE:
                idle = move if idle == NO_MOVE else idle
                best = min(best, by_move[uint64(move)])
        values[memory] = best
        slack = tie * abs(best)
        position = uint64(memory * len(moves.of_option) + pattern)
        line = uint64(log.rule_first[position])
        if line < uint64(log.rule_end[position]):
            move = of_option[memory, uint64(log.option[line])]
            is_worse = by_move[uint64(move)] - best > 4 * slack
            could_idle = move != idle and by_move[uint64(idle)] - best <= slack
            if not (is_worse or could_idle):
                continue
        for option in range(options):
            move = of_option[memory, option]
            if move != NO_MOVE and not by_move[move] > best + 2 * slack:
                log.option[logged] = option
                break
        log.position[logged] = position
        log.last_slot[logged] = slot
        log.from_aoe[logged] = 1
        log.rule_first[position] = logged
        logged += 1
        log.rule_end[position] = logged
    return logged
