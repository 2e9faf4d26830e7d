"""What the operators that can round or fail mean, for one set of operands.

A number is an exact rational. The exceptions are the infinities and NaN that a division by zero
gives, which are floats: as in PRISM, they may be compared, and `min(1, 1/0)` is 1.
"""

import math
from dataclasses import dataclass
from typing import Any

import gmpy2
from gmpy2 import mpfr, mpq

Number = Any  # an mpq, or a float that is not finite
MOST_BITS = 2**15  # of a numerator or a denominator: about 10,000 digits
_WORKING_BITS = 256
_LARGEST_ROOT = 10**4
_TOO_LARGE = "this number is too large: it has thousands of digits. Use a smaller one."


class Undefined(Exception):
    """The operation has no value. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Rounded:
    """Stands in for a value that is irrational, or too long to keep."""

    value: Number


def is_finite(number: Number) -> bool:
    return not isinstance(number, float)


def as_float(number: Number) -> float:
    """The nearest float, which may be infinite."""
    return float(mpfr(number))


def from_float(number: float) -> Number:
    """The shortest decimal that gives the float. NaN is always one object, so it can be a key."""
    if math.isnan(number):
        return math.nan
    return mpq(repr(number)) if math.isfinite(number) else number


def bit_length(number: Number) -> int:
    return int(max(number.numerator.bit_length(), number.denominator.bit_length()))


def rounded(value: Any) -> Rounded:
    """To the precision of a float, but over a far wider range."""
    value = mpfr(value)
    if gmpy2.is_infinite(value) or gmpy2.get_exp(value) > MOST_BITS // 2:
        raise Undefined(_TOO_LARGE)
    if gmpy2.get_exp(value) < -MOST_BITS // 2:
        return Rounded(mpq(0))
    is_float = abs(gmpy2.get_exp(value)) < 1000
    return Rounded(from_float(float(value)) if is_float else mpq(value))


def divide(left: Number, right: Number) -> Number:
    if right != 0:
        return left / right
    if left == 0:
        return math.nan
    return math.inf if left > 0 else -math.inf


def modulo(left: Number, right: Number) -> Number:
    if right <= 0:
        raise Undefined(f"mod by {right}: the divisor must be above 0. Guard against that.")
    return left % right


def remainder(left: Number, right: Number) -> Number:
    """JANI's %, which is Euclidean: never negative, whatever the signs."""
    if right == 0:
        raise Undefined("% by 0: a division by zero. Guard against that.")
    return left % abs(right)


def whole_power(base: Number, exponent: Number) -> Number:
    if exponent < 0:
        raise Undefined(
            f"a power of integers has the negative exponent {exponent}. "
            "Write the base as a decimal, such as 2.0."
        )
    result = power(base, exponent)
    if isinstance(result, Rounded):
        raise Undefined(_TOO_LARGE)
    return result


def power(base: Number, exponent: Number) -> Number | Rounded:
    if base == 0:
        return math.inf if exponent < 0 else mpq(int(exponent == 0))
    if base < 0 and exponent.denominator != 1:
        raise Undefined("a negative number has no fractional power. Guard against that.")
    if abs(base) == 1:
        return base if exponent.numerator % 2 else mpq(1)
    root = _exact_root(base, exponent.denominator)
    if root is not None and bit_length(root) * abs(exponent.numerator) <= MOST_BITS:
        return root ** int(exponent.numerator)
    with gmpy2.context(precision=_WORKING_BITS):
        close = mpfr(abs(base)) ** mpfr(exponent)
    return rounded(-close if base < 0 and exponent.numerator % 2 else close)


def _exact_root(number: Number, degree: int) -> Number | None:
    if degree == 1:
        return number
    if degree > _LARGEST_ROOT:
        return None
    top, top_is_exact = gmpy2.iroot(number.numerator, int(degree))
    bottom, bottom_is_exact = gmpy2.iroot(number.denominator, int(degree))
    return mpq(top, bottom) if top_is_exact and bottom_is_exact else None


def logarithm(number: Number, base: Number) -> Number | Rounded:
    if number < 0 or base <= 0 or base == 1:
        raise Undefined(
            "log needs a number of 0 or more, and a positive base other than 1. Guard against that."
        )
    if number == 0:
        return -math.inf if base > 1 else math.inf
    with gmpy2.context(precision=_WORKING_BITS + max(bit_length(number), bit_length(base))):
        close = gmpy2.log(mpfr(number)) / gmpy2.log(mpfr(base))
    guess = mpq(gmpy2.rint(close * 720720)) / 720720  # a multiple of every degree up to 16
    root = _exact_root(base, guess.denominator)
    if root is None or bit_length(root) * abs(guess.numerator) > 2 * MOST_BITS:
        return rounded(close)
    return guess if root ** int(guess.numerator) == number else rounded(close)


def floor(number: Number) -> Number:
    return mpq(number.numerator // number.denominator)


def ceiling(number: Number) -> Number:
    return -floor(-number)


def nearest(number: Number) -> Number:
    """Halves go up."""
    return floor(number + mpq(1, 2))


def truncate(number: Number) -> Number:
    return floor(number) if number >= 0 else ceiling(number)


def sign(number: Number) -> Number:
    return mpq(gmpy2.sign(number))
