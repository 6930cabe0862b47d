"""Formula, table and design, resolved into the arrays that the engine takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula import combinations
from icformula.cohort import assays, changes, checks, subgroup
from icformula.cohort.arguments import read_counts, read_weights
from icformula.cohort.cohort import Cohort
from icformula.cohort.latent import check_predictors, latent_terms
from icformula.cohort.learnt_auxiliary import with_learnt_working_models
from icformula.cohort.missingness import Incomplete
from icformula.cohort.predictors import complete_predictors
from icformula.cohort.reading import Clusters, Reading
from icformula.cohort.restriction import restricted, rows_to_keep
from icformula.cohort.split_rows import refuse_split_without_id
from icformula.cohort.subjects import plan_in_clusters, read_subjects
from icformula.cohort.timeline import Span, Timeline
from icformula.cohort.times import checked_times, rough_times
from icformula.design.designs import Design, plan_for
from icformula.design.measured import NothingExpensiveError
from icformula.design.nested import NestedCaseControl
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, quote
from icformula.formula.assay_calls import laboratory_names
from icformula.formula.encoding import ModelMatrix
from icformula.formula.parse import Formula
from icformula.formula.response import TimeReading
from icformula.formula.terms import Factor, Terms
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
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
    saved: Reading | None = None  # of a fit to these data. Nothing is then judged again
    complete: Mask | None = None  # the rows that missing="drop" keeps, if the design needs them all
    learnt_by_fit: Mapping[str, Any] = field(default_factory=dict)  # by its per_sd() and the like

    def cohort(self, frame: pd.DataFrame, learnt: Mapping[str, Any] | None = None) -> Cohort:
        """Apply the design, leave out rows, deal with missing values, and build working models.

        `learnt` is given after subjects were dropped, so that cut points and the like stay those of
        the whole table.
        """
        formula, counts = self.formula, read_counts(self.formula, frame, self.context)
        if counts is not None and counts.any() and not counts.all():  # some rows stand for nobody
            return self._on_rows(frame, counts > 0, learnt)
        assays.refuse_unmarked_sample(formula.factors(), self.design)
        cohort, roster, fault = self.apply_design(frame, counts)
        cohort = assays.with_assays_read(cohort, formula.factors(), skip=self.expensive)
        if learnt is None:
            learnt = cohort.population.learn(self._learning_factors(cohort), self.context)
            learnt |= {call: state for call, state in self.learnt_by_fit.items() if call in learnt}
        cohort, kept = rows_to_keep(replace(cohort, learnt=learnt), self.saved)
        kept = kept if self.complete is None else kept & self.complete
        if not kept.all():
            cohort, roster = restricted(cohort, roster, kept, self.saved)
        elif fault:
            raise fault
        combinations.refuse_combinations(cohort.features)
        changes.refuse_empty_periods(cohort.outcomes)
        if not cohort.outcomes.is_event[cohort.target_rows].any():
            cure = "Check the subset" if formula.subset else "Check the design"
            raise DataError(f"No case is in the sample, so no model can be fitted. {cure}.")
        return self._with_models(cohort, roster, frame)

    def _with_models(self, cohort: Cohort, roster: Roster, frame: pd.DataFrame) -> Cohort:
        """With the matrices of the whole cohort. Dropping subjects starts again on `frame`."""
        formula, plan, names = self.formula, cohort.plan, cohort.table.names
        updates = self.design is not None and plan.no_update is None
        models = [m for m in formula.planned_models(plan.expensive) if m.terms] if updates else []
        rules = self.saved.auxiliaries if self.saved else ()
        latent = latent_terms(cohort, complete_predictors(cohort, rules))
        for_everyone = models if latent is None else [*models, latent, formula.target]
        modelled = {
            *formula.replaced,
            *laboratory_names(formula.target.factors(), formula.replaced),
        }
        in_working = list(dict.fromkeys(name for m in for_everyone for name in m.variables(names)))
        in_working = [n for n in in_working if latent is None or n not in modelled]
        checks.refuse_empty_columns(in_working, cohort.table)
        if self.saved is None:
            checks.refuse_expensive_auxiliaries(in_working, cohort.table, plan)

        # A working model needs its variables in every row, and the target only in its own rows.
        needed = dict.fromkeys(formula.target.variables(names), cohort.target_rows)
        needed |= dict.fromkeys(in_working, np.arange(len(cohort.frame)))
        cohort = self._with_holes_as_missing(cohort, needed)
        table, cheap = cohort.table, [name for name in needed if name not in plan.expensive]
        if lacking := [name for name in cheap if table.missing(name)[needed[name]].any()]:
            roster, has_design = replace(roster, table=table), self.design is not None
            if has_design and plan.clusters:  # dropping one member could change a cluster's status
                plan, roster = plan.clusters, replace(roster, subject=cohort.sampling.subject)
            in_use = [formula.target, *for_everyone]
            uses = cheap, in_working, in_use, formula.response.is_matched
            incomplete = Incomplete(lacking, roster, plan, has_design, *uses)
            if self.missing == "raise":
                raise incomplete.error()
            complete, n_dropped, notes = incomplete.drop()
            stays = np.ones(len(frame), dtype=bool)
            stays[cohort.positions] = complete
            if plan.sampling.sets is None:
                rest = replace(self, missing="raise")._on_rows(frame, stays, cohort.learnt)
            else:  # those who are dropped were still in the risk sets
                rest = replace(self, missing="raise", complete=stays).cohort(frame, cohort.learnt)
            return replace(rest, n_dropped=n_dropped, drop_notes=notes)

        if learns := updates and formula.predicted:
            cohort = with_learnt_working_models(cohort, rules)
        working = cohort.working if learns else [_working_matrix(cohort, t) for t in models]
        predictors, notes = None if latent is None else cohort.matrix(latent), []
        if self.saved is None:
            checks.refuse_placeholders(
                [n for n in in_working if n not in self._changing], table, plan
            )
            notes = [] if predictors is None else check_predictors(cohort, predictors)
        notes = [*cohort.assembly_notes, *notes]
        return replace(cohort, working=working, predictors=predictors, assembly_notes=notes)

    @cached_property
    def _changing(self) -> list[str]:
        return [] if self.history is None else self.formula.changing(self.history.variables)

    def _on_rows(
        self, frame: pd.DataFrame, stays: Mask, learnt: Mapping[str, Any] | None
    ) -> Cohort:
        rest = self.cohort(frame[stays], learnt)
        kept = np.isin(np.arange(len(frame)), np.flatnonzero(stays)[rest.positions])
        return replace(rest, original=frame, kept=kept)

    def apply_design(
        self, frame: pd.DataFrame, counts: Floats | None
    ) -> tuple[Cohort, Roster, DataError | None]:
        """The whole table with its weights, and any fault in its times that a subset may escape."""
        formula, design, context, saved = self.formula, self.design, self.context, self.saved
        weights = read_weights(formula, frame, context, counts)
        try:
            (outcomes, times), fault = checked_times(formula, frame, context, counts, saved), None
        except DataError as error:
            if not formula.subset and (weights is None or np.all(weights != 0)):
                raise
            needs = design is not None, bool(self._changing or formula.breaks)
            outcomes = rough_times(formula, frame, context, counts, *needs)
            times, fault = TimeReading(), error
        frame, timeline = self._follow(frame, outcomes)
        table, variables = Table(frame), formula.target.variables(frame.columns)
        checks.refuse_empty_columns([n for n in variables if n not in self.expensive], table)
        # Without a design no working model is used, so aux(X=...) declares nothing.
        declared = list(self.expensive) if design is None else [*formula.replaced, *self.expensive]
        if formula.subset and design is not None:
            subgroup.refuse_design_columns(formula.subset, design.sampling_columns())
            variables = subgroup.possibly_expensive(formula.subset, variables, table, context)
        if saved is not None:
            variables, declared = [], list(saved.expensive)
        how = saved.clusters if saved else None
        subject, cluster = read_subjects(formula, table, context, outcomes, how)
        by_row = counts, None if weights is None else np.nan_to_num(weights)
        roster = Roster(
            table, subject, outcomes.is_event, variables, declared, *by_row, bool(saved)
        )
        if isinstance(design, NestedCaseControl):  # it draws subjects one by one, by their times
            roster, how = replace(roster, outcomes=None if fault else outcomes), "sampled within"
        is_unlinked = "id" not in formula.by_row and subject.max() + 1 == len(subject)
        samples_rows = is_unlinked and design is not None and saved is None
        clusters = None
        try:
            plan, clusters = self._plan_with_clusters(roster, cluster, how)
        finally:  # split rows would also explain a design that does not fit the counts
            if samples_rows and clusters != "sampled whole":
                refuse_split_without_id(frame, outcomes)
        for name in plan.expensive:
            table.column(name)  # refuses a misspelt name in expensive=
        plan = plan if saved is None else replace(plan, no_update=saved.no_update)

        history, choices = (timeline.history, timeline.choices) if timeline else (None, ())
        reading = Reading(times, tuple(plan.expensive), plan.no_update, clusters, False, choices)
        more: dict[str, Any] = {"history": history, "timeline": timeline, "_table": table}
        cohort = Cohort(formula, design, context, frame, outcomes, plan, reading, **more)
        return cohort, roster, fault

    def _plan_with_clusters(
        self, roster: Roster, cluster: Ints | None, how: Clusters | None
    ) -> tuple[Plan, Clusters | None]:
        if cluster is None:
            return self._plan(roster), "subjects" if self.formula.cluster else None
        how = "sampled whole" if self.design is None else how
        plan = plan_in_clusters(self._plan, roster, cluster, how, "id" in self.formula.by_row)
        return plan, "sampled whole" if plan.clusters else "sampled within"

    def _plan(self, roster: Roster) -> Plan:
        try:
            return plan_for(self.design, roster)
        except NothingExpensiveError:
            if not self.describes:
                raise
        times = {n for factor in self.formula.response.arguments.values() for n in factor.values()}
        others = [n for n in roster.table.names.drop_duplicates(keep=False) if n not in times]
        return plan_for(self.design, replace(roster, variables=others))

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
        changes.refuse_what_cannot_change(self.formula, changing, design)
        span = Span(outcomes.entry, outcomes.last_seen, from_origin=self.from_origin)
        timeline = Timeline.follow(history, changing, frame, span, outcomes.breaks)
        if history is not None and not timeline.has_history.any():
            timeline.refuse_holes(changing[0], ~timeline.has_history, frame[history.id])
        if history is not None:
            timeline = changes.reviewed(timeline, self.formula, history, frame, outcomes)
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


def _working_matrix(cohort: Cohort, terms: Terms) -> ModelMatrix:
    try:
        return cohort.matrix(terms)
    except (DataError, FormulaError) as error:
        if not (replaced := [name for part in cohort.formula.working for name in part.stand_ins]):
            raise
        raise type(error)(
            f"{error} This is in the working model, where aux({replaced[0]}=...) puts an auxiliary "
            f"through the transforms of '{replaced[0]}'. If those do not suit it, name it alone, "
            "as in aux(name)."
        ) from None
