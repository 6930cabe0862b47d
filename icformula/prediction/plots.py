"""The plots of a validation and of a signature. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from icformula.errors import ArgumentError
from icformula.presentation import figures
from icformula.presentation.figures import COLORS, DASHES, RULE

_MOST_GREY = 200  # paths of markers that are not named


def validation(
    calibration: pd.DataFrame,
    decisions: pd.DataFrame,
    time: float,
    notes: Sequence[str],
    ax: Sequence[Axes] | None,
) -> Any:
    left, right = pair = _pair(ax)
    points, lines = {}, {}
    for k, model in enumerate(calibration.index.unique("model")):
        groups, name = calibration.loc[model], model.capitalize()
        bars = np.abs(groups[["lower", "upper"]].to_numpy().T - groups["observed"].to_numpy())
        style = {"fmt": "os"[k], "color": COLORS[k], "markersize": 4, "linewidth": 1}
        points[name] = left.errorbar(groups["predicted"], groups["observed"], bars, **style)
        (lines[name],) = right.plot(decisions[model], color=COLORS[k], linestyle=DASHES[k])
    left.axline((0, 0), slope=1, **RULE)
    top = 1.05 * np.nanmax(calibration[["predicted", "observed", "upper"]])
    left.set(xlim=(0, top), ylim=(0, top), title="Calibration")
    left.set(xlabel=f"Predicted risk at {time:g}", ylabel="Observed risk")
    if len(points) > 1:
        figures.legend(left, points, loc="upper left")

    (lines["Treat all"],) = right.plot(decisions["treat all"], color="0.4", linestyle=":")
    lines["Treat none"] = right.axhline(0, **RULE)
    best = decisions.to_numpy().max()
    right.set(
        xlim=(0, decisions.index[-1]), ylim=(-0.15 * best, 1.1 * best), title="Decision curve"
    )
    right.set(xlabel=f"Threshold of the risk at {time:g}", ylabel="Net benefit")
    figures.legend(right, lines, loc="upper right")
    figures.with_notes(left, notes)
    return pair


def path(fits: xr.Dataset, chosen: float, notes: Sequence[str], ax: Sequence[Axes] | None) -> Any:
    left, right = pair = _pair(ax)
    per_sd, dot = fits["per_sd"].to_pandas(), "o" if fits.sizes["penalty"] == 1 else None
    strength = per_sd.loc[chosen].abs()
    named = strength[strength > 0].nlargest(len(COLORS)).index
    others = per_sd.drop(columns=named).abs().max().nlargest(_MOST_GREY)
    for name in others[others > 0].index:
        left.plot(per_sd[name], color="0.8", linewidth=0.6, marker=dot)
    lines = {
        name: left.plot(per_sd[name], color=color, marker=dot)[0]
        for name, color in zip(named, COLORS, strict=False)
    }
    left.set(ylabel="Coefficient per SD", title="Path of each marker")
    if lines:
        figures.legend(left, lines, fontsize="small", loc="upper left")
    right.plot(fits["held_out_loglik"].to_series(), color=COLORS[0], marker="o", markersize=3)
    right.set(ylabel="Held-out log-likelihood", title="Choice of the penalty")
    for side in pair:
        side.axvline(chosen, linestyle="--", **RULE)
        side.set(xscale="log", xlabel="Penalty")
        side.invert_xaxis()
        figures.label_log_axis(side.xaxis, per_sd.index.min(), per_sd.index.max())
    figures.with_notes(left, notes)
    return pair


def _pair(ax: Sequence[Axes] | None) -> Any:
    if ax is None:
        _, ax = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    if np.shape(pair := np.array(ax, dtype=object)) != (2,):
        raise ArgumentError("This plot has two panels, so ax is a pair: plt.subplots(1, 2)[1].")
    for side in pair:
        figures.axes(side)
    return pair
