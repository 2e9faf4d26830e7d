"""Traces as CSV: a row per slot, and a column of 0 or 1 per link."""

import itertools
import re
from fractions import Fraction

import numpy as np

from aoecheck.models.support.errors import InputError, excerpt
from aoecheck.models.support.files import PathLike, read_text
from aoecheck.models.support.tables import column_name
from aoecheck.models.visibility.pass_file import MAX_MEGABYTES
from aoecheck.models.visibility.timeline import Passes

_BITS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}
_BITS |= {f"{bit}{mark}{zeros}": bit for bit in (0, 1) for mark in ".," for zeros in ("0", "00")}
_INDEX = re.compile(r"(slot|time|timestamp|t|index|step|n|seconds?|date|unnamed:_0)?([_(].*)?")
_MOST_TITLE_ROWS = 50


def read_trace(path: PathLike, slot_seconds: Fraction) -> Passes:
    """The header is optional, and so is a first column that counts the slots."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, MAX_MEGABYTES).split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith("#")
    ]
    first, separator = _first_row(path, lines)
    width = len(_cells(lines[first][1], separator))
    header = _cells(lines[first - 1][1], separator) if first else []
    header = header if len(header) == width else []
    rows = [(number, _cells(line, separator)) for number, line in lines[first:]]
    counts = bool(header and _INDEX.fullmatch(column_name(header[0]))) and width > 2
    counts = counts or (not header and any(row[0].lower() not in _BITS for _, row in rows[:3]))
    if counts:
        _require_even_steps(path, rows)
    bits = np.array(
        [_bits(path, number, row, width, counts) for number, row in rows], dtype=np.int8
    )
    names = header[counts:] if len(set(header[counts:])) == width - counts else []
    stations = {}
    for link, column in enumerate(bits.T):
        edges = (np.flatnonzero(np.diff(column, prepend=0, append=0))).tolist()
        spans = [
            (a * slot_seconds, b * slot_seconds)
            for a, b in zip(edges[::2], edges[1::2], strict=True)
        ]
        stations[names[link] if names else f"link {link + 1}"] = spans
    return Passes(stations, (Fraction(0), len(bits) * slot_seconds), dated=False)


def _cells(line: str, separator: str | None) -> list[str]:
    if separator == "," and '"' in line:
        line = re.sub(r'"(\d+),(\d+)"', r"\1.\2", line)
    return [
        cell.strip().strip("\"'").strip()
        for cell in line.rstrip(f" {separator or ''}").split(separator)
    ]


def _first_row(path: PathLike, lines: list[tuple[int, str]]) -> tuple[int, str | None]:
    for position, (_, line) in enumerate(lines[:_MOST_TITLE_ROWS]):
        for separator in (";", "\t", "|", ",", None):
            cells = _cells(line, separator)
            if (
                len(cells) >= 2
                and sum(cell.lower() in _BITS for cell in cells[-2:]) >= 1
                and all(re.match(r"[-\d]", cell) or cell.lower() in _BITS for cell in cells if cell)
            ):
                return position, separator
    raise InputError(
        f"{path}: no rows of 0 and 1 found. Give a row per slot and a column per link."
    )


def _bits(path: PathLike, number: int, row: list[str], width: int, counts: bool) -> list[int]:
    try:
        if len(row) == width:
            return [_BITS[cell.lower()] for cell in row[counts:]]
    except KeyError as error:
        raise InputError(
            f"{path}, line {number}: {excerpt(error.args[0])} is not 0 or 1. Correct it."
        ) from None
    raise InputError(
        f"{path}, line {number}: {len(row)} cells, but the first row has {width}. Correct it."
    )


def _require_even_steps(path: PathLike, rows: list[tuple[int, list[str]]]) -> None:
    """A missing or misplaced row would silently shorten an outage."""
    try:
        counter = [float(row[0].replace(",", ".")) for _, row in rows]
    except ValueError:
        return
    steps = [b - a for a, b in itertools.pairwise(counter)]
    for (number, row), step in zip(rows[1:], steps, strict=True):
        if step <= 0 or abs(step - steps[0]) > steps[0] / 2:
            raise InputError(
                f"{path}, line {number}: the slot {excerpt(row[0])} does not follow the one "
                "before. Give every slot once, in order."
            )
