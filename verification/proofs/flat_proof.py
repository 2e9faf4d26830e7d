"""A scenario's proof on the flat MDP: slower than the renewal solver, but with no assumption."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.graph import leading_to, reached_from
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.objectives import AOE, Objective, with_rewards
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import estimate
from aoecheck.models.weighted_cost import Cost, Side
from aoecheck.solvers.markov import visits
from aoecheck.solvers.policy_iteration import least_total
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array, Rationals, exact_array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.general_proof import (
    EXACT_SECONDS,
    POLICY_ITERATION,
    negated,
    on_every_row,
    prove_mdp,
)
from aoecheck.verification.proofs.proof import AnyWitness, Proof, Witness, between

_MOST_DOUBLINGS = 6
_WAIT_ACCURACY = 1e-10


def waits(flat: Flat, exact: bool = False, seconds: float = EXACT_SECONDS) -> tuple[Array, Array]:
    """By state of `flat.waiting()`, the least wait for a delivery in rationals: rounded so that
    w <= 1 + N w for every row, and so that w >= 1 + N w for the best rows."""
    waiting = flat.waiting()
    ones = np.ones(waiting.rows)
    rows = None
    with suppress(SolverError):
        wait, rows = least_total(waiting, ones)
        wait = exact_array(wait)
        progress = -waiting.drift(wait)
        most = progress[:-1].max()
        least = progress[rows[:-1]].min()
        if not exact and least > 0.5 and most - least <= _WAIT_ACCURACY:
            return wait / most, wait / least
    wait = least_total(waiting, exact_array(ones), rows, time.monotonic() + seconds)[0]
    return wait, wait


def with_tail(flat: Flat, wait: Array) -> Flat:
    """With an "aoe" reward that also charges the stopped counter for the wait still to come."""
    rewards = {**flat.mdp.rewards, AOE.reward: flat.cost(wait)}
    return replace(flat, mdp=replace(flat.mdp, rewards=rewards))


def cost_by_row(flat: Flat, cost: Cost, wait: Array | None, side: Side = "nearest") -> Rationals:
    """The flat MDP must hold the cost's rewards."""
    return cost.by_row((flat if wait is None else with_tail(flat, wait)).mdp, side)


def stuck_state(flat: Flat) -> str | None:
    """A state from which nothing is ever delivered again, if there is one."""
    waiting = flat.waiting()
    stuck = np.flatnonzero(~leading_to(waiting, np.array([waiting.states - 1])))
    return flat.mdp.state_name(flat.first_top_state + stuck[0]) if len(stuck) else None


def layered_witness(
    flat: Flat, cost: Rationals, found: AnyWitness, side: Side, wait: Array | None = None
) -> Witness:
    """The witness as the scenario checker reads it."""
    witness = found.full()
    if side == "low":
        witness = on_every_row(flat.mdp, cost, witness)
    else:
        witness = negated(on_every_row(flat.mdp, -cost, negated(witness)))

    def table(values: Array) -> Array:
        return flat.layered(values, None).reshape(-1, flat.kernel.positions)

    assert witness.gain is not None
    gain = None if (witness.gain == witness.gain[0]).all() else table(witness.gain)
    slope = None
    if wait is not None:
        slope = np.full(flat.kernel.positions, None)
        slope[flat.position[flat.first_top_state :]] = wait[:-1]
    return Witness(table(witness.bias), gain, slope, flat.kernel.lowest_aoe(flat.top))


def endless(policy: PolicyTable, top: int, occupation: Callable[[], Array], reason: str) -> Proof:
    """An infinite AoE. It needs no witness, since the checker searches for the cause itself."""
    return Proof(
        math.inf,
        math.inf,
        math.inf,
        policy,
        top,
        occupation=occupation,
        reason=reason,
        solver="graph",
    )


def policy_proof(
    flat: Flat, policy: PolicyTable, objective: Objective, has_tail: bool, tolerance: float
) -> Proof:
    """`has_tail` says whether the cost goes on rising where the counter stops."""
    flat = with_rewards(flat, [objective])
    chain = flat.under(flat.mdp_policy(policy))
    occupation = partial(chain_occupation, chain)
    if has_tail and (stuck := stuck_state(chain)):
        reason = f"the policy can reach the state {stuck}, from which it never delivers again"
        return endless(policy, flat.top, occupation, reason)
    shorter, longer = waits(chain) if has_tail else (None, None)
    least = cost_by_row(chain, objective.cost, shorter, "low")
    most = cost_by_row(chain, objective.cost, longer, "high")
    parts = Components.of(chain.mdp)
    low = high = prove_mdp(parts, least, tolerance / 2)
    if longer is not shorter or objective.is_irrational:
        high = prove_mdp(parts, most, tolerance / 2)
    assert low.below is not None and high.above is not None
    return Proof(
        low.value,
        low.lower,
        high.upper,
        policy,
        flat.top,
        below=layered_witness(chain, least, low.below, "low", shorter),
        above=layered_witness(chain, most, high.above, "high", longer),
        occupation=occupation,
        solver=POLICY_ITERATION,
        objective=objective,
    )


def chain_occupation(chain: Flat) -> Array:
    shares = visits(chain.mdp, int(chain.mdp.initial[0])).occupation
    return chain.layered(shares, 0.0).reshape(-1, chain.kernel.positions)


def _flats(kernel: Kernel, objective: Objective, top: int, has_tail: bool) -> Iterator[Flat]:
    """With a tail, `top` is only the first one tried, and every state must be able to deliver."""
    yield with_rewards(flatten(kernel, top), [objective])
    for _ in range(_MOST_DOUBLINGS if has_tail else 0):
        top *= 2
        if estimate(kernel.scenario).fits_flat(top):
            yield with_rewards(flatten(kernel, top), [objective])


def optimum_proof(
    kernel: Kernel, objective: Objective, top: int, has_tail: bool, tolerance: float
) -> Proof:
    for flat in _flats(kernel, objective, top, has_tail):
        wait = waits(flat)[0] if has_tail else None
        cost = cost_by_row(flat, objective.cost, wait, "low")
        relaxed = prove_mdp(Components.of(flat.mdp), cost, tolerance / 4)
        policy = flat.policy(relaxed.policy)
        actual = policy_proof(flat, policy, objective, has_tail, tolerance / 2)
        if is_closed(relaxed.lower, actual.upper, tolerance):
            break
    assert relaxed.below is not None
    value = relaxed.value if actual.infinite else actual.value
    return replace(
        actual,
        value=between(value, relaxed.lower, actual.upper),
        lower=relaxed.lower,
        below=layered_witness(flat, cost, relaxed.below, "low", wait),
        reason=None,
        solver=POLICY_ITERATION,
    )


def exact_optimum(
    kernel: Kernel, objective: Objective, top: int, has_tail: bool, seconds: float
) -> Fraction:
    """With a tail, the stopped counter's optimum is the true one once its policy delivers as
    soon as can be, from every state of the top layer that it reaches."""
    for flat in _flats(kernel, objective, top, has_tail):
        wait = waits(flat, True, seconds)[0] if has_tail else None
        cost = cost_by_row(flat, objective.cost, wait)
        proof = prove_mdp(Components.of(flat.mdp), cost, 0.0, True, seconds)
        if wait is None or _delivers_soonest(flat, proof.policy, wait):
            assert proof.exact is not None
            return proof.exact
    raise SolverError("the policy settles at too high an AoE for exact arithmetic.")


def _delivers_soonest(flat: Flat, policy: MdpPolicy, wait: Array) -> bool:
    first = flat.first_top_state
    reached = reached_from(policy.chain(), flat.mdp.initial)[first:]
    rows = policy.rows[first:][reached] - flat.mdp.first_row[first]
    return bool((flat.waiting().drift(wait)[rows] == -1).all())
