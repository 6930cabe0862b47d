"""Validation on another cohort, which has its own design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from icformula import combinations, thresholds
from icformula.cohort.assay_checks import late_case_notes
from icformula.cohort.cohort import Cohort
from icformula.design.designs import Design
from icformula.engine.families import Transformation
from icformula.errors import ArgumentError, DataError
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.estimation.request import Missing
from icformula.formula.encoding import ModelMatrix
from icformula.formula.response import Response
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.discrimination import refuse_gaps
from icformula.postestimation.other_cohort import other_cohort, refuse_batches, saved_formula
from icformula.prediction.forecasts import Predictor, RiskSpans
from icformula.prediction.markers import MARKERS, new_data_notes, with_score
from icformula.prediction.measures import Comparison, cohort_notes, followed
from icformula.prediction.study_checks import drift_notes, range_notes, weight_notes
from icformula.prediction.validation import Validation
from icformula.storage.description import Fields, model_fields
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame
from icformula.utils.parallel import one_blas_thread

_FIXED_SCORE = (
    "The score is fixed, but its baseline was estimated. On the cohort that was fitted, "
    "observed/expected is therefore near 1, whatever the published risks are"
)


def validate(
    stored: StoredFit,
    data: Any,
    design: Design | None,
    times: Any,
    versus: Any,
    since: Any,
    level: float,
    estimator: str | None,
    missing: Missing,
    check_unit: bool,
    rows: Mapping[str, Any],
) -> Validation:
    z = critical_value(level)
    stored.estimator(estimator)  # refuses one that the model lacks
    models = [stored] if versus is None else [stored, _stored_of(versus)]
    for model in models:
        model.refuse_unless_it_takes(combinations.VALIDATE)
        refuse_batches(model)
    refuse_other_response(*(saved_formula(model).response for model in (stored, models[-1])))
    with one_blas_thread():
        cohort = other_cohort(stored, with_score(stored, as_frame(data)), design, missing, rows)
        sample, spans = cohort.frame.iloc[cohort.target_rows], RiskSpans.of(cohort, times, since)
        for other in models[1:]:
            refuse_gaps(other, with_score(other, sample), "validate")
        predictors = [Predictor.of(model, sample, estimator) for model in models]
        for predictor in predictors if check_unit and times is not None else ():
            _refuse_other_unit(cohort, predictor)
        spans, notes = followed(cohort, spans, predictors[0].covariates.stratum)
        for model, predictor in zip(models, predictors, strict=True):
            spans = spans.within(*predictor.support, "The model's follow-up", sample.index)
            notes += new_data_notes(model, sample) + _value_notes(cohort, model, predictor)
        notes += weight_notes(cohort)
        forecasts = [predictor.forecast(spans) for predictor in predictors]

        header = describe(cohort, [model.tree.attrs["formula"] for model in models])
        if (
            not stored.columns
            and stored.encoding.terms.offsets
            and MARKERS not in stored.tree.children
        ):
            header.append(("Baseline", _FIXED_SCORE))
        families, fold = [model.family for model in models], np.zeros(len(sample), dtype=int)
        comparison = Comparison(cohort, spans, forecasts, families, fold, z)
        return comparison.validation(header, list(dict.fromkeys(cohort_notes(cohort) + notes)))


def describe(cohort: Cohort, formulas: list[str]) -> Fields:
    """The models, and how the cohort that judges them was read."""
    of_models = {"Target", "Terms", "Latent", "Family", "Baseline"}
    fields = model_fields(cohort, Transformation(0), [], "")
    return [
        *zip(["Model", "Versus"], formulas, strict=False),
        *(f for f in fields if f[0] not in of_models),
    ]


def refuse_other_response(first: Response, other: Response) -> None:
    if (first.kind, first.arguments, first.causes) != (other.kind, other.arguments, other.causes):
        raise ArgumentError(
            f"The two models must predict the same thing, but one has {first.text} and the other "
            f"{other.text}. Give them the same response."
        )


def _stored_of(versus: Any) -> StoredFit:
    if not isinstance(stored := getattr(versus, "_stored", None), StoredFit):
        raise ArgumentError(
            f"versus is the result of Model.fit or of select, not a {type(versus).__name__}."
        )
    return stored


def _value_notes(cohort: Cohort, stored: StoredFit, predictor: Predictor) -> list[Note]:
    """Codes and mistakes among the new cohort's values, as a fit would note them."""
    covariates = replace(predictor.covariates, rows=cohort.target_rows)
    names = [name for name in stored.encoding.kinds if name != MARKERS]
    suspects = cohort.suspect_values(names, cohort.sampling.row_weights > 0)
    matrix = ModelMatrix(stored.encoding, covariates, {})
    notes = suspect_notes(suspects, cohort, matrix, False) + range_notes(cohort, stored)
    if MARKERS in stored.tree.children:
        sample = with_score(stored, cohort.frame.iloc[cohort.target_rows])
        notes += drift_notes(cohort, sample[MARKERS].to_numpy())
    else:
        notes += late_case_notes(cohort, matrix)
    return notes + placeholder_notes(cohort, map(cohort.table.column, names))


def _refuse_other_unit(cohort: Cohort, predictor: Predictor) -> None:
    """In a smaller unit the follow-up seems longer, and the events seem rarer."""
    outcomes, weights = (
        cohort.outcomes[cohort.target_rows],
        cohort.sampling.fit_weights[cohort.target_rows],
    )
    horizon, last = predictor.support[1].max(), outcomes.last_seen.max()
    expected = weights @ predictor.risk(outcomes.entry, outcomes.last_seen)
    observed = weights @ (outcomes.right <= horizon)
    longer = np.log(last / horizon)
    rarer = np.log((expected + 1) / (observed + 1)) if expected > 0 else longer
    each, both = np.log(thresholds.OTHER_UNIT)
    if min(np.sign(longer) * np.array([longer, rarer])) > each and abs(longer + rarer) > both:
        raise DataError(
            f"The times seem to be in another unit than the model's. They run to {last:g} here and "
            f"to {horizon:g} in the fit, and the model expects {expected:,.0f} events where "
            f"{observed:,.0f} are seen. Convert them to the model's unit. If they are in it "
            "already, pass check_unit=False."
        )
