"""Plots of one policy, one simulation and one set of passes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoecheck.models.repeater.naming import Action
from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.reach import reachable
from aoecheck.studies.distribution import Distribution
from aoecheck.studies.plots.figures import COLOURS, as_label, figure_of, new_axes, new_figure
from aoecheck.studies.simulation import Simulation
from aoecheck.support.errors import InputError
from aoecheck.visibility.timeline import Passes

_ACTIONS = (Action(), Action((), (0,)), Action((), (1,)), Action((), (0, 1)), Action((1,), ()))
_ACTION_COLOURS = ("#F0E442", COLOURS[5], COLOURS[1], COLOURS[2], "#33228C")
_GREY = "#E2E2E2"


def policy_plot(policy: PolicyTable, top: int) -> Figure:
    """The action over the two link ages: a column per visibility, and a row per chosen AoE."""
    kernel, cutoff = policy.kernel, policy.kernel.scenario.cutoff
    if kernel.scenario.links != 2:
        raise InputError("the policy plot is for one satellite (two links). Leave out `plot`.")
    reached, first = reachable(kernel, top), kernel.lowest_aoe(top)
    ages = sorted({min(first + n * (cutoff + 1) // 2, top) for n in (1, 2, 3)} | {top})
    figure = new_figure(2.0 * max(kernel.shape[1], 3) + 0.6, 1.9 * len(ages) + 1.0)
    grid = figure.subplots(len(ages), kernel.shape[1], squeeze=False, sharex=True, sharey=True)
    colours = ListedColormap([*_ACTION_COLOURS, _GREY])
    index = {action.code(2): number for number, action in enumerate(_ACTIONS)}
    across, up = np.maximum(kernel.ages, 0).T
    for row, aoe in zip(grid, ages, strict=True):
        for pattern, axes in enumerate(row):
            codes = kernel.actions[
                policy.options[policy.layer(aoe), :, pattern], np.arange(len(up))
            ]
            cells = np.full((cutoff + 1, cutoff + 1), len(_ACTIONS))
            shown = reached[aoe - first, :, pattern]
            cells[up[shown], across[shown]] = [index[code] for code in codes[shown].tolist()]
            edges = np.arange(cutoff + 2) - 0.5
            lines = {"edgecolors": "white", "linewidth": 0.6 * (cutoff <= 25)}
            axes.pcolormesh(edges, edges, cells, cmap=colours, vmin=0, vmax=len(_ACTIONS), **lines)
            for layer, memory, where in policy.lotteries:
                if (layer, where) == (policy.layer(aoe), pattern):
                    axes.plot(across[memory], up[memory], "x", color="black")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
                axis.set_major_formatter(lambda age, _: f"{age:.0f}" if age else "–")
            axes.set_aspect("equal")
        onward = "+" * (aoe == top and kernel.scenario.max_age is None)
        row[0].set_ylabel(f"AoE {aoe}{onward}\nage of link 23")
    names = ("both hidden", "only 23 visible", "only 12 visible", "both visible")
    for (v12, v23), upper, lower in zip(kernel.sky.patterns, grid[0], grid[-1], strict=True):
        upper.set_title(names[2 * v12 + v23], fontsize=10)
        lower.set_xlabel("age of link 12")
    labels = [*(action.name(2) for action in _ACTIONS), "unreachable"]
    handles = [
        Patch(color=c, label=label)
        for c, label in zip([*_ACTION_COLOURS, _GREY], labels, strict=True)
    ]
    key = "– is an empty link" + "; × marks a random choice" * bool(policy.lotteries)
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize=8,
        title=key,
        title_fontsize=8,
    )
    return figure


def distribution_plot(distribution: Distribution, quantiles: Mapping[str, float | None]) -> Figure:
    axes = new_axes("AoE (slots)", "Share of slots with a higher AoE")
    ages, above = distribution.survival_curve()
    axes.step(ages, above, where="post", color=COLOURS[0])
    for level, age in quantiles.items():
        if age is not None and age <= ages[-1]:
            axes.plot(age, 1 - float(level), "o", color=COLOURS[3], markersize=4)
            axes.annotate(
                f"{float(level):.1%}: {age:,}".replace(".0%", "%"),
                (age, 1 - float(level)),
                (5, 4),
                textcoords="offset points",
                fontsize=8,
            )
    axes.set(yscale="log", ylim=(5e-4, 1.3), xlim=(0, 1.18 * ages[-1]))
    return figure_of(axes)


def convergence_plot(histories: Mapping[str, tuple[float, ...]], title: str = "") -> Figure:
    axes = new_axes("Iteration", "Span of the Bellman residual", title)
    styles = ("-", "--", "-.", ":")
    for number, (label, history) in enumerate(histories.items()):
        spans = np.where(np.array(history) > 0, history, np.nan)
        style: dict = {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": styles[number % len(styles)],
        }
        axes.plot(np.arange(1, len(history) + 1), spans, label=label, **style)
    if any(span > 0 for history in histories.values() for span in history):
        axes.set_yscale("log")
    axes.legend(frameon=False, fontsize=8)
    return figure_of(axes)


def course_plot(simulation: Simulation) -> Figure:
    axes = new_axes("Slot", "AoE (slots)", figure=new_figure(7.5, 3.2))
    axes.plot(*simulation.course, color=COLOURS[0], linewidth=1)
    axes.axhline(
        simulation.value,
        color=COLOURS[3],
        linestyle="--",
        label=f"average, {simulation.value:,.5g}",
    )
    if (
        simulation.replays
        and simulation.model_value is not None
        and np.isfinite(simulation.model_value)
    ):
        label = f"Markov model, {simulation.model_value:,.5g}"
        axes.axhline(simulation.model_value, color=COLOURS[2], linestyle=":", label=label)
    axes.set_ylim(bottom=0)
    axes.figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure_of(axes)


def passes_plot(passes: Passes) -> Figure:
    first, last = passes.window
    unit, seconds = next(
        (u, s)
        for u, s in (("Days", 86400), ("Hours", 3600), ("Seconds", 1))
        if last - first >= 3 * s or s == 1
    )
    axes = new_axes(
        f"{unit} from {passes.time_text(first)}",
        "",
        figure=new_figure(8, 1.6 + 0.45 * len(passes.stations)),
    )
    rows = {**passes.stations, "all at once": passes.shared()}
    for row, spans in enumerate(rows.values()):
        bars = [(float(a - first) / seconds, float(b - a) / seconds) for a, b in spans]
        colour = COLOURS[3 if row == len(rows) - 1 else 0]
        axes.broken_barh(bars, (row - 0.35, 0.7), facecolor=colour, edgecolor=colour, linewidth=0.6)
    axes.set_yticks(
        range(len(rows)), [as_label(f"{name} ({len(spans)})") for name, spans in rows.items()]
    )
    axes.set(xlim=(0, float(last - first) / seconds), ylim=(len(rows) - 0.5, -0.5))
    return figure_of(axes)
