"""`fit` and `simulate`, which both read passes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from typing import Any

from aoecheck import defaults
from aoecheck.api.inputs import Source, require_outputs, resolve_scenario
from aoecheck.api.policies import OPTIMAL, PolicySource, resolve_policy
from aoecheck.models.support.decimals import exact_number, positive_number, whole_number
from aoecheck.models.support.errors import InputError
from aoecheck.models.support.extras import require_extra
from aoecheck.models.support.files import PathLike, is_unicode, write_text
from aoecheck.models.support.limits import memory_limit
from aoecheck.models.visibility.pass_file import (
    MAX_MEGABYTES,
    is_pass_list,
    read_passes,
    write_passes,
)
from aoecheck.models.visibility.timeline import Passes
from aoecheck.models.visibility.times import TimeFormat, read_date
from aoecheck.models.visibility.trace_file import read_trace
from aoecheck.studies.fit import Fit, fit_scenario
from aoecheck.verification.prover import Prover
from aoecheck.verification.simulation import LEAST_SLOTS, Simulation, replay, simulate_markov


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
        raise InputError("give exactly one of --passes, --trace and --tle.")
    if not tle and (night or start or satellite):
        raise InputError("--night, --start and --satellite go with --tle. Leave them out.")
    require_outputs(output, passes_out, plots=[plot], inputs=(passes, trace, tle))
    slot = positive_number(1 if slot_seconds is None else slot_seconds, "--slot-seconds")
    given, warnings = TimeFormat(date_order, timezone, time_unit), list[str]()
    if tle:
        require_extra("skyfield", "orbit", "--tle")
        from aoecheck.models.visibility.orbit import find_passes

        numbers = (
            float(exact_number(min_elevation, "--min-elevation")),
            float(exact_number(days, "--days")),
        )
        found, warnings = find_passes(
            tle,
            stations or (),
            *numbers,
            read_date(str(start), "--start", given) if start else None,
            night,
            satellite,
        )
    else:
        found, warnings = _read(passes or trace or "", bool(passes), slot, given, stations)
    if slot_seconds is None:
        warnings.append("A slot was taken to be 1 s. Give its length with --slot-seconds.")
    result = fit_scenario(found, slot, independent, settings or {}, warnings)
    if output:
        write_text(output, result._toml())
    if passes_out:
        write_passes(passes_out, found)
    if plot:
        from aoecheck.studies.figures import save
        from aoecheck.studies.plots import passes_plot

        save(passes_plot(found), plot)
    return result


def _read(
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


def simulate(
    scenario: Source,
    policy: PolicySource = OPTIMAL,
    *,
    slots: int | None = None,
    seed: int = 0,
    tau: int = defaults.TAU,
    trace: PathLike | None = None,
    stations: Sequence[str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    plot: PathLike | None = None,
    max_memory: float | None = None,
) -> Simulation:
    """Play a policy, under the scenario's visibility or over `trace`: a pass list, or a row of 0
    and 1 per slot. The result has a confidence interval, and is not a proof."""
    require_outputs(plots=[plot], inputs=(scenario, policy, trace))
    subject, seed = resolve_scenario(scenario, "simulate"), whole_number(seed, "--seed", 0)
    if trace and slots is not None:
        raise InputError("--slots does not go with --trace, whose length is its own. Leave it out.")
    length = whole_number(defaults.SLOTS if slots is None else slots, "--slots", LEAST_SLOTS)
    runs, doubts = None, list[str]()
    if trace:
        is_list, slot = is_pass_list(trace), subject.slot_seconds or Fraction(1)
        if is_list and subject.slot_seconds is None:
            raise InputError(
                f"{trace}: a pass list needs the slot's length. Add --set slot_seconds=S."
            )
        given = TimeFormat(date_order, timezone, time_unit)
        found, doubts = _read(trace, is_list, slot, given, stations)
        if len(found.stations) != subject.links:
            raise InputError(
                f"{trace}: {len(found.stations)} stations for {subject.links} links. Pick one per "
                "link with --stations."
            )
        runs = found.runs(slot)
    with memory_limit(max_memory):
        prover = Prover(subject, defaults.TOLERANCE)
        table, _, warnings = resolve_policy(policy, prover, tau)
        result = replay(table, runs, seed) if runs else simulate_markov(table, length, seed)
        result = replace(
            result,
            model_value=prover.value_of(table).value,
            value_seconds=result.value * float(subject.slot_seconds)
            if subject.slot_seconds
            else None,
            warnings=(*doubts, *warnings, *result.warnings),
        )
    if plot:
        from aoecheck.studies.figures import save
        from aoecheck.studies.plots import course_plot

        save(course_plot(result), plot)
    return result
