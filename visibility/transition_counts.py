"""Markov chains fitted to runs of visibility, by counting transitions."""

import itertools
from collections import Counter
from fractions import Fraction

from aoecheck.models.repeater.naming import Pattern
from aoecheck.visibility.timeline import Runs, joined

Matrix = list[list[Fraction]]
_DECIMALS = 10**15  # As many as a float in a TOML file keeps.


def joint_chain(runs: Runs) -> Matrix:
    """The most likely matrix over all patterns, first link first.

    If the data never comes back to where it began, one return is added, since the chain would
    otherwise forget the early patterns for good. A pattern never seen leads to the first one.
    """
    seen = [pattern for pattern, _ in runs]
    counts = Counter(itertools.pairwise(seen))
    for pattern, slots in runs:
        counts[pattern, pattern] += slots - 1
    first = seen[0]
    last = seen[-1]
    if len(runs) == 1 or first not in _reached(counts, last):
        counts[last, first] += 1
    patterns = list(itertools.product((0, 1), repeat=len(first)))
    matrix = []
    for source in patterns:
        row = [counts[source, target] for target in patterns]
        if not any(row):
            row[patterns.index(first)] = 1
        matrix.append(_shares(row))
    return matrix


def independent_chains(runs: Runs) -> list[Matrix]:
    """One 2 x 2 matrix per link."""
    first_pattern, _ = runs[0]
    chains = []
    for link in range(len(first_pattern)):
        own_runs = joined(((pattern[link],), slots) for pattern, slots in runs)
        chains.append(joint_chain(own_runs))
    return chains


def _reached(counts: Counter[tuple[Pattern, Pattern]], start: Pattern) -> set[Pattern]:
    steps = [step for step, count in counts.items() if count]
    found = {start}
    while more := {target for source, target in steps if source in found} - found:
        found |= more
    return found


def _shares(counts: list[int]) -> list[Fraction]:
    """Decimals that sum to exactly 1, and are 0 only for what was never seen."""
    total = sum(counts)
    units = [max(round(Fraction(count * _DECIMALS, total)), 1) if count else 0 for count in counts]
    units[counts.index(max(counts))] += _DECIMALS - sum(units)
    return [Fraction(unit, _DECIMALS) for unit in units]
