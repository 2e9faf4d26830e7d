"""Budgets on a schedule: its solver as a `Pricing`, and blends of its policies."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoecheck.models.objectives import AOE, ATTEMPTS, Cost, Deliveries, Objective
from aoecheck.models.repeater.schedule_policy import Lines, SchedulePolicy
from aoecheck.solvers.schedule.flows import long_run_flow
from aoecheck.solvers.schedule.gains import UPPER
from aoecheck.support.errors import SolverError
from aoecheck.support.rationals import Array, Rationals, spans
from aoecheck.verification.proofs.budget_proof import Column
from aoecheck.verification.proofs.mixing import decimal_lottery
from aoecheck.verification.proofs.proof import Achieved, AnyWitness
from aoecheck.verification.proofs.schedule_proof import SOLVER, LoopProofs

_GENTLE_STEPS = 24
_NEAR = 1e-9
_BLEND_ROUNDS = 12
_BINDING = 1e-7  # of a budget's spread over the policies
_ON_TARGET = 1e-12


class SchedulePricing:
    name = SOLVER

    def __init__(self, proofs: LoopProofs, objectives: Sequence[Objective]) -> None:
        """`objectives` are those whose averages are wanted."""
        self._proofs = proofs
        self._objectives = [*objectives, *(each.per for each in objectives if each.per)]
        self._has_tail = AOE in objectives and proofs.has_tail(AOE.cost)
        self._latest_aoe = 1.0

    def best(self, cost: Cost) -> Column:
        if self._has_tail and not cost.slope:
            return self._best_that_delivers(cost)
        policy = self._proofs.optimum(cost).policy
        averages = self._averages(policy)
        self._latest_aoe = averages[AOE.reward]
        return Column(policy, averages)

    def _best_that_delivers(self, cost: Cost) -> Column:
        """The very best may never deliver, and an infinite AoE cannot be mixed. So the AoE keeps a
        weight, which is lowered until the budgets are kept or no more is gained."""
        size = abs(cost.constant) or max(map(abs, cost.weights.values()))
        weight = Fraction(float(size) / self._latest_aoe)
        least = self._proofs.optimum(cost).value
        for _ in range(_GENTLE_STEPS):
            column = self.best(cost + AOE.cost * weight)
            if cost.average(column.averages) <= max(least / 100, least + _NEAR * float(size)):
                break
            weight /= 4
        return column

    def _averages(self, policy: SchedulePolicy) -> dict[str, float]:
        loop = self._proofs.loop
        counted = AOE.cost if AOE in self._objectives else Cost()
        top = self._proofs.top_for(policy, counted)
        flow = long_run_flow(loop, policy, top, is_capped=not self._has_tail)
        if not flow.has_aoe:
            raise SolverError("the long run of a policy under these budgets did not settle")
        totals = {AOE.reward: flow.total_aoe.sum(), ATTEMPTS.reward: flow.attempts.sum()}
        for objective in self._objectives:
            if isinstance(objective, Deliveries):
                worths = objective.by_reset(loop.kernel).floats
                totals[objective.reward] = flow.deliveries.sum(axis=0) @ worths
        return {name: float(total) / loop.slots for name, total in totals.items()}

    def floor(self, cost: Cost) -> tuple[Any, AnyWitness]:
        proof = self._proofs.optimum(cost)
        if proof.below is None:
            raise SolverError("no bound could be proved under these budgets")
        return proof.lower, proof.below

    def ceilings(
        self, policy: SchedulePolicy, costs: Mapping[str, Cost]
    ) -> tuple[dict[str, Any], Achieved]:
        sides = {name: self._proofs.side_of(policy, cost, UPPER) for name, cost in costs.items()}
        witnesses = {name: side.witness for name, side in sides.items() if side.witness}
        return {name: side.bound for name, side in sides.items()}, Achieved(policy, witnesses)

    def stationary(
        self, support: Sequence[tuple[float, Any]], costs: Sequence[Cost]
    ) -> Iterator[SchedulePolicy]:
        """Where the policies differ, draw one of them. All are best at the same prices, and so
        is any such blend; Broyden's method finds the chances that use up the budgets."""
        blend = _Blend([policy for _, policy in support])
        shares = np.array([share for share, _ in support])
        corners = np.array([self._excess(policy, costs[1:]) for _, policy in support]).T
        spread = np.ptp(corners, axis=1)
        binding = np.flatnonzero((np.abs(corners @ shares) <= _BINDING * spread) & (spread > 0))
        slopes = corners[binding]
        step = np.zeros_like(shares)
        misses = np.zeros(len(binding))
        for _ in range(_BLEND_ROUNDS):
            policy = blend.policy(shares)
            previous = misses
            misses = self._excess(policy, costs[1:])[binding]
            if (np.abs(misses) <= _ON_TARGET * spread[binding]).all():
                break
            if step.any():
                slopes = slopes + np.outer(misses - previous - slopes @ step, step) / (step @ step)
            system = np.vstack([slopes / spread[binding, None], np.ones(len(shares))])
            wanted = np.append(-misses / spread[binding], 0.0)
            moved = np.maximum(shares + np.linalg.lstsq(system, wanted)[0], shares / 10)
            step = moved / moved.sum() - shares
            shares = shares + step
        yield policy

    def _excess(self, policy: SchedulePolicy, costs: Sequence[Cost]) -> Array:
        averages = self._averages(policy)
        return np.array([cost.average(averages) for cost in costs])


class _Blend:
    """Deterministic policies, laid over each other."""

    def __init__(self, policies: Sequence[SchedulePolicy]) -> None:
        self._kernel = policies[0].kernel
        rules = np.vstack([np.column_stack(policy.lines[:2]) for policy in policies])
        position, slot = np.unique(rules, axis=0).T
        steps = []
        for policy in policies:
            held = policy.rules_at(slot, position)
            counts = np.diff(policy.first_line)[held]
            from_aoe = policy.lines.from_aoe[spans(policy.first_line[held], counts)]
            steps.append(np.column_stack([np.repeat(np.arange(len(held)), counts), from_aoe]))
        rule, aoe = np.unique(np.vstack(steps), axis=0).T
        taken = [each.lines_at(slot[rule], position[rule], aoe)[1] for each in policies]
        options = np.array(
            [each.lines.option[lines] for each, lines in zip(policies, taken, strict=True)]
        )
        # A line for each option that some take, with the set of those as bits.
        takers = np.tensordot(1 << np.arange(len(policies)), options[:, None] == options, axes=1)
        is_first = takers & -takers == 1 << np.arange(len(policies))[:, None]
        first, step = np.nonzero(is_first)
        self._sets, self._codes = np.unique(takers[first, step], return_inverse=True)
        self._columns = (position[rule[step]], slot[rule[step]], aoe[step], options[first, step])

    def policy(self, shares: Array) -> SchedulePolicy:
        chances = dict(decimal_lottery(dict(enumerate(shares.tolist()))))
        table = [
            sum((chance for number, chance in chances.items() if takers >> number & 1), Fraction(0))
            for takers in self._sets.tolist()
        ]
        lines = Lines(*self._columns, Rationals.coded(self._codes, table))
        lines = lines.pick(np.flatnonzero(lines.chance.floats))
        return SchedulePolicy.from_lines(self._kernel, lines).shortened()
