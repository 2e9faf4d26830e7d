"""Logging the best policy during the backward sweep, as the rules at which it changes.

A rule stays while rounding could explain its loss, so that ties do not lengthen the log. But the
first option, which does the least, takes over as soon as it is as good.
"""

import math

from numba import uint64

from aoecheck.solvers.schedule.compiling import inner
from aoecheck.solvers.schedule.legs import NO_MOVE, Moves
from aoecheck.solvers.schedule.windows import Ages, Log, Scratch, Task, Window, aoe_of, column_from
from aoecheck.support.rationals import Array

# In nudges: a rule goes at a loss of _WORSE, and an option is as good as the best within _AS_GOOD.
_WORSE = 4
_AS_GOOD = 2


@inner
def list_outdated(
    moves: Moves,
    ages: Ages,
    task: Task,
    log: Log,
    now: Window,
    pattern: int,
    live: int,
    values: Array,
    scratch: Scratch,
) -> int:
    """List the memories whose newest rule is no longer among the best, and count them."""
    by_move = scratch.by_move
    of_option = moves.of_option[pattern]
    tie = abs(task.nudge)
    top = uint64(now.young)
    wait = top + uint64(1 if task.has_wait else 0)
    outdated = 0
    for place in range(live):
        memory = scratch.live[place]
        position = memory * len(moves.of_option) + pattern
        idle = NO_MOVE
        best_far = math.inf
        for option in range(of_option.shape[1]):
            move = of_option[memory, option]
            if move != NO_MOVE:
                idle = move if idle == NO_MOVE else idle
                best_far = min(best_far, by_move[move, top] + task.far * by_move[move, wait])
        far_tie = tie * (abs(values[memory, top]) + task.far * abs(values[memory, wait]))

        end = log.rule_end[position]
        faults = 1 if log.rule_first[position] == end else 0
        low = 0
        for line in range(log.rule_first[position], end):
            move = of_option[memory, log.option[line]]
            high = now.young
            if line + 1 < end:
                high = column_from(ages, now, log.from_aoe[line + 1])
            else:
                loss = by_move[move, top] + task.far * by_move[move, wait] - best_far
                idle_loss = by_move[idle, top] + task.far * by_move[idle, wait] - best_far
                faults += loss > _WORSE * far_tie or (move != idle and idle_loss <= far_tie)
            for column in range(uint64(low), uint64(high)):
                best = values[memory, column]
                is_worse = by_move[uint64(move), column] - best > _WORSE * tie * abs(best)
                is_idle_best = by_move[uint64(idle), column] - best <= tie * abs(best)
                faults += is_worse | (is_idle_best & (move != idle))
            low = high
        if faults:
            scratch.outdated[outdated] = memory
            outdated += 1
    return outdated


@inner
def log_rules(
    moves: Moves,
    ages: Ages,
    task: Task,
    log: Log,
    now: Window,
    pattern: int,
    outdated: int,
    scratch: Scratch,
    logged: int,
) -> int:
    """Log a new rule for each outdated memory. Returns the log's length."""
    of_option = moves.of_option[pattern]
    by_move = scratch.by_move
    wait = now.young + (1 if task.has_wait else 0)
    for place in range(outdated):
        memory = scratch.outdated[place]
        position = memory * len(moves.of_option) + pattern
        log.rule_first[position] = logged
        for column in range(now.young + 1):
            far = task.far if column == now.young else 0.0
            option = _first_best(of_option[memory], by_move, column, wait, far, abs(task.nudge))
            if column == 0 or option != log.option[logged - 1]:
                log.position[logged] = position
                log.last_slot[logged] = now.slot
                # As low as it can be, since the columns' AoEs fall as the sweep goes back.
                log.from_aoe[logged] = aoe_of(ages, now, column - 1) + 1 if column else 1
                log.option[logged] = option
                logged += 1
        log.rule_end[position] = logged
    return logged


@inner
def _first_best(
    moves: Array, by_move: Array, column: int, wait: int, far: float, tie: float
) -> int:
    """The first option that is as good as any, at an AoE higher than the column's by `far`."""
    best = math.inf
    size = 0.0
    for move in moves:
        if move != NO_MOVE and by_move[move, column] + far * by_move[move, wait] < best:
            best = by_move[move, column] + far * by_move[move, wait]
            size = abs(by_move[move, column]) + far * abs(by_move[move, wait])
    limit = best + _AS_GOOD * tie * size
    for option, move in enumerate(moves):
        if move != NO_MOVE and not by_move[move, column] + far * by_move[move, wait] > limit:
            return option
    return 0
