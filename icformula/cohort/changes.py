"""Checks on covariates and effects that change with time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, quote
from icformula.formula.expression import TIME
from icformula.formula.functions import period_names
from icformula.formula.parse import Formula

_NEAR = 0.05  # of the follow-up


def refuse_what_cannot_change(
    formula: Formula, changing: Collection[str], by_design: Sequence[str]
) -> None:
    strata = [f for terms in [formula.target, *formula.working_models(())] for f in terms.strata]
    roles = {
        "strata()": [name for factor in strata for name in factor.values()],
        "cluster()": [name for factor in formula.target.clusters for name in factor.values()],
        "the response": [
            n for factor in formula.response.arguments.values() for n in factor.values()
        ],
        "the design": by_design,
        **{f"{name}=": factor.values() for name, factor in formula.by_row.items()},
    }
    for role, names in roles.items():
        if TIME in names:
            raise FormulaError(
                f"period() cannot be in {role}. Write it in a term, as in x:period(1, 3)."
            )
        if used := [name for name in dict.fromkeys(names) if name in changing]:
            raise FormulaError(
                f"{quote(used)} changes with "
                f"time, so it cannot be in {role}. Put its value at entry in the cohort's table "
                "under another name, and use that there."
            )


def refuse_empty_periods(outcomes: Outcomes) -> None:
    if not (breaks := outcomes.breaks):
        return
    events, first = outcomes[outcomes.is_event], outcomes.times().min()
    ends = pairwise([0, *breaks, np.inf])
    for name, (start, stop) in zip(period_names(breaks), ends, strict=True):
        may_hold = (events.right > start) & ((events.left < stop) | (events.right <= stop))
        if stop < first or not may_hold.any():
            raise DataError(
                f"No event is seen in the period {name}, so it can show no effect. Choose cut "
                f"points among the events, which are found from {events.right.min():g} to "
                f"{events.right.max():g}."
            )


def unseen_break_notes(outcomes: Outcomes) -> list[str]:
    if not outcomes.breaks or outcomes.is_ordered:
        return []
    visits = outcomes.times()
    unseen = [
        t for t in outcomes.breaks if np.mean(np.abs(visits - t) < _NEAR * visits.max()) < 1e-3
    ]
    if not unseen:
        return []
    return [
        f"Hardly anyone was examined near the cut point {unseen[0]:g} of period(), so the data do "
        "not show on which side of it the events fell. The effects on its two sides may be mixed "
        "up. Cut at the time of a visit."
    ]
