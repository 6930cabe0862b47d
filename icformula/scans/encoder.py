"""From the markers' values to their columns, and to the matrix of the target model."""

from __future__ import annotations

import ast
import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from icformula import thresholds
from icformula.cohort import checks
from icformula.cohort.assays import blank_notes, read_with_notes
from icformula.cohort.cohort import Cohort
from icformula.cohort.population import uses_cohort_terms
from icformula.cohort.suspect_values import SuspectValues, find_suspect
from icformula.errors import DataError, FormulaError, IcformulaError, name_rows
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED, assay_calls
from icformula.formula.assay_columns import detected_columns
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.execution import learnt_by
from icformula.formula.expression import parse_expression
from icformula.formula.functions import ELEMENTWISE_FUNCTIONS
from icformula.formula.learning import groups_of
from icformula.formula.rowwise import is_plainly_rowwise
from icformula.formula.scope import evaluate, read
from icformula.formula.terms import Factor, as_factor, term_text
from icformula.notes import Note
from icformula.scans.gaps import Gaps
from icformula.scans.learner import Learner
from icformula.scans.placeholder import PLACEHOLDER
from icformula.tables.columns import is_missing
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of


@dataclass(frozen=True)
class Marker:
    """One marker, in the learner's rows and in those of the target model."""

    in_sample: pd.Series
    measured_in_sample: Mask
    values: pd.Series
    measured: Mask

    @cached_property
    def numbers(self) -> Floats:
        return self.in_sample.to_numpy(dtype=float, na_value=np.nan)


@dataclass(frozen=True)
class MarkerMatrix:
    """The target's matrix for one marker, on the rows that have it."""

    matrix: ModelMatrix
    columns: dict[str, int]  # the positions of the coefficients that involve the marker, by name
    is_testable: bool  # it adds one column to the model without the marker

    @property
    def position(self) -> int:
        """Of the marker's first column."""
        return min(self.columns.values())

    def with_marker(self, values: Floats) -> MarkerMatrix:
        """With these values in that column."""
        matrix = self.matrix.covariates.matrix.copy()
        matrix[:, self.position] = values
        covariates = replace(self.matrix.covariates, matrix=matrix)
        return replace(self, matrix=replace(self.matrix, covariates=covariates))


@dataclass(frozen=True)
class MarkerEncoder:
    cohort: Cohort
    sample: pd.DataFrame  # the target's other variables, on its rows
    null: ModelMatrix  # of the model without the marker
    learner: Learner
    in_target: Ints  # the target's rows, among the learner's
    gaps: Gaps

    @classmethod
    def of(cls, cohort: Cohort, null: ModelMatrix) -> MarkerEncoder:
        target, rows = cohort.formula.target, cohort.target_rows
        variables = [name for name in target.variables(cohort.frame.columns) if name != PLACEHOLDER]
        learner = Learner.of(cohort, variables)
        in_target = np.searchsorted(learner.positions, cohort.positions[rows])
        sample, gaps = cohort.frame[variables].iloc[rows], Gaps.of(cohort.population, rows)
        return cls(cohort, sample, null, learner, in_target, gaps)

    def read(self, column: pd.Series) -> Marker:
        """`column` has the learner's rows."""
        has_all_rows = len(self.in_target) == len(column)
        values, present = (
            column if has_all_rows else column.iloc[self.in_target],
            ~is_missing(column),
        )
        return Marker(column, present, values, present if has_all_rows else present[self.in_target])

    def as_assayed(self, marker: Marker) -> tuple[Marker, list[Note]]:
        """With numbers for the text that detected() reads, and for blanks if it takes them."""
        population, cohort, column = self.learner.population, self.cohort, marker.in_sample
        call = detected_columns(self._with_marker, [PLACEHOLDER], cohort.context).get(PLACEHOLDER)
        if call is None:
            return marker, []
        frame, name = population.table.frame.assign(**{PLACEHOLDER: column.array}), str(column.name)
        wells = population.wells(np.arange(len(frame)))
        values, notes = read_with_notes(call, name, frame, cohort, wells)
        if call.takes_blanks and cohort.design is None:
            notes += blank_notes(population, name, marker.measured_in_sample)
        return self.read(pd.Series(values, column.index, name=column.name)), notes

    def raised_limit_notes(self, matrix: ModelMatrix) -> list[Note]:
        """A fit of one marker says this among its choices."""
        calls = (call for call in assay_calls(self._with_marker) if PLACEHOLDER in call.variables)
        states = (learnt_by(call.function, call.text, matrix.encoding.state) for call in calls)
        texts = (
            "Cases and non-cases had unequal detection limits"
            f"{' after the adjustment for batches' * ('batches' in state)}, so the lower ones were "
            f"raised to {state['common_limit']:.4g}. own_limits=TRUE in detected() prevents that."
            for state in states
            if state and state.get("common_limit") is not None
        )
        return [Note(text, "common_limit") for text in texts]

    @property
    def one_column_advice(self) -> str:
        """How to get a score test."""
        calls = assay_calls(self._with_marker, DETECTED)
        if found := [call.text for call in calls if PLACEHOLDER in call.variables]:
            return (
                f"detected() gives a slope and a contrast. Scan quantiles({found[0]}, 2); or in "
                "the table, raise every value below the highest limit to it, and scan log(marker). "
                "Then fit the larger model to the markers that it finds"
            )
        return (
            "Scan with one column, such as per_sd(marker), and fit the larger model to the markers "
            "that it finds"
        )

    @property
    def batches(self) -> list[Ints]:
        """Each row's batch, for each batch_adjusted() of the marker."""
        context = self.cohort.context
        calls = [] if BATCH_ADJUSTED in context else assay_calls(self._with_marker, BATCH_ADJUSTED)
        return [
            groups_of(read(as_factor(call.second_text), self.sample, context))[0]
            for call in calls
            if PLACEHOLDER in call.variables
        ]

    def variables(self, marker: Marker) -> pd.DataFrame:
        """On all the target's rows."""
        return self.sample.assign(**{PLACEHOLDER: marker.values.array})

    def check(self, marker: Marker) -> None:
        values, measured = marker.values, marker.measured
        if not measured.all():
            self._check_gaps(values, measured)
        known = (self._numbers(marker) if _holds_numbers(values) else values.to_numpy())[measured]
        if (known == known[0]).all():
            raise DataError(f"'{values.name}' is constant in the sample, so it shows no effect.")
        checks.refuse_zero_coding(values, self.cohort.plan)

    def count(self, rows: Mask) -> int:
        """The subjects who have one of these rows of the target."""
        sampling = self.cohort.plan.sampling
        subjects = np.unique(sampling.subject[self.cohort.target_rows[rows]])
        return len(subjects) if sampling.counts is None else int(sampling.counts[subjects].sum())

    def _check_gaps(self, values: pd.Series, measured: Mask) -> None:
        self.gaps.refuse_lost_group(values.name, measured)
        non_cases = ~self.gaps.is_case
        if self._looks_for_gaps:
            problem = (
                "and the formula cannot fill that in. Fill it in in the table, or leave is.na() "
                "out, so that the subjects who have it stand for the others"
            )
        elif self.cohort.design is None and 2 * np.sum(non_cases & measured) < non_cases.sum():
            problem = (
                "and in most non-cases. If it was measured in a sample, pass the design, such as "
                "CaseCohort() or TwoPhase()"
            )
        elif measured.mean() < 0.5 and self.count(measured) < thresholds.FEW_SUBJECTS:
            problem = (
                "which leaves too few subjects for a test. Check how the table was read or merged"
            )
        else:
            return
        where = name_rows(~measured, values.index)
        raise DataError(f"'{values.name}' is missing in {where} of the fit, {problem}.")

    def suspect_values(self, marker: Marker) -> list[SuspectValues]:
        if not _holds_numbers(marker.values):
            return []
        cohort, numbers = self.cohort, self._numbers(marker)
        counts = counts_of(cohort.outcomes.counts, cohort.target_rows)
        if not (suspect := find_suspect(PLACEHOLDER, numbers, None, counts)):
            return []
        rows = np.zeros(len(cohort.outcomes), dtype=bool)
        rows[cohort.target_rows] = suspect.rows
        return [replace(suspect, rows=rows)]

    def columns(self, markers: list[Marker]) -> list[Floats | None]:
        """Each marker's column of the template, with NaN in its gaps.

        It is None if there is no template, or if the marker is unusual. `matrix` takes any marker.
        """
        found: list[Floats | None] = [None] * len(markers)
        plain = [k for k, marker in enumerate(markers) if _holds_numbers(marker.values)]
        if self.template is None or not plain:
            return found
        for k, column in zip(plain, self._transform([markers[k] for k in plain]), strict=True):
            is_sound = np.array_equal(np.isfinite(column), markers[k].measured)
            found[k] = column if is_sound and not np.isinf(markers[k].numbers).any() else None
        return found

    def matrix(self, marker: Marker, column: Floats | None = None) -> MarkerMatrix:
        """With a `column`, the others need not be computed again."""
        if self.template is not None and column is not None and marker.measured.all():
            encoded = self.template.with_marker(column)
        else:
            encoded = self._build(marker)
        checks.refuse_redundant_columns(encoded.matrix, sampled=not self.cohort.is_fully_measured)
        return encoded

    @cached_property
    def template(self) -> MarkerMatrix | None:
        """The matrix for any numbers, if the marker is in one term, which is a column by itself."""
        factor, *others = self._with_marker
        if others or not self.sample.columns.intersection(factor.values()).empty:
            return None
        with suppress(IcformulaError):
            numbers = np.linspace(0.25, 0.75, len(self.learner.positions))
            built = self._build(self.read(pd.Series(numbers)))
            if list(built.columns) == [factor.text] and factor.text not in built.matrix.categories:
                return built
        return None

    @cached_property
    def _with_marker(self) -> list[Factor]:
        """The factors of the terms that hold the marker."""
        terms = self.cohort.formula.target.terms
        holding = (term for term in terms if any(PLACEHOLDER in f.values() for f in term))
        return list(chain.from_iterable(holding))

    @cached_property
    def _looks_for_gaps(self) -> bool:
        code = (parse_expression(f.text) for f in self._with_marker if f.method == "python")
        return any(PLACEHOLDER in expression.names_filled_in() for expression in code)

    def _numbers(self, marker: Marker) -> Floats:
        """On the target's rows."""
        return marker.numbers[self.in_target]

    def _transform(self, markers: list[Marker]) -> Floats:
        """Markers by the target's rows. Code that takes each value by itself is run only once."""
        (factor,), context = self._with_marker, self.cohort.context
        inner = _inside_per_sd(factor) if "per_sd" not in context else None
        if not _is_elementwise(inner or factor, context):
            return np.array([self._transform_one(factor, marker) for marker in markers])
        values = np.array([marker.numbers for marker in markers])
        measured = ~np.isnan(values)
        if (inner or factor).text != PLACEHOLDER:
            values = self._evaluate(inner or factor, values.ravel(), {}).reshape(values.shape)
            values = values if measured.all() else np.where(measured, values, np.nan)
        values = self.learner.per_sd(values, measured) if inner else values
        return values if len(self.in_target) == values.shape[1] else values[:, self.in_target]

    def _transform_one(self, factor: Factor, marker: Marker) -> Floats:
        column = np.full(len(self.in_target), np.nan)
        if (
            self.cohort.outcomes.counts is None
        ):  # scale() and its like must otherwise see the counts
            with suppress(IcformulaError):
                known = self._numbers(marker)[marker.measured]
                column[marker.measured] = self._evaluate(factor, known, self._learn(marker))
        return column

    def _evaluate(self, factor: Factor, values: Floats, learnt: dict[str, Any]) -> Floats:
        """NaN if the code fails, or gives anything but one column of numbers for these values."""
        with suppress(FormulaError):
            table = pd.DataFrame({PLACEHOLDER: values}, copy=False)
            column = evaluate(factor, table, self.cohort.context, learnt)
            if types.is_numeric_dtype(column.dtype):
                return column.to_numpy(dtype=float, na_value=np.nan)
        return np.full(len(values), np.nan)

    def _learn(self, marker: Marker) -> dict[str, Any]:
        """What the other terms have learnt, and what per_sd() and its like learn of this marker."""
        learnt = copy.deepcopy({**self.cohort.learnt, **self.null.encoding.state})
        to_learn = [
            f for f in self._with_marker if uses_cohort_terms(f) and PLACEHOLDER in f.values()
        ]
        if to_learn:
            given = marker.in_sample.array, marker.measured_in_sample, self.cohort.context
            learnt |= self.learner.learn(list(dict.fromkeys(to_learn)), *given)
        return learnt

    def _build(self, marker: Marker) -> MarkerMatrix:
        cohort, measured = self.cohort, np.flatnonzero(marker.measured)
        terms, rows = cohort.formula.target, cohort.target_rows[measured]
        table = self.variables(marker)
        counts = counts_of(cohort.outcomes.counts, rows)
        matrix = build_matrix(terms, table, measured, cohort.context, self._learn(marker), counts)
        matrix = replace(matrix, covariates=replace(matrix.covariates, rows=rows))

        others = {term_text(term) for term in terms.without([PLACEHOLDER]).terms}
        encoded = enumerate(matrix.encoding.columns.items())
        columns = {name: index for index, (name, term) in encoded if term not in others}
        # With several columns, the null hypothesis of each would need a fit with the others.
        n_more = len(matrix.names) - len(self.null.names)
        is_one_more = n_more == 1 or (n_more < 1 and len(rows) < len(table))  # a level may be lost
        return MarkerMatrix(matrix, columns, len(columns) == 1 and is_one_more)


def _holds_numbers(column: pd.Series) -> bool:
    """And no conditions, or categories that are numbers."""
    return column.dtype.kind in "fiu"


def _inside_per_sd(factor: Factor) -> Factor | None:
    if factor.method == "python":
        match parse_expression(factor.text).tree.body:
            case ast.Call(ast.Name("per_sd"), [_], []):
                return Factor(factor.text[factor.text.index("(") + 1 : -1].strip(), "python")
    return None


def _is_elementwise(factor: Factor, context: Any) -> bool:
    called = parse_expression(factor.text).functions()
    return set(called) <= set(ELEMENTWISE_FUNCTIONS) and is_plainly_rowwise(
        factor, [PLACEHOLDER], context
    )
