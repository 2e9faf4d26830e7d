"""How relative value iteration settles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoecheck.studies.plots.figures import COLOURS, figure_of, new_axes

if TYPE_CHECKING:
    from aoecheck.verification.results import Solution

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def solution_picture(solution: "Solution", ax: Axes | None = None) -> Figure:
    history = solution.methods["rvi"].history
    return convergence_figure({"relative value iteration": history}, "", ax)


def convergence_figure(
    histories: Mapping[str, Sequence[float]], title: str, ax: Axes | None = None
) -> Figure:
    axes = new_axes("Iteration", "Span of the Bellman residual", title, ax=ax)
    for number, (label, history) in enumerate(histories.items()):
        spans = np.array(history)
        axes.plot(
            np.arange(1, len(spans) + 1),
            np.where(spans > 0, spans, np.nan),
            label=label,
            color=COLOURS[number % len(COLOURS)],
            linestyle=_DASHES[number % len(_DASHES)],
        )
    if any(span > 0 for history in histories.values() for span in history):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.legend(frameon=False, fontsize=8)
    return figure_of(axes)
