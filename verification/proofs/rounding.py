"""Rigorous bounds from a bias that was computed in floating point.

For any bias h, the long-run average lies between the least and the greatest value of
cost + P h - h. Each such residual is a sum of products in which no term passes through more
than `operations` roundings, so it is off by at most about operations * unit * (the sum of the
terms' sizes): Higham, Accuracy and Stability of Numerical Algorithms, section 3.1.
"""

from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.models.repeater.kernel import Kernel
from aoecheck.solvers.renewal.layer_step import barriers, continuation, restart
from aoecheck.solvers.renewal.precision import WIDE, precision_of, wide_context
from aoecheck.support.rationals import Array, rational

# Beyond this, the allowance on the wait would take a visible part of the tolerance.
_COARSE_ALLOWANCE = 1e-10
_LAYERS_AT_ONCE = 12  # More would cost more in fresh memory than they save in calls.
_VALUES_AT_ONCE = 400_000


def _allowance(kernel: Kernel, values: Array, size: Any) -> Any:
    """Twice the textbook bound, which covers its second-order terms and its own rounding."""
    outcomes = np.diff(kernel.stay.indptr) + np.diff(kernel.deliver.indptr)
    operations = kernel.shape[1] + int(outcomes.max()) + 8
    return 2 * operations * mpq(precision_of(values).unit) * rational(size)


def slopes(
    kernel: Kernel, wait: Array, options: Array, optimal: bool
) -> tuple[Array, Array | None]:
    """Two multiples of `wait`. The first has w <= 1 + N w for `options`, or if `optimal` for
    every action. The second has w >= 1 + N w for `options`; None if `wait` is far from that."""
    longest, precise = np.abs(wait).max(), wait
    with wide_context():
        if _allowance(kernel, wait, longest) > _COARSE_ALLOWANCE:
            precise = WIDE.widened(wait)
        progress = precise - continuation(kernel, precise)
        # The second term covers the rounding of the multiples themselves.
        slack = _allowance(kernel, precise, 2 * longest)
        slack += 4 * mpq(precision_of(wait).unit) * rational(longest + 1)
        taken = progress[options, np.arange(len(options))]
        most = rational((progress - barriers(kernel) if optimal else taken).max()) + slack
        least = rational(taken.min()) - slack
        number = precision_of(wait).number
        most = max(most, mpq(1))
        return wait / number(most), wait / number(min(least, mpq(1))) if least > 0.5 else None


def residual_range(
    kernel: Kernel, top: int, bias: Array, options: Array, tail: tuple[Any, Any], optimal: bool
) -> tuple[Any, Any]:
    """Exact rationals that enclose the residuals. The upper end is over `options`; the lower end
    too, unless `optimal` asks for it over every action. `tail` holds each end's slope, or 0."""
    first, (memories, patterns) = kernel.lowest_aoe(top), kernel.shape
    by_memory = bias.reshape(len(bias), memories, patterns)
    resets = by_memory[np.minimum(kernel.reset_aoe, top) - first, kernel.reset_memory]
    extra = (restart(kernel, resets) + barriers(kernel))[..., None]

    def residuals(layers: range, following: Array) -> tuple[Any, Any]:
        """Several layers at once, as [option, position, layer]."""
        part = slice(layers.start, layers.stop)
        ahead = kernel.sky.ahead(following.reshape(-1, patterns)).reshape(len(layers), -1)
        worth = kernel.stay @ ahead.T.reshape(memories, -1)
        worth = worth.reshape(-1, kernel.positions, len(layers))
        worth += extra
        own = np.subtract(first + np.array(layers), bias[part].T, order="C")
        chosen = options[part].T.astype(np.intp, order="C")
        taken = worth.take(chosen * own.size + np.arange(own.size).reshape(own.shape)) + own
        return (worth.min(axis=0) + own if optimal else taken).min(), taken.max()

    last, step = len(bias) - 1, max(1, min(_LAYERS_AT_ONCE, _VALUES_AT_ONCE // extra.size))
    chunks = (range(start, min(start + step, last)) for start in range(0, last, step))
    ends = [residuals(chunk, bias[chunk.start + 1 : chunk.stop + 1]) for chunk in chunks]
    low_end, high_end = (residuals(range(last, last + 1), bias[-1] + slope) for slope in tail)
    lows, highs = np.array([*ends, (low_end[0], high_end[1])]).T
    size = 2 * max(bias.max(), -bias.min()) + top + max(np.abs(slope).max() for slope in tail)
    allowance = _allowance(kernel, bias, size)
    return rational(lows.min()) - allowance, rational(highs.max()) + allowance
