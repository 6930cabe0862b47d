"""A log-linear model for an expensive variable X, given cheap features w.

    p(x | w) = exp(sum over j of theta_j t_j(x) w_j) / C(w),

where each parameter joins one function t of x with one feature. The first feature is 1, and the
functions that it is joined with give the density its shape. The others *tilt* that shape. C(w) is a
sum over a grid, which for a discrete X is exact. Each function t is a channel of mixtures.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from icformula.engine.mixtures import Addend, Mixture, moments, posterior, tiles
from icformula.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Density:
    at_grid: Floats  # functions by points
    log_widths: Floats  # of the points
    at_sample: Floats  # sampled rows by functions
    features: Floats  # rows by features
    function: Ints  # of each parameter, in rising order
    feature: Ints  # of each parameter

    def slopes(self, parameters: Floats, rows: Ints) -> Floats:
        """What multiplies each function: functions by rows."""
        joined = np.zeros((len(self.at_grid), self.features.shape[1]))
        joined[self.function, self.feature] = parameters
        return joined @ self.features.take(rows, axis=0).T

    def on_grid(self, parameters: Floats, rows: Ints) -> Floats:
        """The log of each point's term in C(w): points by rows."""
        logs = self.at_grid.T @ self.slopes(parameters, rows)
        logs += self.log_widths[:, None]
        return logs

    def design(self, rows: Ints) -> Floats:
        return self.features.take(rows, axis=0).T[self.feature]

    def normaliser(
        self, parameters: Floats, rows: Ints, second: bool
    ) -> tuple[Floats, Floats, Floats | None]:
        """log C(w) and its derivatives by channel, which are the moments of the functions."""
        value, shares = posterior(self.on_grid(parameters, rows))
        return value, *moments(shares, self.at_grid, second)


@dataclass(frozen=True)
class DensityLikelihood(Mixture):
    """Of X alone, where every row is sampled."""

    density: Density

    @property
    def n_terms(self) -> int:
        return len(self.ridge)

    def addends(self, parameters: Floats, second: bool) -> Iterator[Addend]:
        density, same = self.density, np.eye(len(parameters))
        for rows in tiles(np.arange(len(self.covariates)), len(density.log_widths)):
            functions = density.at_sample[rows].T
            log_sum, mean, covariance = density.normaliser(parameters, rows, second)
            value = np.sum(density.slopes(parameters, rows) * functions, axis=0) - log_sum
            derivatives = functions - mean, None if covariance is None else -covariance
            yield Addend(rows, value, *derivatives, density.design(rows), density.function, same)
