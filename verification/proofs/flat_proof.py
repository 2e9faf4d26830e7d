"""A scenario's proof on the flat MDP: slower than the renewal solver, but with no assumption."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.graph import leading_to, reached_from
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import estimate
from aoecheck.solvers.markov import visits
from aoecheck.solvers.policy_iteration import least_total
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array, Rationals, exact_array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.general_proof import (
    EXACT_SECONDS,
    negated,
    on_every_row,
    prove_mdp,
)
from aoecheck.verification.proofs.proof import Proof, Witness, between

_MOST_DOUBLINGS = 6
_WAIT_ACCURACY = 1e-10


def waits(flat: Flat, exact: bool = False, seconds: float = EXACT_SECONDS) -> tuple[Array, Array]:
    """By state of `flat.waiting()`, the least wait for a delivery in rationals: rounded so that
    w <= 1 + N w for every row, and so that w >= 1 + N w for the best rows."""
    waiting, rows = flat.waiting(), None
    ones = np.ones(waiting.rows)
    with suppress(SolverError):
        wait, rows = least_total(waiting, ones)
        wait = exact_array(wait)
        progress = -waiting.drift(wait)
        most, least = progress[:-1].max(), progress[rows[:-1]].min()
        if not exact and least > 0.5 and most - least <= _WAIT_ACCURACY:
            return wait / most, wait / least
    wait = least_total(waiting, exact_array(ones), rows, time.monotonic() + seconds)[0]
    return wait, wait


def stuck_state(flat: Flat) -> str | None:
    """A state from which nothing is ever delivered again, if there is one."""
    waiting = flat.waiting()
    stuck = np.flatnonzero(~leading_to(waiting, np.array([waiting.states - 1])))
    return flat.mdp.state_name(flat.first_top_state + stuck[0]) if len(stuck) else None


def layered_witness(
    flat: Flat, cost: Rationals, witness: Witness, sign: int, wait: Array | None = None
) -> Witness:
    """The witness as the scenario checker reads it. `sign` is 1 for a lower bound, else -1."""
    if sign > 0:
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


def policy_proof(flat: Flat, policy: PolicyTable, capped: bool, tolerance: float) -> Proof:
    chain = flat.under(flat.strategy(policy))
    occupation = partial(_occupation, chain)
    if not capped and (stuck := stuck_state(chain)):
        reason = f"the policy can reach the state {stuck}, from which it never delivers again"
        return Proof(math.inf, math.inf, math.inf, policy, flat.top, None, None, occupation, reason)
    shorter, longer = (None, None) if capped else waits(chain)
    parts = Components.of(chain.mdp)
    low = high = prove_mdp(parts, chain.cost(shorter), tolerance / 2)
    if longer is not shorter:
        high = prove_mdp(parts, chain.cost(longer), tolerance / 2)
    below = layered_witness(chain, chain.cost(shorter), low.below, 1, shorter)
    above = layered_witness(chain, chain.cost(longer), high.above, -1, longer)
    value, lower, upper = *low.bounds()[:2], high.bounds()[2]
    return Proof(value, lower, upper, policy, flat.top, below, above, occupation)


def _occupation(chain: Flat) -> Array:
    shares = visits(chain.mdp, int(chain.mdp.initial[0])).occupation
    return chain.layered(shares, 0.0).reshape(-1, chain.kernel.positions)


def _flats(kernel: Kernel, top: int, capped: bool) -> Iterator[Flat]:
    """With no cap, `top` is only the first one tried, and every state must be able to deliver."""
    yield flatten(kernel, top)
    for _ in range(0 if capped else _MOST_DOUBLINGS):
        if estimate(kernel.scenario).fits_flat(top := 2 * top):
            yield flatten(kernel, top)


def optimum_proof(kernel: Kernel, top: int, capped: bool, tolerance: float) -> Proof:
    for flat in _flats(kernel, top, capped):
        wait = None if capped else waits(flat)[0]
        relaxed = prove_mdp(Components.of(flat.mdp), flat.cost(wait), tolerance / 4)
        actual = policy_proof(flat, flat.policy(relaxed.strategy), capped, tolerance / 2)
        value, lower, _ = relaxed.bounds()
        if is_closed(lower, actual.upper, tolerance):
            break
    return replace(
        actual,
        value=between(value if actual.infinite else actual.value, lower, actual.upper),
        lower=lower,
        below=layered_witness(flat, flat.cost(wait), relaxed.below, 1, wait),
        reason=None,
    )


def exact_optimum(kernel: Kernel, top: int, capped: bool, seconds: float) -> Fraction:
    """With no cap, the stopped counter's optimum is the true one once its policy delivers as
    soon as can be, from every state of the top layer that it reaches."""
    for flat in _flats(kernel, top, capped):
        wait = None if capped else waits(flat, True, seconds)[0]
        proof = prove_mdp(Components.of(flat.mdp), flat.cost(wait), 0.0, True, seconds)
        if wait is None or _delivers_soonest(flat, proof.strategy, wait):
            return proof.fraction()
    raise SolverError("the policy settles at too high an AoE for exact arithmetic.")


def _delivers_soonest(flat: Flat, strategy: MdpPolicy, wait: Array) -> bool:
    first = flat.first_top_state
    reached = reached_from(strategy.chain(), flat.mdp.initial)[first:]
    rows = strategy.rows[first:][reached] - flat.mdp.first_row[first]
    return bool((flat.waiting().drift(wait)[rows] == -1).all())
