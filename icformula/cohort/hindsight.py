"""Notes on a subset or a term that uses the outcome, which was not known at entry."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from icformula import thresholds
from icformula.cohort.subgroup import subgroup_rows
from icformula.engine.outcomes import Outcomes
from icformula.errors import IcformulaError, quote
from icformula.formula.parse import Formula
from icformula.formula.terms import Factor, term_text
from icformula.notes import Note
from icformula.tables.table import Table
from icformula.utils.arrays import Ints, Mask

if TYPE_CHECKING:
    from icformula.cohort.cohort import Cohort


def subset_notes(whole: Cohort, condition: Factor, rows: Ints, inside: Mask) -> list[Note]:
    """The subset was decided for `rows`. It may leave out those whose follow-up ended by entry."""
    names = sorted(set().union(*_ends(whole.formula)) & {*condition.values()} & {*whole.frame})
    outside = rows[~inside[rows] & whole.outcomes.is_followed[rows]]
    if len(outside) == 0:
        return []
    if names and _outcome_decides(whole, condition, names, inside, outside):
        problem = f"The subset uses {quote(names)}, which is part of the response."
    elif _follow_up_divides(whole.outcomes[np.flatnonzero(inside)], whole.outcomes[outside]):
        problem = "The length of the follow-up alone tells who is in the subset."
    else:
        return []
    text = (
        f"{problem} Choosing subjects by "
        "their follow-up or their outcome can bias the fit. To leave out early events, start the "
        'follow-up then too, as in Surv(2, time, event) with subset="time > 2". With intervals, '
        "put each subject's first event-free visit from then on in a column E, and use entry=E "
        'with subset="!is.na(E)".'
    )
    return [Note(text, "subset_uses_outcome", serious=True)]


def _outcome_decides(
    whole: Cohort, condition: Factor, names: list[str], inside: Mask, outside: Ints
) -> bool:
    """Whether someone who is left out would get in with the outcome of a subject who is inside."""
    members, frame = np.flatnonzero(inside), whole.frame
    by_time = members[np.argsort(whole.outcomes.last_seen[members], kind="stable")]
    for donor in by_time[[0, len(by_time) // 2, -1]]:
        swapped = {name: frame[name].array[np.full(len(frame), donor)] for name in names}
        tried = np.append(outside, donor)
        try:
            table = Table(frame.assign(**swapped))
            if subgroup_rows(condition, table, tried, whole.context, whole.learnt)[outside].any():
                return True
        except IcformulaError:
            return True
    return False


def _follow_up_divides(*groups: Outcomes) -> bool:
    """Whether one group's follow-up all ends before any of the other's, though both were at risk.

    That is no accident if the earlier group has events, and the later one has some too.
    """
    early, late = sorted(groups, key=lambda group: group.last_seen.max())
    return bool(
        early.last_seen.max() < late.last_seen.min()
        and np.median(late.entry) < np.median(early.last_seen)
        and min(early.n_events, late.n_events) >= thresholds.FEW
    )


def term_notes(cohort: Cohort) -> list[Note]:
    """As for x:log(time), which looks like an effect that changes with time, and is none."""
    ends = [names & set(cohort.table.names) for names in _ends(cohort.formula)]
    target = cohort.formula.target
    terms = [
        term
        for term in [*target.terms, *((factor,) for factor in (*target.strata, *target.offsets))]
        if any(names and names <= {n for f in term for n in f.values()} for names in ends)
    ]
    if not terms or _is_split_at_every_event(cohort):
        return []
    text = (
        f"{quote(map(term_text, terms))} uses the response's own time or status, so it predicts "
        "the outcome from itself, and no coefficient can be trusted. For an effect that changes "
        "with time, write x:period(1, 3). In split follow-up, use each row's start."
    )
    return [Note(text, "term_uses_outcome", serious=True)]


def _ends(formula: Formula) -> list[set[str]]:
    """The variables of each part of the response, without those that are known at entry."""
    arguments = formula.response.arguments
    at_entry = {
        n for role in ("entry", "resolution") if role in arguments for n in arguments[role].values()
    }
    return [set(factor.values()) - at_entry for factor in arguments.values()]


def _is_split_at_every_event(cohort: Cohort) -> bool:
    """Then a row's end is the time of its only risk set, and says nothing of the future."""
    outcomes = cohort.outcomes
    events = np.unique(outcomes.right[outcomes.is_event])
    after_entry = np.searchsorted(events, outcomes.entry, side="right")
    return outcomes.is_ordered and bool(
        np.all(np.searchsorted(events, outcomes.last_seen) <= after_entry)
    )
