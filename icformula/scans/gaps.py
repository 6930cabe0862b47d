"""Sampled subjects who lack a marker: those who have it stand for them.

Assays are often lost at different rates in cases and non-cases. So the subjects are grouped by
case status and sampling stratum. In each group, the weights of those who have the marker are raised
by one factor, which restores the group's total. That is right if, within a group, having the marker
does not depend on its value.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula import thresholds
from icformula.cohort.population import Population
from icformula.engine.solution import GapFactors
from icformula.errors import DataError
from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Gaps:
    """Arrays have an entry for each of some sampled rows."""

    weights: Floats  # how many subjects the row stands for
    is_case: Mask
    as_non_case: Ints  # the group that the row would be in
    as_case: Ints
    group: Ints
    descriptions: list[str]  # of the groups

    @classmethod
    def of(cls, population: Population, rows: Ints) -> Gaps:
        """A small group could lose everyone by chance, so it joins the largest of its status."""
        cells, cell = population.plan.cells, population.cell[rows]
        n_cells = 2 * len(cells.strata)
        subjects = population.without_cohort_weights().weights(from_sample=False)[rows]
        sizes = np.bincount(cell, subjects, n_cells).round()
        largest = 2 * sizes.reshape(-1, 2).argmax(axis=0) + [0, 1]
        joined = np.where(sizes < thresholds.FEW, np.resize(largest, n_cells), np.arange(n_cells))
        return cls(
            population.weights(from_sample=True)[rows],
            population.is_case[rows],
            as_non_case=joined[cell // 2 * 2],
            as_case=joined[cell // 2 * 2 + 1],
            group=joined[cell],
            descriptions=list(map(cells.describe, range(n_cells))),
        )

    def factors(self, measured: Mask) -> GapFactors:
        """`measured` and the factors are markers by rows. A row's own factor is 0 in a gap."""
        left = np.array([self._add_up(self.weights * row) for row in measured])
        by_group = np.divide(self._totals, left, out=np.ones_like(left), where=left > 0)
        as_non_case, as_case = (by_group.take(g, axis=1) for g in (self.as_non_case, self.as_case))
        return GapFactors(by_group.take(self.group, axis=1) * measured, as_non_case, as_case)

    def refuse_lost_group(self, name: object, measured: Mask) -> None:
        n_lost = np.bincount(self.group[~measured], minlength=len(self.descriptions))
        is_lost = (n_lost > 0) & (n_lost == np.bincount(self.group, minlength=len(n_lost)))
        for group in np.flatnonzero(is_lost):
            cure = "Check how the table was read or merged."
            if len(self.descriptions) > 2:
                cure = "If that stratum was not assayed, leave it out with subset=."
            raise DataError(
                f"'{name}' is missing in all the sampled {self.descriptions[group]}, so nobody "
                f"can stand for them. {cure}"
            )

    @cached_property
    def _totals(self) -> Floats:
        return self._add_up(self.weights)

    def _add_up(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, len(self.descriptions))
