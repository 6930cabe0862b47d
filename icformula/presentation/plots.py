"""Plots of a fit. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from icformula.errors import ArgumentError, UnavailableError
from icformula.inference.wald import ratio_names
from icformula.postestimation.curves import WITHHELD, Curves, Kind
from icformula.postestimation.prediction import predict
from icformula.presentation.summary import ESTIMATOR_NAMES, estimates_table
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

_CURVE_POINTS = 200
_MOST_CURVES = 20
_FEWEST_JOINED = 11  # values of a variable, for a line in place of points

# Okabe and Ito's colour-blind-safe palette. Dashes and markers repeat it for print in grey.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES = ["-", "--", "-.", ":"]
_BY_ESTIMATOR = {"ipw": (_COLORS[1], "s"), "update": (_COLORS[0], "o"), "mle": (_COLORS[0], "o")}
_RULE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # names are never markup


def forest(stored: StoredFit, terms: Sequence[str] | None, level: float, ax: Axes | None) -> Axes:
    summary = estimates_table(stored.tree, level).loc[_plotted(stored, terms)]
    ax = _axes(ax, height=1.3 + 0.45 * len(summary))
    ratio, short = ratio_names(stored.family.r)
    estimators = list(summary.columns.unique(0))
    handles = {}
    for index, estimator in enumerate(estimators):
        middle, lower, upper = (summary[estimator, ratio + end] for end in ("", "_lower", "_upper"))
        height = np.arange(len(summary)) + 0.28 * (index - (len(estimators) - 1) / 2)
        color, marker = _BY_ESTIMATOR[estimator]
        # A hollow marker has no interval. A filled one without a bar would look very precise.
        ax.plot(middle.where(lower.isna()), height, marker, color=color, fillstyle="none")
        handles[ESTIMATOR_NAMES[estimator]] = ax.errorbar(
            middle.where(lower.notna()),
            height,
            xerr=[middle - lower, upper - middle],
            fmt=marker,
            color=color,
            markersize=5,
        )
    ax.axvline(1, **_RULE)
    ax.set_xscale("log")
    _label_log_axis(ax.xaxis, *ax.get_xlim())
    ax.set_yticks(range(len(summary)), list(summary.index), **_LITERAL)
    ax.set_ylim(len(summary) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    name = ratio.replace("_", " ").capitalize() if ratio.endswith("ratio") else short
    ax.set_xlabel(f"{name} ({100 * level:.4g}% CI)")
    if len(handles) > 1:
        _legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def curves(
    stored: StoredFit,
    newdata: Any,
    times: ArrayLike | None,
    kind: Kind,
    level: float,
    estimator: str | None,
    ax: Axes | None,
) -> Axes:
    frame, covariates = stored.encode(newdata)
    if len(frame) > _MOST_CURVES:
        raise ArgumentError(
            f"newdata has {len(frame):,} rows, and a plot takes {_MOST_CURVES}. Pick a few."
        )
    if times is None:
        times = np.linspace(*Curves.saved(stored, estimator).span(covariates), _CURVE_POINTS)
    prediction = predict(stored, frame, times, kind, level, estimator).sortby("time")
    names = _curve_names(frame, stored.encoding.kinds)
    ax = _axes(ax)
    handles = {}
    for row, (name, color, dash) in enumerate(zip(names, cycle(_COLORS), cycle(_DASHES))):
        own = prediction.isel(row=row)
        (handles[name],) = ax.plot(own["time"], own["estimate"], color=color, linestyle=dash)
        ax.fill_between(
            own["time"], own["lower"], own["upper"], color=color, alpha=0.15, linewidth=0
        )
    ax.set(xlabel="Time", ylabel=kind.replace("_", " ").capitalize())
    ax.margins(x=0)
    if kind != "survival":
        ax.set_ylim(bottom=0)
    if len(names) > 1:
        _legend(ax, handles)
    return ax


def _curve_names(frame: pd.DataFrame, variables: Iterable[str]) -> list[str]:
    def short(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    varying = [name for name in variables if frame[name].nunique() > 1]
    if not varying or all(isinstance(label, str) for label in frame.index):
        return [str(label) for label in frame.index]
    shown = [[f"{name} = {short(value)}" for value in frame[name]] for name in varying]
    return [", ".join(parts) for parts in zip(*shown, strict=True)]


def standardized_risk(risks: xr.Dataset, quantity: str, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    own = risks.sel(quantity=quantity)
    if risks["value"].dtype.kind in "fi" and risks.sizes["value"] >= _FEWEST_JOINED:
        own = own.sortby("value")
        ax.plot(own["value"], own["estimate"], color=_COLORS[0])
        ax.fill_between(
            own["value"], own["lower"], own["upper"], color=_COLORS[0], alpha=0.15, linewidth=0
        )
        ax.margins(x=0)
    else:
        places = np.arange(own.sizes["value"])
        arms = np.abs([own["estimate"] - own["lower"], own["upper"] - own["estimate"]])
        ax.errorbar(places, own["estimate"], yerr=arms, fmt="o", color=_COLORS[0])
        ax.set_xticks(places, [level_label(value) for value in own["value"].values], **_LITERAL)
        ax.set_xlim(-0.5, len(places) - 0.5)
    name = "Standardised risk" + ("" if quantity == "risk" else f" {quantity}")
    ax.set_xlabel(risks.attrs["variable"], **_LITERAL)
    ax.set_ylabel(f"{name} by time {risks.attrs['time']:g}")
    if quantity == "risk":
        ax.set_ylim(bottom=0)
    else:
        ax.axhline(float(quantity == "ratio"), **_RULE)
    return ax


def goodness(both: xr.Dataset, by: str | None, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    stepped: dict[str, Any] = {"drawstyle": "steps-post", "linewidth": 1, "alpha": 0.65}
    handles = {}
    for group, color in zip(both["group"].values, cycle(_COLORS)):
        own = both.sel(group=group)
        ax.plot(own["time"], own["turnbull"], color=color, **stepped)
        ax.plot(own["time"], own["fitted"], color=color, linestyle="--", linewidth=1.8)
        if by is not None:
            handles[f"{by} = {group}"] = Line2D([], [], color=color, linewidth=5)
    key = _COLORS[0] if by is None else "0.2"
    handles["Weighted Turnbull"] = Line2D([], [], color=key, **stepped)
    handles["Model"] = Line2D([], [], color=key, linestyle="--", linewidth=1.8)
    ax.set(xlabel="Time", ylabel="Survival")
    ax.margins(x=0)
    _legend(ax, handles)
    return ax


def draws(stored: StoredFit, term: str | None, ax: Axes | None) -> Axes:
    from scipy.stats import gaussian_kde

    drawn, estimates, term = stored.draws, stored.estimates, _plotted(stored, term)[0]
    if estimates["se"].sel(term=term).isnull().any():
        raise UnavailableError(f"The spread of '{term}' {WITHHELD}")
    ax = _axes(ax)
    values = {name: drawn[name].sel(term=term).values[0] for name in estimates["estimator"].values}
    pooled = np.concatenate(list(values.values()))
    grid = np.linspace(pooled.min() - pooled.std() / 2, pooled.max() + pooled.std() / 2, 300)
    handles = {}
    for name, own in values.items():
        density, color = gaussian_kde(own), _BY_ESTIMATOR[name][0]
        style: dict[str, Any] = {"color": color, "linestyle": "--" if name == "ipw" else "-"}
        fitted = estimates.sel(estimator=name, term=term)
        estimate, label = (
            float(fitted["estimate"]),
            f"{ESTIMATOR_NAMES[name]}, SE {float(fitted['se']):.3g}",
        )
        (handles[label],) = ax.plot(grid, density(grid), **style)
        ax.fill_between(grid, density(grid), color=color, alpha=0.12, linewidth=0)
        ax.vlines(estimate, 0, density(estimate), linewidth=1, **style)
    ax.set_xlabel(f"Coefficient of {term}", **_LITERAL)
    ax.set_ylabel("Density of the draws")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    _legend(ax, handles)
    return ax


def _plotted(stored: StoredFit, terms: str | Sequence[str] | None) -> list[str]:
    if not (names := stored.coefficient_names(terms)):
        raise ArgumentError("There is no term to plot.")
    return names


def _axes(ax: Axes | None, height: float = 3.6) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(6, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Axes, handles: dict[str, Any], **placement: Any) -> None:
    # matplotlib would hide a label that starts with an underscore, so the text goes in afterwards.
    legend = ax.legend(handles.values(), ["label"] * len(handles), frameon=False, **placement)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=label, **_LITERAL)


def _label_log_axis(axis: Any, low: float, high: float) -> None:
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)
