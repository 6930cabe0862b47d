"""The efficiency of each working model, each subject's influence, and the fit of the curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula import combinations
from icformula.errors import DataError, name_rows
from icformula.inference.turnbull import Turnbull
from icformula.postestimation.curves import Curves
from icformula.postestimation.periods import is_split
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import crossed_levels, get_column, is_missing
from icformula.utils.arrays import Floats

_GRID_POINTS = 400
_MOST_GROUPS = 12
_ROWS_AT_ONCE = 4096


def efficiency(stored: StoredFit) -> pd.DataFrame:
    update = stored.update
    table = update["efficiency_alone"].to_pandas()
    if len(table) > 1:
        before = update["sigma11"].values.diagonal()
        saved = (update["gain"] * update["sigma12"]).sum("working_term").values
        table = pd.concat(
            [table, pd.DataFrame([before / (before - saved)], ["together"], table.columns)]
        )
    return table.rename_axis(index="working_model")


def influence(stored: StoredFit, data: Any, estimator: str | None) -> pd.DataFrame:
    subjects, estimator = rejoin(stored, data), stored.estimator(estimator)
    cohort, names = subjects.cohort, subjects.matrix.names
    scaled = subjects.influence(estimator)[:, : len(names)] / Curves.saved(stored, estimator).se
    _, first_rows = np.unique(cohort.sampling.subject, return_index=True)
    sampling = cohort.sampling  # under frequency=, this is for one of a row's subjects
    scaled = (scaled / sampling.times_root_count(np.ones((len(scaled), 1))))[: len(first_rows)]
    table = pd.DataFrame(scaled, index=cohort.frame.index[first_rows], columns=names)
    return table.iloc[np.argsort(-np.abs(scaled).max(axis=1, initial=0), kind="stable")]


def goodness_of_fit(stored: StoredFit, data: Any, by: str | None) -> xr.Dataset:
    stored.refuse_unless_it_takes(combinations.GOODNESS_OF_FIT)
    curves, subjects = Curves.saved(stored, stored.estimators[0]), rejoin(stored, data)
    cohort, covariates = subjects.cohort, subjects.matrix.covariates
    rows = covariates.rows
    groups = pd.Categorical(np.full(len(rows), "all"))
    if by is not None:
        column = get_column(cohort.frame, by).iloc[rows]
        if (missing := is_missing(column)).any():
            raise DataError(
                f"'{by}' is missing in {name_rows(missing, column.index)} of the sample."
            )
        groups = crossed_levels([column])
        if len(groups.categories) > _MOST_GROUPS:
            raise DataError(
                f"'{by}' has {len(groups.categories):,} values; the limit is {_MOST_GROUPS}. "
                "Group it first, as with pandas.qcut."
            )
    times = np.linspace(curves.first_entry.min(), curves.horizon.max(), _GRID_POINTS)
    shape = (len(groups.categories), len(times))
    fitted, observed = np.full(shape, np.nan), np.full(shape, np.nan)
    for index in range(shape[0]):
        members = rows[groups.codes == index]
        outcomes, weights = cohort.outcomes[members], cohort.sampling.fit_weights[members]
        seen = times <= outcomes.last_seen.max()
        observed[index, seen] = Turnbull.fit(outcomes, weights).survival(times[seen])
        fitted[index, seen] = _marginal_survival(subjects, curves, members, times[seen])
    variables = {"fitted": (("group", "time"), fitted), "turnbull": (("group", "time"), observed)}
    return xr.Dataset(variables, {"group": groups.categories.tolist(), "time": times})


def _marginal_survival(subjects: Subjects, curves: Curves, rows: Any, times: Floats) -> Floats:
    """The product-limit curve that the model expects; without late entry, its mean survival."""
    before, after = np.zeros((2, len(times) - 1))
    split = subjects.matrix.covariates.pieces is not None or is_split(subjects.cohort)
    for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
        covariates, entry = (
            subjects.matrix.covariates.on(block),
            subjects.cohort.outcomes.entry[block],
        )
        hazard = curves.family.link(curves.loads(covariates, times))
        hazard -= curves.family.link(curves.loads(covariates, entry[:, None]))
        survival = np.exp(-np.maximum(hazard, 0))
        present = subjects.cohort.sampling.fit_weights[block, None] * (entry[:, None] < times[1:])
        if split:
            # A row's covariates hold only while it lasts, so it counts for just that long.
            lasts = subjects.cohort.outcomes.last_seen[block, None] >= times[1:]
            present = present * lasts / np.maximum(survival[:, :-1], 1e-300)
        before += np.sum(present * survival[:, :-1], axis=0)
        after += np.sum(present * survival[:, 1:], axis=0)
    steps = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    return np.append(1, np.cumprod(steps))
