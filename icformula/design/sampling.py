"""A design resolved against the data: weights, and how they vary from sample to sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from icformula.design.set_draws import SetDraws
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import each
from icformula.utils.counts import count, counts_of

KNOWN = -1


@dataclass(frozen=True)
class Sampling:
    """Subjects are what the design draws. A subject may have several rows.

    They are independent, unless `cluster` groups them. Their influences are then added up by
    cluster before they are squared.

    In a subgroup, the other subjects of its cells or risk sets come last, and have no rows. They
    still count in the cells' fractions, and in the sets' draws.

    Under frequency=, one entry stands for f identical subjects. Its influence is that of one of
    them times sqrt(f), so that cross-products of influences are those of the expanded table.
    """

    subject: Ints  # of each row
    weights: Floats  # of each subject: the paper's w, which is 0 outside the sample
    cell: Ints  # subjects who share an estimated sampling fraction share a cell; else KNOWN
    counts: Floats | None = None  # f, of each subject
    cohort_weights: Floats | None = None  # v, of each row: the user's own, scaled to a mean of 1
    cluster: Ints | None = None  # of each subject
    sets: SetDraws | None = None  # if controls were drawn from risk sets

    @property
    def n_subjects(self) -> int:
        return len(self.weights)

    @cached_property
    def n_cells(self) -> int:
        return int(self.cell.max()) + 1

    @property
    def n_means(self) -> int:
        """The rows in the second result of `sampled_influence`: the cells, then any risk sets."""
        return self.n_cells + (0 if self.sets is None else len(self.sets.sizes))

    @property
    def could_be_drawn(self) -> Mask:
        return np.ones(self.n_subjects, dtype=bool) if self.sets is None else self.sets.chance > 0

    @cached_property
    def has_one_row_each(self) -> bool:
        return len(self.weights_in_table) == len(self.subject)

    @cached_property
    def weights_in_table(self) -> Floats:
        """Of the subjects who have rows."""
        return self.weights[: self.subject.max() + 1]

    def count(self, subjects: Mask) -> int:
        """`subjects` may stop after those who have rows."""
        return count(subjects, counts_of(self.counts, slice(len(subjects))))

    def count_in(self, rows: Ints) -> int:
        """The number of subjects who have one of these rows."""
        return self.count(np.bincount(self.subject[rows]) > 0)

    def per_subject(self, totals: Floats, entries: Ints | slice = slice(None)) -> Floats:
        """Each entry's total, shared among the subjects that it stands for."""
        return totals if self.counts is None else totals / self.counts[entries]

    def subgroup(self, rows: Mask) -> tuple[Sampling, Ints]:
        """For only these rows; and the former number of each subject who has one of them."""
        subject, former = pd.factorize(self.subject[rows])
        others = np.flatnonzero((self.cell != KNOWN) | (self.sets is not None))
        order = np.append(former, np.setdiff1d(others, former))
        more = counts_of(self.counts, order), counts_of(self.cohort_weights, rows)
        cluster = None if self.cluster is None else pd.factorize(self.cluster[order])[0]
        of_subjects, sets = (
            (self.weights[order], self.cell[order]),
            self.sets and self.sets.of(order),
        )
        return Sampling(subject, *of_subjects, *more, cluster, sets), former

    @cached_property
    def row_clusters(self) -> Ints:
        """Rows with different numbers are independent."""
        return self.subject if self.cluster is None else self.cluster[self.subject]

    def count_independent(self, rows: Ints) -> int:
        """The number of clusters, or else of subjects, that have one of these rows."""
        return count(
            np.bincount(self.row_clusters[rows], minlength=self.n_subjects) > 0, self.counts
        )

    def by_cluster(self, influence: Floats) -> Floats:
        """From a row for each subject, rows that are independent."""
        if self.cluster is None:
            return influence
        return _add_up(influence, self.cluster, int(self.cluster.max()) + 1)

    def cluster_totals(self, values: Floats) -> Floats:
        """For each of `sampled_subjects`, the total of those subjects' values in its cluster."""
        if self.cluster is None:
            return values
        cluster = self.cluster[self.sampled_subjects]
        return np.bincount(cluster, values)[cluster]

    def fully_measured(self) -> Sampling:
        """As if everyone with a row had been sampled."""
        ones = np.ones(len(self.weights_in_table))
        counts, known = counts_of(self.counts, slice(len(ones))), np.full(len(ones), KNOWN)
        cluster = None if self.cluster is None else self.cluster[: len(ones)]
        return Sampling(self.subject, ones, known, counts, self.cohort_weights, cluster)

    @cached_property
    def row_weights(self) -> Floats:
        """w"""
        return self.weights[self.subject]

    @cached_property
    def row_counts(self) -> Floats | None:
        return counts_of(self.counts, self.subject)

    @cached_property
    def whole_weights(self) -> Floats:
        """f v: each row's weight in a fit to the whole cohort."""
        weights = np.ones(len(self.subject)) if self.row_counts is None else self.row_counts
        return weights if self.cohort_weights is None else weights * self.cohort_weights

    @cached_property
    def fit_weights(self) -> Floats:
        """w f v: each row's weight in a fit to the sample."""
        return self.row_weights * self.whole_weights if self._has_more else self.row_weights

    @cached_property
    def row_shares(self) -> Floats:
        """Each row's share of its subject, for summaries that count each subject once."""
        return 1 / np.bincount(self.subject)[self.subject]

    @cached_property
    def sampled_rows(self) -> Ints:
        return np.flatnonzero(self.row_weights)

    @cached_property
    def sampled_subjects(self) -> Ints:
        return np.flatnonzero(self.weights)

    def perturb(self, multipliers: Floats, rows: Ints) -> Floats:
        """The weights of sampled `rows` in each draw, with fractions estimated afresh.

        With multipliers u, a subject's weight is u w. Where a fraction is estimated, that is
        multiplied by sum(u) / sum(u w) over the subject's cell. Risk sets have a like factor.
        """
        subjects = self.subject[rows]
        weights = multipliers.take(subjects, axis=0)
        weights *= self.fit_weights[rows, None].astype(weights.dtype)
        if self._members is not None:
            members = self._members.astype(weights.dtype)
            weighted_members = (members * self.weights.astype(weights.dtype)).tocsr()
            ratio = (members @ multipliers) / (weighted_members @ multipliers)
            # The row of ones comes last, where KNOWN points.
            weights *= np.vstack([ratio, np.ones_like(ratio[:1])])[self.cell[subjects]]
        if self.sets is not None:
            factors = np.ones((len(self.sampled_subjects), weights.shape[1]), weights.dtype)
            factors[self._drawn_in_sample] = self.sets.factors(multipliers)
            weights *= factors[self._place_in_sample[rows]]
        return weights

    def perturb_whole(self, multipliers: Floats, rows: Ints) -> Floats:
        """The same for a fit to the whole cohort."""
        weights = multipliers.take(self.subject[rows], axis=0)
        if self._has_more:
            weights *= self.whole_weights[rows, None].astype(weights.dtype)
        return weights

    def total(self, values: Floats, rows: Ints) -> Floats:
        """Add up the values of `rows` by subject."""
        return _add_up(values, self.subject[rows], self.n_subjects)

    def sampled_total(self, values: Floats, rows: Ints) -> Floats:
        """The same for sampled rows, with an entry for each of `sampled_subjects` only."""
        return _add_up(values, self._place_in_sample[rows], len(self.sampled_subjects))

    def influence(self, values: Floats, rows: Ints) -> Floats:
        """Each subject's influence on the weighted sum of the values of the sampled `rows`.

        Where a fraction is estimated, sampling acts only on deviations from the cell's mean.
        So a subject with the value x has the influence w x + (1 - w) mean, in place of w x.
        set_draws.py gives what takes the place of that mean in risk sets.
        """
        return self.for_everyone(*self.sampled_influence(values, rows))

    def sampled_influence(self, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The influences of `sampled_subjects`; and the cells' means, which give the others'."""
        subjects = self.sampled_subjects
        weights = self.row_weights[rows]
        if self.cohort_weights is not None:
            weights *= self.cohort_weights[rows]
        influence = self.sampled_total(values * weights[:, None], rows)
        means, of_sets = np.zeros((2, 0, values.shape[1]))
        if self.sets is not None:
            expected, of_sets = self.sets.expected(influence[self._drawn_in_sample])
            surplus = self.weights[self.sets.drawn, None] - 1
            influence[self._drawn_in_sample] -= surplus * expected
        if self._members is not None:
            cell = self.cell[subjects]
            totals = influence if self.counts is None else influence * self.counts[subjects, None]
            means = _add_up(totals, cell + 1, self.n_cells + 1)[1:] / self._cell_sizes[:, None]
            influence += (1 - self.weights[subjects, None]) * _by_cell(means, cell)
        if self.counts is not None:
            influence *= np.sqrt(self.counts[subjects, None])
        return influence, np.vstack([means, of_sets])

    def for_everyone(self, sampled: Floats, means: Floats) -> Floats:
        """Put together the two results of `sampled_influence`."""
        influence = self.if_unsampled(means)
        influence[self.sampled_subjects] = sampled
        return influence

    def if_unsampled(self, means: Floats) -> Floats:
        """The influence that each subject has if it is outside the sample."""
        influence = self.times_root_count(_by_cell(means[: self.n_cells], self.cell))
        if self.sets is not None:
            influence += self.sets.by_subject(means[self.n_cells :])
        return influence

    def difference_influence(
        self, on_sample: tuple[Floats, Floats], values: Floats, rows: Ints
    ) -> Floats:
        """The influence on a sum over the sample, minus that on a sum over the whole cohort.

        The first is given by `sampled_influence`. `values` are overwritten, to save memory.
        """
        is_square = len(values) == self.n_subjects
        difference = (
            values if is_square else np.empty((self.n_subjects, values.shape[1]), order="F")
        )

        def write(k: int) -> None:
            of_sample = self.for_everyone(*(part[:, k, None] for part in on_sample))
            np.subtract(
                of_sample,
                self.whole_influence(values[:, k, None], rows),
                out=difference[:, k, None],
            )

        list(each(write, range(values.shape[1])))
        return difference

    def whole_influence(self, values: Floats, rows: Ints) -> Floats:
        """Each subject's influence on a sum over the whole cohort."""
        if self.cohort_weights is not None:
            values = values * self.cohort_weights[rows, None]
        return self.times_root_count(self.total(values, rows))

    def times_root_count(self, values: Floats) -> Floats:
        if self.counts is None:
            return values
        return values * np.sqrt(self.counts, dtype=values.dtype)[:, None]

    @cached_property
    def leverage(self) -> Floats:
        """How much each subject's own value counts in its cell's weighted mean."""
        if self._members is None:
            return np.zeros(self.n_subjects)
        cell_size = np.append(self._cell_sizes, np.inf)[self.cell]
        return np.maximum(self.weights - 1, 0) / cell_size

    @property
    def _has_more(self) -> bool:
        return self.counts is not None or self.cohort_weights is not None

    @cached_property
    def _place_in_sample(self) -> Ints:
        """Of each sampled row's subject, among `sampled_subjects`."""
        return (np.cumsum(self.weights > 0) - 1).clip(0)[self.subject]

    @cached_property
    def _drawn_in_sample(self) -> Ints:
        """The places of the risk sets' controls among `sampled_subjects`."""
        assert self.sets is not None
        return np.searchsorted(self.sampled_subjects, self.sets.drawn)

    @cached_property
    def _cell_sizes(self) -> Floats:
        return np.bincount(self.cell + 1, self.counts)[1:]

    @cached_property
    def _members(self) -> sparse.csr_array | None:
        """Cells by subjects, holding their counts."""
        members = np.flatnonzero(self.cell != KNOWN)
        if len(members) == 0:
            return None
        counts = np.ones(len(members)) if self.counts is None else self.counts[members]
        entries = (counts, (self.cell[members], members))
        return sparse.csr_array(entries, shape=(self.n_cells, self.n_subjects))


@dataclass(frozen=True)
class Statuses:
    """What each subject's weight would be, if sampled: the mean in its stratum, by case status."""

    is_case: Mask
    as_non_case: Floats
    as_case: Floats

    @property
    def as_they_are(self) -> Floats:
        return np.where(self.is_case, self.as_case, self.as_non_case)


def _by_cell(values: Floats, cell: Ints) -> Floats:
    """Each subject's row of the cells' `values`. A row of zeros comes last, where KNOWN points."""
    if len(values) == 0:
        return np.zeros((len(cell), values.shape[1]), order="F")
    return np.vstack([values, np.zeros(values.shape[1])]).T.take(cell, axis=1).T


def _add_up(values: Floats, group: Ints, n_groups: int) -> Floats:
    """Add up the rows of a matrix, or the entries of a vector, by group."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups)
    totals = np.empty((n_groups, values.shape[1]), order="F")
    columns = each(lambda column: np.bincount(group, column, n_groups), list(values.T))
    for k, column in enumerate(columns):
        totals[:, k] = column
    return totals
