"""A bias that runs in straight lines over long stretches of the AoE.

Where the policy does not change, cost + the next bias - bias is then a straight line too, for each
action. So Bellman's inequality holds along a piece if it holds at both ends, with the line itself
taken for the next bias. The line must end no higher than the layer that really follows it.
"""

import numpy as np
from gmpy2 import mpq

from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import Arithmetic, Array, exactly
from aoecheck.verification.checker.inequalities import Inequalities
from aoecheck.verification.checker.lookahead import Lookahead
from aoecheck.verification.checker.verdicts import Rational, Refuted
from aoecheck.verification.checker.witnesses import Pieces

_LARGEST = 2.0**900  # below which nothing overflows
_UNDERFLOW = mpq(1, 2**1000)
_FURTHER_ROUNDINGS = 4  # for the step along the line, and for taking the bias off


def cross_pieces(
    inequalities: Inequalities,
    pieces: Pieces,
    gain: Rational,
    lookahead: Lookahead,
    arithmetic: Arithmetic,
    relative_error: Rational,
    fixed_size: Rational,
) -> Array | None:
    """The layer at the start of the lowest piece, or None if this arithmetic cannot tell."""
    knots = [*pieces.since.tolist(), inequalities.values.first]
    _require_joined(inequalities, pieces, knots)
    relative_error += _FURTHER_ROUNDINGS * arithmetic.unit
    for number, since in enumerate(knots[:-1]):
        progress(f"Checking the pieces in {arithmetic.name}", number, len(knots))
        until = knots[number + 1]
        largest = max(np.abs(pieces.start[number]).max(), np.abs(pieces.end[number]).max())
        if not arithmetic.is_exact and max(largest, fixed_size) > _LARGEST:
            return None
        start = _held_in(pieces.start[number], arithmetic)
        end = _held_in(pieces.end[number], arithmetic)
        step = (end - start) / (until - since)
        allowance = 0
        if not arithmetic.is_exact:
            allowance = relative_error * (4 * mpq(largest) + fixed_size) + _UNDERFLOW
        # A piece of one slot has no second end.
        ends = [(since, start), (until, end)][: until - since]
        for aoe, bias in ends:
            residuals = lookahead(bias + step, since) - bias
            worst = int(residuals.argmin())
            spare = exactly(residuals[worst]) + inequalities.cost.of_aoe(aoe) - gain
            if spare >= allowance:
                continue
            if spare >= -allowance:
                return None
            where = inequalities.choices.positions.name(worst, aoe)
            raise Refuted(f"the inequality fails on the straight piece that reaches {where}")
    return _held_in(pieces.start[0], arithmetic)


def _require_joined(inequalities: Inequalities, pieces: Pieces, knots: list[int]) -> None:
    plan = inequalities.plan
    if inequalities.cost.steady_aoe > knots[0]:
        raise Refuted("the cost is not a straight line where the bias is")
    if plan is not None:
        changes = plan.since[(knots[0] < plan.since) & (plan.since < knots[-1])]
        if not np.isin(changes, knots).all():
            raise Refuted("the policy changes within a straight piece")
    above = inequalities.values.bias[0]
    meets_top = all(mpq(end) <= bias for end, bias in zip(pieces.end[-1], above, strict=True))
    if not (meets_top and (pieces.end[:-1] <= pieces.start[1:]).all()):
        raise Refuted("a straight piece ends above the layer that follows it")


def _held_in(floats: Array, arithmetic: Arithmetic) -> Array:
    """Every arithmetic holds a float exactly."""
    if arithmetic.is_exact:
        return np.array([mpq(value) for value in floats.tolist()], dtype=object)
    return floats.astype(arithmetic.dtype)
