"""A score test of many markers from one null fit, with a saddlepoint tail.

The score of a marker g is U = sum_i g_i e_i, where e_i is a sampled subject's weight times its
martingale residual, and the covariates have been regressed out of g. The markers, the covariates
and the sample count as fixed, so a marker may have any distribution, and may depend on the
covariates in any way. What is random is e_i, which is a_i or -b_i (see `two_point`). So

    Var U = sum_i g_i^2 a_i b_i,

which, unlike the sandwich, is not near 0 when no carrier of a rare allele is a case. The p-value is
P(|U| >= |u|), from the normal distribution in the centre and from the saddlepoint in the tail.

A marker with gaps is split into its regression on the cheap variables, which everyone has, and the
rest. The rest counts only where the marker was measured, with the factors of gaps.py. If these are
k+ for a positive residual and k- for a negative one, a measured subject's pair is k+ a and -k- b.

References
----------
Bi W, Fritsche LG, Mukherjee B, Kim S, Lee S (2020). A fast and accurate method for genome-wide
time-to-event data analysis and its application to UK Biobank. Am J Hum Genet 107, 222-233. They
test martingale residuals from one null fit with a saddlepoint tail, in a fully measured cohort.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from icformula.scans.familywise import fold
from icformula.scans.gaps import Gaps
from icformula.scans.null_scores import NullScores, Score
from icformula.scans.projection import Projection, indicators
from icformula.scans.saddlepoint import two_sided_tail
from icformula.scans.two_point import TwoPoint, two_point
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import quadratic_forms

_TAIL = 2.0  # standard deviations, beyond which the saddlepoint is used
_CELLS = 2**17  # markers times rows handled at a time: small enough to stay in cache
_FEWEST_MARKERS = 4
_NO_INFORMATION = 1e-18  # the variance of a score, for a marker whose largest value is 1
_DETERMINED = 1e-11  # share of a marker's variance that the covariates leave, as in scaling.py
_SMALL_PART = 0.01  # a part with less than this share of the variance may count as normal
# The squared standard errors that the data's own variance must be away from the pairs' variance
# to change it. A variance that is too small is the worse mistake, so a fall needs more evidence.
_EVIDENCE_TO_RAISE, _EVIDENCE_TO_LOWER = 1.0, 4.0
_LEAST_FACTOR = 0.25


@dataclass(frozen=True)
class _Units:
    """One estimator's residuals in independent units: the rows, or the subjects of cluster()."""

    members: sparse.csr_array | None  # subjects by rows
    means: sparse.csr_array | None  # the same, with weights that add up to 1
    counts: Floats  # how many there are of each unit, under frequency=
    pairs: TwoPoint  # the two values, a and -b, that each residual can take
    excess: Floats  # has mean 0 wherever the pair's variance is right
    predictor_variance: Floats  # of the predictors' scores, by the pairs
    overfit: float

    @classmethod
    def of(cls, null: NullScores, score: Score, members: sparse.csr_array | None) -> _Units:
        features, basis, counts, means = null.features, null.predictors.basis, null.counts, None
        # A predictor may have an effect of its own, which would give the residuals a mean.
        centred = null.predictors.with_scores(score.residual, 0.0) / counts
        residual = score.residual / counts
        if members is not None:
            totals = (members @ null.information)[:, None]
            means = members.multiply(null.information).multiply(1 / totals).tocsr()
            residual, centred = members @ residual, members @ centred
            features, basis, counts = means @ features, means @ basis, means @ counts
        pairs = two_point(residual, features, counts)
        variance = counts * pairs.variance
        # If e is a or -b, then e^2 - (a - b) e = ab. Since e has mean 0, this is unbiased for
        # the variance even if a and b are wrong, and it is much less noisy than e^2.
        excess = residual**2 - pairs.predicted_difference * centred - pairs.variance
        excess -= pairs.variance * (counts @ excess) / variance.sum()
        # Even pure noise has slopes on the predictors, by chance. `overfit` gives back the variance
        # that those slopes would wrongly remove.
        noise = null.predictors.noise(null.counts)
        removed_by_chance = float(np.sum((null.plain_covariance - score.covariance) * noise))
        overfit = 1 + max(removed_by_chance, 0) / variance.sum()
        return cls(members, means, counts, pairs, excess, (basis.T * variance) @ basis, overfit)

    def average(self, values: Floats) -> Floats:
        """From markers by rows, markers by units."""
        return values if self.means is None else values @ self.means.T


@dataclass(frozen=True)
class _Markers:
    """Markers without the covariates, and the part of them that the predictors explain."""

    slopes: Floats
    predicted: Floats
    in_score: Floats  # the predicted part, plus the rest times the row's own factor for gaps
    rest: Floats  # the rest times sqrt(k+ k-), which gives it the right variance
    tilt: Floats | None = None  # sqrt(k+ / k-). This and the next are None without gaps
    balance: Floats | None = None  # the row's own factor, over sqrt(k+ k-)

    def __getitem__(self, which: Ints) -> _Markers:
        return _Markers(*(None if part is None else part[which] for part in vars(self).values()))  # type: ignore[arg-type]

    def variance(self, covariance: Floats) -> Floats:
        """Of the predicted part's score, given the covariance of the predictors' scores."""
        return quadratic_forms(self.slopes, covariance)


class ScoreTest:
    """The test, ready for any number of markers. `subject` has an entry for each row."""

    def __init__(self, null: NullScores, subject: Ints, gaps: Gaps, batches: list[Ints]) -> None:
        self._null, self._gaps, self._cheap = null, gaps, null.covariates.beside(null.predictors)
        # The shifts of batch_adjusted() were estimated from the outcomes, so an adjusted marker is
        # compared only within its batches.
        self._batches = None
        if batches:
            columns = self._cheap.remove(np.hstack(list(map(indicators, batches))).T).T
            self._batches = Projection.onto(columns, null.information)
            self._cheap = self._cheap.beside(self._batches)
        _, first, index = np.unique(subject, return_index=True, return_inverse=True)
        self._first_row = first[index]
        self._rows = [_Units.of(null, score, None) for score in null.scores]
        self._subjects = None
        if len(first) < len(subject):
            members = sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
            self._subjects = [_Units.of(null, score, members) for score in null.scores]
        # Where events are common, a late case has a negative residual too.
        negative = np.minimum(null.scores[0].residual, 0) ** 2 / null.counts
        self._late_share = negative @ gaps.is_case / negative.sum()

    def run(self, markers: Floats) -> tuple[Floats, Floats]:
        """The p-values, as markers by estimators; and their folded directions, by estimator.

        `markers` are by rows, with NaN in their gaps. One that the covariates determine gets NaN.
        """
        size = max(_FEWEST_MARKERS, _CELLS // markers.shape[1])
        blocks = [self._block(markers[k : k + size]) for k in range(0, len(markers), size)]
        p_values, directions = (
            np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)
        )
        return p_values.T, directions

    def _block(self, values: Floats) -> tuple[Floats, Floats]:
        """The p-values and the folded directions, by estimator and marker."""
        markers = self._split(values)

        def test(markers: _Markers, units: list[_Units]) -> tuple[Floats, Floats]:
            each = zip(self._null.scores, units, strict=True)
            found = [_p_value(markers, self._null, *arguments) for arguments in each]
            return np.array([p for p, _ in found]), np.array([fold(parts) for _, parts in found])

        p_values, directions = test(markers, self._subjects or self._rows)
        if self._subjects:
            # The subjects' totals miss the skewness of a marker that differs among a subject's
            # rows, and the rows miss the correlation. The larger p-value allows for both.
            differs = (values != values[:, self._first_row]) & ~np.isnan(values)
            if len(varies := np.flatnonzero(differs.any(axis=1))):
                by_rows = test(markers[varies], self._rows)[0]
                p_values[:, varies] = np.maximum(p_values[:, varies], by_rows)
        p_values[:, ~markers.in_score.any(axis=1)] = np.nan
        return p_values, directions

    def _split(self, values: Floats) -> _Markers:
        null, measured = self._null, ~np.isnan(values)
        values = np.where(measured, values, 0.0)
        values -= values.sum(axis=1, keepdims=True) / measured.sum(axis=1, keepdims=True)
        if has_gaps := not measured.all():
            values *= measured
        largest = np.maximum(values.max(axis=1), -values.min(axis=1))
        values /= np.where(largest > 0, largest, 1)[:, None]
        if has_gaps:
            self._cheap.fill_in(values, measured)
        adjusted = null.covariates.remove(values)
        if self._batches is not None:
            adjusted = self._batches.remove(adjusted)
        left, whole = (np.einsum("ij,ij->i", part, part) for part in (adjusted, values))
        adjusted[left < _DETERMINED * whole] = 0
        slopes = adjusted @ null.predictors.weighted
        predicted = slopes @ null.predictors.basis.T
        markers = _Markers(slopes, predicted, adjusted, adjusted - predicted)
        return self._reweighted(markers, measured) if has_gaps else markers

    def _reweighted(self, markers: _Markers, measured: Mask) -> _Markers:
        factors, as_non_case, positive = self._gaps.factors(measured)
        negative = self._late_share * positive + (1 - self._late_share) * as_non_case
        mean = np.sqrt(positive * negative)
        in_score = markers.predicted + factors * markers.rest
        return replace(
            markers,
            in_score=in_score,
            rest=mean * markers.rest,
            tilt=positive / mean,
            balance=factors / mean,
        )


def _p_value(
    markers: _Markers, null: NullScores, score: Score, units: _Units
) -> tuple[Floats, Floats]:
    """One estimator's p-value for each marker, and its direction as in familywise.py.

    The score is a sum of up to three independent parts. They are the residuals of the sampled
    units, the contrasts among the rows of each subject, and the whole cohort's score for the part
    of the marker that the predictors explain.
    """
    observed, pairs, counts = markers.in_score @ score.residual, units.pairs, units.counts
    in_sample, cohort_variance = _split_predicted(markers, null, score, units)
    by_row = markers.predicted * np.sqrt(in_sample)[:, None]
    by_row += markers.rest
    by_row *= null.inflation
    loadings, within_variance, contrasts = units.average(by_row), np.zeros(len(observed)), []
    if units.members is not None:
        totals = (by_row * (score.residual / null.counts)) @ units.members.T
        within_variance = np.maximum((totals**2 - (loadings * pairs.residual) ** 2) @ counts, 0)
        contrasts = [(totals - loadings * pairs.residual) * np.sqrt(counts)]

    squares = loadings**2
    sample_variance = squares @ (counts * pairs.variance)
    if markers.balance is not None:  # the excess has mean 0 only once the gaps are made up for
        squares *= units.average(markers.balance)
    factor = units.overfit * _robust_factor(squares, sample_variance, units)
    variance = factor * sample_variance + within_variance + cohort_variance
    z = np.abs(observed) / np.sqrt(np.where(variance > _NO_INFORMATION, variance, np.inf))
    p_values = 2 * ndtr(-z)
    loadings *= np.sqrt(factor[:, None])
    cohort_scale = np.sqrt(_ratio(cohort_variance, np.sum(markers.slopes**2, axis=1)))[:, None]

    skewed_cohort = cohort_variance > _SMALL_PART * variance
    for with_cohort in (False, True):
        if len(tail := np.flatnonzero((z > _TAIL) & (skewed_cohort == with_cohort))) == 0:
            continue
        in_tail = pairs if markers.tilt is None else pairs.tilted(units.average(markers.tilt[tail]))
        terms = loadings[tail] * in_tail.step, in_tail.chance, counts
        normal = within_variance[tail] + (0 if with_cohort else cohort_variance[tail])
        if with_cohort:
            terms = _with_cohort(*terms, markers.predicted[tail] * cohort_scale[tail], null)
        p_values[tail] = two_sided_tail(observed[tail], *terms, normal)
    parts = [loadings * np.sqrt(counts * pairs.variance), *contrasts, markers.slopes * cohort_scale]
    return p_values, np.hstack(parts)


def _with_cohort(
    steps: Floats, chance: Floats, copies: Floats, cohort_steps: Floats, null: NullScores
) -> tuple[Floats, Floats, Floats]:
    """The saddlepoint's terms, with those of the whole cohort's score.

    Each sampled row stands for as many subjects of the cohort, each with the cohort's chance of an
    event, as give it its information.
    """
    share = min(null.event_share, 0.5)
    return (
        np.hstack([steps, cohort_steps]),
        np.hstack([chance, np.full((*chance.shape[:-1], len(null.information)), share)]),
        np.append(copies, null.information / (share * (1 - share))),
    )


def _split_predicted(
    markers: _Markers, null: NullScores, score: Score, units: _Units
) -> tuple[Floats, Floats]:
    """Divide the variance of the predicted part of each marker between the sample and the cohort.

    The first result is the share of its two-point variance that stays with the sampled residuals.
    The second is the variance that comes from the whole cohort instead.
    """
    variance, plain = markers.variance(score.covariance), markers.variance(null.plain_covariance)
    by_pairs = markers.variance(units.predictor_variance)
    if not score.is_update:
        variance = by_pairs * _ratio(variance, plain)
    # The sandwich is too small if a rare predictor has few cases, but no estimator can have less
    # variance than the whole cohort's information.
    least = np.minimum(np.sum(markers.slopes**2, axis=1), by_pairs)
    least *= _ratio(markers.variance(null.fitted_covariance), plain)
    variance = np.maximum(variance, least)
    in_sample = np.minimum(_ratio(variance - least, by_pairs - least), 1)
    return in_sample, np.maximum(variance - in_sample * by_pairs, 0)


def _robust_factor(squares: Floats, variance: Floats, units: _Units) -> Floats:
    """Moves the variance towards one that is right even if the pairs are wrong.

    They are wrong if censoring or sampling depends on the marker in a way that the features miss.
    The change, c = sum_i g_i^2 excess_i, is multiplied by max(0, 1 - k Var(c) / c^2). So it is made
    in full when many subjects agree on it, and not at all when one subject causes it.
    """
    change = squares @ (units.counts * units.excess)
    noise = squares**2 @ (units.counts * units.excess**2)
    evidence = np.where(change > 0, _EVIDENCE_TO_RAISE, _EVIDENCE_TO_LOWER)
    change *= np.maximum(1 - evidence * _ratio(noise, change**2), 0)
    return np.maximum(1 + change / np.maximum(variance, _NO_INFORMATION), _LEAST_FACTOR)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """1 where the denominator is not positive."""
    return np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)
