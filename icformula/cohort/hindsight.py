"""Notes on a subset or a term that uses the outcome, which was not known at entry."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from icformula.cohort.subgroup import subgroup_rows
from icformula.errors import IcformulaError, quote
from icformula.formula.parse import Formula
from icformula.formula.terms import Factor, term_text
from icformula.notes import Note
from icformula.tables.table import Table
from icformula.utils.arrays import Ints, Mask

if TYPE_CHECKING:
    from icformula.cohort.cohort import Cohort


def subset_notes(whole: Cohort, condition: Factor, rows: Ints, inside: Mask) -> list[Note]:
    """The subset was decided for `rows`. It may leave out those whose follow-up ended by entry.

    Anyone else who is left out must stay out when given the outcome of a subject who is inside.
    """
    names = sorted(set().union(*_ends(whole.formula)) & {*condition.values()} & {*whole.frame})
    outside = rows[~inside[rows] & whole.outcomes.is_followed[rows]]
    if not names or len(outside) == 0:
        return []
    members, frame = np.flatnonzero(inside), whole.frame
    by_time = members[np.argsort(whole.outcomes.last_seen[members], kind="stable")]
    for donor in by_time[[0, len(by_time) // 2, -1]]:
        swapped = {name: frame[name].array[np.full(len(frame), donor)] for name in names}
        tried = np.append(outside, donor)
        try:
            table = Table(frame.assign(**swapped))
            if subgroup_rows(condition, table, tried, whole.context, whole.learnt)[outside].any():
                break
        except IcformulaError:
            break
    else:
        return []
    text = (
        f"The subset uses {quote(names)}, which is part of the response. Choosing subjects by "
        "their follow-up or their outcome can bias the fit. To leave out early events, start the "
        'follow-up then too, as in Surv(2, time, event) with subset="time > 2". With intervals, '
        "put each subject's first event-free visit from then on in a column E, and use entry=E "
        'with subset="!is.na(E)".'
    )
    return [Note(text, "subset_uses_outcome", serious=True)]


def term_notes(cohort: Cohort) -> list[Note]:
    """As for x:log(time), which looks like an effect that changes with time, and is none."""
    ends = [names & set(cohort.table.names) for names in _ends(cohort.formula)]
    terms = [
        term
        for term in cohort.formula.target.terms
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
