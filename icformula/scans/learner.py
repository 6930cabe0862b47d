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
        shares = self.population.row_shares * self.gaps.factors(measured[None]).actual[0]
        return replace(self.population, table=Table(frame), shares=shares).learn(factors, context)

    def per_sd(self, values: Floats, measured: Mask) -> Floats:
        """As per_sd() itself, for markers by rows."""
        weights, known = self.gaps.weights[None], np.isfinite(values)
        if not known.all():
            weights = weights * self.gaps.factors(measured).actual * known
        with np.errstate(all="ignore"):  # a marker without two values is refused later
            total = weights.sum(axis=1, keepdims=True)
            filled = values if known.all() else np.where(known, values, 0)
            means = np.vecdot(weights, filled)[:, None] / total
            centred = values - means
            squares = np.square(centred if known.all() else filled - means)
            # As in weighted_sd, weights whose mean is below 1 are scaled up.
            one_subject = np.minimum(total / known.sum(axis=1, keepdims=True), 1)
            centred /= np.sqrt(np.vecdot(weights, squares)[:, None] / (total - one_subject))
        return centred
