"""The long-run distribution of the visibility, from all hidden, in exact rationals."""

import math

import numpy as np
from gmpy2 import mpq

from aoecheck.models.repeater.scenario import Chain
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.positions import Positions
from aoecheck.verification.checker.rules import Pattern
from aoecheck.verification.checker.verdicts import Rational


def long_run_shares(positions: Positions) -> list[Rational]:
    """By pattern listed, its share of the slots. The sky must never leave those patterns."""
    matrices = positions.rules.scenario.visibility
    if matrices is None:
        return _joint_shares(positions)
    # Links that flip in every slot stay in step, so even and odd slots are taken apart.
    return [
        (_late_chance(matrices, pattern, 0) + _late_chance(matrices, pattern, 1)) / 2
        for pattern in positions.patterns
    ]


def _late_chance(matrices: tuple[Chain, ...], pattern: Pattern, parity: int) -> Rational:
    """Of this pattern, after very many slots of this parity."""
    chances = []
    for ((_, rises), (sets, _)), is_visible in zip(matrices, pattern, strict=True):
        if rises == sets == 1:
            visible = mpq(parity)
        else:
            visible = mpq(rises / (rises + sets)) if rises else mpq(0)
        chances.append(visible if is_visible else 1 - visible)
    return math.prod(chances)


def _joint_shares(positions: Positions) -> list[Rational]:
    """With D = P - I, they are the one vector start + y D that D takes to 0."""
    patterns = positions.patterns
    drift = np.full((len(patterns), len(patterns)), mpq(0))
    for row, pattern in enumerate(patterns):
        drift[row, row] -= 1
        for chance, then in positions.rules.sky(pattern):
            drift[row, patterns.index(then)] += chance
    shares = _any_solution((drift @ drift).T, -drift[0]) @ drift
    shares[0] += 1
    return list(shares)


def _any_solution(matrix: Array, right_side: Array) -> Array:
    """Gauss-Jordan elimination, for equations that are known to have a solution."""
    rows = np.column_stack([matrix, right_side])
    unused = list(range(len(rows)))
    pivots = {}
    for column in range(len(rows)):
        pivot = next((row for row in unused if rows[row, column] != 0), None)
        if pivot is None:
            continue
        unused.remove(pivot)
        pivots[column] = pivot
        scaled = rows[pivot] / rows[pivot, column]
        rows -= np.outer(rows[:, column], scaled)
        rows[pivot] = scaled
    solution = np.full(len(rows), mpq(0))
    for column, pivot in pivots.items():
        solution[column] = rows[pivot, -1]
    return solution
