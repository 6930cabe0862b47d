"""Standardised risk: the cohort's mean risk if everyone had one value of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from icformula.arrays import Floats
from icformula.errors import ArgumentError, quote, suggest, warn
from icformula.inference.reliability import is_doubtful
from icformula.inference.wald import critical_value
from icformula.postestimation.curves import WITHHELD, Curves, Piece
from icformula.postestimation.periods import find_paths
from icformula.postestimation.prediction import ENDS
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.storage.stored_fit import StoredFit

Quantity = Literal["risk", "difference", "ratio"]

_FEW_VALUES = 10
_GRID_POINTS = 25


def standardize(
    stored: StoredFit,
    data: Any,
    variable: str,
    time: float,
    values: Sequence[Any] | None,
    reference: Any,
    level: float,
    estimator: str | None,
    since: float | None,
) -> xr.Dataset:
    estimator, z = stored.estimator(estimator), critical_value(level)
    curves, subjects = Curves.saved(stored, estimator), rejoin(stored, data)
    kinds = subjects.matrix.encoding.kinds
    if not isinstance(variable, str) or variable not in kinds:
        raise ArgumentError(f"'{variable}' is not in the target model. {suggest(variable, kinds)}")
    for name, value in [
        ("time", time),
        ("since", 0 if since is None else since),
        ("reference", reference),
    ]:
        if np.ndim(value) != 0:
            raise ArgumentError(f"{name} is one value, not {value!r}.")
    time, since = _as_time(time), None if since is None else _as_time(since)
    if since is not None and since >= time:
        raise ArgumentError(f"since={since:g} must come before time={time:g}.")
    settings = _default_values(subjects, variable) if values is None else pd.Series(values).tolist()
    if not settings:
        raise ArgumentError(f"Give at least one value of '{variable}'.")
    reference = settings[0] if reference is None else reference
    risks, covariance, shifts = _mean_risks(
        subjects, curves, estimator, variable, (since, time), [*settings, reference]
    )
    if not np.all((risks > 0) & (risks < 1)):
        raise ArgumentError(f"The risk by time {time:g} is 0 or 1. Choose a time among the events.")

    risk, base = risks[:-1], risks[-1]
    own, shared, of_base = np.diag(covariance)[:-1], covariance[:-1, -1], covariance[-1, -1]
    signs = np.array([0, -z, z])[:, None]

    def margins(variance: Floats, doubt: Floats) -> Floats:
        se = np.sqrt(np.maximum(variance, 0))
        return np.where(is_doubtful(doubt, se) & (se > 0) & (signs != 0), np.nan, signs * se)

    # Each interval is built on a scale that keeps it in range.
    difference, relative = risk - base, shifts / risks[:, None]
    of_risk = margins(own, shifts[:-1])
    of_difference = margins(own - 2 * shared + of_base, shifts[:-1] - shifts[-1])
    of_log_ratio = margins(
        own / risk**2 - 2 * shared / (risk * base) + of_base / base**2, relative[:-1] - relative[-1]
    )
    bands = [
        expit(logit(risk) + of_risk / (risk * (1 - risk))),
        np.tanh(np.arctanh(difference) + of_difference / (1 - difference**2)),
        risk / base * np.exp(of_log_ratio),
    ]
    if len(withheld := np.flatnonzero(np.isnan(bands).any(axis=(0, 1)))):
        named = quote(settings[k] for k in withheld)
        warn(f"An interval where '{variable}' is {named} {WITHHELD}")
    ends = zip(ENDS, np.stack(bands, axis=1), strict=True)
    return xr.Dataset(
        {name: (("quantity", "value"), end) for name, end in ends},
        {"quantity": list(get_args(Quantity)), "value": settings},
        {
            "variable": variable,
            "time": float(time),
            "reference": str(reference),
            "estimator": estimator,
            "level": level,
            **({} if since is None else {"since": since}),
        },
    )


def _as_time(time: Any) -> float:
    if np.asarray(time).dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return float(time)
    raise ArgumentError(f"Times must be numbers, not {time!r}.")


def _default_values(subjects: Subjects, variable: str) -> list[Any]:
    if kind := subjects.matrix.encoding.kinds[variable]:
        return kind["levels"]
    if variable in subjects.matrix.encoding.dates:
        raise ArgumentError(f"'{variable}' holds dates or durations. Choose some in values=.")
    rows = subjects.cohort.target_rows
    seen = subjects.cohort.frame[variable].iloc[rows].astype(float)
    if (
        seen.nunique() <= _FEW_VALUES
        or variable in subjects.matrix.encoding.terms.declared_factors()
    ):
        return sorted(seen.unique().tolist())
    weights = subjects.cohort.plan.sampling.row_weights[rows]
    ends = np.quantile(seen.to_numpy(), [0.025, 0.975], weights=weights, method="inverted_cdf")
    return np.linspace(ends[0], ends[1], _GRID_POINTS).tolist()


def _mean_risks(
    subjects: Subjects,
    curves: Curves,
    estimator: str,
    variable: str,
    window: tuple[float | None, float],
    settings: list[Any],
) -> tuple[Floats, Floats, Floats]:
    """The mean risk under each setting, their covariance, and their doubtful directions."""
    cohort, encoding, (since, time) = subjects.cohort, subjects.matrix.encoding, window
    sampling, others = cohort.plan.sampling, [name for name in encoding.kinds if name != variable]
    # If the other covariates are known for everyone, the cohort itself is the best average.
    is_incomplete = any(cohort.table.missing(name).any() for name in others)
    whole = not (is_incomplete or cohort.population.needs_weights(others))
    rows = np.arange(len(cohort.frame)) if whole else cohort.target_rows
    rows, periods = find_paths(cohort, rows, others, time)
    subject = sampling.subject[rows]
    share = 1 / np.bincount(subject)[subject]  # each subject counts once
    weights = share if whole else share * sampling.row_weights[rows]
    table = cohort.frame[others].iloc[rows]
    stops = [*(period.start for period in periods[1:]), time]

    means, gradients, deviations = [], [], []
    for setting in settings:
        # The cumulative hazard is the sum, over periods, of its rise at that period's covariates.
        parts: list[tuple[int, Piece]] = []
        for period, stop in zip(periods, stops, strict=True):
            if since is not None and stop <= since:
                continue
            values = table.assign(**{variable: setting}, **period.values)
            covariates = encoding.apply(values, cohort.context)
            # The end of a period was rounded, and may lie just past the end of its stratum.
            curves.checked_times(stop if period is periods[-1] else stop - 1e-9, covariates)
            ends = {1: np.array([stop])}
            if since is not None and since >= period.start:
                ends[-1] = curves.checked_times(since, covariates)
            elif period.start > 0:
                ends[-1] = np.array([period.start])
            for sign, end in ends.items():
                parts += [(sign, piece) for piece in curves.pieces(covariates, end, False)]
        risk, gradient = _risks_and_gradient(curves, parts, weights / weights.sum())
        means.append(np.average(risk, weights=weights))
        gradients.append(gradient)
        deviations.append(share * (risk - means[-1]) / weights.sum())

    # The fit's own covariance, plus what averaging over a finite cohort adds to it.
    jacobian = np.array(gradients)
    of_average = (sampling.total if whole else sampling.influence)(np.array(deviations).T, rows)
    cross = jacobian @ (subjects.influence(estimator).T @ of_average)
    covariance = (
        jacobian @ curves.covariance @ jacobian.T + cross + cross.T + of_average.T @ of_average
    )
    return np.array(means), covariance, jacobian @ curves.doubt


def _risks_and_gradient(
    curves: Curves, parts: list[tuple[int, Piece]], weights: Floats
) -> tuple[Floats, Floats]:
    """Each row's risk, 1 - exp(-H), and the gradient of their weighted sum by the parameters.

    The cumulative hazard H is the sum of sign * link(load) over the `parts`.
    """
    hazard = np.zeros(len(weights))
    for sign, piece in parts:
        hazard[piece.rows] += sign * curves.family.link(piece.value[:, 0])
    by_hazard = weights * np.exp(-hazard)
    gradient = np.zeros(len(curves.covariance))
    for sign, piece in parts:
        by_load = sign * by_hazard[piece.rows] * curves.family.link_slope(piece.value[:, 0])
        gradient[: len(curves.center)] += by_load * piece.by_predictor[:, 0] @ piece.centred
        for factor, design in piece.by_baseline:
            gradient[piece.increments] += by_load @ factor @ design
    return -np.expm1(-hazard), gradient
