"""Interval arithmetic: what an expression can be, for variables that range over a box.

A Boolean is an interval within [0, 1]. NaN stands for "not known", and compares as false.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aoecheck.models.languages import operators
from aoecheck.models.languages.batch import Context, StateFault
from aoecheck.models.languages.expressions import Expression, Operation, Variable, nodes
from aoecheck.models.languages.locations import Place
from aoecheck.models.languages.operators import Operator, Type
from aoecheck.models.languages.scalars import as_float
from aoecheck.support.rationals import Array

_EXACT_IN_FLOATS = 2.0**53
_ROUNDINGS = (operators.FLOOR, operators.CEILING, operators.ROUND, operators.TRUNCATE)


@dataclass(frozen=True)
class Interval:
    """By box."""

    low: Array
    high: Array

    def widened(self, is_whole: bool) -> "Interval":
        """So that it still holds the true value after rounding to floats."""
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        is_exact = is_whole & (size < _EXACT_IN_FLOATS)
        low = np.where(is_exact, self.low, np.nextafter(self.low, -np.inf))
        high = np.where(is_exact, self.high, np.nextafter(self.high, np.inf))
        return Interval(
            np.where(np.isfinite(size), low, np.nan), np.where(np.isfinite(size), high, np.nan)
        )


_UNKNOWN = Interval(np.array([np.nan]), np.array([np.nan]))
_EITHER = Interval(np.zeros(1), np.ones(1))


class Enclosure:
    def __init__(self, root: Expression, place: Place) -> None:
        self._root = root
        self._nodes = list(nodes(root))
        self.node_count = len(self._nodes)
        self.names = {node.name for node in self._nodes if isinstance(node, Variable)}
        context = Context()
        self._constants = {n: _constant(n, context, place) for n in self._nodes if n.is_constant}

    def over(self, boxes: Mapping[str, Interval]) -> Interval:
        known = dict(self._constants)
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if isinstance(node, Variable):
                    known[node] = boxes[node.name].widened(is_whole=True)
                elif isinstance(node, Operation) and not node.is_constant:
                    known[node] = _applied(node, [known[operand] for operand in node.operands])
                elif not node.is_constant:
                    known[node] = _unknown(node)
        return known[self._root]


def _unknown(node: Expression) -> Interval:
    return _EITHER if node.type is Type.BOOL else _UNKNOWN


def _constant(node: Expression, context: Context, place: Place) -> Interval:
    try:
        number = context.constant(node, place, "")
    except StateFault:
        return _unknown(node)
    value = np.array([as_float(number)])
    return Interval(value, value).widened(
        is_whole=not isinstance(number, float) and number.denominator == 1
    )


def _applied(node: Operation, parts: list[Interval]) -> Interval:
    operator = node.operator
    left = parts[0]
    right = parts[-1]
    if operator is operators.CONDITIONAL:
        then = parts[1]
        low = np.where(left.low == 1, then.low, np.minimum(then.low, right.low))
        high = np.where(left.low == 1, then.high, np.maximum(then.high, right.high))
        return Interval(
            np.where(left.high == 0, right.low, low), np.where(left.high == 0, right.high, high)
        )
    if node.type is Type.BOOL:
        return _logical(operator, left, right)
    if operator in (operators.MIN, operators.MAX):
        pick = np.minimum if operator is operators.MIN else np.maximum
        return Interval(pick(left.low, right.low), pick(left.high, right.high))
    if operator in _ROUNDINGS:
        return Interval(np.floor(left.low), np.ceil(left.high))
    if operator is operators.NEGATE:
        return Interval(-left.high, -left.low)
    if operator is operators.AS_REAL:
        return left
    if operator in (operators.ADD, operators.SUBTRACT, operators.MULTIPLY, operators.DIVIDE):
        # Each takes its extremes at the corners, unless it may divide by zero.
        function = operator.on_arrays or np.divide
        corners = [function(a, b) for a in (left.low, left.high) for b in (right.low, right.high)]
        if operator is operators.DIVIDE:
            corners.append(
                np.where(np.sign(right.low) * np.sign(right.high) > 0, corners[0], np.nan)
            )
        ends = Interval(
            functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
        )
        return ends.widened(is_whole=node.type is Type.INT)
    return _UNKNOWN


def _truth(surely: Array, surely_not: Array) -> Interval:
    return Interval(surely.astype(float), (~surely_not).astype(float))


def _negated(truth: Interval) -> Interval:
    return Interval(1 - truth.high, 1 - truth.low)


def _logical(operator: Operator, left: Interval, right: Interval) -> Interval:
    match operator:
        case operators.NOT:
            return _negated(left)
        case operators.AND:
            return Interval(np.minimum(left.low, right.low), np.minimum(left.high, right.high))
        case operators.OR:
            return Interval(np.maximum(left.low, right.low), np.maximum(left.high, right.high))
        case operators.IMPLIES:
            return _logical(operators.OR, _negated(left), right)
        case operators.LESS:
            return _truth(left.high < right.low, left.low >= right.high)
        case operators.MORE:
            return _logical(operators.LESS, right, left)
        case operators.AT_LEAST:
            return _negated(_logical(operators.LESS, left, right))
        case operators.AT_MOST:
            return _negated(_logical(operators.LESS, right, left))
        case operators.UNEQUAL:
            return _negated(_logical(operators.EQUAL, left, right))
    assert operator in (operators.EQUAL, operators.IFF)
    is_one_point = (left.low == right.high) & (left.high == right.low)
    return _truth(is_one_point, (left.high < right.low) | (right.high < left.low))
