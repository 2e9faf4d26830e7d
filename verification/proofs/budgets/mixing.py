"""From a mixture of deterministic policies to one stationary policy that does the same."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from aoecheck.lp_solver import backend
from aoecheck.lp_solver.backend import Program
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
    likeliest, *others = sorted(weights, key=lambda key: -weights[key])
    total = sum(weights.values())
    rounded = [(key, Fraction(f"{weights[key] / total:.15f}")) for key in others]
    rest = [(key, chance) for key, chance in rounded if chance > 0]
    return ((likeliest, 1 - sum((chance for _, chance in rest), Fraction(0))), *rest)


def stationary_candidates(
    mdp: Mdp, mixture: Sequence[tuple[float, MdpPolicy]], costs: Array, lp_solver: str | None
) -> Iterator[MdpPolicy]:
    """Policies that take each row as often as the mixture does, the least random first.

    `costs` is [cost, row]: the objective, then each budget with its margin added. Where the
    occupation splits over recurrent classes, none of them may achieve it.
    """
    _, heaviest = max(mixture, key=lambda pair: pair[0])
    lasting = np.zeros(mdp.rows)
    passing = np.zeros(mdp.rows)
    for share, policy in mixture:
        counts = visits(policy.chain(), int(mdp.initial[0]))
        lasting[policy.rows] += share * counts.occupation
        passing[policy.rows] += share * counts.passing
    blended = _in_proportion(mdp, lasting, heaviest.rows)
    with suppress(SolverError):
        if len(costs) - 1 < len(blended.lotteries) <= _MOST_SPLIT_STATES:
            yield _purified(blended, costs, lp_solver)
    yield blended
    # The choice between recurrent classes may have to be made on the way to them.
    occupied = np.add.reduceat(lasting, mdp.first_row[:-1])[mdp.row_state] > 0
    yield _in_proportion(mdp, np.where(occupied, lasting, passing), heaviest.rows)


def _in_proportion(mdp: Mdp, weights: Array, otherwise: Array) -> MdpPolicy:
    used = np.add.reduceat((weights > 0).astype(int), mdp.first_row[:-1])
    lotteries = {}
    for state in np.flatnonzero(used > 1).tolist():
        rows = range(mdp.first_row[state], mdp.first_row[state + 1])
        lottery = decimal_lottery({row: weights[row] for row in rows})
        if len(lottery) > 1:
            lotteries[state] = lottery
    return MdpPolicy(mdp, np.where(used > 0, mdp.best_rows(-weights), otherwise), lotteries)


def _purified(policy: MdpPolicy, costs: Array, lp_solver: str | None) -> MdpPolicy:
    """Solve the occupation LP again, seen only at the states that randomise. A corner of it
    randomises in at most one state per budget."""
    mdp = policy.mdp
    chain = policy.chain()
    split = np.array(list(policy.lotteries))
    rows = np.array([row for lottery in policy.lotteries.values() for row, _ in lottery])
    classes = visits(chain, int(mdp.initial[0])).classes
    if (classes[split] == TRANSIENT).any() or len(set(classes[split])) > 1:
        raise SolverError("the occupation is not in one recurrent class")
    between = classes == classes[split[0]]
    between[split] = False
    system = System(chain, between)
    objective = []
    columns = []
    for row in rows:
        # One excursion: this row, then the policy until it is next at a state that randomises.
        first_step = mdp.transitions.floats[[row]].toarray()[0]
        stays = system.solve(first_step, transposed=True)
        arrivals = first_step + chain.transitions.floats.T @ stays
        balance = (split == mdp.row_state[row]) - arrivals[split]
        spent, *uses = costs[:, row] + costs[:, policy.rows] @ stays
        objective.append(spent)
        columns.append([1 + stays.sum(), *balance[1:], *uses])
    matrix = csr_array(np.array(columns).T)
    right = np.eye(matrix.shape[0])[0]
    program = Program(np.array(objective), matrix, right, inequalities=len(costs) - 1)
    shares, _ = backend.solve(program, lp_solver)
    weights = np.zeros(mdp.rows)
    weights[rows] = np.maximum(shares, 0.0)
    return _in_proportion(mdp, weights, policy.rows)
