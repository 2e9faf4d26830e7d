"""How a claim fails, when bounds count as closed, and what a check finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from aoecheck.support.errors import AoecheckError

Rational = Any  # gmpy2's mpq, which comes with no type hints
Verdict = Literal["verified", "inconclusive", "refuted"]

# No bounds around 0 have a small relative width, so there the tolerance times this is absolute.
_SCALE_AT_ZERO = 1e-6


class Refuted(AoecheckError):
    """The witnesses do not prove the claim. The message names the state that breaks."""


class Range(NamedTuple):
    """Claimed bounds. Each is a rational, or an infinite float that is only ever compared."""

    lower: Rational
    upper: Rational


@dataclass(frozen=True, kw_only=True)
class Finding:
    """`inconclusive` means that the bounds are proved, but are wider than the tolerance."""

    verdict: Verdict
    claim: str
    bounds: Range
    tolerance: float
    subject: Mapping[str, object]  # what the claim is about, as the checker understood it
    arithmetic: str  # what the inequalities were checked in
    problem: str | None = None  # why the verdict is not `verified`
    caveats: tuple[str, ...] = ()  # what a reader might take to be proved, and is not


def is_closed(lower: float, upper: float, tolerance: float) -> bool:
    """Whether the bounds are within the relative tolerance. A NaN never is."""
    if lower == upper:
        return True
    if not -math.inf < lower < upper < math.inf:
        return False
    scale = _SCALE_AT_ZERO if lower <= 0 <= upper else min(abs(lower), abs(upper))
    return bool(upper - lower <= tolerance * scale)
