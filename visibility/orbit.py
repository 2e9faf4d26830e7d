"""A satellite's passes over ground stations. Needs Skyfield, and no network."""

from collections.abc import Sequence
from datetime import timedelta
from fractions import Fraction
from typing import Any

import numpy as np
from skyfield.api import load, wgs84
from skyfield.searchlib import find_discrete

from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike
from aoecheck.support.progress import progress
from aoecheck.visibility.elements import read_satellite
from aoecheck.visibility.timeline import UNIX_EPOCH, Interval, Passes, merged, overlap

MOST_DAYS = 3660
_FRESH_DAYS = 30
_NIGHT_SUN_DEGREES = -6.0  # the end of civil twilight
_CULMINATION = 1
_J2000 = 2451545.0


def find_passes(
    path: PathLike,
    stations: Sequence[Any],
    min_elevation: float,
    days: float,
    start: Fraction | None,
    night: bool,
    satellite_name: str | None,
) -> tuple[Passes, list[str]]:
    """The passes from `start` (seconds since 1970; by default the epoch), and warnings."""
    if len(stations) != 2:
        raise InputError(
            f"`stations`: {len(stations)} given. An orbit is fitted for one satellite, and so for "
            "exactly two stations. For a longer chain, use `passes` with one station per link."
        )
    if not 0 <= min_elevation < 90:
        raise InputError(f"`min_elevation`: {min_elevation} must be from 0 to below 90 degrees.")
    if not 0 < days <= MOST_DAYS:
        raise InputError(f"`days`: {days} must be above 0 and at most {MOST_DAYS}.")
    sites = dict(_site(station, number) for number, station in enumerate(stations, 1))
    timescale = load.timescale(builtin=True)
    satellite = read_satellite(path, satellite_name, timescale)
    begin = satellite.epoch
    if start is not None:
        begin = timescale.from_datetime(UNIX_EPOCH + timedelta(seconds=float(start)))
    end = begin + days
    samples = satellite.at(timescale.linspace(begin, end, 200))
    if failure := next(filter(None, samples.message), None):
        raise InputError(
            f"{path}: the orbit cannot be followed over these days ({failure}). Use other dates or "
            "elements."
        )
    found: dict[str, Sequence[Interval]] = {}
    for done, (name, site) in enumerate(sites.items()):
        progress("Finding the passes", done, len(sites))
        found[name] = _above(satellite, site, begin, end, min_elevation)
        if night:
            found[name] = overlap(found[name], _nights(site, begin, end))
    distance = max(abs(begin - satellite.epoch), abs(end - satellite.epoch))
    warning = (
        f"The span reaches {distance:.0f} days from the elements' epoch, "
        f"{satellite.epoch.utc_iso()}. So far out, the passes are typical of the orbit, but their "
        "times are not to be trusted."
    )
    return Passes(found, (_seconds(begin), _seconds(end)), True), [warning] * int(
        distance > _FRESH_DAYS
    )


def _site(station: Any, number: int) -> tuple[str, Any]:
    name, parts = "", station
    if isinstance(station, str):
        name, _, place = station.rpartition("=")
        parts = place.split(",")
    values = [float(exact_number(part, "`stations`")) for part in parts]
    if len(values) not in (2, 3) or abs(values[0]) > 90 or abs(values[1]) > 360:
        raise InputError(
            f"`stations` {excerpt(station)}: write LAT,LON in degrees north (-90 to 90) and east, "
            "such as 37.4,97.7; NAME=LAT,LON,METRES also works."
        )
    return name.strip() or f"station {number}", wgs84.latlon(*values)


def _seconds(time: Any) -> Fraction:
    return Fraction(round((time.utc_datetime() - UNIX_EPOCH) / timedelta(milliseconds=1)), 1000)


def _intervals(begin: Any, end: Any, starts_on: bool, changes: Any) -> list[Interval]:
    edges = [_seconds(time) for time in (*[begin] * starts_on, *changes, end)]
    return merged(zip(edges[::2], edges[1::2], strict=False))


def _above(satellite: Any, site: Any, begin: Any, end: Any, degrees: float) -> list[Interval]:
    times, events = satellite.find_events(site, begin, end, altitude_degrees=degrees)
    changes = [time for time, event in zip(times, events, strict=True) if event != _CULMINATION]
    kinds = events[events != _CULMINATION]
    is_up = (satellite - site).at(begin).altaz()[0].degrees >= degrees
    return _intervals(begin, end, bool(kinds[0] > _CULMINATION if len(kinds) else is_up), changes)


def sun_elevation(site: Any, time: Any) -> Any:
    """In degrees, good to about 0.02, by the Astronomical Almanac's low-precision formulae.
    Skyfield's own would need a planetary ephemeris to be downloaded."""
    day = time.tt - _J2000
    anomaly = np.radians(357.528 + 0.9856003 * day)
    longitude = np.radians(
        280.460 + 0.9856474 * day + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.439 - 4e-7 * day)
    ascension = np.arctan2(np.cos(tilt) * np.sin(longitude), np.cos(longitude))
    declination = np.arcsin(np.sin(tilt) * np.sin(longitude))
    hour_angle = np.radians(15 * time.gmst) + site.longitude.radians - ascension
    latitude = site.latitude.radians
    level = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return np.degrees(np.arcsin(np.sin(latitude) * np.sin(declination) + level))


def _nights(site: Any, begin: Any, end: Any) -> list[Interval]:
    class IsDark:
        step_days = 0.01

        def __call__(self, time: Any) -> Any:
            return sun_elevation(site, time) < _NIGHT_SUN_DEGREES

    return _intervals(begin, end, bool(IsDark()(begin)), find_discrete(begin, end, IsDark())[0])
