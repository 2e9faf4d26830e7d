"""`sweep`, `frontier` and `paper`. Matplotlib is imported only for a plot."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoecheck import defaults
from aoecheck.api.inputs import Source, checked_tolerance, require_outputs, resolve_scenario
from aoecheck.studies.sweeps.grid import parse_grid, parse_values, require_few_enough
from aoecheck.studies.sweeps.sweep import Sweep, run_sweep
from aoecheck.support.decimals import whole_number
from aoecheck.support.files import PathLike
from aoecheck.support.limits import memory_limit
from aoecheck.support.tables import write_table
from aoecheck.verification.proofs.scenario_prover import ScenarioProver

if TYPE_CHECKING:
    from aoecheck.studies.frontier import Frontier
    from aoecheck.studies.paper.reproduction import Reproduction


def sweep(
    scenario: Source,
    vary: Mapping[str, str | Iterable[Any]],
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    plot: PathLike | None = None,
    max_memory: float | None = None,
) -> Sweep:
    """The optimum and the baselines over a grid. `vary` maps keys to values, or to text such as
    "0.1:1:0.1". Rows go to `output` as they finish, and a rerun resumes from them."""
    require_outputs(output, plots=[plot], inputs=(scenario,))
    with memory_limit(max_memory):
        result = run_sweep(
            resolve_scenario(scenario, "sweep"),
            parse_grid(vary),
            output,
            overwrite=overwrite,
            tau=whole_number(tau, "`tau`", 0),
            tolerance=checked_tolerance(tolerance),
            workers=None if workers is None else whole_number(workers, "`workers`", 1),
            scheduler=scheduler,
        )
    if plot:
        from aoecheck.studies.plots import curves, figures

        figures.save(curves.sweep_plot(result.rows, result.varied), plot)
    return result


def frontier(
    scenario: Source,
    output: PathLike | None = None,
    *,
    budget: str = "max-attempts",
    limits: str | Iterable[float] | None = None,
    points: int = 10,
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    plot: PathLike | None = None,
    max_memory: float | None = None,
) -> "Frontier":
    """The least AoE against `max-attempts`, `min-rate`, `min-fidelity` or `max-violation:AGE`.
    With no `limits`, so many `points` span the range in which the budget matters. The plot
    goes beside `output` unless `plot` names another place."""
    from aoecheck.studies.frontier import COLUMNS, trace_frontier

    plot = plot or (Path(output).with_suffix(".png") if output else None)
    require_outputs(output, plots=[plot], inputs=(scenario,))
    subject, tau = resolve_scenario(scenario, "frontier"), whole_number(tau, "`tau`", 0)
    values = None if limits is None else parse_values(limits, "`limits`")
    require_few_enough(points := whole_number(points, "`points`", 2))
    with memory_limit(max_memory):
        result = trace_frontier(
            ScenarioProver(subject, checked_tolerance(tolerance)), budget, values, points, tau
        )
    if output:
        header = [result.budget, *COLUMNS[1:]]
        write_table(output, header, ([row[name] for name in COLUMNS] for row in result.rows))
    if plot:
        from aoecheck.studies.plots import curves, figures

        title = f"cutoff {subject.cutoff}, " + (
            f"cap {subject.max_age}" if subject.max_age else "no cap"
        )
        figures.save(curves.frontier_plot(result.rows, result.baselines, result.label, title), plot)
    return result


def paper(
    output: PathLike,
    *,
    cutoff: int = 5,
    max_age: int | None = 30,
    tau: int = defaults.TAU,
    tolerance: float = defaults.TOLERANCE,
    max_memory: float | None = None,
) -> "Reproduction":
    """Write the paper's four figures and their data to the folder `output`, and test its claims."""
    from aoecheck.studies.paper.reproduction import reproduce

    with memory_limit(max_memory):
        return reproduce(
            Path(output),
            cutoff,
            max_age,
            whole_number(tau, "`tau`", 0),
            checked_tolerance(tolerance),
        )
