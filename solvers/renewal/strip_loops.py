"""One layer's Bellman step for a whole strip, in loops that the compiler can vectorise."""

from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from aoecheck.solvers.renewal.desk import Desk, Layer, note_option
from aoecheck.solvers.renewal.loops import (
    Prices,
    Tables,
    inlined,
    outcomes_of,
    unrolled,
)
from aoecheck.solvers.renewal.strips import WIDEST
from aoecheck.support.rationals import Array


class _Rivals(NamedTuple):
    worth: Array  # [option, place]
    options: tuple[int, ...]  # In an array they would be read again for every place.


@inlined
def step_strip(
    tables: Tables, prices: Prices, state: Layer, desk: Desk, layer: int, first: int, length: int
) -> None:
    options, memories, patterns = tables.allowed.shape
    above = state.ahead[(layer + 1) % 2]
    for option in range(options):
        desk.known_for[option] = -1
    for pattern in range(patterns):
        outlook = tables.outlook[pattern]
        count = 0
        for option in range(np.intp(tables.option_count[first])):
            if not tables.allowed[option, first, pattern]:
                continue
            desk.listed[count] = option
            count += 1
            if desk.known_for[option] != outlook:
                desk.known_for[option] = outlook
                choice = option * memories + first
                handicap = option * prices.tie_break
                _fill_worth(tables, above[outlook], choice, handicap, desk.worth[option], length)
                _add_cost(prices.by_choice, choice, desk.worth[option], length)
        _choose(state, desk, layer, first, length, pattern, count, prices.by_layer[layer])

    for outlook in range(len(tables.outlooks)):
        ahead = state.ahead[layer % 2, outlook, first:]
        if patterns == 4:
            _mix(tables.outlooks[outlook], desk.least, ahead, length, 4)
        else:
            _mix(tables.outlooks[outlook], desk.least, ahead, length, patterns)
    if state.is_whole:
        for place in range(length):
            for pattern in range(patterns):
                state.values[first + place, pattern] = desk.least[pattern, place]


@inlined
def _fill_worth(
    tables: Tables, above: Array, choice: int, fixed: float, worth: Array, length: int
) -> None:
    """Writing takes longer than reading, so two outcomes that move along are added at once."""
    outcomes = len(outcomes_of(tables, choice))
    moving = 0
    first_chance = second_chance = 0.0
    first_values = second_values = above
    for outcome in outcomes_of(tables, choice):
        target = tables.target[outcome]
        if tables.target[np.intp(outcome) + outcomes] == target:
            fixed += tables.chance[outcome] * above[target]
            continue
        if moving == 0:
            first_chance = tables.chance[outcome]
            first_values = above[target:]
        elif moving == 1:
            second_chance = tables.chance[outcome]
            second_values = above[target:]
        moving += 1
    for place in range(length):
        worth[place] = (
            fixed + first_chance * first_values[place] + second_chance * second_values[place]
        )
    if moving > 2:
        _add_further(tables, above, choice, worth, length)


@inlined
def _add_further(tables: Tables, above: Array, choice: int, worth: Array, length: int) -> None:
    """The outcomes that move along, after the first two."""
    outcomes = len(outcomes_of(tables, choice))
    moving = 0
    for outcome in outcomes_of(tables, choice):
        target = tables.target[outcome]
        if tables.target[np.intp(outcome) + outcomes] != target:
            moving += 1
            chance = tables.chance[outcome]
            values = above[target:]
            for place in range(length if moving > 2 else 0):
                worth[place] += chance * values[place]


@inlined
def _add_cost(by_choice: Array, choice: int, worth: Array, length: int) -> None:
    if len(by_choice):
        costs = by_choice[choice:]
        for place in range(length):
            worth[place] += costs[place]


@inlined
def _choose(
    state: Layer,
    desk: Desk,
    layer: int,
    first: int,
    length: int,
    pattern: int,
    count: int,
    cost: float,
) -> None:
    """Among the `count` listed options, by the narrowest loop that takes so many."""
    for number in range(count, WIDEST):
        desk.listed[number] = desk.listed[0]  # It ties with itself, which changes nothing.
    rivals = _Rivals(desk.worth, to_fixed_tuple(desk.listed, WIDEST))
    known = state.options[pattern, first:]
    least = desk.least[pattern]
    if count <= 3:
        low, high = _minimise(rivals, known, least, cost, length, 3)
    elif count <= 5:
        low, high = _minimise(rivals, known, least, cost, length, 5)
    elif count <= 8:
        low, high = _minimise(rivals, known, least, cost, length, 8)
    else:
        low, high = _minimise(rivals, known, least, cost, length, WIDEST)
    for place in range(low, high + 1):
        _, best = _best_at(rivals, place, count)
        note_option(state, desk, layer, first + place, pattern, best)


@unrolled
def _minimise(
    rivals: _Rivals, known: Array, least: Array, cost: float, length: int, count: int
) -> tuple[int, int]:
    """Fills in `least`. Returns the first and the last place whose best option is not `known`."""
    low = length
    high = -1
    for place in range(length):
        worth, best = _best_at(rivals, place, count)
        least[place] = worth + cost
        differs = best != known[place]
        low = min(low, place if differs else length)
        high = max(high, place if differs else -1)
    return low, high


@unrolled
def _best_at(rivals: _Rivals, place: int, count: int) -> tuple[float, int]:
    best = rivals.options[0]
    least = rivals.worth[best, place]
    for number in range(1, count):
        option = rivals.options[number]
        worth = rivals.worth[option, place]
        best = option if worth < least else best
        least = worth if worth < least else least
    return least, best


@unrolled
def _mix(chances: Array, least: Array, ahead: Array, length: int, patterns: int) -> None:
    for place in range(length):
        total = 0.0
        for pattern in range(patterns):
            total += chances[pattern] * least[pattern, place]
        ahead[place] = total
