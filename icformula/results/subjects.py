"""A fit joined again with its cohort, for what needs subject-level data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from icformula.analysis.cohort import Cohort, assemble
from icformula.analysis.fits import Groundwork, Specification, fit_all
from icformula.arrays import Floats
from icformula.data.columns import as_frame, crossed_levels, get_column, is_missing
from icformula.design.designs import load_design
from icformula.engine.families import Transformation, link
from icformula.engine.fitting import Solution
from icformula.errors import DataError, UnavailableError, name_rows
from icformula.formula.encoding import ModelMatrix
from icformula.formula.parse import parse_formula
from icformula.formula.response import Response
from icformula.formula.safety import refuse_foreign_code
from icformula.formula.scope import borrow
from icformula.formula.storage import Borrowed
from icformula.formula.terms import as_factor
from icformula.inference.linearisation import linearise
from icformula.inference.turnbull import turnbull
from icformula.parallel import one_blas_thread
from icformula.results.curves import Curves, saved_basis
from icformula.results.kept_data import restore_columns

_GRID_POINTS = 400
_MOST_GROUPS = 12
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Subjects:
    tree: xr.DataTree
    groundwork: Groundwork
    matrix: ModelMatrix
    solution: Solution

    @property
    def cohort(self) -> Cohort:
        return self.groundwork.cohort

    def influence(self, estimator: str) -> Floats:
        """Subjects by parameters, with the coefficients in the user's units."""
        working = self.groundwork.working if estimator == "update" else None
        corrected = bool(self.tree.attrs["small_sample"])
        linear = linearise(self.solution, working, self.cohort.plan.sampling, corrected)
        own, solution = linear.estimators[-1], self.solution
        n_increments = len(solution.parameters) - solution.n_terms
        to_units = block_diag(solution.scaling.matrix.T, np.eye(n_increments))
        return own.values * own.inflation @ to_units


def rejoin(
    tree: xr.DataTree, data: Any, borrowed: Borrowed, supplied: Mapping[str, Any], trusted: bool
) -> Subjects:
    """Solve the saved model again on `data`, and make sure that it is the same cohort."""
    if data is None and "data" not in tree.children:
        raise UnavailableError(
            "This needs the cohort, and a fit holds no subject-level data. Pass the table as "
            "data=, or fit with keep_data=True."
        )
    frame = restore_columns(tree["data"].to_dataset()) if data is None else as_frame(data)
    design = load_design(tree.attrs["design"])
    formula = parse_formula(
        tree.attrs["formula"], frame.columns, design.sampling_columns() if design else ()
    )
    formula = replace(formula, response=_as_it_was_read(formula.response, tree))
    context = borrowed.context(supplied, formula.factors())
    if not trusted:
        refuse_foreign_code(formula.factors(), frame.columns, context)
    borrow(formula.factors(), frame, context)

    missing = "drop" if tree.attrs["dropped_subjects"] else "raise"
    family, basis = Transformation(float(tree.attrs["family_r"])), saved_basis(tree)
    other_data = DataError("These are not the data that the model was fitted to. Pass that table.")
    with one_blas_thread():
        cohort = assemble(formula, frame, design, context, missing)
        if not (cleaned := bool(tree.attrs["cleaned"])):
            cohort = replace(cohort, outcomes=replace(cohort.outcomes, enters_at_once=False))
        times = cohort.outcomes.times()
        if times.min() < basis.knots[0] or times.max() > basis.knots[-1]:
            raise other_data
        matrix = cohort.target_matrix(formula.target)
        partial = bool(tree.attrs["partial_likelihood"])
        specification = Specification(family, basis, partial, tames=cleaned)
        groundwork, solution = fit_all(cohort, matrix, specification)
    subjects = Subjects(tree, groundwork, matrix, solution)
    if not _reproduces(subjects):
        raise other_data
    return subjects


def _as_it_was_read(response: Response, tree: xr.DataTree) -> Response:
    if not tree.attrs["cleaned"]:
        return replace(response, arguments=response.arguments | {"resolution": as_factor("0")})
    return replace(response, believes_exact=not tree.attrs["auto_baseline"])


def _reproduces(subjects: Subjects) -> bool:
    tree, solution, working = subjects.tree, subjects.solution, subjects.groundwork.working
    saved = tree["estimates"].dataset.isel(estimator=0)
    if subjects.matrix.names != saved["term"].values.tolist():
        return False
    if (working is None) == ("update" in tree.children):
        return False
    coefficients = solution.scaling.matrix @ solution.parameters[: solution.n_terms]
    return bool(
        subjects.cohort.plan.census.cohort.sum() == tree["sampling"].dataset["cohort"].sum()
        and np.isclose(solution.loglik, tree.attrs["loglik"], rtol=1e-9)
        and np.all(np.abs(coefficients - saved["estimate"].values) < 1e-4 * _se(tree, None))
        and (
            not working or np.isclose(working.loglik, tree["update"].attrs["working_loglik"], 1e-9)
        )
    )


def _se(tree: xr.DataTree, estimator: str | None) -> Floats:
    """The coefficients' standard errors, with those that are withheld from the reader."""
    curves = Curves.saved(tree, estimator or tree["estimates"].dataset["estimator"].values[0])
    return np.sqrt(np.diag(curves.covariance)[: len(curves.coefficients)])


def influence_table(subjects: Subjects, estimator: str) -> pd.DataFrame:
    cohort, names = subjects.cohort, subjects.matrix.names
    scaled = subjects.influence(estimator)[:, : len(names)] / _se(subjects.tree, estimator)
    _, first_rows = np.unique(cohort.plan.sampling.subject, return_index=True)
    table = pd.DataFrame(scaled, index=cohort.frame.index[first_rows], columns=names)
    return table.iloc[np.argsort(-np.abs(scaled).max(axis=1, initial=0), kind="stable")]


def goodness(subjects: Subjects, curves: Curves, by: str | None) -> xr.Dataset:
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
        own = rows[groups.codes == index]
        outcomes, weights = cohort.outcomes[own], cohort.plan.sampling.row_weights[own]
        seen = times <= outcomes.last_seen.max()
        observed[index, seen] = turnbull(outcomes, weights, times[seen])
        fitted[index, seen] = _marginal_survival(subjects, curves, own, times[seen])
    variables = {"fitted": (("group", "time"), fitted), "turnbull": (("group", "time"), observed)}
    return xr.Dataset(variables, {"group": groups.categories.tolist(), "time": times})


def _marginal_survival(subjects: Subjects, curves: Curves, rows: Any, times: Floats) -> Floats:
    """The product-limit curve that the model expects; without late entry, its mean survival."""
    before, after = np.zeros((2, len(times) - 1))
    design = curves.design_at_entry(times)
    for block in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
        covariates, entry = (
            subjects.matrix.covariates.on(block),
            subjects.cohort.outcomes.entry[block],
        )
        increments, risk = curves.increments[covariates.stratum], curves.relative_risk(covariates)
        at_entry = np.sum(curves.design_at_entry(entry) * increments, axis=1, keepdims=True)
        hazard = link(curves.family, increments @ design.T * risk)
        hazard -= link(curves.family, at_entry * risk)
        survival = np.exp(-np.maximum(hazard, 0))
        present = subjects.cohort.plan.sampling.row_weights[block, None] * (
            entry[:, None] < times[1:]
        )
        before += np.sum(present * survival[:, :-1], axis=0)
        after += np.sum(present * survival[:, 1:], axis=0)
    steps = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    return np.append(1, np.cumprod(steps))
