"""Formula, table and design, resolved into the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula.arrays import Ints, Mask
from icformula.cohort import checks
from icformula.cohort.missingness import Incomplete
from icformula.cohort.sample_statistics import sample_statistic_notes
from icformula.design.designs import Design, plan_for
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, name_rows
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.parse import Formula
from icformula.formula.response import read_outcomes
from icformula.formula.scope import read
from icformula.formula.terms import Terms
from icformula.tables.columns import is_missing
from icformula.tables.table import Table


@dataclass(frozen=True)
class Cohort:
    """Everything but the target model's matrix, which a scan builds again for each marker."""

    formula: Formula
    design: Design | None
    context: Mapping[str, Any]
    frame: pd.DataFrame  # without dropped rows
    outcomes: Outcomes
    plan: Plan
    working: Sequence[ModelMatrix] = ()
    n_dropped: int = 0  # subjects
    drop_notes: Sequence[str] = ()
    original: pd.DataFrame | None = None  # the table before any were dropped
    kept: Mask | None = None  # of its rows
    _table: Table | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._table is None or self._table.frame is not self.frame:  # as after replace(frame=)
            object.__setattr__(self, "_table", Table(self.frame))

    @property
    def table(self) -> Table:
        """`frame`, with what is already known about its columns."""
        assert self._table is not None
        return self._table

    @property
    def expensive(self) -> Sequence[str]:
        return self.plan.expensive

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
        return [
            *self.formula.cautions,
            *self.drop_notes,
            *self.plan.cautions,
            *self._sample_statistic_notes,
        ]

    @cached_property
    def _sample_statistic_notes(self) -> list[str]:
        sampling = self.plan.sampling
        return sample_statistic_notes(self.formula.target, self.table, sampling, self.context)

    def narrowed(self) -> Cohort:
        """With only the columns that the model uses, safe from later changes to the table."""
        used = {name for factor in self.formula.factors() for name in factor.values()}
        if self.design is not None:
            used.update(self.design.sampling_columns(), self.design.strata or (), self.expensive)
        names = [name for name in self.frame.columns if name in used]
        table = self.table.select(names)
        original = None if self.original is None else self.original[names]
        return replace(self, frame=table.frame, _table=table, original=original)

    def matrix(self, terms: Terms, rows: Ints | None = None) -> ModelMatrix:
        rows = np.arange(len(self.frame)) if rows is None else rows
        return build_matrix(terms, self.table, rows, self.context)

    def target_matrix(self, terms: Terms) -> ModelMatrix:
        checks.refuse_unmeasured(terms, self.table, self.plan)
        matrix = self.matrix(terms, self.plan.sampling.sampled_rows)
        checks.refuse_levels_without_cases(matrix, self.table, self.outcomes, self.plan)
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
    """Read the outcomes, apply the design, deal with missing values, and build the working models.

    `expensive` names variables that count as expensive whatever the design says.
    """
    table = Table(frame)
    outcomes = read_outcomes(formula.response, frame, context)
    checks.refuse_uninformative(outcomes, formula.response.text)
    variables = formula.target.variables(table.names)
    checks.refuse_empty_columns([name for name in variables if name not in expensive], table)

    # Without a design no working model is used, so aux(X=...) declares nothing.
    declared = list(expensive) if design is None else [*formula.replaced, *expensive]
    subject = _subjects(formula, frame, context)
    roster = Roster(table, subject, outcomes.is_event, variables, declared)
    plan = plan_for(design, roster)
    for name in plan.expensive:
        table.column(name)  # refuses a misspelt name in expensive=
    if not outcomes.is_event[plan.sampling.sampled_rows].any():
        raise DataError("No case is in the sample, so no model can be fitted. Check the design.")

    updates = design is not None and plan.no_update is None
    models = [m for m in formula.working_models(plan.expensive) if m.terms] if updates else []
    in_working = list(dict.fromkeys(n for m in models for n in m.variables(table.names)))
    checks.refuse_empty_columns(in_working, table)
    checks.refuse_expensive_auxiliaries(in_working, table, plan)

    # A working model needs its variables in every row, and the target only in the sampled rows.
    cheap = [n for n in dict.fromkeys([*variables, *in_working]) if n not in plan.expensive]
    sampled = plan.sampling.sampled_rows
    lacking = [
        name
        for name in cheap
        if (table.missing(name) if name in in_working else table.missing(name)[sampled]).any()
    ]
    if lacking:
        incomplete = Incomplete(lacking, roster, plan, design is not None, cheap, in_working)
        if missing == "raise":
            raise incomplete.error()
        kept, n_dropped, notes = incomplete.drop()
        cohort = assemble(formula, frame[kept], design, context, "raise", expensive)
        return replace(cohort, n_dropped=n_dropped, drop_notes=notes, original=frame, kept=kept)

    working = [build_matrix(terms, table, np.arange(len(table)), context) for terms in models]
    checks.refuse_placeholders(in_working, table, plan)
    return Cohort(formula, design, context, frame, outcomes, plan, working, _table=table)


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
