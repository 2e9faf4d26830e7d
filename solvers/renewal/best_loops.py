"""The compiled Bellman sweep: the best option in every state, and where that changes."""

import numpy as np

from aoecheck.solvers.renewal.desk import Desk, Layer, note_option
from aoecheck.solvers.renewal.loops import (
    Prices,
    Tables,
    compiled,
    inlined,
    look_ahead,
    note_resets,
    worth_of,
)
from aoecheck.solvers.renewal.strip_loops import step_strip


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
                step_strip(tables, prices, state, desk, layer, first, length)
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
        note_option(state, desk, layer, memory, pattern, desk.best[pattern])
    look_ahead(tables, values, memory, state.ahead[layer % 2])
