"""The compiled sweep from later slots to earlier ones, which gives bounds on expected costs.

Every value is *nudged* when it is stored: moved to the safe side by a share of itself that is
larger than the rounding of any sum in which it then takes part. So the sweep's result is itself a
bound. Infinite values mark states that must not be reached, and spread to all that can reach them.

With no cap, a last column holds the *wait*: what each slot of AoE above the top adds to a value.
It is kept less `Task.wait_base`, since a long wait would round away what one slot adds to it.
"""

import math

from numba import uint64

from aoecheck.solvers.schedule.best_rules import list_outdated, log_rules
from aoecheck.solvers.schedule.compiling import compiled, inner
from aoecheck.solvers.schedule.legs import NO_MOVE, Legs, Moves
from aoecheck.solvers.schedule.windows import (
    Ages,
    Log,
    Rules,
    Scratch,
    Task,
    Window,
    aoe_of,
    are_alike,
    column_from,
    leg_at,
    list_live,
    nudged,
    rule_at,
    sum_of_aoes,
    weigh,
    window_at,
)
from aoecheck.support.rationals import Array


@compiled
def sweep_back(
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
    """Turn the `values` of slot `stop` into those of `start`, or stop early if the log is full.

    All values are less `level`, which keeps them small. Returns the slot, `logged` and `level`.
    """
    listed = leg_at(legs, stop % legs.first_slot[-1])
    live, opened = list_live(legs, moves, listed, scratch)
    leg = leg_at(legs, stop - 1)
    later = window_at(ages, stop)
    weigh(legs, moves, leg, scratch.weight)
    room = values.shape[0] * values.shape[1]
    while later.slot > start and (task.follows or logged + room <= len(log.option)):
        if later.slot == legs.first_slot[leg]:
            leg -= 1
            weigh(legs, moves, leg, scratch.weight)
        if legs.is_dark[leg]:
            now = window_at(ages, max(legs.first_slot[leg], start))
            level = _cross_dark(ages, task, now, later, values[0], scratch.by_column, level)
        else:
            now = window_at(ages, later.slot - 1)
            keeps = not (legs.hands_over[leg] and later.slot == legs.first_slot[leg + 1])
            _land(moves, ages, task, later, keeps, values, scratch.by_reset)
            _align(task, now, later, scratch.live[:live], values)
        if listed != leg and not are_alike(legs, leg, listed):
            live, opened = list_live(legs, moves, leg, scratch)
        listed = leg
        if not legs.is_dark[leg]:
            pattern = legs.pattern[leg]
            _value_moves(moves, task, now, now.first - later.first, keeps, opened, values, scratch)
            if task.follows:
                _follow(moves, ages, task, rules, now, pattern, live, values, scratch)
            else:
                _minimise(moves, task, now, pattern, live, values, scratch)
                count = list_outdated(moves, ages, task, log, now, pattern, live, values, scratch)
                logged = log_rules(moves, ages, task, log, now, pattern, count, scratch, logged)
            _charge(ages, task, now, live, values, scratch)
        later = now
    return later.slot, logged, level


@inner
def _above_top(task: Task, top_value: float, wait: float, excess: int) -> float:
    if excess <= 0 or not task.has_wait:
        return top_value
    whole_wait = nudged(task.wait_base + wait, task.nudge)
    return nudged(top_value + excess * whole_wait, task.nudge)


@inner
def _cross_dark(
    ages: Ages, task: Task, now: Window, later: Window, row: Array, spare: Array, level: float
) -> float:
    """Step over a dark leg, and move what the values have in common into the level."""
    slots = later.slot - now.slot
    wait = row[later.young + 1]
    for column in range(now.young + 1):
        aoe = aoe_of(ages, now, column)
        ahead = row[min(column + now.first - later.first, later.young)]
        ahead = _above_top(task, ahead, wait, aoe + slots - ages.top)
        cost = nudged(task.slope * sum_of_aoes(aoe, slots, task.cap), task.nudge)
        spare[column] = nudged(ahead + cost, task.nudge)
    common = spare[0] if math.isfinite(spare[0]) else 0.0
    for column in range(now.young + 1):
        row[column] = nudged(spare[column] - common, task.nudge)
    if task.has_wait:
        cost = nudged(task.wait_cost * slots, task.nudge)
        row[now.young + 1] = nudged(wait + cost, task.nudge)
    return nudged(level + common, task.nudge)


@inner
def _land(
    moves: Moves, ages: Ages, task: Task, later: Window, keeps: bool, values: Array, by_reset: Array
) -> None:
    """The value after each kind of delivery. Those that cannot happen here are never read."""
    for reset in range(len(by_reset)):
        memory = moves.reset_memory[reset] if keeps else 0
        aoe = moves.reset_aoe[reset]
        value = values[memory, column_from(ages, later, aoe)]
        wait = values[memory, later.young + 1]
        by_reset[reset] = _above_top(task, value, wait, aoe - ages.top)


@inner
def _align(task: Task, now: Window, later: Window, live: Array, values: Array) -> None:
    """Put the value of one slot above the top, and the wait, where this slot's will look."""
    top = now.young + now.first - later.first
    if task.has_wait or top != later.young:
        for memory in live:
            wait = values[memory, later.young + 1]
            values[memory, top] = _above_top(task, values[memory, later.young], wait, 1)
            values[memory, top + 1] = wait


@inner
def _value_moves(
    moves: Moves,
    task: Task,
    now: Window,
    shift: int,
    keeps: bool,
    opened: int,
    values: Array,
    scratch: Scratch,
) -> None:
    by_move = scratch.by_move
    columns = uint64(now.young + 1)
    width = columns + uint64(1 if task.has_wait else 0)
    for place in range(opened):
        move = scratch.open_moves[place]
        cost = task.move_cost[move]
        wait = 0.0
        for outcome in range(moves.first_delivering[move], moves.end[move]):
            weight = scratch.weight[moves.luck[outcome]]
            if weight > 0:
                cost += weight * scratch.by_reset[moves.target[outcome]]
                wait += weight * task.wait_end
        for column in range(columns):
            by_move[move, column] = cost
        by_move[move, columns] = wait
        for outcome in range(moves.first[move], moves.first_delivering[move]):
            weight = scratch.weight[moves.luck[outcome]]
            memory = uint64(moves.target[outcome] if keeps else 0)
            if weight > 0:
                for column in range(width):
                    by_move[move, column] += weight * values[memory, column + uint64(shift)]


@inner
def _minimise(
    moves: Moves, task: Task, now: Window, pattern: int, live: int, values: Array, scratch: Scratch
) -> None:
    by_move = scratch.by_move
    of_option = moves.of_option[pattern]
    width = uint64(now.young + 1 + (1 if task.has_wait else 0))
    for place in range(live):
        memory = scratch.live[place]
        for column in range(width):
            values[memory, column] = math.inf
        for option in range(of_option.shape[1]):
            move = of_option[memory, option]
            if move != NO_MOVE:
                for column in range(width):
                    value = by_move[uint64(move), column]
                    least = values[memory, column]
                    values[memory, column] = value if value < least else least


@inner
def _follow(
    moves: Moves,
    ages: Ages,
    task: Task,
    rules: Rules,
    now: Window,
    pattern: int,
    live: int,
    values: Array,
    scratch: Scratch,
) -> None:
    by_move = scratch.by_move
    width = now.young + 1 + (1 if task.has_wait else 0)
    for place in range(live):
        memory = scratch.live[place]
        for column in range(uint64(width)):
            values[memory, column] = 0.0
        rule = rule_at(rules, memory * len(moves.of_option) + pattern, now.slot)
        for line in range(rules.first_line[rule], rules.first_line[rule + 1]):
            if rules.from_aoe[line] > ages.top:
                break
            low = column_from(ages, now, rules.from_aoe[line])
            high = width
            if rules.until_aoe[line] <= ages.top:
                high = column_from(ages, now, rules.until_aoe[line])
            move = uint64(moves.of_option[pattern, memory, rules.option[line]])
            chance = rules.chance[line]
            for column in range(uint64(low), uint64(high)):
                values[memory, column] += chance * by_move[move, column]


@inner
def _charge(
    ages: Ages, task: Task, now: Window, live: int, values: Array, scratch: Scratch
) -> None:
    """Add what the slot's AoE costs, and nudge."""
    costs = scratch.by_column
    columns = now.young + 1
    for column in range(columns):
        costs[column] = nudged(task.slope * aoe_of(ages, now, column), task.nudge)
    costs[columns] = nudged(task.wait_cost, task.nudge)
    width = uint64(columns + (1 if task.has_wait else 0))
    nudge = task.nudge
    for place in range(live):
        memory = scratch.live[place]
        for column in range(width):
            values[memory, column] = nudged(values[memory, column] + costs[column], nudge)
