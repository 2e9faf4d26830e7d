"""Proofs for one scenario, each by the fastest method that applies."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from aoecheck.models.mdp.graph import closed_classes
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.flat import flatten
from aoecheck.models.repeater.kernel import build_kernel
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import can_deliver, reachable
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.renewal.top_layer import Degenerate
from aoecheck.support.rationals import Array
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs import flat_proof
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.renewal_proof import RenewalProver, prove_by_renewal

# The flat MDP is a second try after the renewal solver only while it is this small.
_RETRY_TRANSITIONS = 5_000_000
_FLOAT_LIMIT = 1e-14


class Prover:
    def __init__(self, scenario: Scenario, tolerance: float, only_flat: bool = False) -> None:
        self.scenario, self.tolerance, self._only_flat = scenario, tolerance, only_flat
        self.kernel = build_kernel(scenario)
        self._uncapped_top = least_top(scenario.replace(max_age=None))

    @cached_property
    def hopeless(self) -> str | None:
        """Why deliveries end for good under every policy, if they can."""
        hopeless = np.flatnonzero(~can_deliver(self.kernel)[0])
        if not len(hopeless):
            return None
        for key in ("p_link", "p_swap"):
            if 0 in getattr(self.scenario, key):
                return f"{key} is 0, so nothing is ever delivered"
        pattern = "".join(map(str, self.kernel.sky.patterns[hopeless[0]]))
        return (
            f"once the visibility is {pattern}, the links are never again visible close enough "
            f"together for a delivery with cutoff {self.scenario.cutoff}"
        )

    @cached_property
    def _renewal(self) -> RenewalProver:
        several_skies = closed_classes(csr_array(self.kernel.sky.floats)).max() > 0
        if self._only_flat or self.hopeless or several_skies:
            raise Degenerate("the gain can depend on the state")
        return RenewalProver(self.kernel, self.tolerance)

    def _suffices(self, proof: Proof) -> bool:
        if is_closed(proof.lower, proof.upper, max(self.tolerance, _FLOAT_LIMIT)):
            return True
        return estimate(self.scenario).flat_transitions(proof.top) > _RETRY_TRANSITIONS

    def optimum(self) -> Proof:
        cap = self.scenario.max_age
        if cap is None:
            return self.uncapped_optimum()
        with suppress(Degenerate):
            if self._suffices(proof := self._renewal.capped(cap)):
                return proof
        return flat_proof.optimum_proof(self.kernel, cap, True, self.tolerance)

    def uncapped_optimum(self, brief: bool = False) -> Proof:
        top = self._uncapped_top
        if self.hopeless:
            policy = PolicyTable.from_baseline(self.kernel, Baseline("wur"))
            occupation = partial(self._occupation_of, policy)
            return Proof(
                math.inf, math.inf, math.inf, policy, top, None, None, occupation, self.hopeless
            )
        with suppress(Degenerate):
            return self._renewal.uncapped(brief)
        return flat_proof.optimum_proof(self.kernel, top + 1, False, self.tolerance)

    def _occupation_of(self, policy: PolicyTable) -> Array:
        return self.value_of(policy, capped=False).occupation()

    def exact_optimum(self, seconds: float) -> Proof:
        """The optimum as a fraction. The witnesses stay the short ones of the usual proof."""
        proof, cap = self.optimum(), self.scenario.max_age
        if proof.infinite:
            return proof
        options = proof.policy.options
        changes = (options != options[-1]) & reachable(self.kernel, proof.top, proof.policy)
        steady = proof.policy.first_aoe + int(
            np.flatnonzero(changes.any(axis=(1, 2))).max(initial=0)
        )
        top = cap or max(steady + 2, self._uncapped_top + 1)
        exact = flat_proof.exact_optimum(self.kernel, top, bool(cap), seconds)
        return replace(proof, value=float(exact), exact=exact)

    def value_of(self, policy: PolicyTable, capped: bool = True) -> Proof:
        """Bounds on a policy's average AoE, under the scenario's cap or with none."""
        cap = self.scenario.max_age if capped else None
        top = cap or max(policy.last_aoe, self._uncapped_top)
        if not policy.lotteries:
            with suppress(Degenerate):
                proof = prove_by_renewal(policy, top, bool(cap), self.tolerance)
                if is_closed(proof.lower, proof.upper, max(self.tolerance, _FLOAT_LIMIT)):
                    return proof
        return flat_proof.policy_proof(flatten(self.kernel, top), policy, bool(cap), self.tolerance)
