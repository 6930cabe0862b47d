"""What per_sd() and its like learn from a marker: its distribution in the whole cohort."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.arguments import read_counts
from icformula.cohort.assembly import Assembly
from icformula.cohort.cohort import Cohort
from icformula.cohort.population import Population
from icformula.formula.terms import Factor
from icformula.scans.gaps import Gaps
from icformula.scans.placeholder import PLACEHOLDER
from icformula.tables.table import Table
from icformula.tables.weighted import weighted_sd
from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Learner:
    """It has every sampled row, also those outside a subset and those that were dropped."""

    population: Population  # of those rows
    positions: Ints  # where they are in the user's table
    gaps: Gaps

    @classmethod
    def of(cls, cohort: Cohort, variables: list[str]) -> Learner:
        """`variables` are the others that the target reads."""
        whole, positions = cohort, np.arange(len(cohort.whole_frame))
        if (frame := cohort.original) is not None:
            counts = read_counts(cohort.formula, frame, cohort.context)
            if counts is not None:
                positions, frame, counts = (
                    positions[counts > 0],
                    frame[counts > 0],
                    counts[counts > 0],
                )
            given = cohort.formula, cohort.design, cohort.context, "raise"
            whole, *_ = Assembly(*given, expensive=[PLACEHOLDER]).apply_design(frame, counts)
        is_sampled = whole.plan.sampling.fit_weights > 0
        plan = whole.plan.subgroup(is_sampled, whole.outcomes.is_event[is_sampled])
        population = Population(Table(whole.frame.loc[is_sampled, variables]), plan)
        gaps = Gaps.of(population, np.arange(is_sampled.sum()))
        return cls(population, positions[is_sampled], gaps)

    def learn(self, factors: list[Factor], marker: Any, measured: Mask, context: Any) -> Any:
        """The state of these factors' transforms."""
        frame: pd.DataFrame = self.population.table.frame.assign(**{PLACEHOLDER: marker})
        shares = self.population.row_shares * self.gaps.factors(measured[None])[0]
        return replace(self.population, table=Table(frame), shares=shares).learn(factors, context)

    def per_sd(self, values: Floats, measured: Mask) -> Floats:
        """As per_sd() itself, for markers by rows."""
        means, sds = np.full((2, len(values), 1), np.nan)
        for k, row in enumerate(values):
            weights = self.gaps.weights
            if not (known := np.isfinite(row)).all():
                weights = weights * self.gaps.factors(measured[k, None])[0]
                row, weights = row[known], weights[known]  # noqa: PLW2901
            if len(row) and row.min() < row.max():
                means[k], sds[k] = weights @ row / weights.sum(), weighted_sd(row, weights)
        return (values - means) / sds
