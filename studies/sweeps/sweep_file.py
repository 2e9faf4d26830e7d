"""A sweep's rows as CSV: saved as they finish, and read back to resume."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from aoecheck.models.repeater.baselines import BASELINES
from aoecheck.studies.sweeps.grid import cell_text, parse_values
from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike
from aoecheck.support.tables import column_name, inert, read_table, write_table

NUMBERS = ("optimal", "lower", "upper", *BASELINES)
# `settings` is last, so that a row cut short by a crash shows.
COLUMNS = (*NUMBERS, "status", "error", "settings")
Row = dict[str, Any]
_FORMAT = "v1"
_MAX_MEGABYTES = 512
_REMEDY = "Choose another output file, or add `overwrite` to replace this one."


def fingerprint(settings: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    return f"{_FORMAT}-{digest[:16]}"


class SweepFile:
    def __init__(self, path: PathLike, keys: Sequence[str], settings: str) -> None:
        self._path, self._keys, self._settings = Path(path), keys, settings
        self._header = [*keys, *COLUMNS]

    def read(self, points: Mapping[tuple[str, ...], int]) -> dict[int, Row]:
        """The finished rows, by their point's number. Anything else in the file is refused."""
        if not self._path.exists() or not self._path.stat().st_size:
            return {}
        wanted = set(map(column_name, self._header))
        try:
            table = read_table(self._path, lambda h: set(h) - {""} == wanted, "", _MAX_MEGABYTES)
        except InputError:
            raise InputError(
                f"{self._path}: exists, and is not a sweep over these keys. {_REMEDY}"
            ) from None
        rows = {}
        for line, cells in table.rows:
            named = dict(zip(table.header, cells, strict=True))
            row: Row = {name: named[column_name(name)] for name in self._header}
            if row["settings"].lower() != self._settings:
                if line == table.rows[-1][0] and self._settings.startswith(row["settings"]):
                    continue
                raise InputError(
                    f"{self._path}, line {line}: made with another scenario or other settings. "
                    f"{_REMEDY}"
                )
            place = f"{self._path}, line {line}"
            point = tuple(
                cell_text(parse_values(_with_point(row[key]), place)[0]) for key in self._keys
            )
            if point not in points:
                raise InputError(f"{place}: this point is not in the new grid. {_REMEDY}")
            if row["status"].lower() != "error":
                numbers = {name: _number(row[name], place) for name in NUMBERS}
                rows[points[point]] = {
                    **numbers,
                    "status": row["status"].lower(),
                    "error": row["error"],
                }
        return rows

    def _cells(self, row: Row) -> list[Any]:
        return [
            *(cell_text(row[k]) for k in self._keys),
            *(row[c] for c in COLUMNS[:-1]),
            self._settings,
        ]

    def rewrite(self, rows: Iterable[Row]) -> None:
        write_table(self._path, self._header, map(self._cells, rows))

    def append(self, row: Row) -> None:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(inert, self._cells(row)))
        with self._path.open("a", encoding="utf-8", newline="") as stream:
            stream.write(line.getvalue())


def _with_point(cell: str) -> str:
    cell = cell.replace(",", ".") if re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", cell) else cell
    return f'"{cell}"' if re.fullmatch(r"\d+/\d+", cell) else cell


def _number(cell: str, place: str) -> float:
    try:
        return float(_with_point(cell))
    except ValueError:
        raise InputError(
            f"{place}: '{cell}' is not a number. Remove the row to compute it again."
        ) from None
