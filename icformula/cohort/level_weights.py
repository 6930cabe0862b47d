"""Whether the weights add up to the cohort within each level of a cheap factor.

They do not if the levels were sampled apart, and the design does not say so.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from icformula import thresholds
from icformula.cohort.population import Population
from icformula.design.plan import Plan, count_p_values
from icformula.notes import Note
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats, Ints


def column_weight_notes(population: Population, names: Iterable[str]) -> list[Note]:
    """For those of the columns that are known outside the sample."""
    if population.plan.sampling.weights_in_table.all():
        return []
    population = replace(population, members=None)  # the table is then the whole cohort still
    return [
        note
        for name in names
        if not population.needs_weights([name])
        for note in level_weight_notes(population.plan, name, population.table.column(name))
    ]


def level_weight_notes(plan: Plan, name: str, values: Any) -> list[Note]:
    """`values` has each row's level. A subject, or a cluster sampled whole, counts in one."""
    plan, (codes, levels) = plan.independent, pd.factorize(values)
    weights, counts = plan.sampling.weights_in_table, plan.cells.counts
    level = np.empty(len(weights), dtype=int)
    level[plan.sampling.subject] = codes
    if len(np.unique(level[(weights > 0) & ~plan.cells.is_case])) < 2:
        return []  # such a column only tells who was sampled, or who is a case

    def total(of_subjects: Any) -> Floats:
        of_subjects = of_subjects if counts is None else of_subjects * counts
        return np.bincount(level + 1, of_subjects, len(levels) + 1)[1:]  # without the missing

    size, weighted = total(np.ones(len(weights))), total(weights)
    if (sets := plan.sampling.sets) is not None:
        # A few of these weights are huge, so the number sampled shows more than their total.
        chance = sets.chance[: len(weights)]
        p_values = count_p_values(*map(total, (chance < 1, weights > 1, chance * (chance < 1))))
    else:
        # A level with few sampled subjects cannot show its variance, but the design bounds it.
        bound = total(_largest(weights, plan.cells.index) - 1)
        variance = np.maximum(total(weights * (weights - 1)), bound)
        p_values = 2 * len(levels) * ndtr(-np.abs(weighted - size) / np.sqrt(variance + 1))
    if p_values.min(initial=1) >= thresholds.COUNT_NOTE_P:
        return []
    worst, argument = p_values.argmin(), "strata" if sets is None else "match"
    text = (
        f"Where '{name}' is '{level_label(levels[worst])}', the weights add up to "
        f"{weighted[worst]:,.0f}, but the cohort has {size[worst]:,.0f}. Chance cannot explain "
        "that, so what is estimated from the sample is biased. If its levels were sampled apart, "
        f"name it in the design, as in {argument}='{name}'."
    )
    return [Note(text, "wrong_weights", serious=True)]


def _largest(weights: Floats, cell: Ints) -> Floats:
    """The largest weight in each subject's sampling cell."""
    largest = np.ones(cell.max() + 1)
    np.maximum.at(largest, cell, weights)
    return largest[cell]
