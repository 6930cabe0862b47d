"""Formula, table and design, resolved into the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula.arrays import Ints, Mask
from icformula.cohort import checks, subgroup
from icformula.cohort.missingness import Incomplete
from icformula.cohort.population import Population
from icformula.cohort.sample_statistics import sample_statistic_notes, tied_quantile_notes
from icformula.design.designs import Design, plan_for
from icformula.design.measured import NothingExpensiveError
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, name_rows
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.parse import Formula
from icformula.formula.response import read_outcomes
from icformula.formula.scope import read
from icformula.formula.terms import Factor, Terms
from icformula.tables.columns import is_missing
from icformula.tables.table import Table


@dataclass(frozen=True)
class Cohort:
    """Everything but the target model's matrix, which a scan builds again for each marker."""

    formula: Formula
    design: Design | None
    context: Mapping[str, Any]
    frame: pd.DataFrame  # without dropped rows, or those outside the subset
    outcomes: Outcomes
    plan: Plan
    working: Sequence[ModelMatrix] = ()
    n_dropped: int = 0  # subjects
    drop_notes: Sequence[str] = ()
    original: pd.DataFrame | None = None  # the table before any rows were dropped or left out
    kept: Mask | None = None  # of its rows
    members: Mask | None = None  # the rows of a subgroup that is known in the sample only
    learnt: Mapping[str, Any] = field(default_factory=dict)  # by per_sd() and its like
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
    def population(self) -> Population:
        return Population(self.table, self.plan, self.members)

    @cached_property
    def target_rows(self) -> Ints:
        """The rows that the target model is fitted to."""
        rows = self.plan.sampling.sampled_rows
        return rows if self.members is None else rows[self.members[rows]]

    @property
    def is_census(self) -> bool:
        return bool(np.all(self.plan.sampling.own_weights == 1))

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
            *tied_quantile_notes(self.formula.target, self.learnt),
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
        return build_matrix(terms, self.table, rows, self.context, self.learnt)

    def target_matrix(self, terms: Terms) -> ModelMatrix:
        checks.refuse_unmeasured(terms, self.table, self.plan, self.target_rows)
        matrix = self.matrix(terms, self.target_rows)
        checks.refuse_levels_without_cases(matrix, self.table, self.outcomes)
        if self.members is None:
            checks.refuse_unsampled_levels(matrix, self.table, self.plan)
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
    learnt: Mapping[str, Any] | None = None,
    describes: bool = False,
) -> Cohort:
    """Read the outcomes, apply the design, deal with missing values, and build the working models.

    `expensive` names variables that count as expensive whatever the design says. `learnt` is given
    after subjects were dropped, so that cut points and the like stay those of the whole table.
    With `describes`, the formula need have no expensive variable: any column can show the sample.
    """
    cohort, roster = _apply_design(formula, Table(frame), design, context, expensive, describes)
    if learnt is None:
        factors = [f for f in _learning_factors(cohort) if set(expensive).isdisjoint(f.values())]
        learnt = cohort.population.learn(factors, context)
    cohort = replace(cohort, learnt=learnt)
    if formula.subset:
        cohort, roster = _apply_subset(cohort, roster, formula.subset)
    table, plan, variables = cohort.table, cohort.plan, formula.target.variables(frame.columns)
    checks.refuse_uninformative(cohort.outcomes, formula.response.text)
    if not cohort.outcomes.is_event[cohort.target_rows].any():
        cure = "Check the subset" if formula.subset else "Check the design"
        raise DataError(f"No case is in the sample, so no model can be fitted. {cure}.")

    updates = design is not None and plan.no_update is None
    models = [m for m in formula.working_models(plan.expensive) if m.terms] if updates else []
    in_working = list(dict.fromkeys(n for m in models for n in m.variables(table.names)))
    checks.refuse_empty_columns(in_working, table)
    checks.refuse_expensive_auxiliaries(in_working, table, plan)

    # A working model needs its variables in every row, and the target only in the sampled rows.
    cheap = [n for n in dict.fromkeys([*variables, *in_working]) if n not in plan.expensive]
    sampled = cohort.target_rows
    lacking = [
        name
        for name in cheap
        if (table.missing(name) if name in in_working else table.missing(name)[sampled]).any()
    ]
    if lacking:
        incomplete = Incomplete(lacking, roster, plan, design is not None, cheap, in_working)
        if missing == "raise":
            raise incomplete.error()
        complete, n_dropped, notes = incomplete.drop()
        stays = np.ones(len(frame), dtype=bool)
        stays[cohort.positions] = complete
        rest = assemble(
            formula, frame[stays], design, context, "raise", expensive, learnt, describes
        )
        kept = np.isin(np.arange(len(frame)), np.flatnonzero(stays)[rest.positions])
        return replace(rest, n_dropped=n_dropped, drop_notes=notes, original=frame, kept=kept)

    working = [cohort.matrix(terms) for terms in models]
    checks.refuse_placeholders(in_working, table, plan)
    return replace(cohort, working=working)


def _apply_design(
    formula: Formula,
    table: Table,
    design: Design | None,
    context: Mapping[str, Any],
    expensive: Sequence[str],
    describes: bool,
) -> tuple[Cohort, Roster]:
    """The whole table, with its outcomes and weights."""
    frame, variables = table.frame, formula.target.variables(table.names)
    if formula.subset and design is None:
        # Nothing needs the times outside the subset, so they may be wrong or missing.
        outcomes = Outcomes.as_given(*np.outer([0, 1, 0], np.ones(len(table))))
    else:
        outcomes = read_outcomes(formula.response, frame, context)
        checks.refuse_uninformative(outcomes, formula.response.text)
    checks.refuse_empty_columns([name for name in variables if name not in expensive], table)

    # Without a design no working model is used, so aux(X=...) declares nothing.
    declared = list(expensive) if design is None else [*formula.replaced, *expensive]
    if formula.subset and design is not None:
        subgroup.refuse_design_columns(formula.subset, design.sampling_columns())
        variables = subgroup.possibly_expensive(formula.subset, variables, table, context)
    subject = _subjects(formula, frame, context)
    roster = Roster(table, subject, outcomes.is_event, variables, declared)
    try:
        plan = plan_for(design, roster)
    except NothingExpensiveError:
        if not describes:
            raise
        times = {name for own in formula.response.arguments.values() for name in own.values()}
        others = [name for name in table.names.drop_duplicates(keep=False) if name not in times]
        plan = plan_for(design, replace(roster, variables=others))
    for name in plan.expensive:
        table.column(name)  # refuses a misspelt name in expensive=
    return Cohort(formula, design, context, frame, outcomes, plan, _table=table), roster


def _learning_factors(cohort: Cohort) -> list[Factor]:
    formula = cohort.formula
    working = formula.working_models(cohort.expensive) if cohort.design else []
    factors = [factor for terms in [formula.target, *working] for factor in terms.factors()]
    return list(dict.fromkeys([*factors, *filter(None, [formula.subset])]))


def _apply_subset(whole: Cohort, roster: Roster, condition: Factor) -> tuple[Cohort, Roster]:
    table, plan, is_event = whole.table, whole.plan, whole.outcomes.is_event
    is_expensive = any(name in plan.expensive for name in condition.values())
    rows = plan.sampling.sampled_rows if is_expensive else np.arange(len(table))
    inside = subgroup.subgroup_rows(condition, table, rows, whole.context, whole.learnt)
    if len(rows) < len(table) or not subgroup.is_known_for_everyone(inside, plan, is_event):
        return replace(whole, members=inside), roster

    frame = whole.frame[inside]
    outcomes = read_outcomes(whole.formula.response, frame, whole.context)
    plan = plan.subgroup(inside, outcomes.is_event)
    own = replace(
        whole, frame=frame, outcomes=outcomes, plan=plan, original=whole.frame, kept=inside
    )
    variables, subject = whole.formula.target.variables(table.names), plan.sampling.subject
    return own, Roster(own.table, subject, outcomes.is_event, variables, roster.declared_expensive)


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
