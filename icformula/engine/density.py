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

from icformula.engine.mixtures import TILE_CELLS, Addend, Mixture, posterior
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
        """What multiplies each function: rows by functions."""
        joined = np.zeros((self.features.shape[1], len(self.at_grid)))
        joined[self.feature, self.function] = parameters
        return self.features[rows] @ joined

    def design(self, rows: Ints) -> Floats:
        return self.features[rows][:, self.feature]

    def normaliser(
        self, parameters: Floats, second: bool, to_parameters: Floats
    ) -> Iterator[Addend]:
        """Minus log C(w), for every row."""
        n_rows, size = len(self.features), len(self.at_grid)
        products = (self.at_grid[:, None] * self.at_grid).reshape(size * size, -1).T
        for rows in np.array_split(
            np.arange(n_rows), 1 + n_rows * len(products) // (4 * TILE_CELLS)
        ):
            value, shares = posterior(
                self.slopes(parameters, rows) @ self.at_grid + self.log_widths
            )
            mean, curvature = shares @ self.at_grid.T, None
            if second:
                curvature = mean[:, None] * mean[:, :, None] - (shares @ products).reshape(
                    -1, size, size
                )
            yield Addend(
                rows, -value, -mean, curvature, self.design(rows), self.function, to_parameters
            )


@dataclass(frozen=True)
class DensityLikelihood(Mixture):
    """Of X alone, where every row is sampled."""

    density: Density

    @property
    def n_terms(self) -> int:
        return len(self.ridge)

    def addends(self, parameters: Floats, second: bool) -> Iterator[Addend]:
        density, rows, same = self.density, np.arange(len(self.covariates)), np.eye(len(parameters))
        value = np.sum(density.slopes(parameters, rows) * density.at_sample, axis=1)
        yield Addend(
            rows, value, density.at_sample, None, density.design(rows), density.function, same
        )
        yield from density.normaliser(parameters, second, same)
