"""Carries out the assignments of a batch of moves."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from aoecheck.models.languages.batch import Batch, Columns, Context
from aoecheck.models.languages.explorer.ledger import Ledger
from aoecheck.models.languages.explorer.state_table import Layout, groups
from aoecheck.models.languages.network import Assignment, Branch, Network
from aoecheck.models.languages.operators import Type
from aoecheck.models.languages.scalars import as_float
from aoecheck.models.languages.values import Values
from aoecheck.support.rationals import Array


@dataclass(frozen=True)
class Aftermath:
    """By move: the next state, and the ledger's codes for the step variables followed."""

    states: Array
    step_codes: dict[str, Array]


class Effects:
    def __init__(
        self, network: Network, branches: Sequence[Branch], context: Context, ledger: Ledger
    ) -> None:
        self.layout = Layout(network.variables)
        self._context = context
        self._ledger = ledger
        self._step_variables = {variable.name: variable for variable in network.step_variables}
        self._contested = _contested(network)
        by_level: defaultdict[int, dict[int, list[Assignment]]] = defaultdict(dict)
        for number, branch in enumerate(branches):
            for assignment in branch.assignments:
                by_level[assignment.level].setdefault(number, []).append(assignment)
        self._levels = [by_level[level] for level in sorted(by_level)]

    def perform(
        self, states: Array, source: Array, branches: Array, wanted: Collection[str] = ()
    ) -> Aftermath:
        """Each move starts in `states[source]`. `wanted` names the step variables to follow."""
        followed = self._step_variables if len(self._levels) > 1 else wanted
        step_codes = {
            name: self._ledger.codes([self._step_variables[name].default]).repeat(len(source))
            for name in followed
        }
        after = Aftermath(states[source], step_codes)
        moves = [group for party in branches.T for group in groups(party)]
        for level in self._levels:
            columns = self.columns(Aftermath(after.states.copy(), step_codes), states, source)
            written = {name: np.zeros(len(source), dtype=bool) for name in self._contested}
            for number, rows in moves:
                if number not in level:
                    continue
                batch = Batch(self._context, columns, rows)
                for assignment in level[number]:
                    if assignment.variable in written:
                        _require_first(assignment, batch, written[assignment.variable])
                    self._assign(assignment, batch, after)
        return after

    def columns(self, after: Aftermath, states: Array, source: Array) -> Columns:
        """The variables part of the way through the moves. Errors name the state before them."""
        values = self.layout.values(after.states)
        for name, variable in self._step_variables.items():
            if name in after.step_codes:
                numbers = self._ledger.rationals(after.step_codes[name])
                values[name] = Values.coded(numbers.codes, numbers.table.tolist())
            else:
                values[name] = Values.single(variable.default)
                values[name].data = np.broadcast_to(values[name].data, len(source))
        return Columns(values, lambda state: self.layout.name(states[state]), source)

    def _assign(self, assignment: Assignment, batch: Batch, after: Aftermath) -> None:
        name = assignment.variable
        if name in self.layout.place:
            after.states[batch.rows, self.layout.place[name]] = self._in_range(assignment, batch)
        elif name in after.step_codes:
            codes, numbers = batch.numbers(assignment.value, assignment.place)
            after.step_codes[name][batch.rows] = self._ledger.codes(numbers)[codes]

    def _in_range(self, assignment: Assignment, batch: Batch) -> Array:
        variable = self.layout.variables[self.layout.place[assignment.variable]]
        values = batch.values(assignment.value)
        data = values.data
        if variable.type is Type.BOOL:
            return data
        if values.table is None:
            if len(data) == 1 and variable.low <= data[0] <= variable.high:
                return data
            if variable.low <= data.min() and data.max() <= variable.high:
                return data
        codes, numbers = batch.numbers(assignment.value, assignment.place)
        fits = np.array(
            [n.denominator == 1 and variable.low <= n <= variable.high for n in numbers]
        )
        if fits.all():
            return np.array([int(number) for number in numbers])[codes]
        wrong = ~fits[codes]
        value = as_float(numbers[codes[wrong.argmax()]])
        raise batch.fault(
            wrong,
            assignment.place,
            f"an out-of-bounds update gives {variable.name} the value {value:.16g}, outside its "
            f"range [{variable.low}..{variable.high}]. Widen the range, or guard the update.",
        )


def _contested(network: Network) -> set[str]:
    """The variables that two parties of one joint might both assign."""
    contested: set[str] = set()
    for joint in network.joints:
        seen: set[str] = set()
        for party in joint.parties:
            branches = (branch for command in party for branch in command.branches)
            names = {part.variable for branch in branches for part in branch.assignments}
            contested |= seen & names
            seen |= names
    return contested


def _require_first(assignment: Assignment, batch: Batch, written: Array) -> None:
    if written[batch.rows].any():
        cause = (
            f"{assignment.variable} is also assigned by a command that synchronises with this "
            "one. Assign it in only one of them."
        )
        raise batch.fault(written[batch.rows], assignment.place, cause)
    written[batch.rows] = True
