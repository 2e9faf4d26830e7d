"""From finished renewal solutions to a `Proof`, with its short witnesses."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.solvers.renewal.newton import Renewal
from aoecheck.solvers.renewal.precision import Number, wide_context
from aoecheck.solvers.renewal.shares import long_run_usage
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.limits import require_memory
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.proof import Proof, ShortWitness, between
from aoecheck.verification.proofs.rounding import enclose

_BYTES_PER_VALUE = 16


def sandwich(optimum: Renewal, policy: Renewal) -> Proof:
    """The first solution bounds every policy from below, and the second its own from above."""
    below = _proof(optimum, optimal=True)
    if policy is optimum:
        return below
    above = policy_proof(policy)
    value = between(policy.gain, below.lower, above.upper)
    return replace(above, value=value, lower=below.lower, below=below.below)


def policy_proof(solver: Renewal) -> Proof:
    """Bounds on the value of the solution's own policy."""
    return _proof(solver, optimal=False)


def _proof(solver: Renewal, optimal: bool) -> Proof:
    kernel = solver.slot.kernel
    ends = enclose(solver, optimal)
    lower = round_down(ends.least)
    upper = round_up(ends.most)
    resets = solver.swept.resets.reshape(-1, kernel.shape[1])
    expand = partial(_all_values, solver, ends.least + ends.spare, optimal)
    below = ShortWitness(solver.top, lower, solver.top_bias, resets, ends.low_slope, expand)
    above = None
    if upper < math.inf:
        expand = partial(_all_values, solver, ends.most - ends.spare, optimal=False)
        above = replace(below, gain=upper, slope=ends.high_slope, expand=expand)
    usage = cache(partial(long_run_usage, solver))
    return Proof(
        between(solver.gain, lower, upper),
        lower,
        upper,
        PolicyTable(kernel, solver.runs, solver.first),
        solver.top,
        below=below,
        above=above,
        occupation=lambda: usage().occupation(),
        summary=usage,
    )


def _all_values(solver: Renewal, gain: Number, optimal: bool) -> Array:
    """[layer, position]: the sweep that a short witness stands for, keeping every layer."""
    precision = solver.precision
    layers = solver.runs.layers
    states = layers * len(solver.top_bias)
    require_memory(states * _BYTES_PER_VALUE * precision.cost, states, "Lower cutoff")
    engine = solver.layer.sweeper.arrays
    prospects = solver.prospects._replace(resets=solver.swept.resets)
    values = np.tile(solver.top_bias, (layers, 1))
    with wide_context():
        by_layer = solver.charges.by_layer(solver.top, precision)[:-1] - precision.number(gain)
        descent = (
            engine.best_descent(prospects, by_layer, solver.layer.options, tie_break=0.0)
            if optimal
            else engine.policy_descent(prospects, by_layer, solver.runs)
        )
        for layer in reversed(range(layers - 1)):
            descent.go(layer + 1, layer)
            values[layer] = descent.values
    return values
