"""Any MDP with a long-run objective, whether from a model file or from arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gmpy2 import mpq

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Matrix, Rationals

# Storm's own tolerance for a row's sum. Within it, a row counts as rounded, not as wrong.
_ROW_TOLERANCE = mpq(1, 10**9)
_VISIBLE_ROUNDING = mpq(1, 10**14)


@dataclass(frozen=True, eq=False)
class GeneralModel:
    mdp: Mdp
    reward: Rationals | None  # by row; None if there is no objective
    maximise: bool
    query: str
    identity: Mapping[str, Any]  # what ties a certificate to this model
    warnings: tuple[str, ...] = ()

    @property
    def cost(self) -> Rationals:
        assert self.reward is not None
        return -self.reward if self.maximise else self.reward


def as_decimals(values: Array) -> Rationals:
    """Each finite float as the shortest decimal that gives it."""
    table, codes = np.unique(values, return_inverse=True)
    return Rationals.coded(codes, (mpq(repr(value)) for value in table.tolist()))


def stochastic(mdp: Mdp) -> tuple[Matrix, list[str]]:
    """The transitions as `Mdp` promises them, and any warnings; or the row that is wrong.

    Zeros are dropped, and a rounded row's largest entry takes up the difference.
    """
    matrix = mdp.transitions
    exact = matrix.entries.exact

    def refuse(row: int, fault: str) -> InputError:
        place = f"{mdp.state_name(mdp.row_state[row])} under {mdp.action_name(row)}"
        return InputError(f"the probabilities of {place} {fault}. Correct them.")

    if (empty := np.diff(mdp.first_row) == 0).any():
        name = mdp.state_name(int(empty.argmax()))
        raise InputError(f"{name} has no action (a deadlock). Give it one, such as a self-loop.")
    if (negative := exact < 0).any():
        raise refuse(matrix.entry_rows[negative.argmax()], "include a negative one")
    excess = matrix.row_sums(exact) - 1
    rounded = np.flatnonzero(excess)
    if (wrong := np.abs(excess[rounded]) > _ROW_TOLERANCE).any():
        row = rounded[wrong.argmax()]
        raise refuse(row, f"sum to {float(excess[row] + 1):.12g}, not 1")
    order = np.lexsort((matrix.entries.floats, matrix.entry_rows))
    largest = order[matrix.indptr[rounded + 1] - 1]
    entries = matrix.entries.replaced(largest, exact[largest] - excess[rounded])
    kept = np.flatnonzero(exact)
    if (entries[kept].floats == 0).any():
        raise InputError("a probability is below 1e-308, which is too small to compute with.")
    indptr = np.searchsorted(kept, matrix.indptr)
    visible = int((np.abs(excess[rounded]) > _VISIBLE_ROUNDING).sum())
    warnings = [f"{visible} row(s) missed 1 by under 1e-9; the largest entry of each was adjusted."]
    return Matrix(indptr, matrix.indices[kept], entries[kept], matrix.width), warnings[:visible]
