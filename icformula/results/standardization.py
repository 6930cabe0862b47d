"""Standardised risk: the cohort's mean risk if everyone had one value of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from icformula.arrays import Floats
from icformula.data.columns import is_missing
from icformula.engine.families import link, link_slope
from icformula.errors import ArgumentError, suggest
from icformula.results.curves import Curves
from icformula.results.subjects import Subjects

_FEW_VALUES = 10
_GRID_POINTS = 25


def standardize(
    subjects: Subjects,
    curves: Curves,
    estimator: str,
    variable: str,
    time: float,
    values: Sequence[Any] | None,
    reference: Any,
    z: float,
) -> xr.Dataset:
    kinds = subjects.matrix.encoding.kinds
    if not isinstance(variable, str) or variable not in kinds:
        raise ArgumentError(f"'{variable}' is not in the target model. {suggest(variable, kinds)}")
    for name, value in [("time", time), ("reference", reference)]:
        if np.ndim(value) != 0:
            raise ArgumentError(f"{name} is one value, not {value!r}.")
    settings = _default_values(subjects, variable) if values is None else pd.Series(values).tolist()
    if not settings:
        raise ArgumentError(f"Give at least one value of '{variable}'.")
    reference = settings[0] if reference is None else reference
    risks, covariance = _mean_risks(
        subjects, curves, estimator, variable, time, [*settings, reference]
    )
    if not np.all((risks > 0) & (risks < 1)):
        raise ArgumentError(f"The risk by time {time:g} is 0 or 1. Choose a time among the events.")

    risk, base = risks[:-1], risks[-1]
    own, shared, of_base = np.diag(covariance)[:-1], covariance[:-1, -1], covariance[-1, -1]
    signs = np.array([0, -z, z])[:, None]

    def margins(variance: Floats) -> Floats:
        return signs * np.sqrt(np.maximum(variance, 0))

    # Each interval is built on a scale that keeps it in range.
    difference = risk - base
    bands = [
        expit(logit(risk) + margins(own) / (risk * (1 - risk))),
        np.tanh(np.arctanh(difference) + margins(own - 2 * shared + of_base) / (1 - difference**2)),
        risk
        / base
        * np.exp(margins(own / risk**2 - 2 * shared / (risk * base) + of_base / base**2)),
    ]
    ends = zip(["estimate", "lower", "upper"], np.stack(bands, axis=1), strict=True)
    return xr.Dataset(
        {name: (("quantity", "value"), end) for name, end in ends},
        {"quantity": ["risk", "difference", "ratio"], "value": settings},
        {
            "variable": variable,
            "time": float(time),
            "reference": str(reference),
            "estimator": estimator,
        },
    )


def _default_values(subjects: Subjects, variable: str) -> list[Any]:
    if kind := subjects.matrix.encoding.kinds[variable]:
        return kind["levels"]
    sampling = subjects.cohort.plan.sampling
    seen = subjects.cohort.frame[variable].iloc[sampling.sampled_rows].astype(float)
    if (
        seen.nunique() <= _FEW_VALUES
        or variable in subjects.matrix.encoding.terms.declared_factors()
    ):
        return sorted(seen.unique().tolist())
    weights = sampling.row_weights[sampling.sampled_rows]
    ends = np.quantile(seen.to_numpy(), [0.025, 0.975], weights=weights, method="inverted_cdf")
    return np.linspace(ends[0], ends[1], _GRID_POINTS).tolist()


def _mean_risks(
    subjects: Subjects,
    curves: Curves,
    estimator: str,
    variable: str,
    time: float,
    settings: list[Any],
) -> tuple[Floats, Floats]:
    """The mean risk under each setting, and their covariance."""
    cohort, encoding = subjects.cohort, subjects.matrix.encoding
    sampling, others = cohort.plan.sampling, [name for name in encoding.kinds if name != variable]
    # If the other covariates are known for everyone, the cohort itself is the best average.
    whole = cohort.plan.no_update is None and not any(
        name in cohort.plan.expensive or is_missing(cohort.frame[name]).any() for name in others
    )
    rows = np.arange(len(cohort.frame)) if whole else sampling.sampled_rows
    share = 1 / np.bincount(sampling.subject)[sampling.subject[rows]]  # each subject counts once
    weights = share if whole else share * sampling.row_weights[rows]
    table = cohort.frame[others].iloc[rows]

    means, gradients, deviations = [], [], []
    for setting in settings:
        covariates = encoding.apply(table.assign(**{variable: setting}), cohort.context)
        risk, gradient = np.empty(len(rows)), np.zeros(len(curves.covariance))
        for piece in curves.pieces(covariates, curves.checked_times(time, covariates), False):
            load = piece.value[:, 0]
            risk[piece.rows] = own = -np.expm1(-link(curves.family, load))
            pull = weights[piece.rows] / weights.sum() * (1 - own) * link_slope(curves.family, load)
            gradient[: len(curves.center)] += pull * piece.by_predictor[:, 0] @ piece.centred
            for factor, design in piece.by_baseline:
                gradient[piece.increments] += pull @ factor @ design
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
    return np.array(means), covariance
