"""Notes on intervals that rest on few subjects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.engine.solution import Solution
from icformula.errors import name_rows, quote
from icformula.formula.encoding import ModelMatrix
from icformula.inference.reliability import Reliability
from icformula.inference.support import Side
from icformula.notes import Note
from icformula.utils.arrays import Mask


def support_notes(
    reliability: Reliability, matrix: ModelMatrix, solution: Solution, cohort: Cohort
) -> list[Note]:
    """A note for each group of subjects that some coefficients rest on, if it is too small."""

    def in_cohort(rows: Mask) -> Mask:
        return np.isin(
            np.arange(len(cohort.outcomes)), solution.layout.spread(solution.layout.rows)[rows]
        )

    by_group: dict[bytes, list[int]] = {}
    for term, side in enumerate(reliability.sides):
        if side.is_thin:
            by_group.setdefault(side.rows.tobytes(), []).append(term)

    notes, fate = [], "withheld" if reliability.withholds else "not to be trusted"
    for terms in by_group.values():
        side, names = reliability.sides[terms[0]], [matrix.names[k] for k in terms]
        rows, outcome = in_cohort(side.rows), "is only rough"
        if reliability.is_unsupported[:, terms].any():
            outcome = f"is {fate}, like those of the tests and risks that depend on it"
        text = (
            f"The coefficient of {quote(names)} rests on "
            f"{_subjects(side, terms[0] >= len(matrix.encoding.columns))}, in "
            f"{name_rows(rows, cohort.frame.index)}{_levels(matrix, terms, rows)}. Its interval "
            f"{outcome}. Check those rows for mistakes. Then merge rare levels, transform a skewed "
            "variable, or use a simpler term."
        )
        notes.append(Note(text, "few_subjects", names, serious=True))
    if reliability.self_fitted.any():
        rows = in_cohort(reliability.self_fitted)
        text = (
            f"The covariates in {name_rows(rows, cohort.frame.index)} "
            "are so far from the others' that each subject decides its own fitted risk. Intervals "
            f"that depend on it are {fate}. Check those rows for mistakes, or use a simpler term."
        )
        notes.append(Note(text, "self_fitted", serious=True))
    named = {term for terms in by_group.values() for term in terms}
    unsupported = np.flatnonzero(reliability.is_unsupported.any(axis=0))
    if others := [matrix.names[k] for k in unsupported if k not in named]:
        text = (
            f"The interval of {quote(others)} is {fate}, since it depends on rows that another "
            "note names. Deal with those first."
        )
        notes.append(Note(text, "few_subjects", others, serious=True))
    if len(reliability.strata):
        labels = quote(matrix.encoding.strata[k] for k in reliability.strata)
        text = (
            f"Risks have no {'' if reliability.withholds else 'trustworthy '}interval in the "
            f"baseline strata {labels}, which have under {thresholds.FEW} subjects or no sampled "
            "non-case. The coefficients stand. For risks, merge strata."
        )
        notes.append(Note(text, "strata_without_risks"))
    return notes


def _subjects(side: Side, of_other_outcome: bool) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count or 'no'} {noun}{'s' * (count > 1)}"

    case, non_case = ("such event", "other subject") if of_other_outcome else ("case", "non-case")
    non_case = f"sampled {non_case}" if side.needs_non_cases else non_case
    text = f"{counted(side.cases, case)} and {counted(side.non_cases, non_case)}"
    if side.largest_share > 0.5 and side.cases + side.non_cases > 1:
        text += f", of whom one holds {side.largest_share:.0%} of the information"
    return text


def _levels(matrix: ModelMatrix, terms: Sequence[int], rows: Mask) -> str:
    """The level that the rows share, since a reference level has no coefficient to be named by."""
    whole = matrix.terms[terms[0]]
    if whole not in matrix.categories or matrix.covariates.pieces is not None:
        return ""
    levels = matrix.categories[whole][rows[matrix.covariates.rows]].unique()
    return f", where it is {quote(levels, 3)}"
