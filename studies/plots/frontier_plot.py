"""The optimum against a budget, with each baseline at its own use."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoecheck.studies.plots.figures import POLICY_STYLES, new_axes, new_figure, with_legend
from aoecheck.studies.plots.key_axes import key_scale, settings_title
from aoecheck.studies.plots.scales import objective_scale
from aoecheck.verification.baseline_values import baseline_title

if TYPE_CHECKING:
    from aoecheck.studies.frontier import Frontier

_MOST_SPANS_AWAY = 2


def frontier_picture(frontier: "Frontier", ax: Axes | None = None) -> Figure:
    scenario = frontier._scenario
    objective = frontier._objective
    rows = sorted(frontier.rows, key=lambda row: row["limit"])
    marks = {name: mark for name, mark in frontier.baselines.items() if mark["use"] is not None}
    key = frontier.budget
    if frontier._limited.needs_aoe:
        key += f":{frontier._limited.steady_aoe - 1}"
    across = key_scale(key, [row["limit"] for row in rows], scenario.slot_seconds)
    values = [*(row["optimal"] for row in rows), *(mark["value"] for mark in marks.values())]
    up = objective_scale(objective, values, scenario.slot_seconds)

    title = settings_title(scenario, has_aoe=objective.needs_aoe)
    axes = new_axes("", "", title, new_figure(5.5, 4.1), ax)
    limits = across.convert(row["limit"] for row in rows)
    optima = up.convert(row["optimal"] for row in rows)
    axes.plot(limits, optima, label="optimal", markersize=4, **POLICY_STYLES["optimal"])
    if any(row["status"] == "inconclusive" for row in rows):
        lower = up.convert(row["lower"] for row in rows)
        upper = up.convert(row["upper"] for row in rows)
        axes.fill_between(limits, lower, upper, alpha=0.2, label="proved bounds")
    for name, mark in marks.items():
        style = dict(POLICY_STYLES[name])
        style.update(linestyle="", markerfacecolor="none", markersize=7, markeredgewidth=1.4)
        label = baseline_title(name, mark["tau"])
        use = across.convert([mark["use"]])
        value = up.convert([mark["value"]])
        if _is_far(use[0], limits):
            label += f": off the plot, at ({use[0]:.3g}, {value[0]:.3g})"
            axes.plot([], [], label=label, **style)
        else:
            axes.plot(use, value, label=label, **style)
    across.dress(axes.xaxis)
    up.dress(axes.yaxis)
    return with_legend(axes, ax)


def _is_far(use: float, limits: np.ndarray) -> bool:
    """Whether showing it would squeeze the frontier into a corner."""
    span = np.ptp(limits)
    return bool(span > 0 and max(limits.min() - use, use - limits.max()) > _MOST_SPANS_AWAY * span)
