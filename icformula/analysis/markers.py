"""The target model with one marker after another in the same place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.analysis import checks
from icformula.analysis.fits import Groundwork
from icformula.analysis.null_model import prepare_test
from icformula.arrays import Floats
from icformula.data.columns import get_column, is_missing
from icformula.engine.fitting import Solution
from icformula.engine.layout import Layout
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    FormulaError,
    name_rows,
    quote,
)
from icformula.formula.encoding import ModelMatrix, build_matrix
from icformula.inference.score_test import ScoreTest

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
    groundwork: Groundwork
    sample: pd.DataFrame  # the target's other variables, on the sampled rows
    layout: Layout
    chooses_baseline: bool  # for each marker, as Model does when everyone is measured
    n_shared: int  # columns of the model without the marker
    test: ScoreTest | None  # None if that model cannot be fitted

    @classmethod
    def share(cls, groundwork: Groundwork, choose: bool) -> MarkerModel:
        cohort = groundwork.cohort
        target, rows = cohort.formula.target, cohort.plan.sampling.sampled_rows
        others = target.without([PLACEHOLDER])
        if (others.strata, others.offsets) != (target.strata, target.offsets):
            raise FormulaError(f"'{PLACEHOLDER}' can be in terms, but not in strata() or offset().")
        # Whatever is wrong without the marker is wrong for them all: say so once.
        shared = cohort.target_matrix(others)
        layout = groundwork.lay_out(shared.covariates)
        choose = choose and cohort.is_census
        try:
            test = prepare_test(groundwork, shared, choose)
        except ConvergenceError:
            test = None
        variables = [name for name in target.variables(cohort.frame.columns) if name != PLACEHOLDER]
        sample = cohort.frame[variables].iloc[rows]
        # Workers need the number of rows, but none of the table's thousands of columns.
        slim = replace(cohort, frame=cohort.frame[[]], working=(), original=None)
        return cls(
            replace(groundwork, cohort=slim), sample, layout, choose, len(shared.names), test
        )

    def encode(self, marker: pd.Series) -> MarkerMatrix:
        cohort = self.groundwork.cohort
        if (holes := is_missing(marker)).any():
            raise DataError(
                f"'{marker.name}' is missing in {name_rows(holes, marker.index)} of the sample. "
                "Fill it in, or fit it by itself with TwoPhase(), which reweights for lost assays."
            )
        if marker.nunique() == 1:
            raise DataError(f"'{marker.name}' is constant in the sample, so it shows no effect.")
        checks.refuse_zero_coding(marker, cohort.plan)
        terms, table = cohort.formula.target, self.sample.assign(**{PLACEHOLDER: marker.array})
        matrix = build_matrix(terms, table, np.arange(len(table)), cohort.context)
        checks.refuse_redundant_columns(matrix, sampled=not cohort.is_census)
        rows = cohort.plan.sampling.sampled_rows
        matrix = replace(matrix, covariates=replace(matrix.covariates, rows=rows))

        others = {":".join(f.text for f in term) for term in terms.without([PLACEHOLDER]).terms}
        encoded = enumerate(matrix.encoding.columns.items())
        columns = {name: index for index, (name, term) in encoded if term not in others}
        # With several columns, the null hypothesis of each would need a fit with the others.
        if self.test is None or len(columns) != 1 or len(matrix.names) != self.n_shared + 1:
            return MarkerMatrix(matrix, columns, None)
        return MarkerMatrix(matrix, columns, matrix.covariates.matrix[:, min(columns.values())])

    def fit(self, matrix: ModelMatrix) -> Solution:
        if self.chooses_baseline:
            return self.groundwork.fit_choosing_baseline(matrix)
        return self.groundwork.fit_target(matrix, self.layout)
