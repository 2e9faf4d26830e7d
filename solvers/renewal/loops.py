"""What the compiled loops share: how they are compiled, the kernel as plain arrays, and the worth
of one choice. Only the compiled engine imports these modules, since Numba is slow to load.

A layer is held as `ahead[outlook, memory]`: its values with the sky already multiplied in.
There is no `fastmath` here. The proof's allowance counts the roundings as they are written.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numba
import numpy as np

from aoecheck.solvers.renewal.slot import Slot
from aoecheck.support.rationals import Array, Matrix

_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Kept on disk where that is possible, and run without the interpreter's lock.

    Such a function makes no arrays, so it can do without Numba's counting of references, which
    would otherwise take twenty times as long as the arithmetic.
    """
    try:
        return numba.njit(function, cache=True, nogil=True, _nrt=False)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, nogil=True, _nrt=False)


def inlined(function: _Function) -> _Function:
    """For the helpers of compiled functions: a real call would copy every array's header."""
    return numba.njit(function, forceinline=True, _nrt=False)


class Rows(NamedTuple):
    """A sparse matrix with a row for each choice."""

    start: Array
    target: Array
    chance: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "Rows":
        starts = matrix.indptr.astype(np.uint32)
        return cls(starts, matrix.indices.astype(np.uint32), matrix.entries.floats)


class Tables(NamedTuple):
    stay: Rows
    deliver: Rows
    allowed: Array  # [option, memory, pattern]
    option_count: Array  # by memory: none after so many is ever allowed
    outlook: Array  # by pattern
    outlooks: Array  # [outlook, pattern]: the chances of the next pattern
    reset_memory: Array

    @classmethod
    def of(cls, slot: Slot) -> "Tables":
        exists = np.logical_or.reduce(slot.allowed, axis=2)
        return cls(
            Rows.of(slot.stay),
            Rows.of(slot.deliver),
            np.ascontiguousarray(slot.allowed),
            (len(exists) - exists[::-1].argmax(axis=0)).astype(np.int32),
            slot.outlook,
            np.ascontiguousarray(slot.outlooks),
            slot.kernel.reset_memory.astype(np.intp),
        )


class Prices(NamedTuple):
    """What stays the same through a sweep."""

    landing: Array  # [outlook, reset]: like `ahead`, for the resets
    by_choice: Array  # empty if no choice costs anything
    by_layer: Array
    first_reset: Array  # by layer
    tie_break: float


@inlined
def worth_of(tables: Tables, prices: Prices, ahead: Array, choice: int, outlook: int) -> float:
    worth = prices.by_choice[choice] if len(prices.by_choice) else 0.0
    stay = tables.stay
    for entry in range(stay.start[choice], stay.start[choice + 1]):
        worth += stay.chance[entry] * ahead[outlook, stay.target[entry]]
    deliver = tables.deliver
    for entry in range(deliver.start[choice], deliver.start[choice + 1]):
        worth += deliver.chance[entry] * prices.landing[outlook, deliver.target[entry]]
    return worth


@inlined
def look_ahead(tables: Tables, values: Array, memory: int, ahead: Array) -> None:
    """Multiply the sky into one memory's row of `values`."""
    outlooks, patterns = tables.outlooks.shape
    for outlook in range(outlooks):
        total = 0.0
        for pattern in range(patterns):
            total += tables.outlooks[outlook, pattern] * values[memory, pattern]
        ahead[outlook, memory] = total


@inlined
def note_resets(
    tables: Tables, prices: Prices, layer: int, values: Array, resets: Array, first: int, end: int
) -> None:
    """Copy out the values of this layer's resets, for the memories from `first` to before `end`."""
    for reset in range(prices.first_reset[layer], prices.first_reset[layer + 1]):
        memory = tables.reset_memory[reset]
        for pattern in range(values.shape[1] if first <= memory < end else 0):
            resets[reset, pattern] = values[memory, pattern]
