"""The update estimator, from section 4 of the paper.

Let d be the working coefficients from the weighted sample, minus those from the whole cohort. Both
estimate the same thing, so d has mean zero, and it shows how the sample happens to differ from the
cohort. The update takes the regression on d out of the IPW estimate:

    update = IPW - K d,    K = Sigma12 Sigma22^-1,    variance = Sigma11 - K Sigma21,

where Sigma11 is the variance of IPW, Sigma22 that of d, and Sigma12 their covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.engine.basis import Basis
from icformula.engine.solution import Solution
from icformula.inference.working import Working
from icformula.utils.arrays import Floats

_LEAST_SHARE = 0.1  # of the IPW baseline


@dataclass(frozen=True)
class Gain:
    """The covariance blocks (the paper's Sigma / n) and the gain K that they define."""

    sigma11: Floats
    sigma12: Floats
    sigma22: Floats
    matrix: Floats
    rank: int
    distance: float  # d' Sigma22^-1 d, for the working coefficients


def estimate_gain(
    sigma11: Floats, sigma12: Floats, sigma22: Floats, working: Working, n_terms: int
) -> Gain:
    """The coefficients are regressed on the working coefficients, as in the paper.

    The baseline's increments are regressed on those and on each working baseline's level too.
    """
    is_from_influence = sigma22 is working.covariance
    (by_terms, rank), (by_all, _) = (
        working.influence_precisions if is_from_influence else working.precisions(sigma22)
    )
    matrix = np.vstack([sigma12[:n_terms] @ by_terms, sigma12[n_terms:] @ by_all])
    distance = float(working.difference @ by_terms @ working.difference)
    return Gain(sigma11, sigma12, sigma22, matrix, rank, distance)


def update(target: Solution, gain: Gain, working: Working) -> Floats:
    moved = target.parameters - gain.matrix @ working.difference
    for basis, span in target.layout.baselines:
        increments = moved[target.n_terms :][span]
        if increments.min() < 0:
            increments[:] = _increasing(
                increments, target.parameters[target.n_terms :][span], basis
            )
    return moved


def _increasing(increments: Floats, original: Floats, basis: Basis) -> Floats:
    """The increasing curve that is nearest to an updated baseline with a negative increment."""
    curves = basis.cumulative(basis.grid())
    # A linear update of a very uncertain baseline could otherwise bring it to 0.
    curve = np.maximum(curves @ increments, _LEAST_SHARE * curves @ original)
    return basis.nearest_increments(curve, curves @ original)
