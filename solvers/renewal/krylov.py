"""GMRES. SciPy's spends a product on checking its result, which the callers here do anyway, and
cannot stop where rounding keeps the true residual from falling any further."""

from collections.abc import Callable

import numpy as np

from aoecheck.support.rationals import Array

_MOST_STEPS = 200
_EXHAUSTED = 1e-14
_ROUNDING = 2e-15
_TINY = 1e-300


def solve_linear(
    apply: Callable[[Array], Array], right: Array, tolerance: float, floor: float = 0.0
) -> Array:
    """An x for which `apply(x)` is within a relative `tolerance` of `right`, or within `floor`
    of it. Where there is none, or it takes too many steps, the best x that was found."""
    size = float(np.linalg.norm(right))
    if not size > floor:
        return np.zeros_like(right)
    steps = min(len(right), _MOST_STEPS)
    basis = np.empty((steps + 1, len(right)))  # Only the rows that get used take memory.
    basis[0] = right / size
    images = np.zeros((steps + 1, steps))  # of the basis, in terms of itself
    goal = np.zeros(steps + 1)
    goal[0] = size
    for known in range(1, steps + 1):
        fresh = apply(basis[known - 1])
        for _ in range(2):
            overlap = basis[:known] @ fresh
            fresh = fresh - overlap @ basis[:known]
            images[:known, known - 1] += overlap
        length = images[known, known - 1] = np.linalg.norm(fresh)

        system = images[: known + 1, :known]
        lengths = np.linalg.norm(system, axis=0) + _TINY
        weights = np.linalg.lstsq(system / lengths, goal[: known + 1], rcond=None)[0] / lengths
        miss = np.linalg.norm(goal[: known + 1] - system @ weights)
        rounding = _ROUNDING * float(np.linalg.norm(weights)) * lengths.max()
        if length <= _EXHAUSTED * lengths[-1] or miss <= max(tolerance * size, floor, rounding):
            break
        basis[known] = fresh / length
    return weights @ basis[: len(weights)]
