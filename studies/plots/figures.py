"""What all plots share. They use no pyplot, so they touch no window and no global state."""

import base64
import io
import math
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoecheck.support.errors import InputError
from aoecheck.support.files import PathLike, atomic_path

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers do it in print.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
POLICY_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": COLOURS[0], "marker": "o", "linestyle": "-", "zorder": 3},
    "greedy": {"color": COLOURS[1], "marker": "s", "linestyle": "--"},
    "wur": {"color": COLOURS[2], "marker": "^", "linestyle": "-."},
    "wur-idle": {"color": COLOURS[3], "marker": "D", "linestyle": ":"},
    "wur-best": {"color": COLOURS[4], "marker": "v", "linestyle": (0, (4, 2)), "zorder": 4},
}
SMALL_PRINT = 8  # points
_LEGEND_CHARACTERS_PER_INCH = 17
_MOST_LEGEND_COLUMNS = 5


class PrintFigure(Figure):
    """A figure that a notebook shows without pyplot, and that saves as publishers ask."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", 300)
        # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return _png(self, dpi=110)


def new_figure(width: float = 5.5, height: float = 3.8) -> Figure:
    return PrintFigure(figsize=(width, height), layout="constrained")


def new_axes(
    x_label: str,
    y_label: str,
    title: str = "",
    figure: Figure | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The user's `ax` if there is one, or else the one panel of `figure` or of a new figure."""
    axes = (figure or new_figure()).add_subplot() if ax is None else ax
    axes.set(xlabel=x_label, ylabel=y_label)
    if title:
        axes.set_title(title, fontsize=9)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def refuse_axes(ax: Axes | None, picture: str, remedy: str = "Leave it out.") -> None:
    if ax is not None:
        raise InputError(f"`ax`: {picture} has several panels, and needs a whole figure. {remedy}")


def figure_of(axes: Axes) -> Figure:
    """The whole figure, even for axes in a subfigure."""
    figure = axes.figure.figure
    assert isinstance(figure, Figure)
    return figure


def with_legend(axes: Axes, ax: Axes | None = None, **options: Any) -> Figure:
    """Finish a plot. `ax` is the user's, if any: the rest of that figure is not ours to use."""
    figure = figure_of(axes)
    handles = options.pop("handles", None) or axes.get_legend_handles_labels()[0]
    if not handles:
        return figure
    options |= {"handles": handles, "fontsize": SMALL_PRINT, "title_fontsize": SMALL_PRINT}
    if ax is not None:
        axes.legend(**options)
        return figure
    # Outside the axes, since a key's marker beside a curve would pass for one of its points.
    longest = max(len(str(handle.get_label())) for handle in handles)
    fitting = int(figure.get_figwidth() * _LEGEND_CHARACTERS_PER_INCH / (longest + 7))
    lines = math.ceil(len(handles) / min(_MOST_LEGEND_COLUMNS, max(1, fitting)))
    columns = math.ceil(len(handles) / lines)
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, **options)
    return figure


def as_label(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def save(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix.lower().lstrip("."))


def data_uri(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(_png(figure, dpi=150)).decode()}"


def _png(figure: Figure, dpi: int) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, metadata={"Software": None})
    return stream.getvalue()
