"""Plots of the AoE against a parameter."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from aoecheck.studies.plots.figures import AOE_LABEL, POLICY_STYLES, as_label, figure_of, new_axes
from aoecheck.studies.sweeps.grid import cell_text

_LOG_RATIO = 30
_MOST_CURVES = 8
_LEGEND_CHARACTERS = 85


def policies_plot(
    rows: Sequence[Mapping[str, Any]], key: str, label: str, title: str = ""
) -> Figure:
    """The optimum and the baselines against one key."""
    axes = new_axes(label, AOE_LABEL, title)
    for name, style in POLICY_STYLES.items():
        if name not in rows[0]:
            continue
        fill: dict[str, Any] = {} if name == "optimal" else {"markerfacecolor": "none"}
        size = 5 if len(rows) <= 30 else 0
        axes.plot(
            _axis(rows, key), _values(rows, name), label=name, markersize=size, **style, **fill
        )
    return _finished(axes)


def sweep_plot(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Figure:
    """Over several keys, the optimum alone: a curve for each value of the others, or a heat map."""
    if len(keys) == 1:
        return policies_plot(rows, keys[0], keys[0])
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(", ".join(f"{k} = {cell_text(row[k])}" for k in keys[1:]), []).append(row)
    if len(keys) == 2 and len(groups) > _MOST_CURVES:
        axes, curves = new_axes(keys[0], keys[1]), list(groups.values())
        across, up = _axis(curves[0], keys[0]), _axis([curve[0] for curve in curves], keys[1])
        table = [_values(curve, "optimal") for curve in curves]
        mesh = axes.pcolormesh(
            across, up, table, shading="nearest", norm="log" if _is_wide(table) else None
        )
        axes.grid(False)
        axes.figure.colorbar(mesh, label="Least average AoE (slots)")
        return figure_of(axes)
    axes = new_axes(keys[0], "Least average AoE (slots)")
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
    for number, ((name, curve), colour) in enumerate(zip(groups.items(), colours, strict=True)):
        label = as_label(name) if number % math.ceil(len(groups) / _MOST_CURVES) == 0 else None
        axes.plot(_axis(curve, keys[0]), _values(curve, "optimal"), ".-", color=colour, label=label)
    return _finished(axes)


def frontier_plot(
    rows: Sequence[Mapping[str, Any]],
    baselines: Mapping[str, Mapping[str, Any]],
    label: str,
    title: str,
) -> Figure:
    axes, limits = new_axes(label, AOE_LABEL, title), _axis(rows, "limit")
    axes.plot(
        limits, _values(rows, "optimal"), label="optimal", markersize=4, **POLICY_STYLES["optimal"]
    )
    if any(row["status"] == "inconclusive" for row in rows):
        axes.fill_between(
            limits, _values(rows, "lower"), _values(rows, "upper"), alpha=0.2, label="proved bounds"
        )
    for name, point in baselines.items():
        if point["use"] is not None:
            axes.plot(
                point["use"], point["value"], label=name, **dict(POLICY_STYLES[name], linestyle="")
            )
    return _finished(axes)


def _axis(rows: Sequence[Mapping[str, Any]], key: str) -> list[Any]:
    values = [row[key] for row in rows]
    is_numeric = all(isinstance(value, int | float) for value in values)
    return values if is_numeric else [as_label(cell_text(value)) for value in values]


def _values(rows: Sequence[Mapping[str, Any]], key: str) -> list[float]:
    return [math.nan if row[key] in (None, math.inf) else row[key] for row in rows]


def _is_wide(values: Any) -> bool:
    finite = [value for line in values for value in line if 0 < value < math.inf]
    return bool(finite) and max(finite) > _LOG_RATIO * min(finite)


def _finished(axes: Any) -> Figure:
    if _is_wide([line.get_ydata() for line in axes.lines]):
        axes.set_yscale("log")
    # Outside the axes, since a key's marker beside a curve would pass for one of its points.
    longest = max(map(len, axes.get_legend_handles_labels()[1]))
    columns = min(5, max(1, _LEGEND_CHARACTERS // (longest + 6)))
    axes.figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
    return figure_of(axes)
