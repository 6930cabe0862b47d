"""A score test of many markers from one null fit, with a saddlepoint tail.

The score of a marker g is U = sum_i g_i e_i, where e_i is a sampled subject's weight times its
martingale residual, and the covariates have been regressed out of g. The markers, the covariates
and the sample count as fixed, so a marker may have any distribution, and may depend on the
covariates in any way. What is random is e_i, which is a_i or -b_i (see `two_point`). So

    Var U = sum_i g_i^2 a_i b_i,

which, unlike the sandwich, is not near 0 when no carrier of a rare allele is a case. The p-value is
P(|U| >= |u|), from the normal distribution in the centre and from the saddlepoint in the tail.

References
----------
Bi W, Fritsche LG, Mukherjee B, Kim S, Lee S (2020). A fast and accurate method for genome-wide
time-to-event data analysis and its application to UK Biobank. Am J Hum Genet 107, 222-233. They
test martingale residuals from one null fit with a saddlepoint tail, in a fully measured cohort.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from icformula.scans.null_scores import NullScores, Score
from icformula.scans.saddlepoint import two_sided_tail
from icformula.scans.two_point import TwoPoint, two_point
from icformula.utils.arrays import Floats, Ints
from icformula.utils.blocks import quadratic_forms

_TAIL = 2.0  # standard deviations, beyond which the saddlepoint is used
_CELLS = 2**16  # markers times rows handled at a time: small enough to stay in cache
_FEWEST_MARKERS = 4
_NO_INFORMATION = 1e-18  # the variance of a score, for a marker whose largest value is 1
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
    pairs: TwoPoint  # the two values, a and -b, that each residual can take
    excess: Floats  # has mean 0 wherever the pair's variance is right
    predictor_variance: Floats  # of the predictors' scores, by the pairs
    overfit: float

    @classmethod
    def of(cls, null: NullScores, score: Score, members: sparse.csr_array | None) -> _Units:
        residual, features, basis = score.residual, null.features, null.predictors.basis
        # A predictor may have an effect of its own, which would give the residuals a mean.
        centred, means = null.predictors.with_scores(residual, 0.0), None
        if members is not None:
            totals = (members @ null.information)[:, None]
            means = members.multiply(null.information).multiply(1 / totals).tocsr()
            residual, centred = members @ residual, members @ centred
            features, basis = means @ features, means @ basis
        pairs = two_point(residual, features)
        variance = pairs.variance
        # If e is a or -b, then e^2 - (a - b) e = ab. Since e has mean 0, this is unbiased for
        # the variance even if a and b are wrong, and it is much less noisy than e^2.
        excess = residual**2 - pairs.predicted_difference * centred - variance
        excess -= variance * excess.sum() / variance.sum()
        # Even pure noise has slopes on the predictors, by chance. `overfit` gives back the variance
        # that those slopes would wrongly remove.
        noise = null.predictors.weighted.T @ null.predictors.weighted
        removed_by_chance = float(np.sum((null.plain_covariance - score.covariance) * noise))
        overfit = 1 + max(removed_by_chance, 0) / variance.sum()
        return cls(members, means, pairs, excess, (basis.T * variance) @ basis, overfit)


@dataclass(frozen=True)
class _Markers:
    """Markers without the covariates, and the part of them that the predictors explain."""

    adjusted: Floats
    slopes: Floats
    predicted: Floats

    def __getitem__(self, which: Ints) -> _Markers:
        return _Markers(self.adjusted[which], self.slopes[which], self.predicted[which])

    def variance(self, covariance: Floats) -> Floats:
        """Of the predicted part's score, given the covariance of the predictors' scores."""
        return quadratic_forms(self.slopes, covariance)


class ScoreTest:
    """The test, ready for any number of markers. `subject` has an entry for each sampled row."""

    def __init__(self, null: NullScores, subject: Ints) -> None:
        self._null = null
        _, first, index = np.unique(subject, return_index=True, return_inverse=True)
        self._first_row = first[index]
        self._rows = [_Units.of(null, score, None) for score in null.scores]
        self._subjects = None
        if len(first) < len(subject):
            members = sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
            self._subjects = [_Units.of(null, score, members) for score in null.scores]

    def p_values(self, markers: Floats) -> Floats:
        """Markers by estimators, for `markers` by sampled rows.

        A marker that the covariates determine gets 1.
        """
        size = max(_FEWEST_MARKERS, _CELLS // markers.shape[1])
        return np.vstack([self._block(markers[k : k + size]) for k in range(0, len(markers), size)])

    def _block(self, values: Floats) -> Floats:
        null = self._null
        values = values - values.mean(axis=1, keepdims=True, dtype=float)
        largest = np.maximum(values.max(axis=1), -values.min(axis=1))
        values /= np.where(largest > 0, largest, 1)[:, None]
        adjusted = null.covariates.remove(values)
        slopes = adjusted @ null.predictors.weighted
        markers = _Markers(adjusted, slopes, slopes @ null.predictors.basis.T)

        def test(markers: _Markers, units: list[_Units]) -> Floats:
            each = zip(null.scores, units, strict=True)
            return np.column_stack([_p_value(markers, null, *arguments) for arguments in each])

        p_values = test(markers, self._subjects or self._rows)
        if self._subjects:
            # The subjects' totals miss the skewness of a marker that differs among a subject's
            # rows, and the rows miss the correlation. The larger p-value allows for both.
            varies = np.flatnonzero(np.any(values != values[:, self._first_row], axis=1))
            p_values[varies] = np.maximum(p_values[varies], test(markers[varies], self._rows))
        return p_values


def _p_value(markers: _Markers, null: NullScores, score: Score, units: _Units) -> Floats:
    """One estimator's p-value for each marker.

    The score is a sum of up to three independent parts. They are the residuals of the sampled
    units, the contrasts among the rows of each subject, and the whole cohort's score for the part
    of the marker that the predictors explain.
    """
    observed, pairs = markers.adjusted @ score.residual, units.pairs
    in_sample, cohort_variance = _split_predicted(markers, null, score, units)
    loadings = markers.predicted * (np.sqrt(in_sample) - 1)[:, None]
    loadings += markers.adjusted
    loadings *= null.inflation
    within_variance = np.zeros(len(observed))
    if units.members is not None and units.means is not None:
        totals = (loadings * score.residual) @ units.members.T
        loadings = loadings @ units.means.T
        within_variance = np.maximum(np.sum(totals**2 - (loadings * pairs.residual) ** 2, 1), 0)

    squares = loadings**2
    sample_variance = squares @ pairs.variance
    factor = units.overfit * _robust_factor(squares, sample_variance, units.excess)
    variance = factor * sample_variance + within_variance + cohort_variance
    z = np.abs(observed) / np.sqrt(np.where(variance > _NO_INFORMATION, variance, np.inf))
    p_values = 2 * ndtr(-z)

    skewed_cohort = cohort_variance > _SMALL_PART * variance
    if len(tail := np.flatnonzero((z > _TAIL) & ~skewed_cohort)):
        steps = loadings[tail] * np.sqrt(factor[tail, None]) * pairs.step
        normal = (within_variance + cohort_variance)[tail]
        copies = np.ones(len(pairs.step))
        p_values[tail] = two_sided_tail(observed[tail], steps, pairs.chance, copies, normal)
    if len(tail := np.flatnonzero((z > _TAIL) & skewed_cohort)):
        # Each sampled row stands for as many subjects of the cohort, each with the cohort's chance
        # of an event, as give it its information.
        chance = np.full(len(null.information), min(null.event_share, 0.5))
        scale = np.sqrt(cohort_variance[tail] / np.sum(markers.slopes[tail] ** 2, axis=1))
        steps = loadings[tail] * np.sqrt(factor[tail, None]) * pairs.step
        p_values[tail] = two_sided_tail(
            observed[tail],
            np.hstack([steps, markers.predicted[tail] * scale[:, None]]),
            np.concatenate([pairs.chance, chance]),
            np.concatenate([np.ones(len(pairs.step)), null.information / (chance * (1 - chance))]),
            within_variance[tail],
        )
    return p_values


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


def _robust_factor(squares: Floats, variance: Floats, excess: Floats) -> Floats:
    """Moves the variance towards one that is right even if the pairs are wrong.

    They are wrong if censoring or sampling depends on the marker in a way that the features miss.
    The change, c = sum_i g_i^2 excess_i, is multiplied by max(0, 1 - k Var(c) / c^2). So it is made
    in full when many subjects agree on it, and not at all when one subject causes it.
    """
    change = squares @ excess
    evidence = np.where(change > 0, _EVIDENCE_TO_RAISE, _EVIDENCE_TO_LOWER)
    change *= np.maximum(1 - evidence * _ratio(squares**2 @ excess**2, change**2), 0)
    return np.maximum(1 + change / np.maximum(variance, _NO_INFORMATION), _LEAST_FACTOR)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """1 where the denominator is not positive."""
    return np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)
