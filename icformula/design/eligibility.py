"""Who was eligible as a control for which case, without a matrix of subjects by cases.

The cases' risk sets are numbered by matched group, and then by time. Apart from any calipers, a
stretch of follow-up is therefore in a run of consecutive sets, and a sum over that run is the
difference of two running sums.

For calipers, the subjects are divided into blocks with similar values. Most cases are then within
reach of a whole block, or of nobody in it. Each block lists the former, for its running sums. Only
the remaining cases are compared with its subjects one by one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from icformula.utils.arrays import Floats, Ints

_REACH = 1 + 1e-9  # so that 23.8 is within 2 of 21.8, despite rounding error
_BLOCK_SIZE = 4  # times the root of the number of subjects; it balances lists against comparisons


class _Sums(NamedTuple):
    listed: Ints  # the sets that each block lists, one block after another
    runs: sparse.csr_array  # subjects by places in that list: -1 where a run starts, 1 after it
    pairs: sparse.csr_array  # subjects by sets, for those that were compared one by one


@dataclass(frozen=True)
class Eligibility:
    """Each entry of the first four arrays is one stretch of a subject's follow-up."""

    subject: Ints
    first: Ints  # it is in the sets that are numbered from this
    stop: Ints  # up to, but not including, this
    values: Floats  # a column for each caliper, in units of that caliper
    case_values: Floats  # the same, for each set's case
    n_subjects: int

    @property
    def n_sets(self) -> int:
        return len(self.case_values)

    def of(self, subjects: Ints) -> Eligibility:
        """For only these subjects, in this order."""
        place = np.full(self.n_subjects, -1)
        place[subjects] = np.arange(len(subjects))
        kept = place[self.subject] >= 0
        stretches = place[self.subject][kept], self.first[kept], self.stop[kept], self.values[kept]
        return Eligibility(*stretches, self.case_values, len(subjects))

    def by_subject(self, of_sets: Floats) -> Floats:
        """For each subject, the sum over the sets that it is in."""
        listed, runs, pairs = self._sums
        running = np.zeros((len(listed) + 1, *of_sets.shape[1:]))
        np.cumsum(of_sets[listed], axis=0, out=running[1:])
        return runs @ running + pairs @ of_sets

    def by_set(self, of_subjects: Floats) -> Floats:
        """For each set, the sum over its subjects."""
        listed, runs, pairs = self._sums
        inside = np.cumsum((runs.T @ of_subjects)[:0:-1], axis=0)[::-1]
        places = np.ones(len(listed)), listed, np.arange(len(listed) + 1)
        to_sets = sparse.csc_array(places, shape=(self.n_sets, len(listed)))
        return to_sets @ inside + pairs.T @ of_subjects

    @cached_property
    def _sums(self) -> _Sums:
        listed, n_listed, subjects, sets = [], 0, [], []
        starts, ends = np.zeros((2, len(self.subject)), dtype=int)
        for block, whole, partly in self._blocks(
            np.arange(len(self.subject)), np.arange(self.n_sets)
        ):
            first, stop = self.first[block], self.stop[block]
            starts[block], ends[block] = n_listed + np.searchsorted(whole, [first, stop])
            listed.append(whole)
            n_listed += len(whole)
            is_in = (first[:, None] <= partly) & (partly < stop[:, None])
            for values, centres in zip(
                self.values[block].T, self.case_values[partly].T, strict=True
            ):
                is_in &= np.abs(values[:, None] - centres) <= _REACH
            in_block, in_partly = np.nonzero(is_in)
            subjects.append(self.subject[block[in_block]])
            sets.append(partly[in_partly])
        signs = np.repeat([-1.0, 1.0], len(starts))
        places = np.tile(self.subject, 2), np.append(starts, ends)
        pairs = np.concatenate(subjects), np.concatenate(sets)
        return _Sums(
            np.concatenate(listed),
            sparse.csr_array((signs, places), shape=(self.n_subjects, n_listed + 1)),
            sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(self.n_subjects, self.n_sets)),
        )

    def _blocks(self, block: Ints, sets: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Each block, the sets whose calipers hold all of it, and those that may hold some."""
        values, centres = self.values[block], self.case_values[sets]
        low, high = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
        reaches_some = np.all((low - centres <= _REACH) & (centres - high <= _REACH), axis=1)
        reaches_all = np.all((high - centres <= _REACH) & (centres - low <= _REACH), axis=1)
        partly = sets[reaches_some & ~reaches_all]
        if len(partly) == 0 or len(block) <= _BLOCK_SIZE * np.sqrt(len(self.subject)):
            yield block, sets[reaches_all], partly
            return
        middle = len(block) // 2
        order = np.argpartition(values[:, np.argmax(high - low)], middle)
        for half in np.split(block[order], [middle]):
            yield from self._blocks(half, sets[reaches_some])
