"""Priced costs on an MDP that is written out, solved by policy iteration."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.weighted_cost import Cost, Side
from aoecheck.solvers.markov import visits
from aoecheck.solvers.policy_iteration import LeastAverage, least_average
from aoecheck.support.rationals import Array, Rationals
from aoecheck.verification.proofs.budgets.budget_proof import Column
from aoecheck.verification.proofs.budgets.mixing import stationary_candidates
from aoecheck.verification.proofs.general_proof import POLICY_ITERATION, policy_of, prove_mdp
from aoecheck.verification.proofs.proof import Achieved, AnyWitness

_EXACT_SECONDS = 3.0


class MdpPricing:
    """The MDP must hold the rewards of every cost that it is asked about."""

    name = POLICY_ITERATION
    accuracy = 1e-12

    def __init__(self, parts: Components, lp_solver: str | None = None) -> None:
        self._parts = parts
        self._lp_solver = lp_solver
        self._latest: LeastAverage | None = None

    def _floats(self, cost: Cost) -> Array:
        mdp = self._parts.mdp
        total = np.full(mdp.rows, float(cost.constant))
        for objective, weight in cost.weights.items():
            total += float(weight) * mdp.rewards[objective.reward].floats
        return total

    def best(self, cost: Cost) -> Column:
        self._latest = least_average(self._parts, self._floats(cost), self._latest)
        policy = policy_of(self._parts, self._latest)
        return Column(policy, reward_averages(policy))

    def floor(self, cost: Cost) -> tuple[Any, AnyWitness]:
        by_row = cost.by_row(self._parts.mdp, "low")
        return shifted_bound(self._parts, by_row, "low", self._latest)

    def ceilings(
        self, policy: MdpPolicy, costs: Mapping[str, Cost]
    ) -> tuple[dict[str, Any], Achieved]:
        chain = Components.of(policy.chain())
        ceilings = {}
        witnesses = {}
        for name, cost in costs.items():
            by_row = cost.by_row(chain.mdp, "high")
            ceilings[name], witnesses[name] = shifted_bound(chain, by_row, "high")
        return ceilings, Achieved(policy, witnesses)

    def stationary(
        self, support: Sequence[tuple[float, MdpPolicy]], costs: Sequence[Cost]
    ) -> Iterator[MdpPolicy]:
        by_row = np.array([self._floats(cost) for cost in costs])
        return stationary_candidates(self._parts.mdp, support, by_row, self._lp_solver)


def shifted_bound(
    parts: Components, cost: Rationals, side: Side, start: LeastAverage | None = None
) -> tuple[Any, AnyWitness]:
    """One exact bound on the least average, as tight near 0 as anywhere, with its witness."""
    offset = 2 * math.ceil(np.abs(cost.floats).max()) + 1
    proof = prove_mdp(parts, cost + offset, 1e-9, seconds=_EXACT_SECONDS, start=start)
    witness = proof.below if side == "low" else proof.above
    assert witness is not None and witness.gain is not None
    gain = witness.gain - offset
    return gain[parts.mdp.initial[0]], replace(witness, gain=gain)


def reward_averages(policy: MdpPolicy) -> dict[str, float]:
    """The long-run average of each of the MDP's rewards."""
    by_state = visits(policy.chain(), int(policy.mdp.initial[0])).occupation
    by_row = policy.weights().floats.T @ by_state
    return {name: float(reward.floats @ by_row) for name, reward in policy.mdp.rewards.items()}
