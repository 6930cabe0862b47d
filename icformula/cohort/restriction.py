"""Leaving out the rows that a subset or a weight of 0 excludes, after the design has seen them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula.cohort import hindsight, subgroup
from icformula.cohort.arguments import read_weights, refuse_weights
from icformula.cohort.cohort import Cohort
from icformula.cohort.reading import Reading
from icformula.cohort.times import checked_times
from icformula.design.roster import Roster
from icformula.formula.terms import Factor
from icformula.utils.arrays import Mask
from icformula.utils.counts import counts_of


def rows_to_keep(whole: Cohort, saved: Reading | None) -> tuple[Cohort, Mask]:
    """Also the cohort, with what was learnt on the way."""
    formula, kept = whole.formula, np.ones(len(whole.frame), dtype=bool)
    if formula.subset:
        whole, kept = _in_subset(whole, formula.subset, saved)
    weights = read_weights(formula, whole.frame, whole.context, whole.outcomes.counts)
    if weights is None:
        return whole, kept
    has_weight = kept & (weights > 0)
    refuse_weights(kept & np.isnan(weights) if has_weight.any() else kept, formula, whole.frame)
    return replace(whole, n_weightless=whole.outcomes.count(kept & ~has_weight)), has_weight


def restricted(
    whole: Cohort, roster: Roster, kept: Mask, saved: Reading | None
) -> tuple[Cohort, Roster]:
    """With the weights of the whole cohort, and its times read afresh."""
    frame, counts = whole.frame[kept], counts_of(whole.outcomes.counts, kept)
    outcomes, times = checked_times(whole.formula, frame, whole.context, counts, saved)
    part = replace(
        whole,
        frame=frame,
        outcomes=outcomes,
        plan=whole.plan.subgroup(kept, outcomes.is_event),
        reading=replace(whole.reading, times=times),
        original=whole.frame,
        kept=kept,
        members=None if whole.members is None else whole.members[kept],
        timeline=whole.timeline and whole.timeline.on(np.flatnonzero(kept)),
    )
    return part, replace(
        roster,
        table=part.table,
        subject=part.plan.sampling.subject,
        is_event=outcomes.is_event,
        variables=whole.formula.target.variables(whole.table.names),
        row_counts=counts,
        cohort_weights=None,
    )


def _in_subset(whole: Cohort, condition: Factor, saved: Reading | None) -> tuple[Cohort, Mask]:
    """A subset that is known in the sample only keeps every row, and marks its `members`."""
    table, plan, is_event = whole.table, whole.plan.independent, whole.outcomes.is_event
    is_expensive = any(name in plan.expensive for name in condition.values())
    rows = plan.sampling.sampled_rows if is_expensive else np.arange(len(table))
    inside = subgroup.subgroup_rows(condition, table, rows, whole.context, whole.learnt)
    whole = replace(whole, assembly_notes=hindsight.subset_notes(whole, condition, rows, inside))
    if saved is not None:
        is_known = not saved.subset_in_sample
    else:
        is_known = len(rows) == len(table) and subgroup.is_known_for_everyone(
            inside, plan, is_event
        )
    if is_known:
        return whole, inside
    reading = replace(whole.reading, subset_in_sample=True)
    return replace(whole, members=inside, reading=reading), np.ones_like(inside)
