"""Gain-and-bias inequalities for any finite MDP, in exact rationals. See docs/proofs.md."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from aoecheck.models.mdp.sparse import Mdp
from aoecheck.verification.checker.arithmetic import Array
from aoecheck.verification.checker.verdicts import Refuted


def require_inequalities(mdp: Mdp, cost: Array, gain: Array, bias: Array) -> None:
    """Raise `Refuted` unless `gain` is a lower bound on the average cost, under every policy.

    All arrays hold rationals. The gain must never be expected to fall. Rows that can be taken for
    ever must also have gain + bias <= cost + the next bias.
    """
    matrix = mdp.transitions
    state = mdp.row_state
    holds = np.ones(mdp.rows, dtype=bool)
    if not (gain == gain[0]).all():
        holds = gain[state] <= matrix @ gain
    rows = np.flatnonzero(_repeatable(mdp))
    holds[rows] &= (gain + bias)[state[rows]] <= cost[rows] + matrix.take_rows(rows) @ bias
    if not holds.all():
        row = int(holds.argmin())
        where = f"{mdp.state_name(state[row])} under {mdp.action_name(row)}"
        raise Refuted(f"the gain and bias inequalities fail at {where}")


def _repeatable(mdp: Mdp) -> Array:
    """Strike out rows that can leave their strongly connected block, until none does."""
    source = mdp.entry_state
    target = mdp.transitions.indices
    row = mdp.transitions.entry_rows
    alive = np.ones(mdp.rows, dtype=bool)
    while True:
        edges = (source[alive[row]], target[alive[row]])
        graph = csr_array((np.ones(len(edges[0])), edges), shape=(mdp.states, mdp.states))
        block = connected_components(graph, connection="strong")[1]
        leaving = row[alive[row] & (block[source] != block[target])]
        if not len(leaving):
            return alive
        # A block with a way out and no choice anywhere is sure to be left.
        choosing = block[np.bincount(mdp.row_state[alive], minlength=mdp.states) > 1]
        doomed = np.setdiff1d(block[mdp.row_state[leaving]], choosing)
        alive[leaving] = False
        alive[np.isin(block[mdp.row_state], doomed)] = False
