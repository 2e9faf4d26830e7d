"""The expected time to the first delivery, proved for the best policy or for a given one."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.mdp.sparse import valuation_text
from aoecheck.models.mdp.stopping import Stopped
from aoecheck.models.objectives import DELIVERY_TIME, RATE
from aoecheck.models.problem import Problem
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.first_delivery import FirstDelivery, starts, until_first_delivery
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.naming import variable_names
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import (
    before_delivery,
    can_deliver,
    taken_options,
    why_hopeless,
)
from aoecheck.models.repeater.size import Size, estimate
from aoecheck.models.repeater.usage import Usage
from aoecheck.solvers.least_wait import WaitSystem, by_option, hasty_options, improved
from aoecheck.solvers.markov import IllConditioned
from aoecheck.solvers.policy_iteration import least_total
from aoecheck.solvers.renewal.precision import ladder, wide_context
from aoecheck.support.errors import AoecheckError, InputError, SolverError
from aoecheck.support.rationals import Array, Rationals, exact_array
from aoecheck.verification.proofs.general_proof import EXACT_SECONDS, POLICY_ITERATION
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.proofs.wait_bounds import RoundedWait, from_the_start, wait_proof

# Peak bytes beside the kernel's own, measured and rounded up.
_PER_CHOICE_AND_PATTERN = 40
_PER_POSITION = 1200
_MOST_OUTCOMES_FOR_METRICS = 3_000_000  # of a chain with more than one repeater


class DeliveryTimes:
    """The part of a scenario's prover that is about this objective."""

    def __init__(self, prover: RepeaterProver) -> None:
        self._prover = prover

    @cached_property
    def _kernel(self) -> Kernel:
        estimate(self._prover.scenario).require(_bytes_needed, layers=1)
        return self._prover.kernel

    @cached_property
    def written_out(self) -> FirstDelivery:
        return until_first_delivery(self._kernel)

    def optimum(self, budgets: Sequence[Budget] = ()) -> Proof:
        if budgets:
            raise InputError(
                f"`{budgets[0].name}`: a budget limits a long-run average, and the delivery time "
                "is about the first delivery alone. Leave it out, or use `objective=rate`."
            )
        kernel = self._kernel
        able = can_deliver(kernel)
        hopeless = np.flatnonzero(starts(kernel) & ~able)
        if len(hopeless):
            policy = PolicyTable.from_baseline(kernel, Baseline("wur"))
            return _endless(at_the_top(policy), why_hopeless(kernel, hopeless[0]))
        acts = able if able.all() else before_delivery(kernel, kernel.allowed, starts(kernel))
        if (acts & ~able).any():
            raise SolverError(
                "with certain links and a visibility that repeats exactly, the links can lock "
                "out of step for ever. Lower p_link a little, or use `requests=chosen`."
            )
        proof = self._first_closed(_optimal_tries(kernel, acts.ravel(), self._prover.tolerance))
        return replace(proof, summary=partial(self._long_run_usage, proof.policy))

    def value_of(self, whole_policy: PolicyTable) -> Proof:
        kernel = self._kernel
        policy = at_the_top(whole_policy)
        taken = taken_options(kernel, policy, policy.last_aoe)
        acts = before_delivery(kernel, taken, starts(kernel))
        stuck = np.flatnonzero(acts & ~can_deliver(kernel, taken))
        if len(stuck):
            names = variable_names(kernel.scenario.links)[:-1]
            values = kernel.valuations(stuck[:1])[0].tolist()
            state = valuation_text(dict(zip(names, values, strict=True)))
            reason = f"the policy can reach the state {state}, from which it never delivers"
            return _endless(policy, reason)
        proof = self._first_closed(_policy_tries(policy, acts, self._prover.tolerance), policy)
        return replace(proof, summary=partial(self._long_run_usage, whole_policy))

    def exact_optimum(self, seconds: float) -> Proof:
        """The witnesses stay the short ones of the usual proof."""
        proof = self.optimum()
        if proof.infinite:
            return proof
        _, wait = self._exact_wait(None, seconds)
        exact = Fraction(str(from_the_start(self._kernel, wait)))
        return replace(proof, value=float(exact), exact=exact)

    def states(self) -> int:
        kernel = self._kernel
        return int(before_delivery(kernel, kernel.allowed, starts(kernel)).sum())

    def problem(self, proof: Proof) -> Problem:
        from aoecheck.verification.proofs.flat_problems import first_delivery_problem

        return first_delivery_problem(self.written_out, proof)

    def _long_run_usage(self, policy: PolicyTable) -> Usage:
        """For the metrics, which are about keeping to the policy after the first delivery too."""
        scenario = self._prover.scenario
        if scenario.links > 2 and estimate(scenario).outcomes > _MOST_OUTCOMES_FOR_METRICS:
            raise SolverError("the long-run metrics would take far longer than the proof.")
        return self._prover.value_of(policy, RATE).usage()

    def _first_closed(self, tries: Iterator[Proof], policy: PolicyTable | None = None) -> Proof:
        """Each try has more digits. Where none has enough, exact arithmetic comes last."""
        proof = None
        with suppress(IllConditioned), wide_context():
            for proof in tries:
                if proof.is_closed(self._prover.tolerance):
                    return proof
        try:
            policy, wait = self._exact_wait(policy, EXACT_SECONDS)
        except AoecheckError:
            if proof is None:
                raise SolverError(
                    "deliveries are too rare for floating point, and the scenario is too large for "
                    "exact arithmetic. Raise p_link, or lower cutoff."
                ) from None
            return proof
        return wait_proof(policy, wait, wait, wait)

    def _exact_wait(self, policy: PolicyTable | None, seconds: float) -> tuple[PolicyTable, Array]:
        """The policy, or the best, and its wait in rationals, with None where it never comes."""
        kernel = self._kernel
        run = self.written_out
        mdp = run.mdp if policy is None else run.mdp_policy(policy).chain()
        reached = before_delivery(kernel, taken_options(kernel, policy, 1), starts(kernel))
        counted = run.is_waiting & reached.ravel()[run.position]
        stopped = Stopped.at(mdp, ~counted)
        steps = exact_array(stopped.cost(np.ones(mdp.rows, dtype=int)))
        totals, rows = least_total(stopped.mdp, steps, deadline=time.monotonic() + seconds)
        wait = np.full(kernel.positions, None)
        wait[run.position[counted]] = totals[:-1]
        return policy or run.policy(MdpPolicy(mdp, stopped.whole_rows(rows))), wait


def at_the_top(policy: PolicyTable) -> PolicyTable:
    """What it does until the first delivery, while the AoE is as high as it can be."""
    aoe = policy.kernel.scenario.max_age or policy.last_aoe
    lotteries = {
        (0, memory, pattern): lottery
        for (where, memory, pattern), lottery in policy.lotteries.items()
        if where == policy.layer(aoe)
    }
    return PolicyTable(policy.kernel, policy.options_at(aoe)[None], 1, lotteries, policy.baseline)


def _bytes_needed(size: Size, _layers: int) -> int:
    sweep = size.choices * size.patterns * _PER_CHOICE_AND_PATTERN
    return size.kernel_bytes() + sweep + size.layer_states * _PER_POSITION


def _accuracy(tolerance: float) -> float:
    """A few more digits than were asked for cost next to nothing."""
    return min(tolerance / 100, 1e-12)


def _optimal_tries(kernel: Kernel, acts: Array, tolerance: float) -> Iterator[Proof]:
    options = hasty_options(kernel, acts)
    wait = np.zeros(kernel.positions)
    for precision in ladder():
        start = precision.widened(wait)
        options, system, wait = improved(kernel, options, start, acts, _accuracy(tolerance))
        policy = PolicyTable(kernel, options.reshape(1, *kernel.shape), 1)
        soonest = by_option(kernel, wait, forbidden=np.inf).min(axis=0)
        yield RoundedWait(system, wait).proof(policy, soonest)


def _policy_tries(policy: PolicyTable, acts: Array, tolerance: float) -> Iterator[Proof]:
    kernel = policy.kernel
    is_sure = acts.copy()
    drawn = []
    for (_, memory, pattern), lottery in policy.lotteries.items():
        if acts[memory, pattern]:
            is_sure[memory, pattern] = False
            position = memory * len(kernel.sky.patterns) + pattern
            drawn += [(position, option, chance) for option, chance in lottery]
    sure = np.flatnonzero(is_sure)
    positions = np.append(sure, [position for position, _, _ in drawn]).astype(int)
    options = np.append(policy.options_at(1).ravel()[sure], [option for _, option, _ in drawn])
    chances = Rationals.coded(np.arange(len(drawn)), [chance for _, _, chance in drawn])
    chances = Rationals.joined(Rationals.constant(1, len(sure)), chances)
    system = WaitSystem(kernel, positions, options, chances)
    wait = np.zeros(kernel.positions)
    for precision in ladder():
        wait = system.refined(precision.widened(wait), _accuracy(tolerance))
        yield RoundedWait(system, wait).proof(policy, system.ahead(wait))


def _endless(policy: PolicyTable, reason: str) -> Proof:
    return Proof(
        math.inf,
        math.inf,
        math.inf,
        policy,
        top=1,
        reason=reason,
        solver=POLICY_ITERATION,
        objective=DELIVERY_TIME,
    )
