"""A fit joined again with its cohort, for what needs subject-level data."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import LinAlgError, block_diag

from icformula.cohort.arguments import BY_ROW, HISTORY, argument_column
from icformula.cohort.cohort import Cohort
from icformula.design.designs import load_design
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError, DataError, UnavailableError
from icformula.estimation.fits import Fits, SharedFits, fit
from icformula.estimation.latent.estimator import latent_influence
from icformula.estimation.request import Missing, Request
from icformula.estimation.treatments import OFFSET
from icformula.formula.cohort_terms import COHORT_TERMS
from icformula.formula.encoding import ModelMatrix
from icformula.formula.storage import as_it_was_meant
from icformula.inference.linearisation import Lineariser
from icformula.postestimation import recovery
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
    fits: Fits

    @property
    def shared(self) -> SharedFits:
        return self.fits.shared

    @property
    def matrix(self) -> ModelMatrix:
        return self.fits.matrix

    @property
    def solution(self) -> Solution:
        return self.fits.target

    @property
    def cohort(self) -> Cohort:
        return self.shared.cohort

    def influence(self, estimator: str) -> Floats:
        """Of the subjects of `cohort.sampling`, with the coefficients in the user's units."""
        working = self.shared.working if estimator == "update" else None
        corrected = bool(self.stored.tree.attrs["small_sample"])
        solution, sampling = self.solution, self.cohort.sampling
        if estimator == "likelihood":
            with one_blas_thread():
                latent = self.fits.latent or recovery.latent_fit(self.stored, self.fits)
            influence = latent_influence(latent.solution, sampling, corrected)
        else:
            in_sets = not self.stored.is_from_earlier_format
            linear = Lineariser(working, sampling, corrected, in_sets).linearise(solution)
            influence = linear.estimators[-1].for_everyone()
        n_increments = len(solution.parameters) - solution.n_terms
        to_units = block_diag(solution.scaling.matrix.T, np.eye(n_increments))
        return influence.corrected @ to_units


def rejoin(stored: StoredFit, data: Any) -> Subjects:
    """Solve the saved specification again on `data`, and make sure that it is the same cohort."""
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
    formula = request.parse(as_it_was_meant(tree.attrs["formula"], tree.attrs["encoding"]), frame)
    columns = request.rows.attach(formula, frame).columns
    context = stored.context(formula.factors(), columns)
    learnt = {k: v for k, v in stored.learnt.items() if k.partition("(")[0] in COHORT_TERMS}

    readings = [stored.specification.reading]
    if stored.is_from_earlier_format:
        readings = recovery.possible_readings(readings[0], columns)
    with one_blas_thread():
        for reading in readings:
            try:
                cohort = request.cohort(
                    formula, frame, context, saved=reading, learnt_by_fit=learnt
                )
            except DataError:
                if reading is readings[-1]:
                    raise
                continue
            with suppress(ConvergenceError, LinAlgError):
                if (fits := _solved(stored, cohort)) and _reproduces(stored, fits):
                    return Subjects(stored, fits)
    raise DataError(_OTHER_DATA)


def _solved(stored: StoredFit, cohort: Cohort) -> Fits | None:
    """None if the cohort cannot be that of the saved specification."""
    specification, times = stored.specification, cohort.outcomes.times()
    # A centre's fit has the knots and scales of the whole cohort.
    as_fitted = replace(cohort, learnt={**cohort.learnt, **stored.learnt})
    matrix, knots = as_fitted.matrix(cohort.formula.target, cohort.target_rows), stored.basis.knots
    if (
        matrix.names != list(stored.columns)
        or cohort.outcomes.names != tuple(part.name for part in specification.transitions)
        or times.min() < knots[0]
        or times.max() > knots[-1]
    ):
        return None
    complete = (
        recovery.completed(stored, cohort, matrix)
        if stored.is_from_earlier_format
        else specification
    )
    if complete is None or len(complete.working) != len(cohort.working):
        return None
    for model, given in zip(complete.working, cohort.working, strict=True):
        if not {step.column for step in model.treatments} <= {*given.names, OFFSET}:
            return None
    return fit(cohort, matrix, complete)


def _by_row(stored: StoredFit, name: str, frame: pd.DataFrame) -> Any:
    text = stored.tree.attrs[name]
    if text in frame.columns:
        return text
    if text != argument_column(name):
        return as_it_was_meant(text, stored.tree.attrs["encoding"]) or None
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


def _reproduces(stored: StoredFit, fits: Fits) -> bool:
    tree, saved, plan = (
        stored.tree,
        Curves.saved(stored, stored.estimators[0]),
        fits.shared.cohort.plan,
    )
    solution, working = fits.target, fits.shared.working
    if (working is None) == ("update" in tree.children):
        return False
    coefficients = solution.scaling.matrix @ solution.parameters[: solution.n_terms]
    # Earlier formats counted clusters.
    sizes = plan.tally.cohort.sum(), plan.independent.tally.cohort.sum()
    return bool(
        tree["sampling"].dataset["cohort"].sum() in sizes
        and np.isclose(solution.loglik, tree.attrs["loglik"], rtol=1e-9)
        and np.all(np.abs(coefficients - saved.coefficients) < 1e-4 * saved.se)
        and (
            not working or np.isclose(working.loglik, tree["update"].attrs["working_loglik"], 1e-9)
        )
    )
