"""Summaries of values that each stand for several subjects.

With whole weights, each equals the plain summary of a table in which the values are repeated.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from icformula.utils.arrays import Floats


def weighted_quantile(values: Floats, weights: Floats, shares: ArrayLike) -> Floats:
    """It interpolates between neighbours, as R and NumPy do by default."""
    order = np.argsort(values)
    last_place = np.cumsum(_as_counts(weights)[order])
    place = 1 + (last_place[-1] - 1) * np.asarray(shares, dtype=float)
    place = np.round(place, 6)  # rounding error must not move a cut point off a tied value
    below, above = (
        values[order[np.minimum(np.searchsorted(last_place, rank - 1e-6), len(order) - 1)]]
        for rank in (np.floor(place), np.floor(place) + 1)
    )
    return below + (place % 1) * (above - below)


def weighted_sd(values: Floats, weights: Floats) -> float:
    counts = _as_counts(weights)
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(squares / (counts.sum() - 1))) if counts.sum() > 1 else np.nan


def normal_scores(values: Floats, counts: Floats | None) -> Floats:
    """The normal quantile of each value's rank. Ties share their middle rank.

    That pulls in outliers and heavy tails and undoes skew, but hardly changes a normal column.
    """
    position = np.unique(values, return_inverse=True)[1]
    tied = np.bincount(position, counts)
    return ndtri((np.cumsum(tied) - tied / 2) / tied.sum())[position]


def _as_counts(weights: Floats) -> Floats:
    """Weights whose mean is below 1 are no counts, so they are scaled up."""
    return weights / min(weights.mean(), 1)
