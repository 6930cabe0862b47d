"""The forest plot of a meta-analysis. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from icformula.presentation import figures
from icformula.presentation.figures import COLORS, RULE
from icformula.presentation.forest import Row, label_rows, write_columns
from icformula.utils.arrays import Floats

_WIDEST = 4  # times the typical centre's interval; a wider one does not stretch the axis


def forest(
    table: pd.DataFrame, text: pd.DataFrame, left_out: Sequence[str], ax: Axes | None
) -> Axes:
    """`table` is the summary. `text` has the cells to write beside its rows."""
    n_centres = int(table["weight_random"].count())
    n_rows = len(text) + len(left_out)
    places = np.arange(n_rows) + 0.5 + 0.5 * (np.arange(n_rows) >= n_centres + len(left_out))
    is_estimated = ~np.isin(np.arange(n_rows), n_centres + np.arange(len(left_out)))
    labels = [*text.index[:n_centres], *left_out, *text.index[n_centres:]]
    width = 7.2 + 0.075 * min(max(map(len, labels)), 60)
    ax = figures.axes(ax, 1.7 + 0.24 * n_rows, width)

    middle, lower, upper = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    height, centres = places[is_estimated], slice(n_centres)
    weights = table["weight_random"].to_numpy()[centres]
    ax.hlines(height[centres], lower[centres], upper[centres], color=COLORS[0], linewidth=1.2)
    areas = 80 * weights / weights.max()
    ax.scatter(middle[centres], height[centres], areas, color=COLORS[0], marker="s")
    for k in (n_centres, n_centres + 1):  # a diamond for each pooled estimate
        across, down = [lower[k], middle[k], upper[k], middle[k]], np.array([0, -0.3, 0, 0.3])
        ax.fill(across, height[k] + down, color="0.15", linewidth=0.5)
    ax.hlines(height[-1], lower[-1], upper[-1], color=COLORS[1], linewidth=3)  # the prediction
    ax.axvline(1, **RULE)
    ax.axvline(middle[n_centres + 1], linestyle=":", **RULE)
    ax.set_xscale("log")
    left, right = ax.set_xlim(_limits(table, n_centres))
    for end, marker, is_cut in [(left, "<", lower < left), (right, ">", upper > right)]:
        ax.plot(np.full(is_cut.sum(), end), height[is_cut], marker, color="0.15", clip_on=False)
    figures.label_log_axis(ax.xaxis, *ax.get_xlim())
    ax.set_ylim(n_rows + 0.5, 0)

    label_rows(ax, [Row(label) for label in labels], places, is_estimated)
    columns = {
        str(heading): [(place, cell, "0") for place, cell in zip(height, cells, strict=True)]
        for heading, cells in text.items()
    }
    columns[text.columns[1]] += [(place, "left out", "0.4") for place in places[~is_estimated]]
    write_columns(ax, columns)
    return ax


def _limits(table: pd.DataFrame, n_centres: int) -> tuple[float, float]:
    lower, upper = table[["lower", "upper"]].to_numpy().T
    typical = np.quantile((upper - lower)[:n_centres], 0.5, method="lower")
    whole = upper - lower <= _WIDEST * typical
    shown: Floats = np.concatenate([[0], lower[whole], upper[whole], table["estimate"][n_centres:]])
    margin = 0.05 * np.ptp(shown)
    return np.exp(shown.min() - margin), np.exp(shown.max() + margin)
