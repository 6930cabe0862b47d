"""The arithmetic of a meta-analysis of k estimates y, with variances v.

The model is y ~ N(mu, v + tau²). With the weights w = 1 / (v + tau²), mu is estimated by the
weighted mean m, and Q(tau²) = sum w (y - m)². A fixed effect takes tau² = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from icformula.utils.arrays import Floats


@dataclass(frozen=True)
class WeightedMean:
    weights: Floats
    estimate: float
    q: float

    @classmethod
    def of(cls, y: Floats, v: Floats, tau2: float) -> WeightedMean:
        weights = 1 / (v + tau2)
        estimate = float(np.average(y, weights=weights))
        return cls(weights, estimate, float(weights @ (y - estimate) ** 2))

    @property
    def se(self) -> float:
        """With tau² taken as known."""
        return float(self.weights.sum() ** -0.5)

    @property
    def hartung_knapp_se(self) -> float:
        """For use with Student's t on k - 1 degrees of freedom."""
        return self.se * float(np.sqrt(self.q / (len(self.weights) - 1)))

    @property
    def deviance(self) -> float:
        """Minus twice the restricted log-likelihood of tau², up to a constant."""
        return self.q - float(np.log(self.weights).sum() - np.log(self.weights.sum()))


def reml(y: Floats, v: Floats) -> float:
    """The estimate of tau². Its likelihood can have several peaks, so a grid comes first."""
    from scipy.optimize import minimize_scalar  # slow to load

    def deviance(tau2: float) -> float:
        return WeightedMean.of(y, v, tau2).deviance

    grid = np.append(0, np.geomspace(1e-3 * v.min(), 2 * (np.ptp(y) ** 2 + v.max()), 60))
    best = int(np.argmin([deviance(tau2) for tau2 in grid]))
    low, high = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
    found = minimize_scalar(deviance, bounds=(low, high), options={"xatol": 1e-9 * high})
    return float(found.x) if found.fun < deviance(0) else 0.0


def half_width(y: Floats, v: Floats, level: float) -> float:
    """Of the random-effects interval. One centre alone has its own."""
    if len(y) == 1:
        return float(ndtri((1 + level) / 2) * np.sqrt(v[0]))
    se = WeightedMean.of(y, v, reml(y, v)).hartung_knapp_se
    return float(stdtrit(len(y) - 1, (1 + level) / 2) * se)


def i_squared(v: Floats, tau2: float) -> float:
    """tau² / (tau² + s²), where s² is Higgins and Thompson's typical variance of one centre."""
    w = 1 / v
    typical = (len(v) - 1) * w.sum() / (w.sum() ** 2 - w @ w)
    return float(tau2 / (tau2 + typical))
