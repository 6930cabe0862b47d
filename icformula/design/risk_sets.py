"""From a cohort's times and matching variables to the risk sets that controls were drawn from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from icformula.design.eligibility import Eligibility
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes, time_slack
from icformula.errors import DesignError, name_rows
from icformula.formula.variables import as_dates, holds_dates
from icformula.utils.arrays import Floats, Ints, Mask

_SAME = 1e-10  # times this close, relative to their size, differ by floating-point error


@dataclass(frozen=True)
class FollowUp:
    """Each row's time at risk of an outcome that controls were drawn for."""

    entry: Floats
    exit: Floats  # for a case, the visit that found it
    is_case: Mask
    is_diagnosed: Mask  # at its exit, with any cause. It is then in no set of that time
    controls: Floats  # that were drawn at its exit

    @classmethod
    def of(cls, outcomes: Outcomes) -> FollowUp:
        ending = outcomes if outcomes.has_unseen_events else outcomes.ending
        times = outcomes.entry, ending.last_seen
        return cls(*times, outcomes.is_event, ending.is_event, np.zeros(len(outcomes)))

    def with_cases(self, rows: Mask) -> FollowUp:
        return replace(self, is_case=self.is_case | rows, is_diagnosed=self.is_diagnosed | rows)

    def last_rows(self, roster: Roster) -> Mask:
        """Of each subject. A subject may be in a set only once, so its rows must not overlap."""
        if len(roster) == len(self.exit):
            return np.ones(len(roster), dtype=bool)
        order = np.lexsort((self.exit, self.entry, roster.subject))
        goes_on = np.diff(roster.subject[order]) == 0
        earlier, later = order[:-1][goes_on], order[1:][goes_on]
        slack = time_slack(self.exit[earlier], self.exit.max() - self.entry.min())
        if len(early := later[self.entry[later] < self.exit[earlier] - slack]):
            rows = np.isin(np.arange(len(order)), early)
            raise DesignError(
                f"A subject's rows overlap in time, in {name_rows(rows, roster.table.labels)}, so "
                "they do not show when it could be drawn. Give the follow-up of the sampling in "
                'outcome="Surv(time, event)", from columns with one value for each subject.'
            )
        return ~np.isin(np.arange(len(order)), earlier)


@dataclass(frozen=True)
class RiskSets:
    eligibility: Eligibility
    case_row: Ints  # of each set
    controls: Floats


def risk_sets(
    roster: Roster, outcomes: Sequence[FollowUp], group: Ints, caliper: Mapping[str, float]
) -> RiskSets:
    """A set for each case with controls. `group` numbers the subjects who match exactly."""
    values = np.empty((len(roster), len(caliper)))
    for k, (name, width) in enumerate(caliper.items()):
        values[:, k] = _measurement(roster, name) / width
    firsts, stops, case_rows, controls, n_sets = [], [], [], [], 0
    for outcome in outcomes:
        rows, first, stop = _runs(outcome, group[roster.subject])
        firsts.append(n_sets + first)
        stops.append(n_sets + stop)
        case_rows.append(rows)
        controls.append(outcome.controls[rows])
        n_sets += len(rows)
    subject, case_row = np.tile(roster.subject, len(outcomes)), np.concatenate(case_rows)
    eligibility = Eligibility(
        subject,
        np.concatenate(firsts),
        np.concatenate(stops),
        values[subject],
        values[roster.subject[case_row]],
        len(roster),
    )
    return RiskSets(eligibility, case_row, np.concatenate(controls))


def _runs(outcome: FollowUp, group: Ints) -> tuple[Ints, Ints, Ints]:
    """The cases' rows by group and time, and for each row the run of those that it is at risk for.

    That is after its entry, and up to its exit. If it was diagnosed, it is before its exit.
    """
    rows = np.flatnonzero(outcome.controls > 0)
    rows = rows[np.lexsort((outcome.exit[rows], group[rows]))]
    times = np.unique(outcome.exit[rows])
    offset = group * (len(times) + 1)  # so that one number orders both the groups and the times
    keys = offset[rows] + np.searchsorted(times, outcome.exit[rows])
    last = outcome.exit * np.where(outcome.is_diagnosed, 1 - _SAME, 1 + _SAME)
    first, stop = (
        np.searchsorted(keys, offset + np.searchsorted(times, end, side="right"))
        for end in (outcome.entry * (1 + _SAME), last)
    )
    return rows, first, np.maximum(stop, first)


def _measurement(roster: Roster, name: str) -> Floats:
    """Dates and durations count in days."""
    column = roster.table.column(name)
    if holds_dates(column):
        days = (as_dates(column) - as_dates(column).min()) / pd.Timedelta(days=1)
        values = roster.per_subject(name, days.to_numpy())
    else:
        values = roster.numbers(name)
    roster.refuse_missing(name, ~np.isfinite(values)[roster.subject])
    return values
