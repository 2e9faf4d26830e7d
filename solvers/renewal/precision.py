"""The kinds of number that the renewal solver climbs through until its bounds close."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

import gmpy2
import numpy as np

from aoecheck.support.rationals import Array, extended_array, is_extended

Number: TypeAlias = Any  # one number of some precision, or an exact rational


@dataclass(frozen=True)
class Precision:
    bits: int
    cost: int  # what one number takes of time and memory, in floats
    most_states: float  # beyond this, one sweep would take minutes

    @property
    def unit(self) -> float:
        """The greatest relative error of one rounding."""
        return 2.0**-self.bits

    def rounded(self, exact: Array) -> Array:
        """An array of rationals, in this precision."""
        if self == WIDE:
            return np.frompyfunc(gmpy2.mpfr, 1, 1)(exact)
        return extended_array(exact) if self == EXTENDED else exact.astype(float)

    def number(self, exact: Number) -> Number:
        return self.rounded(np.array([exact], dtype=object))[0]

    def widened(self, values: Array) -> Array:
        """The same numbers, from this precision or a lower one."""
        if self != WIDE:
            return values.astype(np.longdouble if self == EXTENDED else float, copy=False)
        if is_extended(values):
            leading = values.astype(float)
            return self.widened(leading) + (values - leading).astype(float)
        return np.frompyfunc(gmpy2.mpfr, 1, 1)(values.astype(object))


FLOAT = Precision(53, cost=1, most_states=math.inf)
EXTENDED = Precision(64, cost=3, most_states=1e9)
WIDE = Precision(160, cost=32, most_states=1.5e7)

# Only x86 has 64-bit long doubles, and some of its emulators round them as floats.
_HAS_EXTENDED = np.longdouble(1) + 2.0**-63 > 1 and np.longdouble(1) + 2.0**-64 == 1
_LADDER = (FLOAT, EXTENDED, WIDE) if _HAS_EXTENDED else (FLOAT, WIDE)


def ladder(lowest: Precision = FLOAT) -> tuple[Precision, ...]:
    """This machine's precisions, from `lowest` up."""
    return _LADDER[_LADDER.index(lowest) :]


def precision_of(values: Array) -> Precision:
    if values.dtype == object:
        return WIDE
    return EXTENDED if is_extended(values) else FLOAT


def wide_context() -> AbstractContextManager[object]:
    """`WIDE` numbers must be made and worked on within this."""
    return gmpy2.context(precision=WIDE.bits)


def largest(values: Array) -> float:
    """The greatest absolute value, or NaN if there is one among them."""
    values = values.astype(float, copy=False)
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))
