"""Predictions for new people: curves, the linear predictor, and quantiles of the event time."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula.errors import ArgumentError, check_choice, check_fraction, name_rows, warn
from icformula.inference.wald import critical_value
from icformula.postestimation.curves import WITHHELD, Curves, Kind
from icformula.postestimation.incidence import ALIVE_AFTER, EVENT_FREE, Incidence, state_names
from icformula.postestimation.paths import encode_paths
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Mask
from icformula.visits.history import History

PredictionKind = Literal[Kind, "linear", "states"]
ENDS = ("estimate", "lower", "upper")

_GRID_POINTS = 2000
_ROWS_AT_ONCE = 500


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
        coords["time"] = curves.checked_times(times, covariates)
        band = curves.band(covariates, coords["time"], "survival" if kind == "states" else kind, z)
    if kind == "states":
        coords["state"] = state_names(stored)
        others = (Incidence.of(stored, estimator, own) for own in coords["state"][1:])
        risks = [
            own.since(since, covariates).band(covariates, coords["time"], "risk", z)
            for own in others
        ]
        band = np.stack([band, *risks], axis=-1)
    _warn_of_withheld(np.isnan(band[1]).reshape(len(frame), -1).any(axis=1), frame)
    return _by_row(band, frame, coords, since, outcome, kind=kind, level=level, estimator=estimator)


def curves_of(
    stored: StoredFit, estimator: str | None, kind: str, outcome: Any, history: History | None
) -> tuple[StoredFit, Curves]:
    """With several transitions, a probability needs them all, and anything else only its own."""
    if history is not None:
        stored.refuse_transitions("history=", "Give constant values in newdata.")
    if kind == "states":
        stored.require_transitions('kind="states"')
    if not stored.transitions or kind not in ("risk", "survival", "states"):
        own = stored.of_outcome(outcome)
        return own, Curves.saved(own, estimator)
    if kind != "risk" and outcome is not None:
        raise ArgumentError(
            f'kind="{kind}" concerns all the outcomes, so it takes no outcome=. For the cumulative '
            'incidence of one, use kind="risk".'
        )
    return stored, Incidence.of(stored, estimator, outcome if kind == "risk" else EVENT_FREE)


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
    for share in shares.tolist() or [None]:
        check_fraction("probs", share)
    estimator, z = stored.estimator(estimator), critical_value(level)
    frame, covariates = encode_paths(stored, newdata, history, since)
    if outcome == ALIVE_AFTER:
        raise ArgumentError(
            f"The chance of being {outcome} rises and falls, so it has no quantiles."
        )
    curves = curves_of(stored, estimator, "risk", outcome, history)[1].since(since, covariates)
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
        warn(
            f"A risk of {shares[late.any(axis=0)].min():g} is not reached within the follow-up in "
            f"{name_rows(late.any(axis=1), frame.index)}, so that time is missing. Ask for a "
            "smaller risk."
        )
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
        warn(f"The interval for {name_rows(withheld, frame.index)} {WITHHELD}")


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
    variables = {name: (list(coords), own) for name, own in zip(ENDS, ends, strict=True)}
    return xr.Dataset(variables, coords, attrs)
