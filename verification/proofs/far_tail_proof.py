"""Proofs for a slow sky with no cap, where a policy may still change at an AoE of millions."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from aoecheck.models.objectives import Objective
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.usage import Usage
from aoecheck.models.weighted_cost import Cost
from aoecheck.solvers.far_tail.coarse_counter import HIGHEST_KNOT, Layers, knots_for, last_early
from aoecheck.solvers.far_tail.knot_policy import KnotPolicy, chord, cover
from aoecheck.solvers.renewal.transient import Degenerate
from aoecheck.support.errors import InputError
from aoecheck.support.rationals import Array
from aoecheck.verification.proofs.knot_bounds import piecewise_witness
from aoecheck.verification.proofs.proof import Proof, ShortWitness, between, narrower

SOLVER = "far-tail"
MOST_POSITIONS = 12_000
MOST_VALUES = 4_000_000  # knots times positions
_ROUGHER = 2  # Finding a policy needs fewer knots than proving it.
_FIRST_SPACING = 0.02
_KNOTS_TIMES_SPACING = 8.0  # roughly, whatever the spacing
_FINER = 3
_SHORTEST_PIECE = 16  # In slots. Along many shorter ones, each lift makes the next one larger.
_REACH = 10  # The last knot, in units of the longest wait or of the gain.
_MOST_ROUNDS = 100


class FarTailProver:
    """For costs that are straight lines in the AoE. The bounds close in proportion to `spacing`.

    Its methods raise `Degenerate` where the solver's structure does not hold.
    """

    def __init__(self, kernel: Kernel, spacing: float) -> None:
        self.spacing = spacing
        self.deadline = math.inf  # by `time.monotonic`; no optimum or ceiling is begun after it
        self._kernel = kernel
        self._layers = Layers(kernel)
        self._latest: KnotPolicy | None = None

    def _require_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError

    def _wait_under(self, options: Array) -> Array:
        wait = self._layers.of(options, 0.0).total(np.ones(len(options)))
        if not (np.isfinite(wait).all() and wait.min() > 0 and wait.max() < HIGHEST_KNOT):
            raise Degenerate("deliveries are too rare to be counted to")
        return wait

    @cached_property
    def _soonest(self) -> tuple[Array, Array]:
        """The options that deliver soonest, and their wait."""
        options = Baseline("wur", self._kernel.scenario.cutoff).options(self._kernel).ravel()
        for _ in range(_MOST_ROUNDS):
            wait = self._wait_under(options)
            worth = self._layers.ahead(wait) + self._layers.barriers
            saving = worth[options, np.arange(len(options))] - worth.min(axis=0)
            better = saving > 2.0**-48 * wait.max()
            if not better.any():
                break
            options = np.where(better, worth.argmin(axis=0), options)
        return options, wait

    def _optimised(self, cost: Cost, spacing: float) -> KnotPolicy:
        self._require_time()
        hasty, wait = self._soonest
        scale = float(wait.max())
        top = _REACH * scale
        while True:
            thresholds = self._latest.thresholds if self._latest else np.zeros(0)
            knots = knots_for(self._kernel, scale, top, spacing, thresholds)
            options = np.tile(hasty, (len(knots), 1))
            if self._latest:
                known = np.searchsorted(self._latest.knots, knots[:-1], "right") - 1
                options[:-1] = self._latest.options[known]
            policy = self._latest = KnotPolicy(self._layers, knots, options, cost, wait)
            policy.optimise()
            typical_aoe = (policy.gain - float(cost.constant)) / policy.rise
            if _REACH * typical_aoe <= 2 * top or top >= HIGHEST_KNOT:
                return policy
            top = _REACH * typical_aoe

    def best_policy(self, cost: Cost) -> PolicyTable:
        """Nothing is proved of it. The cost must rise with the AoE."""
        best = self._optimised(cost, _ROUGHER * self.spacing)
        pieces = zip(best.knots.tolist(), best.options, strict=True)
        return PolicyTable.from_pieces(self._kernel, pieces).shortened()

    def floor(self, cost: Cost) -> ShortWitness:
        """For every policy. The cost must rise with the AoE."""
        best = self._optimised(cost, self.spacing)
        best.settle(chord, 1)
        return piecewise_witness(best, 1, optimal=True)

    def _played(self, policy: PolicyTable, cost: Cost, for_proof: bool = False) -> KnotPolicy:
        """A bound from above loses far more to each knot than one from below, and most at early
        thresholds. So `for_proof` there are more knots, and up to those thresholds every AoE."""
        if policy.lotteries:
            raise Degenerate("the policy draws lotteries")
        wait = self._wait_under(policy.runs.highest)
        scale = float(wait.max())
        changes = np.unique(policy.runs.changes.layer) + policy.first_aoe
        spacing = self.spacing / _FINER if for_proof else self.spacing
        regular = knots_for(self._kernel, scale, policy.last_aoe, spacing, changes)
        knots = np.union1d(regular, changes[changes > regular[0]])
        most_knots = MOST_VALUES // self._kernel.positions
        if len(knots) > 4 * most_knots:
            raise Degenerate("the policy changes too often")
        if for_proof:
            end_of_short_pieces = int(regular[1:][np.diff(regular) < _SHORTEST_PIECE].max())
            dense_until = max(last_early(changes, scale), end_of_short_pieces)
            knots = np.union1d(knots, np.arange(knots[0], min(dense_until, 2 * most_knots)))
        starts = np.append(0, changes)
        by_start = np.array([policy.options_at(aoe).ravel() for aoe in starts.tolist()])
        options = by_start[np.searchsorted(starts, knots, "right") - 1]
        return KnotPolicy(self._layers, knots, options, cost, wait)

    def ceiling(self, policy: PolicyTable, cost: Cost) -> ShortWitness:
        self._require_time()
        played = self._played(policy, cost, for_proof=True)
        played.evaluate(cover, guide=self._played(policy, cost))
        played.settle(cover, -1)
        return piecewise_witness(played, -1, optimal=False)

    def value_of(self, policy: PolicyTable, cost: Cost) -> Proof:
        above = self.ceiling(policy, cost)
        below = _negated(self.ceiling(policy, cost * -1))
        return Proof(
            between((below.gain + above.gain) / 2, below.gain, above.gain),
            below.gain,
            above.gain,
            policy,
            above.top,
            below,
            above,
            summary=partial(self.usage, policy),
            solver=SOLVER,
        )

    def usage(self, policy: PolicyTable) -> Usage:
        """Its top is the first AoE that no delivery gives, and stands for all above."""
        played = self._played(policy, Cost())
        shares = played.shares()
        top = int(self._kernel.reset_aoe.max()) + 1
        dense = top - int(played.knots[0])
        by_knot = shares.sum(axis=1)
        beyond_last = shares[-1] @ (played.wait - 1)
        return Usage(
            self._kernel,
            top,
            by_choice=played.by_choice(shares).sum(axis=1),
            by_aoe=np.append(by_knot[:dense], by_knot[dense:].sum()),
            at_top=shares[dense:].sum(axis=0),
            layers=_no_layers,
            overshoot=float(by_knot[dense:] @ (played.knots[dense:] - top) + beyond_last),
        )


def _finest_spacing(kernel: Kernel) -> float:
    return _KNOTS_TIMES_SPACING * kernel.positions / MOST_VALUES


def _next_spacing(kernel: Kernel, spacing: float, proof: Proof, tolerance: float) -> float | None:
    """One at which the bounds should close. None if they have, or if no more knots fit."""
    if proof.policy is None or proof.is_closed(tolerance):
        return None
    wanted = tolerance * abs(proof.lower) / (proof.upper - proof.lower)
    finer = max(spacing * min(max(0.7 * wanted, 0.1), 0.5), _finest_spacing(kernel))
    return finer if finer < 0.7 * spacing else None


def refined(
    kernel: Kernel,
    prove: Callable[[FarTailProver], Proof],
    tolerance: float,
    deadline: float = math.inf,
) -> Proof:
    """The best proof with ever closer knots, while the bounds need them and there is time."""
    prover = FarTailProver(kernel, max(_FIRST_SPACING, _finest_spacing(kernel)))
    started = time.monotonic()
    proof = prove(prover)
    prover.deadline = deadline
    while spacing := _next_spacing(kernel, prover.spacing, proof, tolerance):
        needed = (time.monotonic() - started) * math.sqrt(prover.spacing / spacing)
        started = time.monotonic()
        if started + needed > deadline:
            break
        prover.spacing = spacing
        try:
            proof = narrower(proof, prove(prover))
        except (Degenerate, TimeoutError):
            break  # What was proved with fewer knots still holds.
    return proof


def far_value(policy: PolicyTable, objective: Objective, tolerance: float) -> Proof:
    """Bounds on one policy."""
    if policy.kernel.positions > MOST_POSITIONS:
        raise Degenerate("too many positions to factorise at every knot")
    proof = refined(policy.kernel, lambda far: far.value_of(policy, objective.cost), tolerance)
    return replace(proof, objective=objective)


def _no_layers() -> NoReturn:
    raise InputError("Too large: this policy changes at an AoE of millions. Give a `max_age`.")


def _negated(witness: ShortWitness) -> ShortWitness:
    pieces = witness.pieces
    return replace(
        witness,
        gain=0.0 - witness.gain,
        top_bias=-witness.top_bias,
        resets=-witness.resets,
        slope=None if witness.slope is None else -witness.slope,
        pieces=pieces and pieces._replace(start=-pieces.start, end=-pieces.end),
    )
