"""What the checkers share: how a claim fails, and when bounds count as closed."""

import math

from aoecheck.support.errors import AoecheckError

# No bounds around 0 have a small relative width, so there the tolerance times this is absolute.
_SCALE_AT_ZERO = 1e-6


class Refuted(AoecheckError):
    """The witnesses do not prove the claim. The message names the state that breaks."""


def is_closed(lower: float, upper: float, tolerance: float) -> bool:
    if lower == upper:
        return True
    scale = _SCALE_AT_ZERO if lower <= 0 <= upper else min(abs(lower), abs(upper))
    return math.isfinite(upper - lower) and upper - lower <= tolerance * scale
