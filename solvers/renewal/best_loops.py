"""The compiled Bellman sweep: the best option in every state, and where that changes."""

from typing import NamedTuple

import numpy as np

from aoecheck.solvers.renewal.loops import (
    Prices,
    Rows,
    Tables,
    compiled,
    inlined,
    look_ahead,
    note_resets,
    worth_of,
)
from aoecheck.solvers.renewal.strips import LONGEST
from aoecheck.support.rationals import Array


class Layer(NamedTuple):
    """What the threads of a sweep work on together, each on memories of its own."""

    ahead: Array  # [parity of the layer, outlook, memory]
    options: Array  # [pattern, memory]: of the last layer passed
    values: Array  # [memory, pattern]: of memories in no long strip, or if `is_whole` of all
    resets: Array  # [reset, pattern]
    is_whole: bool


class Desk(NamedTuple):
    """One thread's strips, and its working arrays."""

    edges: Array
    worth: Array  # by place in a strip
    least: Array  # [pattern, place]
    best: Array  # [pattern, place]
    changes: Array  # [number, field]: the fields of `Changes`
    tally: Array  # of those, as its one entry

    @classmethod
    def for_strips(cls, edges: Array, patterns: int) -> "Desk":
        positions = int(edges[-1] - edges[0]) * patterns
        return cls(
            edges,
            np.empty(LONGEST),
            np.empty((patterns, LONGEST)),
            np.empty((patterns, LONGEST), dtype=np.int64),
            np.empty((2 * positions + 4096, 4), dtype=np.int32),
            np.zeros(1, dtype=np.intp),
        )


@compiled
def descend_best(
    tables: Tables, prices: Prices, state: Layer, desk: Desk, high: int, low: int
) -> int:
    """From the layer `high` - 1 down to `low`, or until the desk may have no room for another
    layer's changes. Returns the last layer done."""
    positions = (desk.edges[-1] - desk.edges[0]) * len(tables.outlook)
    layer = high
    while layer > low and desk.tally[0] + positions <= len(desk.changes):
        above = state.ahead[layer % 2]
        layer -= 1
        ahead = state.ahead[layer % 2]
        for strip in range(len(desk.edges) - 1):
            first = desk.edges[strip]
            length = desk.edges[strip + 1] - first
            if length == 1:
                _choose_for_one(tables, prices, above, desk, first)
                _finish_one(tables, prices, state, desk, layer, first, ahead)
            else:
                _choose_for_strip(tables, prices, above, desk, first, length)
                _finish_strip(tables, prices, state, desk, layer, first, length, ahead)
        note_resets(
            tables, prices, layer, state.values, state.resets, desk.edges[0], desk.edges[-1]
        )
    return layer


@inlined
def _choose_for_one(tables: Tables, prices: Prices, above: Array, desk: Desk, memory: int) -> None:
    _, memories, patterns = tables.allowed.shape
    for pattern in range(patterns):
        desk.least[pattern, 0] = np.inf
    for option in range(tables.option_count[memory]):
        known_for = -1
        worth = 0.0
        for pattern in range(patterns):
            if not tables.allowed[option, memory, pattern]:
                continue
            if tables.outlook[pattern] != known_for:
                known_for = tables.outlook[pattern]
                worth = worth_of(tables, prices, above, option * memories + memory, known_for)
                worth += option * prices.tie_break
            if worth < desk.least[pattern, 0]:
                desk.least[pattern, 0] = worth
                desk.best[pattern, 0] = option


@inlined
def _finish_one(
    tables: Tables, prices: Prices, state: Layer, desk: Desk, layer: int, memory: int, ahead: Array
) -> None:
    for pattern in range(len(tables.outlook)):
        state.values[memory, pattern] = desk.least[pattern, 0] + prices.by_layer[layer]
        _note_option(state, desk, layer, memory, pattern, desk.best[pattern, 0])
    look_ahead(tables, state.values, memory, ahead)


@inlined
def _note_option(
    state: Layer, desk: Desk, layer: int, memory: int, pattern: int, option: int
) -> None:
    if option != state.options[pattern, memory]:
        number = desk.tally[0]
        desk.changes[number, 0] = layer + 1
        desk.changes[number, 1] = memory * len(state.options) + pattern
        desk.changes[number, 2] = option
        desk.changes[number, 3] = state.options[pattern, memory]
        desk.tally[0] = number + 1
        state.options[pattern, memory] = option


# In the loops over a strip, places are unsigned. Numba must allow for a signed index being
# negative, and then cannot work on several places at once.


@inlined
def _choose_for_strip(
    tables: Tables, prices: Prices, above: Array, desk: Desk, first: int, length: int
) -> None:
    _, memories, patterns = tables.allowed.shape
    places = np.uintp(length)
    for pattern in range(patterns):
        for place in range(places):
            desk.least[pattern, place] = np.inf
    for option in range(tables.option_count[first]):
        known_for = -1
        for pattern in range(patterns):
            if not tables.allowed[option, first, pattern]:
                continue
            if tables.outlook[pattern] != known_for:
                known_for = tables.outlook[pattern]
                choice = option * memories + first
                fixed = option * prices.tie_break
                fixed += _fixed_part(tables.stay, choice, above, known_for)
                fixed += _fixed_part(tables.deliver, choice, prices.landing, known_for)
                _begin_worth(prices.by_choice, choice, fixed, desk.worth, places)
                _add_moving(tables.stay, choice, above, known_for, desk.worth, places)
                _add_moving(tables.deliver, choice, prices.landing, known_for, desk.worth, places)
            for place in range(places):
                worth = desk.worth[place]
                least = desk.least[pattern, place]
                best = desk.best[pattern, place]
                desk.least[pattern, place] = worth if worth < least else least
                desk.best[pattern, place] = option if worth < least else best


@inlined
def _moves_along(rows: Rows, choice: int, entry: int) -> bool:
    """Whether the outcome leads somewhere else from the strip's next memory."""
    length = rows.start[choice + 1] - rows.start[choice]
    return rows.target[np.uintp(entry) + length] != rows.target[entry]


@inlined
def _fixed_part(rows: Rows, choice: int, values: Array, outlook: int) -> float:
    total = 0.0
    for entry in range(rows.start[choice], rows.start[choice + 1]):
        if not _moves_along(rows, choice, entry):
            total += rows.chance[entry] * values[outlook, rows.target[entry]]
    return total


@inlined
def _begin_worth(
    by_choice: Array, choice: int, fixed: float, worth: Array, places: np.uintp
) -> None:
    if len(by_choice):
        for place in range(places):
            worth[place] = fixed + by_choice[np.uintp(choice) + place]
    else:
        for place in range(places):
            worth[place] = fixed


@inlined
def _add_moving(
    rows: Rows, choice: int, values: Array, outlook: int, worth: Array, places: np.uintp
) -> None:
    for entry in range(rows.start[choice], rows.start[choice + 1]):
        if _moves_along(rows, choice, entry):
            chance = rows.chance[entry]
            target = np.uintp(rows.target[entry])
            for place in range(places):
                worth[place] += chance * values[outlook, target + place]


@inlined
def _finish_strip(
    tables: Tables,
    prices: Prices,
    state: Layer,
    desk: Desk,
    layer: int,
    first: int,
    length: int,
    ahead: Array,
) -> None:
    outlooks, patterns = tables.outlooks.shape
    places = np.uintp(length)
    start = np.uintp(first)
    cost = prices.by_layer[layer]
    for outlook in range(outlooks):
        for place in range(places):
            ahead[outlook, start + place] = 0.0
        for pattern in range(patterns):
            chance = tables.outlooks[outlook, pattern]
            for place in range(places):
                ahead[outlook, start + place] += chance * (desk.least[pattern, place] + cost)
    for pattern in range(patterns):
        differences = 0
        for place in range(places):
            differences |= desk.best[pattern, place] ^ state.options[pattern, start + place]
        for step in range(length if differences else 0):
            _note_option(state, desk, layer, first + step, pattern, desk.best[pattern, step])
        for step in range(length if state.is_whole else 0):
            state.values[first + step, pattern] = desk.least[pattern, step] + cost
