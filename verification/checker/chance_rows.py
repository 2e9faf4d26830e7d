"""A sparse matrix of chances, in plain NumPy, for any of the checker's arithmetics."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoecheck.verification.checker.arithmetic import Arithmetic, Array
from aoecheck.verification.checker.verdicts import Rational

Entries = tuple[tuple[int, Rational], ...]  # targets, each with its chance, which is above 0


class _Terms(NamedTuple):
    """The k-th entry of every row that has so many."""

    rows: Array | slice
    targets: Array
    chances: Array


@dataclass(frozen=True, eq=False)
class Rows:
    """`rows @ values` gives each row's expectation."""

    listed: list[Entries]
    terms: list[_Terms]

    @classmethod
    def of(cls, rows: Iterable[Entries]) -> "Rows":
        listed = list(rows)
        terms: list[_Terms] = []
        longer = [number for number, entries in enumerate(listed) if entries]
        while longer:
            targets, chances = zip(*(listed[row][len(terms)] for row in longer), strict=True)
            which = slice(None) if len(longer) == len(listed) else np.array(longer)
            terms.append(_Terms(which, np.array(targets), np.array(chances, dtype=object)))
            longer = [row for row in longer if len(listed[row]) > len(terms)]
        return cls(listed, terms)

    @property
    def longest(self) -> int:
        """The most entries in one row."""
        return len(self.terms)

    def held_in(self, arithmetic: Arithmetic) -> "Rows":
        terms = [term._replace(chances=arithmetic.of(term.chances)) for term in self.terms]
        return Rows(self.listed, terms)

    def __matmul__(self, values: Array) -> Array:
        """`values` is a table with one row for each target."""
        values = np.ascontiguousarray(values)
        sums = np.zeros((len(self.listed), values.shape[1]), dtype=values.dtype)
        for rows, targets, chances in self.terms:
            products = values.take(targets, axis=0)
            products *= chances[:, None]
            sums[rows] += products
        return sums

    def targets_by_row(self) -> list[list[int]]:
        return [[target for target, _ in entries] for entries in self.listed]
