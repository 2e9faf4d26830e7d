"""The tails of the AoE and of the delivery time, with their quantiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.studies.explain.distribution import (
    AoeDistribution,
    DeliveryTimeDistribution,
    Distribution,
)
from aoecheck.studies.plots.figures import COLOURS, SMALL_PRINT, figure_of, new_axes
from aoecheck.studies.plots.key_axes import settings_title
from aoecheck.studies.plots.policy_results import WithPolicy, usage_of
from aoecheck.studies.plots.scales import is_wide, time_scale
from aoecheck.support.display import duration_text, slots_text

_CURVE_POINTS = 300
_LEAST_CHANCE = 5e-4
_SPAN_WITH_NO_QUANTILE = 100  # slots


def aoe_picture(result: WithPolicy, ax: Axes | None = None) -> Figure:
    scenario = result.policy.kernel.scenario
    axes = new_axes("", "Share of slots with a higher AoE", settings_title(scenario), ax=ax)
    distribution = AoeDistribution(result.policy, usage_of(result.policy, by_aoe=True))
    _draw_tail(axes, distribution, "AoE", scenario, scenario.max_age)
    return figure_of(axes)


def delivery_picture(result: WithPolicy, ax: Axes | None = None) -> Figure:
    scenario = result.policy.kernel.scenario
    title = settings_title(scenario, has_aoe=False)
    axes = new_axes("", "Chance of no delivery yet", title, ax=ax)
    distribution = DeliveryTimeDistribution(result.policy)
    _draw_tail(axes, distribution, "time from an empty memory", scenario, None)
    return figure_of(axes)


def _draw_tail(
    axes: Axes, distribution: Distribution, name: str, scenario: Scenario, cap: int | None
) -> None:
    found = {float(level): slots for level, slots in distribution.quantiles().items() if slots}
    last = max(found.values(), default=_SPAN_WITH_NO_QUANTILE)
    is_log = is_wide(found.values())
    spaced = np.geomspace if is_log else np.linspace
    slots = np.unique(spaced(1 if is_log else 0, last, _CURVE_POINTS).round().astype(int))
    scale = time_scale(name, slots.tolist(), scenario.slot_seconds, is_log)
    above = [distribution.above(count) for count in slots.tolist()]
    is_stepped = last < _CURVE_POINTS
    style = "steps-post" if is_stepped else "default"
    axes.plot(scale.convert(slots), above, drawstyle=style, color=COLOURS[0])
    marks = {count: level for level, count in found.items() if count != cap}
    for count, level in marks.items():
        amount = slots_text(count)
        if scenario.slot_seconds:
            amount = duration_text(count * float(scenario.slot_seconds))
        place = (count * scale.factor, 1 - level)
        axes.plot(*place, "o", color=COLOURS[3], markersize=4)
        text = f"{100 * level:g}% within {amount}"
        _annotate(axes, text, place, on_the_left=is_log or count > 0.6 * last)
    if cap in found.values():
        axes.axvline(last * scale.factor, color="0.4", linewidth=0.8)
        _annotate(axes, "the cap hides the rest", (last * scale.factor, 2 * _LEAST_CHANCE), True)
    axes.set(yscale="log", ylim=(_LEAST_CHANCE, 1.3))
    scale.dress(axes.xaxis)
    if not is_log:
        axes.set_xlim(0, 1.05 * last * scale.factor)


def _annotate(axes: Axes, text: str, place: tuple[float, float], on_the_left: bool) -> None:
    """The curve falls, so there is room above it to the right and below it to the left."""
    axes.annotate(
        text,
        place,
        (-6, -3) if on_the_left else (6, 3),
        textcoords="offset points",
        fontsize=SMALL_PRINT,
        horizontalalignment="right" if on_the_left else "left",
        verticalalignment="top" if on_the_left else "bottom",
    )
