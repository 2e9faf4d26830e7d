"""The optimum and the baselines over a grid of scenarios."""

import itertools
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from aoecheck.models.repeater.baselines import BASELINES, Baseline
from aoecheck.models.repeater.scenario import Scenario
from aoecheck.studies.sweeps.grid import cell_text
from aoecheck.studies.sweeps.sweep_file import NUMBERS, Row, SweepFile, fingerprint
from aoecheck.studies.sweeps.workers import run_each
from aoecheck.support.display import Result, Section, number_text
from aoecheck.support.files import PathLike
from aoecheck.support.limits import GIGABYTE, allowed_bytes, memory_limit
from aoecheck.support.progress import listening, progress
from aoecheck.verification.proofs.prover import Prover
from aoecheck.verification.solve import baseline_bounds, bounds_of, verdict_fields

_MOST_SHOWN = 20


@dataclass(frozen=True, repr=False, kw_only=True)
class Sweep(Result):
    """A row's `status` is `verified` if the optimum and every baseline are proved within the
    tolerance; else `inconclusive`, or `error` with the message under `error`."""

    varied: tuple[str, ...]
    rows: tuple[Row, ...]
    points: int
    resumed: int
    failed: int
    output: str | None
    warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        shown = ("optimal", *BASELINES)
        rows = [
            [
                *(cell_text(row[k]) for k in self.varied),
                *(number_text(row[n], 7) for n in shown),
                row["status"],
            ]
            for row in self.rows[:_MOST_SHOWN]
        ]
        title = f"{self.points:,} points: {self.resumed:,} resumed, {self.failed:,} failed"
        title += f"; the first {len(rows)} follow" * (len(rows) < self.points)
        return [Section(title, rows, (*self.varied, *shown, "status"))]


def point_row(scenario: Scenario, tau: int, tolerance: float) -> Row:
    prover = Prover(scenario, tolerance)
    optimum = bounds_of(prover.optimum())
    baselines = {name: baseline_bounds(prover, Baseline(name, tau)) for name in BASELINES}
    return {
        "optimal": optimum.value,
        "lower": optimum.lower,
        "upper": optimum.upper,
        **{name: bounds.value for name, bounds in baselines.items()},
        "status": verdict_fields([optimum, *baselines.values()], tolerance)["verdict"],
        "error": "",
    }


def _attempt(base: Scenario, tau: int, tolerance: float, gigabytes: float, changes: Row) -> Row:
    try:
        with memory_limit(gigabytes), listening(None):
            return point_row(base.replace(**changes), tau, tolerance)
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> Row:
    message = " ".join(str(error).split()) or type(error).__name__
    return {**dict.fromkeys(NUMBERS), "status": "error", "error": message}


def run_sweep(
    base: Scenario,
    grid: Mapping[str, list[Any]],
    output: PathLike | None,
    *,
    overwrite: bool,
    tau: int,
    tolerance: float,
    workers: int | None,
    scheduler: str | None,
) -> Sweep:
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    fixed = {key: value for key, value in base.to_dict().items() if key not in grid}
    settings = fingerprint({"scenario": fixed, "tau": tau, "tolerance": tolerance})
    file = SweepFile(output, list(grid), settings) if output else None
    numbers = {tuple(map(cell_text, point.values())): n for n, point in enumerate(points)}
    rows = {
        n: points[n] | row
        for n, row in (file.read(numbers) if file and not overwrite else {}).items()
    }
    resumed, todo = len(rows), [n for n in range(len(points)) if n not in rows]
    work = partial(_attempt, base, tau, tolerance, allowed_bytes() / GIGABYTE)
    with closing(run_each(work, [points[n] for n in todo], workers, scheduler)) as results:
        for count, (index, result) in enumerate(results):
            row = points[todo[index]] | (result if isinstance(result, dict) else _failure(result))
            if file and not count:
                # Only now is the old file touched, so that a bad address costs nothing.
                file.rewrite(rows.values())
            if file:
                file.append(row)
            rows[todo[index]] = row
            progress("Sweeping", len(rows), len(points))
    ordered = tuple(rows[n] for n in range(len(points)))
    if file:
        file.rewrite(ordered)
    failures = [row for row in ordered if row["status"] != "verified"]
    warnings = [
        f"{len(failures)} point(s) have no proved result, such as "
        f"{', '.join(f'{key}={cell_text(row[key])}' for key in grid)}: "
        f"{row['error'] or row['status']}"
        for row in failures[:1]
    ]
    return Sweep(
        varied=tuple(grid),
        rows=ordered,
        points=len(points),
        resumed=resumed,
        failed=len(failures),
        output=str(output) if output else None,
        warnings=tuple(warnings),
    )
