"""A scenario's proofs by the renewal solver, which is the fast way."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from aoecheck.models.policy import Lottery
from aoecheck.models.repeater.kernel import Kernel
from aoecheck.models.repeater.option_runs import Runs
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.size import estimate
from aoecheck.models.weighted_cost import Cost
from aoecheck.solvers.renewal.newton import Renewal
from aoecheck.solvers.renewal.optimiser import Effort, Optimiser
from aoecheck.solvers.renewal.precision import FLOAT, Precision, ladder, wide_context
from aoecheck.solvers.renewal.step import Charges, Slot
from aoecheck.solvers.renewal.sweeper import Sweeper
from aoecheck.solvers.renewal.top_layer import TopLayer
from aoecheck.solvers.renewal.transient import Degenerate
from aoecheck.support.errors import InputError
from aoecheck.support.limits import allowed_bytes, require_memory
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.renewal_bounds import policy_proof, sandwich

_MOST_SWEPT_STATES = 1e12  # about an hour for each solve
_MOST_LOTTERIES = 32  # different ones, in one memory
_BYTES_PER_LAYER = 400
_BYTES_PER_VALUE = 8
_WORKING_COPIES = 5  # of the worth of all choices, in the array engine
_LEAST_ROUNDING = 2.0**-30  # Of the largest value. Bounds further apart have another cause.


class RenewalProver:
    """Proves things about one kernel, for any cost. Each optimum starts from the one before.

    Its methods raise `Degenerate` where the solver's structure does not hold.
    """

    def __init__(self, kernel: Kernel, tolerance: float) -> None:
        self._kernel = kernel
        self._tolerance = tolerance
        self._accuracy = min(tolerance / 100, 1e-10)  # A few more digits cost next to nothing.
        self._charges: Charges | None = None

    @cached_property
    def _sweeper(self) -> Sweeper:
        estimate(self._kernel.scenario).require_renewal()
        return Sweeper(Slot.of(self._kernel))

    @cached_property
    def _optimiser(self) -> Optimiser:
        return Optimiser(self._sweeper)

    def _charges_for(self, cost: Cost) -> Charges:
        if self._charges is None or self._charges.cost != cost:
            self._charges = Charges(self._sweeper.slot, cost)
        return self._charges

    def optimum(
        self, cost: Cost, cap: int | None, brief: bool = False, deadline: float = math.inf
    ) -> Proof:
        """Bounds on the least average cost, with the AoE stopped at `cap` or with no cap.

        Where the cost rises for ever, the top is raised until the bounds close. They are left apart
        if that would pass the `deadline`, by `time.monotonic`, or if `brief` and it is not cheap.
        """
        with wide_context():
            if cap is None and cost.slope:
                return self._with_tail(cost, Effort(self._tolerance, brief, deadline))
            top = (cap or cost.steady_aoe or 1) if cost.needs_aoe else 1
            return self._up_to(top, cost)

    def _up_to(self, top: int, cost: Cost) -> Proof:
        self._require_room(top)
        charges = self._charges_for(cost)
        accuracy = self._optimiser.accuracy(self._tolerance, top, self._accuracy)
        for precision in (FLOAT, *self._finer(FLOAT, top)):
            solver = self._optimiser.at_top(charges, top, precision, accuracy)
            achieving = self._idling(charges, top, precision) if solver.rests else solver
            proof = sandwich(solver, achieving)
            if self._has_its_digits(proof) or solver.would_rest:
                break
        return proof

    def _with_tail(self, cost: Cost, effort: Effort) -> Proof:
        _require_rising(cost)
        charges = self._charges_for(cost)
        precision: Precision | None = self._optimiser.least_precision()
        while precision is not None:
            found = self._optimiser.with_tail(charges, precision, effort)
            proof = sandwich(found.relaxed, found.actual)
            if proof.is_closed(self._tolerance) or not found.has_met:
                break
            precision = next(self._finer(precision, proof.top), None)
        return proof

    def value_of(
        self, policy: PolicyTable, cost: Cost, top: int, has_tail: bool, scale: float = 0.0
    ) -> Proof:
        """Bounds on one policy's average cost, with the AoE stopped at `top`; if it `has_tail`,
        with no cap. They stay apart if the policy has several recurrent classes.

        For an average near 0, such as a budget's excess, the tolerance is relative to `scale`.
        """
        self._require_room(top)
        sweeper, runs = self._deterministic(policy, top)
        charges = Charges(sweeper.slot, cost) if policy.lotteries else self._charges_for(cost)
        has_tail = has_tail and cost.slope != 0
        if has_tail:
            _require_rising(cost)
        sweeper.expect(runs.layers // 4)
        layer = TopLayer(sweeper, runs.highest)
        is_idle = not runs.highest.any() and not runs.settled and not has_tail
        solver = None
        with wide_context():
            for precision in (FLOAT, *self._finer(FLOAT, top)):
                if is_idle and charges.of_idling(top) is not None:
                    solver = self._idling(charges, top, precision)
                else:
                    wait = layer.wait(precision) if has_tail else None
                    fresh = Renewal(charges, top, layer, runs, precision, wait)
                    solver = self._evaluated(fresh, solver, scale)
                proof = policy_proof(solver)
                width = proof.upper - proof.lower
                if self._has_its_digits(proof) or width <= self._tolerance * scale:
                    break
                if not solver.rests and width > _LEAST_ROUNDING * solver.swept.size:
                    break
        return replace(proof, policy=policy)

    def _has_its_digits(self, proof: Proof) -> bool:
        """Narrow bounds around 0 count as closed, but prove nothing of a tiny rate."""
        hides_value = proof.value != 0 and proof.lower <= 0 <= proof.upper
        return proof.is_closed(self._tolerance) and not hides_value

    def _evaluated(self, solver: Renewal, earlier: Renewal | None, scale: float) -> Renewal:
        solver.scale = scale
        if earlier is not None:
            solver.start_from(earlier)
        solver.evaluate(self._accuracy)
        return solver

    def _idling(self, charges: Charges, top: int, precision: Precision) -> Renewal:
        waits = TopLayer(self._sweeper, np.zeros(self._kernel.positions, dtype=int))
        solver = Renewal(charges, top, waits, Runs.constant(waits.options), precision)
        solver.evaluate_idling()
        return solver

    def _deterministic(self, policy: PolicyTable, top: int) -> tuple[Sweeper, Runs]:
        """The policy up to `top`, with each of its lotteries as an option of its own."""
        own_options = len(self._kernel.actions)
        options: dict[tuple[int, Lottery], int] = {}
        counts: dict[int, int] = {}
        numbers = {}
        for (layer, memory, pattern), lottery in policy.lotteries.items():
            if (memory, lottery) not in options:
                options[memory, lottery] = own_options + counts.get(memory, 0)
                counts[memory] = counts.get(memory, 0) + 1
            numbers[layer, memory, pattern] = options[memory, lottery]
        if max(counts.values(), default=0) > _MOST_LOTTERIES:
            raise Degenerate("the policy draws too many different lotteries")
        first = self._kernel.lowest_aoe(top)
        runs = policy.with_lotteries(numbers).window(first - policy.first_aoe, top - first + 1)
        if not options:
            return self._sweeper, runs
        return Sweeper(Slot.with_lotteries(self._kernel, options)), runs

    def _finer(self, lowest: Precision, top: int) -> Iterator[Precision]:
        """The precisions above `lowest` that fit in time and memory."""
        one_layer = self._kernel.allowed.size * _BYTES_PER_VALUE * _WORKING_COPIES
        for precision in ladder(lowest)[1:]:
            has_time = top * self._kernel.positions <= precision.most_states
            if has_time and one_layer * precision.cost <= allowed_bytes():
                yield precision

    def _require_room(self, top: int) -> None:
        states = top * self._kernel.positions
        remedy = "Lower max_age, or remove the cap with `max_age=None`"
        if self._kernel.scenario.max_age != top:
            remedy = f"Let the policy and the budgets be steady well before the AoE {top:,}"
        require_memory(top * _BYTES_PER_LAYER, states, remedy)
        if states > _MOST_SWEPT_STATES:
            raise InputError(f"Too large: {states:,} states would take many hours. {remedy}.")


def _require_rising(cost: Cost) -> None:
    if cost.slope < 0:
        raise Degenerate("the cost falls for ever with the AoE")
