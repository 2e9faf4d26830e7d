"""`solve`, `verify` and `evaluate`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from aoecheck import defaults
from aoecheck.api.inputs import (
    Constants,
    Source,
    build,
    checked_timeout,
    checked_tolerance,
    require_outputs,
    resolve,
    resolve_scenario,
)
from aoecheck.api.policy_sources import PolicySource, resolve_policy
from aoecheck.models.budgets import Budget, make_budgets
from aoecheck.models.repeater.policy_file import write_policy
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.scenario import Scenario, default_scenario
from aoecheck.models.repeater.size import estimate, least_top
from aoecheck.solvers.storm.source import ModelFile
from aoecheck.support.decimals import whole_number
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.support.files import PathLike, write_text
from aoecheck.support.limits import memory_limit
from aoecheck.support.progress import progress
from aoecheck.verification.proofs.general_proof import EXACT_SECONDS
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.results import Evaluation, Solution, Verification
from aoecheck.verification.solve import evaluate_policy
from aoecheck.verification.tasks import Goal, ModelTask, ScenarioTask, Task

# Verifying, plotting and PuLP are imported where they are used, to keep a plain `solve` quick.

_OWN_METHODS = ("auto", "renewal", "policy-iteration")
_OTHER_METHODS = ("storm", "lp", "rvi")
_LEAST_BUILD_SECONDS = 30.0  # A short `timeout` is meant for the methods.
_R = TypeVar("_R", bound=Solution)


def solve(
    source: Source,
    *,
    method: str = "auto",
    tolerance: float = defaults.TOLERANCE,
    exact: bool = False,
    query: str | None = None,
    constants: Constants = None,
    objective: str = "aoe",
    max_attempts: float | None = None,
    min_rate: float | None = None,
    min_fidelity: float | None = None,
    max_violation: tuple[int, float] | str | None = None,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    policy_out: PathLike | None = None,
    certificate: PathLike | None = None,
    lp_solver: str | None = None,
    timeout: float | None = None,
    max_memory: float | None = None,
) -> Solution:
    """The optimum with proved bounds. With the method `storm`, `lp` or `rvi`, that method's
    answer is held against the bounds, and its policy is returned."""
    if method not in (methods := (*_OWN_METHODS, *_OTHER_METHODS)):
        raise InputError(
            f"`method`: unknown method {excerpt(method)}. {suggestion(method, methods)}"
        )
    require_outputs(policy_out, certificate, inputs=(source,))
    subject, seconds = resolve(source, query, constants), checked_timeout(timeout, defaults.TIMEOUT)
    budgets = make_budgets(
        max_attempts=max_attempts,
        min_rate=min_rate,
        min_fidelity=min_fidelity,
        max_violation=max_violation,
        at_most=at_most,
        at_least=at_least,
    )
    goal = _goal(subject, tolerance, budgets, objective, exact, seconds)
    if method == "renewal" and (budgets or goal.for_rate or not isinstance(subject, Scenario)):
        raise InputError("`method=renewal` is for a scenario's AoE with no budgets. Leave it out.")
    solver = _lp_solver(lp_solver)
    with memory_limit(max_memory):
        goal = replace(goal, flat=method == "policy-iteration")
        task = _task(subject, goal, query, seconds, certificate, method in _OTHER_METHODS)
        solution = task.solution
        if method in _OTHER_METHODS:
            from aoecheck.verification.verify import solve_by

            solution = solve_by(task, method, seconds, solver)
        return _saved(solution, policy_out, certificate)


def verify(
    source: Source | None = None,
    *,
    tolerance: float = defaults.TOLERANCE,
    query: str | None = None,
    constants: Constants = None,
    objective: str = "aoe",
    max_attempts: float | None = None,
    min_rate: float | None = None,
    min_fidelity: float | None = None,
    max_violation: tuple[int, float] | str | None = None,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    tau: int = defaults.TAU,
    simulate: bool = False,
    seed: int = 0,
    policy_out: PathLike | None = None,
    certificate: PathLike | None = None,
    report: PathLike | None = None,
    lp_solver: str | None = None,
    timeout: float | None = None,
    patient: bool = False,
    max_memory: float | None = None,
) -> Verification:
    """Prove the optimum, and set Storm, the LP and RVI beside it. With no source, the paper's
    first scenario. `timeout` is per method; on a stiff problem it is cut short unless `patient`."""
    from aoecheck.verification.verify import verify_task

    require_outputs(policy_out, certificate, report, inputs=(source,))
    subject = resolve(default_scenario() if source is None else source, query, constants)
    is_scenario, seconds = isinstance(subject, Scenario), checked_timeout(timeout, defaults.TIMEOUT)
    if simulate and not is_scenario:
        raise InputError("`simulate` plays a scenario's rules, so it takes no model. Leave it out.")
    budgets = make_budgets(
        max_attempts=max_attempts,
        min_rate=min_rate,
        min_fidelity=min_fidelity,
        max_violation=max_violation,
        at_most=at_most,
        at_least=at_least,
    )
    goal = _goal(subject, tolerance, budgets, objective, False, seconds)
    tau, seed = whole_number(tau, "`tau`", 0), whole_number(seed, "`seed`", 0)
    solver = _lp_solver(lp_solver)
    with memory_limit(max_memory):
        task = _task(subject, goal, query, seconds, certificate, needs_flat=True)
        seconds = seconds if is_scenario or timeout else defaults.MODEL_TIMEOUT
        result = verify_task(task, seconds, patient, solver, tau)
        if simulate and isinstance(task, ScenarioTask) and isinstance(result.policy, PolicyTable):
            result = _with_simulation(result, result.policy, task.prover, seed)
        result = _saved(result, policy_out, certificate)
        if report:
            from aoecheck.studies.html_report import report_page

            progress("Writing the report")
            write_text(report, report_page(result, task))
    return result


def evaluate(
    scenario: Source,
    policy: PolicySource,
    *,
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    policy_out: PathLike | None = None,
    certificate: PathLike | None = None,
    max_memory: float | None = None,
) -> Evaluation:
    """A policy's average AoE with proved bounds. `policy` is `greedy`, `wur`, `wur-idle`,
    `optimal`, a CSV file, or a result's `policy`."""
    require_outputs(policy_out, certificate, inputs=(scenario, policy))
    with memory_limit(max_memory):
        prover = Prover(resolve_scenario(scenario, "evaluate"), checked_tolerance(tolerance))
        table, name, warnings = resolve_policy(policy, prover, tau)
        result = evaluate_policy(prover, table, name)
        return _saved(
            replace(result, warnings=(*warnings, *result.warnings)), policy_out, certificate
        )


def _lp_solver(name: str | None) -> str | None:
    if name is None:
        return None
    from aoecheck.lp_solver.backend import solver_name

    return solver_name(name)


def _goal(
    subject: Any,
    tolerance: float,
    budgets: list[Budget],
    objective: str,
    exact: bool,
    seconds: float,
) -> Goal:
    if objective not in ("aoe", "rate"):
        raise InputError(f"`objective`: {excerpt(objective)} is unknown. Choose aoe or rate.")
    if objective == "rate" and not isinstance(subject, Scenario):
        raise InputError("`objective` is for scenarios. Give a model's objective with `query`.")
    if exact and (budgets or objective == "rate"):
        raise InputError(
            "`exact` takes no budgets and no `objective`. Leave it out for proved bounds."
        )
    limit = seconds if exact else EXACT_SECONDS
    return Goal(checked_tolerance(tolerance), budgets, objective == "rate", exact, limit, seconds)


def _task(
    subject: Any,
    goal: Goal,
    query: str | None,
    seconds: float,
    certificate: PathLike | None,
    needs_flat: bool,
) -> Task:
    if isinstance(subject, Scenario):
        if needs_flat or goal.exact or goal.budgets or goal.for_rate:
            estimate(subject).require_flat(least_top(subject))
        return ScenarioTask(subject, goal)
    model = build(subject, query, max(seconds, _LEAST_BUILD_SECONDS))
    if isinstance(subject, ModelFile):
        # Relative to the certificate, so that the two can move together.
        folder = (
            Path(certificate).resolve().parent
            if certificate
            else Path(subject.path).resolve().parent
        )
        path = os.path.relpath(Path(subject.path).resolve(), folder)
        model = replace(model, identity={"path": path, **model.identity})
    return ModelTask(model, goal)


def _with_simulation(
    result: Verification, policy: PolicyTable, prover: Prover, seed: int
) -> Verification:
    from aoecheck.studies.simulation import simulate_markov

    proved = prover.value_of(policy).value
    run = replace(simulate_markov(policy, defaults.SLOTS, seed), model_value=proved)
    # By chance a 95% interval misses one time in twenty, but hardly ever by its own width.
    far = abs(proved - run.value) > run.upper - run.lower + result.tolerance * run.value
    warning = f"The simulation gives {run.value:.6g}, far from the proved {proved:.6g}."
    warnings = run.warnings or (warning,) * far
    return replace(result, simulation=run, warnings=(*result.warnings, *warnings))


def _saved(result: _R, policy_out: PathLike | None, certificate: PathLike | None) -> _R:
    warnings = list(result.warnings)
    if policy_out and result.policy:
        progress("Writing the policy")
        write_policy(policy_out, result.policy)
    elif policy_out:
        warnings.append(f"{policy_out} was not written: there is no policy.")
    if certificate and result._certificate:
        progress("Writing the certificate")
        write_text(certificate, result._certificate())
    elif certificate:
        warnings.append(f"{certificate} was not written: this result has no certificate.")
    return replace(result, warnings=tuple(warnings))
