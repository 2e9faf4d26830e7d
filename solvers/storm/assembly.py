"""From our arrays to Storm's sparse model. Runs in the child process."""

from typing import Any

import numpy as np
import stormpy

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.rationals import Array, Rationals

_storage = stormpy.developer.storage


def assemble(mdp: Mdp, exact: bool, with_actions: bool = False) -> Any:
    number = stormpy.Rational if exact else float
    labels = _storage.StateLabeling(mdp.states)
    labels.add_label("init")
    labels.set_states("init", _storage.BitVector(mdp.states, mdp.initial.tolist()))
    parts = _storage.SparseModelComponents[number](_matrix(mdp, exact), labels)
    if with_actions:
        parts.choice_labeling = _action_labels(mdp)
    kind = _storage.SparseMdp if mdp.rows > mdp.states else _storage.SparseDtmc
    return kind[number](parts)


def _matrix(mdp: Mdp, exact: bool) -> Any:
    matrix = mdp.transitions
    # Storm wants each row's columns sorted and distinct.
    places, where = np.unique(matrix.entry_rows * mdp.states + matrix.indices, return_inverse=True)
    values = np.zeros(len(places), dtype=object if exact else float)
    np.add.at(values, where, matrix.entries.like(exact))
    rows, columns = np.divmod(places, mdp.states)
    groups = mdp.first_row[:-1].tolist() if mdp.rows > mdp.states else []
    builder = _storage.SparseMatrixBuilder[stormpy.Rational if exact else float](
        rows=mdp.rows,
        columns=mdp.states,
        entries=len(places),
        has_custom_row_grouping=bool(groups),
        row_groups=len(groups),
    )
    builder.add_next_values(rows.tolist(), columns.tolist(), _storm_numbers(values), groups)
    return builder.build()


def _action_labels(mdp: Mdp) -> Any:
    labels = _storage.ChoiceLabeling(mdp.rows)
    for code, name in enumerate(mdp.action_names):
        if name:
            rows = np.flatnonzero(mdp.action_codes == code).tolist()
            labels.add_label(name)
            labels.set_choices(name, _storage.BitVector(mdp.rows, rows))
    return labels


def _storm_numbers(values: Array) -> list[Any]:
    if values.dtype == object:
        return [stormpy.Rational(str(value)) for value in values]
    return list(values.tolist())


def add_label(model: Any, name: str, holds: Array) -> None:
    states = _storage.BitVector(model.nr_states, np.flatnonzero(holds).tolist())
    model.labeling.add_label(name)
    model.labeling.set_states(name, states)


def add_reward(model: Any, name: str, by_row: Array | None, by_state: Array | None = None) -> None:
    """A step earns the sum of the two."""

    def converted(values: Array | None) -> list[Any] | None:
        if values is None:
            return None
        return _storm_numbers(Rationals.of(values).exact if model.is_exact else values)

    number = stormpy.Rational if model.is_exact else float
    structure = _storage.SparseRewardModel[number](converted(by_state), converted(by_row))
    model.add_reward_model(name, structure)
