"""Proofs for one scenario with a Markov sky, each by the fastest solver that applies."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from aoecheck.models.budgets import Budget, require_for_scenario
from aoecheck.models.mdp.mdp_policy import MdpPolicy
from aoecheck.models.objectives import AOE, Objective
from aoecheck.models.problem import Problem
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.census import take_census
from aoecheck.models.repeater.flat import Flat, flatten
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import can_deliver, reachable, why_hopeless
from aoecheck.models.repeater.scaled_down import scaled_down
from aoecheck.models.repeater.size import estimate, uncapped_top
from aoecheck.solvers.renewal.transient import Degenerate
from aoecheck.support.errors import AoecheckError, InputError, SolverError
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.verdicts import Refuted
from aoecheck.verification.metrics import Metrics, measure
from aoecheck.verification.proofs import flat_proof
from aoecheck.verification.proofs.general_proof import POLICY_ITERATION
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import RepeaterProver
from aoecheck.verification.proofs.renewal_proof import RenewalProver

# What a plain `solve` does not need is imported where it is used, so that it starts quickly.
if TYPE_CHECKING:
    from aoecheck.verification.proofs.delivery_time import DeliveryTimes

# The flat MDP is a second try after the renewal solver only while it is this small.
_RETRY_TRANSITIONS = 5_000_000
_FLOAT_LIMIT = 1e-14
_QUICK_LAYERS = 1000
_QUICK_STATES = 100_000
_FAR_AOE = 200_000  # Beyond it, a sweep over every AoE takes too long.
_RESTING = 1e-9
_WRITTEN_PER_SECOND = 500_000  # transitions, with their end components and structure
_MOST_STIFF_TRANSITIONS = 5_000_000


class ScenarioProver(RepeaterProver):
    _flat: Flat | None = None

    @cached_property
    def _uncapped_top(self) -> int:
        return uncapped_top(self.scenario)

    @cached_property
    def _delivery_times(self) -> "DeliveryTimes":
        from aoecheck.verification.proofs.delivery_time import DeliveryTimes

        return DeliveryTimes(self)

    def flat(self, top: int) -> Flat:
        if self._flat is None or self._flat.top != top:
            self._flat = flatten(self.kernel, top)
        return self._flat

    @cached_property
    def hopeless(self) -> str | None:
        """Why deliveries end for good under every policy, if they can."""
        estimate(self.scenario).require_renewal()
        hopeless = np.flatnonzero(~can_deliver(self.kernel)[0])
        return why_hopeless(self.kernel, hopeless[0]) if len(hopeless) else None

    @cached_property
    def _renewal(self) -> RenewalProver:
        return RenewalProver(self.kernel, self.tolerance)

    @property
    def _can_renew(self) -> bool:
        """Not where the gain can depend on the state."""
        if self.preferences.solver == POLICY_ITERATION or self.hopeless:
            return False
        return self.kernel.sky.closed_class.max() == 0 and not self._can_lock_step

    @property
    def _can_lock_step(self) -> bool:
        """Any policy is left with an empty memory now and then, unless it is made to request links
        that never fail. Those can keep in step with a periodic sky, or out of step, for ever."""
        return self.scenario.requests == "always" and 1 in self.scenario.p_link

    @property
    def optimising_renewal(self) -> RenewalProver:
        """Raises `Degenerate` unless the renewal solver can find this scenario's optima."""
        if not self._can_renew:
            raise Degenerate("the gain can depend on the state")
        return self._renewal

    def _suffices(self, proof: Proof) -> bool:
        if proof.is_closed(max(self.tolerance, _FLOAT_LIMIT)):
            return True
        return estimate(self.scenario).flat_transitions(proof.top) > _RETRY_TRANSITIONS

    def optimum(self, objective: Objective = AOE, budgets: Sequence[Budget] = ()) -> Proof:
        if objective.is_total:
            return self._delivery_times.optimum(budgets)
        if budgets:
            return self._under_budgets(objective, budgets)
        top = self.scenario.max_age if objective.needs_aoe else 1
        if top is None:
            return self.uncapped_optimum()
        with suppress(Degenerate):
            proof = self.optimising_renewal.optimum(objective.cost, top)
            if self._suffices(proof):
                return replace(proof, objective=objective)
        return flat_proof.optimum_proof(self.kernel, objective, top, False, self.tolerance)

    def uncapped_optimum(self, brief: bool = False) -> Proof:
        top = self._uncapped_top
        if self.hopeless:
            policy = PolicyTable.from_baseline(self.kernel, Baseline("wur"))
            occupation = partial(_uncapped_occupation, policy, top, self.tolerance)
            return self._confirmed(flat_proof.endless(policy, top, occupation, self.hopeless))
        with suppress(Degenerate):
            return self.optimising_renewal.optimum(AOE.cost, None, brief)
        return flat_proof.optimum_proof(self.kernel, AOE, top + 1, True, self.tolerance)

    def _confirmed(self, endless: Proof) -> Proof:
        """Links in lock step might steer clear of the hopeless states."""
        if self._can_lock_step:
            try:
                self.recheck(self.certificate(endless, "optimum")())
            except Refuted:
                raise SolverError(
                    "some states can never deliver, but a policy can avoid them, and that is not "
                    "solved with no cap. Give a `max_age=SLOTS`, or a p_link below 1."
                ) from None
        return endless

    def _under_budgets(self, objective: Objective, budgets: Sequence[Budget]) -> Proof:
        from aoecheck.verification.proofs.budgets.scenario_budgets import prove_scenario_budgets

        require_for_scenario(budgets, self.scenario)
        free = None
        if self.scenario.max_age is None and objective.slope:
            free = self.uncapped_optimum(brief=True)
        return prove_scenario_budgets(
            self.kernel, objective, budgets, free, self._can_renew, self.tolerance, self.preferences
        )

    def exact_optimum(self, objective: Objective, seconds: float) -> Proof:
        """The witnesses stay the short ones of the usual proof."""
        if objective.is_total:
            return self._delivery_times.exact_optimum(seconds)
        if objective.is_irrational:
            raise InputError(f"`exact`: the {objective.label} is not a fraction. Leave it out.")
        proof = self.optimum(objective)
        if proof.infinite:
            return proof
        has_tail = self._has_tail(objective)
        top = max(self._steady_aoe(proof) + 2, self._uncapped_top + 1) if has_tail else proof.top
        exact = flat_proof.exact_optimum(self.kernel, objective, top, has_tail, seconds)
        return replace(proof, value=float(exact), exact=exact)

    def _steady_aoe(self, proof: Proof) -> int:
        """From where the policy no longer changes, in the states that it reaches."""
        options = proof.policy.options
        changes = (options != options[-1]) & reachable(self.kernel, proof.top, proof.policy)
        return proof.policy.first_aoe + int(np.flatnonzero(changes.any(axis=(1, 2))).max(initial=0))

    def _has_tail(self, objective: Objective) -> bool:
        """Whether the cost rises for ever with the AoE."""
        return self.scenario.max_age is None and objective.slope > 0

    def value_of(self, policy: PolicyTable, objective: Objective = AOE) -> Proof:
        if objective.is_total:
            return self._delivery_times.value_of(policy)
        if not objective.needs_aoe:
            steady = policy.shortened()
            top = steady.last_aoe if steady.runs.layers > 1 else 1
        else:
            top = self.scenario.max_age or max(policy.last_aoe, self._uncapped_top)
        return self._value_up_to(top, policy, objective, self._has_tail(objective))

    def _value_up_to(
        self, top: int, policy: PolicyTable, objective: Objective, has_tail: bool
    ) -> Proof:
        if self.scenario.max_age is None and top > _FAR_AOE:
            from aoecheck.verification.proofs.far_tail_proof import far_value

            with suppress(Degenerate):
                return far_value(policy, objective, self.tolerance)
        with suppress(Degenerate):
            proof = self._renewal.value_of(policy, objective.cost, top, has_tail)
            is_last_resort = not estimate(self.scenario).fits_flat(top)
            if is_last_resort or proof.is_closed(max(self.tolerance, _FLOAT_LIMIT)):
                return replace(proof, objective=objective)
        return flat_proof.policy_proof(self.flat(top), policy, objective, has_tail, self.tolerance)

    def without_cap(self, policy: PolicyTable | None = None) -> Proof | None:
        with suppress(AoecheckError):
            if policy is None:
                return self.uncapped_optimum(brief=True)
            policy = policy.shortened()
            return self._value_up_to(max(policy.last_aoe, self._uncapped_top), policy, AOE, True)
        return None

    def metrics(self, proof: Proof) -> Metrics | None:
        with suppress(AoecheckError):
            return measure(proof.usage())
        return None

    def time_at_cap(self, policy: PolicyTable) -> float | None:
        cap = self.scenario.max_age
        if cap is None or cap > _QUICK_LAYERS or cap * self.kernel.positions > _QUICK_STATES:
            return None
        with suppress(AoecheckError):
            return measure(self.value_of(policy, AOE).usage()).time_at_cap
        return None

    def rests_at_cap(self, proof: Proof) -> bool:
        """With nothing held, while as many links are visible as ever are."""
        visible = np.array(self.kernel.sky.patterns).sum(axis=1)
        if self.kernel.allowed[:, 0, visible.argmax()].sum() == 1:
            return False
        shares = proof.usage().at_top
        layer = proof.policy.layer(proof.top)
        resting = 0.0
        for pattern in np.flatnonzero(visible == visible.max()).tolist():
            chances = dict(proof.policy.lottery(layer, 0, pattern))
            resting += shares[pattern] * float(chances.get(0, 0))
        return resting > _RESTING

    def states(self, proof: Proof) -> int:
        if proof.objective.is_total:
            return self._delivery_times.states()
        return take_census(self.kernel, proof.top).states

    def certificate(self, proof: Proof, claim: str) -> Callable[[], str]:
        return partial(self._certificate_text, proof, claim)

    def _certificate_text(self, proof: Proof, claim: str) -> str:
        from aoecheck.verification.proofs.certificate import certificate_text
        from aoecheck.verification.proofs.scenario_encoder import ScenarioEncoder

        subject = {"scenario": self.scenario, "objective": proof.objective.name}
        encoder = ScenarioEncoder(self.kernel, proof)
        return certificate_text(claim, subject, proof, self.tolerance, encoder)

    def checking_seconds(self, proof: Proof) -> float:
        from aoecheck.verification.proofs.scenario_encoder import ScenarioEncoder

        return ScenarioEncoder(self.kernel, proof).checking_seconds()

    def obstacle(self, proof: Proof, seconds: float) -> str | None:
        from aoecheck.verification.proofs.flat_problems import is_stiff

        size = estimate(self.scenario)
        transitions = size.flat_transitions(proof.top)
        written_out = f"written out, the MDP has up to {transitions:,} transitions"
        if not size.fits_flat(proof.top):
            return f"{written_out}, which do not fit in memory"
        if transitions > _WRITTEN_PER_SECOND * max(seconds, 10):
            return f"{written_out}, too many for {seconds:.3g} s"
        is_hopeless = is_stiff(self.kernel, proof) and transitions > _MOST_STIFF_TRANSITIONS
        if is_hopeless and seconds < math.inf:
            return f"{written_out}, and takes too many slots to settle"
        return None

    def problem(self, proof: Proof) -> Problem:
        if proof.objective.is_total:
            return self._delivery_times.problem(proof)
        from aoecheck.verification.proofs.flat_problems import scenario_problem

        return scenario_problem(self.flat(proof.top), proof)

    def on_mdp(self, proof: Proof) -> MdpPolicy:
        if proof.objective.is_total:
            return self._delivery_times.written_out.mdp_policy(proof.policy)
        return self.flat(proof.top).mdp_policy(proof.policy)

    def from_mdp(self, proof: Proof, policy: MdpPolicy) -> PolicyTable:
        if proof.objective.is_total:
            return self._delivery_times.written_out.policy(policy)
        return self.flat(proof.top).policy(policy)

    def scaled_down(self) -> "ScenarioProver | None":
        smaller = scaled_down(self.scenario)
        return None if smaller == self.scenario else ScenarioProver(smaller, self.tolerance)


def _uncapped_occupation(policy: PolicyTable, top: int, tolerance: float) -> Array:
    flat = flatten(policy.kernel, top)
    return flat_proof.policy_proof(flat, policy, AOE, True, tolerance).occupation()
