"""The times in a pass list, read as one column so that its other rows can settle a doubt."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from fractions import Fraction
from zoneinfo import ZoneInfo

from dateutil import parser, tz

from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt, suggestion
from aoecheck.visibility.timeline import UNIX_EPOCH

UNITS: dict[str, Fraction | int] = {
    "ms": Fraction(1, 1000),
    "s": 1,
    "min": 60,
    "h": 3600,
    "days": 86400,
}
DATE_ORDERS = ("dmy", "mdy", "ymd")
Cell = tuple[str, str]  # its place, and its text

_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
_NUMERIC_DATE = re.compile(r"(?<![\d:.])(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/:.](\d{3})[-/:T ]")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d{1,2})(?::?(\d\d))?")
_ZONE_AT_END = re.compile(
    r"(?P<time>.*\d(?::|T\d)\d[\d:.,]*(?:\s*[AP]\.?M\.?)?)"
    r"\s*\(?(?P<zone>(?![AP]\.?M)[-+A-Z][-+\w:/ ]*)\)?",
    re.IGNORECASE,
)
# Abbreviations with one meaning the world over. CST, IST and BST each have several.
_HOURS_EAST = {
    "Z": 0,
    "UTC": 0,
    "UTCG": 0,
    "UT": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
_HOURS_EAST |= {"JST": 9, "EDT": -4, "EST": -5, "MDT": -6, "PDT": -7, "PST": -8}


@dataclass(frozen=True)
class TimeFormat:
    """What the user says where the file cannot: each is None unless given."""

    date_order: str | None = None
    timezone: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("date-order", self.date_order, DATE_ORDERS),
            ("time-unit", self.unit, UNITS),
        ):
            if value is not None and value not in choices:
                raise InputError(
                    f"--{flag}: unknown value {excerpt(value)}. {suggestion(value, choices)}"
                )


def read_times(cells: Sequence[Cell], given: TimeFormat) -> tuple[list[Fraction], bool]:
    """Each time in seconds, and whether they are dates."""
    cells = [(place, " ".join(text.replace("−", "-").lstrip("'").split())) for place, text in cells]
    for place, text in cells:
        if not text:
            raise InputError(f"{place}: a time is missing. Fill it in, or remove the row.")
    is_number = [bool(_NUMBER.fullmatch(t)) and not _NUMERIC_DATE.fullmatch(t) for _, t in cells]
    if all(is_number):
        return _numbers(cells, given.unit), False
    if any(is_number):
        place, text = cells[is_number.index(2 * sum(is_number) <= len(cells))]
        raise InputError(
            f"{place}: {excerpt(text)} is not written like the other times. Use dates or numbers "
            "throughout."
        )
    order = given.date_order or _date_order(cells)
    moments = [_moment(place, text, order) for place, text in cells]
    zoned = [moment.tzinfo is not None for moment in moments]
    if any(zoned) and not all(zoned) and not given.timezone:
        place, text = cells[zoned.index(False)]
        raise InputError(
            f"{place}: {excerpt(text)} has no time zone, but other times do. Give it with "
            "`timezone`."
        )
    zone = _zone(given.timezone or "UTC", "`timezone`")
    return [_seconds(moment, zone, cell) for moment, cell in zip(moments, cells, strict=True)], True


def read_date(text: str, place: str, given: TimeFormat) -> Fraction:
    times, dated = read_times([(place, text)] * 2, given)
    if not dated:
        raise InputError(
            f"{place}: {excerpt(text)} is not a date. Write one such as 2030-01-31T14:05Z."
        )
    return times[0]


def _numbers(cells: Sequence[Cell], unit: str | None) -> list[Fraction]:
    mark = _decimal_mark(cells)
    grouping = ",.".replace(mark, "")
    values = []
    for place, text in cells:
        whole = re.split(rf"[{mark}eE]", text.lstrip("+-"))[0]
        if not re.fullmatch(rf"\d*|\d{{1,3}}([{grouping}' ]\d{{3}})+", whole):
            raise InputError(
                f"{place}: {excerpt(text)} is not written like the other numbers. Correct it."
            )
        values.append(exact_number(re.sub(rf"[{grouping}' ]", "", text).replace(mark, "."), place))
    longest = max(end - start for start, end in zip(values[::2], values[1::2], strict=True))
    looks_like = None
    if min(values) > 20_000 and longest < 1 and max(values) < 3_000_000:
        looks_like = "days, as spreadsheets and Julian dates count them"
    elif min(values) > 10**11:
        looks_like = "milliseconds, or a date with no separators"
    if looks_like and unit is None:
        place, text = cells[0]
        raise InputError(
            f"{place}: {excerpt(text)} could be seconds, or {looks_like}. Say which with "
            "`time_unit`."
        )
    return [value * UNITS[unit or "s"] for value in values]


def _decimal_mark(cells: Sequence[Cell]) -> str:
    """The first number that can be read in only one way decides; by default, the point."""
    doubtful = None
    for place, text in cells:
        marks = re.findall("[.,]", text)
        if len(set(marks)) == 2:
            return str(marks[-1])
        if len(marks) > 1:
            return ",.".replace(marks[0], "")
        if marks and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
            return str(marks[0])
        # Among whole numbers, 1.200 could be twelve hundred.
        if marks and (marks == [","] or any(re.fullmatch(r"[1-9]\d{1,2}", t) for _, t in cells)):
            doubtful = doubtful or (place, text)
    if doubtful:
        raise InputError(
            f"{doubtful[0]}: in {excerpt(doubtful[1])} the mark could group thousands or start the "
            "decimals. Save the numbers with no grouping, and with a decimal point."
        )
    return "."


def _date_order(cells: Sequence[Cell]) -> str:
    possible, doubtful = {"dmy", "mdy"}, None
    for place, text in cells:
        found = _NUMERIC_DATE.search(text)
        if not (found and len(found[4]) == 4) and not re.search(r"(?<![\d.,:+])\d{4}", text):
            raise InputError(
                f"{place}: {excerpt(text)} has no four-digit year, so its day and year are "
                "ambiguous. Write the full date, or give `date_order` as dmy, mdy or ymd."
            )
        if found and len(found[1]) <= 2:
            possible -= {
                order for order, month in (("mdy", found[1]), ("dmy", found[3])) if int(month) > 12
            }
            doubtful = doubtful or ((place, text) if int(found[1]) != int(found[3]) else None)
            if not possible:
                raise InputError(
                    f"{place}: the day and month of {excerpt(text)} do not fit the rows before it. "
                    "Use one order."
                )
    if doubtful and len(possible) > 1:
        raise InputError(
            f"{doubtful[0]}: {excerpt(doubtful[1])} is ambiguous: either the day or the month "
            "could come first. Say which with `date_order=dmy` or `date_order=mdy`."
        )
    return min(possible)


def _moment(place: str, text: str, order: str) -> datetime:
    body, zone = text, None
    found = _ZONE_AT_END.fullmatch(text)
    if found and not re.fullmatch(r"[A-Za-z]+ \d{4}", found["zone"]):
        body, zone = found["time"], _zone(found["zone"], place)
    try:
        if day := _DAY_OF_YEAR.match(body):
            body = f"{datetime.strptime(day[1] + day[2], '%Y%j').date()} {body[day.end() :]}"
        elif date := _NUMERIC_DATE.search(body):
            fields = "ymd" if len(date[1]) == 4 else order
            part = dict(zip(fields, map(int, date.group(1, 3, 4)), strict=True))
            year = part["y"] + (2000 if part["y"] < 100 else 0)
            body = body.replace(date[0], datetime(year, part["m"], part["d"]).date().isoformat())
        # Two different defaults show whether any part of the date was left out.
        first, second = (
            parser.parse(
                body, default=datetime(2000 + n, n, n), yearfirst=order == "ymd", tzinfos=_no_zone
            )
            for n in (1, 3)
        )
        if first == second:
            return first.replace(tzinfo=zone) if zone else first
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"{place}: {excerpt(text)} is not a whole date and time. Write one such as "
        "2030-01-31T14:05:00Z."
    )


def _no_zone(name: str | None, offset: int | None) -> tzinfo | None:
    """A zone that is not at the end. dateutil would drop one that it does not know."""
    if name is None and offset is None:
        return None
    return timezone(timedelta(seconds=offset)) if offset is not None else _zone(name or "", "")


def _zone(name: str, place: str) -> tzinfo:
    name = name.strip()
    if name.upper() in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[name.upper()]))
    if (found := _OFFSET.fullmatch(name.upper())) and int(found[2]) < 24:
        return timezone(
            int(f"{found[1]}1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        )
    try:
        if "/" in name:
            return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    raise InputError(
        f"{place}: the time zone {excerpt(name)} is unknown or ambiguous. Write an offset such as "
        "+08:00, or a name such as Asia/Shanghai."
    )


def _seconds(moment: datetime, zone: tzinfo, cell: Cell) -> Fraction:
    moment = moment if moment.tzinfo else moment.replace(tzinfo=zone)
    if moment.tzinfo != UTC and (tz.datetime_ambiguous(moment) or not tz.datetime_exists(moment)):
        raise InputError(
            f"{cell[0]}: {excerpt(cell[1])} is ambiguous: the clocks change then. Add its offset "
            "from UTC."
        )
    return Fraction((moment - UNIX_EPOCH) // timedelta(microseconds=1), 10**6)
