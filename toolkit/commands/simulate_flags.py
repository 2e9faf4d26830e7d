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
    slots: Annotated[
        int | None, Option(metavar="N", help="How many to play; by default a million.")
    ] = None,
    seed: o.Seed = 0,
    tau: o.Tau = defaults.TAU,
    plot: o.Plot = None,
    trace: Annotated[
        Path | None,
        Option(metavar="FILE", help="Replay a pass list, or a row of 0 and 1 per slot."),
    ] = None,
    stations: o.StationNames = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    time_unit: o.TimeUnit = None,
    max_memory: o.MaxMemory = None,
    json: o.Json = False,
) -> None:
    """Play a policy by Monte Carlo, with a confidence interval."""
    run(
        lambda: aoecheck.simulate(
            o.source_with(scenario, settings),
            policy,
            slots=slots,
            seed=seed,
            tau=tau,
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
