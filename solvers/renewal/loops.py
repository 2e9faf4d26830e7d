"""What the compiled loops share: how they are compiled, the kernel as plain arrays, and the worth
of one choice. Only the compiled engine imports these modules, since Numba is slow to load.

A layer is held as `ahead[outlook, target]`: its values with the sky already multiplied in. The
*targets* are the memories and then the resets, whose entries are the same in every layer.
There is no `fastmath` here. The proof's allowance counts the roundings as they are written.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numba
import numpy as np
from scipy.sparse import hstack

from aoecheck.solvers.renewal.step import Slot
from aoecheck.support.machine_code import cached_njit
from aoecheck.support.rationals import Array

_Function = TypeVar("_Function", bound=Callable[..., object])
_HELPERS = ("loops.py", "desk.py", "strips.py", "strip_loops.py")


def compiled(function: _Function) -> _Function:
    """Kept on disk where that is possible, and run without the interpreter's lock.

    Such a function makes no arrays, so it can do without Numba's counting of references, which
    would otherwise take many times as long as the arithmetic.
    """
    helpers = map(Path(__file__).with_name, _HELPERS)
    return cached_njit(function, helpers, nogil=True, _nrt=False)


def inlined(function: _Function) -> _Function:
    """For the helpers of compiled functions: a real call would copy every array's header."""
    return numba.njit(function, forceinline=True, _nrt=False)


def unrolled(function: _Function) -> _Function:
    """A helper that is compiled anew for each call, so that a constant count unrolls its loop."""
    return numba.njit(function, inline="always", _nrt=False)


class Tables(NamedTuple):
    """Indices are unsigned. Numba must allow for a signed one being negative, which is slow, and
    keeps it from working on several places at once."""

    first_outcome: Array  # by choice
    target: Array  # by outcome
    chance: Array
    allowed: Array  # [option, memory, pattern]
    option_count: Array  # by memory: none after so many is ever allowed
    outlook: Array  # by pattern
    outlooks: Array  # [outlook, pattern]: the chances of the next pattern
    reset_memory: Array

    @classmethod
    def of(cls, slot: Slot) -> "Tables":
        outcomes = hstack([slot.stay.floats, slot.deliver.floats], format="csr")
        option_count = np.zeros(slot.kernel.shape[0], dtype=np.uint32)
        for option, allowed in enumerate(slot.allowed):
            option_count[np.flatnonzero(allowed) // allowed.shape[1]] = option + 1
        return cls(
            outcomes.indptr.astype(np.uint32),
            outcomes.indices.astype(np.uint32),
            outcomes.data,
            np.ascontiguousarray(slot.allowed),
            option_count,
            slot.outlook.astype(np.uint32),
            np.ascontiguousarray(slot.outlooks),
            slot.kernel.reset_memory.astype(np.uint32),
        )


class Prices(NamedTuple):
    """What stays the same through a sweep."""

    by_choice: Array  # empty if no choice costs anything
    by_layer: Array
    first_reset: Array  # by layer
    tie_break: float


@inlined
def outcomes_of(tables: Tables, choice: int) -> range:
    return range(tables.first_outcome[np.uintp(choice)], tables.first_outcome[np.uintp(choice + 1)])


@inlined
def worth_of(tables: Tables, prices: Prices, ahead: Array, choice: int, outlook: int) -> float:
    worth = prices.by_choice[np.uintp(choice)] if len(prices.by_choice) else 0.0
    for outcome in outcomes_of(tables, choice):
        worth += tables.chance[outcome] * ahead[outlook, tables.target[outcome]]
    return worth


@inlined
def look_ahead(tables: Tables, values: Array, memory: int, ahead: Array) -> None:
    """Multiply the sky into one memory's `values`, which are by pattern."""
    outlooks, patterns = tables.outlooks.shape
    for outlook in range(outlooks):
        total = 0.0
        for pattern in range(patterns):
            total += tables.outlooks[outlook, pattern] * values[pattern]
        ahead[outlook, np.uintp(memory)] = total


@inlined
def note_resets(
    tables: Tables, prices: Prices, layer: int, values: Array, resets: Array, first: int, end: int
) -> None:
    """Copy out the values of this layer's resets, for the memories from `first` to before `end`."""
    for reset in range(prices.first_reset[layer], prices.first_reset[layer + 1]):
        memory = tables.reset_memory[reset]
        if first <= memory < end:
            for pattern in range(values.shape[1]):
                resets[reset, pattern] = values[memory, pattern]
