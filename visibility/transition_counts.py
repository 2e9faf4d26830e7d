"""Markov chains fitted to runs of visibility, by counting transitions."""

import itertools
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from aoecheck.models.repeater.naming import Pattern
from aoecheck.visibility.timeline import joined

Runs = Sequence[tuple[Pattern, int]]
_DECIMALS = 10**15  # As many as a float in a TOML file keeps.


def joint_chain(runs: Runs) -> list[list[Fraction]]:
    """The most likely matrix over all patterns, first link first.

    If the data never comes back to where it began, one return is added, since the chain would
    otherwise forget the early patterns for good. A pattern never seen leads to the first one.
    """
    counts: Counter[tuple[Pattern, Pattern]] = Counter()
    for pattern, length in runs:
        counts[pattern, pattern] += length - 1
    counts.update(itertools.pairwise(pattern for pattern, _ in runs))
    first, last = runs[0][0], runs[-1][0]
    if len(runs) == 1 or first not in _reached(counts, last):
        counts[last, first] += 1
    patterns = list(itertools.product((0, 1), repeat=len(first)))
    rows = ([counts[source, target] for target in patterns] for source in patterns)
    return [_shares(row if any(row) else [int(p == first) for p in patterns]) for row in rows]


def independent_chains(runs: Runs) -> list[list[list[Fraction]]]:
    links = range(len(runs[0][0]))
    return [joint_chain(joined(((p[link],), length) for p, length in runs)) for link in links]


def _reached(counts: Counter[tuple[Pattern, Pattern]], start: Pattern) -> set[Pattern]:
    found = {start}
    while more := {target for source, target in +counts if source in found} - found:
        found |= more
    return found


def _shares(counts: list[int]) -> list[Fraction]:
    """Decimals that sum to exactly 1, and are 0 only for what was never seen."""
    units = [
        max(round(Fraction(count * _DECIMALS, sum(counts))), int(count > 0)) for count in counts
    ]
    units[counts.index(max(counts))] += _DECIMALS - sum(units)
    return [Fraction(unit, _DECIMALS) for unit in units]
