"""Two-line element sets (TLEs), with or without a line for the name."""

import re
from typing import NamedTuple

from sgp4.api import Satrec
from sgp4.io import compute_checksum

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike
from aoecheck.visibility.orbits.elements import BadRecord, Elements, Record, require_sgp4
from aoecheck.visibility.timeline import clean_name

_LENGTH = 69
_NUMBER = slice(2, 7)
_EPHEMERIS_TYPE = 62
_ELEMENT_LINE = re.compile(r"[12] +[A-Z]?\d{1,5}[A-Z]? ")
# Beyond 99999, a letter stands for the first two digits, from A for 10. I and O are left out.
_LEADING_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"
_DECIMAL = r" *\d+\.\d+"
# The checksum counts a letter or a space as 0, so it misses an O typed for a 0.
_FIELDS = {
    "1": {
        "epoch": (slice(18, 32), r"[ \d]{5}\.\d+ *"),
        "drag term": (slice(53, 61), r"[-+ ][ \d]{5}[-+ \d]\d"),
    },
    "2": {
        "inclination": (slice(8, 16), _DECIMAL),
        "ascending node": (slice(17, 25), _DECIMAL),
        "eccentricity": (slice(26, 33), r" *\d+"),
        "argument of perigee": (slice(34, 42), _DECIMAL),
        "mean anomaly": (slice(43, 51), _DECIMAL),
        "mean motion": (slice(52, 63), _DECIMAL + " *"),
    },
}


class _Line(NamedTuple):
    place: str
    text: str


def tle_records(path: PathLike, text: str) -> list[Record]:
    numbered = enumerate(text.split("\n"), 1)
    lines = [_Line(f"{path}, line {n}", line.strip()) for n, line in numbered if line.strip()]
    records = []
    name = ""
    index = 0
    while index < len(lines):
        line = lines[index]
        if not _ELEMENT_LINE.match(line.text):
            name = "" if line.text.startswith("#") else line.text.removeprefix("0 ")
            index += 1
            continue
        pair = lines[index : index + 2]
        if not _is_pair(pair):
            pair = [line]
        records.append(_record(clean_name(name), pair))
        name = ""
        index += len(pair)
    return records


def catalogue_number(text: str) -> int | None:
    """From any way of printing one: 5, 00005, 00005U, or A0001 for 100001."""
    found = re.fullmatch(rf"(?:([{_LEADING_LETTERS}])(\d{{4}})|(\d{{1,12}}))[UCS]?", text.upper())
    if found is None:
        return None
    letter, last_digits, plain = found.groups()
    if plain:
        return int(plain)
    return (10 + _LEADING_LETTERS.index(letter)) * 10_000 + int(last_digits)


def _is_pair(lines: list[_Line]) -> bool:
    kinds = [line.text[:2] for line in lines]
    return kinds == ["1 ", "2 "] and len({line.text[_NUMBER] for line in lines}) == 1


def _record(name: str, lines: list[_Line]) -> Record:
    first = lines[0]
    number = catalogue_number(first.text[_NUMBER].strip())
    try:
        model = _model(lines)
    except InputError as error:
        return BadRecord(first.place, name, number, str(error))
    return Elements(first.place, name, number, model)


def _model(lines: list[_Line]) -> Satrec:
    if len(lines) == 1:
        (line,) = lines
        missing = "2 does not follow" if line.text.startswith("1") else "1 does not precede"
        raise InputError(f"{line.place}: its line {missing} it. Copy both lines.")
    first, second = lines
    _require_intact(first)
    _require_intact(second)
    require_sgp4(first.text[_EPHEMERIS_TYPE], first.place)
    try:
        return Satrec.twoline2rv(first.text, second.text)
    except ValueError:
        raise InputError(f"{first.place}: not laid out as a TLE. Copy it again.") from None


def _require_intact(line: _Line) -> None:
    place, text = line
    if len(text) != _LENGTH or not text.isascii():
        raise InputError(
            f"{place}: {len(text)} characters, where a TLE line has {_LENGTH} plain ones with its "
            "checksum. Copy it again, keeping every space."
        )
    if str(compute_checksum(text)) != text[-1]:
        raise InputError(
            f"{place}: the checksum is {excerpt(text[-1])}, but the line adds up to "
            f"{compute_checksum(text)}. It was damaged; copy it again."
        )
    for field, (columns, form) in _FIELDS[text[0]].items():
        if not re.fullmatch(form, text[columns]):
            raise InputError(
                f"{place}: the {field} {excerpt(text[columns])} is not a number in its columns. "
                "Copy the line again."
            )
