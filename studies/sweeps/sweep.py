"""The optimum and the baselines over a grid of scenarios."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from aoecheck.models.budgets import BUDGETS
from aoecheck.studies.data_frames import data_frame
from aoecheck.studies.sweeps.grid import Grid, Key, Point, Question
from aoecheck.studies.sweeps.point_values import PointValues, Row, failure, point_values
from aoecheck.studies.sweeps.ranges import cell_text
from aoecheck.studies.sweeps.sweep_file import SweepFile
from aoecheck.studies.sweeps.sweep_warnings import has_failed, sweep_warnings
from aoecheck.studies.sweeps.workers import run_each
from aoecheck.support.display import Pictured, Section, number_text
from aoecheck.support.files import PathLike
from aoecheck.support.limits import memory_limit
from aoecheck.support.progress import listening, progress
from aoecheck.verification.baseline_values import COMPARED, WUR_BEST, title_over

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SHOWN = 20
_METRICS = {"rate": "rate", "fidelity": "fidelity", "key-rate": "key_rate"}  # column by picture


@dataclass(frozen=True, repr=False, kw_only=True)
class Sweep(Pictured):
    """The optimum and the baselines at each point of a grid.

    Its pictures are `optimum` and, where they are recorded, `rate`, `fidelity` and `key-rate`.

    Attributes:
        varied: the keys that were varied.
        rows: a dict for each point, with the varied keys and the columns of a sweep file.
        points: how many there are.
        resumed: how many of them were read from `output`.
        failed: how many have the `status` `inconclusive` or `error`.
        output: the sweep file, if there is one.
        objective: what was optimised.
        unit: that of the optimum and the baselines.
    """

    varied: tuple[str, ...]
    rows: tuple[Row, ...]
    points: int
    resumed: int
    failed: int
    output: str | None
    objective: str = "aoe"
    unit: str = "slots"
    warnings: tuple[str, ...] = ()
    _base: Question = field(compare=False)

    def to_pandas(self) -> "DataFrame":
        """The rows as a pandas DataFrame. Only this call needs pandas."""
        return data_frame(self.rows)

    def _pictures(self) -> Mapping[str, str]:
        pictures = {"optimum": "sweep_plot:optimum_picture"}
        for name, column in _METRICS.items():
            if any(row[column] is not None for row in self.rows):
                pictures[name] = f"sweep_plot:{column}_picture"
        return pictures

    def _has_budgets(self) -> bool:
        return bool(self._base.limits) or any(Key.parse(key).name in BUDGETS for key in self.varied)

    def _title_of(self, policy: str) -> str:
        taus = {row["best_tau" if policy == WUR_BEST else "tau"] for row in self.rows} - {None}
        return title_over(policy, taus)

    def _sections(self) -> list[Section]:
        shown = self.rows[:_MOST_SHOWN]
        title = f"{self.points:,} points: {self.resumed:,} resumed, {self.failed:,} failed"
        if len(shown) < self.points:
            title += f"; the first {len(shown)} follow"
        notes = [["values", self._base.objective.description]]
        if self._has_budgets():
            notes.append(["baselines", "they ignore the budgets"])
        if any(row["tau_search"] == "some" for row in self.rows):
            notes.append(
                [WUR_BEST, "its τ was searched for; one that was not tried could be better"]
            )
        baselines = [self._title_of(name) for name in COMPARED if name != WUR_BEST]
        header = (*self.varied, "optimal", *baselines, WUR_BEST, "its τ", "status")
        return [Section(title, notes), Section("Results", list(map(self._cells, shown)), header)]

    def _cells(self, row: Row) -> list[str]:
        keys = [
            f"{row[k]:.6g}" if type(row[k]) is float else cell_text(row[k]) for k in self.varied
        ]
        values = [number_text(row[name], 7) for name in ("optimal", *COMPARED, "best_tau")]
        return [*keys, *values, row["status"]]


@dataclass(frozen=True)
class Machines:
    """Where a sweep runs, and the gigabytes that each point may use."""

    workers: int | None = None
    scheduler: str | None = None
    max_memory: float | None = None


def run_sweep(
    base: Question, grid: Grid, output: PathLike | None, overwrite: bool, machines: Machines
) -> Sweep:
    points = grid.points()
    file = SweepFile(output, base, grid) if output else None
    stored = file.read(points) if file and not overwrite else {}
    rows = {number: _row(points[number], values) for number, values in stored.items()}
    todo = [number for number in range(len(points)) if number not in rows]
    work = partial(_attempt, base, machines.max_memory)
    results = run_each(work, [points[n] for n in todo], machines.workers, machines.scheduler)
    with closing(results):
        for index, result in results:
            number = todo[index]
            values = result if isinstance(result, PointValues) else failure(result)
            rows[number] = _row(points[number], values)
            if file and len(rows) == len(stored) + 1:
                # Only now is the old file touched, so that a bad address costs nothing.
                file.rewrite(rows.values())
            elif file:
                file.append(rows[number])
            progress("Sweeping", len(rows), len(points))
    ordered = tuple(rows[number] for number in range(len(points)))
    if file:
        file.rewrite(ordered)
    return Sweep(
        varied=tuple(grid.values),
        rows=ordered,
        points=len(points),
        resumed=len(stored),
        failed=sum(map(has_failed, ordered)),
        output=str(output) if output else None,
        objective=base.objective.name,
        unit=base.objective.unit,
        warnings=tuple(sweep_warnings(base, grid, ordered)),
        _base=base,
    )


def _row(point: Point, values: PointValues) -> Row:
    """The point comes first, and also wins: a varied `tau` is known even where it failed."""
    return point | values.as_row() | point


def _attempt(base: Question, max_memory: float | None, point: Point) -> PointValues:
    try:
        with memory_limit(max_memory), listening(None):
            return point_values(base.at(point))
    except Exception as error:
        return failure(error)
