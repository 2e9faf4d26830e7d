"""Every crossing of zero by a smooth function of time.

A function whose second derivative is at most c in size stays within c h² / 8 of its chord over a
step of length h. So a step whose ends are both further from zero than that, on one side, hides no
crossing. Every other step is halved, down to a millisecond.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from aoecheck.visibility.timeline import Floats, Interval, merged

_FIRST_STEP_SECONDS = 256
_LAST_STEP_SECONDS = 0.001


def times_above(
    height: Callable[[Floats], Floats], curvature: float, window: Interval
) -> list[Interval]:
    """When `height` is 0 or more, to the millisecond.

    Args:
        height: takes times in seconds from the start of the window, in order.
        curvature: a bound on the size of its second derivative, per second squared.
        window: the first and the last time, in seconds.
    """
    first, last = window
    length = float(last - first)
    times = np.linspace(0, length, 2 + int(length / _FIRST_STEP_SECONDS))
    heights = height(times)
    edges = [first] if heights[0] >= 0 else []
    for crossing in _crossings(height, curvature, times, heights):
        edges.append(min(first + Fraction(round(1000 * crossing), 1000), last))
    if heights[-1] >= 0:
        edges.append(last)
    return merged(zip(edges[::2], edges[1::2], strict=True))


def _crossings(
    height: Callable[[Floats], Floats], curvature: float, times: Floats, heights: Floats
) -> list[float]:
    step = times[1] - times[0]
    starts = times[:-1]
    before = heights[:-1]
    after = heights[1:]
    while step > _LAST_STEP_SECONDS and len(starts):
        is_near = np.minimum(abs(before), abs(after)) <= curvature * step**2 / 8
        in_doubt = is_near | ((before >= 0) != (after >= 0))
        step /= 2
        middles = starts[in_doubt] + step
        between = height(middles)
        starts = _interleaved(starts[in_doubt], middles)
        before = _interleaved(before[in_doubt], between)
        after = _interleaved(between, after[in_doubt])
    crosses = (before >= 0) != (after >= 0)
    share = before[crosses] / (before[crosses] - after[crosses])
    return list(starts[crosses] + step * share)


def _interleaved(even: Floats, odd: Floats) -> Floats:
    return np.column_stack((even, odd)).ravel()
