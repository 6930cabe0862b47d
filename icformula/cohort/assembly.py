"""Formula, table and design, resolved into the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort import changes, checks, subgroup
from icformula.cohort.arguments import read_counts, read_weights
from icformula.cohort.cohort import Cohort
from icformula.cohort.latent import check_predictors, latent_terms
from icformula.cohort.missingness import Incomplete
from icformula.cohort.timeline import Span, Timeline
from icformula.design.designs import Design, plan_for
from icformula.design.measured import NothingExpensiveError
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, name_rows, quote
from icformula.formula.parse import Formula
from icformula.formula.response import read_outcomes
from icformula.formula.scope import read
from icformula.formula.terms import Factor
from icformula.tables.columns import is_missing
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of
from icformula.visits.history import History


@dataclass(frozen=True)
class Assembly:
    """All that turns a table into a Cohort."""

    formula: Formula
    design: Design | None
    context: Mapping[str, Any]
    missing: str
    history: History | None = None
    from_origin: bool = False  # covariates before entry matter, as they do outside the Cox model
    expensive: Sequence[str] = ()  # variables that count as expensive whatever the design says
    describes: bool = False  # the formula needs no expensive variable: any column shows the sample

    def cohort(self, frame: pd.DataFrame, learnt: Mapping[str, Any] | None = None) -> Cohort:
        """Read the outcomes, apply the design, deal with missing values, and build working models.

        `learnt` is given after subjects were dropped, so that cut points and the like stay those of
        the whole table.
        """
        formula, counts = self.formula, read_counts(self.formula, frame, self.context)
        if counts is not None and counts.any() and not counts.all():  # some rows stand for nobody
            return self._on_rows(frame, counts > 0, learnt)
        cohort, roster = self._apply_design(frame, counts)
        if learnt is None:
            learnt = cohort.population.learn(self._learning_factors(cohort), self.context)
        cohort = replace(cohort, learnt=learnt)
        if formula.subset:
            cohort, roster = _apply_subset(cohort, roster, formula.subset)
        checks.refuse_uninformative(cohort.outcomes, formula.response.text)
        changes.refuse_empty_periods(cohort.outcomes)
        if not cohort.outcomes.is_event[cohort.target_rows].any():
            cure = "Check the subset" if formula.subset else "Check the design"
            raise DataError(f"No case is in the sample, so no model can be fitted. {cure}.")

        plan, names = cohort.plan, cohort.table.names
        updates = self.design is not None and plan.no_update is None
        models = [m for m in formula.working_models(plan.expensive) if m.terms] if updates else []
        latent = latent_terms(cohort)
        for_everyone = models if latent is None else [*models, latent, formula.target]
        in_working = list(dict.fromkeys(name for m in for_everyone for name in m.variables(names)))
        in_working = [n for n in in_working if latent is None or n not in formula.replaced]
        checks.refuse_empty_columns(in_working, cohort.table)
        checks.refuse_expensive_auxiliaries(in_working, cohort.table, plan)

        # A working model needs its variables in every row, and the target only in its own rows.
        needed = dict.fromkeys(formula.target.variables(names), cohort.target_rows)
        needed |= dict.fromkeys(in_working, np.arange(len(cohort.frame)))
        cohort = self._with_holes_as_missing(cohort, needed)
        table, cheap = cohort.table, [name for name in needed if name not in plan.expensive]
        if lacking := [name for name in cheap if table.missing(name)[needed[name]].any()]:
            roster, has_design = replace(roster, table=table), self.design is not None
            incomplete = Incomplete(lacking, roster, plan, has_design, cheap, in_working)
            if self.missing == "raise":
                raise incomplete.error()
            complete, n_dropped, notes = incomplete.drop()
            stays = np.ones(len(frame), dtype=bool)
            stays[cohort.positions] = complete
            rest = replace(self, missing="raise")._on_rows(frame, stays, learnt)
            return replace(rest, n_dropped=n_dropped, drop_notes=notes)

        working = [cohort.matrix(terms) for terms in models]
        constant = [name for name in in_working if name not in self._changing]
        checks.refuse_placeholders(constant, table, plan)
        predictors = None if latent is None else cohort.matrix(latent)
        notes = [] if predictors is None else check_predictors(cohort, predictors)
        return replace(cohort, working=working, predictors=predictors, latent_notes=notes)

    @cached_property
    def _changing(self) -> list[str]:
        return [] if self.history is None else self.formula.changing(self.history.variables)

    def _on_rows(
        self, frame: pd.DataFrame, stays: Mask, learnt: Mapping[str, Any] | None
    ) -> Cohort:
        rest = self.cohort(frame[stays], learnt)
        kept = np.isin(np.arange(len(frame)), np.flatnonzero(stays)[rest.positions])
        return replace(rest, original=frame, kept=kept)

    def _apply_design(self, frame: pd.DataFrame, counts: Floats | None) -> tuple[Cohort, Roster]:
        """The whole table, with its outcomes and weights."""
        formula, design, context = self.formula, self.design, self.context
        if formula.subset and design is None and not (self._changing or formula.breaks):
            # Nothing needs the times outside the subset, so they may be wrong or missing.
            outcomes = Outcomes.as_given(*np.outer([0, 1, 0], np.ones(len(frame))))
        else:
            outcomes = read_outcomes(formula.response, frame, context, counts)
            checks.refuse_uninformative(outcomes, formula.response.text)
        outcomes = replace(outcomes, counts=counts).with_breaks(formula.breaks)
        frame, timeline = self._follow(frame, outcomes)
        table, variables = Table(frame), formula.target.variables(frame.columns)
        checks.refuse_empty_columns(
            [name for name in variables if name not in self.expensive], table
        )

        # Without a design no working model is used, so aux(X=...) declares nothing.
        declared = list(self.expensive) if design is None else [*formula.replaced, *self.expensive]
        if formula.subset and design is not None:
            subgroup.refuse_design_columns(formula.subset, design.sampling_columns())
            variables = subgroup.possibly_expensive(formula.subset, variables, table, context)
        subject, weights = (
            _subjects(formula, frame, context),
            read_weights(formula, frame, context, counts),
        )
        roster = Roster(table, subject, outcomes.is_event, variables, declared, counts, weights)
        try:
            plan = plan_for(design, roster)
        except NothingExpensiveError:
            if not self.describes:
                raise
            times = {name for own in formula.response.arguments.values() for name in own.values()}
            others = [name for name in table.names.drop_duplicates(keep=False) if name not in times]
            plan = plan_for(design, replace(roster, variables=others))
        for name in plan.expensive:
            table.column(name)  # refuses a misspelt name in expensive=
        more: dict[str, Any] = {"history": self.history, "timeline": timeline, "_table": table}
        return Cohort(formula, design, context, frame, outcomes, plan, **more), roster

    def _follow(
        self, frame: pd.DataFrame, outcomes: Outcomes
    ) -> tuple[pd.DataFrame, Timeline | None]:
        """The timeline, and the table with the history's values at entry."""
        history, changing, design = self.history, self._changing, self.design
        if history is not None and not changing:
            raise FormulaError(
                f"The formula uses none of the history's variables, {quote(history.variables)}. "
                "Add one, or leave history= out."
            )
        if not changing and not outcomes.breaks:
            return frame, None
        by_design = [*design.sampling_columns(), *(design.strata or ())] if design else []
        changes.refuse_what_cannot_change(self.formula, changing, by_design)
        span = Span(outcomes.entry, outcomes.last_seen, from_origin=self.from_origin)
        timeline = Timeline.follow(history, changing, frame, span, outcomes.breaks)
        if history is not None and not timeline.has_history.any():
            timeline.refuse_holes(changing[0], ~timeline.has_history, frame[history.id])
        return frame.assign(**{name: timeline.at_entry(name) for name in changing}), timeline

    def _with_holes_as_missing(self, cohort: Cohort, needed: Mapping[str, Ints]) -> Cohort:
        """A hole in a history is an error. Under missing="drop", a cheap one is a missing value."""
        timeline, masked = cohort.timeline, {}
        if timeline is None or self.history is None:
            return cohort
        for name in (name for name in needed if name in self._changing):
            if self.missing == "raise" or name in cohort.expensive:
                rows = np.bincount(needed[name], minlength=len(cohort.frame)) > 0
                timeline.refuse_holes(name, rows, cohort.frame[self.history.id])
            elif (holes := timeline.in_any_piece(timeline.table.missing(name))).any():
                masked[name] = cohort.frame[name].mask(holes)
        return replace(cohort, frame=cohort.frame.assign(**masked)) if masked else cohort

    def _learning_factors(self, cohort: Cohort) -> list[Factor]:
        formula = self.formula
        working = formula.working_models(cohort.expensive) if self.design else []
        factors = [factor for terms in [formula.target, *working] for factor in terms.factors()]
        factors += formula.latent.terms.factors() if formula.latent and formula.latent.terms else []
        factors += [formula.subset] if formula.subset else []
        return [f for f in dict.fromkeys(factors) if set(self.expensive).isdisjoint(f.values())]


def _apply_subset(whole: Cohort, roster: Roster, condition: Factor) -> tuple[Cohort, Roster]:
    table, plan, is_event = whole.table, whole.plan, whole.outcomes.is_event
    is_expensive = any(name in plan.expensive for name in condition.values())
    rows = plan.sampling.sampled_rows if is_expensive else np.arange(len(table))
    inside = subgroup.subgroup_rows(condition, table, rows, whole.context, whole.learnt)
    if len(rows) < len(table) or not subgroup.is_known_for_everyone(inside, plan, is_event):
        return replace(whole, members=inside), roster

    formula, frame, counts = (
        whole.formula,
        whole.frame[inside],
        counts_of(whole.outcomes.counts, inside),
    )
    outcomes = read_outcomes(formula.response, frame, whole.context, counts)
    plan = plan.subgroup(inside, outcomes.is_event)
    own = replace(
        whole,
        frame=frame,
        outcomes=outcomes.with_breaks(formula.breaks),
        plan=plan,
        original=whole.frame,
        kept=inside,
        timeline=whole.timeline and whole.timeline.on(np.flatnonzero(inside)),
    )
    variables, declared = formula.target.variables(table.names), roster.declared_expensive
    return own, Roster(
        own.table, plan.sampling.subject, outcomes.is_event, variables, declared, counts
    )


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
