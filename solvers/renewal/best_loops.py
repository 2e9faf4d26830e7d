"""The compiled Bellman sweep: the best option in every state, and where that changes."""

from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from aoecheck.models.repeater.option_runs import Changes
from aoecheck.solvers.renewal.loops import (
    Prices,
    Tables,
    compiled,
    inlined,
    look_ahead,
    note_resets,
    outcomes_of,
    unrolled,
    worth_of,
)
from aoecheck.solvers.renewal.strips import LONGEST, WIDEST
from aoecheck.support.rationals import Array

_CACHE_LINE = 64  # bytes


class Layer(NamedTuple):
    """What the threads of a sweep work on together, each on memories of its own."""

    ahead: Array  # [parity of the layer, outlook, target]
    options: Array  # [pattern, memory]: of the last layer passed
    values: Array  # [memory, pattern]: of memories in no long strip, or if `is_whole` of all
    resets: Array  # [reset, pattern]
    is_whole: bool


class Desk(NamedTuple):
    """One thread's strips, and its working arrays."""

    edges: Array
    worth: Array  # [option, place in the strip]
    known_for: Array  # by option: the outlook that its row of `worth` is for
    listed: Array  # the options that one pattern allows
    least: Array  # [pattern, place]
    best: Array  # by pattern, for a lone memory
    changes: Array  # [number, field]: the fields of `Changes`
    tally: Array  # of those, as its one entry

    @classmethod
    def for_strips(cls, edges: Array, options: int, patterns: int) -> "Desk":
        positions = int(edges[-1] - edges[0]) * patterns
        return cls(
            edges,
            worth=_aligned_rows(options),
            known_for=np.empty(options, dtype=np.intp),
            listed=np.empty(WIDEST, dtype=np.uint32),
            least=_aligned_rows(patterns),
            best=np.empty(patterns, dtype=np.intp),
            changes=np.empty((2 * positions + 4096, len(Changes._fields)), dtype=np.int32),
            tally=np.zeros(1, dtype=np.intp),
        )


class _Rivals(NamedTuple):
    worth: Array  # [option, place]
    options: tuple[int, ...]  # In an array they would be read again for every place.


def _aligned_rows(count: int) -> Array:
    """Rows that start on cache lines, and not all on ones that compete for a place in the cache."""
    line = _CACHE_LINE // 8
    room = np.zeros(count * (LONGEST + line) + line)
    skipped = -room.ctypes.data % _CACHE_LINE // 8
    return room[skipped : skipped - line].reshape(count, -1)


@compiled
def descend_best(
    tables: Tables, prices: Prices, state: Layer, desk: Desk, high: int, low: int
) -> int:
    """From the layer `high` - 1 down to `low`, or until the desk may have no room for another
    layer's changes. Returns the last layer done."""
    begin = desk.edges[0]
    end = desk.edges[-1]
    layer = high
    while layer > low and desk.tally[0] + (end - begin) * len(tables.outlook) <= len(desk.changes):
        layer -= 1
        for strip in range(len(desk.edges) - 1):
            first = desk.edges[strip]
            length = desk.edges[strip + 1] - first
            if length == 1:
                _step_alone(tables, prices, state, desk, layer, first)
            else:
                _step_strip(tables, prices, state, desk, layer, first, length)
        note_resets(tables, prices, layer, state.values, state.resets, begin, end)
    return layer


@inlined
def _step_alone(
    tables: Tables, prices: Prices, state: Layer, desk: Desk, layer: int, memory: int
) -> None:
    _, memories, patterns = tables.allowed.shape
    above = state.ahead[(layer + 1) % 2]
    values = state.values[memory]
    for pattern in range(patterns):
        values[pattern] = np.inf
    for option in range(np.intp(tables.option_count[memory])):
        allowed = tables.allowed[option, memory]
        known_for = -1
        worth = 0.0
        for pattern in range(patterns):
            if not allowed[pattern]:
                continue
            outlook = tables.outlook[pattern]
            if outlook != known_for:
                known_for = outlook
                worth = worth_of(tables, prices, above, option * memories + memory, outlook)
                worth += option * prices.tie_break
            if worth < values[pattern]:
                values[pattern] = worth
                desk.best[pattern] = option
    for pattern in range(patterns):
        values[pattern] += prices.by_layer[layer]
        _note_option(state, desk, layer, memory, pattern, desk.best[pattern])
    look_ahead(tables, values, memory, state.ahead[layer % 2])


@inlined
def _note_option(
    state: Layer, desk: Desk, layer: int, memory: int, pattern: int, option: int
) -> None:
    if option != state.options[pattern, memory]:
        change = desk.changes[desk.tally[0]]
        desk.tally[0] += 1
        change[0] = layer + 1
        change[1] = memory * len(state.options) + pattern
        change[2] = option
        change[3] = state.options[pattern, memory]
        state.options[pattern, memory] = option


@inlined
def _step_strip(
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
        _note_option(state, desk, layer, first + place, pattern, best)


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
