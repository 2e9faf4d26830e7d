"""MDPs from NumPy or SciPy arrays, as users of pymdptoolbox and QuantEcon hold them."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from aoecheck.models.mdp.general import GeneralModel, as_decimals, stochastic
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Matrix, Rationals


@dataclass(frozen=True, eq=False, repr=False)
class ArrayModel:
    """An MDP given as arrays. Build it with one of the two `from_` methods.

    Both libraries maximise, so that is the default. `initial` is a state or a list of states.
    A float counts as the shortest decimal that gives it.
    """

    _model: GeneralModel

    @classmethod
    def from_mdptoolbox(
        cls, transitions: Any, reward: Any, *, maximise: bool = True, initial: Any = 0
    ) -> Self:
        """`transitions[a][s, t]`, dense or one sparse matrix per action; `reward` by state,
        by `[s, a]`, or by `[a][s, t]`."""
        matrices = [_matrix(matrix, "transitions") for matrix in _listed(transitions)]
        states, actions = matrices[0].shape[1], len(matrices)
        if any(matrix.shape != (states, states) for matrix in matrices):
            raise InputError(
                "transitions: each action needs a square matrix of one size. "
                "For the shape (states, actions, states), use from_quantecon."
            )
        action, state = np.divmod(np.arange(actions * states), states)
        matrix = vstack(matrices, format="csr")
        if not issparse(reward) and np.ndim(_listed(reward)[0]) == 2:
            by_move = [_matrix(part, "reward") for part in reward]
            if [part.shape for part in by_move] != [(states, states)] * actions:
                raise InputError("reward: its matrices must match those of the transitions.")
            moves = matrix.tocoo()
            earned = _finite(vstack(by_move, format="csr")[moves.row, moves.col], "reward")
            terms = (
                as_decimals(earned).exact * as_decimals(_finite(moves.data, "transitions")).exact
            )
            by_row = Rationals.of(_exact(matrix).row_sums(terms))
        else:
            table = _finite(reward, "reward")
            if table.shape not in ((states,), (states, actions)):
                raise InputError(f"reward: the shape {table.shape} is not {(states, actions)}.")
            by_row = as_decimals(table[state] if table.ndim == 1 else table[state, action])
        return cls(_build(matrix, by_row, state, action, maximise, initial))

    @classmethod
    def from_quantecon(
        cls,
        R: Any,
        Q: Any,
        s_indices: Any = None,
        a_indices: Any = None,
        *,
        maximise: bool = True,
        initial: Any = 0,
    ) -> Self:
        """`R[s, a]` and `Q[s, a, t]`, with -inf in `R` for an action that is not allowed; or by
        state-action pair, `R[i]` and `Q[i, t]` with `s_indices` and `a_indices`."""
        reward = _floats(R, "R")
        if s_indices is None:
            full = _floats(Q, "Q")
            if full.ndim != 3 or full.shape != (*reward.shape, len(reward)):
                raise InputError(
                    f"R and Q have the shapes {reward.shape} and {full.shape}. " + _SHAPES
                )
            state, action = np.nonzero(reward != -np.inf)
            matrix, reward = csr_array(full[state, action]), reward[state, action]
        else:
            matrix, state, action = _matrix(Q, "Q"), np.asarray(s_indices), np.asarray(a_indices)
            if not reward.shape == state.shape == action.shape == matrix.shape[:1]:
                raise InputError("R, Q, s_indices and a_indices differ in length. " + _SHAPES)
            _require_states(state, matrix.shape[1], "s_indices")
        by_row = as_decimals(_finite(reward, "R"))
        return cls(_build(matrix, by_row, state, action, maximise, initial))

    def __repr__(self) -> str:
        return f"<ArrayModel: {self._model.mdp.states} states, {self._model.query}>"


_SHAPES = "Give (n, m) and (n, m, n), or one entry of each per state-action pair."


def _listed(values: Any) -> list[Any]:
    if not np.iterable(values) or not (items := list(values)):
        raise InputError(
            "an array is empty or a single number. Give one entry per state or action."
        )
    return items


def _floats(values: Any, name: str) -> Array:
    try:
        return np.asarray(values.toarray() if issparse(values) else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: not a rectangular array of numbers.") from None


def _finite(values: Any, name: str) -> Array:
    array = _floats(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name}: holds an infinity or a NaN. Give finite numbers.")
    return array


def _matrix(values: Any, name: str) -> csr_array:
    values = values if issparse(values) else _floats(values, name)
    if values.ndim != 2:
        raise InputError(f"{name}: expected a matrix, but got the shape {values.shape}.")
    return csr_array(values, dtype=float)


def _exact(matrix: csr_array) -> Matrix:
    entries = as_decimals(_finite(matrix.data, "transitions"))
    return Matrix(matrix.indptr.astype(int), matrix.indices.astype(int), entries, matrix.shape[1])


def _require_states(states: Array, count: int, name: str) -> None:
    if (
        states.dtype.kind not in "iu"
        or not len(states)
        or states.min() < 0
        or states.max() >= count
    ):
        raise InputError(f"{name}: give state numbers from 0 to {count - 1}.")


def _build(
    matrix: csr_array, reward: Rationals, state: Array, action: Array, maximise: bool, initial: Any
) -> GeneralModel:
    order, states = np.lexsort((action, state)), matrix.shape[1]
    _require_states(starts := np.atleast_1d(initial), states, "initial")
    names, codes = np.unique(action[order], return_inverse=True)
    mdp = Mdp(
        _exact(matrix).take_rows(order),
        np.searchsorted(state[order], np.arange(states + 1)),
        starts,
        rewards={"reward": reward[order]},
        action_codes=codes,
        action_names=tuple(map(str, names.tolist())),
    )
    transitions, warnings = stochastic(mdp)
    mdp = replace(mdp, transitions=transitions)
    digest = hashlib.sha256()
    parts = (transitions.indptr, transitions.indices, mdp.first_row, starts)
    for part in (*parts, transitions.entries.floats, reward[order].floats):
        digest.update(np.asarray(part, dtype="<f8").tobytes())
    query = f'R{{"reward"}}{"max" if maximise else "min"}=? [LRA]'
    identity = {"sha256": digest.hexdigest(), "query": query}
    return GeneralModel(mdp, reward[order], maximise, query, identity, tuple(warnings))
