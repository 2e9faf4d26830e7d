"""Pass lists as CSV, in and out."""

import re
from dataclasses import replace

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.tables import Table, find_header, read_table, write_table
from aoecheck.visibility.timeline import Interval, Passes, merged, station_key
from aoecheck.visibility.times import UNITS, TimeFormat, read_times

MAX_MEGABYTES = 64
# A row for this "station" gives the span that was observed, outages at both ends included.
WINDOW = "(window)"
_ORDER = "which_link"
_COLUMNS = {
    "station": r"(ground_?)?(station|site|facility|link|gs)(_?(name|id))?",
    "start": r"(pass_)?(start|begin|aos|rise|from)(_?(date|time))*",
    "end": r"(pass_)?(end|stop|los|set|to)(_?(date|time))*",
}
_UNIT_WORDS = {
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "epsec": "s",
    "minutes": "min",
    "hours": "h",
}
_UNIT_WORDS |= {"mjd": "days", "jd": "days", "d": "days", **{unit: unit for unit in UNITS}}


def _columns(header: list[str]) -> dict[str, list[tuple[int, str]]]:
    """For each role, the columns that could have it, with any remark such as `(UTC)`."""
    return {
        role: [
            (index, (found["remark"] or "").strip("_()[] "))
            for index, name in enumerate(header)
            if (found := re.fullmatch(rf"{pattern}(?P<remark>[_(\[].*)?", name))
        ]
        for role, pattern in _COLUMNS.items()
    }


def _is_header(header: list[str]) -> bool:
    return all(_columns(header).values())


def is_pass_list(path: PathLike) -> bool:
    return find_header(read_text(path, MAX_MEGABYTES).split("\n"), _is_header) is not None


def read_passes(path: PathLike, given: TimeFormat, chosen: bool) -> Passes:
    """Stations come by `which_link`, or else by name, so the order of the rows does not matter.
    `chosen` says whether the caller will pick among them."""
    table = read_table(path, _is_header, "station,start,end", MAX_MEGABYTES)
    if not table.rows:
        raise InputError(f"{path}: no passes under the header. Add rows of station,start,end.")
    (station, _), (start, remark), (end, end_remark) = _chosen_columns(path, table)
    given = _with_remark(given, remark, end_remark, f"{path}, header")
    cells = [(f"{path}, line {line}", row[i]) for line, row in table.rows for i in (start, end)]
    times, dated = read_times(cells, given)
    intervals: dict[str, list[Interval]] = {}
    spellings: dict[str, str] = {}
    order: dict[str, str] = {}
    for (line, row), first, last in zip(table.rows, times[::2], times[1::2], strict=True):
        name = " ".join(row[station].removeprefix("'").split())
        if not name:
            raise InputError(f"{path}, line {line}: the station is missing. Name it in every row.")
        if last < first:
            raise InputError(
                f"{path}, line {line}: the pass ends ({excerpt(row[end])}) before it starts "
                f"({excerpt(row[start])}). Correct the row."
            )
        key = WINDOW if name.casefold() == WINDOW else station_key(name)
        spellings[key] = min(spellings.get(key, name), name)
        if _ORDER in table.header and key != WINDOW and not chosen:
            _note_link(order, key, row[table.header.index(_ORDER)], f"{path}, line {line}", name)
        intervals.setdefault(key, []).append((first, last))
    window = intervals.pop(WINDOW, [(min(times), max(times))])[0]
    if len(intervals) > 2 and not chosen and _ORDER not in table.header:
        # A misspelt station would otherwise turn one satellite into a chain.
        listed = excerpt(", ".join(spellings[key] for key in sorted(intervals)), 200)
        raise InputError(
            f"{path}: {len(intervals)} stations ({listed}). Correct any misspelling, or name one "
            "per link, in order, with `stations`."
        )
    return Passes(
        {
            spellings[key]: merged(intervals[key])
            for key in sorted(intervals, key=lambda k: (order.get(k, ""), k))
        },
        window,
        dated,
    )


def _note_link(order: dict[str, str], key: str, link: str, place: str, name: str) -> None:
    """Stations and links must pair off, or a misspelt station would become a link."""
    is_taken = key not in order and link in order.values()
    if not link or is_taken or order.setdefault(key, link) != link:
        raise InputError(
            f"{place}: the station {excerpt(name)} has the {_ORDER} {excerpt(link)}, but each "
            "station needs one link of its own. Correct the row, or give `stations`."
        )


def _chosen_columns(path: PathLike, table: Table) -> list[tuple[int, str]]:
    chosen = []
    for role, found in _columns(table.header).items():
        usable = [c for c in found if not re.match("az|el|lat|lon|range|alt", c[1])] or found
        if len(usable) > 1:
            names = ", ".join(table.header[index] for index, _ in usable)
            raise InputError(f"{path}, header: any of {names} could be the {role}. Keep just one.")
        chosen.append(usable[0])
    return chosen


def _with_remark(given: TimeFormat, remark: str, other: str, place: str) -> TimeFormat:
    """A unit or an offset in the header counts, unless a flag gave one."""
    if remark != other and remark and other:
        raise InputError(
            f"{place}: the start is in {excerpt(remark)}, the end in {excerpt(other)}. Use one."
        )
    remark = remark or other
    if remark in _UNIT_WORDS:
        return replace(given, unit=given.unit or _UNIT_WORDS[remark])
    if given.timezone or re.fullmatch(r"(utcg?|gmt|z|iso(_?8601)?|date|time|_)*", remark):
        return given
    if re.fullmatch(r"(utc|gmt)?_?[+_]\d[\d:]*", remark):
        # Headers lose their minus signs to underscores.
        return replace(given, timezone=re.sub(r"_(?=\d)", "-", remark).replace("_", ""))
    if given.unit:
        return given
    raise InputError(
        f"{place}: what {excerpt(remark)} means is unclear. Give `timezone` or `time_unit`."
    )


def write_passes(path: PathLike, passes: Passes) -> None:
    stations = enumerate(passes.stations.items(), 1)
    listed = sorted((*span, name, str(link)) for link, (name, spans) in stations for span in spans)
    rows = (
        [name, passes.time_text(start), passes.time_text(end), link]
        for start, end, name, link in [(*passes.window, WINDOW, ""), *listed]
    )
    write_table(path, ["station", "start", "end", _ORDER], rows)
