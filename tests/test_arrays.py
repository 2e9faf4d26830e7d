"""Arrays as people hold them: in single precision, and with actions that are not available."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_matrix

import aoecheck
from aoecheck import ArrayModel
from helpers import brute_force

MOVES = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]])  # by action, state, next state
REWARDS = np.array([[5.0, 10], [-1, 2]])  # by state and action


def by_move(rewards):
    return np.repeat(rewards.T[:, :, None], 2, axis=2)


def pairs(moves):
    return moves.swapaxes(0, 1).reshape(4, 2)


INDICES = ([0, 0, 1, 1], [0, 1, 0, 1])
LAYOUTS = {
    "toolbox": lambda p, r, **how: ArrayModel.from_mdptoolbox(p, r, **how),
    "toolbox lists": lambda p, r, **how: ArrayModel.from_mdptoolbox(p.tolist(), r.tolist(), **how),
    "toolbox by move": lambda p, r, **how: ArrayModel.from_mdptoolbox(p, by_move(r), **how),
    "toolbox sparse": lambda p, r, **how: ArrayModel.from_mdptoolbox(
        [csr_matrix(m) for m in p], [csr_matrix(m) for m in by_move(r)], **how
    ),
    "quantecon": lambda p, r, **how: ArrayModel.from_quantecon(r, p.swapaxes(0, 1), **how),
    "pairs": lambda p, r, **how: ArrayModel.from_quantecon(r.ravel(), pairs(p), *INDICES, **how),
    "sparse pairs": lambda p, r, **how: ArrayModel.from_quantecon(
        r.ravel(), csr_matrix(pairs(p)), *INDICES, **how
    ),
}
every_layout = pytest.mark.parametrize("build", LAYOUTS.values(), ids=LAYOUTS)


def exact(model):
    return aoecheck.solve(model, exact=True).exact


def best_without(state, action, best):
    actions = [
        [(int(REWARDS[s, a]), MOVES[a, s].tolist()) for a in (0, 1) if (s, a) != (state, action)]
        for s in (0, 1)
    ]
    return brute_force(actions, best)[0]


@every_layout
def test_double_and_single_precision_give_one_answer(build):
    assert exact(build(MOVES, REWARDS)) == Fraction(35, 9)
    assert exact(build(MOVES.astype(np.float32), REWARDS.astype(np.float32))) == Fraction(35, 9)


def test_long_rows_normalised_in_single_precision():
    random = np.random.default_rng(1)
    moves = random.random((2, 40, 40), dtype=np.float32)
    moves /= moves.sum(axis=2, keepdims=True)
    rewards = random.random((40, 2))
    doubles = moves.astype(float) / moves.astype(float).sum(axis=2, keepdims=True)
    result = aoecheck.solve(ArrayModel.from_mdptoolbox(moves, rewards))
    precise = aoecheck.solve(ArrayModel.from_mdptoolbox(doubles, rewards))
    assert result.value == pytest.approx(precise.value, rel=1e-6)
    assert "adjusted" in result.warnings[0]


@every_layout
@pytest.mark.parametrize(("kind", "factor"), [(np.float32, 0.9999), (float, 0.9999999)])
def test_a_row_that_is_wrong_at_its_precision_is_refused(build, kind, factor):
    with pytest.raises(aoecheck.InputError, match=r"state=0.*sum to 0\.999"):
        build((MOVES * factor).astype(kind), REWARDS)


@every_layout
@pytest.mark.parametrize(
    ("row", "reward"), [(0, 99), (0, np.nan), (0.5, -np.inf), (0, -np.inf), (np.nan, -np.inf)]
)
def test_an_unavailable_action_is_left_out(build, row, reward):
    moves = MOVES.copy()
    rewards = REWARDS.copy()
    moves[1, 0] = row
    rewards[0, 1] = reward
    assert exact(build(moves, rewards)) == best_without(0, 1, max) != Fraction(35, 9)


@every_layout
def test_an_infinite_cost_is_unavailable_but_an_infinite_gain_is_refused(build):
    rewards = REWARDS.copy()
    rewards[1, 1] = np.inf
    assert exact(build(MOVES, rewards, maximise=False)) == best_without(1, 1, min)
    with pytest.raises(aoecheck.InputError, match="infinity"):
        build(MOVES, rewards)


@every_layout
def test_a_state_needs_an_available_action(build):
    with pytest.raises(aoecheck.InputError, match=r"state=1\) has no action"):
        build(MOVES, np.array([[1, 1], [-np.inf, -np.inf]]))
    with pytest.raises(aoecheck.InputError, match=r"state=0\) has no action"):
        build(MOVES * 0, REWARDS)


def test_a_repeated_pair_is_refused():
    with pytest.raises(aoecheck.InputError, match=r"\(state 1, action 0\) is repeated"):
        ArrayModel.from_quantecon(REWARDS.ravel(), pairs(MOVES), [1, 0, 1, 0], [0, 1, 0, 0])
