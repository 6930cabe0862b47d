"""The target model with one marker after another in the same place."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.engine.layout import Layout
from icformula.engine.selection import choose_baseline
from icformula.engine.solution import GapFactors, Solution
from icformula.errors import ConvergenceError, FormulaError
from icformula.estimation.baseline_checks import baseline_notes, order_notes, refuse_unordered
from icformula.estimation.choice import Stated, choose_shared
from icformula.estimation.data_notes import placeholder_notes, suspect_notes
from icformula.estimation.fits import SharedFits, fit_shared
from icformula.estimation.fitter import finite
from icformula.estimation.review import shared_notes
from icformula.formula.encoding import ModelMatrix
from icformula.inference.options import Options
from icformula.notes import Note
from icformula.scans.block_estimates import BlockEstimator
from icformula.scans.encoder import MarkerEncoder
from icformula.scans.null_model import prepare_test
from icformula.scans.placeholder import PLACEHOLDER
from icformula.scans.score_test import ScoreTest
from icformula.utils.arrays import Floats, Mask

_FITS_AT_ONCE = 50
_FIT_CELLS = 5_000_000  # each marker's fit holds a few matrices of sampled rows by parameters


@dataclass(frozen=True)
class MarkerModel:
    shared: SharedFits
    encoder: MarkerEncoder
    layout: Layout
    test: ScoreTest | None  # None if the model without the marker has no fit, or no baseline
    blocks: BlockEstimator | None  # None if every marker must be fitted by itself
    start: tuple[dict[str, float], Floats] | None  # that model's coefficients and increments
    notes: list[Note]  # that hold for every marker

    @classmethod
    def share(cls, cohort: Cohort, stated: Stated, options: Options) -> MarkerModel:
        target = cohort.formula.target
        others = target.without([PLACEHOLDER])
        if (others.strata, others.offsets) != (target.strata, target.offsets):
            raise FormulaError(f"'{PLACEHOLDER}' can be in terms, but not in strata() or offset().")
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
        # Workers need the rows' labels, but none of the table's thousands of columns.
        slim = replace(cohort, frame=cohort.frame[[]], working=(), original=None, _table=None)
        encoder = replace(MarkerEncoder.of(cohort, matrix), cohort=slim)
        source, fitter = shared.specification.baseline_source, shared.fitter
        for_workers = replace(shared, fitter=replace(fitter, cohort=slim))
        test, blocks, start = None, None, None
        layout = fitter.lay_out(matrix.covariates)
        if not layout.has_baselines:  # the score test rests on them
            return cls(for_workers, encoder, layout, test, blocks, start, notes)
        with suppress(ConvergenceError):
            fit = fitter.fit_choosing_baseline if source == "target" else fitter.fit_target
            null = fit(matrix)
            test = prepare_test(shared, null, encoder.gaps, encoder.batches)
            blocks = BlockEstimator.if_possible(shared, encoder, null, options)
            notes += baseline_notes(null, (), None, source == "stated")
            # Draws in single precision would show the last digits in which two starts differ.
            if not options.resamples and source != "target":
                standardised, increments = np.split(null.parameters, [null.n_terms])
                coefficients = null.scaling.matrix @ standardised
                start = dict(zip(matrix.names, coefficients, strict=True)), increments
        return cls(for_workers, encoder, layout, test, blocks, start, notes)

    @property
    def fits_at_once(self) -> int:
        layout = self.layout
        n_parameters = len(self.encoder.null.names) + 1 + layout.n_strata * layout.basis.size
        return max(1, min(_FITS_AT_ONCE, _FIT_CELLS // (len(layout.rows) * n_parameters)))

    def fit(self, matrix: ModelMatrix, measured: Mask) -> Solution:
        """`measured` says which of the target's rows the matrix has."""
        fitter, cohort, covariates = self.shared.fitter, self.shared.cohort, matrix.covariates
        start = None
        if self.start is not None and covariates.n_strata == self.layout.n_strata:
            coefficients, increments = self.start  # most markers hardly move the fit without them
            start = np.append([coefficients.get(name, 0.0) for name in matrix.names], increments)
        layout, weights, factors = self.layout, cohort.sampling.fit_weights, None
        if not measured.all() and fitter.likelihood == "conditional":  # it needs no weights
            layout = fitter.lay_out(covariates)
        elif not measured.all():
            factors = GapFactors(*(part[0] for part in self.encoder.gaps.factors(measured[None])))
            layout, weights = fitter.lay_out(covariates), weights.copy()
            weights[cohort.target_rows] *= factors.actual
        solution = finite(fitter.fit(covariates, weights, layout, start), matrix.names)
        if self.shared.specification.baseline_source == "target":  # as Model does
            solution = finite(choose_baseline(solution, cohort.outcomes), matrix.names)
        if factors is None:
            return solution
        order = np.searchsorted(cohort.target_rows, solution.layout.rows)
        return replace(solution, gap_factors=factors.take(order))
