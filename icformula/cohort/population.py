"""The distribution of variables in the cohort, of which a case-cohort sample is no fair picture."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.timeline import Timeline
from icformula.design.plan import Plan
from icformula.errors import FormulaError
from icformula.formula.assay_calls import BATCH_ADJUSTED, assay_calls
from icformula.formula.cohort_terms import COHORT_TERMS
from icformula.formula.execution import run
from icformula.formula.expression import parse_expression
from icformula.formula.learning import COUNTS, IS_CASE, WEIGHTS
from icformula.formula.scope import reporting_failure
from icformula.formula.terms import Factor
from icformula.formula.variables import prepare_variables
from icformula.notes import Note
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of


@dataclass(frozen=True)
class Population:
    table: Table
    plan: Plan
    members: Mask | None = None  # the rows of a subgroup that is known in the sample only
    timeline: Timeline | None = None
    shares: Floats | None = None  # of its subject, that each row holds; by default, equal ones

    @property
    def notes(self) -> list[Note]:
        if self.plan.no_update is None or self.plan.sampling.weights_in_table.all():
            return []
        text = "These figures come from the weighted sample, and not the table: "
        return [Note(f"{text}{self.plan.no_update}.", "figures_from_sample")]

    def without_cohort_weights(self) -> Population:
        """For counting subjects, whatever weights= makes them stand for."""
        sampling = replace(self.plan.sampling, cohort_weights=None)
        return replace(self, plan=replace(self.plan, sampling=sampling))

    def needs_weights(self, names: Iterable[str]) -> bool:
        """Whether only the weighted sample can show these variables, and not the table itself."""
        if self.plan.no_update or self.members is not None:
            return True
        return any(name in self.plan.expensive or self._is_unmeasured(name) for name in names)

    def at_entry(self, entry: Floats) -> Population:
        """With each subject's weight on their earliest row, or shared among rows that tie."""
        subject = self.plan.sampling.subject
        entry = entry if self.members is None else np.where(self.members, entry, np.inf)
        is_first = entry == pd.Series(entry).groupby(subject).transform("min").to_numpy()
        return replace(self, shares=is_first / np.bincount(subject, is_first)[subject])

    @property
    def row_shares(self) -> Floats:
        return self.plan.sampling.row_shares if self.shares is None else self.shares

    @property
    def is_case(self) -> Mask:
        """Of each row's subject."""
        return self.plan.cells.is_case[self.plan.sampling.subject]

    @property
    def cell(self) -> Ints:
        """Each row's sampling stratum and case status."""
        return self.plan.cells.index[self.plan.sampling.subject]

    def weights(self, from_sample: bool) -> Floats:
        """How many subjects each row stands for. A subject's rows share that subject's weight."""
        sampling = self.plan.sampling
        weights = self.row_shares * sampling.whole_weights
        if from_sample:
            weights *= sampling.row_weights * (True if self.members is None else self.members)
        return weights

    def representatives(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        """Rows in which `names` are known, and how many subjects each of them stands for."""
        is_weighted = self.needs_weights(names)
        weights = self.weights(is_weighted)
        known = weights > 0
        for name in names:
            known &= ~self.table.missing(name)
        if is_weighted and self.nearly_all_non_cases_have(known):
            weights = rebalanced(weights, weights * known, self.cell)
        return np.flatnonzero(known), weights[known]

    def nearly_all_non_cases_have(self, known: Mask) -> bool:
        """An assay that only cases lack was done in the subcohort alone, or was lost."""
        non_cases = self.weights(from_sample=True) * ~self.is_case
        return bool(non_cases @ known >= thresholds.NEARLY_ALL * non_cases.sum())

    def is_enriched(self, weights: Floats, known: Mask) -> bool:
        """Whether cases have a value far more often than non-cases."""
        non_cases, cases = self.known_shares(weights, known)
        return bool(cases >= thresholds.ENRICHED * non_cases) and self.differs_by_status(
            weights, known
        )

    def differs_by_status(self, weights: Floats, known: Mask) -> bool:
        """Whether the shares of cases and of non-cases with a value differ beyond chance."""
        subjects = self.without_cohort_weights().weights(from_sample=False) * (weights > 0)
        sizes, shares = np.bincount(self.is_case, subjects, 2), self.known_shares(weights, known)
        if not sizes.all():
            return False
        pooled = np.average(shares, weights=sizes)
        return bool(
            np.ptp(shares) ** 2
            > thresholds.UNEVEN_Z**2 * abs(pooled * (1 - pooled)) * sum(1 / sizes)
        )

    def known_shares(self, weights: Floats, known: Mask) -> Floats:
        """Of the non-cases and of the cases. A share of nobody is 0."""
        totals = np.bincount(self.is_case, weights, 2)
        return np.bincount(self.is_case, weights * known, 2) / np.maximum(totals, 1e-300)

    def learn(self, factors: Iterable[Factor], context: Mapping[str, Any]) -> dict[str, Any]:
        """The state of each per_sd(), quantiles() and their like in `factors`."""
        state: dict[str, Any] = {}
        for factor in filter(uses_cohort_terms, factors):
            names = [name for name in dict.fromkeys(factor.values()) if name in self.table.names]
            rows, weights = self.representatives(names)
            table, wells = self.table, self.wells(rows)
            if self.timeline is not None and self.timeline.varies(names):
                if assay_calls([factor], BATCH_ADJUSTED):
                    raise FormulaError(
                        f"In '{factor}', batch_adjusted() cannot be combined with a variable that "
                        "changes with time. Use the assay at entry."
                    )
                # A value counts for as long as it holds.
                table, timeline = self.timeline.by_piece(table, names, rows)
                rows = np.flatnonzero(timeline.share)
                weights, wells = (weights[timeline.pieces.owner] * timeline.share)[rows], {}
            learn_from(factor, table, rows, weights, {**context, **wells}, state)
        return state

    def wells(self, rows: Ints) -> dict[str, Any]:
        """What detected() and batch_adjusted() need in their context, to learn from these rows."""
        sampling = self.plan.sampling
        counts = sampling.row_shares * (1 if sampling.row_counts is None else sampling.row_counts)
        return {IS_CASE: self.is_case[rows], COUNTS: counts[rows]}

    def _is_unmeasured(self, name: str) -> bool:
        """Whether a column that the design does not know of was measured in the sample only.

        It is then more often missing outside the sample, or else it has a single value there but
        not among the sampled non-cases.
        """
        weights = self.plan.sampling.row_weights
        outside, by_chance = weights == 0, weights > 1
        if not outside.any() or not by_chance.any():
            return False
        counts, missing = self.plan.sampling.row_counts, self.table.missing(name)
        represented = ((weights - 1) * (1 if counts is None else counts))[by_chance]
        share = np.average(missing[outside], weights=counts_of(counts, outside))
        inside = np.average(missing[by_chance], weights=represented)
        size = represented.sum() ** 2 / (represented @ (weights[by_chance] - 1))
        if share - inside > thresholds.UNEVEN_Z * np.sqrt(share * (1 - share) / size):
            return True
        codes = pd.factorize(self.table.column(name))[0]
        sampled_non_cases = codes[by_chance & ~self.is_case]
        return bool(np.ptp(codes[outside]) == 0 and len(np.unique(sampled_non_cases)) > 1)


def rebalanced(full: Floats, partial: Floats, group: Ints | Mask) -> Floats:
    """The `partial` weights, scaled to the total of the `full` ones in each group."""
    totals, remaining = np.bincount(group, full), np.bincount(group, partial)
    factors = np.divide(totals, remaining, out=np.zeros_like(totals), where=remaining > 0)
    return partial * factors[group.astype(int)]


def uses_cohort_terms(factor: Factor) -> bool:
    is_code = factor.method == "python"
    return is_code and not COHORT_TERMS.keys().isdisjoint(parse_expression(factor.text).functions())


def learn_from(
    factor: Factor,
    table: Table,
    rows: Ints,
    weights: Floats,
    context: Mapping[str, Any],
    state: dict[str, Any],
) -> None:
    """Run a factor on weighted rows, so that its transforms fill `state`."""
    names = [name for name in factor.values() if name in table.names]
    codes = parse_expression(factor.text).matched_names()
    prepared, _ = prepare_variables(table, names, rows, (), names, codes)
    with reporting_failure(factor):
        run(factor.text, prepared, {**context, WEIGHTS: weights}, state)
