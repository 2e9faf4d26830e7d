"""The flags of `evaluate`."""

from typing import Annotated

from typer import Option

import aoecheck
from aoecheck import defaults
from aoecheck.commands import options as o
from aoecheck.commands.output import run


def evaluate(
    scenario: o.ScenarioFile,
    policy: Annotated[
        list[str],
        Option(metavar="NAME|FILE", help=f"{o.POLICY_HELP} Give it twice to compare two."),
    ],
    settings: o.Settings = None,
    objective: o.Objective = "aoe",
    tau: o.Tau = defaults.TAU,
    steady_aoe: o.SteadyAoe = None,
    losses: Annotated[
        int, Option(metavar="N", help="How many of the states where it loses most to list.")
    ] = defaults.LOSSES,
    tolerance: o.Tolerance = defaults.TOLERANCE,
    certificate: o.Certificate = None,
    policy_out: o.PolicyOut = None,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Prove a policy's value, and its gap to the optimum.

    Also lists the states in which it loses most.
    """
    run(
        lambda: aoecheck.evaluate(
            o.source_with(scenario, settings, certificate, policy_out),
            tuple(policy),
            objective=objective,
            tau=tau,
            steady_aoe=steady_aoe,
            losses=losses,
            tolerance=tolerance,
            certificate=certificate,
            policy_out=policy_out,
            max_memory=max_memory,
        ),
        json,
    )
