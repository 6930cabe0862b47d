"""Notes on single values of the data that reach a model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.cohort.suspect_values import SuspectValues, offset_limits
from icformula.engine.families import Transformation
from icformula.errors import name_rows
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import term_text
from icformula.notes import Note

UNSEEN_START = Note(
    "Outside proportional hazards, the coefficients depend on the risk before the first entry, "
    "which the data hardly show. They may be too large, and all intervals too narrow. Subtract the "
    "first entry from every time after 0, so that the model holds for those who were event-free "
    'then; or use family="ph", which is free of this.',
    "unseen_start",
    serious=True,
)


def why_it_may_diverge(cohort: Cohort, target: ModelMatrix, family: Transformation) -> list[Note]:
    clues = suspect_notes(cohort.suspects(target), cohort, target, tame=True)
    return clues + [UNSEEN_START] * bool(family.r and cohort.outcomes.entry.min() > 0)


def suspect_notes(
    suspects: Sequence[SuspectValues], cohort: Cohort, target: ModelMatrix, tame: bool
) -> list[Note]:
    """A note for each suspect value that reaches a model.

    There is none if a term such as ifelse(x == 99, 0, x) has already replaced the value.
    """
    times, notes = cohort.formula.response.time_variables, []
    takes = "takes a typical value in its place" if tame else "takes it as real"
    for suspect in suspects:
        terms = []
        in_working = any(suspect.usual_ranges(model) for model in cohort.working)
        if suspect.usual_ranges(target) or suspect.is_grouped_in(target.encoding.terms):
            effect, terms = "The fit takes it as real.", _coefficients_of(suspect.name, target)
        elif in_working and not suspect.is_zero:
            effect = f"The working model {takes}."
            if cohort.predictors is not None and suspect.name in target.encoding.kinds:
                effect += " The likelihood estimate takes it as real."
        elif cohort.predictors is not None and suspect.usual_ranges(cohort.predictors):
            effect = f"The model in latent() {takes}."
        elif suspect.name in times and suspect.values[-1] > 3 * suspect.usual[1]:
            effect = "The fit takes it as a real time. A right-censored row has no right end."
            terms = target.names
        else:
            continue
        notes.append(suspect.note(cohort.frame.index, effect, terms))
    return notes + _offset_notes(suspects, cohort, target)


def _coefficients_of(variable: str, target: ModelMatrix) -> list[str]:
    """Those of its terms, or all if it is only in the offset."""
    others = set(map(term_text, target.encoding.terms.without([variable]).terms))
    named = zip(target.names, target.terms, strict=True)
    return [name for name, term in named if term not in others] or target.names


def _offset_notes(
    suspects: Sequence[SuspectValues], cohort: Cohort, target: ModelMatrix
) -> list[Note]:
    far = np.zeros(len(cohort.outcomes), dtype=bool)
    for model in [target, *cohort.working]:
        if (offset := model.covariates.offset) is not None:
            low, high = offset_limits(offset, cohort.counts_in(model), thresholds.FAR_OFFSET)
            far[model.covariates.piece_rows[(offset < low) | (offset > high)]] = True
    for suspect in suspects:
        far &= ~suspect.rows
    if not far.any():
        return []
    text = (
        f"The offset in {name_rows(far, cohort.frame.index)} multiplies the hazard by over 150, or "
        "divides it by that, compared with the others. One such row can decide the fit. Check them "
        "for mistakes, and that the offset is on the log scale."
    )
    return [Note(text, "far_offset", serious=True)]


def placeholder_notes(cohort: Cohort, columns: Iterable[pd.Series]) -> list[Note]:
    """With the design forgotten, a 0 for "not measured" looks like a strong protective effect."""
    is_case, texts = cohort.outcomes.is_event, []
    is_by_status = cohort.design is not None or cohort.formula.response.is_matched
    if is_by_status or min(is_case.sum(), np.sum(~is_case)) < thresholds.FEW_SUBJECTS:
        return []
    for column in (series for series in columns if series.dtype.kind in "fiu"):
        name, values = column.name, column.to_numpy(dtype=float)
        distinct, counts = np.unique(values[~is_case], return_counts=True)
        same = values == distinct[counts.argmax()]
        if same[~is_case].mean() > 0.3 and not same[is_case].any():
            texts.append(
                f"'{name}' is {values[same][0]:g} in {name_rows(same, cohort.frame.index)}, and "
                "never in a case. If that means not measured, this fit is badly biased: make those "
                "values missing, and pass a design such as CaseCohort()."
            )
    return [Note(text, "unmeasured_code", serious=True) for text in texts]
