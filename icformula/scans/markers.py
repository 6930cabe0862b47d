"""The target model with one marker after another in the same place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.arrays import Floats
from icformula.cohort import checks
from icformula.cohort.cohort import Cohort
from icformula.cohort.population import learn_from, uses_cohort_terms
from icformula.cohort.slips import find_slips
from icformula.engine.layout import Layout
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    FormulaError,
    name_rows,
    quote,
)
from icformula.estimation.analysis import Target
from icformula.estimation.baseline_checks import baseline_cautions, check_order
from icformula.estimation.cautions import placeholder_cautions, shared_cautions, slip_cautions
from icformula.estimation.shared_fits import SharedFits, Specification, fit_shared
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.formula.terms import term_text
from icformula.inference.options import Options
from icformula.scans.null_model import prepare_test
from icformula.scans.score_test import ScoreTest
from icformula.tables.columns import get_column, is_missing
from icformula.tables.table import Table

PLACEHOLDER = "marker"


def marker_names(markers: Iterable[str], table: pd.DataFrame) -> list[str]:
    names = [markers] if isinstance(markers, str) else list(markers)
    if not names:
        raise ArgumentError("markers is empty. List the markers' columns.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ArgumentError(f"markers lists {quote(repeated)} more than once.")
    if PLACEHOLDER in table.columns and PLACEHOLDER not in names:
        raise DataError(f"'{PLACEHOLDER}' stands for each marker in turn. Rename that column.")
    return names


def stand_in(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The table with a placeholder that is present where most markers are: the default sample."""
    present = np.zeros(len(table))
    for name in names:
        present += ~is_missing(get_column(table, name))
    frame = table.copy(deep=False)
    placeholder = pd.Series(np.where(present > len(names) / 2, 1.0, np.nan), name=PLACEHOLDER)
    frame = frame.drop(columns=PLACEHOLDER, errors="ignore").reset_index(drop=True)
    return pd.concat([frame, placeholder], axis=1).set_axis(table.index)


@dataclass(frozen=True)
class MarkerMatrix:
    """The target's matrix for one marker."""

    matrix: ModelMatrix
    columns: dict[str, int]  # the positions of the coefficients that involve the marker, by name
    tested: Floats | None  # the marker's column, if the score test applies to it


@dataclass(frozen=True)
class MarkerModel:
    shared: SharedFits
    sample: pd.DataFrame  # the target's other variables, on the sampled rows
    layout: Layout
    chooses_baseline: bool  # for each marker, as Model does when everyone is measured
    n_shared: int  # columns of the model without the marker
    test: ScoreTest | None  # None if that model cannot be fitted
    cautions: list[str]  # that hold for every marker

    @classmethod
    def share(cls, cohort: Cohort, specification: Specification, options: Options) -> MarkerModel:
        target, rows = cohort.formula.target, cohort.plan.sampling.sampled_rows
        others = target.without([PLACEHOLDER])
        if (others.strata, others.offsets) != (target.strata, target.offsets):
            raise FormulaError(f"'{PLACEHOLDER}' can be in terms, but not in strata() or offset().")
        # A fault in the model without the marker affects every marker, so it is reported once.
        matrix = cohort.target_matrix(others)
        cautions = check_order(cohort.outcomes, matrix.covariates, [PLACEHOLDER])
        shared = fit_shared(cohort, matrix.covariates, specification)
        cautions += [
            *shared_cautions(shared, options),
            *slip_cautions(shared.slips, cohort, matrix),
            *placeholder_cautions(cohort, map(cohort.table.column, matrix.encoding.kinds)),
        ]
        was_stated = specification.basis is not None
        choose, test = cohort.is_census and not was_stated, None
        with suppress(ConvergenceError):
            null = shared.fit_choosing_baseline(matrix) if choose else shared.fit_target(matrix)
            test = prepare_test(shared, null)
            cautions += baseline_cautions(null, (), None, was_stated)

        variables = [name for name in target.variables(cohort.frame.columns) if name != PLACEHOLDER]
        layout, sample = (
            shared.fitter.lay_out(matrix.covariates),
            cohort.frame[variables].iloc[rows],
        )
        # Workers need the rows' labels, but none of the table's thousands of columns.
        slim = replace(cohort, frame=cohort.frame[[]], working=(), original=None)
        shared = replace(shared, fitter=replace(shared.fitter, cohort=slim))
        return cls(shared, sample, layout, choose, len(matrix.names), test, cautions)

    def encode(self, marker: pd.Series) -> MarkerMatrix:
        cohort = self.shared.cohort
        if (absent := is_missing(marker)).any():
            raise DataError(
                f"'{marker.name}' is missing in {name_rows(absent, marker.index)} of the sample. "
                "Fit it by itself, with a design that reweights for lost assays: TwoPhase()."
            )
        if marker.nunique() == 1:
            raise DataError(f"'{marker.name}' is constant in the sample, so it shows no effect.")
        checks.refuse_zero_coding(marker, cohort.plan)
        terms, table = cohort.formula.target, self.sample.assign(**{PLACEHOLDER: marker.array})
        sampling, learnt = cohort.plan.sampling, dict(cohort.learnt)
        rows, everyone = sampling.sampled_rows, np.arange(len(table))
        for factor in filter(uses_cohort_terms, terms.factors()):
            if PLACEHOLDER in factor.values():
                weights = (sampling.row_weights * sampling.row_shares)[rows]
                learn_from(factor, Table(table), everyone, weights, cohort.context, learnt)
        matrix = build_matrix(terms, table, everyone, cohort.context, learnt)
        checks.refuse_redundant_columns(matrix, sampled=not cohort.is_census)
        matrix = replace(matrix, covariates=replace(matrix.covariates, rows=rows))

        others = {term_text(term) for term in terms.without([PLACEHOLDER]).terms}
        encoded = enumerate(matrix.encoding.columns.items())
        columns = {name: index for index, (name, term) in encoded if term not in others}
        # With several columns, the null hypothesis of each would need a fit with the others.
        if self.test is None or len(columns) != 1 or len(matrix.names) != self.n_shared + 1:
            return MarkerMatrix(matrix, columns, None)
        return MarkerMatrix(matrix, columns, matrix.covariates.matrix[:, min(columns.values())])

    def fit(self, marker: pd.Series, matrix: ModelMatrix) -> Target:
        if self.chooses_baseline:
            solution = self.shared.fit_choosing_baseline(matrix)
        else:
            solution = self.shared.fit_target(matrix, self.layout)
        everyone = np.arange(len(self.shared.cohort.outcomes))
        own = [
            replace(slip, rows=np.isin(everyone, matrix.covariates.rows[slip.rows]))
            for slip in find_slips(marker.to_frame(PLACEHOLDER), [PLACEHOLDER])
        ]
        return Target(matrix, solution, [*self.shared.slips, *own])
