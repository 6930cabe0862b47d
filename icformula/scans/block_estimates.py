"""Estimates and sandwich errors for ordinary markers, a block at a time.

They are those of estimation/analysis.py, and a test holds the two equal. A marker is ordinary if
its fit converges at once and every coefficient rests on many subjects, so that it needs no note.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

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
from icformula.scans.block_fit import BlockFit, fit_block
from icformula.scans.block_levers import Levers, Subjects, missed_variance, regress, rests_on_many
from icformula.scans.encoder import MarkerEncoder
from icformula.scans.gaps import Gaps
from icformula.utils.arrays import Floats, Ints, Mask

_CELLS = 2**17  # markers times coefficients times rows: few enough to stay in cache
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
        return cls(
            null,
            encoder.template.position,
            np.searchsorted(shared.cohort.target_rows, rows),
            encoder.gaps,
            Lineariser(shared.working, sampling, options.small_sample),
            Subjects(is_case, *by_row),
            [_working_levers(pair.sample, rows) for pair in pairs],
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
        null, is_case = self.null, self.subjects.is_case
        measured, factors = ~np.isnan(columns), GapFactors(*np.ones((3, 1, 1)))
        if not measured.all():
            factors = self.gaps.factors(measured).take(self.order)
        markers, measured = columns.take(self.order, axis=1), measured.take(self.order, axis=1)
        markers, to_units = self._standardise(markers, measured)
        fit = fit_block(null, markers, null.weights * factors.actual)

        levers, distance = regress(fit.covariates, fit.information, null.layout.stratum)
        target = Levers(to_units @ levers, distance, fit.risk, fit.residual, null.layout.stratum)
        is_ordinary = fit.converged & self._has_enough_subjects(measured)
        is_ordinary &= rests_on_many(target, fit.information, is_case, measured)
        is_ordinary &= np.all(np.einsum("mjj->mj", fit.inverse) < 1, axis=1)  # far from unbounded

        estimates, covariances, gain = self._sandwich(fit, factors.actual, distance)
        estimates = (to_units @ estimates[..., None])[..., 0]
        covariances = to_units @ covariances @ to_units.transpose(0, 2, 1)
        subjects = self.subjects.with_gaps(factors)
        if self.lineariser.small_sample and not is_case.all() and subjects.as_non_case.max() > 1:
            fits = [target, *self._with_gain(to_units @ gain)]
            missed = missed_variance(fits, subjects, null.layout.family)
            inverse = to_units @ fit.inverse @ to_units.transpose(0, 2, 1)
            covariances = _widened(covariances, missed[: len(covariances)], inverse)
        marker = self.position
        table = np.array([estimates[..., marker], np.sqrt(covariances[..., marker, marker])])
        return np.where(is_ordinary, table, np.nan).transpose(2, 0, 1)

    def _standardise(self, markers: Floats, measured: Mask) -> tuple[Floats, Floats]:
        """Centred on the cases, with 0 in the gaps; and the map to the model's own coefficients."""
        markers[~measured] = 0
        in_cases = measured & self.subjects.is_case
        markers -= (np.sum(markers * in_cases, axis=1) / in_cases.sum(axis=1))[:, None]
        markers *= measured
        spread = np.sqrt(np.mean(markers**2, axis=1))
        n_terms = self.null.n_terms + 1
        to_units = np.zeros((len(markers), n_terms, n_terms))
        to_units[:, self.position, 0] = 1 / spread
        to_units[:, np.arange(n_terms) != self.position, 1:] = self.null.scaling.matrix
        return markers / spread[:, None], to_units

    def _has_enough_subjects(self, measured: Mask) -> Mask:
        """Of each status in each stratum, and enough cases for the coefficients."""
        layout = self.null.layout
        cell = 2 * layout.stratum + self.subjects.is_case
        lost = [np.bincount(cell[~row], minlength=2 * layout.n_strata) for row in measured]
        counts = np.bincount(cell, minlength=2 * layout.n_strata) - np.array(lost)
        needed = thresholds.CASES_PER_TERM * (self.null.n_terms + 1)
        return (counts.min(axis=1) >= thresholds.FEW) & (counts[:, 1::2].sum(axis=1) >= needed)

    def _sandwich(
        self, fit: BlockFit, factors: Floats, distance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The estimates and covariances, by estimator and marker; and each marker's gain.

        All the markers' coefficients pass through the lineariser as if they were one model's.
        """
        (n_markers, n_terms, n_rows), layout = fit.influence.shape, self.null.layout
        sampling, working = self.lineariser.sampling, self.lineariser.working
        if layout.n_strata > 1:  # the hat values are those of a regression with one intercept
            distance = regress(fit.covariates, fit.information, 0 * layout.stratum)[1]
        hat = fit.information * (distance + 1 / fit.information.sum(axis=1, keepdims=True))
        inflation = inflate(sampling.sampled_total(hat.T, layout.rows))[:, 0]
        linear = self.lineariser.of_rows(
            (fit.influence * factors[:, None]).reshape(-1, n_rows).T,
            layout.rows,
            np.repeat(inflation.T, n_terms, axis=0).T,
            n_markers * n_terms,
        )
        by_marker = (n_markers, n_terms)
        covariances = [
            np.einsum("mimj->mij", influence.covariance().reshape(by_marker * 2))
            for influence in linear.estimators
        ]
        if working is None or linear.gain is None:
            return fit.coefficients[None], np.array(covariances), np.zeros((*by_marker, 0))
        gain = linear.gain.matrix.reshape(*by_marker, -1)
        estimates = [fit.coefficients, fit.coefficients - gain @ working.difference]
        return np.array(estimates), np.array(covariances), gain[..., working.is_term]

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
