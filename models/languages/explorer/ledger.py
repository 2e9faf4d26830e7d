"""Exact numbers under integer codes, so that arrays of them are cheap."""

from collections.abc import Iterable

import numpy as np
from gmpy2 import mpq

from aoecheck.models.languages.scalars import Number
from aoecheck.models.languages.values import distinct
from aoecheck.support.rationals import Array, Rationals

ZERO = 0
ONE = 1


class Ledger:
    """Each number has one code. Those of 0 and 1 are `ZERO` and `ONE`."""

    def __init__(self) -> None:
        self.numbers: list[Number] = [mpq(0), mpq(1)]
        self._codes = {number: code for code, number in enumerate(self.numbers)}
        self.bytes = 0  # taken by the digits

    def codes(self, numbers: Iterable[Number]) -> Array:
        found = []
        for number in numbers:
            code = self._codes.setdefault(number, len(self.numbers))
            if code == len(self.numbers):
                self.numbers.append(number)
                self.bytes += (number.numerator.bit_length() + number.denominator.bit_length()) // 8
            found.append(code)
        return np.array(found, dtype=np.int64)

    def products(self, left: Array, right: Array) -> Array:
        if (right == ONE).all():
            return left
        if (left == ONE).all():
            return right
        return self._combined(left, right, mpq.__mul__)

    def sums(self, left: Array, right: Array) -> Array:
        return self._combined(left, right, mpq.__add__)

    def _combined(self, left: Array, right: Array, function: Number) -> Array:
        count = len(self.numbers)
        pairs, places = distinct(left * count + right)
        operands = (divmod(pair, count) for pair in pairs.tolist())
        results = [function(self.numbers[a], self.numbers[b]) for a, b in operands]
        return self.codes(results)[places]

    def totals(self, groups: Array, codes: Array, count: int) -> Array:
        """For each of `count` groups, the sum of the numbers that belong to it."""
        totals = np.full(count, ZERO)
        groups = groups[codes != ZERO]
        codes = codes[codes != ZERO]
        totals[groups] = codes
        shared = np.flatnonzero(np.bincount(groups, minlength=count)[groups] > 1)
        if len(shared):
            shared = shared[np.argsort(groups[shared], kind="stable")]
            which, starts = np.unique(groups[shared], return_index=True)
            terms = self.rationals(codes[shared]).exact
            totals[which] = self.codes(np.add.reduceat(terms, starts))
        return totals

    def rationals(self, codes: Array) -> Rationals:
        used, places = distinct(codes)
        table = np.array([self.numbers[code] for code in used.tolist()], dtype=object)
        return Rationals(places, table)
