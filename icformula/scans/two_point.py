"""The null distribution of a weighted residual: its own value, or one of the other sign."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icformula.utils.arrays import Floats, Mask

_TINY = 1e-9  # of the mean size of a residual, so that a residual of 0 has a logarithm
_RIDGE = 1.0  # in subjects, so that a feature that few subjects have predicts little
_LARGEST_LOG_RATIO = 5.0  # of a predicted size to the typical size


@dataclass(frozen=True)
class TwoPoint:
    """Each residual is a with chance b / (a + b), and otherwise -b, so that its mean is 0.

    Every distribution with mean 0 is a mixture of such distributions. In a case-cohort study with
    rare events, a is near 1, and b is a sampled non-case's weight times its cumulative hazard.

    References
    ----------
    Pinelis I (2009). Optimal two-value zero-mean disintegration of zero-mean random variables.
    Electron J Probab 14, 663-727.
    """

    residual: Floats
    positive: Floats  # a
    negative: Floats  # b
    predicted_difference: Floats  # a - b, with both predicted from the features

    @cached_property
    def step(self) -> Floats:
        return self.positive + self.negative

    @cached_property
    def chance(self) -> Floats:
        return self.negative / self.step

    @cached_property
    def variance(self) -> Floats:
        return self.positive * self.negative

    @cached_property
    def information(self) -> Floats:
        """Nearly proportional to the expected weighted curvature. Unlike the observed curvature,
        it is much the same whether or not the subject is a case."""
        return self.variance / self.step

    def tilted(self, ratio: Floats) -> TwoPoint:
        """With a times the ratio and b over it, which keeps the variance."""
        return replace(self, positive=self.positive * ratio, negative=self.negative / ratio)


def two_point(residual: Floats, features: Floats, counts: Floats) -> TwoPoint:
    """Pair each residual with the size that `features` predict for one of the other sign.

    Each is that of `counts` subjects. Theirs must add up to 0. Then the variances add up to their
    sum of squares.
    """
    size = np.maximum(np.abs(residual), _TINY * np.abs(residual).mean())
    is_positive = residual > 0
    positive = _predict_size(size, is_positive, features, counts)
    negative = _predict_size(size, ~is_positive, features, counts)
    return TwoPoint(
        residual,
        positive=np.where(is_positive, size, positive),
        negative=np.where(is_positive, negative, size),
        predicted_difference=positive - negative,
    )


def _predict_size(size: Floats, side: Mask, features: Floats, counts: Floats) -> Floats:
    """A log-linear regression of the sizes on one side of 0, predicted for everyone.

    A residual balances others in proportion to its size, so the sizes are the weights too.
    """
    sizes, totals = size[side], size * counts
    squares = totals[side] @ sizes
    weights = totals[side] * totals[side].sum() / squares  # adds up to the effective sample size
    centred = features - weights @ features[side] / weights.sum()
    weighted = centred[side].T * weights
    gram = weighted @ centred[side] + _RIDGE * np.eye(features.shape[1])
    slopes = np.linalg.solve(gram, weighted @ np.log(sizes))
    predicted = np.exp(np.clip(centred @ slopes, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    return predicted * squares / (totals[~side] @ predicted[~side])
