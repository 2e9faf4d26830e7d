"""What a sweep's numbers must be read with."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from aoecheck.models.repeater.scenario import WORDS
from aoecheck.studies.sweeps.grid import Grid, Question
from aoecheck.studies.sweeps.point_values import Row
from aoecheck.studies.sweeps.ranges import cell_text
from aoecheck.support.display import number_text
from aoecheck.support.errors import InputError

_DECISIVE = (*WORDS, "slot_seconds")  # Of other keys it only matters whether they are 0 or none.


def has_failed(row: Row) -> bool:
    return row["status"] in ("inconclusive", "error")


def sweep_warnings(base: Question, grid: Grid, rows: Sequence[Row]) -> Iterator[str]:
    failures = [row for row in rows if has_failed(row)]
    if failures:
        cause = failures[0]["error"] or failures[0]["status"]
        where = _place(grid, failures[0])
        yield f"{len(failures):,} point(s) have no proved result, such as {where}: {cause}"
    yield from grid.warnings
    yield from _about_the_cap(grid, rows)
    yield from _about_version_1(base, grid, rows)
    yield from _about_the_scenarios(base, grid, rows)
    if "slot_seconds" in grid.values and base.scenario.slot_seconds is None:
        yield (
            "slot_seconds only relabels the answers: the visibility, the cutoff and the coherence "
            "time are in slots, and stay as they are. Fit the scenario again for each slot length."
        )
    if "visibility" in grid.values and base.scenario.schedule is not None:
        yield "The varied visibility takes the schedule's place, so no point is about its passes."


def _place(grid: Grid, row: Row) -> str:
    return ", ".join(f"{key}={cell_text(row[key])}" for key in grid.values)


def _about_the_cap(grid: Grid, rows: Sequence[Row]) -> Iterator[str]:
    lowered = [row for row in rows if row["cap_lowers"] == "optimum"]
    if lowered:
        worst = max(lowered, key=lambda row: (row["uncapped"] or 0) / row["optimal"])
        example = f", such as {_place(grid, worst)}"
        if worst["uncapped"]:
            example = (
                f": at {_place(grid, worst)} the optimum with no cap is "
                f"{number_text(worst['uncapped'], 6)}, not {worst['optimal']:.6g}"
            )
        yield (
            f"The cap matters at {len(lowered):,} of {len(rows):,} points{example}. "
            "Use `max_age=None`."
        )
    flattered = [row for row in rows if row["cap_lowers"] == "baseline"]
    if flattered:
        yield (
            f"The cap matters to a baseline, though not to the optimum, at {len(flattered):,} of "
            f"{len(rows):,} points, such as {_place(grid, flattered[0])}. Use `max_age=None`."
        )


def _about_version_1(base: Question, grid: Grid, rows: Sequence[Row]) -> Iterator[str]:
    old = sum(row["status"] != "error" and row["wur-best"] is None for row in rows)
    if old:
        is_capped = any(grid.values.get("max_age", [base.scenario.max_age]))
        untested = ", and were not tested for whether the cap matters" if is_capped else ""
        yield (
            f"{old:,} resumed row(s) are from an older file. They have no wur-best, rate, fidelity "
            f"or key rate{untested}. Add `overwrite` to compute them again."
        )


def _about_the_scenarios(base: Question, grid: Grid, rows: Sequence[Row]) -> Iterator[str]:
    """A scenario's own warnings, from one point for each kind of scenario in the grid."""
    kinds = {}
    for row in rows:
        point = {key: row[key] for key in grid.values}
        kind = tuple(value if key in _DECISIVE else bool(value) for key, value in point.items())
        if row["status"] != "error":
            kinds[kind] = point
    warnings: list[str] = []
    for point in kinds.values():
        with suppress(InputError):
            warnings += base.at(point).scenario.warnings
    yield from dict.fromkeys(warnings)
