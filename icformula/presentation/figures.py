"""What all plots share. Importing this module imports matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

# Okabe and Ito's colour-blind-safe palette. Dashes and markers repeat it for print in grey.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
DASHES = ["-", "--", "-.", ":"]
BY_ESTIMATOR = {
    "ipw": (COLORS[1], "s"),
    "update": (COLORS[0], "o"),
    "mle": (COLORS[0], "o"),
    "likelihood": (COLORS[2], "^"),
}
RULE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # names are never markup
_OURS = "icformula"  # marks a figure that the user did not make, which may be resized
FEWEST_JOINED = 11  # values of a variable, for a line in place of points


def axes(ax: Axes | None, height: float = 3.6, width: float = 6) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
        ax.figure.set_gid(_OURS)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: dict[str, Any], title: str | None = None, **placement: Any) -> None:
    # matplotlib would hide a label that starts with an underscore, so the text goes in afterwards.
    box = ax.legend(handles.values(), ["label"] * len(handles), frameon=False, **placement)
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set(text=label, **LITERAL)
    if title:
        box.set_title(title)
        box.get_title().set(**LITERAL)


def band(ax: Axes, x: Any, lower: Any, upper: Any, color: str) -> None:
    ax.fill_between(x, lower, upper, color=color, alpha=0.15, linewidth=0)


def label_log_axis(axis: Any, low: float, high: float) -> None:
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)


def ratio_title(column: str, level: float) -> str:
    """`column` is what the summary calls the ratio."""
    name = column.replace("_", " ").capitalize() if column.endswith("ratio") else "exp(coef)"
    return f"{name} ({100 * level:.4g}% CI)"


def with_notes(ax: Axes, notes: Sequence[str]) -> Axes:
    """Write them under the axis, so that a figure cannot travel without them."""
    if notes:
        width = max(int(14 * ax.get_window_extent().width / ax.figure.dpi), 50)
        text = "\n".join(textwrap.fill(f"Note: {note}", width) for note in notes)
        if isinstance(figure := ax.figure, Figure) and figure.get_gid() == _OURS:
            figure.set_figheight(figure.get_figheight() + 0.12 * len(text.splitlines()))
        below: dict[str, Any] = {
            "xycoords": ("axes fraction", ax.xaxis.label),
            "textcoords": "offset points",
        }
        ax.annotate(
            text, (0, 0), (0, -6), va="top", size="x-small", gid="notes", **below, **LITERAL
        )
    return ax


def widest(texts: Sequence[Text]) -> float:
    """In points."""
    widths = [
        text.get_window_extent().width * 72 / text.figure.dpi for text in texts if text.figure
    ]
    return max(widths, default=0)
