"""Traces as CSV: a row per slot, and a column of 0 or 1 per link."""

import itertools
import re
from fractions import Fraction

import numpy as np

from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike, read_text
from aoecheck.support.tables import (
    MOST_TITLE_ROWS,
    SEPARATORS,
    column_name,
    data_rows,
    split,
)
from aoecheck.visibility.pass_file import MAX_MEGABYTES
from aoecheck.visibility.timeline import Passes

_BITS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}
_BITS |= {f"{bit}{mark}{zeros}": bit for bit in (0, 1) for mark in ".," for zeros in ("0", "00")}
_COUNTER = re.compile(r"(slot|time|timestamp|t|index|step|n|seconds?|date|unnamed:_0)?([_(].*)?")
_Rows = list[tuple[int, list[str]]]


def read_trace(path: PathLike, slot_seconds: Fraction) -> Passes:
    """The header is optional, and so is a column that counts the slots. Notes are passed over."""
    header, rows = _table(path)
    stations: dict[str, list[tuple[Fraction, Fraction]]] = {}
    for column, name in enumerate(header):
        bits = [_BITS.get(row[column].lower()) for _, row in rows]
        is_counter = (
            _COUNTER.fullmatch(column_name(name)) if name else None in bits[:3] and column == 0
        )
        if is_counter and len(header) > 2:
            _require_even_steps(path, rows, column)
        elif None not in bits:
            edges = np.flatnonzero(np.diff(np.array(bits, dtype=np.int8), prepend=0, append=0))
            times = [edge * slot_seconds for edge in edges.tolist()]
            name = name if name and name not in stations else f"link {len(stations) + 1}"
            stations[name] = list(zip(times[::2], times[1::2], strict=True))
        elif set(bits) != {None}:
            line, row = rows[bits.index(None)]
            raise InputError(
                f"{path}, line {line}: {excerpt(row[column])} is not 0 or 1. Correct it."
            )
    return Passes(stations, (Fraction(0), len(rows) * slot_seconds), dated=False)


def _table(path: PathLike) -> tuple[list[str], _Rows]:
    """The data starts at the first row with two bits. The row above it may name the columns."""
    lines = read_text(path, MAX_MEGABYTES).split("\n")
    for number, line in enumerate(lines[:MOST_TITLE_ROWS]):
        for separator in SEPARATORS:
            cells = [cell.strip() for cell in split(line, separator)]
            if sum(cell.lower() in _BITS for cell in cells) >= 2:
                above = [text for text in lines[:number] if text.strip(f" {separator}")][-1:]
                names = [name.strip() for text in above for name in split(text, separator)]
                header = names if len(names) == len(cells) else [""] * len(cells)
                named = list(map(column_name, header))
                return header, data_rows(path, "\n".join(lines[number:]), number, named, separator)
    raise InputError(
        f"{path}: no rows of 0 and 1 found. Give a row per slot and a column per link."
    )


def _require_even_steps(path: PathLike, rows: _Rows, column: int) -> None:
    """A missing or misplaced row would silently shorten an outage."""
    try:
        counter = [float(row[column].replace(",", ".")) for _, row in rows]
    except ValueError:
        return
    steps = [after - before for before, after in itertools.pairwise(counter)]
    for (line, row), step in zip(rows[1:], steps, strict=True):
        if not (step > 0 and abs(step - steps[0]) <= steps[0] / 2):
            raise InputError(
                f"{path}, line {line}: the slot {excerpt(row[column])} does not follow the one "
                "before. Give every slot once, in order."
            )
