"""`evaluate`."""

from dataclasses import replace

from aoecheck import defaults
from aoecheck.api.inputs import Source, checked_tolerance, require_outputs, resolve_scenario
from aoecheck.api.policy_sources import PolicySource, resolve_policy
from aoecheck.api.saving import saved
from aoecheck.models.objectives import objective_named
from aoecheck.support.files import PathLike
from aoecheck.support.limits import memory_limit
from aoecheck.verification.results import Evaluation
from aoecheck.verification.solve import evaluate_policy, prover_for


def evaluate(
    scenario: Source,
    policy: PolicySource,
    *,
    objective: str = "aoe",
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    policy_out: PathLike | None = None,
    certificate: PathLike | None = None,
    max_memory: float | None = None,
) -> Evaluation:
    """A policy's value with proved bounds. `policy` is `greedy`, `wur`, `wur-idle`,
    `optimal`, a CSV file, or a result's `policy`."""
    require_outputs(policy_out, certificate, inputs=(scenario, policy))
    subject = resolve_scenario(scenario, "evaluate")
    aim = objective_named(objective, subject)
    with memory_limit(max_memory):
        prover = prover_for(subject, checked_tolerance(tolerance))
        table, name, warnings = resolve_policy(policy, prover, tau)
        result = evaluate_policy(prover, table, name, aim)
        result = replace(result, warnings=(*warnings, *result.warnings))
        return saved(result, policy_out, certificate)
