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
    objective: o.Objective = "aoe",
    settings: o.Settings = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Plot what the policy does; for two links.")
    ] = None,
    distribution_plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Plot the distribution of the AoE, or for other objectives of the delivery time.",
        ),
    ] = None,
    loop_plot: Annotated[
        Path | None, Option(metavar="FILE", help="On a schedule, plot the expected AoE over time.")
    ] = None,
    passes_plot: Annotated[
        Path | None, Option(metavar="FILE", help="On a schedule, plot what each pass brings.")
    ] = None,
    tau: o.Tau = defaults.TAU,
    steady_aoe: o.SteadyAoe = None,
    tolerance: o.Tolerance = defaults.TOLERANCE,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Show a policy as rules in words.

    Also gives how long it keeps a pair, and how the AoE and the delivery time are spread. On a
    schedule, it follows the policy through a pass.
    """
    run(
        lambda: aoecheck.explain(
            o.source_with(scenario, settings),
            policy,
            plot=plot,
            distribution_plot=distribution_plot,
            loop_plot=loop_plot,
            passes_plot=passes_plot,
            objective=objective,
            steady_aoe=steady_aoe,
            tau=tau,
            tolerance=tolerance,
            max_memory=max_memory,
        ),
        json,
    )
