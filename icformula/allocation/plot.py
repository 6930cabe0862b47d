"""Power against the number of assays. Importing this module imports matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from icformula.notes import Note, serious_notes
from icformula.presentation.figures import COLORS, LITERAL, axes, legend, with_notes

_STYLES = [(COLORS[0], "-"), (COLORS[1], "--"), ("0.4", ":")]


def power_curves(
    powers: pd.DataFrame, size: int, title: str, notes: Sequence[Note], ax: Axes | None
) -> Axes:
    """`powers` has a row for each number of assays. Its first column is the allocation's."""
    ax, lines = axes(ax), {}
    for (name, values), (color, dashes) in zip(powers.items(), _STYLES, strict=True):
        (lines[str(name)],) = ax.plot(powers.index, values, dashes, color=color)
    (lines[f"{size:,} assays"],) = ax.plot(size, powers.iloc[:, 0][size], "o", color=COLORS[0])
    ax.set(xlabel="Assays", ylabel="Power", ylim=(0, 1.02))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_title(textwrap.fill(title, 60), size="medium", **LITERAL)
    legend(ax, lines, loc="best")
    return with_notes(ax, serious_notes(notes))
