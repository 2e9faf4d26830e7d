"""The kinds of number that the renewal solver climbs through until its bounds close."""

from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np

from aoecheck.support.rationals import Array, extended_array, is_extended


@dataclass(frozen=True)
class Precision:
    bits: int
    cost: int  # what one number takes of time and memory, in floats

    @property
    def unit(self) -> float:
        """The greatest relative error of one rounding."""
        return 2.0**-self.bits

    def number(self, rational: Any) -> Any:
        if self == EXTENDED:
            return extended_array(np.array([rational], dtype=object))[0]
        return gmpy2.mpfr(rational) if self == WIDE else float(rational)

    def widened(self, values: Array) -> Array:
        """The same numbers, from this precision or a lower one."""
        if self != WIDE:
            return values.astype(np.longdouble if self == EXTENDED else float, copy=False)
        if is_extended(values):
            leading = values.astype(float)
            return self.widened(leading) + (values - leading).astype(float)
        return np.frompyfunc(gmpy2.mpfr, 1, 1)(values.astype(object))


FLOAT, EXTENDED, WIDE = Precision(53, 1), Precision(64, 3), Precision(160, 32)
# Only x86 has 64-bit long doubles, and some of its emulators round them as floats.
_HAS_EXTENDED = np.longdouble(1) + 2.0**-63 > 1 and np.longdouble(1) + 2.0**-64 == 1
_LADDER = (FLOAT, EXTENDED, WIDE) if _HAS_EXTENDED else (FLOAT, WIDE)


def ladder(lowest: Precision = FLOAT) -> tuple[Precision, ...]:
    """This machine's precisions, from `lowest` up."""
    return _LADDER[_LADDER.index(lowest) :]


def precision_of(values: Array) -> Precision:
    return WIDE if values.dtype == object else EXTENDED if is_extended(values) else FLOAT


def wide_context() -> Any:
    """`WIDE` numbers must be made and worked on within this."""
    return gmpy2.context(precision=WIDE.bits)
