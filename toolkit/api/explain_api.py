"""`explain`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from aoecheck import defaults
from aoecheck.api.inputs import Source, checked_tolerance, require_outputs, resolve_scenario
from aoecheck.api.policy_sources import OPTIMAL, PolicySource, resolve_policy
from aoecheck.studies.explanation import Explanation, explain_policy
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike
from aoecheck.support.limits import memory_limit
from aoecheck.verification.proofs.scenario_prover import ScenarioProver

if TYPE_CHECKING:
    pass


def explain(
    scenario: Source,
    policy: PolicySource = OPTIMAL,
    *,
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    plot: PathLike | None = None,
    distribution_plot: PathLike | None = None,
    max_memory: float | None = None,
) -> Explanation:
    """A policy as threshold rules with the same value, and the distribution of its AoE."""
    require_outputs(plots=[plot, distribution_plot], inputs=(scenario, policy))
    subject = resolve_scenario(scenario, "explain")
    if plot and subject.links != 2:
        raise InputError("the policy plot is for one satellite (two links). Leave out `plot`.")
    with memory_limit(max_memory):
        prover = ScenarioProver(subject, checked_tolerance(tolerance))
        table, _, warnings = resolve_policy(policy, prover, tau)
        proof = prover.value_of(table)
        result, distribution = explain_policy(prover, proof)
    if plot or distribution_plot:
        from aoecheck.studies.plots import figures, pictures

        if plot:
            figures.save(pictures.policy_plot(table, proof.top), plot)
        if distribution_plot:
            figures.save(
                pictures.distribution_plot(distribution, result.quantiles), distribution_plot
            )
    return replace(result, warnings=(*warnings, *result.warnings))
