"""The values of one expression in many states, and exact operations on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from gmpy2 import mpq

from aoecheck.models.languages.scalars import Number, is_finite
from aoecheck.support.rationals import Array

LARGEST_INTEGER = 2**62  # Up to this size, integers are held as 64 bits.
_LONGEST_JOINED_TABLE = 256


@dataclass(slots=True)
class Values:
    """Booleans and small integers are held as they are, and other numbers as codes into a table.

    An array of length 1 stands for the same value in every state.
    """

    data: Array
    table: Array | None = None
    size: int = 1  # with no table: no value is larger than this, in magnitude
    marks: Array | None = None  # by state: 0, or the code of a remark on how the value came about

    @classmethod
    def coded(cls, codes: Array, numbers: Sequence[Number]) -> Self:
        if numbers and isinstance(numbers[0], bool):
            return cls(np.array(numbers)[codes])
        if all(is_finite(number) and number.denominator == 1 for number in numbers):
            size = int(max(map(abs, numbers), default=0))
            if size <= LARGEST_INTEGER:
                whole = np.array([int(number) for number in numbers], dtype=np.int64)
                return cls(whole[codes], size=size)
        return cls(codes, np.array(numbers, dtype=object))

    @classmethod
    def single(cls, number: bool | Number) -> Self:
        return cls.coded(np.zeros(1, dtype=np.int64), [number])

    def distinct(self) -> tuple[Array, list[Number]]:
        """The numbers that occur, and by state a code into them."""
        found, codes = distinct(self.data)
        if self.table is None:
            return codes, [mpq(number) for number in found.tolist()]
        return codes, self.table[found].tolist()


def distinct(data: Array) -> tuple[Array, Array]:
    """As `np.unique` with its inverse, but with no sorting for a narrow range of integers."""
    if len(data) <= 1:
        return data, np.zeros(len(data), dtype=np.int64)
    least = int(data.min())
    width = int(data.max()) - least + 1
    if width > 4 * len(data) + 1000 or data.dtype == bool:
        return np.unique(data, return_inverse=True)
    offsets = data - least
    occurs = np.zeros(width, dtype=bool)
    occurs[offsets] = True
    return occurs.nonzero()[0] + least, (occurs.cumsum() - 1)[offsets]


def tabulate(
    function: Callable[..., Number], operands: Sequence[Values]
) -> tuple[Array, list[Number]]:
    """The function's result for each distinct tuple of one or two operands, with the codes."""
    codes, lefts = operands[0].distinct()
    if len(operands) == 1:
        return codes, [function(left) for left in lefts]
    right_codes, rights = operands[1].distinct()
    pairs, codes = distinct(codes * len(rights) + right_codes)
    places = (divmod(pair, len(rights)) for pair in pairs.tolist())
    return codes, [function(lefts[left], rights[right]) for left, right in places]


def select(condition: Array, then: Values, otherwise: Values) -> Values:
    if then.table is None and otherwise.table is None:
        size = max(then.size, otherwise.size)
        return Values(np.where(condition, then.data, otherwise.data), size=size)
    then_codes, then_table = _with_table(then)
    other_codes, other_table = _with_table(otherwise)
    codes = np.where(condition, then_codes, other_codes + len(then_table))
    return Values(codes, np.concatenate([then_table, other_table]))


def _with_table(values: Values) -> tuple[Array, Array]:
    if values.table is not None and len(values.table) <= _LONGEST_JOINED_TABLE:
        return values.data, values.table
    codes, numbers = values.distinct()
    return codes, np.array(numbers, dtype=object)
