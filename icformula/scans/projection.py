"""Weighted least squares on fixed columns, for many variables at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.utils.arrays import Floats, Ints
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

    def kept_variance(self) -> Floats:
        """The share of the variance of pure noise that `remove` leaves in each position."""
        leverage = np.einsum("ij,ij->i", self.basis, self.weighted)
        return 1 - 2 * leverage + quadratic_forms(self.basis, self.weighted.T @ self.weighted)


def indicators(codes: Ints) -> Floats:
    return (codes[:, None] == np.unique(codes)).astype(float)


def standardised(columns: Floats) -> Floats:
    """With mean 0 and variance 1, and without those that are constant."""
    spread = columns.std(axis=0)
    varies = spread > _CONSTANT * np.abs(columns).max(axis=0)
    return (columns - columns.mean(axis=0))[:, varies] / spread[varies]
