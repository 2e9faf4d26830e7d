"""From proofs to the results that users see."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aoecheck.models.mdp.components import Components
from aoecheck.models.mdp.general import GeneralModel
from aoecheck.models.repeater.baselines import Baseline
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import reachable
from aoecheck.support.errors import AoecheckError
from aoecheck.verification.checker.claims import OBJECTIVE
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.metrics import measure
from aoecheck.verification.proofs.certificate import Achieved, Evidence, certificate_text
from aoecheck.verification.proofs.general_proof import prove_mdp
from aoecheck.verification.proofs.proof import Proof
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.results import Bounds, CapEffect, Evaluation, InitialState, Solution

_CAP_MATTERS = 1e-3


def bounds_of(proof: Proof) -> Bounds:
    return Bounds(proof.value, proof.lower, proof.upper)


def verdict_fields(all_bounds: Sequence[Bounds], tolerance: float) -> dict[str, Any]:
    for bounds in all_bounds:
        if not is_closed(bounds.lower, bounds.upper, tolerance):
            problem = (
                f"The bounds hold, but are {bounds.upper - bounds.lower:.3g} apart: more than the "
                f"relative tolerance of {tolerance:g}."
            )
            return {"verdict": "inconclusive", "problems": (problem,), "tolerance": tolerance}
    return {"verdict": "verified", "tolerance": tolerance}


def scenario_fields(prover: Prover, bounds: Bounds, top: int) -> dict[str, Any]:
    seconds = prover.scenario.slot_seconds
    return {
        **verdict_fields([bounds], prover.tolerance),
        **vars(bounds),
        "states": int(reachable(prover.kernel, top).sum()),
        "objective": "aoe",
        "scenario": prover.scenario,
        "value_seconds": seconds and bounds.value * float(seconds),
    }


def scenario_certificate(prover: Prover, bounds: Bounds, evidence: Evidence, **claim: Any) -> Any:
    head: dict[str, Any] = {
        "lower": bounds.lower,
        "upper": bounds.upper,
        "tolerance": prover.tolerance,
    }
    head |= {"scenario": prover.scenario, "objective": "aoe", "budgets": {}, **claim}
    return partial(certificate_text, head, evidence, prover.kernel)


def _proof_fields(
    prover: Prover, proof: Proof, uncapped: Proof | None, claim: str
) -> dict[str, Any]:
    metrics, cap, warnings = None, None, []
    with suppress(AoecheckError):
        metrics = None if proof.infinite else measure(proof.policy, proof.occupation(), proof.top)
    if max_age := prover.scenario.max_age:
        share = metrics.time_at_cap if metrics else None
        shift = max(uncapped.value - proof.value, 0.0) if uncapped else None
        cap = CapEffect(max_age, share, bounds_of(uncapped) if uncapped else None, shift)
        if uncapped is None or uncapped.value > proof.value * (1 + _CAP_MATTERS):
            true_value = f"{uncapped.value:.6g}" if uncapped else "unknown"
            at_cap = "" if share is None else f"the AoE is at it {share:.1%} of the time, and "
            warnings.append(
                f"The cap of {max_age} matters: {at_cap}with no cap the average is "
                f"{true_value.replace('inf', 'infinite')}, not {proof.value:.6g}. "
                "Use `max_age=None`."
            )
    return {
        **scenario_fields(prover, bounds_of(proof), proof.top),
        "exact": proof.exact,
        "infinite": proof.infinite,
        "reason": proof.reason,
        "metrics": metrics,
        "cap": cap,
        "warnings": tuple(warnings),
        "policy": proof.policy,
        "_certificate": scenario_certificate(prover, bounds_of(proof), Evidence.of(proof, claim)),
    }


def solve_scenario(prover: Prover, exact_seconds: float | None = None) -> tuple[Solution, Proof]:
    uncapped = None
    if prover.scenario.max_age:
        # This comes first because it also gives the capped solve its starting point.
        with suppress(AoecheckError):
            uncapped = prover.uncapped_optimum(brief=True)
    proof = prover.optimum() if exact_seconds is None else prover.exact_optimum(exact_seconds)
    return Solution(**_proof_fields(prover, proof, uncapped, "optimum")), proof


def evaluate_policy(prover: Prover, policy: PolicyTable, name: str) -> Evaluation:
    proof, optimum, uncapped = prover.value_of(policy), prover.optimum(), None
    if prover.scenario.max_age:
        with suppress(AoecheckError):
            uncapped = prover.value_of(policy.shortened(), capped=False)
    gap = None if optimum.infinite else max(proof.value - optimum.value, 0.0)
    return Evaluation(
        **_proof_fields(prover, proof, uncapped, "policy"),
        policy_name=name,
        optimal=bounds_of(optimum),
        gap=gap,
        relative_gap=None if gap in (None, math.inf) else gap / optimum.value,
    )


def baseline_bounds(prover: Prover, baseline: Baseline) -> Bounds:
    return bounds_of(prover.value_of(PolicyTable.from_baseline(prover.kernel, baseline)))


def signed(value: float, lower: float, upper: float, maximise: bool) -> Bounds:
    """From a cost to the user's objective."""
    return (
        Bounds(0.0 - value, 0.0 - upper, 0.0 - lower) if maximise else Bounds(value, lower, upper)
    )


def common_value(values: Sequence[float], tolerance: float, slack: float = 0.0) -> float | None:
    """The value of several initial states, if they agree."""
    least, most = min(values), max(values)
    return values[0] if most - least <= slack or is_closed(least, most, tolerance) else None


def model_fields(
    model: GeneralModel,
    each: Sequence[Bounds],
    evidence: Evidence | None,
    tolerance: float,
    **claim: Any,
) -> dict[str, Any]:
    mdp = model.mdp
    starts = tuple(
        InitialState(**vars(bounds), state=mdp.valuation(state))
        for bounds, state in zip(each, mdp.initial, strict=True)
    )
    hull = {"lower": min(b.lower for b in each), "upper": max(b.upper for b in each)}
    head = {**hull, "tolerance": tolerance, "model": model.identity, "budgets": {}, **claim}
    head["initial_states"] = [
        {"state": s.state, "lower": s.lower, "upper": s.upper} for s in starts
    ]
    from_file = "numbers" in model.identity
    return {
        **verdict_fields(each, tolerance),
        **hull,
        "value": common_value([b.value for b in each], tolerance),
        "states": mdp.states,
        "objective": model.query,
        "initial_states": starts,
        "scope": "is about the model as Storm built it from the file" if from_file else None,
        "warnings": model.warnings,
        "_certificate": evidence and partial(certificate_text, head, evidence),
    }


def solve_model(
    model: GeneralModel, parts: Components, tolerance: float, exact: bool, seconds: float
) -> Solution:
    proof = prove_mdp(parts, model.cost, tolerance, exact, seconds)
    each = [signed(*proof.bounds(i), model.maximise) for i in range(len(model.mdp.initial))]
    evidence = Evidence(proof.below, [Achieved(proof.strategy, {OBJECTIVE: proof.above})])
    solution = Solution(**model_fields(model, each, evidence, tolerance), policy=proof.strategy)
    ends = {end for index in range(len(each)) for end in proof.ends(index)}
    if exact and len(ends) == 1:
        fraction = proof.fraction()
        solution = replace(solution, exact=-fraction if model.maximise else fraction)
    return solution
