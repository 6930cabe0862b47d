"""From one marker's values to the matrix of the target model."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort import checks
from icformula.cohort.cohort import Cohort
from icformula.cohort.population import learn_from, uses_cohort_terms
from icformula.cohort.suspect_values import SuspectValues, find_suspect
from icformula.errors import (
    DataError,
    FormulaError,
    IcformulaError,
    name_rows,
)
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.scope import evaluate
from icformula.formula.terms import Factor, term_text
from icformula.formula.variables import prepare_variables
from icformula.scans.placeholder import PLACEHOLDER
from icformula.tables.columns import is_missing
from icformula.tables.table import Table
from icformula.utils.arrays import Floats


@dataclass(frozen=True)
class MarkerMatrix:
    """The target's matrix for one marker."""

    matrix: ModelMatrix
    columns: dict[str, int]  # the positions of the coefficients that involve the marker, by name
    is_testable: bool  # it adds one column to the model without the marker

    @property
    def column(self) -> Floats:
        """The marker's first."""
        return self.matrix.covariates.matrix[:, min(self.columns.values())]

    def with_marker(self, values: Floats) -> MarkerMatrix:
        """With these values in that column."""
        covariates = self.matrix.covariates
        covariates = replace(covariates, matrix=covariates.matrix.copy())
        copied = replace(self, matrix=replace(self.matrix, covariates=covariates))
        copied.column[:] = values
        return copied


@dataclass(frozen=True)
class MarkerEncoder:
    cohort: Cohort
    sample: pd.DataFrame  # the target's other variables, on the sampled rows
    n_shared: int  # columns of the model without the marker

    def encode(self, marker: pd.Series) -> MarkerMatrix:
        cohort = self.cohort
        if (absent := is_missing(marker)).any():
            raise DataError(
                f"'{marker.name}' is missing in {name_rows(absent, marker.index)} of the sample. "
                "Fit it by itself, with a design that reweights for lost assays: TwoPhase(), "
                "with this design's strata."
            )
        is_number, values = _is_numeric(marker) and marker.dtype != bool, marker.to_numpy()
        if values.min() == values.max() if is_number else marker.nunique() == 1:
            raise DataError(f"'{marker.name}' is constant in the sample, so it shows no effect.")
        checks.refuse_zero_coding(marker, cohort.plan)
        encoded = self._in_template(values) if is_number else None
        encoded = encoded or self._build(marker.array)
        checks.refuse_redundant_columns(encoded.matrix, sampled=not cohort.is_fully_measured)
        return encoded

    def suspect_values(self, marker: pd.Series) -> list[SuspectValues]:
        cohort = self.cohort
        if marker.dtype.kind not in "fiu":
            return []
        if not (suspect := find_suspect(PLACEHOLDER, marker.to_numpy(dtype=float))):
            return []
        rows = np.zeros(len(cohort.outcomes), dtype=bool)
        rows[cohort.plan.sampling.sampled_rows] = suspect.rows
        return [replace(suspect, rows=rows)]

    @cached_property
    def _template(self) -> tuple[Factor, MarkerMatrix] | None:
        """The matrix for any numbers, if the marker is in one term, which is a column by itself."""
        terms = self.cohort.formula.target.terms
        with_marker = [
            term for term in terms if any(PLACEHOLDER in factor.values() for factor in term)
        ]
        factor, *others = chain.from_iterable(with_marker)
        if others or not self.sample.columns.intersection(factor.values()).empty:
            return None
        with suppress(IcformulaError):
            built = self._build(np.linspace(0.25, 0.75, len(self.sample)))
            if list(built.columns) == [factor.text] and factor.text not in built.matrix.categories:
                return factor, built
        return None

    def _in_template(self, values: Floats) -> MarkerMatrix | None:
        """Only the marker's own column is computed. Anything unusual is left to `_build`."""
        if self._template is None or not np.isfinite(values).all():
            return None
        factor, template = self._template
        if factor.method != "lookup":
            table, _ = prepare_variables(Table(pd.DataFrame({PLACEHOLDER: values})), [PLACEHOLDER])
            try:
                column = evaluate(factor, table, self.cohort.context, self._learn(table))
            except FormulaError:  # it may give several columns for these values
                return None
            if not _is_numeric(column):
                return None
            values = column.to_numpy()
        return template.with_marker(values) if np.isfinite(values).all() else None

    def _learn(self, table: pd.DataFrame) -> dict[str, Any]:
        """The cohort's state of per_sd() and its like, and theirs for this marker."""
        cohort = self.cohort
        sampling, learnt = cohort.plan.sampling, copy.deepcopy(dict(cohort.learnt))
        rows, everyone = sampling.sampled_rows, np.arange(len(table))
        for factor in filter(uses_cohort_terms, cohort.formula.target.factors()):
            if PLACEHOLDER in factor.values():
                weights = sampling.row_weights[rows] * sampling.row_shares[rows]
                learn_from(factor, Table(table), everyone, weights, cohort.context, learnt)
        return learnt

    def _build(self, values: Any) -> MarkerMatrix:
        cohort = self.cohort
        terms, table = cohort.formula.target, self.sample.assign(**{PLACEHOLDER: values})
        rows, everyone = cohort.plan.sampling.sampled_rows, np.arange(len(table))
        matrix = build_matrix(terms, table, everyone, cohort.context, self._learn(table))
        matrix = replace(matrix, covariates=replace(matrix.covariates, rows=rows))

        others = {term_text(term) for term in terms.without([PLACEHOLDER]).terms}
        encoded = enumerate(matrix.encoding.columns.items())
        columns = {name: index for index, (name, term) in encoded if term not in others}
        # With several columns, the null hypothesis of each would need a fit with the others.
        is_one_more = len(columns) == 1 and len(matrix.names) == self.n_shared + 1
        return MarkerMatrix(matrix, columns, is_one_more)


def _is_numeric(column: pd.Series) -> bool:
    """Plain numbers, and no categories that are numbers."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
