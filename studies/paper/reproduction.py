"""The paper's four figures, their data, and its claims checked."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from aoecheck.studies.paper.paper_claims import Claim, judge_claims, judge_theorem
from aoecheck.studies.paper.paper_data import (
    CONVERGENCE_POINTS,
    EXPERIMENTS,
    STEPS,
    as_printed,
    cross_checked,
)
from aoecheck.studies.plots.curves import policies_plot
from aoecheck.studies.plots.figures import save
from aoecheck.studies.plots.pictures import convergence_plot
from aoecheck.studies.sweeps.sweep import point_row
from aoecheck.studies.sweeps.sweep_file import NUMBERS
from aoecheck.support.display import Result, Section
from aoecheck.support.errors import InputError
from aoecheck.support.progress import listening, progress
from aoecheck.support.tables import write_table
from aoecheck.verification.cross_check.methods import METHODS
from aoecheck.verification.results import Verdict

_AXIS_LABELS = {
    "p_link": "Link generation probability $p_L$",
    "p_swap": "Swap success probability $p_{sw}$",
}
_DEFAULT_CAP = 30


@dataclass(frozen=True, repr=False, kw_only=True)
class Reproduction(Result):
    """`verdict` is about our numbers: `verified` if every plotted optimum is proved, and all three
    methods agree with it. Whether the paper's claims hold is in `claims`."""

    verdict: Verdict
    cutoff: int
    max_age: int | None
    tau: int
    claims: tuple[Claim, ...]
    files: tuple[str, ...]
    problems: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        outcomes: dict[tuple[str, str], dict[bool, str]] = {}
        for claim in self.claims:
            key = (claim.claim, claim.reading or "")
            outcomes.setdefault(key, {})[claim.max_age is None] = (
                "holds" if claim.holds else "FAILS"
            )
        rows = [
            [*key, found.get(False, "-"), found.get(True, "-")] for key, found in outcomes.items()
        ]
        rows.sort(key=lambda row: [claim for claim, _ in outcomes].index(row[0]))
        title = (
            f"The paper's claims, at {_settings(self.cutoff, self.max_age)}; claims.csv has the "
            "evidence"
        )
        return [
            Section(title, rows, ("claim", "reading", "capped", "no cap")),
            Section(f"Wrote {len(self.files)} files", [[str(Path(self.files[0]).parent)]]),
            Section(f"Verdict on the plotted optima: {self.verdict}", [[p] for p in self.problems]),
        ]


def _settings(cutoff: int, max_age: int | None) -> str:
    return f"cutoff {cutoff}, " + (f"cap {max_age}" if max_age else "no cap")


def reproduce(
    folder: Path, cutoff: int, max_age: int | None, tau: int, tolerance: float
) -> Reproduction:
    scenarios = [e.scenario(step, cutoff, max_age) for e in EXPERIMENTS for step in STEPS]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made ({error.strerror}). Choose another place."
        ) from None
    checks, problems = cross_checked(scenarios, tolerance)
    tables, runs, claims = {}, {}, []
    for done, cap in enumerate((max_age or _DEFAULT_CAP, None)):
        progress("Testing the claims", done, 2)
        with listening(None):
            tables[cap] = {
                e.name: [
                    {e.varied: s, **point_row(e.scenario(s, cutoff, cap), tau, tolerance)}
                    for s in STEPS
                ]
                for e in EXPERIMENTS
            }
            first = EXPERIMENTS[0].scenario(1, cutoff, cap)
            runs[cap] = {
                (a, b): as_printed(first.replace(p_link=a, p_swap=b), tolerance)
                for a, b in CONVERGENCE_POINTS
            }
            claims += judge_claims(tables[cap], runs[cap], cutoff, cap, tolerance)
    claims += judge_theorem(tolerance)
    plotted = [row for rows in tables[max_age].values() for row in rows]
    for row, check in zip(plotted, checks, strict=True):
        row.update(check if row["status"] == "verified" else check | {"status": row["status"]})

    progress("Drawing the figures")
    files = list(_write(folder, tables, runs[max_age], cutoff, max_age))
    files.append(folder / "claims.csv")
    header = [field.name for field in fields(Claim)]
    write_table(files[-1], [*header, "cutoff"], ([*astuple(claim), cutoff] for claim in claims))
    unsure = sum(row["status"] != "verified" for row in plotted)
    return Reproduction(
        verdict="refuted" if problems else "inconclusive" if unsure else "verified",
        cutoff=cutoff,
        max_age=max_age,
        tau=tau,
        claims=tuple(claims),
        files=tuple(map(str, files)),
        problems=tuple(
            problems or [f"{unsure} point(s) lack a proof or a method's answer."] * bool(unsure)
        ),
    )


def _write(
    folder: Path, tables: Any, runs: Any, cutoff: int, max_age: int | None
) -> Iterator[Path]:
    settings, stamp = _settings(cutoff, max_age), [cutoff, max_age or "none"]

    def figure_files(name: str, figure: Figure, header: list[str], rows: Any) -> Iterator[Path]:
        for suffix in ("png", "pdf"):
            save(figure, folder / f"{name}.{suffix}")
            yield folder / f"{name}.{suffix}"
        write_table(
            folder / f"{name}.csv", [*header, "cutoff", "max_age"], ([*r, *stamp] for r in rows)
        )
        yield folder / f"{name}.csv"

    for experiment in EXPERIMENTS:
        rows, key = tables[max_age][experiment.name], experiment.varied
        figure = policies_plot(rows, key, _AXIS_LABELS[key], f"{experiment.caption}; {settings}")
        header = [key, *NUMBERS, *METHODS, "status"]
        cells = (
            [*(row[name] for name in header), *(uncapped[name] for name in NUMBERS)]
            for row, uncapped in zip(rows, tables[None][experiment.name], strict=True)
        )
        yield from figure_files(
            experiment.name, figure, [*header, *(f"uncapped_{n}" for n in NUMBERS)], cells
        )
    histories = {f"$p_L$ = {a}, $p_{{sw}}$ = {b}": run.history for (a, b), run in runs.items()}
    figure = convergence_plot(histories, f"Convergence of RVI, mostly visible links; {settings}")
    spans = (
        [*point, n, span] for point, run in runs.items() for n, span in enumerate(run.history, 1)
    )
    yield from figure_files("figure4", figure, ["p_link", "p_swap", "iteration", "residual"], spans)
