"""A cohort as the fits see it: its table, outcomes and weights, and its models' matrices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula import combinations
from icformula.cohort import changes, checks, hindsight, transition_checks
from icformula.cohort.population import Population
from icformula.cohort.reading import Reading
from icformula.cohort.sample_statistics import sample_statistic_notes, tied_quantile_notes
from icformula.cohort.suspect_values import SuspectValues, find_suspects
from icformula.cohort.timeline import Timeline
from icformula.design.designs import Design, design_columns
from icformula.design.plan import Plan
from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.formula.conditions import condition_notes
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.expression import TIME
from icformula.formula.parse import Formula
from icformula.formula.terms import Terms
from icformula.notes import Note
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of
from icformula.visits.history import History


@dataclass(frozen=True)
class Cohort:
    """Everything but the target model's matrix, which a scan builds again for each marker."""

    formula: Formula
    design: Design | None
    context: Mapping[str, Any]
    frame: pd.DataFrame  # without dropped rows, or those outside the subset
    outcomes: Outcomes
    plan: Plan
    reading: Reading
    working: Sequence[ModelMatrix] = ()
    predictors: ModelMatrix | None = None  # of the variable in latent()
    assembly_notes: Sequence[Note] = ()  # on the subset, latent() and aux(X ~ ...)
    n_weightless: int = 0  # rows that were left out for a weight of 0
    n_dropped: int = 0  # subjects
    drop_notes: Sequence[Note] = ()
    original: pd.DataFrame | None = None  # the table before any rows were dropped or left out
    kept: Mask | None = None  # of its rows
    members: Mask | None = None  # the rows of a subgroup that is known in the sample only
    learnt: Mapping[str, Any] = field(default_factory=dict)  # by per_sd() and its like
    auxiliary_leverage: Floats | None = None  # of each subject, in the rules of aux(X ~ ...)
    history: History | None = None
    timeline: Timeline | None = None  # then `frame` has the values at entry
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
    def sampling(self) -> Sampling:
        """What variances follow. If whole clusters were sampled, each is one subject here."""
        return self.plan.independent.sampling

    @property
    def features(self) -> set[str]:
        """As combinations.py names them."""
        present = {
            combinations.HISTORY: self.history,
            combinations.LATENT: self.formula.latent and self.design,
            combinations.SAMPLED_IN_CLUSTERS: self.reading.clusters == "sampled within",
            combinations.SUBSET_IN_SAMPLE: self.reading.subset_in_sample,
        }
        return self.formula.features | {feature for feature, is_used in present.items() if is_used}

    @property
    def expensive(self) -> Sequence[str]:
        return self.plan.expensive

    @property
    def changing(self) -> list[str]:
        """The variables that come from the history."""
        return [] if self.history is None else self.formula.changing(self.history.variables)

    @property
    def whole_frame(self) -> pd.DataFrame:
        return self.frame if self.original is None else self.original

    @property
    def positions(self) -> Ints:
        """Where each row is in the user's table."""
        return np.arange(len(self.frame)) if self.kept is None else np.flatnonzero(self.kept)

    @property
    def population(self) -> Population:
        return Population(self.table, self.plan, self.members, self.timeline)

    @cached_property
    def target_rows(self) -> Ints:
        """The rows that the target model is fitted to."""
        rows = self.plan.sampling.sampled_rows
        return rows if self.members is None else rows[self.members[rows]]

    @property
    def is_fully_measured(self) -> bool:
        return bool(np.all(self.plan.sampling.weights_in_table == 1))

    @property
    def no_update(self) -> str | None:
        """Why a sampled cohort gets only the IPW estimate."""
        if self.design is None or self.plan.no_update or self.working:
            return self.plan.no_update
        if self.reading.auxiliaries:
            return "the formula has no cheap term, and the prediction is too weak to use"
        return (
            "the formula has no cheap term or auxiliary to build a working model from. Add one, "
            "as in '| aux(Xstar)'"
        )

    @property
    def notes(self) -> list[Note]:
        """What the reader must know about the data and the design, before any fit."""
        return [
            *self.formula.notes,
            *condition_notes(self.formula.target, self.table),
            *self.drop_notes,
            *self.plan.notes,
            *self.assembly_notes,
            *hindsight.term_notes(self),
            *self._sample_statistic_notes,
            *tied_quantile_notes(self.formula.target, self.learnt),
            *checks.cohort_weight_notes(self.plan.sampling, self.table.labels),
            *(self.timeline.notes if self.timeline else ()),
            *changes.unseen_break_notes(self.outcomes),
            *transition_checks.transition_notes(self.formula, self.outcomes, self.table.labels),
        ]

    @cached_property
    def _sample_statistic_notes(self) -> list[Note]:
        terms, sampling = self.formula.target, self.plan.sampling
        return sample_statistic_notes(terms, self.table, sampling, self.context, self.learnt)

    def narrowed(self) -> Cohort:
        """With only the columns that the model uses, safe from later changes to the table."""
        used = {name for factor in self.formula.factors() for name in factor.values()}
        if self.design is not None:
            used.update(design_columns(self.design, self.frame.columns), self.expensive)
        used.update([self.history.id] if self.history else [])
        names = [name for name in self.frame.columns if name in used]
        table = self.table.select(names)
        original = None if self.original is None else self.original[names]
        return replace(self, frame=table.frame, _table=table, original=original)

    def matrix(self, terms: Terms, rows: Ints | None = None) -> ModelMatrix:
        rows = np.arange(len(self.frame)) if rows is None else rows
        names, counts = terms.variables(self.table.names), counts_of(self.outcomes.counts, rows)
        if self.timeline is None or not self.timeline.varies(names):
            matrix = build_matrix(terms, self.table, rows, self.context, self.learnt, counts)
            return matrix.with_transitions(self._left_out(matrix))
        table, timeline = self.timeline.by_piece(self.table, names, rows)
        counts, everyone = counts_of(counts, timeline.pieces.owner), np.arange(len(table))
        matrix = build_matrix(terms, table, everyone, self.context, self.learnt, counts)
        return replace(matrix, covariates=matrix.covariates.as_pieces_of(timeline.pieces, rows))

    def _left_out(self, matrix: ModelMatrix) -> dict[str, set[str]]:
        """The terms that each further transition lacks. One that nobody makes has none."""
        transitions = enumerate(
            zip(self.outcomes.names, self.outcomes.by_transition(), strict=True)
        )
        return {
            name: self.formula.left_out_of(k) if seen.n_events else set(matrix.terms)
            for k, (name, seen) in transitions
            if k
        }

    def is_known_for_everyone(self, names: Sequence[str]) -> bool:
        """Whether the table has these variables for the whole cohort, and at all times."""
        tables = [self.table, *([self.timeline.table] if self.timeline else [])]
        has_holes = any(
            table.missing(name).any() for table in tables for name in names if name in table.names
        )
        return not has_holes and not self.population.needs_weights(names)

    def values_in_fit(self, name: str) -> tuple[pd.Series, Floats]:
        """The values of a variable that the target sees, and how many subjects each stands for."""
        rows, sampling = self.target_rows, self.plan.sampling
        weights = (sampling.fit_weights * sampling.row_shares)[rows]
        if self.timeline is None or not self.timeline.varies([name]):
            return self.table.column(name).iloc[rows], weights
        table, timeline = self.timeline.by_piece(self.table, [name], rows)
        return table.column(name), weights[timeline.pieces.owner] * timeline.share

    def suspect_values(self, names: Sequence[str], rows: Mask | None = None) -> list[SuspectValues]:
        """In all rows or the given ones, and at any time."""
        timeline, counts = self.timeline, self.outcomes.counts
        changing = [name for name in names if timeline and timeline.varies([name])]
        suspects = find_suspects(self.frame, [n for n in names if n not in changing], rows, counts)
        if timeline is None:
            return suspects
        owner, changing = timeline.pieces.owner, [name for name in changing if name != TIME]
        among = None if rows is None else rows[owner]
        found = find_suspects(timeline.table.frame, changing, among, counts_of(counts, owner))
        return suspects + [
            replace(suspect, rows=timeline.in_any_piece(suspect.rows)) for suspect in found
        ]

    @cached_property
    def cheap_suspects(self) -> list[SuspectValues]:
        used = dict.fromkeys(name for factor in self.formula.factors() for name in factor.values())
        return self.suspect_values([n for n in used if n in self.frame and n not in self.expensive])

    def suspects(self, target: ModelMatrix) -> list[SuspectValues]:
        """In the cheap variables, and in the target's expensive ones."""
        expensive = [name for name in target.encoding.kinds if name in self.expensive]
        return self.cheap_suspects + self.suspect_values(expensive, self.sampling.row_weights > 0)

    def counts_in(self, matrix: ModelMatrix) -> Floats | None:
        """How many subjects each row of the matrix stands for."""
        return counts_of(self.outcomes.counts, matrix.covariates.piece_rows)

    def target_matrix(self, terms: Terms) -> ModelMatrix:
        checks.refuse_unmeasured(terms, self.table, self.plan, self.target_rows)
        matrix = self.matrix(terms, self.target_rows)
        if not self.outcomes.is_ordered:
            checks.refuse_many_baselines(matrix.covariates.n_strata)
        checks.refuse_levels_without_cases(matrix, self.table, self.outcomes)
        if self.members is None and matrix.covariates.pieces is None:
            checks.refuse_unsampled_levels(matrix, self.table, self.plan)
        checks.refuse_too_few_subjects(matrix, self.sampling)
        if self.predictors is not None:
            checks.refuse_reading_other_rows(matrix)
        transition_checks.refuse_too_few_events(matrix, self.outcomes, self.table.labels)
        checks.refuse_redundant_columns(matrix, sampled=not self.is_fully_measured)
        return matrix
