"""The model of a list of state-action pairs, to which every layout of arrays comes down."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from gmpy2 import mpq
from scipy.sparse import csr_array

from aoecheck.models.mdp.general import ROW_TOLERANCE, GeneralModel, as_decimals, stochastic
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array, Matrix, Rationals

_FLOAT32_TOLERANCE = mpq(1, 10**5)  # A long row gathers many roundings of 6e-8.


@dataclass(frozen=True)
class Pairs:
    state: Array
    action: Array
    moves: csr_array  # pair -> next state, with no stored zeros
    reward: Array | csr_array  # by pair, or by pair and next state

    def take(self, rows: Array) -> "Pairs":
        return Pairs(self.state[rows], self.action[rows], self.moves[rows], self.reward[rows])

    def rewards(self) -> tuple[Array, Array]:
        """Each reward that can be earned, and its pair."""
        if self.reward.ndim == 1:
            return self.reward, np.arange(len(self.reward))
        pair = np.repeat(np.arange(len(self.state)), np.diff(self.moves.indptr))
        if not len(pair):
            return np.zeros(0), pair
        return self.reward[pair, self.moves.indices], pair


def require_states(states: Array, count: int, name: str) -> None:
    are_numbers = states.dtype.kind in "iu" and states.ndim == 1 and len(states) > 0
    if not are_numbers or states.min() < 0 or states.max() >= count:
        raise InputError(f"{name}: give state numbers from 0 to {count - 1}.")


def model_of(pairs: Pairs, maximise: bool, initial: int | Sequence[int]) -> GeneralModel:
    states = pairs.moves.shape[1]
    starts = np.atleast_1d(initial)
    require_states(starts, states, "initial")
    pairs = pairs.take(np.lexsort((pairs.action, pairs.state)))
    _require_distinct(pairs)
    pairs = pairs.take(_available(pairs, maximise))

    chances, tolerance = _chances(pairs.moves)
    matrix = Matrix(
        pairs.moves.indptr.astype(int), pairs.moves.indices.astype(int), chances, states
    )
    reward = _expected_rewards(pairs, matrix)
    names, codes = np.unique(pairs.action, return_inverse=True)
    mdp = Mdp(
        matrix,
        np.searchsorted(pairs.state, np.arange(states + 1)),
        starts,
        rewards={"reward": reward},
        action_codes=codes,
        action_names=tuple(map(str, names.tolist())),
    )
    transitions, warnings = stochastic(mdp, tolerance)
    mdp = replace(mdp, transitions=transitions)
    query = f'R{{"reward"}}{"max" if maximise else "min"}=? [LRA]'
    identity = {"sha256": _digest(mdp, reward), "query": query}
    return GeneralModel(mdp, reward, maximise, query, identity, tuple(warnings))


def _require_distinct(pairs: Pairs) -> None:
    """The pairs are sorted, so a repeat follows its twin."""
    repeats = (pairs.state[1:] == pairs.state[:-1]) & (pairs.action[1:] == pairs.action[:-1])
    if repeats.any():
        row = repeats.argmax()
        raise InputError(
            f"s_indices and a_indices: the pair (state {pairs.state[row]}, action "
            f"{pairs.action[row]}) is repeated. Give each pair once, with one row of Q."
        )


def _available(pairs: Pairs, maximise: bool) -> Array:
    """The pairs that lead somewhere, and that no infinite reward rules out."""
    values, pair = pairs.rewards()
    forbidding = np.isneginf(values) if maximise else np.isinf(values)
    available = np.diff(pairs.moves.indptr) > 0
    available[pair[forbidding]] = False
    return np.flatnonzero(available)


def _chances(moves: csr_array) -> tuple[Rationals, mpq]:
    """The exact entries, and how far a row may miss 1. Chances that were once float32 are known
    by their values, since lists and `astype` lose the type."""
    _require_finite(moves.data, "transition probabilities")
    with np.errstate(over="ignore"):
        narrowed = moves.data.astype(np.float32)
    misses = np.abs(moves.sum(axis=1) - 1) > float(ROW_TOLERANCE)
    if misses.any() and (narrowed == moves.data).all():
        return as_decimals(narrowed), _FLOAT32_TOLERANCE
    return as_decimals(moves.data), ROW_TOLERANCE


def _expected_rewards(pairs: Pairs, matrix: Matrix) -> Rationals:
    values, _ = pairs.rewards()
    _require_finite(values, "rewards")
    if pairs.reward.ndim == 1:
        return as_decimals(values)
    return Rationals.of(matrix.row_sums(as_decimals(values).exact * matrix.entries.exact))


def _require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"the {name} hold an infinity or a NaN. Give finite numbers, or the reward -inf for "
            "an action that is not available."
        )


def _digest(mdp: Mdp, reward: Rationals) -> str:
    matrix = mdp.transitions
    shape = (matrix.indptr, matrix.indices, mdp.first_row, mdp.initial)
    digest = hashlib.sha256()
    for part in (*shape, matrix.entries.floats, reward.floats):
        digest.update(np.asarray(part, dtype="<f8").tobytes())
    return digest.hexdigest()
