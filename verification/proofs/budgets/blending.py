"""What the pricings share that write out no MDP: policies that still deliver, and their blends."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoecheck.models.objectives import AOE
from aoecheck.models.weighted_cost import Cost
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.budgets.budget_proof import Column

_GENTLE_STEPS = 24
_NEAR = 1e-9
_BLEND_ROUNDS = 12
_BINDING = 1e-7  # of a budget's spread over the policies


def best_that_delivers(
    best: Callable[[Cost], Column], excess: Cost, least: float, aoe: float, step: int = 4
) -> Column:
    """For a cost that ignores the AoE, whose `least` average may come of never delivering.

    An infinite AoE cannot be mixed. So the AoE keeps a weight, at first such that `aoe` counts as
    much as the budgets, which is divided by `step` until they are kept or no more is gained.
    """
    size = float(abs(excess.constant) or max(map(abs, excess.weights.values())))
    weight = Fraction(size / aoe)
    for _ in range(_GENTLE_STEPS):
        column = best(excess + AOE.cost * weight)
        if excess.average(column.averages) <= max(least / 100, least + _NEAR * size):
            break
        weight /= step
    return column


def tuned_blend(
    blend: Callable[[Array], Any],
    averages: Callable[[Any], Mapping[str, float]],
    support: Sequence[tuple[float, Any]],
    budgets: Sequence[Cost],
    accuracy: float,
) -> Any:
    """`blend` draws one of the policies, by given chances, wherever they differ. All are best at
    the same prices, and so is any such blend. Broyden's method finds the chances that use up the
    budgets, to a relative `accuracy`."""

    def excess(policy: Any) -> Array:
        found = averages(policy)
        return np.array([budget.average(found) for budget in budgets])

    shares = np.array([share for share, _ in support])
    corners = np.array([excess(policy) for _, policy in support]).T
    spread = np.ptp(corners, axis=1)
    binding = np.flatnonzero((np.abs(corners @ shares) <= _BINDING * spread) & (spread > 0))
    slopes = corners[binding]
    step = np.zeros_like(shares)
    misses = np.zeros(len(binding))
    for _ in range(_BLEND_ROUNDS):
        policy = blend(shares)
        previous = misses
        misses = excess(policy)[binding]
        if (np.abs(misses) <= accuracy * spread[binding]).all():
            break
        if step.any():
            slopes = slopes + np.outer(misses - previous - slopes @ step, step) / (step @ step)
        system = np.vstack([slopes / spread[binding, None], np.ones(len(shares))])
        wanted = np.append(-misses / spread[binding], 0.0)
        moved = np.maximum(shares + np.linalg.lstsq(system, wanted)[0], shares / 10)
        step = moved / moved.sum() - shares
        shares = shares + step
    return policy
