"""Predictions for new people: curves, the linear predictor, and quantiles of the event time."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula import combinations, thresholds
from icformula.errors import ArgumentError, check_choice, check_fraction, name_rows, warn
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.curves import (
    WITHHELD,
    Curves,
    Kind,
    refuse_too_many,
    share_of_risk,
)
from icformula.postestimation.incidence import ALIVE_AFTER, EVENT_FREE, Incidence, state_names
from icformula.postestimation.paths import encode_paths
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.memory import within_memory
from icformula.visits.history import History

PredictionKind = Literal[Kind, "linear", "states"]
ENDS = ("estimate", "lower", "upper")

_GRID_POINTS = 2000
_ROWS_AT_ONCE = 500


@within_memory
def predict(
    stored: StoredFit,
    newdata: Any,
    times: ArrayLike | None,
    kind: PredictionKind,
    level: float,
    estimator: str | None,
    since: float | None,
    history: History | None,
    outcome: Any = None,
) -> xr.Dataset:
    check_choice("kind", kind, get_args(PredictionKind))
    estimator, z = stored.estimator(estimator), critical_value(level)
    stored, curves = curves_of(stored, estimator, kind, outcome, history)
    frame, covariates = encode_paths(stored, newdata, history, since, times)
    curves, coords = curves.since(since, covariates), dict[str, Any]()
    if kind == "linear":
        if covariates.pieces is not None:
            raise ArgumentError(
                'kind="linear" needs covariates and effects that are constant, so it takes neither '
                "history= nor a model with period(). For the ratio in each period, use effects()."
            )
        band = curves.linear(covariates.matrix, covariates.offset, z)
    elif times is None:
        raise ArgumentError(f'kind="{kind}" needs times. Only kind="linear" has none.')
    else:
        times = coords["time"] = curves.checked_times(times, covariates)
        coords |= {"state": state_names(stored)} if kind == "states" else {}
        refuse_too_many(rows=len(frame), **{f"{name}s": len(coords[name]) for name in coords})
        _warn_of_early_times(stored, times)
        if since is None and kind != "hazard":
            since = common_start(stored, estimator, covariates.stratum, times.max())
            curves = curves.since(since, covariates)
        band = curves.band(covariates, times, "survival" if kind == "states" else kind, z)
        if kind == "states":
            others = (Incidence.of(stored, estimator, state) for state in coords["state"][1:])
            risks = [
                state.since(since, covariates).band(covariates, times, "risk", z)
                for state in others
            ]
            band = np.stack([band, *risks], axis=-1)
    _warn_of_withheld(np.isnan(band[1]).reshape(len(frame), -1).any(axis=1), frame)
    return _by_row(band, frame, coords, since, outcome, kind=kind, level=level, estimator=estimator)


def _warn_of_early_times(stored: StoredFit, times: Floats) -> None:
    """With a history, the hazard may be free before the first visit, which hardly shows it."""
    if stored.basis.jumps or stored.transitions or not stored.changes_with_time:
        return
    first_visit = stored.basis.first_visit
    if np.any((times > 0) & (times < first_visit)):
        text = (
            f"Hardly any event is found before time {first_visit:.3g}, so earlier risks rest on "
            "the shape of the baseline, and their intervals are too narrow. Report later ones."
        )
        warn(Note(text, "before_first_visit", serious=True))


def common_start(stored: StoredFit, estimator: str, strata: Ints, until: float) -> float | None:
    """The time from which risks in these strata can be compared, unless it is the cohort's start.

    A stratum's baseline starts at its own first entry. Where the strata start together, or so
    nearly that no risk by `until` shows it, each keeps its own start.
    """
    strata, hazards = np.unique(strata), []
    first_entry = stored.tree["baseline"].dataset["first_entry"].values
    earliest, latest = first_entry[strata].min(), float(first_entry[strata].max())
    if earliest == latest:
        return latest if latest > first_entry.min() else None
    for transition in stored.by_transition():
        curves = Curves.saved(transition, estimator)
        increments = curves.increments[strata]
        at_entry = np.sum(increments * curves.design_at_entry(first_entry[strata]), axis=1)
        hazards.append(curves.design(np.array([latest, until])) @ increments.T - at_entry)
    if (left_out := share_of_risk(*np.maximum(np.hstack(hazards), 0))) <= thresholds.RISK_LEFT_OUT:
        return None
    problem = (
        f"Subjects enter one of these strata from time {earliest:.6g}, but another only from "
        f"{latest:.6g}"
    )
    if latest >= min(until, Curves.saved(stored, estimator).horizon[strata].min()):
        raise ArgumentError(
            f"{problem}, so they cannot be compared over this span. Ask for each by itself."
        )
    text = (
        f"{problem}. So all these risks start then, for those who are event-free. To choose a "
        "later start, pass since=."
    )
    if left_out > thresholds.NOTABLE_RISK_LEFT_OUT:
        warn(Note(text, "common_start"))
    return latest


def curves_of(
    stored: StoredFit, estimator: str | None, kind: str, outcome: Any, history: History | None
) -> tuple[StoredFit, Curves]:
    """With several transitions, a probability needs them all, and anything else only its own."""
    if kind != "linear":
        stored.refuse_unless_it_takes(combinations.RISKS)
    if history is not None:
        stored.refuse_transitions("history=", "Give constant values in newdata.")
    if kind == "states":
        stored.require_transitions('kind="states"')
    if not stored.transitions or kind not in ("risk", "survival", "states"):
        transition = stored.of_outcome(outcome)
        return transition, Curves.saved(transition, estimator)
    if kind != "risk" and outcome is not None:
        raise ArgumentError(
            f'kind="{kind}" concerns all the outcomes, so it takes no outcome=. For the cumulative '
            'incidence of one, use kind="risk".'
        )
    return stored, Incidence.of(stored, estimator, outcome if kind == "risk" else EVENT_FREE)


@within_memory
def quantile(
    stored: StoredFit,
    newdata: Any,
    probs: ArrayLike,
    level: float,
    estimator: str | None,
    since: float | None,
    history: History | None,
    outcome: Any,
) -> xr.Dataset:
    """Each limit is the time at which a limit of the pointwise band reaches the risk."""
    shares = np.atleast_1d(probs)
    estimator, z = stored.estimator(estimator), critical_value(level)
    frame, covariates = encode_paths(stored, newdata, history, since)
    if outcome == ALIVE_AFTER:
        raise ArgumentError(
            f"The chance of being {outcome} rises and falls, so it has no quantiles."
        )
    refuse_too_many(rows=len(frame), probs=len(shares))
    for share in shares.tolist() or [None]:
        check_fraction("probs", share)
    curves = curves_of(stored, estimator, "risk", outcome, history)[1]
    if since is None:
        since = common_start(stored, estimator, covariates.stratum, curves.horizon.max())
    curves = curves.since(since, covariates)
    ends = np.empty((3, len(frame), len(shares)))
    withheld = np.zeros(len(frame), dtype=bool)
    for stratum in np.unique(covariates.stratum):
        rows, times = np.flatnonzero(covariates.stratum == stratum), _grid(curves, stratum)
        for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            band = curves.band(covariates.on(block), times, "cumulative_hazard", z)[[0, 2, 1]]
            for k, hazard in enumerate(-np.log1p(-shares)):
                ends[:, block, k] = _first_reached(band, times, hazard)
                # The band must exist near the estimate, or the limits would come from elsewhere.
                near = np.abs(band[0] - hazard).argmin(axis=1)
                lacking = block[np.isnan(band[1, np.arange(len(block)), near])]
                ends[1:, lacking, k], withheld[lacking] = np.nan, True
    _warn_of_withheld(withheld, frame)
    if (late := np.isnan(ends[0])).any():
        text = (
            f"A risk of {shares[late.any(axis=0)].min():g} is not reached within the follow-up in "
            f"{name_rows(late.any(axis=1), frame.index)}, so that time is missing. Ask for a "
            "smaller risk."
        )
        warn(Note(text, "risk_not_reached"))
    return _by_row(ends, frame, {"prob": shares}, since, outcome, level=level, estimator=estimator)


def _grid(curves: Curves, stratum: int) -> Floats:
    """As many times between each pair of knots, since knots are close where the curve bends."""
    start, end = curves.first_entry[stratum], curves.horizon[stratum]
    knots = np.unique(np.clip([start, *curves.basis.knots, end], start, end))
    return np.interp(np.linspace(0, len(knots) - 1, _GRID_POINTS), np.arange(len(knots)), knots)


def _first_reached(curves: Floats, times: Floats, height: float) -> Floats:
    """When each curve, with time on its last axis, first reaches the height. NaN is never."""
    reached = curves >= height
    after = reached.argmax(axis=-1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(curves, k[..., None], axis=-1)[..., 0] for k in (before, after))
    with np.errstate(all="ignore"):
        share = np.nan_to_num((height - low) / (high - low), posinf=0, neginf=0)
    crossing = times[before] + share * (times[after] - times[before])
    return np.where(reached.any(axis=-1), crossing, np.nan)


def _warn_of_withheld(withheld: Mask, frame: pd.DataFrame) -> None:
    if withheld.any():
        warn(Note(f"The interval for {name_rows(withheld, frame.index)} {WITHHELD}", "withheld"))


def _by_row(
    ends: Floats,
    frame: pd.DataFrame,
    coords: dict[str, Any],
    since: float | None,
    outcome: Any,
    **attrs: Any,
) -> xr.Dataset:
    coords = {"row": frame.index.to_flat_index().to_numpy(), **coords}
    attrs |= {} if since is None else {"since": float(since)}
    attrs |= {} if outcome is None else {"outcome": str(outcome)}
    variables = {name: (list(coords), array) for name, array in zip(ENDS, ends, strict=True)}
    return xr.Dataset(variables, coords, attrs)
