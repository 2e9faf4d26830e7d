"""The initial states: every valuation that the variables and the initial condition allow.

The ranges are halved again and again, and a box in which the condition cannot hold is dropped.
Each single valuation that is left is then tested exactly.
"""

import numpy as np

from aoecheck.models.languages.batch import Batch
from aoecheck.models.languages.explorer.allowance import Allowance
from aoecheck.models.languages.explorer.enclosure import Enclosure, Interval
from aoecheck.models.languages.explorer.state_table import Layout
from aoecheck.models.languages.network import Network
from aoecheck.support.rationals import Array

_CELLS_PER_CHUNK = 2**20
_MOST_CELLS = 2**29  # boxes tried, times the size of each: some tens of seconds


def initial_states(network: Network, layout: Layout, allowance: Allowance) -> Array:
    enclosure = Enclosure(network.initial_condition, network.place)
    cells = layout.width + enclosure.node_count
    chunk = max(1, _CELLS_PER_CHUNK // cells)
    pending = [_whole_box(network, layout)]
    found = [layout.blank(0)]
    tried = 0
    while pending:
        low, high = pending.pop()
        if len(low) > chunk:
            pending.append((low[chunk:], high[chunk:]))
            low = low[:chunk]
            high = high[:chunk]
        tried += len(low)
        if tried * cells > _MOST_CELLS:
            raise network.place.error(
                "too large: there are too many initial values to try. Narrow the variables' "
                "ranges, or bound them in the initial condition."
            )
        truth = enclosure.over(
            {
                name: Interval(low[:, place].astype(float), high[:, place].astype(float))
                for name, place in layout.place.items()
            }
        )
        is_certain = np.broadcast_to(truth.low == 1, len(low))
        count = sum(map(len, found)) + _volume(low[is_certain], high[is_certain])
        allowance.require(count, count)
        is_possible = np.broadcast_to(truth.high == 1, len(low))
        is_single = (low == high).all(axis=1)
        found.append(_passing(low[is_possible & is_single].astype(layout.dtype), network, layout))
        is_open = is_possible & ~is_single
        if is_open.any():
            pending.append(_halved(low[is_open], high[is_open], layout, enclosure))
    states = np.concatenate(found)
    if not len(states):
        raise network.place.error("no state meets the initial condition. Widen it.")
    return states


def _whole_box(network: Network, layout: Layout) -> tuple[Array, Array]:
    low = np.zeros((1, layout.width), dtype=np.int64)
    high = low.copy()
    for place, variable in enumerate(network.variables):
        low[0, place] = variable.low if variable.initial is None else variable.initial
        high[0, place] = variable.high if variable.initial is None else variable.initial
    return low, high


def _volume(low: Array, high: Array) -> int:
    """About how many valuations the boxes hold, up to a number that is far too many."""
    bits = np.log2(high - low + 1).sum(axis=1)
    return int(np.exp2(bits.clip(max=40)).sum())


def _halved(low: Array, high: Array, layout: Layout, enclosure: Enclosure) -> tuple[Array, Array]:
    """Each box across its widest variable, of those in the condition while any is open."""
    widths = high - low
    relevant = widths * np.array([name in enclosure.names for name in layout.place])
    across = np.where(relevant.any(axis=1), relevant.argmax(axis=1), widths.argmax(axis=1))
    cut = (np.arange(len(low)), across)
    middle = low[cut] + widths[cut] // 2
    first_high = high.copy()
    first_high[cut] = middle
    second_low = low.copy()
    second_low[cut] = middle + 1
    return np.concatenate([low, second_low]), np.concatenate([first_high, high])


def _passing(states: Array, network: Network, layout: Layout) -> Array:
    if not len(states):
        return states
    batch = Batch(network.context, layout.columns(states), np.arange(len(states)))
    return states[batch.truth(network.initial_condition)]
