"""Model.fit_by: each centre is a subset= of the whole cohort, with the whole cohort's scales."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from icformula.centres.record import Record
from icformula.cohort.arguments import aligned
from icformula.cohort.cohort import Cohort
from icformula.cohort.subgroup import subgroup_rows
from icformula.engine.scaling import redundant_columns
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    FormulaError,
    IcformulaError,
    name_rows,
    quote,
    warn,
)
from icformula.estimation.analysis import analyse
from icformula.estimation.request import Request
from icformula.estimation.review import review
from icformula.fit import Fit
from icformula.formula.cohort_terms import COHORT_TERMS
from icformula.formula.encoding import ModelMatrix
from icformula.formula.expression import TIME
from icformula.formula.syntax import as_call, backtick, from_r, split
from icformula.formula.terms import Term, Terms, as_factor, term_text
from icformula.formula.variables import plain_level
from icformula.inference.options import Options
from icformula.limits import MAX_LEVELS
from icformula.notes import Note, reworded
from icformula.storage.build import TreeBuilder
from icformula.tables.columns import get_column, is_missing, level_label
from icformula.tables.table import Table
from icformula.utils.arrays import Ints, Mask
from icformula.utils.blocks import sharing_blocks
from icformula.utils.parallel import one_blas_thread


@dataclass(frozen=True)
class Consortium:
    request: Request
    table: pd.DataFrame  # as the user gave it
    whole: Cohort
    target: ModelMatrix  # of the whole cohort
    by: str

    def fit(self, options: Options, keep_data: bool) -> dict[Any, Fit]:
        fits, records, errors = {}, {}, {}
        for centre, rows in self._centres().items():
            dropped, altered = self._redundant(rows[self.whole.positions])
            try:
                with one_blas_thread(), sharing_blocks(options.n_jobs, len(self.table)):
                    fit = self._fit_one(centre, rows, dropped, altered, options, keep_data)
            except (DataError, FormulaError, ConvergenceError) as error:
                without = f"Its data cannot estimate {quote(map(term_text, dropped))}. "
                errors[level_label(centre)] = type(error)(without * bool(dropped) + str(error))
                continue
            fits[centre] = fit
            records[centre] = Record(
                dropped=[*map(term_text, dropped)],
                altered=altered,
                shares_update=fit._stored.specification.reading.subset_in_sample,
                n_shared=self._n_shared(rows[self.whole.positions]),
                by=self.by,
                name=level_label(centre),
            )
        if not fits:
            name, first = next(iter(errors.items()))
            raise type(first)(f"No value of '{self.by}' can be fitted. For '{name}': {first}")

        failed = {name: str(error) for name, error in errors.items()}
        for centre, fit in fits.items():
            fit.datatree.attrs |= replace(records[centre], failed=failed).as_attrs()
        for note in by_centre({level_label(centre): fit.notes for centre, fit in fits.items()}):
            warn(note)
        for name, reason in failed.items():
            warn(left_out_note(name, reason))
        return fits

    def _centres(self) -> dict[Any, Mask]:
        """The rows of the table that are in each."""
        if not isinstance(self.by, str):
            raise ArgumentError(f"by is the name of one column, as in 'country', not {self.by!r}.")
        column = get_column(self.table, self.by)
        if (missing := is_missing(column) & self._used).any():
            raise DataError(
                f"'{self.by}' is missing in {name_rows(missing, self.table.index)}. Every subject "
                "needs a centre, sampled or not. Fill it in. For groups of an expensive variable, "
                "use an interaction, or subset=."
            )
        codes = np.full(len(column), -1)
        codes[self._used], centres = pd.factorize(column[self._used], sort=True)
        if len(centres) > MAX_LEVELS:
            raise DataError(
                f"'{self.by}' has {len(centres):,} values; the limit is {MAX_LEVELS}. Merge some."
            )
        return {centre: codes == k for k, centre in enumerate(centres.tolist())}

    def _redundant(self, in_centre: Mask) -> tuple[list[Term], list[str]]:
        """The terms that a centre cannot estimate, and the coefficients that take up their effects.

        In a centre of men, X:sex[T.male] is the same column as X. So the coefficient of X is the
        effect in men there, and in women elsewhere. An absent reference level does the like.
        """
        encoding, rows = self.target.encoding, self.whole.target_rows
        if not 0 < len(encoding.columns) < in_centre[rows].sum():
            return [], []  # a centre with so few subjects is refused for that
        rows, timeline = rows[in_centre[rows]], self.whole.timeline
        covariates = self.target.covariates.of_transition(0).on(rows)
        baseline = covariates.spread(covariates.stratum)
        if timeline and (breaks := encoding.terms.breaks):  # the baseline is free in each period
            pieces, _ = timeline.by_piece(self.whole.table, list(encoding.kinds), rows)
            baseline = baseline * (len(breaks) + 1) + np.searchsorted(breaks, pieces.column(TIME))
        redundant = redundant_columns(covariates.matrix, pd.factorize(baseline)[0])
        kept = {term for k, term in enumerate(encoding.columns.values()) if k not in redundant}
        altered = {j for k, partners in redundant.items() if partners for j in (k, *partners)}
        columns = enumerate(encoding.columns.items())
        return (
            [term for term in encoding.terms.terms if term_text(term) not in kept],
            [name for k, (name, term) in columns if k in altered and term in kept],
        )

    def _fit_one(
        self,
        centre: Any,
        rows: Mask,
        dropped: list[Term],
        altered: list[str],
        options: Options,
        keep_data: bool,
    ) -> Fit:
        arguments = replace(self.request.rows, subset=self._subset(centre, rows))
        request = replace(self.request, rows=arguments)
        formula = request.parse(_without(self.whole.formula.text, dropped), self.table)
        cohort = request.cohort(formula, self.table, self.whole.context).narrowed()
        # per_sd() and its like have learnt from the whole cohort. So must ns(), scale() and so on.
        state = self.target.encoding.state
        shared = {call: state[call] for call in state if call.partition("(")[0] not in COHORT_TERMS}
        target = replace(cohort, learnt={**cohort.learnt, **shared}).target_matrix(formula.target)
        analysis = analyse(cohort, target, request.stated(cohort), options)
        notes = [*self._term_notes(dropped, altered), *review(analysis)]
        if not any(note.code == "wrong_weights" for note in notes):
            notes += self._weight_notes(cohort)
        tree = TreeBuilder(analysis).build(notes, keep_data)
        tree.attrs["constant_variables"] = json.dumps(
            self._constants(rows[self.whole.positions], dropped)
        )
        return Fit(tree, {**cohort.context, **arguments.unsaved(cohort.whole_frame)}, trusted=True)

    def _constants(self, in_centre: Mask, dropped: list[Term]) -> dict[str, Any]:
        """The variables of the dropped terms that have one value in the fit, with that value."""
        members = in_centre if self.whole.members is None else in_centre & self.whole.members
        centre = replace(self.whole, members=members)
        names = Terms(tuple(dropped)).variables(centre.table.names.drop(TIME, errors="ignore"))
        values = {name: centre.values_in_fit(name)[0].unique() for name in names}
        return {name: plain_level(seen[0]) for name, seen in values.items() if len(seen) == 1}

    def _subset(self, centre: Any, rows: Mask) -> Any:
        """As text if that can be, since a file holds text and not a value for each row."""
        given, text = self.request.rows.subset, f"{backtick(self.by)} == {centre!r}"
        if given is not None and not isinstance(given, str):
            return rows & (aligned("subset", given, self.table) == 1)
        if isinstance(centre, str | int | float) and self._selects(text, rows):
            given = backtick(given) if given and given in self.table else given
            return f"({given}) & ({text})" if given else text
        members = self.whole.members
        return rows if members is None else rows & self._in_table(self.whole.positions[members])

    def _selects(self, text: str, rows: Mask) -> bool:
        """Not always: a formula takes 'Yes' for 'yes', and rounds very long numbers."""
        condition = as_factor(from_r(f"I({text})", self.table.columns))
        with suppress(IcformulaError):
            found = subgroup_rows(condition, Table(self.table), np.flatnonzero(self._used), {}, {})
            return np.array_equal(found, rows)
        return False

    @cached_property
    def _used(self) -> Mask:
        """The table's rows, without those that the model's own subset= leaves out."""
        return self._in_table(self.whole.positions) | (self.whole.formula.subset is None)

    def _in_table(self, positions: Ints) -> Mask:
        return np.bincount(positions, minlength=len(self.table)) > 0

    def _n_shared(self, in_centre: Mask) -> int:
        clusters = self.whole.sampling.row_clusters
        return len(np.intersect1d(clusters[in_centre], clusters[~in_centre]))

    def _term_notes(self, dropped: list[Term], altered: list[str]) -> list[Note]:
        notes = []
        if lost := [term_text(t) for t in dropped if any(f.values() != [self.by] for f in t)]:
            text = (
                f"Dropped {quote(lost)}. In this centre's sample it is constant, or the other "
                "terms determine it."
            )
            names = [name for name, term in self.target.encoding.columns.items() if term in lost]
            notes.append(Note(text, "term_dropped", names))
        if altered:
            text = (
                f"{quote(altered)} does not mean here what it does in the whole cohort, since this "
                "centre lacks a reference level or a term. It will not be pooled. Choose reference "
                "levels that every centre has, with relevel()."
            )
            notes.append(Note(text, "other_meaning", altered, serious=True))
        return notes

    def _weight_notes(self, cohort: Cohort) -> list[Note]:
        """A subset of a cheap column is taken as known in the sample only if its weights fail."""
        weights = cohort.plan.sampling.row_weights[cohort.target_rows]
        if cohort.members is None or self.whole.members is not None or np.all(weights == 1):
            return []
        text = (
            "The design's weights do not add up to this centre's size, so its fit is biased. If "
            f"the centres were sampled apart, give the design strata='{self.by}', or "
            f"match='{self.by}' for nested controls."
        )
        return [Note(text, "wrong_weights", serious=True)]


def _without(formula: str, terms: Sequence[Term]) -> str:
    """With the terms subtracted from the target, and from any death() or competing()."""
    if not terms:
        return formula
    minus = "".join(f" - {':'.join(map(str, term))}" for term in terms)
    response, right = split(formula, "~")
    target, *parts = split(right, "|")
    for k, part in enumerate(parts):
        if (call := as_call(part)) and call.name in ("death", "competing"):
            lists = [*call.positional, *(f"{key}={text}" for key, text in call.keywords.items())]
            parts[k] = f"{call.name}({', '.join(text + minus for text in lists)})"
    return " | ".join([f"{response} ~ {target}{minus}", *parts])


def by_centre(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Each note once, with the centres that have it."""
    centres: dict[Note, list[str]] = {}
    for name, of_centre in notes.items():
        for note in of_centre:
            centres.setdefault(note, []).append(name)
    return [reworded(note, f"In {quote(names)}: {note}") for note, names in centres.items()]


def left_out_note(centre: str, reason: str) -> Note:
    return Note(f"'{centre}' is left out. {reason}", "centre_left_out", serious=True)
