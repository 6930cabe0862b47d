"""What a fit would note about the weights and assays of a cohort that only judges a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula import thresholds
from icformula.cohort.assay_checks import compare_cases
from icformula.cohort.cohort import Cohort
from icformula.engine.families import Transformation
from icformula.estimation.choice import Stated, choose_shared
from icformula.estimation.fits import fit_shared
from icformula.estimation.review import shared_notes
from icformula.formula.terms import Terms
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.storage.profile import PERCENTILES
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_numbers
from icformula.tables.weighted import weighted_quantile
from icformula.utils.arrays import Floats

ESTIMATES_ONLY = Options(0, 0, "sandwich", small_sample=False, gain="influence", withhold=False)


def weight_notes(cohort: Cohort) -> list[Note]:
    """By the test of a working model. Failing any other, that is the model's cheap terms."""
    target, names = cohort.formula.target, cohort.table.names
    lacking = [n for n in target.variables(names) if not cohort.is_known_for_everyone([n])]
    cheap = Terms(target.without(lacking).terms)
    if cohort.is_fully_measured or cohort.plan.no_update or not (cohort.working or cheap.terms):
        return []
    cohort = replace(cohort, working=cohort.working or [cohort.matrix(cheap)])
    matrix, stated = cohort.matrix(cheap, cohort.target_rows), Stated(Transformation(0), None)
    shared = fit_shared(cohort, *choose_shared(cohort, matrix, stated, tame=True))
    return [note for note in shared_notes(shared, ESTIMATES_ONLY) if note.code == "wrong_weights"]


def drift_notes(cohort: Cohort, score: Floats) -> list[Note]:
    """`score` is the markers' score in the sampled rows."""
    found = compare_cases(cohort, cohort.target_rows, score) if np.ptp(score) else None
    if found is None or found.test.p_value >= thresholds.LATE_CASES_P:
        return []
    if abs(found.difference) <= thresholds.LATE_CASES_SHIFT:
        return []
    text = (
        f"The markers' score differs by about {abs(found.difference):.1f} SD between the cases "
        f"outside the subcohort and those inside it (p = {found.test.p_value:.1g}), though the "
        "subcohort is random. If they were assayed apart, the markers may predict the batch, and "
        "every measure then flatters them. Check the selected markers with Model.check_assay()."
    )
    return [Note(text, "cases_differ", serious=True)]


def range_notes(cohort: Cohort, stored: StoredFit) -> list[Note]:
    """On a measurement whose median lies outside the middle 95% of the fitted cohort."""
    notes, rows = [], cohort.target_rows
    for name, variable in stored.profile["variables"].items():
        if "percentiles" not in variable or name not in cohort.frame:
            continue
        low, high = (variable["percentiles"][PERCENTILES.index(p)] for p in (2.5, 97.5))
        values = as_numbers(cohort.table.column(name).iloc[rows])
        (median,) = weighted_quantile(values, cohort.sampling.fit_weights[rows], np.array([0.5]))
        if median < low or median > high:
            text = (
                f"The median of '{name}' is {median:.4g} here, but 95% of the fitted cohort lay "
                f"between {low:g} and {high:g}. If it is in another unit, convert it. Otherwise "
                "the model is being judged outside the range that it was made for."
            )
            notes.append(Note(text, "other_range", serious=True))
    return notes
