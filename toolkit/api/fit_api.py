"""`fit`."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from fractions import Fraction
from typing import Any

from aoecheck.api.inputs import require_outputs
from aoecheck.support.decimals import exact_number, positive_number
from aoecheck.support.errors import InputError
from aoecheck.support.extras import require_extra
from aoecheck.support.files import PathLike, is_unicode, write_text
from aoecheck.visibility.markov_fit import Fit, fit_scenario
from aoecheck.visibility.pass_file import (
    MAX_MEGABYTES,
    read_passes,
    write_passes,
)
from aoecheck.visibility.timeline import Passes
from aoecheck.visibility.times import TimeFormat, read_date
from aoecheck.visibility.trace_file import read_trace


def fit(
    *,
    passes: PathLike | None = None,
    trace: PathLike | None = None,
    tle: PathLike | None = None,
    slot_seconds: float | None = None,
    stations: Sequence[Any] | None = None,
    min_elevation: float = 10.0,
    days: float = 14.0,
    start: str | datetime | None = None,
    night: bool = False,
    satellite: str | None = None,
    independent: bool = False,
    settings: Mapping[str, Any] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    output: PathLike | None = None,
    passes_out: PathLike | None = None,
    plot: PathLike | None = None,
) -> Fit:
    """Fit a scenario's visibility to a pass list, a trace of 0 and 1, or an orbit (TLE or OMM).

    With an orbit, `stations` are two places, as "LAT,LON" or (lat, lon). Otherwise they are
    optional, and name the file's stations in the order of the links. `settings` has the
    scenario's other keys. A slot is one second unless `slot_seconds` is given.
    """
    if [passes, trace, tle].count(None) != 2:
        raise InputError("give exactly one of `passes`, `trace` and `tle`.")
    if not tle and (night or start or satellite):
        raise InputError("`night`, `start` and `satellite` go with `tle`. Leave them out.")
    require_outputs(output, passes_out, plots=[plot], inputs=(passes, trace, tle))
    slot = positive_number(1 if slot_seconds is None else slot_seconds, "`slot_seconds`")
    given, warnings = TimeFormat(date_order, timezone, time_unit), list[str]()
    if tle:
        require_extra("skyfield", "orbit", "`tle`")
        from aoecheck.visibility.orbit import find_passes

        numbers = (
            float(exact_number(min_elevation, "`min_elevation`")),
            float(exact_number(days, "`days`")),
        )
        found, warnings = find_passes(
            tle,
            stations or (),
            *numbers,
            read_date(str(start), "`start`", given) if start else None,
            night,
            satellite,
        )
    else:
        found, warnings = read_pass_source(
            passes or trace or "", bool(passes), slot, given, stations
        )
    if slot_seconds is None:
        warnings.append("A slot was taken to be 1 s. Give its length with `slot_seconds`.")
    result = fit_scenario(found, slot, independent, settings or {}, warnings)
    if output:
        write_text(output, result._toml())
    if passes_out:
        write_passes(passes_out, found)
    if plot:
        from aoecheck.studies.plots.figures import save
        from aoecheck.studies.plots.pictures import passes_plot

        save(passes_plot(found), plot)
    return result


def read_pass_source(
    path: PathLike, is_list: bool, slot: Fraction, given: TimeFormat, stations: Sequence[str] | None
) -> tuple[Passes, list[str]]:
    found = read_passes(path, given, bool(stations)) if is_list else read_trace(path, slot)
    warnings = []
    if not "".join(found.stations).isascii() and not is_unicode(path, MAX_MEGABYTES):
        warnings.append(
            f"{path} is not in UTF-8, and was read as Windows-1252. If the stations' names or "
            "their order look wrong, save it as UTF-8."
        )
    try:
        return found.in_order(stations), warnings
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
