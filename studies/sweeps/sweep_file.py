"""A sweep's rows as CSV: saved as they finish, and read back to resume."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from aoecheck.models.budgets import make_budgets
from aoecheck.models.objectives import AOE
from aoecheck.studies.sweeps.grid import Grid, Key, Point, Question
from aoecheck.studies.sweeps.point_values import (
    FIELDS,
    TEXT_COLUMNS,
    WHOLE_COLUMNS,
    PointValues,
    Row,
)
from aoecheck.studies.sweeps.ranges import cell_text
from aoecheck.support.errors import InputError, excerpt
from aoecheck.support.files import PathLike
from aoecheck.support.tables import Table, column_name, inert, read_table, write_table

_VERSION_1 = ("optimal", "lower", "upper", "greedy", "wur", "wur-idle", "status", "error")
_FINISHED = ("verified", "inconclusive", "infeasible")
_HASH_DIGITS = 16
_MAX_MEGABYTES = 512
_REMEDY = "Choose another output file, or add `overwrite` to replace this one."


class SweepFile:
    """Each row ends with `settings`, a hash of all that is fixed, so a row cut short shows."""

    def __init__(self, path: PathLike, base: Question, grid: Grid) -> None:
        self._path = Path(path)
        self._base = base
        self._keys = list(grid.values)
        self._columns = [column for column in FIELDS if column not in self._keys]
        self._settings = cache(self._fingerprint)

    def _fingerprint(self, version: int, schedule: str | None) -> str:
        """Of a varied schedule it holds the rows too, since its file can change."""
        base = self._base
        scenario = {k: v for k, v in base.scenario.to_dict().items() if k not in self._keys}
        if schedule is not None:
            with suppress(InputError):
                scenario["schedule"] = base.scenario.replace(schedule=schedule).to_dict()[
                    "schedule"
                ]
        fixed: dict[str, Any] = {"scenario": scenario, "tolerance": base.tolerance}
        if "tau" not in self._keys:
            fixed["tau"] = base.tau
        if version > 1 or base.objective != AOE or base.limits:
            fixed["objective"] = base.objective.name
            fixed["budgets"] = {each.name: each.written() for each in make_budgets(**base.limits)}
        digest = hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()
        return f"v{version}-{digest[:_HASH_DIGITS]}"

    def read(self, points: Sequence[Point]) -> dict[int, PointValues]:
        """The finished rows, by their point's number. Anything else in the file is refused."""
        if not self._path.exists() or not self._path.stat().st_size:
            return {}
        table, version = self._table()
        numbers = {_identity(point): number for number, point in enumerate(points)}
        finished = {}
        for line, row in table.rows:
            place = f"{self._path}, line {line}"
            cells = dict(zip(table.header, row, strict=True))
            settings = cells["settings"].lower()
            expected = self._settings(version, cells.get("schedule"))
            is_cut_short = len(settings) < len(expected) and expected.startswith(settings)
            if is_cut_short and line == table.rows[-1][0]:
                continue
            if settings != expected:
                raise InputError(
                    f"{place}: made with another scenario or other settings. {_REMEDY}"
                )
            point = {key: _key_value(key, cells[column_name(key)], place) for key in self._keys}
            if _identity(point) not in numbers:
                raise InputError(f"{place}: this point is not in the new grid. {_REMEDY}")
            if cells["status"].lower() in _FINISHED:
                finished[numbers[_identity(point)]] = self._values(cells, place)
        return finished

    def _table(self) -> tuple[Table, int]:
        """With the version of its format."""
        versions = {
            frozenset(map(column_name, [*self._keys, *columns, "settings", ""])): version
            for version, columns in ((1, _VERSION_1), (2, self._columns))
        }
        try:
            table = read_table(
                self._path, lambda names: frozenset([*names, ""]) in versions, "", _MAX_MEGABYTES
            )
        except InputError:
            raise InputError(
                f"{self._path}: exists, and is not a sweep over these keys. {_REMEDY}"
            ) from None
        return table, versions[frozenset([*table.header, ""])]

    def _values(self, cells: Mapping[str, str], place: str) -> PointValues:
        values: dict[str, Any] = {"tau": self._base.tau, "objective": AOE.name}  # for version 1
        for column, name in FIELDS.items():
            if name not in cells:
                continue
            if column in TEXT_COLUMNS:
                values[name] = cells[name].lower()
            else:
                values[name] = _number(cells[name], column in WHOLE_COLUMNS, place)
        if values["optimal"] is None and values["status"] == "verified":
            raise InputError(
                f"{place}: the optimum is missing. Remove the row to compute it again."
            )
        return PointValues(**values)

    def _cells(self, row: Row) -> list[Any]:
        keys = [cell_text(row[key]) for key in self._keys]
        values = [row[column] for column in self._columns]
        return [*keys, *values, self._settings(2, row.get("schedule"))]

    def rewrite(self, rows: Iterable[Row]) -> None:
        write_table(self._path, [*self._keys, *self._columns, "settings"], map(self._cells, rows))

    def append(self, row: Row) -> None:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(inert, self._cells(row)))
        with self._path.open("a", encoding="utf-8", newline="") as stream:
            stream.write(line.getvalue())


def _identity(point: Point) -> tuple[str, ...]:
    return tuple(map(cell_text, point.values()))


def _key_value(key: str, cell: str, place: str) -> Any:
    return Key.parse(key).read([_with_point(cell)], place).items[0]


def _with_point(cell: str) -> str:
    has_decimal_comma = re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", cell)
    return cell.replace(",", ".") if has_decimal_comma else cell


def _number(cell: str, whole: bool, place: str) -> float | None:
    if not cell:
        return None
    try:
        number = float(_with_point(cell))
        return int(number) if whole else number
    except (ValueError, OverflowError):
        raise InputError(
            f"{place}: {excerpt(cell)} is not a number. Remove the row to compute it again."
        ) from None
