"""A scenario's proof on the flat MDP: slower than the renewal solver, but with no assumption."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from aoecheck.models.components import Components
from aoecheck.models.flat import Flat, flatten
from aoecheck.models.graph import leading_to
from aoecheck.models.kernel import Kernel
from aoecheck.models.mdp import Mdp
from aoecheck.models.policy import Policy
from aoecheck.models.size import estimate
from aoecheck.models.support.errors import SolverError
from aoecheck.models.support.rationals import Array, Rationals, exact_array
from aoecheck.solvers.chains import visits
from aoecheck.solvers.policy_iteration import least_total
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.general_proof import (
    EXACT_SECONDS,
    GeneralProof,
    negated,
    on_every_row,
    prove_mdp,
)
from aoecheck.verification.proof import Proof, Witness, between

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
    flat: Flat, mdp: Mdp, cost: Rationals, witness: Witness, sign: int, wait: Array | None = None
) -> Witness:
    """A witness for `mdp`, whose states are those of `flat`, as the scenario checker reads it.
    `sign` is 1 for a lower bound and -1 for an upper."""
    if sign > 0:
        witness = on_every_row(mdp, cost, witness)
    else:
        witness = negated(on_every_row(mdp, -cost, negated(witness)))

    def table(values: Array) -> Array:
        return flat.layered(values, None).reshape(-1, flat.kernel.positions)

    assert witness.gain is not None
    gain = None if (witness.gain == witness.gain[0]).all() else table(witness.gain)
    slope = None
    if wait is not None:
        slope = np.full(flat.kernel.positions, None)
        slope[flat.position[flat.first_top_state :]] = wait[:-1]
    return Witness(table(witness.bias), gain, slope, flat.kernel.lowest_aoe(flat.top))


def _fraction(proof: GeneralProof) -> Fraction | None:
    least, most = proof.ends()
    return Fraction(int(least.numerator), int(least.denominator)) if least == most else None


def policy_proof(
    flat: Flat,
    policy: Policy,
    capped: bool,
    tolerance: float,
    exact: bool = False,
    seconds: float = EXACT_SECONDS,
) -> Proof:
    chain = flat.under(flat.strategy(policy))

    def occupation() -> Array:
        shares = visits(chain.mdp, int(chain.mdp.initial[0])).occupation
        return chain.layered(shares, 0.0).reshape(-1, flat.kernel.positions)

    if not capped and (stuck := stuck_state(chain)):
        reason = f"the policy can reach the state {stuck}, from which it never delivers again"
        return Proof(*[math.inf] * 3, policy, flat.top, None, None, occupation, reason)
    shorter, longer = (None, None) if capped else waits(chain, exact, seconds)
    parts = Components.of(chain.mdp)
    low = high = prove_mdp(parts, chain.cost(shorter), tolerance / 2, exact, seconds)
    if longer is not shorter:
        high = prove_mdp(parts, chain.cost(longer), tolerance / 2)
    value, lower, upper = *low.bounds()[:2], high.bounds()[2]
    return Proof(
        value,
        lower,
        upper,
        policy,
        flat.top,
        layered_witness(chain, chain.mdp, chain.cost(shorter), low.below, 1, shorter),
        layered_witness(chain, chain.mdp, chain.cost(longer), high.above, -1, longer),
        occupation,
        exact=_fraction(low) if high is low else None,
    )


def optimum_proof(
    kernel: Kernel,
    top: int,
    capped: bool,
    tolerance: float,
    exact: bool = False,
    seconds: float = EXACT_SECONDS,
) -> Proof:
    """With no cap, `top` is only the first one tried, and every state must be able to deliver."""
    for _ in range(_MOST_DOUBLINGS):
        flat = flatten(kernel, top)
        wait = None if capped else waits(flat, exact, seconds)[0]
        cost = flat.cost(wait)
        relaxed = prove_mdp(Components.of(flat.mdp), cost, tolerance / 4, exact, seconds)
        policy = flat.policy(relaxed.strategy)
        actual = policy_proof(flat, policy, capped, tolerance / 2, exact, seconds)
        lower = relaxed.bounds()[1]
        proof = replace(
            actual,
            value=between(
                relaxed.bounds()[0] if actual.infinite else actual.value, lower, actual.upper
            ),
            lower=lower,
            below=layered_witness(flat, flat.mdp, cost, relaxed.below, 1, wait),
            reason=None,
            exact=actual.exact if actual.exact == _fraction(relaxed) else None,
        )
        met = proof.exact is not None if exact else is_closed(lower, proof.upper, tolerance)
        top *= 2
        if capped or met or not estimate(kernel.scenario).fits_flat(top):
            break
    return proof
