"""The right side of aux(X ~ ...): which columns may predict X, and their matrix for everyone.

Any function of the cheap variables is a valid auxiliary. So a value that is missing, or that looks
like a code, is replaced by a typical one, and no subject is lost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort import checks
from icformula.cohort.auxiliary_rule import AuxiliaryRule, UsualRange
from icformula.cohort.cohort import Cohort
from icformula.design.sampling import Sampling
from icformula.errors import DataError, FormulaError, IcformulaError, name_rows
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.parse import Predicted
from icformula.formula.terms import Terms
from icformula.tables.table import Table
from icformula.tables.weighted import normal_scores
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of


@dataclass(frozen=True)
class Predictors:
    """With a row for each row of the cohort, or for each piece if a variable changes with time."""

    matrix: ModelMatrix
    table: Table  # as given, and with the predicted variable
    owner: Ints  # the cohort's row
    share: Floats  # of that row's follow-up
    subjects: Floats  # how many subjects the cohort's row stands for
    changes: bool
    ranges: tuple[UsualRange, ...]
    filled: tuple[str, ...]

    def columns(self, ranked: bool) -> Floats:
        return self._ranked if ranked else self.matrix.covariates.matrix

    @cached_property
    def _ranked(self) -> Floats:
        scores = np.empty_like(self.matrix.covariates.matrix, order="F")
        for k, column in enumerate(self.matrix.covariates.matrix.T):
            scores[:, k] = normal_scores(column, self.subjects)
        return scores


def complete_predictors(cohort: Cohort, saved: Sequence[AuxiliaryRule]) -> Iterator[Terms]:
    """Of each prediction, the terms with no missing value. latent() learns its own rule on them."""
    for predicted, rule in zip_longest(cohort.formula.predicted, saved):
        terms, _ = _terms_and_ranges(cohort, predicted, rule)
        names = terms.variables(cohort.table.names)
        yield terms.without([name for name in names if cohort.table.missing(name).any()])


def read_predictors(
    cohort: Cohort, predicted: Predicted, saved: AuxiliaryRule | None
) -> Predictors:
    terms, ranges = _terms_and_ranges(cohort, predicted, saved)
    table, timeline, sampling = cohort.table, cohort.timeline, cohort.plan.sampling
    names = terms.variables(table.names)
    owner: Ints = np.arange(len(table))
    share, changes = np.ones(len(table)), False
    if timeline is not None and (changes := timeline.varies([predicted.variable, *names])):
        table, _ = timeline.by_piece(table, [predicted.variable, *names])
        owner, share = timeline.pieces.owner, timeline.share
    subjects = (sampling.whole_weights * sampling.row_shares)[owner]

    columns, filled = {name: table.column(name).array for name in names}, []
    for name in names:
        if (gaps := _gaps(table, name, ranges)).any():
            column = table.column(name)
            columns[name] = column.mask(gaps, _typical(column[~gaps], subjects[~gaps])).array
            filled.append(name)
    complete, rows = pd.DataFrame(columns, table.labels), np.arange(len(table))
    counts = counts_of(sampling.row_counts, owner)
    matrix = build_matrix(terms, complete, rows, cohort.context, cohort.learnt, counts)
    return Predictors(matrix, table, owner, share, subjects, changes, ranges, tuple(filled))


def _terms_and_ranges(
    cohort: Cohort, predicted: Predicted, saved: AuxiliaryRule | None
) -> tuple[Terms, tuple[UsualRange, ...]]:
    """A variable that cannot be used is refused, unless only a dot stands for it."""
    if saved is not None:
        return predicted.terms.without(set(predicted.from_dot) - set(saved.sources)), saved.ranges
    table, names = cohort.table, predicted.terms.variables(cohort.table.names)
    checks.refuse_empty_columns([n for n in names if n not in predicted.from_dot], table)
    factors = predicted.terms.declared_factors()
    suspects = cohort.suspect_values([name for name in names if name not in factors])
    ranges = [UsualRange(s.name, *s.usual) for s in suspects if not s.is_zero]

    skipped = []
    for name in names:
        if refusal := _refusal(cohort, name, _gaps(table, name, ranges), predicted.variable):
            if name not in predicted.from_dot:
                raise refusal
            skipped.append(name)
    ranges = [usual for usual in ranges if usual.variable not in skipped]
    return predicted.terms.without(skipped), tuple(ranges)


def _refusal(cohort: Cohort, name: str, gaps: Mask, variable: str) -> IcformulaError | None:
    rule = f"After its ~, aux({variable} ~ ...) takes only cheap covariates, but '{name}'"
    cure = "Take it out of the right side."
    if name in cohort.expensive:
        return FormulaError(f"{rule} is expensive, and everyone needs a prediction. {cure}")
    if follows_sampling(gaps, cohort.sampling):
        return DataError(
            f"{rule} seems expensive. It is missing or coded in "
            f"{name_rows(gaps, cohort.table.labels)}, and that depends on who was sampled, so "
            "filling it in would bias the update. Add its real values, or take it out of the "
            "right side."
        )
    if name not in cohort.changing:
        try:
            checks.refuse_placeholders([name], cohort.table, cohort.plan)
        except DataError as placeholder:
            return placeholder
    if _tells_the_outcome(cohort, name):
        return FormulaError(f"{rule} is part of the outcome, which would spoil the update. {cure}")
    return None


def _tells_the_outcome(cohort: Cohort, name: str) -> bool:
    """Whether it is in the response and not known at entry, or has a value that only cases have."""
    arguments = cohort.formula.response.arguments
    roles = [role for role, factor in arguments.items() if name in factor.values()]
    if roles and "entry" not in roles and not cohort.formula.target.variables([name]):
        return True
    column, is_event = cohort.table.column(name), cohort.outcomes.is_event
    codes, _ = pd.factorize(column.map(str) if column.dtype == object else column)
    of_cases, of_others = (
        np.bincount(codes[rows] + 1, minlength=codes.max() + 2) for rows in (is_event, ~is_event)
    )
    return bool(
        np.any((of_others == 0) & (is_event.mean() ** of_cases < thresholds.NOT_BY_CHANCE_P))
    )


def _gaps(table: Table, name: str, ranges: Sequence[UsualRange]) -> Mask:
    gaps = table.missing(name)
    for usual in (usual for usual in ranges if usual.variable == name):
        values = table.column(name).to_numpy(dtype=float, na_value=np.nan)
        gaps = gaps | (values < usual.low) | (values > usual.high)
    return gaps


def follows_sampling(gaps: Mask, sampling: Sampling) -> bool:
    """Whether the unsampled have more or fewer gaps than those who were sampled in their place."""
    weights = sampling.weights_in_table
    counts = np.ones(len(weights)) if sampling.counts is None else sampling.counts[: len(weights)]
    lacking = np.bincount(sampling.subject, gaps * sampling.row_shares)
    groups = [1.0 * (weights == 0), np.maximum(weights - 1, 0)]
    if not all(group.any() for group in groups):
        return bool(gaps.all())
    shares = [np.average(lacking, weights=counts * group) for group in groups]
    variance = max(shares) * sum(counts @ group**2 / (counts @ group) ** 2 for group in groups)
    return bool(shares[0] > 1 - 1e-9 or np.ptp(shares) > thresholds.UNEVEN_Z * np.sqrt(variance))


def _typical(column: pd.Series, subjects: Floats) -> Any:
    """The median of numbers, and else the commonest value."""
    if column.dtype.kind in "fiu":
        values = column.to_numpy()
        return np.quantile(values, 0.5 - 1e-9, weights=subjects, method="inverted_cdf").item()
    codes, labels = pd.factorize(column.astype(str), sort=True)
    return column[codes == np.bincount(codes, subjects, len(labels)).round(6).argmax()].iloc[0]
