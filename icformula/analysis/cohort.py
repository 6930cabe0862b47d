"""Formula, table and design, resolved into the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.analysis import checks
from icformula.arrays import Ints, Mask
from icformula.data.columns import get_column, is_missing
from icformula.design.designs import Design, plan_for
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, name_rows, quote
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.parse import Formula
from icformula.formula.response import read_outcomes
from icformula.formula.scope import read
from icformula.formula.terms import Terms


@dataclass(frozen=True)
class Cohort:
    """Everything but the target model's matrix, which a scan builds again for each marker."""

    formula: Formula
    design: Design | None
    context: Mapping[str, Any]
    frame: pd.DataFrame  # without dropped rows
    outcomes: Outcomes
    plan: Plan
    expensive: Sequence[str]
    working: Sequence[ModelMatrix] = ()
    n_dropped: int = 0  # subjects
    drop_note: str | None = None
    original: pd.DataFrame | None = None  # the table before any were dropped
    kept: Mask | None = None  # of its rows

    @property
    def positions(self) -> Ints:
        """Where each row is in the user's table."""
        return np.arange(len(self.frame)) if self.kept is None else np.flatnonzero(self.kept)

    @property
    def is_census(self) -> bool:
        return bool(np.all(self.plan.sampling.weights == 1))

    @property
    def no_update(self) -> str | None:
        """Why a sampled cohort gets only the IPW estimate."""
        if self.design is None or self.plan.no_update or self.working:
            return self.plan.no_update
        return (
            "the formula has no cheap term or auxiliary to build a working model from. Add one, "
            "as in '| aux(Xstar)'"
        )

    @property
    def cautions(self) -> list[str]:
        """What the reader must know about the data and the design, before any fit."""
        return [*([self.drop_note] if self.drop_note else []), *self.plan.cautions]

    def narrowed(self) -> Cohort:
        """With only the columns that the model uses, safe from later changes to the table."""
        used = {name for factor in self.formula.factors() for name in factor.values()}
        if self.design is not None:
            used |= {*self.design._columns(), *(self.design.strata or ()), *self.plan.expensive}
        names = [name for name in self.frame.columns if name in used]
        original = None if self.original is None else self.original[names]
        return replace(self, frame=self.frame[names], original=original)

    def matrix(self, terms: Terms, rows: Ints | None = None) -> ModelMatrix:
        rows = np.arange(len(self.frame)) if rows is None else rows
        return build_matrix(terms, self.frame, rows, self.context)

    def target_matrix(self, terms: Terms) -> ModelMatrix:
        rows = self.plan.sampling.sampled_rows
        checks.refuse_unmeasured(terms, self.frame, self.plan)
        matrix = self.matrix(terms, rows)
        checks.refuse_levels_without_cases(matrix, self.frame, self.outcomes, self.plan)
        checks.refuse_too_few_subjects(matrix, self.plan)
        checks.refuse_redundant_columns(matrix, sampled=not self.is_census)
        return matrix


def assemble(
    formula: Formula,
    frame: pd.DataFrame,
    design: Design | None,
    context: Mapping[str, Any],
    missing: str,
    expensive: Sequence[str] = (),
) -> Cohort:
    """`expensive` names variables that are so whatever the design says."""
    outcomes = read_outcomes(formula.response, frame, context)
    checks.refuse_uninformative(outcomes, formula.response.text)
    subject = _subjects(formula, frame, context)
    variables = formula.target.variables(frame.columns)
    declared = [*formula.replaced, *expensive]
    plan = plan_for(design, Roster(frame, subject, outcomes.is_event, variables, declared))
    for name in plan.expensive:
        get_column(frame, name)
    if not outcomes.is_event[plan.sampling.sampled_rows].any():
        raise DataError("No case is in the sample, so no model can be fitted. Check the design.")

    updates = design is not None and plan.no_update is None
    models = [m for m in formula.working_models(plan.expensive) if m.terms] if updates else []
    in_working = list(dict.fromkeys(n for m in models for n in m.variables(frame.columns)))
    checks.refuse_expensive_auxiliaries(in_working, frame, plan)
    cheap = [
        n
        for n in dict.fromkeys([*variables, *in_working])
        if n not in {*plan.expensive, *expensive}
    ]
    holes = {name: is_missing(get_column(frame, name)) for name in cheap}
    in_sample = plan.sampling.row_weights > 0
    blocking = [n for n in cheap if (holes[n] if n in in_working else holes[n] & in_sample).any()]
    if blocking and missing == "raise":
        raise checks.missing_values(blocking[0], holes[blocking[0]], frame, design, in_working)
    if blocking:
        kept, n_dropped, note = _complete_subjects({n: holes[n] for n in blocking}, subject, frame)
        cohort = assemble(formula, frame[kept], design, context, "raise", expensive)
        return replace(cohort, n_dropped=n_dropped, drop_note=note, original=frame, kept=kept)

    cohort = Cohort(formula, design, context, frame, outcomes, plan, [*plan.expensive, *expensive])
    working = [cohort.matrix(terms) for terms in models]
    checks.refuse_placeholders(in_working, frame, plan)
    return replace(cohort, working=working)


def _subjects(formula: Formula, frame: pd.DataFrame, context: Mapping[str, Any]) -> Ints:
    if formula.cluster is None:
        return np.arange(len(frame))
    identifiers = read(formula.cluster, frame, context)
    if (missing := is_missing(identifiers)).any():
        raise DataError(
            f"cluster({formula.cluster}) is missing in {name_rows(missing, frame.index)}. "
            "Give every row its subject."
        )
    return pd.factorize(identifiers)[0]


def _complete_subjects(
    holes: dict[str, Mask], subject: Ints, frame: pd.DataFrame
) -> tuple[Mask, int, str]:
    """Which rows to keep, how many subjects go, and why."""
    incomplete = np.unique(subject[np.logical_or.reduce(list(holes.values()))])
    kept = ~np.isin(subject, incomplete)
    if not kept.any():
        raise DataError(f"Every subject lacks one of {quote(holes)}, so none would be left.")
    reasons = [f"'{n}' is missing in {name_rows(rows, frame.index)}" for n, rows in holes.items()]
    note = f"Dropped {len(incomplete):,} of {subject.max() + 1:,} subjects: {'; '.join(reasons)}."
    return kept, len(incomplete), note
