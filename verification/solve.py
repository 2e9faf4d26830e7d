"""From a subject to its proof, and from the proof to the result that users see."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import overload

from aoecheck.models.budgets import Budget
from aoecheck.models.mdp.general import GeneralModel, Origin
from aoecheck.models.objectives import AOE, KEY_RATE, RATE, Objective
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.verification.budget_outcome import with_budget_outcome
from aoecheck.verification.cap_effect import budget_cap_warnings, cap_effect, cap_warnings
from aoecheck.verification.checker.verdicts import is_closed
from aoecheck.verification.proofs.model_prover import ModelProver
from aoecheck.verification.proofs.proof import Proof, common_value
from aoecheck.verification.proofs.prover import Preferences, Prover, RepeaterProver
from aoecheck.verification.proofs.scenario_prover import ScenarioProver
from aoecheck.verification.results import InitialState, Solution

_PROOF_ALONE = "by the proof alone; not cross-checked"
_NO_KEY = (
    "The pairs that are delivered are too noisy for any key: BB84 needs a fidelity above 0.835. "
    "`link_fidelity` and `coherence_time` set it."
)
_NO_METRICS = "The policy's metrics could not be estimated. The proved bounds do not need them."
_SCOPES = {
    Origin.READING: "is about the model as the file defines it",
    Origin.ROUNDED_READING: "is about the file's model with its irrational values rounded",
    Origin.STORM: "is about the model as Storm built it from the file",
}


@overload
def prover_for(
    subject: Scenario, tolerance: float, preferences: Preferences | None = None
) -> RepeaterProver: ...
@overload
def prover_for(
    subject: GeneralModel, tolerance: float, preferences: Preferences | None = None
) -> ModelProver: ...
def prover_for(
    subject: Scenario | GeneralModel, tolerance: float, preferences: Preferences | None = None
) -> Prover:
    if isinstance(subject, GeneralModel):
        return ModelProver(subject, tolerance, preferences)
    if subject.schedule is not None:
        # Numba is slow to import.
        from aoecheck.verification.proofs.schedules.schedule_prover import ScheduleProver

        return ScheduleProver(subject, tolerance, preferences)
    return ScenarioProver(subject, tolerance, preferences)


def solve_with(
    prover: Prover,
    objective: Objective = AOE,
    budgets: Sequence[Budget] = (),
    exact_seconds: float | None = None,
) -> tuple[Solution, Proof]:
    """With `exact_seconds`, the optimum is also found as a fraction, within that time."""
    uncapped = None
    if isinstance(prover, RepeaterProver) and _cap_can_hide(prover, objective) and not budgets:
        # This comes first because it also gives the capped solve its starting point.
        uncapped = prover.without_cap()
    if exact_seconds is None:
        proof = prover.optimum(objective, budgets)
    else:
        proof = prover.exact_optimum(objective, exact_seconds)
    solution = _solution(prover, proof, "optimum", uncapped)
    if proof.budgets:
        solution = with_budget_outcome(solution, proof, prover.preferences.lp_solver)
    return solution, proof


def policy_solution(prover: RepeaterProver, proof: Proof) -> Solution:
    """The result for a proof of one policy's value."""
    can_hide = _cap_can_hide(prover, proof.objective)
    return _solution(
        prover, proof, "policy", prover.without_cap(proof.policy) if can_hide else None
    )


def _cap_can_hide(prover: RepeaterProver, objective: Objective) -> bool:
    return bool(prover.scenario.max_age and objective.slope)


def _solution(prover: Prover, proof: Proof, claim: str, uncapped: Proof | None) -> Solution:
    bounds = proof.bounds
    problems = _openness(proof, prover.tolerance)
    exact = proof.exact
    if exact is not None and proof.objective.maximise:
        exact = -exact
    certificate = None
    if proof.nearest is not None and proof.below is not None:
        certificate = prover.certificate(proof, "infeasible")
    elif proof.policy is not None:
        certificate = prover.certificate(proof, claim)
    solution = Solution(
        verdict="inconclusive" if problems else "verified",
        basis=_PROOF_ALONE,
        value=bounds.value,
        lower=bounds.lower,
        upper=bounds.upper,
        states=prover.states(proof),
        objective=proof.objective.name,
        unit=proof.objective.unit,
        tolerance=prover.tolerance,
        solver=proof.solver,
        exact=exact,
        infinite=proof.infinite,
        reason=proof.reason,
        problems=problems,
        policy=proof.policy,
        _objective=proof.objective,
        _certificate=certificate,
    )
    if isinstance(prover, ModelProver):
        return _about_model(solution, prover.model, proof)
    assert isinstance(prover, RepeaterProver)
    return _about_repeater(solution, prover, proof, uncapped)


def _openness(proof: Proof, tolerance: float) -> tuple[str, ...]:
    """Why the bounds do not count as closed, if they do not."""
    for start in proof.by_start:
        if not is_closed(start.lower, start.upper, tolerance):
            width = start.upper - start.lower
            problem = (
                f"The bounds hold, but are {width:.3g} apart: more than the relative tolerance "
                f"of {tolerance:g}."
            )
            if width == math.inf:
                problem = "The bounds hold, but the value could not be bounded on both sides."
            return (problem, *proof.remarks)
    return ()


def _about_repeater(
    solution: Solution, prover: RepeaterProver, proof: Proof, uncapped: Proof | None
) -> Solution:
    scenario = prover.scenario
    warnings = [*scenario.warnings]
    if scenario.schedule and any(scenario.schedule.handovers):
        solution = replace(solution, scope="is for the schedule's own choice of satellites")
    solution = replace(solution, scenario=scenario, warnings=tuple(warnings))
    if proof.policy is None:
        return solution
    metrics = None if proof.infinite else prover.metrics(proof)
    if metrics is None and not proof.infinite:
        warnings.append(_NO_METRICS)
    cap = None
    if scenario.max_age and proof.objective.slope:
        time_at_cap = metrics.time_at_cap if metrics else None
        cap = cap_effect(scenario.max_age, proof, uncapped, time_at_cap)
        if proof.budgets:
            warnings += budget_cap_warnings(cap, prover.rests_at_cap(proof))
        else:
            warnings += cap_warnings(cap, proof.value)
    elif scenario.max_age and proof.objective == RATE:
        # The cap cannot change a rate, but released results report the time at it.
        if metrics and metrics.time_at_cap is None:
            metrics = replace(metrics, time_at_cap=prover.time_at_cap(proof.policy))
        cap = cap_effect(scenario.max_age, proof, None, metrics.time_at_cap if metrics else None)
    if proof.objective == KEY_RATE and metrics and metrics.deliveries and not metrics.key_rate:
        warnings.append(_NO_KEY)
    timed = proof.objective.in_seconds(proof.bounds.value, scenario)
    return replace(
        solution,
        value_seconds=None if proof.objective.is_rate else timed,
        value_per_second=timed if proof.objective.is_rate else None,
        metrics=metrics,
        course=None if proof.infinite else prover.course(proof),
        cap=cap,
        warnings=tuple(warnings),
    )


def _about_model(solution: Solution, model: GeneralModel, proof: Proof) -> Solution:
    starts = []
    for state, start in zip(model.mdp.initial, proof.by_start, strict=True):
        bounds = start.signed(proof.objective)
        valuation = model.mdp.valuation(state)
        starts.append(InitialState(bounds.value, bounds.lower, bounds.upper, valuation))
    grounds = [] if model.origin is Origin.ARRAYS else [f"rests on {model.origin}"]
    if model.comparison is not None:
        grounds.append(model.comparison.summary)
    return replace(
        solution,
        basis="; ".join([solution.basis, *grounds]),
        builds_agree=None if model.comparison is None else model.comparison.agrees,
        _grounds=tuple(grounds),
        value=common_value([start.value for start in starts], solution.tolerance),
        initial_states=tuple(starts),
        scope=_SCOPES.get(model.origin),
        warnings=model.warnings,
    )
