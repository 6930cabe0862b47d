"""The target model with one marker after another in the same place."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.cohort.population import uses_cohort_terms
from icformula.engine.layout import Layout
from icformula.engine.solution import Solution
from icformula.errors import (
    ConvergenceError,
    FormulaError,
)
from icformula.estimation.baseline_checks import baseline_notes, order_notes, refuse_unordered
from icformula.estimation.choice import Stated, choose_shared
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.estimation.fits import SharedFits, fit_shared
from icformula.estimation.review import shared_notes
from icformula.formula.encoding import ModelMatrix
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.scans.encoder import MarkerEncoder
from icformula.scans.null_model import prepare_test
from icformula.scans.placeholder import PLACEHOLDER
from icformula.scans.score_test import ScoreTest
from icformula.utils.arrays import Floats


@dataclass(frozen=True)
class MarkerModel:
    shared: SharedFits
    encoder: MarkerEncoder
    layout: Layout
    chooses_baseline: bool  # for each marker, as Model does when everyone is measured
    test: ScoreTest | None  # None if the model without the marker cannot be fitted
    start: tuple[dict[str, float], Floats] | None  # its coefficients and increments, as a start
    notes: list[Note]  # that hold for every marker

    @classmethod
    def share(cls, cohort: Cohort, stated: Stated, options: Options) -> MarkerModel:
        target, rows = cohort.formula.target, cohort.plan.sampling.sampled_rows
        others = target.without([PLACEHOLDER])
        if (others.strata, others.offsets) != (target.strata, target.offsets):
            raise FormulaError(f"'{PLACEHOLDER}' can be in terms, but not in strata() or offset().")
        learning = [
            f for f in target.factors() if uses_cohort_terms(f) and PLACEHOLDER in f.values()
        ]
        if learning and cohort.n_dropped:
            raise FormulaError(
                f"scan does not take '{learning[0]}' together with missing=\"drop\", since it must "
                f"learn from the whole cohort, with the {cohort.n_dropped:,} dropped subjects. "
                "Fill in the missing values, or scan the markers as they stand."
            )
        # A fault in the model without the marker affects every marker, so it is reported once.
        matrix = cohort.target_matrix(others)
        refuse_unordered(cohort.outcomes, matrix.covariates, [PLACEHOLDER])
        shared = fit_shared(cohort, *choose_shared(cohort, matrix, stated, options.tame))
        notes = [
            *order_notes(cohort.outcomes, matrix.covariates, [PLACEHOLDER]),
            *shared_notes(shared, options),
            *suspect_notes(cohort.cheap_suspects, cohort, matrix, options.tame),
            *placeholder_notes(cohort, map(cohort.table.column, matrix.encoding.kinds)),
        ]
        source, fitter = shared.specification.baseline_source, shared.fitter
        choose, test, fitted = source == "target", None, None
        with suppress(ConvergenceError):
            null = fitter.fit_choosing_baseline(matrix) if choose else fitter.fit_target(matrix)
            test = prepare_test(shared, null)
            standardised, increments = np.split(null.parameters, [null.n_terms])
            fitted = (
                dict(zip(matrix.names, null.scaling.matrix @ standardised, strict=True)),
                increments,
            )
            notes += baseline_notes(null, (), None, source == "stated")

        variables = [name for name in target.variables(cohort.frame.columns) if name != PLACEHOLDER]
        layout = shared.fitter.lay_out(matrix.covariates)
        # Workers need the rows' labels, but none of the table's thousands of columns.
        slim = replace(cohort, frame=cohort.frame[[]], working=(), original=None, _table=None)
        shared = replace(shared, fitter=replace(shared.fitter, cohort=slim))
        encoder = MarkerEncoder(slim, cohort.frame[variables].iloc[rows], len(matrix.names))
        # Draws in single precision would show the last digits in which two starts differ.
        start = None if options.resamples else fitted
        return cls(shared, encoder, layout, choose, test, start, notes)

    def fit(self, matrix: ModelMatrix) -> Solution:
        if self.chooses_baseline:
            return self.shared.fitter.fit_choosing_baseline(matrix)
        start = None
        if self.start is not None:  # most markers hardly move the fit without them
            coefficients, increments = self.start
            start = np.append([coefficients.get(name, 0.0) for name in matrix.names], increments)
        return self.shared.fitter.fit_target(matrix, self.layout, start)
