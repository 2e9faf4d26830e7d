"""Orbital elements, from a TLE or from an OMM in JSON, CSV, XML or KVN. Needs Skyfield."""

import io
import json
import re
from datetime import timedelta
from typing import Any
from xml.etree.ElementTree import ParseError

from sgp4 import omm
from sgp4.io import compute_checksum
from skyfield.api import EarthSatellite

from aoecheck.support.decimals import exact_number, whole_number
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.tables import read_table
from aoecheck.visibility.timeline import UNIX_EPOCH
from aoecheck.visibility.times import TimeFormat, read_date

_MAX_MEGABYTES = 32
_TLE_LENGTH = 69
_ELEMENTS = (
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
    "BSTAR",
)
_COUNTS = ("NORAD_CAT_ID", "EPHEMERIS_TYPE", "ELEMENT_SET_NO", "REV_AT_EPOCH")
_OPTIONAL: dict[str, Any] = {
    "OBJECT_ID": "",
    "CLASSIFICATION_TYPE": "U",
    "MEAN_MOTION_DOT": 0,
    "MEAN_MOTION_DDOT": 0,
}


def read_satellite(path: PathLike, wanted: str | None, timescale: Any) -> Any:
    text = read_text(path, _MAX_MEGABYTES).replace("\u00a0", " ").strip()
    try:
        if re.search("MEAN.MOTION", text, re.IGNORECASE):
            found = [_from_omm(path, fields, timescale) for fields in _omm_records(path, text)]
        else:
            found = _from_tle(path, text, timescale)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError, ParseError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: the elements cannot be read ({cause}). Download them again."
        ) from None
    names = [satellite.name or str(satellite.model.satnum) for satellite in found]
    if wanted:
        found = [
            s
            for s in found
            if wanted.casefold() in ((s.name or "").casefold(), str(s.model.satnum))
        ]
    if len(found) != 1:
        listed = f" among {excerpt(', '.join(names), 100)}" if names else ""
        remedy = "Pick one with `satellite=NAME`." if names else "Give a TLE or an OMM."
        raise InputError(
            f"{path}: {len(found)} matching element sets{listed}, but one is needed. {remedy}"
        )
    return found[0]


def _from_tle(path: PathLike, text: str, timescale: Any) -> list[Any]:
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    found = []
    for index, (number, line) in enumerate(lines):
        if not re.match(r"1 +\w{1,5}[UCS ]", line):
            continue
        pair = lines[index : index + 2]
        if len(pair) < 2 or not pair[1][1].startswith("2 ") or pair[1][1][2:7] != line[2:7]:
            raise InputError(
                f"{path}, line {number}: its line 2 does not follow it. Copy both lines."
            )
        for place, content in pair:
            if len(content) != _TLE_LENGTH:
                raise InputError(
                    f"{path}, line {place}: {len(content)} characters, where a TLE line has "
                    f"{_TLE_LENGTH} with its checksum. Copy it again, keeping every space."
                )
            if str(compute_checksum(content)) != content[-1]:
                raise InputError(
                    f"{path}, line {place}: the checksum is {content[-1]}, but the line adds up to "
                    f"{compute_checksum(content)}. It was damaged; copy it again."
                )
        before = lines[index - 1][1] if index else ""
        name = None if len(before) == _TLE_LENGTH else before.removeprefix("0 ") or None
        found.append(EarthSatellite(line, pair[1][1], name, timescale))
    return found


def _omm_records(path: PathLike, text: str) -> list[dict[str, Any]]:
    if text[0] in "[{":
        records = json.loads(text)
        return records if isinstance(records, list) else [records]
    if text[0] == "<":
        return list(omm.parse_xml(io.StringIO(text)))
    if re.search(r"^\s*MEAN_MOTION\s*=", text, re.MULTILINE):
        blocks = (block for block in text.split("CCSDS_OMM_VERS") if "MEAN_MOTION" in block)
        return [dict(re.findall(r"^\s*(\w+) *= *([^\[\n]*)", b, re.MULTILINE)) for b in blocks]
    table = read_table(
        path, lambda header: "mean_motion" in header, "the OMM's keys", _MAX_MEGABYTES
    )
    return [
        {
            key.upper(): re.sub(r"(?<=\d),(?=\d)", ".", cell)
            for key, cell in zip(table.header, row, strict=True)
        }
        for _, row in table.rows
    ]


def _from_omm(path: PathLike, record: dict[str, Any], timescale: Any) -> Any:
    fields: dict[str, Any] = dict(_OPTIONAL)
    fields |= {k: str(v).strip() for k, v in record.items() if v not in (None, "")}
    for key in _ELEMENTS:
        fields[key] = float(exact_number(fields[key], f"{path}, {key}"))
    for key in _COUNTS:
        fields[key] = whole_number(fields.get(key, 0), f"{path}, {key}", 0)
    if not (fields["MEAN_MOTION"] > 0 and 0 <= fields["ECCENTRICITY"] < 1):
        raise ValueError("MEAN_MOTION or ECCENTRICITY is out of range")
    epoch = UNIX_EPOCH + timedelta(
        seconds=float(read_date(fields["EPOCH"], f"{path}, EPOCH", TimeFormat()))
    )
    return EarthSatellite.from_omm(timescale, fields | {"EPOCH": f"{epoch:%Y-%m-%dT%H:%M:%S.%f}"})
