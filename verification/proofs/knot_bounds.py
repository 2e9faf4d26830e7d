"""Rigorous bounds from a bias that runs in straight lines between knots.

Along a piece, cost + P h - h is a straight line too, so its two ends bound it. Those are worked
out in long doubles, and moved outwards by more than their rounding; see `rounding.py`.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.solvers.far_tail.knot_policy import KnotPolicy
from aoecheck.solvers.renewal.precision import EXTENDED, FLOAT, ladder
from aoecheck.solvers.renewal.transient import Degenerate
from aoecheck.support.decimals import round_down
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, rational
from aoecheck.verification.proofs.proof import Pieces, ShortWitness

_PRECISION = EXTENDED if EXTENDED in ladder() else FLOAT


def piecewise_witness(policy: KnotPolicy, sign: int, optimal: bool) -> ShortWitness:
    """For `sign` 1 a lower bound, over every action if `optimal`; for -1 an upper bound."""
    resets = policy.at_resets(policy.starts)
    slope = _safe_slope(policy, sign, optimal) if policy.rise else None
    floor = _least_residual(policy, resets, slope, sign, optimal)
    # The checker sweeps the AoEs below the first gap by itself.
    pieces = None
    if len(gaps := np.flatnonzero(np.diff(policy.knots) > 1)):
        wide = slice(gaps[0], -1)
        pieces = Pieces(policy.knots[wide], policy.starts[wide].copy(), policy.ends[wide].copy())
    return ShortWitness(
        top=int(policy.knots[-1]),
        gain=sign * round_down(floor),
        top_bias=policy.starts[-1].copy(),
        resets=resets,
        slope=slope,
        expand=_too_many_layers,
        pieces=pieces,
    )


def _too_many_layers() -> Array:
    raise InputError("Too large: this proof counts the AoE up to millions. Give a `max_age`.")


def _relative_error(policy: KnotPolicy) -> Any:
    """Enough for the rounding here, and for the checker's as well."""
    kernel = policy.layers.kernel
    outcomes = np.diff(kernel.stay.indptr) + np.diff(kernel.deliver.indptr)
    return 4 * (kernel.shape[1] + int(outcomes.max()) + 16) * mpq(_PRECISION.unit)


def _worst(policy: KnotPolicy, knot: int, worth: Array, optimal: bool) -> Array:
    """By position: the least over the actions that the bound is about."""
    if optimal:
        return (worth + policy.layers.barriers).min(axis=0)
    return worth.take(policy.layer(knot).picks)


def _safe_slope(policy: KnotPolicy, sign: int, optimal: bool) -> Array:
    """The wait times the rise, scaled until sign * slope <= sign * (rise + the next slope)."""
    wait = _PRECISION.widened(policy.wait)
    side = sign if policy.rise > 0 else -sign
    following = _worst(policy, len(policy.knots) - 1, policy.layers.ahead(wait), optimal)
    # The second term covers the rounding of the multiple itself.
    slack = (_relative_error(policy) + 8 * mpq(FLOAT.unit)) * rational(2 * wait.max() + 1)
    excess = rational((side * (wait - following - 1)).max()) + slack
    if not (policy.wait > 0).all() or excess > 0.25:
        raise Degenerate("deliveries are too rare for floating point")
    factor = 1 - side * 2 * max(Fraction(*map(int, excess.as_integer_ratio())), Fraction(0))
    return policy.wait * float(policy.cost.slope * factor)


def _least_residual(
    policy: KnotPolicy, resets: Array, slope: Array | None, sign: int, optimal: bool
) -> Any:
    """Of `sign` times the cost, in rationals."""
    layers = policy.layers
    wide = _PRECISION.widened
    charges = policy.cost.by_choice(layers.kernel, "low" if sign > 0 else "high")
    by_choice = np.array([_PRECISION.number(charge) for charge in charges.table])[charges.codes]
    fixed = np.repeat(by_choice, layers.kernel.shape[1]).reshape(layers.barriers.shape)
    fixed = sign * (fixed + layers.after_delivery(wide(resets)))
    fixed_size = rational(np.abs(by_choice).max()) + rational(np.abs(resets).max())
    knots = policy.knots.tolist()
    floors = []
    for knot, aoe in enumerate(knots):
        start = sign * wide(policy.starts[knot])
        ends = [(aoe, start)]
        if knot + 1 < len(knots):
            end = sign * wide(policy.ends[knot])
            step = (end - start) / (knots[knot + 1] - aoe)
            if knots[knot + 1] > aoe + 1:
                ends.append((knots[knot + 1], end))
        else:
            step = np.zeros_like(start) if slope is None else sign * wide(slope)
        size = 4 * max(np.abs(values).max() for _, values in ends) + 2 * np.abs(step).max()
        for at, values in ends:
            worth = _worst(policy, knot, fixed + layers.ahead(values + step), optimal)
            rest = sign * mpq(policy.cost.slope) * at
            allowance = _relative_error(policy) * (rational(size) + fixed_size + abs(rest))
            floors.append(rational((worth - values).min()) + rest - allowance)
    return min(floors)
