"""Standardised risk: the cohort's mean risk if everyone had one value of a covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from icformula.errors import ArgumentError, DataError, quote, suggest, warn
from icformula.formula.expression import TIME
from icformula.inference.reliability import is_doubtful
from icformula.inference.wald import critical_value
from icformula.postestimation.curves import WITHHELD, Curves, Slopes
from icformula.postestimation.incidence import Incidence
from icformula.postestimation.periods import find_paths, is_split
from icformula.postestimation.prediction import ENDS, curves_of
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.postestimation.settings import (
    checked_settings,
    covariates_until,
    setting_by_piece,
    setting_name,
)
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats

Quantity = Literal["risk", "difference", "ratio"]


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
    outcome: Any,
) -> xr.Dataset:
    estimator, z = stored.estimator(estimator), critical_value(level)
    curves, subjects = curves_of(stored, estimator, "risk", outcome, None)[1], rejoin(stored, data)
    kinds = [name for name in subjects.matrix.encoding.kinds if name != TIME]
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
    start = curves.first_entry.min() if since is None else since
    *settings, reference = checked_settings(subjects, variable, values, reference, start)
    risks, covariance, shifts = _mean_risks(
        subjects, curves, estimator, variable, (since, time), [*settings, reference]
    )
    if not np.all((risks > 0) & (risks < 1)):
        raise ArgumentError(f"The risk by time {time:g} is 0 or 1. Choose a time among the events.")

    names = [setting_name(setting) for setting in settings]
    names = list(map(str, names)) if any(isinstance(own, Mapping) for own in settings) else names
    risk, base = risks[:-1], risks[-1]
    own, shared, of_base = np.diag(covariance)[:-1], covariance[:-1, -1], covariance[-1, -1]
    signs = np.array([0, -z, z])[:, None]
    differs = np.array([one != reference for one in settings])  # or rounding leaves a variance

    def margins(variance: Floats, doubt: Floats) -> Floats:
        se = np.sqrt(np.maximum(variance, 0))
        return np.where(is_doubtful(doubt, se) & (se > 0) & (signs != 0), np.nan, signs * se)

    # Each interval is built on a scale that keeps it in range.
    difference, relative = risk - base, shifts / risks[:, None]
    of_risk = margins(own, shifts[:-1])
    of_difference = margins(differs * (own - 2 * shared + of_base), shifts[:-1] - shifts[-1])
    of_log_ratio = margins(
        differs * (own / risk**2 - 2 * shared / (risk * base) + of_base / base**2),
        relative[:-1] - relative[-1],
    )
    bands = [
        expit(logit(risk) + of_risk / (risk * (1 - risk))),
        np.tanh(np.arctanh(difference) + of_difference / (1 - difference**2)),
        risk / base * np.exp(of_log_ratio),
    ]
    if len(withheld := np.flatnonzero(np.isnan(bands).any(axis=(0, 1)))):
        named = quote(names[k] for k in withheld)
        warn(f"An interval where '{variable}' is {named} {WITHHELD}")
    ends = zip(ENDS, np.stack(bands, axis=1), strict=True)
    return xr.Dataset(
        {name: (("quantity", "value"), end) for name, end in ends},
        {"quantity": list(get_args(Quantity)), "value": names},
        {
            "variable": variable,
            "time": float(time),
            "reference": str(setting_name(reference)),
            "estimator": estimator,
            "level": level,
            **({} if since is None else {"since": since}),
            **({} if outcome is None else {"outcome": str(outcome)}),
        },
    )


def _as_time(time: Any) -> float:
    if np.asarray(time).dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return float(time)
    raise ArgumentError(f"Times must be numbers, not {time!r}.")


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
    sampling, others = (
        cohort.plan.sampling,
        [n for n in encoding.kinds if n not in (variable, TIME)],
    )
    # If the other covariates are known for everyone, the cohort itself is the best average.
    whole = cohort.is_known_for_everyone(others)
    rows = np.arange(len(cohort.frame)) if whole else cohort.target_rows
    rows, periods = find_paths(cohort, rows, others, time)
    subject = sampling.subject[rows]
    share = 1 / np.bincount(subject)[subject]  # each subject counts once
    weights = share * (sampling.whole_weights if whole else sampling.fit_weights)[rows]
    table, pieces = covariates_until(cohort, rows, others, settings, time)
    if pieces is not None or len(periods) > 1 or is_split(cohort):
        cure = "Give each subject one row, and the variable constant values."
        subjects.stored.refuse_transitions("A standardised risk along a path or split rows", cure)
    if pieces is not None and (len(periods) > 1 or is_split(cohort)):
        raise DataError(
            "The follow-up is split into rows, so a standardised risk cannot also follow a "
            "history, period() or a path. Give each subject one row, and put the changes in "
            "history=."
        )
    stops = [*(period.start for period in periods[1:]), time]

    means, gradients, deviations = [], [], []
    for setting in settings:
        # The cumulative hazard is the sum, over periods, of its rise at that period's covariates.
        parts: list[tuple[int, Slopes]] = []
        for period, stop in zip(periods, stops, strict=True):
            if since is not None and stop <= since:
                continue
            values = table.assign(**{variable: setting_by_piece(setting, pieces)}, **period.values)
            covariates = encoding.apply(values, cohort.context, pieces)
            # The end of a period was rounded, and may lie just past the end of its stratum.
            curves.checked_times(stop if period is periods[-1] else stop - 1e-9, covariates)
            ends = {1: np.array([stop])}
            if isinstance(curves, Incidence):  # it is no difference of cumulative hazards
                curves = curves.since(since, covariates)
            elif since is not None and since >= period.start:
                ends[-1] = curves.checked_times(since, covariates)
            elif period.start > 0:
                ends[-1] = np.array([period.start])
            for sign, end in ends.items():
                parts += [(sign, own) for own in curves.slopes(covariates, end, False)]
        risk, gradient = _risks_and_gradient(curves, parts, weights / weights.sum())
        means.append(np.average(risk, weights=weights))
        gradients.append(gradient)
        deviations.append(share * (risk - means[-1]) / weights.sum())

    # The fit's own covariance, plus what averaging over a finite cohort adds to it.
    jacobian = np.array(gradients)
    influence_of = sampling.whole_influence if whole else sampling.influence
    of_average = influence_of(np.array(deviations).T, rows)
    cross = jacobian @ (subjects.influence(estimator).T @ of_average)
    covariance = (
        jacobian @ curves.covariance @ jacobian.T + cross + cross.T + of_average.T @ of_average
    )
    return np.array(means), covariance, jacobian @ curves.doubt


def _risks_and_gradient(
    curves: Curves, parts: list[tuple[int, Slopes]], weights: Floats
) -> tuple[Floats, Floats]:
    """Each row's risk, 1 - exp(-H), and the gradient of their weighted sum by the parameters.

    The cumulative hazard H is the sum of sign * link(load) over the `parts`.
    """
    hazard = np.zeros(len(weights))
    for sign, own in parts:
        hazard[own.rows] += sign * curves.family.link(own.value[:, 0])
    by_hazard = weights * np.exp(-hazard)
    gradient = np.zeros(len(curves.covariance))
    for sign, own in parts:
        by_load = sign * by_hazard[own.rows] * curves.family.link_slope(own.value[:, 0])
        gradient[own.parameters] += by_load @ own.gradient[:, 0]
    return -np.expm1(-hazard), gradient
