"""A fit joined again with its cohort, for what needs subject-level data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from icformula.cohort.arguments import BY_ROW, HISTORY, own_column
from icformula.cohort.cohort import Cohort
from icformula.design.designs import load_design
from icformula.engine.solution import Solution
from icformula.errors import DataError, UnavailableError
from icformula.estimation.latent.estimator import latent_influence
from icformula.estimation.latent.fitting import fit_latent
from icformula.estimation.request import Missing, Request
from icformula.estimation.shared_fits import SharedFits, Specification, fit_all
from icformula.formula.encoding import ModelMatrix
from icformula.formula.response import Response
from icformula.formula.terms import as_factor
from icformula.inference.linearisation import Lineariser
from icformula.postestimation.curves import Curves
from icformula.storage.kept_data import restore_columns, restore_history
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame
from icformula.utils.arrays import Floats
from icformula.utils.parallel import one_blas_thread
from icformula.visits.history import History

_OTHER_DATA = "These are not the data that the model was fitted to. Pass that table."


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
        solution, sampling = self.solution, self.cohort.plan.sampling
        if estimator == "likelihood":
            with one_blas_thread():
                latent = fit_latent(self.shared, self.matrix, solution).solution
            own = latent_influence(latent, sampling, corrected)
        else:
            linear = Lineariser(working, sampling, corrected).linearise(solution)
            own = linear.estimators[-1].for_everyone()
        n_increments = len(solution.parameters) - solution.n_terms
        to_units = block_diag(solution.scaling.matrix.T, np.eye(n_increments))
        return own.corrected @ to_units


def rejoin(stored: StoredFit, data: Any) -> Subjects:
    """Solve the saved model again on `data`, and make sure that it is the same cohort."""
    tree = stored.tree
    if "imputations" in tree.attrs:
        raise UnavailableError("A pooled fit has no one cohort. Ask each of the fits in it.")
    if data is None and "data" not in tree.children:
        raise UnavailableError(
            "This needs the cohort, and a fit holds no subject-level data. Pass the table as "
            "data=, or fit with keep_data=True."
        )
    data, history = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
    frame = restore_columns(tree["data"].to_dataset()) if data is None else as_frame(data)
    missing: Missing = "drop" if tree.attrs["dropped_subjects"] else "raise"
    rows = {name: _by_row(stored, name, frame) for name in BY_ROW}
    design, history = (
        load_design(tree.attrs["design"]),
        _history(stored) if history is None else history,
    )
    request = Request.checked(design, "auto", stored.family, missing, history=history, **rows)
    formula = request.parse(tree.attrs["formula"], frame)
    formula = replace(formula, response=_as_it_was_read(formula.response, tree))
    context = stored.context(formula.factors(), request.rows.attach(formula, frame).columns)

    with one_blas_thread():
        cohort, _ = request.resolve(formula, frame, context)
        times, knots = cohort.outcomes.times(), stored.basis.knots
        if times.min() >= knots[0] and times.max() <= knots[-1]:
            matrix = cohort.target_matrix(formula.target)
            if list(matrix.others) != stored.transitions[1:]:
                raise DataError(_OTHER_DATA)
            partial, cleaned = (bool(tree.attrs[k]) for k in ("partial_likelihood", "cleaned"))
            # Choosing the baseline again matters only if that choice swayed the working terms.
            was_chosen = cleaned and tree.attrs["auto_baseline"]
            others = tuple(own.basis for own in stored.by_transition()[1:])
            for basis in [stored.basis, None] if was_chosen and not others else [stored.basis]:
                specification = Specification(stored.family, basis, others, partial, cleaned)
                shared, solution = fit_all(cohort, matrix, specification)
                if _reproduces(subjects := Subjects(stored, shared, matrix, solution)):
                    return subjects
    raise DataError(_OTHER_DATA)


def _by_row(stored: StoredFit, name: str, frame: pd.DataFrame) -> Any:
    text = stored.tree.attrs[name]
    if text != own_column(name) or text in frame.columns:
        return text or None
    if text not in stored.supplied:
        raise UnavailableError(
            f"This needs the values of {name}=, and the file does not hold them. Refit with the "
            f"{name} as text, such as a column's name, or with keep_data=True and no data= here."
        )
    return stored.supplied[text]


def _history(stored: StoredFit) -> History | None:
    if not stored.tree.attrs["changing"]:
        return None
    if "history" in stored.tree.children:
        return restore_history(stored.tree["history"].to_dataset())
    if HISTORY not in stored.supplied:
        raise UnavailableError("This needs the history too. Pass both: data=(cohort, history).")
    return stored.supplied[HISTORY]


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
