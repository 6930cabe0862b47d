"""The influence of the subjects outside the sample, without a row for each subject and parameter.

Such a subject i moves an estimate only through the fraction of its cell, and through the working
models. So its influence is z_i'M. The vector z_i has an indicator for each cell, and then the
subject's influence on the working differences; it is the same for every target. The *loadings* M
have a column for each parameter, and hold the cells' means and then minus the gain. The covariance
that all these subjects add is M'(sum of z_i z_i')M.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from icformula.arrays import Floats
from icformula.blocks import fill, gram
from icformula.design.sampling import KNOWN, Sampling, sum_by_cell


@dataclass(frozen=True)
class Unsampled:
    sampling: Sampling
    working: Floats | None = None  # each subject's influence on the working differences
    factors: Floats | float = 1.0  # that multiply each subject's z

    def covariance(self, loadings: Floats) -> Floats:
        return loadings.T @ self.times(loadings)

    def times(self, loadings: Floats) -> Floats:
        """(sum of z z') M."""
        means, slopes = np.split(loadings, [self.sampling.n_cells])
        by_cell = self._cell_squares[:, None] * means
        if self.working is None:
            return by_cell
        mixed, squares = self._with_working
        return np.vstack([by_cell + mixed @ slopes, mixed.T @ means + squares @ slopes])

    def summing(self) -> Callable[[Floats], Floats]:
        """A function from subjects by draws of weights, to each draw's weighted sum of the z."""
        cell, by_cell, by_working = self.sampling.cell, None, None
        if self.sampling.n_cells:
            own = np.flatnonzero((cell != KNOWN) & (self._outside != 0))
            entries = self._indicators[own].astype(np.float32), (cell[own], own)
            by_cell = sparse.csr_array(entries, shape=(self.sampling.n_cells, len(cell)))
        if (working := self.working) is not None:
            by_working = np.empty(working.shape, np.float32, order="F")
            fill(by_working, lambda rows: working[rows] * self._outside[rows, None])
        return _Summing(by_cell, by_working)

    @cached_property
    def _outside(self) -> Floats:
        return (self.sampling.weights == 0) * self.factors

    @cached_property
    def _indicators(self) -> Floats:
        """Each subject's one entry among the cells."""
        return self.sampling.times_root_count(self._outside[:, None])[:, 0]

    @cached_property
    def _cell_squares(self) -> Floats:
        if self.sampling.n_cells == 0:
            return np.zeros(0)
        return sum_by_cell(self._indicators**2, self.sampling.cell, self.sampling.n_cells)

    @cached_property
    def _with_working(self) -> tuple[Floats, Floats]:
        """The blocks of the sum of z z' for cells by features, and features by features."""
        assert self.working is not None
        cell, n_cells = self.sampling.cell, self.sampling.n_cells
        mixed = np.zeros((n_cells, self.working.shape[1]))
        weights = self._indicators * self._outside
        for k, column in enumerate(self.working.T if n_cells else ()):
            mixed[:, k] = sum_by_cell(column * weights, cell, n_cells)
        return mixed, gram(self.working, self._outside[:, None])


@dataclass(frozen=True)
class _Summing:
    by_cell: sparse.csr_array | None
    by_working: Floats | None

    def __call__(self, weights: Floats) -> Floats:
        sums = [np.empty((0, weights.shape[1]))]
        sums += [] if self.by_cell is None else [self.by_cell @ weights]
        sums += [] if self.by_working is None else [np.dot(self.by_working.T, weights)]
        return np.vstack(sums).T
