"""From Storm's sparse model to our arrays. Runs in the child process."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.models.languages.model_file import ModelFile
from aoecheck.models.mdp.general import Earnings, as_decimals
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.storm import native
from aoecheck.solvers.storm.exchange import StormBuild
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Matrix, Rationals

_NOT_FINITE = "is infinite or undefined. Look for a division by zero."


class _NotFinite(Exception):
    def __init__(self, index: int) -> None:
        super().__init__()
        self.index = index


def build_job(source: ModelFile, exact: bool) -> Iterator[StormBuild]:
    """What Storm makes of the file just as it stands."""
    build = extract(native.build(source, exact))
    # In a file of explicit states, "deadlock" is a label like any other.
    is_explicit = source.format in ("drn", "umb")
    yield build if is_explicit else build.with_marked_deadlocks()


def layout(model: Any) -> Mdp:
    """The states, variables and actions, without transitions or rewards."""
    first_row = np.arange(model.nr_states + 1)
    if model.is_nondeterministic_model:
        first_row = np.array(model.nondeterministic_choice_indices)
    rows = int(first_row[-1])
    codes = np.zeros(rows, dtype=int)
    names = [""]
    labels = model.choice_labeling.get_labels() if model.has_choice_labeling() else ()
    for label in sorted(labels):
        codes[list(model.choice_labeling.get_choices(label))] = len(names)
        names.append("" if label.isdigit() else label)
    variables = {}
    if model.has_state_valuations():
        valuations = model.state_valuations
        for variable in sorted(valuations.get_all_variables(), key=lambda v: (v.offset, v.name)):
            if variable.has_boolean_type() or variable.has_integer_type():
                variables[variable.name] = np.array(valuations.get_values_states(variable))
    nothing = np.zeros(0, dtype=int)
    empty = Matrix(np.zeros(rows + 1, dtype=int), nothing, Rationals.of(nothing), model.nr_states)
    initial = np.array(model.initial_states)
    return Mdp(empty, first_row, initial, {}, variables, codes, tuple(names))


def extract(model: Any) -> StormBuild:
    """The model as it stands, unchecked."""
    shape = layout(model)
    transitions = _transitions(model, shape)
    earnings = {}
    faults = {}
    for name, structure in sorted(model.reward_models.items()):
        try:
            earnings[name] = _earnings(structure, shape, model.is_exact)
        except InputError as error:
            faults[name] = f'the reward "{name}" {error}'
    labels = {}
    for label in sorted(model.labeling.get_labels() - {"init"}):
        labels[label] = np.zeros(shape.states, dtype=bool)
        labels[label][list(model.labeling.get_states(label))] = True
    rewards = {name: earned.by_row for name, earned in earnings.items()}
    mdp = replace(shape, transitions=transitions, rewards=rewards)
    return StormBuild(mdp, earnings, faults, labels, model.is_exact)


def _transitions(model: Any, shape: Mdp) -> Matrix:
    matrix = model.transition_matrix
    indptr = np.cumsum([0, *(len(matrix.get_row(row)) for row in range(shape.rows))])
    columns: list[int] = []

    def values() -> Iterator[Any]:
        for entry in matrix:
            columns.append(entry.column)
            yield entry.value

    try:
        entries = _numbers(values(), model.is_exact)
    except _NotFinite as error:
        row = int(np.searchsorted(indptr, error.index, side="right")) - 1
        state = shape.state_name(shape.row_state[row])
        raise InputError(f"a probability of {state} {_NOT_FINITE}") from None
    return Matrix(indptr, np.array(columns, dtype=int), entries, shape.states)


def _numbers(values: Iterable[Any], exact: bool) -> Rationals:
    if exact:
        table: dict[str, int] = {}
        codes = np.fromiter((table.setdefault(str(v), len(table)) for v in values), dtype=int)
        return Rationals.coded(codes, map(mpq, table))
    floats = np.fromiter(values, dtype=float)
    finite = np.isfinite(floats)
    if not finite.all():
        raise _NotFinite(int(finite.argmin()))
    return as_decimals(floats)


def _earnings(structure: Any, shape: Mdp, exact: bool) -> Earnings:
    if structure.has_transition_rewards:
        raise InputError("is on transitions, which is not supported. Put it on states or actions.")

    def read(values: Iterable[Any], states: Array) -> Rationals:
        try:
            return _numbers(values, exact)
        except _NotFinite as error:
            raise InputError(f"of {shape.state_name(states[error.index])} {_NOT_FINITE}") from None

    by_state = Rationals.of(np.zeros(shape.states, dtype=int))
    if structure.has_state_rewards:
        by_state = read(structure.state_rewards, np.arange(shape.states))
    by_row = by_state[shape.row_state]
    if structure.has_state_action_rewards:
        by_row += read(structure.state_action_rewards, shape.row_state)
    return Earnings(by_state, by_row)
