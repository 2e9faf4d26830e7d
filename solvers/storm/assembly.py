"""From our arrays to Storm's sparse model. Runs in the child process."""

from typing import Any

import numpy as np
import stormpy

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.rationals import Array, Rationals

_storage = stormpy.developer.storage


def assemble(mdp: Mdp, exact: bool) -> Any:
    number, matrix = stormpy.Rational if exact else float, mdp.transitions
    # Storm wants each row's columns sorted and distinct.
    places, where = np.unique(matrix.entry_rows * mdp.states + matrix.indices, return_inverse=True)
    values = np.zeros(len(places), dtype=object if exact else float)
    np.add.at(values, where, matrix.entries.like(exact))
    rows, columns = np.divmod(places, mdp.states)
    chooses = mdp.rows > mdp.states
    builder = _storage.SparseMatrixBuilder[number](
        rows=mdp.rows,
        columns=mdp.states,
        entries=len(places),
        has_custom_row_grouping=chooses,
        row_groups=mdp.states * chooses,
    )
    groups = mdp.first_row[:-1].tolist() if chooses else []
    builder.add_next_values(rows.tolist(), columns.tolist(), _storm_numbers(values), groups)
    labels = _storage.StateLabeling(mdp.states)
    labels.add_label("init")
    labels.set_states("init", _storage.BitVector(mdp.states, mdp.initial.tolist()))
    parts = _storage.SparseModelComponents[number](builder.build(), labels)
    return (_storage.SparseMdp if chooses else _storage.SparseDtmc)[number](parts)


def _storm_numbers(values: Array) -> list[Any]:
    is_exact = values.dtype == object
    return [stormpy.Rational(str(v)) for v in values] if is_exact else values.tolist()


def add_reward(model: Any, name: str, by_row: Array) -> None:
    number = stormpy.Rational if model.is_exact else float
    by_row = Rationals.of(by_row).exact if model.is_exact else by_row
    structure = _storage.SparseRewardModel[number](None, _storm_numbers(by_row))
    model.add_reward_model(name, structure)
