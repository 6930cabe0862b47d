"""Cross-validation: each fold is predicted by a model that was made without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from icformula import combinations
from icformula.cohort.assay_checks import late_case_notes
from icformula.cohort.cohort import Cohort
from icformula.errors import ArgumentError, IcformulaError, UnavailableError
from icformula.estimation.analysis import analyse
from icformula.estimation.choice import Stated
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.prediction.external import describe, refuse_other_response
from icformula.prediction.folds import deal, part_of
from icformula.prediction.forecasts import Forecast, Predictor, RiskSpans
from icformula.prediction.measures import Comparison, cohort_notes, followed
from icformula.prediction.study_checks import ESTIMATES_ONLY, weight_notes
from icformula.prediction.validation import Validation
from icformula.storage.build import TreeBuilder
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.parallel import check_jobs, one_blas_thread, run_tasks


@dataclass(frozen=True)
class Recipe:
    """How to make a model from some of a cohort's rows, with every judgement made afresh."""

    cohort: Cohort
    stated: Stated
    title: str
    notes: Sequence[Note] = field(default=(), kw_only=True)  # that every judgement of it repeats

    @property
    def marker_values(self) -> Floats | None:
        return None

    def fit(self, kept: Mask, estimator: str | None) -> StoredFit:
        return stored_fit(part_of(self.cohort, kept, estimator == "likelihood"), self.stated)

    def sample(self, rows: Mask) -> pd.DataFrame:
        """What the model needs of some of the sampled rows."""
        return self.cohort.frame.iloc[self.cohort.target_rows[rows]]


def stored_fit(cohort: Cohort, stated: Stated) -> StoredFit:
    analysis = analyse(cohort, cohort.target_matrix(cohort.formula.target), stated, ESTIMATES_ONLY)
    if not analysis.shared.specification.has_baselines:
        features = combinations.NO_BASELINES, combinations.CROSS_VALIDATE
        combinations.refuse_combinations(features, UnavailableError)
    return StoredFit(TreeBuilder(analysis).build([], keep_data=False), cohort.context, trusted=True)


def recipe_of(versus: Any) -> Recipe:
    if not isinstance(recipe := getattr(versus, "_recipe", None), Recipe):
        raise ArgumentError(
            "versus is fitted again in each fold, so it is a Model, or a Signature that select() "
            f"has just made, and not this {type(versus).__name__}."
        )
    return recipe


def cross_validate(
    recipe: Recipe,
    times: Any,
    versus: Any,
    since: Any,
    folds: int,
    seed: int,
    level: float,
    estimator: str | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Validation:
    z, cohort, recipes = critical_value(level), recipe.cohort, [recipe]
    check_jobs(n_jobs)
    if versus is not None:
        recipes.append(versus if isinstance(versus, Recipe) else recipe_of(versus))
    for one in recipes:
        features = {combinations.CROSS_VALIDATE, *one.cohort.features}
        combinations.refuse_combinations(features, UnavailableError)
        _refuse_other_subjects(cohort, one.cohort)
    spans, rows = RiskSpans.of(cohort, times, since), cohort.target_rows
    matrix = cohort.matrix(cohort.formula.target, rows)
    spans, notes = followed(cohort, spans, matrix.covariates.stratum)
    notes += cohort_notes(cohort) + suspect_notes(
        cohort.suspects(matrix), cohort, matrix, tame=True
    )
    notes += placeholder_notes(cohort, map(cohort.table.column, matrix.encoding.kinds))
    notes += [*late_case_notes(cohort, matrix), *weight_notes(cohort), *recipe.notes]
    fold = deal(cohort, folds, seed, recipe.marker_values)

    finished = dict(
        run_tasks(
            partial(_forecast_fold, recipes, fold, spans, estimator),
            range(folds),
            sizes=[1] * folds,
            unit="folds",
            n_jobs=n_jobs,
            progress=progress,
        )
    )
    by_model = zip(*(finished[k] for k in range(folds)), strict=True)
    forecasts = [Forecast.joined(parts, fold[rows]) for parts in by_model]
    units = "subjects" if cohort.reading.clusters in (None, "subjects") else "clusters"
    header = [
        *describe(cohort, [one.title for one in recipes]),
        ("Folds", f"{folds}, of {units}, seed {seed}"),
    ]
    families = [one.stated.family for one in recipes]
    with one_blas_thread():
        return Comparison(cohort, spans, forecasts, families, fold[rows], z).validation(
            header, notes
        )


def _forecast_fold(
    recipes: Sequence[Recipe], fold: Ints, spans: RiskSpans, estimator: str | None, k: int
) -> list[Forecast]:
    rows, forecasts = recipes[0].cohort.target_rows, []
    held_out = fold[rows] == k
    for recipe in recipes:
        try:
            stored = recipe.fit(fold != k, estimator)
            sample = recipe.sample(np.isin(recipe.cohort.target_rows, rows[held_out]))
            predictor = Predictor.of(stored, sample, estimator)
        except IcformulaError as error:
            raise type(error)(
                f"Fold {k + 1} cannot be predicted from the others. Merge rare levels, and use "
                f"terms that hold beyond the fitted range, such as rcs(). The cause: {error}"
            ) from None
        if recipe is recipes[0]:
            stored.estimator(estimator)  # refuses one that the model lacks
        # Each fold's fit has its own origin for the scores, so all are centred on the same sample.
        sample = recipe.sample(np.isin(recipe.cohort.target_rows, rows))
        scores = Predictor.of(stored, sample, estimator).scores
        origin = np.average(scores, axis=1, weights=recipes[0].cohort.sampling.fit_weights[rows])
        forecast = predictor.forecast(spans.on(held_out))
        forecasts.append(replace(forecast, scores=forecast.scores - origin[:, None]))
    return forecasts


def _refuse_other_subjects(cohort: Cohort, other: Cohort) -> None:
    refuse_other_response(cohort.formula.response, other.formula.response)
    if not (
        cohort.frame.index.equals(other.frame.index)
        and np.allclose(cohort.outcomes.last_seen, other.outcomes.last_seen)
    ):
        raise ArgumentError(
            "The two models must have the same subjects, in the same order. Give them the same "
            "table and the same subset=, and fill in or drop the same missing values."
        )
    if not np.isin(cohort.target_rows, other.target_rows).all():
        raise ArgumentError(
            "The other model was measured in fewer subjects. Call cross_validate() on that model, "
            "and pass this one as versus=."
        )
