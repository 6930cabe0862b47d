"""A control variate that makes the bootstrap's covariance depend less on the seed."""

from __future__ import annotations

import numpy as np

from icformula.utils.arrays import Floats

_NO_VARIANCE = 1e-9


def steady_draws(draws: Floats, linear: Floats, covariance: Floats, n_terms: int) -> Floats:
    """Give the draws' linear parts exactly the covariance that they should have.

    A draw is L + R. Its linear part L is the sum of (multiplier - 1) times each subject's
    influence, and the remainder R is small. The covariance of L is known: it is the sandwich.
    Its sample covariance over a few hundred draws differs from that, and this causes most of the
    Monte Carlo error of a standard error. So L is replaced by the nearest linear function of it
    whose sample covariance is `covariance`, and R is kept. If `covariance` has the small-sample
    correction, the draws receive it in this way.

    This needs over twice as many draws as parameters. With fewer, only the coefficients are
    treated. With no more than twice as many draws as coefficients, nothing is.
    """
    n_draws, size = draws.shape
    treated = slice(size if n_draws > 2 * size else n_terms if n_draws > 2 * n_terms else 0)
    parts, wanted = linear[:, treated], covariance[treated, treated]
    scale = np.sqrt(np.diag(wanted))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(wanted / np.outer(scale, scale))
    roots, vectors = np.sqrt(values[values > _NO_VARIANCE]), vectors[:, values > _NO_VARIANCE]

    # In these coordinates the wanted covariance is the identity. The nearest matrix that has it
    # is the one with the same singular vectors, and equal singular values.
    whitened = (parts - parts.mean(axis=0)) / scale @ vectors / roots
    left, _, right = np.linalg.svd(whitened, full_matrices=False)
    matched = np.sqrt(n_draws - 1) * left @ right * roots @ vectors.T
    steadied = draws.copy()
    steadied[:, treated] += matched * np.where(np.isfinite(scale), scale, 0) - parts
    return steadied
