"""The influence of the subjects outside the sample, without a row for each subject and parameter.

Such a subject i moves an estimate only through the fraction of its cell, and through the working
models. So its influence is z_i'M. The vector z_i has an indicator for each cell, and then the
subject's influence on the working differences; it is the same for every target. The *loadings* M
have a column for each parameter, and hold the cells' means and then minus the gain. The covariance
that all these subjects add is M'(sum of z_i z_i')M. Risk sets count as further cells, of which a
subject is in many.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from icformula.design.sampling import KNOWN, Sampling
from icformula.utils.arrays import Floats
from icformula.utils.blocks import gram, total


@dataclass(frozen=True)
class Unsampled:
    sampling: Sampling
    working: Floats | None = None  # each subject's influence on the working differences
    factors: Floats | float = 1.0  # that multiply each subject's z

    def covariance(self, loadings: Floats) -> Floats:
        return loadings.T @ self.times(loadings)

    def times(self, loadings: Floats) -> Floats:
        """(sum of z z') M."""
        means, slopes = np.split(loadings, [self.sampling.n_means])
        if (
            self.sampling.sets is not None
        ):  # the sum itself would have a row and column for each set
            rows = self.sampling.if_unsampled(means)
            rows += 0 if self.working is None else self.working @ slopes
            return self.total(rows * self._outside[:, None]).T
        by_cell = self._cell_squares[:, None] * means
        if self.working is None:
            return by_cell
        mixed, squares = self._with_working
        return np.vstack([by_cell + mixed @ slopes, mixed.T @ means + squares @ slopes])

    def total(self, weights: Floats) -> Floats:
        """For each column of the subjects' `weights`, a row with the weighted sum of the z."""
        sums = [self._by_cell.astype(weights.dtype) @ weights] if self.sampling.n_cells else []
        if (sets := self.sampling.sets) is not None:
            sums.append(sets.by_set(weights * self._outside[:, None]))
        if (working := self.working) is not None:

            def of_block(rows: slice) -> Floats:
                outside = np.multiply(working[rows].T, self._outside[rows], dtype=weights.dtype)
                return np.dot(outside, weights[rows])

            sums.append(total(of_block, len(weights)))
        return np.vstack([np.empty((0, weights.shape[1])), *sums]).T

    @cached_property
    def _outside(self) -> Floats:
        return (self.sampling.weights == 0) * self.factors

    @cached_property
    def _by_cell(self) -> sparse.csr_array:
        """Cells by subjects: the first part of each z."""
        cell, entries = self.sampling.cell, self.sampling.times_root_count(self._outside[:, None])
        members = np.flatnonzero((cell != KNOWN) & (self._outside != 0))
        shape = self.sampling.n_cells, len(cell)
        return sparse.csr_array((entries[members, 0], (cell[members], members)), shape=shape)

    @cached_property
    def _cell_squares(self) -> Floats:
        return self._by_cell.power(2).sum(axis=1) if self.sampling.n_cells else np.zeros(0)

    @cached_property
    def _with_working(self) -> tuple[Floats, Floats]:
        """The blocks of the sum of z z' for cells by features, and features by features."""
        assert self.working is not None
        mixed = np.zeros((self.sampling.n_cells, self.working.shape[1]))
        for k, column in enumerate(self.working.T if len(mixed) else ()):
            mixed[:, k] = self._by_cell @ (column * self._outside)
        return mixed, gram(self.working, self._outside[:, None])
