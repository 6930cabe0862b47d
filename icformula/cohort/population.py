"""The distribution of variables in the cohort, of which a case-cohort sample is no fair picture."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.timeline import Timeline
from icformula.design.plan import Plan
from icformula.formula.cohort_terms import COHORT_TERMS, WEIGHTS
from icformula.formula.execution import run
from icformula.formula.expression import parse_expression
from icformula.formula.scope import reporting_failure
from icformula.formula.terms import Factor
from icformula.formula.variables import prepare_variables
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import counts_of

_SURE_Z = 4.0
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Population:
    table: Table
    plan: Plan
    members: Mask | None = None  # the rows of a subgroup that is known in the sample only
    timeline: Timeline | None = None

    @property
    def cautions(self) -> list[str]:
        if self.plan.no_update is None or self.plan.sampling.own_weights.all():
            return []
        return [
            "These figures come from the weighted sample, and not the table: "
            f"{self.plan.no_update}."
        ]

    def without_own_weights(self) -> Population:
        """For counting subjects, whatever weights= makes them stand for."""
        sampling = replace(self.plan.sampling, cohort_weights=None)
        return replace(self, plan=replace(self.plan, sampling=sampling))

    def needs_weights(self, names: Iterable[str]) -> bool:
        """Whether only the weighted sample can show these variables, and not the table itself."""
        if self.plan.no_update or self.members is not None:
            return True
        return any(name in self.plan.expensive or self._is_unmeasured(name) for name in names)

    def representatives(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        """Rows in which `names` are known, and how many subjects each of them stands for.

        A subject's rows share that subject's weight.
        """
        sampling, is_weighted = self.plan.sampling, self.needs_weights(names)
        weights = sampling.row_shares * sampling.whole_weights
        if is_weighted:
            weights *= sampling.row_weights * (True if self.members is None else self.members)
        known = weights > 0
        for name in names:
            known &= ~self.table.missing(name)
        # An assay that nearly all non-cases have, but many cases lack, was done in the subcohort
        # alone or was lost. The balance is then restored. Any other describes those who have it.
        cell, non_case = (
            own[sampling.subject] for own in (self.plan.cells.index, ~self.plan.cells.is_case)
        )
        if is_weighted and weights @ (known & non_case) >= _NEARLY_ALL * (weights @ non_case):
            remaining = np.maximum(np.bincount(cell, weights * known), 1e-300)
            weights[known] *= np.bincount(cell, weights)[cell[known]] / remaining[cell[known]]
        return np.flatnonzero(known), weights[known]

    def learn(self, factors: Iterable[Factor], context: Mapping[str, Any]) -> dict[str, Any]:
        """The state of each per_sd(), quantiles() and rcs() in `factors`."""
        state: dict[str, Any] = {}
        for factor in filter(uses_cohort_terms, factors):
            names = [name for name in dict.fromkeys(factor.values()) if name in self.table.names]
            rows, weights = self.representatives(names)
            table = self.table
            if self.timeline is not None and self.timeline.varies(names):
                # A value counts for as long as it holds.
                table, own = self.timeline.by_piece(table, names, rows)
                rows = np.flatnonzero(own.share)
                weights = (weights[own.pieces.owner] * own.share)[rows]
            learn_from(factor, table, rows, weights, context, state)
        return state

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
        if share - inside > _SURE_Z * np.sqrt(share * (1 - share) / size):
            return True
        codes = pd.factorize(self.table.column(name))[0]
        sampled_non_cases = codes[by_chance & ~self.plan.cells.is_case[self.plan.sampling.subject]]
        return bool(np.ptp(codes[outside]) == 0 and len(np.unique(sampled_non_cases)) > 1)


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
    prepared, _ = prepare_variables(table, names, rows, may_be_dates=names)
    with reporting_failure(factor):
        run(factor.text, prepared, {**context, WEIGHTS: weights}, state)
