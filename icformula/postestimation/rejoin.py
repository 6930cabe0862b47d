"""A fit joined again with its cohort, for what needs subject-level data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from icformula.arrays import Floats
from icformula.cohort.assembly import Cohort, assemble
from icformula.cohort.subgroup import MASK, with_subset
from icformula.design.designs import load_design
from icformula.engine.solution import Solution
from icformula.errors import DataError, UnavailableError
from icformula.estimation.shared_fits import SharedFits, Specification, fit_all
from icformula.formula.encoding import ModelMatrix
from icformula.formula.parse import parse_formula
from icformula.formula.response import Response
from icformula.formula.scope import borrow
from icformula.formula.terms import as_factor
from icformula.inference.linearisation import linearise
from icformula.parallel import one_blas_thread
from icformula.postestimation.curves import Curves
from icformula.storage.kept_data import restore_columns
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame


@dataclass(frozen=True)
class Subjects:
    stored: StoredFit
    shared: SharedFits
    matrix: ModelMatrix
    solution: Solution

    @property
    def cohort(self) -> Cohort:
        return self.shared.cohort

    def influence(self, estimator: str) -> Floats:
        """Subjects by parameters, with the coefficients in the user's units."""
        working = self.shared.working if estimator == "update" else None
        corrected = bool(self.stored.tree.attrs["small_sample"])
        linear = linearise(self.solution, working, self.cohort.plan.sampling, corrected)
        own, solution = linear.estimators[-1], self.solution
        n_increments = len(solution.parameters) - solution.n_terms
        to_units = block_diag(solution.scaling.matrix.T, np.eye(n_increments))
        return own.values * own.inflation @ to_units


def rejoin(stored: StoredFit, data: Any) -> Subjects:
    """Solve the saved model again on `data`, and make sure that it is the same cohort."""
    tree = stored.tree
    if data is None and "data" not in tree.children:
        raise UnavailableError(
            "This needs the cohort, and a fit holds no subject-level data. Pass the table as "
            "data=, or fit with keep_data=True."
        )
    frame = restore_columns(tree["data"].to_dataset()) if data is None else as_frame(data)
    design = load_design(tree.attrs["design"])
    reserved = [MASK, *(design.sampling_columns() if design else ())]
    formula = parse_formula(tree.attrs["formula"], frame.columns, reserved)
    formula = replace(formula, response=_as_it_was_read(formula.response, tree))
    formula, frame = with_subset(formula, frame, _subset(stored, frame))
    context = stored.context(formula.factors(), frame.columns)
    borrow(formula.factors(), frame, context)

    missing = "drop" if tree.attrs["dropped_subjects"] else "raise"
    with one_blas_thread():
        cohort = assemble(formula, frame, design, context, missing)
        times, knots = cohort.outcomes.times(), stored.basis.knots
        if times.min() >= knots[0] and times.max() <= knots[-1]:
            matrix = cohort.target_matrix(formula.target)
            partial, cleaned = (bool(tree.attrs[k]) for k in ("partial_likelihood", "cleaned"))
            # Choosing the baseline again matters only if that choice swayed the working terms.
            was_chosen = cleaned and tree.attrs["auto_baseline"]
            for basis in [stored.basis, None] if was_chosen else [stored.basis]:
                specification = Specification(stored.family, basis, partial, tames=cleaned)
                shared, solution = fit_all(cohort, matrix, specification)
                if _reproduces(subjects := Subjects(stored, shared, matrix, solution)):
                    return subjects
    raise DataError("These are not the data that the model was fitted to. Pass that table.")


def _subset(stored: StoredFit, frame: pd.DataFrame) -> Any:
    text = stored.tree.attrs["subset"]
    if text != MASK or MASK in frame.columns:
        return text or None
    if MASK not in stored.supplied:
        raise UnavailableError(
            "This needs the rows of the subset, and the file does not hold them. Refit with the "
            """subset as text, such as "sex == 'f'", or with keep_data=True and no data= here."""
        )
    return stored.supplied[MASK]


def _as_it_was_read(response: Response, tree: xr.DataTree) -> Response:
    if not tree.attrs["cleaned"]:
        arguments = response.arguments | {"resolution": as_factor("0")}
        return replace(response, arguments=arguments, literal=True)
    return replace(response, literal=not tree.attrs["auto_baseline"])


def _reproduces(subjects: Subjects) -> bool:
    stored, solution, working = subjects.stored, subjects.solution, subjects.shared.working
    tree, saved = stored.tree, Curves.saved(stored, stored.estimators[0])
    if subjects.matrix.names != list(stored.columns):
        return False
    if (working is None) == ("update" in tree.children):
        return False
    coefficients = solution.scaling.matrix @ solution.parameters[: solution.n_terms]
    return bool(
        subjects.cohort.plan.census.cohort.sum() == tree["sampling"].dataset["cohort"].sum()
        and np.isclose(solution.loglik, tree.attrs["loglik"], rtol=1e-9)
        and np.all(np.abs(coefficients - saved.coefficients) < 1e-4 * saved.se)
        and (
            not working or np.isclose(working.loglik, tree["update"].attrs["working_loglik"], 1e-9)
        )
    )
