"""The concordance and the AUC of a fit on a cohort, and its gain over another fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from icformula import combinations, thresholds
from icformula.cohort.cohort import Cohort
from icformula.design.designs import load_design
from icformula.engine.covariates import Covariates
from icformula.engine.outcomes import Outcomes
from icformula.errors import ArgumentError, DataError, DesignError, name_rows, warn
from icformula.estimation.fitter import Fitter
from icformula.estimation.request import Missing
from icformula.inference.discrimination import auc, concordance
from icformula.inference.status import Measure, Status
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.curves import Curves
from icformula.postestimation.other_cohort import other_cohort
from icformula.postestimation.periods import is_split
from icformula.postestimation.rejoin import rejoin
from icformula.postestimation.status_model import own_fitter, score_covariates, status_model
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Mask
from icformula.utils.parallel import one_blas_thread

COLUMNS = ["estimate", "se", "lower", "upper"]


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
    data = data[0] if isinstance(data, tuple) else data
    curves, (cohort, covariates, fitter) = Curves.saved(stored, estimator), _join(stored, data)
    if not stored.columns and covariates.offset is None:
        raise ArgumentError("A model without covariates gives everyone the same risk.")
    scores, stratum, rows = [score(curves, covariates)], covariates.stratum, cohort.target_rows
    if other is not None:
        frame = cohort.frame if data is None else as_frame(data).iloc[cohort.positions]
        _refuse_not_kept(other, frame, data)
        refuse_gaps(other, frame.iloc[rows], "discrimination")
        of_other = other.encode(frame.iloc[rows])[1]
        shared = estimator if estimator in other.estimators else None
        scores.append(score(Curves.saved(other, shared), of_other))
        stratum = stratum * of_other.n_strata + of_other.stratum

    outcomes, weights = cohort.outcomes[rows], cohort.sampling.fit_weights[rows]
    measures = {"concordance": [concordance(outcomes, one, weights, stratum) for one in scores]}
    names = ["concordance"]
    if times is not None:
        horizons = curves.since(since, covariates).checked_times(times, covariates)
        start = np.full(len(rows), _checked_start(cohort, since))
        entered = outcomes.entry <= start
        for time in horizons:
            for note in count_notes(outcomes, start, 0 * start + time, entered, time):
                warn(note)
        with one_blas_thread():
            of_cohort = fitter or own_fitter(
                cohort, score_covariates(cohort, scores, (), 0 * stratum)
            )
            timing = status_model(of_cohort, scores, covariates.stratum)
        for time in horizons:
            status = Status.between(timing, start, 0 * start + time, entered)
            names.append(f"AUC at {time:g}")
            measures[names[-1]] = [auc(status, one, stratum) for one in scores]
    if fitter is not None:
        _warn_of_few_cases(stored)

    table = np.array([pair_rows(cohort, measures[name], z) for name in names]).T
    result = xr.Dataset(
        {name: (("model", "measure"), values) for name, values in zip(COLUMNS, table, strict=True)},
        {"model": ["fit", "versus", "gain"][: table.shape[1]], "measure": names},
        {"estimator": estimator, "level": level, "cohort": "other" if fitter is None else "fitted"}
        | ({} if since is None else {"since": since}),
    )
    return result.squeeze("model", drop=True) if other is None else result


def score(curves: Curves, covariates: Covariates) -> Floats:
    """The linear predictor, centred on the fit's cases."""
    offset = 0 if covariates.offset is None else covariates.offset - curves.offset_center
    return (covariates.matrix - curves.center) @ curves.coefficients + offset


def interval(cohort: Cohort, measure: Measure, z: float, scale: str = "plain") -> list[float]:
    """The values of COLUMNS. The interval is symmetric on a "plain", "log" or "logit" scale."""
    sampling, value = cohort.sampling, np.float64(measure.value)
    influence = sampling.influence(measure.influence[:, None], cohort.target_rows)
    se = float(np.linalg.norm(sampling.by_cluster(influence)))
    margins = np.array([-z, z]) * se
    with np.errstate(all="ignore"):
        limits = {
            "plain": value + margins,
            "log": value * np.exp(margins / value),
            "logit": expit(logit(value) + margins / (value * (1 - value))),
        }
    return [value, se, *limits[scale]]


def pair_rows(cohort: Cohort, measures: Sequence[Measure], z: float) -> list[list[float]]:
    """For a concordance or an AUC: the interval of each model, and of any gain."""
    if any(np.isnan(measure.value) for measure in measures):
        raise DataError("No stratum has two subjects whose order of events is known. Merge strata.")
    rows = [interval(cohort, measure, z, "logit") for measure in measures]
    return rows + [interval(cohort, measures[0] - other, z) for other in measures[1:]]


def refuse_gaps(other: StoredFit, frame: pd.DataFrame, method: str) -> None:
    """`frame` has the rows on which the first model is judged."""
    table = Table(frame)
    for name in other.encoding.kinds:
        if (missing := table.missing(name)).any():
            raise DataError(
                f"The other model needs '{name}', which is missing in "
                f"{name_rows(missing, table.labels)} of this fit. Call {method}() on the "
                "larger model, and pass the smaller one as versus=."
            )


def refuse_split(cohort: Cohort) -> None:
    if is_split(cohort):
        raise DataError(
            "The follow-up is split into rows, so a subject has no single score, and the AUC is "
            "not defined. Leave times out for the concordance alone."
        )


def count_notes(
    outcomes: Outcomes, start: Floats, end: Floats, counted: Mask, time: float
) -> list[Note]:
    """Or a refusal, if hardly any row is known to be a case, or to be a control."""
    counted = counted & (outcomes.right > start)
    counts = [
        outcomes.count(counted & is_so) for is_so in (outcomes.right <= end, outcomes.left >= end)
    ]
    problem = (
        f"By time {time:g}, {counts[0]} sampled subjects are known to have had the event, and "
        f"{counts[1]} to be free of it"
    )
    if min(counts) < thresholds.FEW:
        raise ArgumentError(f"{problem}. That is too few for an AUC: choose another time.")
    note = Note(f"{problem}, so the intervals at that time are only rough.", "rough_auc")
    return [note] * (min(counts) < thresholds.ROUGH_AUC)


def _join(stored: StoredFit, data: Any) -> tuple[Cohort, Covariates, Fitter | None]:
    """Any other cohort than the fit's is read by the fit's design, and has no Fitter."""
    try:
        subjects = rejoin(stored, data)
        return subjects.cohort, subjects.matrix.covariates, subjects.shared.fitter
    except DataError:
        if data is None:
            raise
    design, attrs = load_design(stored.tree.attrs["design"]), stored.tree.attrs
    missing: Missing = "drop" if attrs["dropped_subjects"] else "raise"
    cure = "For a cohort with a design of its own, use validate()."
    try:
        cohort = other_cohort(stored, as_frame(data), design, missing, {})
    except DesignError as error:
        raise DesignError(f"{error} {cure}") from None
    if cohort.plan.no_update and not stored.specification.reading.no_update:
        raise DesignError(f"By the fit's design, {cohort.plan.no_update}. {cure}")
    return cohort, stored.encode(cohort.frame.iloc[cohort.target_rows])[1], None


def _refuse_not_kept(other: StoredFit, frame: pd.DataFrame, data: Any) -> None:
    for name in other.encoding.kinds:
        if data is None and name not in frame.columns:
            raise DataError(
                f"The other model needs '{name}', which this fit did not keep. Pass data=."
            )


def _checked_start(cohort: Cohort, since: float | None) -> float:
    refuse_split(cohort)
    if since is None and cohort.outcomes.entry[cohort.target_rows].any():
        raise ArgumentError(
            "Subjects enter at different times, so the AUC needs a start. Pass since=, and it is "
            "for those who had entered and were event-free then."
        )
    return float(since or 0)


def _warn_of_few_cases(stored: StoredFit) -> None:
    n_cases, n_terms = stored.profile["cases"], len(stored.columns)
    if n_terms > 1 and n_cases < thresholds.OPTIMISTIC_CASES * n_terms:
        text = (
            f"The model has {n_cases / n_terms:.2g} cases for each coefficient, and is judged on "
            "the data that it was fitted to. It would discriminate less well on new subjects."
        )
        warn(Note(text, "optimistic"))
