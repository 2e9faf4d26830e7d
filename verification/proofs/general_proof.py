"""Proved bounds on the least long-run average of any MDP, multichain included.

Floats find the witnesses, and the checker's exact inequalities accept them. Where floats are
not enough, exact policy iteration takes over.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import Mdp
from aoecheck.solvers.policy_iteration import NOISE, LeastAverage, least_average, least_total
from aoecheck.support.decimals import round_down, round_up
from aoecheck.support.errors import SolverError
from aoecheck.support.progress import progress
from aoecheck.support.rationals import Array, Rationals, exact_array
from aoecheck.verification.checker.model_subject import require_inequalities
from aoecheck.verification.checker.verdicts import Refuted, is_closed
from aoecheck.verification.proofs.proof import Witness, between

EXACT_SECONDS = 20.0  # for exact arithmetic that nobody asked for
_SLACK = 8 * NOISE


@dataclass(frozen=True, eq=False)
class GeneralProof:
    """`below` bounds every policy and `above` bounds `strategy`. Both hold exact rationals."""

    strategy: MdpPolicy
    below: Witness
    above: Witness
    estimates: Array  # by initial state

    def ends(self, index: int = 0) -> tuple[Any, Any]:
        """The exact bounds for one of the initial states."""
        state = self.strategy.mdp.initial[index]
        assert self.below.gain is not None and self.above.gain is not None
        return self.below.gain[state], self.above.gain[state]

    def bounds(self, index: int = 0) -> tuple[float, float, float]:
        """The value, and the bounds rounded outwards."""
        least, most = self.ends(index)
        lower, upper = round_down(least), round_up(most)
        return between(self.estimates[index], lower, upper), lower, upper

    def fraction(self) -> Fraction:
        """The first initial state's value, from a proof in exact arithmetic."""
        least, most = self.ends()
        assert least == most
        return Fraction(int(least.numerator), int(least.denominator))

    def is_closed(self, tolerance: float) -> bool:
        indices = range(len(self.estimates))
        return all(is_closed(*self.bounds(index)[1:], tolerance) for index in indices)


def prove_mdp(
    parts: Components,
    cost: Rationals,
    tolerance: float,
    exact: bool = False,
    seconds: float = EXACT_SECONDS,
    start: LeastAverage | None = None,
) -> GeneralProof:
    """Always gives true bounds, which may stay apart. With `exact`, they meet or it raises.
    `seconds` limits the exact arithmetic."""
    proof = None
    with suppress(SolverError, Refuted):
        progress(f"Solving {parts.mdp.states:,} states by policy iteration")
        start = least_average(parts, cost.floats, start, time.monotonic() + 10 * seconds)
        if not exact:
            proof = _from_floats(parts, cost, start, tolerance)
            if proof.is_closed(tolerance):
                return proof
    try:
        progress("Solving in exact arithmetic")
        solution = least_average(parts, cost.exact, start, time.monotonic() + seconds)
    except SolverError:
        if exact:
            raise
        return proof or _trivial(parts.mdp, cost)
    witness = Witness(parts.spread(solution.bias), exact_array(solution.values)[parts.node])
    return _checked(parts, cost, solution, witness, witness)


def prove_chain(chain: Mdp, cost: Rationals, tolerance: float) -> GeneralProof:
    return prove_mdp(Components.of(chain), cost, tolerance)


def strategy_of(parts: Components, solution: LeastAverage) -> MdpPolicy:
    return MdpPolicy(parts.mdp, parts.join(solution.inner_rows, solution.outer_rows))


def _checked(
    parts: Components, cost: Rationals, solution: LeastAverage, below: Witness, above: Witness
) -> GeneralProof:
    strategy = strategy_of(parts, solution)
    assert below.gain is not None and above.gain is not None
    require_inequalities(parts.mdp, cost.exact, below.gain, below.bias)
    require_inequalities(strategy.chain(), (-cost[strategy.rows]).exact, -above.gain, -above.bias)
    estimates = solution.values[parts.node[parts.mdp.initial]]
    return GeneralProof(strategy, below, above, estimates)


def _from_floats(
    parts: Components, cost: Rationals, solution: LeastAverage, tolerance: float
) -> GeneralProof:
    progress("Proving the bounds")
    bias = parts.spread(solution.bias)
    below = _lower_witness(parts, cost, bias, solution.outer_rows, tolerance)
    strategy = strategy_of(parts, solution)
    chain = parts if parts.mdp.rows == parts.mdp.states else Components.of(strategy.chain())
    above = _lower_witness(chain, -cost[strategy.rows], -bias, None, tolerance)
    return _checked(parts, cost, solution, below, negated(above))


def negated(witness: Witness) -> Witness:
    return Witness(-witness.bias, None if witness.gain is None else -witness.gain)


def _lower_witness(
    parts: Components, cost: Rationals, bias: Array, outer_rows: Array | None, tolerance: float
) -> Witness:
    inner, inner_cost = parts.inner, cost[parts.inner_rows].exact
    inner_bias = exact_array(bias[parts.inner_states])
    residual = inner_cost + inner.transitions @ inner_bias - inner_bias[inner.row_state]
    floors, cheapest = parts.least(inner.least(residual)), parts.least(inner.least(inner_cost))
    # With no bias at all, the cheapest row is a bound too, and gets an average of 0 exactly.
    inner_bias[(cheapest >= floors)[parts.inner_label]] = 0
    floors = np.maximum(floors, cheapest)
    lowest = floors.min()
    gain = np.full(parts.mdp.states, lowest, dtype=object)
    if not is_closed(float(lowest), float(floors.max()), tolerance / 100):
        # Each move is made to lose a little, so that the inequalities survive rounding.
        stopping = parts.stopping_costs(floors.astype(float))
        rows = parts.outer.first_row[:-1] if outer_rows is None else outer_rows
        values, rows = least_total(parts.outer, stopping, rows)
        slack = _SLACK * parts.outer.drift_scale(values)
        values = least_total(parts.outer, stopping - slack, rows)[0]
        gain = np.maximum(exact_array(values)[parts.node], lowest)
    return Witness(parts.spread(inner_bias), gain)


def _trivial(mdp: Mdp, cost: Rationals) -> GeneralProof:
    """No average lies outside the range of the costs."""
    bias = np.zeros(mdp.states, dtype=object)
    least, most = (np.full(mdp.states, end(cost.exact), dtype=object) for end in (np.min, np.max))
    estimates = (least + most)[mdp.initial] / 2
    strategy = MdpPolicy(mdp, mdp.first_row[:-1])
    return GeneralProof(strategy, Witness(bias, least), Witness(bias, most), estimates)


def on_every_row(mdp: Mdp, cost: Rationals, witness: Witness) -> Witness:
    """A lower witness whose bias inequality holds on all rows, not only those that can repeat.

    The bias is lowered in proportion to the number of other rows that can still be taken.
    """
    parts = Components.of(mdp)
    rows = np.flatnonzero(~parts.inside)
    if not len(rows):
        return witness
    assert witness.gain is not None
    shortfall = witness.gain[mdp.row_state[rows]] - cost[rows].exact - mdp.drift(witness.bias)[rows]
    if not (shortfall > 0).any():
        return witness
    step = parts.stopping_costs(np.ones(parts.count)) - 1
    for costs in (step, exact_array(step)):
        with suppress(SolverError):
            deadline = time.monotonic() + EXACT_SECONDS
            ahead = least_total(parts.outer, costs, parts.outer.first_row[:-1], deadline)[0]
            ahead = exact_array(ahead)[parts.node]
            if (mdp.drift(ahead)[rows] >= 0.5).all():
                return Witness(witness.bias + ahead * 2 * math.ceil(shortfall.max()), witness.gain)
    raise SolverError("the transient states last too long to be given a witness")
