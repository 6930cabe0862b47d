"""Plots of curves and of draws. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle, islice
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Text
from numpy.typing import ArrayLike

from icformula.errors import ArgumentError, UnavailableError, check_choice
from icformula.postestimation.curves import WITHHELD, Curves, Kind
from icformula.postestimation.incidence import ALIVE_AFTER, state_names
from icformula.postestimation.paths import encode_paths
from icformula.postestimation.prediction import ENDS, curves_of, predict
from icformula.presentation import figures
from icformula.presentation.figures import (
    BY_ESTIMATOR,
    COLORS,
    DASHES,
    FEWEST_JOINED,
    LITERAL,
    RULE,
)
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import round_times
from icformula.presentation.summary import estimator_titles
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label
from icformula.visits.history import History

_CURVE_POINTS = 200
_MOST_CURVES = 20
_FEW_AT_RISK = 20


def curves(
    stored: StoredFit,
    newdata: Any,
    times: ArrayLike | None,
    kind: Kind,
    level: float,
    estimator: str | None,
    since: float | None,
    history: History | None,
    outcome: Any,
    ax: Axes | None,
) -> Axes:
    check_choice("kind", kind, get_args(Kind))
    part, fitted = curves_of(stored, estimator, kind, outcome, history)
    frame, covariates = encode_paths(part, newdata, history, since, times)
    if len(frame) > _MOST_CURVES:
        raise ArgumentError(
            f"newdata has {len(frame):,} rows, and a plot takes {_MOST_CURVES}. Pick a few."
        )
    if times is None:
        span = fitted.since(since, covariates).span(covariates)
        times = np.linspace(*span, _CURVE_POINTS)
    prediction = predict(stored, frame, times, kind, level, estimator, since, history, outcome)
    prediction = prediction.sortby("time")
    if kind != "hazard" and outcome != ALIVE_AFTER:
        _tighten(prediction, "lower" if kind == "survival" else "upper")
    names = _curve_names(frame, [history.id] if history else stored.encoding.kinds)
    ax = figures.axes(ax)
    handles = {}
    for row, (name, color, dash) in enumerate(zip(names, cycle(COLORS), cycle(DASHES))):
        curve = prediction.isel(row=row)
        (handles[name],) = ax.plot(curve["time"], curve["estimate"], color=color, linestyle=dash)
        figures.band(ax, curve["time"], curve["lower"], curve["upper"], color)
    ax.set_xlabel("Time")
    ax.set_ylabel(_curve_title(stored, kind, outcome), **LITERAL)
    ax.margins(x=0)
    if kind != "survival":
        ax.set_ylim(bottom=0)
    if len(names) > 1:
        figures.legend(ax, handles)
    return ax


def _tighten(prediction: xr.Dataset, limit: str) -> None:
    """A risk cannot fall, so its upper limit at a later time also holds at an earlier one."""
    values, tighter = prediction[limit].values, np.fmin if limit == "upper" else np.fmax
    values[:] = np.where(np.isnan(values), np.nan, tighter.accumulate(values[:, ::-1], 1)[:, ::-1])


def _curve_title(stored: StoredFit, kind: str, outcome: Any) -> str:
    title = kind.replace("_", " ").capitalize()
    if not stored.transitions:
        return title
    if kind == "survival":
        return "Event-free survival"
    if kind == "risk":
        title = "Probability" if outcome == ALIVE_AFTER else "Cumulative incidence"
    return f"{title}: {stored.transitions[0] if outcome is None else outcome}"


def states(
    stored: StoredFit,
    newdata: Any,
    times: ArrayLike | None,
    estimator: str | None,
    since: float | None,
    labels: Labels,
    ax: Axes | None,
) -> Axes:
    stored.require_transitions("plot_states")
    frame, covariates = stored.encode(newdata)
    if len(frame) != 1:
        raise ArgumentError(
            f"newdata has {len(frame):,} rows. Plot each on its own axes, with ax=."
        )
    if times is None:
        span = Curves.saved(stored, estimator).since(since, covariates).span(covariates)
        times = np.linspace(*span, _CURVE_POINTS)
    shares = predict(stored, frame, times, "states", 0.95, estimator, since, None)["estimate"]
    shares, (event_free, *names) = shares.isel(row=0).sortby("time"), state_names(stored)
    if stored.tree.attrs["illness_death"]:  # the two that add up to the incidence come first
        names = [names[0], names[2], names[1]]
    names, colors = [*names, event_free], [*islice(cycle(COLORS), len(names)), "0.92"]
    ax = figures.axes(ax)
    areas = ax.stackplot(
        shares["time"], shares.sel(state=names).T, colors=colors, edgecolor="white", linewidth=0.5
    )
    ax.set(xlabel="Time", ylabel="Probability", ylim=(0, 1))
    ax.margins(x=0)
    handles = {labels.get(name): area for name, area in zip(names[::-1], areas[::-1], strict=True)}
    figures.legend(ax, handles, loc="upper left")
    return ax


def _curve_names(frame: pd.DataFrame, variables: Iterable[str]) -> list[str]:
    def short(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    varying = [name for name in variables if name in frame and frame[name].nunique() > 1]
    if not varying or all(isinstance(label, str) for label in frame.index):
        return [str(label) for label in frame.index]
    shown = [[f"{name} = {short(value)}" for value in frame[name]] for name in varying]
    return [", ".join(parts) for parts in zip(*shown, strict=True)]


def standardized_risk(risks: xr.Dataset, quantity: str, ax: Axes | None) -> Axes:
    ax = figures.axes(ax)
    shown = risks.sel(quantity=quantity)
    if risks["value"].dtype.kind in "fi" and risks.sizes["value"] >= FEWEST_JOINED:
        shown = shown.sortby("value")
        ax.plot(shown["value"], shown["estimate"], color=COLORS[0])
        figures.band(ax, shown["value"], shown["lower"], shown["upper"], COLORS[0])
        ax.margins(x=0)
    else:
        places = np.arange(shown.sizes["value"])
        arms = np.abs([shown["estimate"] - shown["lower"], shown["upper"] - shown["estimate"]])
        ax.errorbar(places, shown["estimate"], yerr=arms, fmt="o", color=COLORS[0])
        ax.set_xticks(places, [level_label(value) for value in shown["value"].values], **LITERAL)
        ax.set_xlim(-0.5, len(places) - 0.5)
    name = "Standardised risk" + ("" if quantity == "risk" else f" {quantity}")
    held = f", at {risks.attrs['at']}" if "at" in risks.attrs else ""
    ax.set_xlabel(risks.attrs["variable"] + held, **LITERAL)
    span = f"from time {risks.attrs['since']:g} to" if "since" in risks.attrs else "by time"
    name += f" of {risks.attrs['outcome']}" if "outcome" in risks.attrs else ""
    ax.set_ylabel(f"{name} {span} {risks.attrs['time']:g}", **LITERAL)
    if quantity == "risk":
        ax.set_ylim(bottom=0)
    else:
        ax.axhline(float(quantity == "ratio"), **RULE)
    return ax


def goodness(both: xr.Dataset, by: str | None, ax: Axes | None) -> Axes:
    ax = figures.axes(ax)
    stepped: dict[str, Any] = {"drawstyle": "steps-post", "linewidth": 1, "alpha": 0.65}
    handles = {}
    for group, color in zip(both["group"].values, cycle(COLORS)):
        pair = both.sel(group=group)
        ax.plot(pair["time"], pair["turnbull"], color=color, **stepped)
        ax.plot(pair["time"], pair["fitted"], color=color, linestyle="--", linewidth=1.8)
        if by is not None:
            handles[f"{by} = {group}"] = Line2D([], [], color=color, linewidth=5)
    key = COLORS[0] if by is None else "0.2"
    handles["Weighted Turnbull"] = Line2D([], [], color=key, **stepped)
    handles["Model"] = Line2D([], [], color=key, linestyle="--", linewidth=1.8)
    ax.set(xlabel="Time", ylabel="Survival")
    ax.margins(x=0)
    figures.legend(ax, handles)
    return ax


def draws(stored: StoredFit, term: str | None, ax: Axes | None) -> Axes:
    from scipy.stats import gaussian_kde

    drawn, estimates = stored.draws, stored.estimates
    if not (names := stored.coefficient_names(term)):
        raise ArgumentError("There is no term to plot.")
    term = names[0]
    if estimates["se"].sel(term=term).isnull().any():
        raise UnavailableError(f"The spread of '{term}' {WITHHELD}")
    ax = figures.axes(ax)
    values = {name: drawn[name].sel(term=term).values[0] for name in estimates["estimator"].values}
    pooled = np.concatenate(list(values.values()))
    grid = np.linspace(pooled.min() - pooled.std() / 2, pooled.max() + pooled.std() / 2, 300)
    handles = {}
    for name, sample in values.items():
        density, color = gaussian_kde(sample), BY_ESTIMATOR[name][0]
        style: dict[str, Any] = {"color": color, "linestyle": "--" if name == "ipw" else "-"}
        fitted = estimates.sel(estimator=name, term=term)
        estimate, label = (
            float(fitted["estimate"]),
            f"{estimator_titles(stored)[name]}, SE {float(fitted['se']):.3g}",
        )
        (handles[label],) = ax.plot(grid, density(grid), **style)
        ax.fill_between(grid, density(grid), color=color, alpha=0.12, linewidth=0)
        ax.vlines(estimate, 0, density(estimate), linewidth=1, **style)
    ax.set_xlabel(f"Coefficient of {term}", **LITERAL)
    ax.set_ylabel("Density of the draws")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    figures.legend(ax, handles)
    return ax


def survival_curves(
    result: xr.Dataset, kind: str, bands: bool, at_risk: bool, ax: Axes | None
) -> Axes:
    result = result.sortby("time")
    result = result if "group" in result.dims else result.expand_dims("group")
    names, times = [str(name) for name in result["label"].values.ravel()], result["time"].values
    ax, handles = figures.axes(ax, 3.6 + 0.2 * (len(names) + 1) * at_risk), {}
    for k, (name, color, dash) in enumerate(zip(names, cycle(COLORS), cycle(DASHES))):
        ends = result[list(ENDS)].isel(group=k).to_dataarray().values
        ends = ends if kind == result.attrs["kind"] else 1 - ends
        (handles[name],) = ax.plot(times, ends[0], color=color, linestyle=dash)
        if bands:
            figures.band(ax, times, ends[1], ends[2], color)
    ax.set(xlabel="Time", ylabel=kind.capitalize())
    ax.margins(x=0)
    # The last few subjects, or a spike in one limit, would stretch the axis and flatten the rest.
    risks = result[list(ENDS)].to_dataarray().transpose("variable", "group", "time").values
    risks = risks if result.attrs["kind"] == "risk" else 1 - risks
    at_risk_now = result["sampled_at_risk"].transpose("group", "time").values
    enough = np.minimum(_FEW_AT_RISK, 0.1 * at_risk_now.max(axis=1, keepdims=True))
    estimates, *limits = np.nan_to_num(risks) * (at_risk_now >= enough)
    reach = np.quantile(np.maximum(*limits), 0.98, axis=1, method="higher").max() * bands
    top = min(1.1 * max(estimates.max(), reach), 1) or 1
    ax.set(ylim=(1 - top, 1) if kind == "survival" else (0, top))
    if len(names) > 1:
        figures.legend(ax, handles, result.attrs["by"])
    if at_risk:
        _numbers_at_risk(result, names, ax)
    return ax


def _numbers_at_risk(result: xr.Dataset, names: list[str], ax: Axes) -> None:
    times = result["time"].values
    ticks = round_times(times[0], times[-1])
    if not np.isin(ticks, times).all():  # the user chose the times
        ticks = times[:: 1 + len(times) // 8]
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> Text:
        style |= {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        offset = (shift, -46 - 13 * line)
        return ax.annotate(text, (time, 0), offset, size="small", **style, **LITERAL)

    write("Number at risk" + ", weighted" * result.attrs["weighted"], times[0], 0, weight="bold")
    counts = result["at_risk"].sel(time=ticks).values
    for line, (name, of_group, color) in enumerate(zip(names, counts, cycle(COLORS)), start=1):
        for tick, count in zip(ticks, of_group, strict=True):
            write(f"{count:,.0f}", tick, line, ha="center")
        write(name if len(names) > 1 else "", times[0], line, -24, ha="right", color=color)
