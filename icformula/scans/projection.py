"""Weighted least squares on fixed columns, for many variables at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import quadratic_forms

_COLLINEAR = 1e-9  # the weighted mean square of a combination of standardised columns
_CONSTANT = 1e-9  # spread, relative to size


@dataclass(frozen=True)
class Projection:
    """The columns of `basis` are orthonormal under the weights. Variables are rows."""

    basis: Floats
    weighted: Floats  # the basis times the weights

    @classmethod
    def onto(cls, columns: Floats, weights: Floats) -> Projection:
        """`columns` are standardised or 0/1, and may repeat each other."""
        values, vectors = np.linalg.eigh((columns.T * weights) @ columns / weights.sum())
        kept = values > _COLLINEAR
        basis = columns @ (vectors[:, kept] / np.sqrt(values[kept] * weights.sum()))
        return cls(basis, basis * weights[:, None])

    def remove(self, variables: Floats) -> Floats:
        """What the regression leaves of each variable."""
        return variables - (variables @ self.weighted) @ self.basis.T

    def with_scores(self, residual: Floats, scores: Floats | float) -> Floats:
        """The nearest residuals whose sums of products with the basis are `scores`."""
        return residual + self.weighted @ (scores - residual @ self.basis)

    def noise(self, counts: Floats) -> Floats:
        """The covariance of the slopes of pure noise. Each position stands for `counts` values."""
        return (self.weighted.T / counts) @ self.weighted

    def kept_variance(self, counts: Floats) -> Floats:
        """The share of the variance of pure noise that `remove` leaves in each position."""
        leverage = np.einsum("ij,ij->i", self.basis, self.weighted) / counts
        return 1 - 2 * leverage + quadratic_forms(self.basis, self.noise(counts))

    def beside(self, other: Projection) -> Projection:
        """Onto the columns of both, which are orthogonal to each other."""
        return Projection(
            np.hstack([self.basis, other.basis]), np.hstack([self.weighted, other.weighted])
        )

    def fill_in(self, variables: Floats, measured: Mask) -> None:
        """Replace the zeros in each variable's gaps by its regression on the other positions."""
        products, identity = variables @ self.weighted, np.eye(self.basis.shape[1])
        for k in np.flatnonzero(~measured.all(axis=1)):
            gaps = np.flatnonzero(~measured[k])
            basis = self.basis.take(gaps, axis=0)
            gram = identity * (1 + _COLLINEAR) - basis.T @ self.weighted.take(gaps, axis=0)
            variables[k, gaps] = basis @ np.linalg.solve(gram, products[k])


def indicators(codes: Ints) -> Floats:
    return (codes[:, None] == np.unique(codes)).astype(float)


def standardised(columns: Floats) -> Floats:
    """With mean 0 and variance 1, and without those that are constant."""
    spread = columns.std(axis=0)
    varies = spread > _CONSTANT * np.abs(columns).max(axis=0)
    return (columns - columns.mean(axis=0))[:, varies] / spread[varies]
