"""Orbit mean-elements messages (OMMs), in JSON, XML, KVN or CSV."""

import re
from collections.abc import Iterator, Mapping
from datetime import timedelta
from xml.etree import ElementTree

from sgp4 import omm
from sgp4.api import Satrec

from aoecheck.support.decimals import exact_number
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike
from aoecheck.support.json_records import is_json, json_records
from aoecheck.support.tables import column_name, find_header, split
from aoecheck.visibility.orbits.elements import BadRecord, Elements, Record, require_sgp4
from aoecheck.visibility.orbits.tle_file import catalogue_number
from aoecheck.visibility.timeline import UNIX_EPOCH, clean_name
from aoecheck.visibility.times import TimeFormat, read_date

_Fields = Mapping[str, str]
_NUMBERS = (
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
    "BSTAR",
)
# What SGP4 takes for granted. The first of each is the usual spelling.
_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE"),
    "TIME_SYSTEM": ("UTC",),
    "REF_FRAME": ("TEME", "TEME OF DATE"),
    "CENTER_NAME": ("EARTH",),
}
# The library asks for these, but they do not move the satellite. It could not hold a catalogue
# number of nine digits.
_UNUSED = {
    "OBJECT_ID": "",
    "CLASSIFICATION_TYPE": "U",
    "NORAD_CAT_ID": 0,
    "EPHEMERIS_TYPE": 0,
    "ELEMENT_SET_NO": 0,
    "REV_AT_EPOCH": 0,
    "MEAN_MOTION_DOT": 0,
    "MEAN_MOTION_DDOT": 0,
}
_KVN_LINE = re.compile(r"^[ \t]*(\w+)[ \t]*=(.*)", re.MULTILINE)
_SURPLUS = "cells beyond the header"


def is_omm(text: str) -> bool:
    return bool(re.search("MEAN.(MOTION|ANOMALY|ELEMENT)", text, re.IGNORECASE))


def omm_records(path: PathLike, text: str, date_order: str | None) -> list[Record]:
    if is_json(text):
        messages = json_records(path, text)
    elif text.lstrip().startswith("<"):
        messages = list(_xml_messages(path, text))
    elif re.search(r"^[ \t]*(EPOCH|MEAN_MOTION)[ \t]*=", text, re.MULTILINE):
        messages = list(_kvn_messages(text))
    else:
        messages = list(_csv_messages(path, text))
    records = []
    for number, message in enumerate(messages, 1):
        fields = {key.upper(): value.strip() for key, value in message.items() if value.strip()}
        records.append(_record(f"{path}, record {number}", fields, date_order))
    return records


def _xml_messages(path: PathLike, text: str) -> Iterator[dict[str, str]]:
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML ({error}). Download it again.") from None
    for segment in root.iterfind(".//{*}segment"):
        # A tag reads {namespace}name, if it has a namespace.
        yield {node.tag.rpartition("}")[2]: node.text or "" for node in segment.iter()}


def _kvn_messages(text: str) -> Iterator[dict[str, str]]:
    message: dict[str, str] = {}
    for key, value in _KVN_LINE.findall(text):
        if key == "COMMENT":
            continue
        if key in message:
            yield message
            message = {}
        message[key] = value.partition("[")[0] if key in _NUMBERS else value
    yield message


def _csv_messages(path: PathLike, text: str) -> Iterator[dict[str, str]]:
    lines = text.split("\n")
    header = find_header(lines, lambda names: "mean_anomaly" in names and "epoch" in names)
    if header is None:
        raise InputError(f"{path}: no header row found. Start the table with the OMM's keys.")
    for line in lines[header.line :]:
        cells = split(line, header.separator)
        is_header_again = list(map(column_name, cells)) == header.names
        if is_header_again or line.startswith("#") or not "".join(cells).strip():
            continue
        message = dict(zip(header.names, cells, strict=False))
        message[_SURPLUS] = "".join(cells[len(header.names) :])
        yield message


def _record(place: str, fields: _Fields, date_order: str | None) -> Record:
    name = clean_name(fields.get("OBJECT_NAME", ""))
    number = catalogue_number(fields.get("NORAD_CAT_ID", "").removesuffix(".0"))
    try:
        _require_conventions(place, fields)
        model = _model(place, fields, date_order)
    except InputError as error:
        return BadRecord(place, name, number, str(error))
    return Elements(place, name, number, model)


def _require_conventions(place: str, fields: _Fields) -> None:
    for key, allowed in _CONVENTIONS.items():
        if key in fields and fields[key].upper() not in allowed:
            raise InputError(
                f"{place}: {key} is {excerpt(fields[key])}, but the SGP4 propagator needs "
                f"{allowed[0]}. Get elements made for it, or a list of the passes."
            )
    require_sgp4(fields.get("EPHEMERIS_TYPE", "").removesuffix(".0"), place)


def _model(place: str, fields: _Fields, date_order: str | None) -> Satrec:
    if _SURPLUS.upper() in fields:
        raise InputError(f"{place}: has {_SURPLUS}. Put quotes around a name with a comma.")
    for key in (*_NUMBERS, "EPOCH"):
        if key not in fields:
            raise InputError(f"{place}: {key} is missing. Download the elements again.")
    numbers = {
        key: float(exact_number(fields[key].replace(",", "."), f"{place}, {key}"))
        for key in _NUMBERS
    }
    if not (numbers["MEAN_MOTION"] > 0 and 0 <= numbers["ECCENTRICITY"] < 1):
        raise InputError(
            f"{place}: MEAN_MOTION must be above 0, and ECCENTRICITY from 0 to below 1. Download "
            "the elements again."
        )
    seconds = read_date(fields["EPOCH"], f"{place}, EPOCH", TimeFormat(date_order))
    epoch = UNIX_EPOCH + timedelta(seconds=float(seconds))
    model = Satrec()
    epoch_text = epoch.replace(tzinfo=None).isoformat(timespec="microseconds")
    omm.initialize(model, {**_UNUSED, **numbers, "EPOCH": epoch_text})
    return model
