"""The concordance and the AUC of a fit on its cohort, and its gain over another fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from icformula import combinations, thresholds
from icformula.engine.covariates import Covariates
from icformula.engine.families import as_family
from icformula.engine.scaling import redundant_columns
from icformula.engine.solution import Solution
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    name_rows,
    warn,
)
from icformula.inference.discrimination import Measure, auc, concordance
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.curves import Curves
from icformula.postestimation.periods import is_split
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import repeated
from icformula.utils.parallel import one_blas_thread

_MOST_GROUPS = 4
_EVENTS_PER_INCREMENT = 15


def discrimination(
    stored: StoredFit,
    times: Any,
    data: Any,
    other: StoredFit | None,
    since: float | None,
    level: float,
    estimator: str | None,
) -> xr.Dataset:
    estimator, z = stored.estimator(estimator), critical_value(level)
    for model in filter(None, [stored, other]):
        model.refuse_unless_it_takes(combinations.DISCRIMINATION)
    if not stored.columns:
        raise ArgumentError("A model without covariates gives everyone the same risk.")
    curves, subjects = Curves.saved(stored, estimator), rejoin(stored, data)
    cohort, covariates = subjects.cohort, subjects.matrix.covariates
    scores, stratum = [_score(curves, covariates)], covariates.stratum
    if other is not None:
        of_other = _encode_for(other, subjects, data)
        scores.append(
            _score(
                Curves.saved(other, estimator if estimator in other.estimators else None),
                of_other,
            )
        )
        stratum = stratum * of_other.n_strata + of_other.stratum

    sampling, outcomes = cohort.sampling, cohort.outcomes[covariates.rows]
    weights = sampling.fit_weights[covariates.rows]
    measures = [[concordance(outcomes, score, weights, stratum)] for score in scores]
    horizons = np.empty(0)
    if times is not None:
        horizons = curves.since(since, covariates).checked_times(times, covariates)
        start = _checked_start(subjects, since, horizons)
        with one_blas_thread():
            status = _status_model(subjects, scores)
        order = np.searchsorted(covariates.rows, status.layout.rows)
        for score, found in zip(scores, measures, strict=True):
            for time in horizons:
                measure = auc(status, score[order], stratum[order], start, time)
                found.append(replace(measure, influence=measure.influence[np.argsort(order)]))
    _warn_of_few_cases(stored)

    def standard_errors(influences: Floats) -> Floats:
        return np.linalg.norm(
            sampling.by_cluster(sampling.influence(influences.T, covariates.rows)), axis=0
        )

    values, influences = _as_arrays(measures)
    se = np.array([standard_errors(influence) for influence in influences])
    with np.errstate(all="ignore"):
        margins = np.array([-z, z])[:, None, None] * se / (values * (1 - values))
        table = np.array([values, se, *expit(logit(values) + margins)])
    if other is not None:
        gain, error = values[0] - values[1], standard_errors(influences[0] - influences[1])
        gains = np.array([gain, error, gain - z * error, gain + z * error])
        table = np.concatenate([table, gains[:, None]], axis=1)

    names = ["estimate", "se", "lower", "upper"]
    result = xr.Dataset(
        {name: (("model", "measure"), values) for name, values in zip(names, table, strict=True)},
        {
            "model": ["fit", "versus", "gain"][: table.shape[1]],
            "measure": ["concordance", *(f"AUC at {time:g}" for time in horizons)],
        },
        {"estimator": estimator, "level": level} | ({} if since is None else {"since": since}),
    )
    return result.squeeze("model", drop=True) if other is None else result


def _score(curves: Curves, covariates: Covariates) -> Floats:
    offset = 0 if covariates.offset is None else covariates.offset
    return (covariates.matrix - curves.center) @ curves.coefficients + offset


def _as_arrays(measures: list[list[Measure]]) -> tuple[Floats, Floats]:
    values = np.array([[measure.value for measure in of_model] for of_model in measures])
    if np.isnan(values).any():
        raise DataError("No stratum has two subjects whose order of events is known. Merge strata.")
    return values, np.array([[measure.influence for measure in of_model] for of_model in measures])


def _encode_for(other: StoredFit, subjects: Subjects, data: Any) -> Covariates:
    """The other model's matrix, on this fit's rows."""
    cohort, rows = subjects.cohort, subjects.matrix.covariates.rows
    data = data[0] if isinstance(data, tuple) else data
    frame = cohort.frame.iloc[rows] if data is None else as_frame(data).iloc[cohort.positions[rows]]
    table = Table(frame)
    for name in other.encoding.kinds:
        if name not in table.names and data is None:
            raise DataError(
                f"The other model needs '{name}', which this fit did not keep. Pass data=."
            )
        if (missing := table.missing(name)).any():
            raise DataError(
                f"The other model needs '{name}', which is missing in "
                f"{name_rows(missing, table.labels)} of this fit. Call discrimination() on the "
                "larger model, and pass the smaller one as versus=."
            )
    return other.encode(frame)[1]


def _checked_start(subjects: Subjects, since: float | None, times: Floats) -> float:
    cohort = subjects.cohort
    if is_split(cohort):
        raise DataError(
            "The follow-up is split into rows, so a subject has no single score, and the AUC is "
            "not defined. Leave times out for the concordance alone."
        )
    outcomes = cohort.outcomes[subjects.matrix.covariates.rows]
    if since is None and outcomes.entry.any():
        raise ArgumentError(
            "Subjects enter at different times, so the AUC needs a start. Pass since=, and it is "
            "for those who had entered and were event-free then."
        )
    start = float(since or 0)
    outcomes = outcomes[(outcomes.entry <= start) & (outcomes.right > start)]
    for time in times:
        counts = outcomes.count(outcomes.right <= time), outcomes.count(outcomes.left >= time)
        problem = (
            f"By time {time:g}, {counts[0]} sampled subjects are known to have had the event, and "
            f"{counts[1]} to be free of it"
        )
        if min(counts) < thresholds.FEW:
            raise ArgumentError(f"{problem}. That is too few for an AUC: choose another time.")
        if min(counts) < thresholds.ROUGH_AUC:
            warn(Note(f"{problem}, so the interval of that AUC is only rough.", "rough_auc"))
    return start


def _warn_of_few_cases(stored: StoredFit) -> None:
    n_cases, n_terms = stored.profile["cases"], len(stored.columns)
    if n_terms > 1 and n_cases < thresholds.OPTIMISTIC_CASES * n_terms:
        text = (
            f"The model has {n_cases / n_terms:.2g} cases for each coefficient, and is judged on "
            "the data that it was fitted to. It would discriminate less well on new subjects."
        )
        warn(Note(text, "optimistic"))


def _status_model(subjects: Subjects, scores: list[Floats]) -> Solution:
    """A Cox model of the event time given the scores, for the subjects whose status is open.

    It should hold even if the user's model does not. So the first score is cut into up to four
    groups with equally many cases, each with its own baseline. A model's own strata take their
    place.
    """
    cohort, fitted = subjects.cohort, subjects.matrix.covariates
    fitter = replace(subjects.shared.fitter, family=as_family("ph"), likelihood="sieve")
    outcomes = cohort.outcomes[fitted.rows]
    of_cases = repeated(scores[0][outcomes.is_event], outcomes[outcomes.is_event].counts)
    n_groups = np.clip(
        len(of_cases) // (_EVENTS_PER_INCREMENT * fitter.bases[0].size), 1, _MOST_GROUPS
    )
    cuts = np.quantile(of_cases, np.arange(1, n_groups) / n_groups, method="lower")
    by_score = np.searchsorted(np.unique(cuts[cuts < of_cases.max()]) + 1e-9, scores[0])

    def fit(group: Ints) -> Solution:
        matrix = np.column_stack(scores)
        covariates = Covariates(fitted.rows, matrix, None, group, int(group.max()) + 1)
        covariates = covariates.without(list(redundant_columns(matrix, group)))
        return fitter.fit(covariates, cohort.sampling.fit_weights)

    for group in (fitted.stratum if fitted.n_strata > 1 else by_score, np.zeros_like(by_score)):
        if (solution := fit(group)).converged:
            return solution
    raise ConvergenceError("The AUC needs a model of the event time given the score, which failed.")
