"""The sweep that rebuilds the layers which a short witness leaves out.

Each layer is computed from the one above as bias = cost + the next bias - gain, rounded down. So
Bellman's inequality holds in it by construction, if the values that were assumed to follow a
delivery are no higher than the ones that the sweep itself finds there. That is what is checked.

In floats, no term of a layer's value passes through more than n roundings. The error is then at
most n u / (1 - n u) times the sum of the terms' sizes, where u is the unit of rounding (Higham,
Accuracy and Stability of Numerical Algorithms, section 3.1). That much is taken off every value.
"""

from collections import defaultdict

import numpy as np
from gmpy2 import mpq

from aoecheck.support.progress import progress
from aoecheck.verification.checker.arithmetic import MISSING, Arithmetic, Array, exactly, shortened
from aoecheck.verification.checker.inequalities import Inequalities
from aoecheck.verification.checker.lookahead import Lookahead
from aoecheck.verification.checker.straight_pieces import cross_pieces
from aoecheck.verification.checker.verdicts import Rational, Refuted
from aoecheck.verification.checker.witnesses import Short

# Each of the three sums also has its chances converted (2) and multiplied (1), less one addition.
# Then the stored values are converted (2), two numbers are added, and 2 cover 1 / (1 - n u).
_FURTHER_ROUNDINGS = 3 * 2 + 2 + 2 + 2
_UNDERFLOW = mpq(1, 2**1000)  # far more than all that it can lose in a layer
_LARGEST = 2**1000  # below which nothing overflows


def descend(inequalities: Inequalities, short: Short, arithmetic: Arithmetic) -> bool:
    """Whether the sweep confirms the resets. False means that this arithmetic is too rough to
    tell, and `Refuted` that a finer one would not help."""
    try:
        with np.errstate(all="ignore"):
            return _descend(inequalities, short, arithmetic)
    except OverflowError:
        return False


def _descend(inequalities: Inequalities, short: Short, arithmetic: Arithmetic) -> bool:
    positions = inequalities.choices.positions
    first = inequalities.values.first
    memories_at = defaultdict(list)
    for reset in short.resets:
        memories_at[reset.aoe].append(reset)

    fixed = inequalities.fixed_part()
    lookahead = Lookahead(inequalities.choices, inequalities.plan, fixed, arithmetic)
    relative_error = (lookahead.longest_sums + _FURTHER_ROUNDINGS) * arithmetic.unit
    fixed_size = max((abs(number) for number in fixed if number is not MISSING), default=0)
    layer = arithmetic.of(inequalities.values.bias[0])
    if short.pieces is not None:
        crossed = cross_pieces(
            inequalities,
            short.pieces,
            short.gain,
            lookahead,
            arithmetic,
            relative_error,
            fixed_size,
        )
        if crossed is None:
            return False
        layer = crossed
        first = int(short.pieces.since[0])
    taken_off = 0
    lowest = min(memories_at, default=first)
    for aoe in range(first - 1, lowest - 1, -1):
        progress(f"Sweeping down in {arithmetic.name}", first - 1 - aoe, first - lowest)
        rest = inequalities.cost.of_aoe(aoe) - short.gain
        if arithmetic.is_exact:
            layer = shortened(lookahead(layer, aoe) + rest)
        else:
            size = _size(layer) + fixed_size + abs(rest)
            if not size < _LARGEST:
                return False
            allowance = relative_error * size + _UNDERFLOW
            layer = lookahead(layer, aoe) + arithmetic.of(np.array([rest - allowance]))
            taken_off += allowance
        for reset in memories_at.get(aoe, ()):
            found = layer.reshape(positions.shape)[reset.memory]
            for pattern, assumed in enumerate(short.resets[reset]):
                swept = exactly(found[pattern])
                if swept >= assumed:
                    continue
                if swept + 2 * taken_off >= assumed:
                    return False
                where = positions.name(reset.memory * len(found) + pattern, aoe)
                raise Refuted(f"the sweep does not reach the value stored for {where}")
    return True


def _size(layer: Array) -> Rational:
    """The largest magnitude, leaving out the states that have no value."""
    largest = np.abs(layer).max(initial=0, where=layer > -np.inf)
    return mpq(*largest.as_integer_ratio())
