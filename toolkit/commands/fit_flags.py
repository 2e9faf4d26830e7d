"""The flags of `fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import aoecheck
from aoecheck.commands import options as o
from aoecheck.commands.output import run
from aoecheck.support.errors import InputError


def fit(
    passes: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV of station, start and end.")
    ] = None,
    trace: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV with a row of 0 and 1 per slot.")
    ] = None,
    tle: Annotated[
        Path | None, Option(metavar="FILE", help="One satellite's orbit, as a TLE or an OMM.")
    ] = None,
    slot_seconds: Annotated[
        float | None, Option(metavar="S", help="The length of a slot; by default 1.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Write the scenario (.toml).")
    ] = None,
    settings: o.Settings = None,
    independent: Annotated[
        bool, Option("--independent", help="Fit each link by itself, as the paper does.")
    ] = False,
    station: Annotated[
        list[str] | None, Option(metavar="LAT,LON", help="With --tle: a ground station; give two.")
    ] = None,
    min_elevation: Annotated[
        float, Option(metavar="DEG", help="With --tle: the least elevation.")
    ] = 10.0,
    days: Annotated[float, Option(metavar="D", help="With --tle: how long to observe.")] = 14.0,
    start: Annotated[
        str | None,
        Option(metavar="TIME", help="With --tle: when to begin; by default at the epoch."),
    ] = None,
    night: Annotated[
        bool, Option("--night", help="With --tle: only while the Sun is 6 degrees down.")
    ] = False,
    satellite: Annotated[
        str | None, Option(metavar="NAME", help="With --tle: which one, if the file has several.")
    ] = None,
    stations: o.StationNames = None,
    date_order: o.DateOrder = None,
    timezone: o.Timezone = None,
    time_unit: o.TimeUnit = None,
    passes_out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the pass list as CSV.")
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Fit visibility to an orbit, a pass list or a trace."""

    def work() -> Any:
        if stations if tle else station:
            raise InputError(
                "--station LAT,LON goes with --tle, and --stations A,B with a file of passes."
            )
        return aoecheck.fit(
            passes=passes,
            trace=trace,
            tle=tle,
            slot_seconds=slot_seconds,
            output=output,
            settings=o.parse_settings(settings or ()),
            independent=independent,
            stations=station or o.split_names(stations),
            min_elevation=min_elevation,
            days=days,
            start=start,
            night=night,
            satellite=satellite,
            date_order=date_order,
            timezone=timezone,
            time_unit=time_unit,
            passes_out=passes_out,
            plot=plot,
        )

    run(work, json)
