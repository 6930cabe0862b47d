"""Estimates and sandwich errors for ordinary markers, a block at a time.

They are those of estimation/analysis.py, and a test holds the two equal. A marker is ordinary if
its fit converges at once and every coefficient rests on many subjects, so that it needs no note.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from icformula import thresholds
from icformula.engine.solution import GapFactors, Solution
from icformula.errors import IcformulaError
from icformula.estimation.analysis import Analysis, conclude
from icformula.estimation.fits import SharedFits
from icformula.estimation.review import result_notes
from icformula.formula.assay_calls import BATCH_ADJUSTED, assay_calls
from icformula.inference.influence import inflate
from icformula.inference.linearisation import Lineariser
from icformula.inference.options import Options
from icformula.inference.reliability import variances
from icformula.scans.block_fit import fit_block
from icformula.scans.block_levers import (
    Levers,
    Subjects,
    in_single_precision,
    missed_variance,
    of_markers,
    regress,
    rests_on_many,
)
from icformula.scans.encoder import MarkerEncoder
from icformula.scans.gaps import Gaps
from icformula.utils.arrays import Floats, Ints, Mask

_CELLS = 2**19  # markers times coefficients times rows: few enough to stay in the largest cache
_MOST_COLUMNS = 128  # markers times coefficients, whose whole covariance matrix is formed


@dataclass(frozen=True)
class BlockEstimator:
    null: Solution
    position: int  # of the marker's coefficient, among the others
    order: Ints  # the layout's rows, among the target's
    gaps: Gaps
    lineariser: Lineariser
    subjects: Subjects
    working: list[Levers]
    null_variances: Floats  # of each coefficient by its best estimator, in the units of `_to_terms`

    @classmethod
    def if_possible(
        cls, shared: SharedFits, encoder: MarkerEncoder, null: Solution, options: Options
    ) -> BlockEstimator | None:
        """None if no marker could be ordinary."""
        plan, layout = shared.cohort.plan.independent, null.layout
        sampling, rows = plan.sampling, layout.rows
        if (
            encoder.template is None
            or assay_calls(encoder.cohort.formula.target.factors(), BATCH_ADJUSTED)
            or options.resamples
            or shared.specification.baseline_source == "target"
            or shared.specification.likelihood != "sieve"
            or layout.n_strata >= thresholds.MANY_STRATA
            or (layout.family.r and layout.outcomes.entry.min() > 0)
            or not sampling.has_one_row_each
            or sampling.counts is not None
        ):
            return None
        (result,) = conclude(shared, [(encoder.null, null)], options)
        if isinstance(result, IcformulaError) or result_notes(Analysis(shared, result, options)):
            return None
        if any(side.needs_widening for side in result.reliability.sides):
            return None

        subject, statuses = sampling.subject[rows], plan.statuses
        is_case = statuses.is_case[subject]
        as_non_case = np.where(is_case, statuses.as_non_case[subject], sampling.row_weights[rows])
        if options.small_sample and not np.allclose(as_non_case, statuses.as_non_case[subject]):
            return None  # tails.py then lets a case's weight follow its risk
        pairs = shared.working.pairs if shared.working else ()
        by_row = as_non_case, statuses.as_case[subject], sampling.whole_weights[rows]
        least = variances(result.inference.estimates, null).min(axis=0)
        return cls(
            null,
            encoder.template.position,
            np.searchsorted(shared.cohort.target_rows, rows),
            encoder.gaps,
            Lineariser(shared.working, sampling, options.small_sample),
            Subjects(is_case, *by_row),
            [_working_levers(pair.sample, rows) for pair in pairs],
            least / np.sum(null.scaling.matrix**2, axis=1),
        )

    def estimate(self, columns: Floats) -> Floats:
        """For markers by the target's rows: each one's estimates and errors, by estimator.

        They are NaN for a marker that is not ordinary.
        """
        width = min(_CELLS // columns.shape[1], _MOST_COLUMNS)
        size = max(width // (self.null.n_terms + 1), 1)
        with np.errstate(all="ignore"):  # as in the fit of a marker that runs to infinity
            blocks = [self._block(columns[k : k + size]) for k in range(0, len(columns), size)]
        return np.concatenate(blocks)

    def _block(self, columns: Floats) -> Floats:
        null, stratum = self.null, self.null.layout.stratum
        measured, factors = ~np.isnan(columns), GapFactors(*np.ones((3, 1, 1)))
        if not measured.all():
            factors = self.gaps.factors(measured).take(self.order)
        markers, measured = columns.take(self.order, axis=1), measured.take(self.order, axis=1)
        markers, spread = self._standardise(markers, measured)
        fit = fit_block(null, markers, null.weights * factors.actual)
        at, to_terms, subjects = fit.last, self._to_terms, self.subjects.with_gaps(factors)

        # Which markers are ordinary.
        information, inverse = np.maximum(at.curvature, 0), fit.inverse[..., : at.n_terms]
        levers, distance = regress(at.covariates, information, stratum)
        target = Levers(to_terms @ levers, distance, at.risk, at.residual, stratum)
        rough = in_single_precision(target)
        is_ordinary = fit.converged & self._has_enough_subjects(measured)
        is_ordinary &= rests_on_many(rough, information, subjects.is_case, measured)
        is_ordinary &= np.all(np.einsum("mjj->mj", inverse) < 1, axis=1)  # far from unbounded

        # The sandwich for each marker's own coefficient.
        if null.layout.n_strata > 1:  # the hat values are those of a regression with one intercept
            distance = regress(at.covariates, information, 0 * stratum)[1]
        hat = information * (distance + 1 / information.sum(axis=1, keepdims=True))
        moves, covariances, _ = self._sandwich(fit.influence(1) * factors.actual[:, None], hat)
        estimates, own = fit.coefficients[:, 0] + moves[..., 0], covariances[..., 0, 0]

        # To widen one coefficient stretches the others too, so that needs the sandwich for all.
        inverse = to_terms @ inverse @ to_terms.T
        if (wide := is_ordinary & self._may_be_widened(rough, subjects, own, inverse)).any():
            influence = fit.influence(at.n_terms) * factors.actual[:, None]
            _, covariances, gain = self._sandwich(influence[wide], hat[wide])
            fits = [of_markers(target, wide), *self._with_gain(to_terms @ gain)]
            missed = missed_variance(fits, of_markers(subjects, wide), null.layout.family)
            covariances = to_terms @ covariances @ to_terms.T
            covariances = _widened(covariances, missed[: len(own)], inverse[wide])
            own[:, wide] = covariances[..., self.position, self.position]
        return np.where(is_ordinary, [estimates, np.sqrt(own)] / spread, np.nan).transpose(2, 0, 1)

    def _standardise(self, markers: Floats, measured: Mask) -> tuple[Floats, Floats]:
        """Centred on the cases, with 0 in the gaps; and what each was divided by."""
        markers[~measured] = 0
        in_cases = measured & self.subjects.is_case
        markers -= (np.vecdot(markers, in_cases) / in_cases.sum(axis=1))[:, None]
        markers *= measured
        spread = np.sqrt(np.vecdot(markers, markers) / markers.shape[1])
        return markers / spread[:, None], spread

    @cached_property
    def _to_terms(self) -> Floats:
        """From the standardised coefficients to the model's own, each in a unit that suits it."""
        matrix = block_diag(1.0, self.null.scaling.matrix)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
        return np.insert(matrix[1:], self.position, matrix[0], axis=0)

    def _has_enough_subjects(self, measured: Mask) -> Mask:
        """Of each status in each stratum, and enough cases for the coefficients."""
        layout = self.null.layout
        cell = 2 * layout.stratum + self.subjects.is_case
        lost = [np.bincount(cell[~row], minlength=2 * layout.n_strata) for row in measured]
        counts = np.bincount(cell, minlength=2 * layout.n_strata) - np.array(lost)
        needed = thresholds.CASES_PER_TERM * (self.null.n_terms + 1)
        return (counts.min(axis=1) >= thresholds.FEW) & (counts[:, 1::2].sum(axis=1) >= needed)

    def _may_be_widened(
        self, rough: Levers, subjects: Subjects, own: Floats, inverse: Floats
    ) -> Mask:
        """False where the variance that the sandwich misses is plainly small for each coefficient.

        The update misses no more than IPW does. `own` has the variances of the markers'
        coefficients. Those of the others are not yet known. Each is taken to be at least half of
        what it was without the marker, or half of the model's for the whole cohort if that is less.
        """
        is_sampled = not subjects.is_case.all() and subjects.as_non_case.max() > 1
        if not (self.lineariser.small_sample and is_sampled):
            return np.zeros(len(inverse), dtype=bool)
        missed = missed_variance([rough], in_single_precision(subjects), self.null.layout.family)[0]
        without = np.insert(self.null_variances, self.position, np.inf)
        least = np.minimum(without, np.einsum("mjj->mj", inverse)) / 2
        least[:, self.position] = 0.9 * own.min(axis=0)  # with room for rounding
        return ~np.all(missed < thresholds.MISSED_VARIANCE * least, axis=1)

    def _sandwich(self, influence: Floats, hat: Floats) -> tuple[Floats, Floats, Floats]:
        """Each estimator's move from IPW and its covariance, by marker; and each marker's gain.

        All the markers' coefficients pass through the lineariser as if they were one model's.
        """
        by_marker, rows = influence.shape[:2], self.null.layout.rows
        sampling, working = self.lineariser.sampling, self.lineariser.working
        inflation = np.repeat(inflate(sampling.sampled_total(hat.T, rows))[:, 0].T, by_marker[1], 0)
        by_row = influence.reshape(len(inflation), -1)
        linear = self.lineariser.of_rows(by_row.T, rows, inflation.T, len(by_row))
        covariances = [
            np.einsum("mimj->mij", estimator.covariance().reshape(by_marker * 2))
            for estimator in linear.estimators
        ]
        if working is None or linear.gain is None:
            return np.zeros((1, *by_marker)), np.array(covariances), np.zeros((*by_marker, 0))
        gain = linear.gain.matrix.reshape(*by_marker, -1)
        moves = [np.zeros(by_marker), -gain @ working.difference]
        return np.array(moves), np.array(covariances), gain[..., working.is_term]

    def _with_gain(self, gain: Floats) -> list[Levers]:
        """The working models, with levers on the updated coefficients."""
        ends = np.cumsum([model.levers.shape[1] for model in self.working], dtype=int)
        parts = zip(self.working, np.split(gain, ends, axis=2), strict=False)
        return [replace(model, levers=-part @ model.levers) for model, part in parts]


def _working_levers(fit: Solution, rows: Ints) -> Levers:
    """For these rows of the cohort."""
    likelihood, layout = fit.likelihood, fit.layout
    levers, distance = regress(
        likelihood.covariates.T[None], fit.row_information[None], layout.stratum
    )
    predictor = likelihood.covariates @ fit.parameters[: fit.n_terms]
    predictor += 0 if likelihood.offset is None else likelihood.offset
    risk, residual = np.exp(np.clip(predictor, -50, 50)), likelihood.predictor_score(fit.parameters)
    order = np.argsort(layout.rows)
    where = order[np.searchsorted(layout.rows[order], rows)]
    by_row = (levers, distance, risk[None], residual[None], layout.stratum)
    return Levers(*(values.take(where, axis=-1) for values in by_row))


def _widened(covariances: Floats, missed: Floats, inverse: Floats) -> Floats:
    """As tails.with_unsampled_tails does it, with reliability.widen for one term after another."""
    before = np.einsum("emjj->emj", covariances)
    wanted = before + missed - thresholds.MISSED_VARIANCE * before
    for term in range(before.shape[-1]):
        ratio = np.maximum(wanted[..., term] / covariances[..., term, term], 1)
        ratio[wanted[..., term] <= before[..., term]] = 1
        stretch = np.tile(np.eye(before.shape[-1]), (*ratio.shape, 1, 1))
        direction = inverse[..., term] / inverse[:, term, term, None]
        stretch[..., term] += direction * (np.sqrt(ratio) - 1)[..., None]
        covariances = stretch @ covariances @ stretch.swapaxes(-1, -2)
    return covariances
