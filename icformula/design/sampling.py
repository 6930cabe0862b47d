"""A design resolved against the data: weights, and how they vary from sample to sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from icformula.arrays import Floats, Ints, Mask

KNOWN = -1


@dataclass(frozen=True)
class Sampling:
    """Subjects are the independent units; a subject has several rows only under cluster().

    In a subgroup, the other subjects of its cells come last, and have no rows. They still count
    in the cells' fractions.
    """

    subject: Ints  # of each row
    weights: Floats  # of each subject: the paper's w, which is 0 outside the sample
    cell: Ints  # subjects who share an estimated sampling fraction share a cell; else KNOWN

    @property
    def n_subjects(self) -> int:
        return len(self.weights)

    @cached_property
    def own_weights(self) -> Floats:
        """Of the subjects who have rows."""
        return self.weights[: self.subject.max() + 1]

    def subgroup(self, rows: Mask) -> tuple[Sampling, Ints]:
        """For only these rows; and the former number of each subject who has one of them."""
        subject, own = pd.factorize(self.subject[rows])
        order = np.append(own, np.setdiff1d(np.flatnonzero(self.cell != KNOWN), own))
        return Sampling(subject, self.weights[order], self.cell[order]), own

    @cached_property
    def row_weights(self) -> Floats:
        return self.weights[self.subject]

    @cached_property
    def row_shares(self) -> Floats:
        """Each row's share of its subject, for summaries that count each subject once."""
        return 1 / np.bincount(self.subject)[self.subject]

    @cached_property
    def sampled_rows(self) -> Ints:
        return np.flatnonzero(self.row_weights)

    def perturb(self, multipliers: Floats, rows: Ints) -> Floats:
        """The weights of sampled `rows` in each draw, with fractions estimated afresh.

        With multipliers u, a subject's weight is u w. Where a fraction is estimated, that is
        multiplied by sum(u) / sum(u w) over the subject's cell.
        """
        subjects = self.subject[rows]
        weights = multipliers.take(subjects, axis=0)
        weights *= self.weights[subjects, None].astype(weights.dtype)
        if self._members is not None:
            members = self._members.astype(weights.dtype)
            weighted_members = (members * self.weights.astype(weights.dtype)).tocsr()
            ratio = (members @ multipliers) / (weighted_members @ multipliers)
            # The row of ones comes last, where KNOWN points.
            weights *= np.vstack([ratio, np.ones_like(ratio[:1])])[self.cell[subjects]]
        return weights

    def total(self, values: Floats, rows: Ints) -> Floats:
        """Add up the values of `rows` by subject."""
        totals = np.zeros((self.n_subjects, *values.shape[1:]))
        if len(self.own_weights) == len(self.subject):
            totals[self.subject[rows]] = values
        else:
            np.add.at(totals, self.subject[rows], values)
        return totals

    def influence(self, values: Floats, rows: Ints) -> Floats:
        """Each subject's influence on the weighted sum of the values of the sampled `rows`.

        Where a fraction is estimated, sampling acts only on deviations from the cell's mean.
        So a subject with the value v has the influence w v + (1 - w) mean, in place of w v.
        """
        influence = self.total(values * self.row_weights[rows, None], rows)
        if self._members is not None:
            means = (self._members @ influence) / self._members.sum(axis=1)[:, None]
            influence += (1 - self.weights)[:, None] * (self._members.T @ means)
        return influence

    @cached_property
    def leverage(self) -> Floats:
        """How much each subject's own value counts in its cell's weighted mean."""
        if self._members is None:
            return np.zeros(self.n_subjects)
        cell_size = np.append(self._members.sum(axis=1), np.inf)[self.cell]
        return np.maximum(self.weights - 1, 0) / cell_size

    @cached_property
    def _members(self) -> sparse.csr_array | None:
        """Cells by subjects."""
        members = np.flatnonzero(self.cell != KNOWN)
        if len(members) == 0:
            return None
        entries = (np.ones(len(members)), (self.cell[members], members))
        return sparse.csr_array(entries, shape=(self.cell.max() + 1, self.n_subjects))
