"""The nested case-control design: every case, and controls drawn from each case's risk set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from icformula.design import nested_checks
from icformula.design.arguments import check_column_name, column_names, show_call
from icformula.design.measured import (
    NothingExpensiveError,
    find_expensive,
    measured,
    mostly_missing,
    require_expensive,
)
from icformula.design.plan import Cells, Plan
from icformula.design.risk_sets import FollowUp, RiskSets, risk_sets
from icformula.design.roster import Roster
from icformula.design.sampling import KNOWN, Sampling
from icformula.design.set_draws import SetDraws, chances
from icformula.errors import DesignError, name_rows
from icformula.formula.response import Response, TimeReading, parse_response, read_outcomes
from icformula.formula.safety import refuse_foreign_code
from icformula.formula.syntax import from_r
from icformula.tables.columns import as_numbers
from icformula.utils.arrays import Mask


@dataclass(frozen=True)
class NestedCaseControl:
    """Every case, and some controls who were drawn from those at risk when it was found.

    Parameters
    ----------
    controls : float or str
        The number of controls for each case, or a column that gives it on the case's row. If some
        controls were lost at random, give the mean number that is left.
    match : str or list of str, optional
        Columns in which a control had to equal its case.
    caliper : dict, optional
        How far a control could be from its case, either way, as in ``{"bmi": 2}``. For a date, it
        is in days.
    sampled : str, optional
        A column that marks the cases and controls. By default, the rows with the expensive
        variables.
    expensive : str or list of str, optional
        The expensive variables. By default, those that are missing outside the sample.
    outcome : str or list of str, optional
        The response that the controls were drawn for, as in ``"Surv(age_in, age_out, died)"``, or
        several. By default it is the model's. Give it if the model has another event, time scale
        or length of follow-up.
    all_cases : bool
        False if only a random share of the cases was measured. That share is then estimated, and
        only those cases had controls.

    See Also
    --------
    CaseCohort : A random subcohort plus cases.

    Notes
    -----
    A case's risk set is those who had entered, were still followed, and were not yet diagnosed, at
    the visit that found the case. A control may be drawn for several cases, and may become a case
    later. The weights break the matching, so the model needs no column of sets. Put the matching
    variables in the model.

    References
    ----------
    Sven Ove Samuelsen, *A pseudolikelihood approach to analysis of nested case-control studies*,
    Biometrika 84 (1997), 379-394.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.NestedCaseControl(2, match="sex", caliper={"age": 1})
    NestedCaseControl(controls=2, match='sex', caliper={'age': 1})
    """

    controls: float | str = 1
    _: KW_ONLY
    match: str | Sequence[str] | None = None
    caliper: Mapping[str, float] | None = None
    sampled: str | None = None
    expensive: str | Sequence[str] | None = None
    outcome: str | Sequence[str] | None = None
    all_cases: bool = True

    def __post_init__(self) -> None:
        check_column_name("sampled", self.sampled)
        for name in ("match", "expensive", "outcome"):
            object.__setattr__(self, name, column_names(name, getattr(self, name)) or None)
        if not isinstance(self.controls, str):
            advice = "controls is the number for each case, or the name of a column"
            object.__setattr__(self, "controls", _positive(self.controls, advice))
        advice = 'caliper gives each column a distance, as in {"age": 1}; equal values go in match='
        if not isinstance(self.caliper, Mapping | None):
            raise DesignError(f"{advice}. It cannot be {self.caliper!r}.")
        names = column_names("caliper", self.caliper)
        widths = {name: _positive((self.caliper or {})[name], advice) for name in names}
        object.__setattr__(self, "caliper", widths or None)
        if not isinstance(self.all_cases, bool):
            raise DesignError(f"all_cases must be True or False, not {self.all_cases!r}.")

    def __repr__(self) -> str:
        return show_call(self)

    @property
    def strata(self) -> list[str]:
        """The columns within whose levels the sampling was done."""
        return list(self.match or ())

    def sampling_columns(self) -> list[str]:
        """The columns that say who was sampled, or with what chance."""
        return [name for name in (self.controls, self.sampled) if isinstance(name, str)]

    def plan(self, roster: Roster) -> Plan:
        """The sample and its weights, checked against the cohort. :class:`Model` calls this."""
        outcomes = self._follow_ups(roster)
        sampled, expensive = self._find_sample(roster)
        outcomes = [self._with_controls(roster, outcome, sampled) for outcome in outcomes]
        is_case = roster.any_row(np.any([outcome.is_case for outcome in outcomes], axis=0))
        nested_checks.refuse_unmeasured_cases(roster, is_case, sampled, self.all_cases)
        group, labels = roster.strata(self.strata)
        sets = risk_sets(roster, outcomes, group, self.caliper or {})
        draws = _draws(roster, sets, is_case, sampled)

        nested_checks.refuse_impossible_controls(roster, draws.chance, sampled)
        require_expensive(roster, expensive)
        is_matched = bool(self.match or self.caliper)
        notes = nested_checks.matching_notes(roster, draws.chance, outcomes[0], is_matched)
        if not roster.is_accepted:
            slots = np.bincount(
                group[roster.subject[sets.case_row]], np.ceil(sets.controls), len(labels)
            )
            by_group = group[~is_case], sampled[~is_case], draws.chance[~is_case]
            notes += nested_checks.count_notes(*by_group, slots, labels, self.controls)
        weights = np.divide(1.0, draws.chance, out=np.zeros(len(roster)), where=sampled)
        cell = np.where(is_case & (draws.chance < 1), 0, KNOWN)
        sampling = Sampling(roster.subject, weights, cell, None, roster.cohort_weights, sets=draws)
        return Plan(sampling, expensive, Cells.cross(roster, []), notes=notes)

    def _follow_ups(self, roster: Roster) -> list[FollowUp]:
        if self.outcome:
            return [_stated_follow_up(text, roster) for text in self.outcome]
        if roster.outcomes is None:
            raise DesignError(
                "The risk sets need everyone's times, and the response has wrong ones outside the "
                "subset. Give the follow-up by which the controls were drawn, as in "
                'outcome="Surv(time, event)".'
            )
        return [FollowUp.of(roster.outcomes)]

    def _find_sample(self, roster: Roster) -> tuple[Mask, list[str]]:
        named = self.expensive or ()
        if self.sampled:
            sampled = roster.indicator(self.sampled)
            return sampled, find_expensive(roster, named, ~sampled)
        if not (expensive := mostly_missing(roster, named, None)):
            raise NothingExpensiveError(nested_checks.ALL_SAMPLED)
        return measured(roster, expensive, need_all=False), expensive

    def _with_controls(self, roster: Roster, outcome: FollowUp, sampled: Mask) -> FollowUp:
        in_sample, is_last = sampled[roster.subject], outcome.last_rows(roster)
        if not isinstance(self.controls, str):
            return replace(outcome, controls=self.controls * (outcome.is_case & in_sample))
        given = as_numbers(roster.table.column(self.controls))
        non_cases = is_last & ~roster.any_row(outcome.is_case)[roster.subject]
        others = non_cases & (given > 0)
        # A column may also repeat its number for everyone, or for all the sample.
        if not self.outcome and in_sample[others].all() and np.any(non_cases & in_sample & ~others):
            outcome = outcome.with_cases(others)
        given = np.where(outcome.is_case & (in_sample | ~np.isnan(given)), given, 0)
        if (bad := ~((given >= 0) & (given < np.inf))).any():
            raise DesignError(
                f"controls='{self.controls}' is not a number, 0 or more, for the cases in "
                f"{name_rows(bad, roster.table.labels)}. Give each case its number of controls."
            )
        return replace(outcome, controls=given)


def risk_set_columns(design: NestedCaseControl, columns: Any) -> list[str]:
    """Those that the design reads, beside its strata and its `sampling_columns`."""
    factors = (
        f for text in design.outcome or () for f in _response(text, columns).arguments.values()
    )
    return [*(design.caliper or ()), *(name for factor in factors for name in factor.values())]


def _draws(roster: Roster, sets: RiskSets, is_case: Mask, sampled: Mask) -> SetDraws:
    eligibility, is_control = sets.eligibility, sampled & ~is_case
    sizes = eligibility.by_set(np.ones(len(roster))).round()
    chance = chances(eligibility, sizes, sets.controls)
    chance[is_case] = sampled[is_case].mean()
    usual = np.divide(1.0, chance, out=np.ones(len(roster)), where=(chance > 0) & ~is_case)
    weights = np.where(is_case, 1.0, usual * sampled)
    count, total = eligibility.by_set(np.column_stack([is_control, usual * is_control])).T
    usual[roster.subject[sets.case_row]] = np.maximum(total / np.maximum(count, 1), 1)
    n_other = int(np.sum(~roster.is_event[sets.case_row]))
    return SetDraws(eligibility, sizes, sets.controls, chance, weights, usual, n_other)


def _response(text: str, columns: Any) -> Response:
    return parse_response(from_r(text, columns))


def _stated_follow_up(text: str, roster: Roster) -> FollowUp:
    frame, response = roster.table.frame, _response(text, roster.table.names)
    refuse_foreign_code(response.arguments.values(), frame.columns, {})  # it may be from a file
    saved = None if response.has_transitions else TimeReading()  # times count as they are given
    outcome = FollowUp.of(read_outcomes(response, frame, {}, saved=saved)[0])
    if not outcome.is_case.any():
        raise DesignError(f"outcome={text!r} has no cases. Check how its events are coded.")
    first = roster.first_row[roster.subject]
    if all(np.array_equal(end, end[first]) for end in (outcome.entry, outcome.exit)):
        # Each of a subject's rows repeats the same follow-up, so only the first one counts.
        counts = first == np.arange(len(first))
        entry, is_case = np.where(counts, outcome.entry, outcome.exit), outcome.is_case & counts
        return replace(outcome, entry=entry, is_case=is_case)
    return outcome


def _positive(value: Any, advice: str) -> float:
    value = value / timedelta(days=1) if isinstance(value, timedelta) else value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DesignError(f"{advice}. It cannot be {value!r}.")
    return int(float(value)) if float(value).is_integer() else float(value)
