"""The checker's numbers: exact rationals, and floats that are rounded against the claim."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq
from numpy.typing import NDArray

from aoecheck.verification.checker.verdicts import Rational

Array = NDArray[Any]


@functools.total_ordering
class _Missing:
    """The value of a state that a witness leaves out: minus infinity, so that no inequality can
    lean on it. A float would not do, since a huge rational added to one overflows to NaN."""

    def _absorb(self, other: object) -> "_Missing":
        return self

    # It is only ever multiplied by numbers above 0, and never subtracted.
    __add__ = __radd__ = __mul__ = __rmul__ = __sub__ = _absorb

    def __lt__(self, other: object) -> bool:
        return other is not self

    def __float__(self) -> float:
        return -math.inf


MISSING: Any = _Missing()
_GRID = 2**256


@dataclass(frozen=True)
class Arithmetic:
    name: str
    dtype: type
    unit: Rational  # the greatest relative error of one operation

    @property
    def is_exact(self) -> bool:
        return self.dtype is object

    def of(self, exact: Array) -> Array:
        """Rationals in this arithmetic, each off by at most two units. May raise OverflowError."""
        if self.is_exact:
            return exact
        leading = exact.astype(float)
        if self.dtype is float:
            return leading
        # NumPy would round through floats, so what those lose is added.
        given = np.isfinite(leading)
        rest = np.zeros_like(leading)
        rest[given] = exact[given] - _rationals(leading[given].astype(object))
        return leading.astype(self.dtype) + rest


def exactly(number: Any) -> Rational:
    """A number of any arithmetic as a rational. Whatever is not finite is `MISSING`."""
    if number is MISSING or not -math.inf < number < math.inf:
        return MISSING
    return mpq(*number.as_integer_ratio())


def _down_to_grid(number: Rational) -> Rational:
    if number is MISSING:
        return MISSING
    return mpq(number.numerator * _GRID // number.denominator, _GRID)


_rationals = np.frompyfunc(mpq, 1, 1)
# Each layer of an exact sweep would lengthen the fractions, so they are rounded down.
shortened = np.frompyfunc(_down_to_grid, 1, 1)

EXACT = Arithmetic("exact rationals", object, mpq(0))
FLOATS = Arithmetic("floats rounded outwards", float, mpq(1, 2**53))
_LONG_DOUBLES = Arithmetic("long doubles rounded outwards", np.longdouble, mpq(1, 2**64))
# From the quickest to the finest. Only x86's long doubles are known to round as assumed.
LADDER = (FLOATS, _LONG_DOUBLES, EXACT) if np.finfo(np.longdouble).nmant == 63 else (FLOATS, EXACT)
