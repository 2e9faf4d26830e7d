"""MDPs from NumPy or SciPy arrays, as users of pymdptoolbox and QuantEcon hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.pairs import Pairs, model_of, require_states
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array

_SHAPES = "Give (n, m) and (n, m, n), or one entry of each per state-action pair."


@dataclass(frozen=True, eq=False, repr=False)
class ArrayModel:
    """An MDP given as arrays. Build it with one of the two `from_` methods.

    A float counts as the shortest decimal that gives it. An action is unavailable in a state if
    its row of chances is all zeros, or its reward is -inf (or inf, when minimising).
    """

    _model: GeneralModel

    @classmethod
    def from_mdptoolbox(
        cls,
        transitions: Any,
        reward: Any,
        *,
        maximise: bool = True,
        initial: int | Sequence[int] = 0,
    ) -> Self:
        """The model from pymdptoolbox's layout.

        Args:
            transitions: The chances `transitions[a][s, t]` of moving from state s to t under
                action a: a dense array, or one sparse matrix per action.
            reward: What a step earns: by state, by `[s, a]`, or by move as `[a][s, t]`.
            maximise: Whether to maximise the long-run average reward, or else minimise it.
            initial: The state to start from, or a list of them. States count from 0.
        """
        matrices = [_matrix(matrix, "transitions") for matrix in _listed(transitions)]
        states = matrices[0].shape[1]
        actions = len(matrices)
        if any(matrix.shape != (states, states) for matrix in matrices):
            raise InputError(
                "transitions: each action needs a square matrix of one size. "
                "For the shape (states, actions, states), use from_quantecon."
            )
        action, state = np.divmod(np.arange(actions * states), states)
        if not issparse(reward) and np.ndim(_listed(reward)[0]) == 2:
            by_move = [_matrix(part, "reward") for part in reward]
            if [part.shape for part in by_move] != [(states, states)] * actions:
                raise InputError("reward: its matrices must match those of the transitions.")
            earned = vstack(by_move, format="csr")
        else:
            table = _floats(reward, "reward")
            if table.shape not in ((states,), (states, actions)):
                raise InputError(f"reward: the shape {table.shape} is not {(states, actions)}.")
            earned = table[state] if table.ndim == 1 else table[state, action]
        pairs = Pairs(state, action, vstack(matrices, format="csr"), earned)
        return cls(model_of(pairs, maximise, initial))

    @classmethod
    def from_quantecon(
        cls,
        R: Any,
        Q: Any,
        s_indices: Any = None,
        a_indices: Any = None,
        *,
        maximise: bool = True,
        initial: int | Sequence[int] = 0,
    ) -> Self:
        """The model from either of QuantEcon's layouts.

        Args:
            R: What a step earns: `R[s, a]`, or `R[i]` for the i-th state-action pair.
            Q: The chances of the next state t: `Q[s, a, t]`, or `Q[i, t]`, which may be sparse.
            s_indices: The state of each pair, in the layout by pairs.
            a_indices: The action of each pair. No pair may be given twice.
            maximise: Whether to maximise the long-run average reward, or else minimise it.
            initial: The state to start from, or a list of them. States count from 0.
        """
        reward = _floats(R, "R")
        if s_indices is None:
            full = _floats(Q, "Q")
            if full.ndim != 3 or full.shape != (*reward.shape, len(reward)) or not full.size:
                raise InputError(
                    f"R and Q have the shapes {reward.shape} and {full.shape}. {_SHAPES}"
                )
            state, action = np.divmod(np.arange(reward.size), reward.shape[1])
            pairs = Pairs(state, action, csr_array(full[state, action]), reward.ravel())
        else:
            pairs = Pairs(np.asarray(s_indices), np.asarray(a_indices), _matrix(Q, "Q"), reward)
            lengths = {reward.shape, pairs.state.shape, pairs.action.shape, pairs.moves.shape[:1]}
            if len(lengths) > 1:
                raise InputError(f"R, Q, s_indices and a_indices differ in length. {_SHAPES}")
            require_states(pairs.state, pairs.moves.shape[1], "s_indices")
        return cls(model_of(pairs, maximise, initial))

    def __repr__(self) -> str:
        return f"<ArrayModel: {self._model.mdp.states} states, {self._model.query}>"


def _listed(values: Any) -> list[Any]:
    items = list(values) if np.iterable(values) else []
    if not items:
        raise InputError(
            "an array is empty or a single number. Give one entry per state or action."
        )
    return items


def _floats(values: Any, name: str) -> Array:
    try:
        return np.asarray(values.toarray() if issparse(values) else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: not a rectangular array of numbers.") from None


def _matrix(values: Any, name: str) -> csr_array:
    if not issparse(values):
        values = _floats(values, name)
    if values.ndim != 2:
        raise InputError(f"{name}: expected a matrix, but got the shape {values.shape}.")
    matrix = csr_array(values, dtype=float, copy=True)
    matrix.eliminate_zeros()
    return matrix
