"""What all plots share. They use no pyplot, so they touch no window and no global state."""

import base64
import io
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from aoecheck.support.files import PathLike, atomic_path

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers do it in print.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
POLICY_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": COLOURS[0], "marker": "o", "linestyle": "-", "zorder": 3},
    "greedy": {"color": COLOURS[1], "marker": "s", "linestyle": "--"},
    "wur": {"color": COLOURS[2], "marker": "^", "linestyle": "-."},
    "wur-idle": {"color": COLOURS[3], "marker": "D", "linestyle": ":"},
}
AOE_LABEL = "Average AoE (slots)"


def new_figure(width: float = 5.5, height: float = 3.8) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def new_axes(x_label: str, y_label: str, title: str = "", figure: Figure | None = None) -> Any:
    axes = (figure or new_figure()).subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize=9)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def as_label(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def save(figure: Figure, path: PathLike) -> None:
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    with atomic_path(path) as scratch, rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, dpi=300, format=Path(path).suffix.lower()[1:])


def data_uri(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
