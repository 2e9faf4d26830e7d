"""The flags of `simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoecheck
from aoecheck import defaults
from aoecheck.commands import options as o
from aoecheck.commands.output import run


def simulate(
    scenario: o.ScenarioFile,
    policy: o.PolicyName = "optimal",
    settings: o.Settings = None,
    objective: o.Objective = "aoe",
    slots: Annotated[
        int | None, Option(metavar="N", help="How many to play; by default a million.")
    ] = None,
    seed: o.Seed = 0,
    tau: o.Tau = defaults.TAU,
    steady_aoe: o.SteadyAoe = None,
    prove: Annotated[
        bool | None, Option(help="Prove the policy's value too; by default if that is quick.")
    ] = None,
    plot: o.Plot = None,
    trace: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Replay pass lists (repeat it), or a row of 0 and 1 per slot."),
    ] = None,
    stations: o.StationNames = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    time_unit: o.TimeUnit = None,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Estimate a policy's value by playing it, on up to 32 links."""
    run(
        lambda: aoecheck.simulate(
            o.source_with(scenario, settings),
            policy,
            objective=objective,
            slots=slots,
            seed=seed,
            tau=tau,
            steady_aoe=steady_aoe,
            prove=prove,
            plot=plot,
            trace=trace,
            stations=o.split_names(stations),
            date_order=date_order,
            timezone=timezone,
            time_unit=time_unit,
            max_memory=max_memory,
        ),
        json,
    )
