"""Gain-and-bias witnesses for any finite MDP, in exact rationals. See docs/proofs.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from aoecheck.models.budgets import Budget, require_for_model
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.fields import chances, field, vector
from aoecheck.verification.checker.verdicts import Refuted


def require_inequalities(mdp: Mdp, cost: Array, gain: Array, bias: Array) -> None:
    """Raise `Refuted` unless `gain` is a lower bound on the average cost, under every policy.

    All arrays hold rationals. The gain must never be expected to fall. Rows that can be taken for
    ever must also have gain + bias <= cost + the next bias.
    """
    matrix, state = mdp.transitions, mdp.row_state
    falls = np.zeros(mdp.rows, dtype=bool)
    if not (gain == gain[0]).all():
        falls = matrix @ gain < gain[state]
    rows = np.flatnonzero(_repeatable(mdp))
    falls[rows] |= cost[rows] + matrix.take_rows(rows) @ bias < (gain + bias)[state[rows]]
    if falls.any():
        row = int(falls.argmax())
        where = f"{mdp.state_name(state[row])} under {mdp.action_name(row)}"
        raise Refuted(f"the gain and bias inequalities fail at {where}")


def _repeatable(mdp: Mdp) -> Array:
    """Strike out rows that can leave their strongly connected block, until none does."""
    source, target, row = mdp.entry_state, mdp.transitions.indices, mdp.transitions.entry_rows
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


class ModelSubject:
    def __init__(self, model: GeneralModel, budgets: list[Budget]) -> None:
        require_for_model(budgets, model.mdp)
        self.mdp, self.maximise = model.mdp, model.maximise
        self.initial_states = [self.mdp.valuation(state) for state in self.mdp.initial]
        self.budgets = [budget.name for budget in budgets]
        self._costs = {
            OBJECTIVE: model.cost,
            **{b.name: b.excess.by_row(model.mdp, "low") for b in budgets},
        }

    def bound(
        self, weights: Mapping[str, Any], witness: Any, policy: Any, sign: int
    ) -> list[tuple[Any, str]]:
        mdp = self.mdp
        if (count := len(field(witness, "gain", list))) != mdp.states:
            raise Refuted(f"the witness is for {count} states, but the model has {mdp.states}")
        cost = self._costs[OBJECTIVE] * 0
        for name, weight in weights.items():
            cost += self._costs[name] * (sign * weight)
        if policy is not None:
            strategy = self._strategy(policy)
            mdp, cost = strategy.chain(), strategy.mixed(cost)
        gain, bias = (vector(field(witness, k, list), mdp.states, sign) for k in ("gain", "bias"))
        require_inequalities(mdp, cost.exact, gain, bias)
        return [(gain[state], mdp.state_name(state)) for state in mdp.initial]

    def _strategy(self, policy: list[Any]) -> MdpPolicy:
        """Each state has the place of its action among its own, or places with their chances."""
        mdp, rows, lotteries = self.mdp, [], {}
        for state, entry in zip(range(mdp.states), policy, strict=True):
            first, end = mdp.first_row[state : state + 2].tolist()
            shares: dict[Any, Any] = {entry: 1} if type(entry) is int else chances(entry)
            lottery = tuple((first + int(place), chance) for place, chance in shares.items())
            if not all(first <= row < end for row, _ in lottery):
                raise Refuted(f"a forbidden action at {mdp.state_name(state)}")
            rows.append(lottery[0][0])
            if len(lottery) > 1:
                lotteries[state] = lottery
        return MdpPolicy(mdp, np.array(rows), lotteries)
