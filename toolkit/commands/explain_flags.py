"""The flags of `explain`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoecheck
from aoecheck import defaults
from aoecheck.commands import options as o
from aoecheck.commands.output import run


def explain(
    scenario: o.ScenarioFile,
    policy: o.PolicyName = "optimal",
    settings: o.Settings = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the action by link ages; for two links.")
    ] = None,
    distribution_plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot the distribution of the AoE.")
    ] = None,
    tau: o.Tau = defaults.TAU,
    tolerance: o.Tolerance = defaults.TOLERANCE,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Show a policy as threshold rules and AoE quantiles."""
    run(
        lambda: aoecheck.explain(
            o.source_with(scenario, settings),
            policy,
            plot=plot,
            distribution_plot=distribution_plot,
            tau=tau,
            tolerance=tolerance,
            max_memory=max_memory,
        ),
        json,
    )
