"""The operators of both languages: what each takes, gives and means."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from aoecheck.models.languages import scalars
from aoecheck.models.languages.scalars import Number, Rounded, Undefined
from aoecheck.support.rationals import Array


class Type(Enum):
    BOOL = "a Boolean"
    INT = "an integer"
    REAL = "a real number"
    PATH = "a path formula"

    def accepts(self, other: "Type") -> bool:
        return other is self or (self, other) in ((Type.REAL, Type.INT), (Type.PATH, Type.BOOL))


@dataclass(frozen=True, eq=False)
class Operator:
    name: str
    takes: Type | None  # the widest type of an operand; None for any two that are alike
    gives: Type | None  # None for the widest type among the operands
    exact: Callable[..., Number | Rounded] | None = None
    on_arrays: Callable[..., Array] | None = None  # for Booleans and 64-bit integers
    size: Callable[..., int] = max  # a bound on the result's size, from those on the operands
    can_fail: bool = False

    def apply(self, *numbers: Number) -> Number | Rounded:
        """Raises `Undefined` where there is no value."""
        assert self.exact is not None
        if not all(map(scalars.is_finite, numbers)):
            return self._apply_to_infinite(*numbers)
        result = self.exact(*numbers)
        if isinstance(result, bool | float | Rounded):
            return result
        if scalars.bit_length(result) > scalars.MOST_BITS:
            return scalars.rounded(result)
        return result

    def _apply_to_infinite(self, *numbers: Number) -> Number:
        function = self.on_arrays or _ON_FLOATS.get(self)
        if function is None or self.gives is Type.INT:
            raise Undefined(
                f"{self.name} of a value that is infinite or undefined. "
                "Look for a division by zero."
            )
        floats = [scalars.as_float(number) for number in numbers]
        with np.errstate(all="ignore"):
            result = function(*floats).item()
        if self.gives is Type.BOOL:
            return result
        if self in (MIN, MAX) and math.isfinite(result):
            return numbers[floats.index(result)]
        return scalars.from_float(result)


def _same(value: Number) -> Number:
    return value


def _implies(left: Array, right: Array) -> Array:
    return ~left | right


def _logical(name: str, on_arrays: Callable[..., Array]) -> Operator:
    return Operator(name, Type.PATH, None, on_arrays=on_arrays)


def _to_whole(name: str, exact: Callable[..., Number]) -> Operator:
    return Operator(name, Type.REAL, Type.INT, exact, _same, can_fail=True)


NOT = _logical("!", np.logical_not)
AND = _logical("&", np.logical_and)
OR = _logical("|", np.logical_or)
IMPLIES = _logical("=>", _implies)
IFF = _logical("<=>", np.equal)
CONDITIONAL = Operator("? :", None, None)

EQUAL = Operator("=", None, Type.BOOL, operator.eq, np.equal)
UNEQUAL = Operator("!=", None, Type.BOOL, operator.ne, np.not_equal)
LESS = Operator("<", Type.REAL, Type.BOOL, operator.lt, np.less)
AT_MOST = Operator("<=", Type.REAL, Type.BOOL, operator.le, np.less_equal)
MORE = Operator(">", Type.REAL, Type.BOOL, operator.gt, np.greater)
AT_LEAST = Operator(">=", Type.REAL, Type.BOOL, operator.ge, np.greater_equal)
COMPARISONS = (EQUAL, UNEQUAL, LESS, AT_MOST, MORE, AT_LEAST)

AS_REAL = Operator("double", Type.REAL, Type.REAL, _same, np.positive)
NEGATE = Operator("-", Type.REAL, None, operator.neg, np.negative)
ADD = Operator("+", Type.REAL, None, operator.add, np.add, sum)
SUBTRACT = Operator("-", Type.REAL, None, operator.sub, np.subtract, sum)
MULTIPLY = Operator("*", Type.REAL, None, operator.mul, np.multiply, math.prod)
MIN = Operator("min", Type.REAL, None, min, np.minimum)
MAX = Operator("max", Type.REAL, None, max, np.maximum)
ABS = Operator("abs", Type.REAL, None, abs, np.abs)
SIGN = Operator("sgn", Type.REAL, Type.INT, scalars.sign, np.sign, can_fail=True)
FLOOR = _to_whole("floor", scalars.floor)
CEILING = _to_whole("ceil", scalars.ceiling)
ROUND = _to_whole("round", scalars.nearest)
TRUNCATE = _to_whole("trc", scalars.truncate)

DIVIDE = Operator("/", Type.REAL, Type.REAL, scalars.divide, can_fail=True)
MODULO = Operator("mod", Type.INT, Type.INT, scalars.modulo, can_fail=True)
REMAINDER = Operator("%", Type.REAL, None, scalars.remainder, can_fail=True)
WHOLE_POWER = Operator("pow", Type.INT, Type.INT, scalars.whole_power, can_fail=True)
# Of two integers this is typed as one, since JANI files that tools write rely on that. It may
# still be a fraction, so whatever needs a whole number checks that it has one.
POWER = Operator("pow", Type.REAL, None, scalars.power, can_fail=True)
LOGARITHM = Operator("log", Type.REAL, Type.REAL, scalars.logarithm, can_fail=True)

_ON_FLOATS: dict[Operator, Callable[..., Array]] = {DIVIDE: np.divide, POWER: np.power}
