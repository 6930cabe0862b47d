"""The cohort's subjects, cases and person-time in each level of a term, as a fit saves them.

Each row is at risk from its entry until its event of any cause, or its last visit. An event in
(L, R] is put at (L + R) / 2. Where covariates change, the time is shared among the levels that
held, and the case goes to the one that held at its end. These are plain sums, over the whole cohort
if it has the term, and else over the sample with its weights. The rate is cases over time.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.design.sampling import Sampling
from icformula.engine.pieces import Pieces
from icformula.errors import IcformulaError
from icformula.formula.assay_terms import BELOW_LIMIT
from icformula.formula.encoding import ModelMatrix
from icformula.formula.scope import evaluate
from icformula.formula.variables import prepare_variables
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats, Ints, Mask


class Rate(TypedDict):
    subjects: float  # who spent any time in the level
    cohort_cases: float
    person_time: float
    rate: float  # only this uses the cohort's own weights, since their scale means nothing
    is_estimate: bool  # from the weighted sample


class Rates(TypedDict):
    overall: Rate
    by_level: dict[str, dict[str, Rate]]
    has_intervals: bool  # so that some events were put at midpoints
    has_several_rows: bool  # for some subject


def levels_of_terms(matrix: ModelMatrix) -> dict[str, pd.Categorical]:
    """The level of each row of the matrix: for each factor, and for each column of 0 and 1."""
    found = {
        text: _coded(values, list(map(level_label, levels)))
        for text, values in matrix.categories.items()
        if (levels := matrix.encoding.levels.get(text))
    }
    for name, column in zip(matrix.names, matrix.covariates.matrix.T, strict=True):
        is_whole = name in (term := matrix.encoding.columns[name], f"{term}[{BELOW_LIMIT}]")
        if is_whole and np.all((column == 0) | (column == 1)):
            found[name] = pd.Categorical.from_codes(column.astype(int), ["0", "1"])
    return found


def rates(
    cohort: Cohort, matrix: ModelMatrix, levels: Mapping[str, pd.Categorical], transition: int
) -> Rates:
    """`levels` are from `levels_of_terms`."""
    sampling, covariates, ending = cohort.plan.sampling, matrix.covariates, cohort.outcomes.ending
    rows, pieces = covariates.rows, covariates.pieces
    sample = everyone = _FollowUp.of(cohort, transition, rows, pieces, sampling)
    if len(rows) < len(cohort.frame) and not cohort.population.needs_weights([]):
        rows = np.arange(len(cohort.frame))
        pieces = None if pieces is None or cohort.timeline is None else cohort.timeline.pieces
        everyone = _FollowUp.of(cohort, transition, rows, pieces, sampling.fully_measured())

    by_level = {}
    for text, in_sample in levels.items():
        in_cohort = None if everyone is sample else _in_cohort(cohort, matrix, text, in_sample)
        follow_up, values = (sample, in_sample) if in_cohort is None else (everyone, in_cohort)
        totals = follow_up.totals(values.codes, len(values.categories))
        by_level[text] = dict(zip(values.categories, totals, strict=True))
    return {
        "overall": everyone.totals(np.zeros(len(everyone.rows), dtype=int), 1)[0],
        "by_level": by_level,
        "has_intervals": not ending.is_ordered,
        "has_several_rows": not sampling.has_one_row_each,
    }


@dataclass(frozen=True)
class _FollowUp:
    """With an entry for each piece of each row."""

    sampling: Sampling
    rows: Ints
    time: Floats
    is_at_risk: Mask  # a row with no follow-up has one such piece too
    is_case: Mask
    has_pieces: bool

    @classmethod
    def of(
        cls, cohort: Cohort, transition: int, rows: Ints, pieces: Pieces | None, sampling: Sampling
    ) -> _FollowUp:
        outcomes, ending = cohort.outcomes, cohort.outcomes.ending
        rows = rows if pieces is None else rows[pieces.owner]
        entry, left, last = outcomes.entry[rows], ending.left[rows], ending.last_seen[rows]
        # A time that was recorded is taken as given, even if the fit reads it as an interval.
        end = np.where(ending.is_rounded[rows], last, (np.maximum(left, entry) + last) / 2)
        start, stop = (0.0, np.inf) if pieces is None else (pieces.start, pieces.stop)
        time = np.maximum(np.minimum(stop, end) - np.maximum(start, entry), 0)
        is_last = ((start < end) | (start == 0)) & (end <= stop)
        is_event = outcomes.by_transition()[transition].is_event[rows]
        return cls(
            sampling, rows, time, is_last | (time > 0), is_last & is_event, pieces is not None
        )

    @cached_property
    def weights(self) -> Floats:
        """Without the cohort's own."""
        return replace(self.sampling, cohort_weights=None).fit_weights[self.rows]

    @cached_property
    def is_estimate(self) -> bool:
        return bool(np.any(self.sampling.row_weights[self.rows] != 1))

    def totals(self, level: Ints, n_levels: int) -> list[Rate]:
        sampling, level = self.sampling, level.astype(int)
        is_first = self.is_at_risk.copy()  # of a subject's entries in a level
        if self.has_pieces or not sampling.has_one_row_each:
            pairs = sampling.subject[self.rows] * n_levels + level
            is_first[is_first] = ~pd.Index(pairs[is_first]).duplicated()

        def total(values: Floats | Mask, weights: Floats) -> Floats:
            return np.bincount(level, values * weights, n_levels)

        sums = [total(values, self.weights) for values in (is_first, self.is_case, self.time)]
        cases, time = sums[1:]
        if sampling.cohort_weights is not None:
            weights = sampling.fit_weights[self.rows]
            cases, time = total(self.is_case, weights), total(self.time, weights)
        rate = np.divide(cases, time, out=np.zeros(n_levels), where=time > 0)
        return [
            Rate(subjects=n, cohort_cases=d, person_time=t, rate=r, is_estimate=self.is_estimate)
            for n, d, t, r in np.transpose([*sums, rate]).tolist()
        ]


def _coded(values: pd.Series, labels: list[str]) -> pd.Categorical:
    """A value that has none of the labels is missing. True and False also pass for 1 and 0."""
    codes, seen = pd.factorize(values)
    place = {"False": 0, "True": 1} if labels == ["0", "1"] else {}
    place |= {label: k for k, label in enumerate(labels)}
    places = np.array([*(place.get(level_label(value), -1) for value in seen), -1])
    return pd.Categorical.from_codes(places[codes], labels)


def _in_cohort(
    cohort: Cohort, matrix: ModelMatrix, text: str, in_sample: pd.Categorical
) -> pd.Categorical | None:
    """A term's levels for everyone, or None if only the sample has them."""
    terms, rows = matrix.encoding.terms, matrix.covariates.rows
    factor = next((factor for factor in terms.factors() if factor.text == text), None)
    names = [name for name in matrix.encoding.kinds if factor and name in factor.values()]
    if factor is None or factor.breaks or not cohort.is_known_for_everyone(names):
        return None
    table = cohort.table
    if cohort.timeline is not None and matrix.covariates.pieces is not None:
        table, rows = (
            cohort.timeline.by_piece(table, names)[0],
            cohort.timeline.pieces.of_rows(rows)[1],
        )
    with suppress(IcformulaError):  # the fit has looked only at the sample's values
        kinds = terms.declared_factors(), terms.may_be_dates(), terms.may_be_codes()
        prepared, _ = prepare_variables(table, names, None, *kinds)
        values = evaluate(factor, prepared, cohort.context, copy.deepcopy(matrix.encoding.state))
        in_cohort = _coded(values, in_sample.categories.tolist())
        # Code such as x > median(x) makes other groups in the cohort than it did in the sample.
        if in_cohort.codes.min() >= 0 and np.array_equal(in_cohort.codes[rows], in_sample.codes):
            return in_cohort
    return None
