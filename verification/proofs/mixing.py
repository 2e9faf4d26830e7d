"""From a mixture of deterministic policies to one stationary policy that does the same."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from aoecheck.lp_solver import backend
from aoecheck.lp_solver.backend import Program
from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.graph import TRANSIENT
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.models.policy import Lottery
from aoecheck.solvers.markov import System, visits
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array

_MOST_SPLIT_STATES = 500


def decimal_lottery(weights: Mapping[int, float]) -> Lottery:
    """Probabilities in proportion, as short decimals that sum to exactly 1; the likeliest first."""
    ranked, total = sorted(weights, key=lambda key: -weights[key]), sum(weights.values())
    rest = [(key, Fraction(f"{weights[key] / total:.15f}")) for key in ranked[1:]]
    rest = [(key, chance) for key, chance in rest if chance > 0]
    return ((ranked[0], 1 - sum((chance for _, chance in rest), Fraction(0))), *rest)


def stationary_candidates(
    parts: Components, mixture: Sequence[tuple[float, MdpPolicy]], costs: Array
) -> Iterator[MdpPolicy]:
    """Policies that take each row as often as the mixture does, the least random first.

    `costs` is [cost, row]: the objective, then each budget with its margin added. Where the
    occupation splits over recurrent classes, none of them may achieve it.
    """
    mdp, heaviest = parts.mdp, max(mixture, key=lambda pair: pair[0])[1]
    lasting, passing = np.zeros(mdp.rows), np.zeros(mdp.rows)
    for share, strategy in mixture:
        counts = visits(strategy.chain(), int(mdp.initial[0]))
        lasting[strategy.rows] += share * counts.occupation
        passing[strategy.rows] += share * counts.passing
    occupied = np.add.reduceat(lasting, mdp.first_row[:-1])[mdp.row_state] > 0
    blended = _in_proportion(mdp, lasting, heaviest.rows)
    with suppress(SolverError):
        if len(costs) - 1 < len(blended.lotteries) <= _MOST_SPLIT_STATES:
            yield _purified(blended, costs)
    yield blended
    # The choice between recurrent classes may have to be made on the way to them.
    yield _in_proportion(mdp, np.where(occupied, lasting, passing), heaviest.rows)


def _in_proportion(mdp: Mdp, weights: Array, otherwise: Array) -> MdpPolicy:
    used = np.add.reduceat((weights > 0).astype(int), mdp.first_row[:-1])
    lotteries = {}
    for state in np.flatnonzero(used > 1).tolist():
        rows = range(*mdp.first_row[state : state + 2].tolist())
        if len(lottery := decimal_lottery({row: weights[row] for row in rows})) > 1:
            lotteries[state] = lottery
    return MdpPolicy(mdp, np.where(used > 0, mdp.best_rows(-weights), otherwise), lotteries)


def _purified(strategy: MdpPolicy, costs: Array) -> MdpPolicy:
    """Solve the occupation LP again, seen only at the states that randomise. A corner of it
    randomises in at most one state per budget."""
    mdp, chain = strategy.mdp, strategy.chain()
    split = np.array(list(strategy.lotteries))
    rows = np.array([row for lottery in strategy.lotteries.values() for row, _ in lottery])
    classes = visits(chain, int(mdp.initial[0])).classes
    if (classes[split] == TRANSIENT).any() or len(set(classes[split])) > 1:
        raise SolverError("the occupation is not in one recurrent class")
    between = classes == classes[split[0]]
    between[split] = False
    system, columns = System(chain, between), []
    for row in rows:
        first = mdp.transitions.floats[[row]].toarray()[0]
        stays = system.solve(first, transposed=True)
        balance = (split == mdp.row_state[row]) - (first + chain.transitions.floats.T @ stays)[
            split
        ]
        totals = costs[:, row] + costs[:, strategy.rows] @ stays
        columns.append(np.concatenate([[1 + stays.sum()], balance[1:], totals[1:], totals[:1]]))
    table = np.array(columns).T
    right = np.eye(len(table) - 1)[0]
    solution = backend.solve(Program(table[-1], csr_array(table[:-1]), right, len(costs) - 1))[0]
    weights = np.zeros(mdp.rows)
    weights[rows] = np.maximum(solution, 0.0)
    return _in_proportion(mdp, weights, strategy.rows)
