"""The initial states: every valuation that the variables and the initial condition allow."""

from dataclasses import dataclass

import numpy as np

from aoecheck.models.languages import operators
from aoecheck.models.languages.batch import Batch, Context, StateFault
from aoecheck.models.languages.explorer.allowance import Allowance
from aoecheck.models.languages.explorer.state_table import Layout
from aoecheck.models.languages.expressions import Expression, Operation, Variable, nodes
from aoecheck.models.languages.network import UNBOUNDED, Network
from aoecheck.models.languages.operators import Operator, Type
from aoecheck.models.languages.scalars import ceiling, floor, is_finite
from aoecheck.support.rationals import Array

_CHUNK = 2**16
_MOST_TRIED = 2**27  # valuations
_MOST_CASES = 10**5
_MIRRORED = {
    operators.EQUAL: operators.EQUAL,
    operators.LESS: operators.MORE,
    operators.AT_MOST: operators.AT_LEAST,
    operators.MORE: operators.LESS,
    operators.AT_LEAST: operators.AT_MOST,
}


@dataclass(frozen=True)
class _Case:
    """A box of valuations, and the conditions that they must all meet."""

    ranges: dict[str, range]
    conditions: list[Expression]


def initial_states(network: Network, layout: Layout, allowance: Allowance) -> Array:
    """The condition is taken apart to narrow the search. What is found is then tested whole."""
    ranges = {}
    for variable in network.variables:
        fixed = variable.initial
        ends = (variable.low, variable.high) if fixed is None else (fixed, fixed)
        ranges[variable.name] = range(ends[0], ends[1] + 1)
    search = _Search(network, layout, allowance)
    found = [layout.blank(0)]
    pending = [_Case(ranges, _split(network.initial_condition, operators.AND))]
    while pending:
        allowance.require_time()
        case = search.narrowed(pending.pop())
        if alternatives := search.alternatives(case):
            pending += alternatives
        else:
            found.append(search.valuations(case))
    states = np.concatenate(found)
    kept = [states[:0]]
    for start in range(0, len(states), _CHUNK):
        chunk = states[start : start + _CHUNK]
        batch = Batch(network.context, layout.columns(chunk), np.arange(len(chunk)))
        kept.append(chunk[batch.truth(network.initial_condition)])
    states = np.concatenate(kept)
    if not len(states):
        raise network.place.error("no state meets the initial condition. Widen it.")
    return states


def _split(root: Expression, operator: Operator) -> list[Expression]:
    """The terms of a conjunction or a disjunction."""
    terms = []
    seen = set()
    pending = [root]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, Operation) and node.operator is operator:
            pending.extend(reversed(node.operands))
        else:
            terms.append(node)
    return terms


class _Search:
    def __init__(self, network: Network, layout: Layout, allowance: Allowance) -> None:
        self._network = network
        self._layout = layout
        self._allowance = allowance
        self._context = Context()
        self._tried = 0
        self._kept = 0
        self._cases = 0

    def narrowed(self, case: _Case) -> _Case:
        """With each comparison of a variable and a constant applied to the variable's range."""
        ranges = dict(case.ranges)
        for condition in case.conditions:
            if not isinstance(condition, Operation) or condition.operator not in _MIRRORED:
                continue
            relation = condition.operator
            left, right = condition.operands
            if left.is_constant:
                relation = _MIRRORED[relation]
                right, left = condition.operands
            if isinstance(left, Variable) and left.type is Type.INT and right.is_constant:
                ranges[left.name] = self._within(ranges[left.name], relation, right)
        return _Case(ranges, case.conditions)

    def _within(self, span: range, relation: Operator, bound: Expression) -> range:
        try:
            value = self._context.constant(bound, self._network.place, "the bound")
        except StateFault:
            return span
        if not is_finite(value):
            return span
        start = span.start
        stop = span.stop
        if relation in (operators.EQUAL, operators.AT_LEAST):
            start = max(start, int(ceiling(value)))
        if relation in (operators.EQUAL, operators.AT_MOST):
            stop = min(stop, int(floor(value)) + 1)
        if relation is operators.MORE:
            start = max(start, int(floor(value)) + 1)
        if relation is operators.LESS:
            stop = min(stop, int(ceiling(value)))
        return range(start, stop) if start < stop else range(0)

    def alternatives(self, case: _Case) -> list[_Case]:
        """One case for each side of a disjunction, if the box is too large to try in full."""
        size = 1
        for span in case.ranges.values():
            size *= len(span)
        if size <= _CHUNK or self._cases > _MOST_CASES:
            return []
        for condition in case.conditions:
            terms = _split(condition, operators.OR)
            # A disjunction over a few small variables is better tried as it stands.
            if len(terms) > 1 and self._breadth(condition, case) > _CHUNK:
                self._cases += len(terms)
                rest = [other for other in case.conditions if other is not condition]
                return [_Case(case.ranges, rest + _split(term, operators.AND)) for term in terms]
        return []

    def _breadth(self, condition: Expression, case: _Case) -> int:
        size = 1
        for name in _variables(condition):
            size *= len(case.ranges[name])
        return size

    def valuations(self, case: _Case) -> Array:
        """Tries one variable after another, and each condition once its variables have values."""
        states = self._layout.blank(int(all(case.ranges.values())))
        waiting = {condition: _variables(condition) for condition in case.conditions}
        for variable in sorted(self._network.variables, key=lambda v: len(case.ranges[v.name])):
            span = case.ranges[variable.name]
            self._tried += len(states) * len(span)
            if self._tried > _MOST_TRIED:
                remedy = "Give it a range" if len(span) > UNBOUNDED // 2 else "Narrow it"
                raise self._network.place.error(
                    f"too large: there are too many initial values to try for {variable.name}. "
                    f"{remedy}, or compare it with a constant in the initial condition."
                )
            for names in waiting.values():
                names.discard(variable.name)
            ready = [condition for condition, names in waiting.items() if not names]
            waiting = {condition: names for condition, names in waiting.items() if names}
            states = self._extended(states, variable.name, span, ready)
        self._kept += len(states)
        return states

    def _extended(self, states: Array, name: str, span: range, ready: list[Expression]) -> Array:
        kept = [states[:0]]
        count = self._kept
        total = len(states) * len(span)
        for start in range(0, total, _CHUNK):
            parent, offset = np.divmod(np.arange(start, min(start + _CHUNK, total)), len(span))
            chunk = states[parent]
            chunk[:, self._layout.place[name]] = span.start + offset
            for condition in ready:
                chunk = self._passing(chunk, condition)
            kept.append(chunk)
            count += len(chunk)
            self._allowance.require(count, count)
        return np.concatenate(kept)

    def _passing(self, states: Array, condition: Expression) -> Array:
        if not len(states):
            return states
        batch = Batch(self._context, self._layout.columns(states), np.arange(len(states)))
        try:
            return states[batch.truth(condition)]
        except StateFault:
            return states  # Another term may guard this one. The final test decides.


def _variables(expression: Expression) -> set[str]:
    return {node.name for node in nodes(expression) if isinstance(node, Variable)}
