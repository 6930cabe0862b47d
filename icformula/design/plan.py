"""What every design gives: a weight for each subject, checked against the data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtr, bdtrc

from icformula import thresholds
from icformula.design.roster import Roster
from icformula.design.sampling import KNOWN, Sampling, Statuses
from icformula.errors import DesignError, quote
from icformula.notes import Note
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import count, counts_of

STATUSES = ("non-case", "case")


@dataclass(frozen=True)
class Tally:
    """Counts of subjects, by sampling stratum and case status."""

    strata: list[str]
    cohort: Ints
    sampled: Ints
    weighted: Floats


@dataclass(frozen=True)
class Cells:
    """Sampling strata crossed with case status."""

    strata: list[str]
    index: Ints  # of each subject
    counts: Floats | None

    @classmethod
    def cross(cls, roster: Roster, columns: list[str]) -> Cells:
        stratum, labels = roster.strata(columns)
        return cls(labels, 2 * stratum + roster.is_case, roster.counts)

    @property
    def is_case(self) -> Mask:
        return self.index % 2 == 1

    def count(self, values: Floats | Mask | None = None) -> Floats:
        if self.counts is not None:
            values = self.counts * (1 if values is None else values)
        return np.bincount(self.index, values, minlength=2 * len(self.strata))

    def describe(self, cell: int) -> str:
        where = "" if self.strata == ["all"] else f" of stratum '{self.strata[cell // 2]}'"
        return f"{STATUSES[cell % 2]}s{where}"


@dataclass(frozen=True)
class Plan:
    sampling: Sampling
    expensive: list[str]  # those that were declared, and those found in the data
    cells: Cells
    no_update: str | None = None  # why the table cannot stand for the cohort
    notes: list[Note] = field(default_factory=list)
    clusters: Plan | None = None  # if whole clusters were sampled: with each taken as one subject

    @property
    def independent(self) -> Plan:
        """The plan that variances follow."""
        return self.clusters or self

    @property
    def has_wrong_total(self) -> bool:
        """Whether the table holds unsampled subjects, and the weights do not add up to it."""
        return self.no_update is not None and not self.sampling.weights_in_table.all()

    @cached_property
    def tally(self) -> Tally:
        weights, count = self.sampling.weights_in_table, self.cells.count
        counts = (count().astype(int), count(weights > 0).astype(int), count(weights))
        return Tally(self.cells.strata, *(by_cell.reshape(-1, 2) for by_cell in counts))

    def subgroup(self, rows: Mask, is_event: Mask) -> Plan:
        """For only these rows, with the weights of the whole cohort. `is_event` is their own."""
        sampling, former = self.sampling.subgroup(rows)
        is_case = np.bincount(sampling.subject, is_event) > 0
        cells = Cells(
            self.cells.strata,
            self.cells.index[former] // 2 * 2 + is_case,
            counts_of(self.cells.counts, former),
        )
        clusters = self.clusters and self.clusters.subgroup(rows, is_event)
        return replace(self, sampling=sampling, cells=cells, clusters=clusters)

    def of_members(self, roster: Roster) -> Plan:
        """From a plan for whole clusters, that of the subjects in them."""
        cluster = self.sampling.subject[roster.first_row]
        weights, known = self.sampling.weights[cluster], np.full(len(roster), KNOWN)
        index = self.cells.index[cluster] // 2 * 2 + roster.is_case
        sampling = Sampling(roster.subject, weights, known, roster.counts, roster.cohort_weights)
        cells = Cells(self.cells.strata, index, roster.counts)
        return replace(self, sampling=sampling, cells=cells, clusters=self)

    @cached_property
    def statuses(self) -> Statuses:
        means = np.maximum(self.tally.weighted / np.maximum(self.tally.sampled, 1), 1)
        as_non_case, as_case = means[self.cells.index // 2].T
        if (sets := self.sampling.sets) is not None:
            as_non_case = sets.usual_weights[: len(as_case)]
        return Statuses(self.cells.is_case, as_non_case, as_case)


def make_plan(
    roster: Roster, cells: Cells, sampled: Mask, probability: Floats, expensive: list[str]
) -> Plan:
    """`probability` is each subject's chance of being sampled, or NaN to estimate it by cell."""
    cohort, taken = cells.count(), cells.count(sampled)
    estimated = np.isnan(probability)
    to_estimate = cells.count(estimated) > 0
    unrepresented = np.repeat(taken[::2] + taken[1::2] == 0, 2) | (to_estimate & (taken == 0))
    if len(empty := np.flatnonzero(unrepresented & (cohort > 0))):
        cure = "Check who is marked as sampled"
        cure = cure if len(cells.strata) == 1 else "Merge the stratum with a similar one"
        raise DesignError(
            f"None of the {cohort[empty[0]]:,.0f} {cells.describe(empty[0])} is sampled, in "
            f"{roster.name(cells.index == empty[0])}, so nobody represents them. {cure}. "
            "Removing only these rows would select on the outcome."
        )
    fraction = taken / np.maximum(cohort, 1)
    probability = np.where(estimated, fraction[cells.index], probability)
    weights = np.divide(1.0, probability, out=np.zeros(len(roster)), where=sampled)
    varying = to_estimate & (fraction < 1)
    numbers = np.where(varying, np.cumsum(varying) - 1, KNOWN)

    notes = []
    if len(lone := np.flatnonzero(varying & (taken == 1))):
        who = quote(map(cells.describe, lone.tolist()), 3)
        text = (
            f"One sampled subject stands for all the {who}, so the standard errors miss that "
            "sampling error. Merge small strata."
        )
        notes.append(Note(text, "one_sampled_subject", serious=True))
    return Plan(
        Sampling(
            roster.subject, weights, numbers[cells.index], roster.counts, roster.cohort_weights
        ),
        expensive,
        cells,
        why_not_the_cohort(cells, weights),
        notes,
    )


def count_p_values(size: Floats, taken: Floats, expected: Floats) -> Floats:
    """Of the numbers that were sampled in several groups, with Bonferroni's correction."""
    size, taken = size.astype(int), taken.astype(int)
    chance = np.minimum(expected / np.maximum(size, 1), 1)
    p_values = 2 * np.minimum(bdtr(taken, size, chance), bdtrc(taken - 1, size, chance))
    return np.nan_to_num(p_values, nan=1.0) * np.count_nonzero(size)


def why_not_the_cohort(cells: Cells, weights: Floats) -> str | None:
    if weights.all() and weights.max() > 1:
        return (
            "the table holds only the phase II sample. Add the rest of the cohort, with its "
            "expensive variables left missing"
        )
    everyone = np.ones(len(weights), dtype=bool)
    for group, who in [
        (everyone, "subjects"),
        (cells.is_case, "cases"),
        (~cells.is_case, "non-cases"),
    ]:
        in_group, size = weights[group], count(group, cells.counts)
        all_copies = in_group if cells.counts is None else in_group * cells.counts[group]
        total = all_copies.sum()
        variance = max(all_copies @ (in_group - 1), 0) * max(1, size / total) if total else 0
        if abs(total - size) > thresholds.WEIGHT_TOTAL_Z * np.sqrt(variance) + 0.5 + 1e-3 * size:
            return (
                f"the weights of the sampled {who} add up to {total:,.0f}, but the table has "
                f"{size:,} {who}, so the sample stands for another population. Correct the "
                "weights, or pass exactly the cohort that the sample was drawn from. If some had "
                "no specimen, mark them in the design's available="
            )
    return None
