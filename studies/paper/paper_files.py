"""The data behind the paper's figures and claims, as CSV."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from aoecheck.studies.paper.paper_claims import Claim
from aoecheck.studies.paper.paper_data import Experiment, Figures
from aoecheck.support.tables import write_table
from aoecheck.verification.cross_check.methods import METHODS

_VALUES = ("optimal", "lower", "upper", "greedy", "wur", "wur-idle")
_TUNING = ("tau", "wur-best", "best_tau")


def write_policies(
    path: Path,
    experiment: Experiment,
    plotted: Figures,
    uncapped: Figures,
    stamp: dict[str, object],
) -> None:
    """`stamp` has the settings, which each row repeats."""
    records = []
    tables = (plotted.tables[experiment.name], uncapped.tables[experiment.name])
    for row, uncapped_row in zip(*tables, strict=True):
        record = {name: row[name] for name in (experiment.varied, *_VALUES, *METHODS, "status")}
        record |= {f"uncapped_{name}": uncapped_row[name] for name in _VALUES}
        records.append(record | stamp | {name: row[name] for name in _TUNING})
    write_table(path, list(records[0]), (list(record.values()) for record in records))


def write_convergence(path: Path, plotted: Figures, stamp: dict[str, object]) -> None:
    def rows() -> Iterator[list[object]]:
        for (p_link, p_swap), run in plotted.runs.items():
            for iteration, span in enumerate(run.history, 1):
                yield [p_link, p_swap, iteration, span, *stamp.values()]

    write_table(path, ["p_link", "p_swap", "iteration", "residual", *stamp], rows())


def write_claims(path: Path, claims: Sequence[Claim], cutoff: int, tau: int) -> None:
    header = [*(field.name for field in fields(Claim)), "cutoff", "tau"]
    write_table(path, header, ([*astuple(claim), cutoff, tau] for claim in claims))
