"""Evaluates expressions in a batch of states at once, exactly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from gmpy2 import mpq

from aoecheck.models.languages.expressions import Expression, Failure, Literal, Operation, Variable
from aoecheck.models.languages.locations import Place
from aoecheck.models.languages.operators import AND, CONDITIONAL, IMPLIES, OR, Operator, Type
from aoecheck.models.languages.remarks import Level, Remarks, graver, only_where
from aoecheck.models.languages.scalars import Number, Rounded, Undefined, is_finite
from aoecheck.models.languages.values import LARGEST_INTEGER, Values, select, tabulate
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array

_NEEDS_RIGHT_WHEN = {AND: True, IMPLIES: True, OR: False}
_NOT_FINITE = "this is infinite or undefined: a division by zero. Guard against that."


class StateFault(InputError):
    """An error that arises in some states only."""

    states: Array  # as `Columns.origin` numbers them


@dataclass(frozen=True)
class Context:
    """What all the batches of one model share."""

    remarks: Remarks = field(default_factory=Remarks)
    constants: dict[Expression, Values] = field(default_factory=dict)

    def constant(self, expression: Expression, place: Place, what: str) -> bool | Number:
        if not expression.is_constant:
            raise place.error(f"{what} depends on a variable. Use only constants there.")
        nowhere = Columns({}, lambda _: "")
        values = Batch(self, nowhere, np.zeros(1, dtype=int)).values(expression)
        if expression.type is Type.BOOL:
            return bool(values.data[0])
        return values.distinct()[1][0]


@dataclass(frozen=True)
class Columns:
    """The variables' values, by row."""

    by_name: Mapping[str, Values]
    state_name: Callable[[int], str]
    origin: Array | None = None  # by row, the state to blame for an error, if not the row itself


class Batch:
    def __init__(self, context: Context, columns: Columns, rows: Array) -> None:
        self.context = context
        self.columns = columns
        self.rows = rows
        self._known: dict[Expression, Values] = {}

    def take(self, places: Array) -> "Batch":
        return Batch(self.context, self.columns, self.rows[places])

    def fault(self, where: Array, place: Place, cause: str) -> StateFault:
        """An error in the states that the mask `where` picks, which names the first of them."""
        states = self.rows[self.spread(where)]
        if self.columns.origin is not None:
            states = self.columns.origin[states]
        fault = StateFault(place.message(cause, self.columns.state_name(int(states[0]))))
        fault.states = states
        return fault

    def spread(self, data: Array) -> Array:
        return data if len(data) == len(self.rows) else data.repeat(len(self.rows))

    def truth(self, expression: Expression) -> Array:
        return self.spread(self.values(expression).data)

    def numbers(self, expression: Expression, place: Place) -> tuple[Array, list[Number]]:
        """The finite numbers that the expression takes, and by state a code into them."""
        values = self.values(expression)
        codes, numbers = values.distinct()
        if not all(map(is_finite, numbers)):
            wrong = ~np.array([is_finite(number) for number in numbers])[codes]
            if values.marks is not None:
                code = self.spread(values.marks)[self.spread(wrong)][0]
                place = self.context.remarks[code].place if code else place
            raise self.fault(wrong, place, _NOT_FINITE)
        return self.spread(codes), numbers

    def values(self, expression: Expression) -> Values:
        """Raises if the expression has no value in one of the states."""
        values = self._evaluate(expression)
        if values.marks is not None and (code := int(values.marks.max())):
            remark = self.context.remarks[code]
            if remark.level is Level.FATAL:
                raise self.fault(values.marks == code, remark.place, remark.cause)
            self.context.remarks.count(values.marks)
        return values

    def _evaluate(self, root: Expression) -> Values:
        known = self._known
        constants = self.context.constants
        pending = [root]
        while root not in known:
            node = pending[-1]
            found = constants.get(node) or self._step(node)
            if isinstance(found, Values):
                known[pending.pop()] = found
                if node.is_constant:
                    constants[node] = found
            else:
                pending.append(found)
        return known[root]

    def _step(self, node: Expression) -> Values | Expression:
        """The node's values, or else the operand that must be evaluated first."""
        if not isinstance(node, Operation):
            return self._leaf(node)
        if node.operands[0] not in self._known:
            return node.operands[0]
        if node.operator in _NEEDS_RIGHT_WHEN:
            return self._connective(node)
        if node.operator is CONDITIONAL:
            return self._conditional(node)
        if node.operands[-1] not in self._known:
            return node.operands[-1]
        return self._computed(node, [self._known[operand] for operand in node.operands])

    def _leaf(self, node: Expression) -> Values:
        if isinstance(node, Variable):
            column = self.columns.by_name[node.name]
            kind = bool if node.type is Type.BOOL else np.int64
            return Values(column.data[self.rows].astype(kind), column.table, column.size)
        if isinstance(node, Failure):
            values = Values.single(True if node.type is Type.BOOL else mpq(1))
            code = self.context.remarks.code(Level.FATAL, node.place, node.cause)
            return replace(values, marks=np.array([code]))
        assert isinstance(node, Literal)
        values = Values.single(node.value)
        if node.rounded_at is not None:
            values.marks = np.array([self.context.remarks.code(Level.ROUNDED, node.rounded_at)])
        return values

    def _connective(self, node: Operation) -> Values | Expression:
        first, second = node.operands
        left = self._known[first]
        needed = left.data if _NEEDS_RIGHT_WHEN[node.operator] else ~left.data
        if not np.count_nonzero(needed):
            return Values(~left.data, marks=left.marks) if node.operator is IMPLIES else left
        if second not in self._known:
            return second
        right = self._known[second]
        marks = graver(left.marks, only_where(needed, right.marks))
        assert node.operator.on_arrays is not None
        return Values(node.operator.on_arrays(left.data, right.data), marks=marks)

    def _conditional(self, node: Operation) -> Values | Expression:
        test, first, second = node.operands
        condition = self._known[test]
        holds = np.count_nonzero(condition.data)
        if holds and first not in self._known:
            return first
        if holds < len(condition.data) and second not in self._known:
            return second
        if holds in (0, len(condition.data)):
            taken = self._known[first if holds else second]
            return Values(taken.data, taken.table, taken.size, graver(condition.marks, taken.marks))
        then = self._known[first]
        otherwise = self._known[second]
        result = select(condition.data, then, otherwise)
        result.marks = graver(condition.marks, only_where(condition.data, then.marks))
        result.marks = graver(result.marks, only_where(~condition.data, otherwise.marks))
        return result

    def _computed(self, node: Operation, operands: list[Values]) -> Values:
        operator = node.operator
        marks = graver(operands[0].marks, operands[-1].marks)
        if operator.on_arrays and operands[0].table is None and operands[-1].table is None:
            size = operator.size([operand.size for operand in operands])
            if size <= LARGEST_INTEGER:
                data = operator.on_arrays(*[operand.data for operand in operands])
                return Values(data, None, size, marks)
        codes, results = tabulate(partial(self._marked, operator, node), operands)
        numbers, found = zip(*results, strict=True)
        values = Values.coded(codes, numbers)
        values.marks = graver(marks, np.array(found)[codes] if any(found) else None)
        return values

    def _marked(self, operator: Operator, node: Operation, *numbers: Number) -> tuple[Number, int]:
        """The result for one set of operands, and its mark."""
        remarks = self.context.remarks
        try:
            result = operator.apply(*numbers)
        except Undefined as error:
            return mpq(1), remarks.code(Level.FATAL, node.place, str(error))
        if isinstance(result, Rounded):
            return result.value, remarks.code(Level.ROUNDED, node.place)
        if not is_finite(result) and all(map(is_finite, numbers)):
            return result, remarks.code(Level.INFINITE, node.place)
        return result, 0
