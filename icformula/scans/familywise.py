"""P-values for the whole family of markers, which allow for their correlation.

A marker's family-wise p-value is the chance that, if no marker had an effect, some marker would get
as small a p-value. Each score is a sum of independent parts, so the scores have the correlations of
their *directions*: the vectors of those parts' standard deviations, with their signs. A draw
multiplies every direction, scaled to length 1, by the same standard normal vector. That gives each
marker a standard normal variable, and the draw keeps only the largest in size. So memory does not
grow with the number of markers, and batches of them combine by a maximum.

The markers' own p-values come from the saddlepoint, so only their dependence is taken as normal.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from icformula.utils.arrays import Floats, Mask

DRAWS = 2000  # the Monte Carlo error of a p-value of 0.05 is then 0.005
# Longer directions are folded to this length, with random signs. That changes a correlation by
# about 0.03, in either direction, which hardly moves the tail of the maximum.
_LENGTH = 1024


def fold(directions: Floats) -> Floats:
    """Each row, brought to the common length and scaled to a norm of 1."""
    signed = directions * _signs(directions.shape[1])
    folded = np.zeros((len(directions), _LENGTH))
    for start in range(0, signed.shape[1], _LENGTH):
        part = signed[:, start : start + _LENGTH]
        folded[:, : part.shape[1]] += part
    return folded / np.maximum(np.linalg.norm(folded, axis=1, keepdims=True), 1e-300)


def largest_draws(folded: Floats, seed: int) -> Floats:
    """In each draw, the largest normal variable among these markers, which are the rows."""
    return np.abs(folded.astype(np.float32) @ _normal(seed)).max(axis=0)


def familywise(p_values: Floats, is_drawn: Mask, largest: Floats) -> Floats:
    """For one family. `largest` holds the maxima over the markers that are `is_drawn`.

    Bonferroni's bound is used where it is smaller, as it is for p-values beyond the reach of the
    draws. It also counts the other markers. A missing p-value does not count as a test.
    """
    is_tested = np.isfinite(p_values)
    n_as_large = len(largest) - np.searchsorted(np.sort(largest), -ndtri(p_values / 2))
    of_drawn = np.minimum(
        (n_as_large + 1) / (len(largest) + 1), np.sum(is_tested & is_drawn) * p_values
    )
    return np.clip(of_drawn + np.sum(is_tested & ~is_drawn) * p_values, p_values, 1)


@lru_cache(maxsize=1)
def _normal(seed: int) -> Floats:
    return np.random.default_rng([seed, 1]).standard_normal((_LENGTH, DRAWS), dtype=np.float32)


@lru_cache(maxsize=2)
def _signs(size: int) -> Floats:
    return np.sign(np.random.default_rng(0).random(size) - 0.5)
