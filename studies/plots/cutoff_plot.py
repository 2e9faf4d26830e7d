"""How long a policy keeps a pair that waits alone."""

from collections.abc import Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from aoecheck.models.repeater.scenario import Scenario
from aoecheck.studies.explain.cutoffs import Cutoff, chosen_cutoffs, few_enough
from aoecheck.studies.explain.sentences import visible_words
from aoecheck.studies.plots.figures import COLOURS, SMALL_PRINT, new_axes, new_figure, with_legend
from aoecheck.studies.plots.policy_results import WithPolicy, changes_with_aoe, usage_of
from aoecheck.studies.plots.scales import time_scale, whole_ticks
from aoecheck.support.display import slots_text

_MOST_ROWS = 8
_DASHES = ("-", "--", "-.", ":")
_KEPT = COLOURS[0]
_REPLACED = "#F3D9A4"


def cutoffs_picture(result: WithPolicy, ax: Axes | None = None) -> Figure:
    """Against the AoE if they change with it, and otherwise as bars."""
    policy = result.policy
    usage = usage_of(policy, by_aoe=changes_with_aoe(policy))
    cutoffs = few_enough(chosen_cutoffs(policy, usage), _MOST_ROWS)
    if all(cutoff.is_one_age for cutoff in cutoffs):
        return _bars(cutoffs, policy.kernel.scenario, ax)
    return _curves(cutoffs, policy.kernel.scenario, ax)


def _situation(cutoff: Cutoff, scenario: Scenario, joint: str) -> str:
    return f"pair {cutoff.pair} held,{joint}{visible_words(cutoff.visible, scenario.links)}"


def _bars(cutoffs: Sequence[Cutoff], scenario: Scenario, ax: Axes | None) -> Figure:
    scale = time_scale("age of the pair", [scenario.cutoff], scenario.slot_seconds)
    figure = new_figure(5.5, 1.5 + 0.5 * max(len(cutoffs), 2))
    axes = new_axes(scale.label, "", "How long a pair is kept while it waits alone", figure, ax)
    end = max(scenario.cutoff, 1) * scale.factor
    for row, cutoff in enumerate(cutoffs):
        age = scenario.cutoff if cutoff.youngest_replaced is None else cutoff.oldest_kept or 0
        axes.barh(row, end, 0.6, color=_REPLACED)
        axes.barh(row, age * scale.factor, 0.6, color=_KEPT)
        is_inside = age > scenario.cutoff / 2
        axes.annotate(
            _kept_text(cutoff, scenario),
            (age * scale.factor, row),
            (-4 if is_inside else 4, 0),
            textcoords="offset points",
            fontsize=SMALL_PRINT,
            color="white" if is_inside else "black",
            horizontalalignment="right" if is_inside else "left",
            verticalalignment="center",
        )
    names = [_situation(cutoff, scenario, "\n") for cutoff in cutoffs]
    axes.set_yticks(range(len(names)), names, fontsize=SMALL_PRINT)
    axes.set(xlim=(0, end), ylim=(max(len(names), 1) - 0.5, -0.5))
    axes.grid(False)
    whole_ticks(axes.xaxis, scale)
    handles = [Patch(color=_KEPT, label="kept"), Patch(color=_REPLACED, label="replaced")]
    return with_legend(axes, ax, handles=handles)


def _kept_text(cutoff: Cutoff, scenario: Scenario) -> str:
    if cutoff.youngest_replaced is None:
        return "never replaced"
    if cutoff.oldest_kept is None:
        return "replaced at once"
    return f"up to {slots_text(cutoff.oldest_kept, scenario.slot_seconds)}"


def _last_shown_aoe(cutoffs: Sequence[Cutoff]) -> int:
    """A little past the last change, since the curves are level from there on."""
    highest = max(aoe for cutoff in cutoffs for aoe, _ in cutoff.by_aoe)
    changes = [
        aoe
        for cutoff in cutoffs
        for (_, before), (aoe, age) in pairwise(cutoff.by_aoe)
        if age != before
    ]
    return min(highest, round(1.3 * max(changes, default=highest)))


def _curves(cutoffs: Sequence[Cutoff], scenario: Scenario, ax: Axes | None) -> Figure:
    last = _last_shown_aoe(cutoffs)
    across = time_scale("AoE", [last], scenario.slot_seconds)
    up = time_scale("age from which it is replaced", [scenario.cutoff], scenario.slot_seconds)
    title = "When a pair that waits alone is replaced"
    axes = new_axes(across.label, up.label, title, new_figure(5.5, 4.2), ax)
    for number, cutoff in enumerate(cutoffs):
        aoes = [aoe for aoe, _ in cutoff.by_aoe]
        ages = [age for _, age in cutoff.by_aoe]
        axes.plot(
            across.convert(aoes),
            up.convert(ages),
            drawstyle="steps-mid",
            color=COLOURS[number % len(COLOURS)],
            linestyle=_DASHES[number % len(_DASHES)],
            label=_situation(cutoff, scenario, " ") + ("" if ages else ": never"),
        )
    limit = scenario.cutoff * up.factor
    axes.axhline(limit, color="0.4", linewidth=0.8, zorder=1, label="the memory's cutoff")
    axes.set(xlim=(0, last * across.factor), ylim=(0, 1.05 * limit))
    whole_ticks(axes.xaxis, across)
    whole_ticks(axes.yaxis, up)
    return with_legend(axes, ax)
