"""Standardised risk: the cohort's mean risk if everyone had given values of some covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from icformula.engine.covariates import Covariates
from icformula.engine.pieces import Pieces
from icformula.errors import ArgumentError, DataError, check_fraction, quote, warn
from icformula.formula.assay_calls import laboratory_names
from icformula.formula.expression import TIME
from icformula.inference.reliability import is_unsupported
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.contrasts import beyond_range, warn_of_extrapolation
from icformula.postestimation.curves import WITHHELD, Curves, Slopes, refuse_too_many
from icformula.postestimation.incidence import Incidence
from icformula.postestimation.periods import Period, find_paths, is_split
from icformula.postestimation.prediction import ENDS, common_start, curves_of
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.postestimation.settings import (
    Scenario,
    applied,
    checked_scenario,
    checked_settings,
    covariates_until,
    refuse_unknown_variable,
    scenario_name,
    setting_by_piece,
    setting_name,
    values_of,
)
from icformula.storage.profile import Variable
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.memory import within_memory

Quantity = Literal["risk", "difference", "ratio"]


@within_memory
def standardize(
    stored: StoredFit,
    data: Any,
    variable: str,
    time: float,
    values: Sequence[Any] | None,
    reference: Any,
    level: float,
    estimator: str | None,
    since: float | None,
    outcome: Any,
    at: Mapping[str, Any] | None,
) -> xr.Dataset:
    question = _Question.checked(stored, data, time, level, estimator, since, outcome)
    subjects, start = question.subjects, question.start
    refuse_unknown_variable(subjects, variable)
    held = {} if at is None else checked_scenario(subjects, "at", at, start)
    if variable in held:
        raise ArgumentError(f"'{variable}' takes its values from values=. Leave it out of at=.")
    *settings, base = checked_settings(subjects, variable, values, reference, start)
    bands, attrs = question.compare([held | {variable: one} for one in settings], held | base)

    names = [setting_name(setting) for setting in settings]
    names = list(map(str, names)) if any(isinstance(one, Mapping) for one in settings) else names
    if len(withheld := np.flatnonzero(np.isnan(bands).any(axis=(0, 1)))):
        named = quote(names[k] for k in withheld)
        warn(Note(f"An interval where '{variable}' is {named} {WITHHELD}", "withheld"))
    reference = scenario_name(base) if len(base) > 1 else str(setting_name(base[variable]))
    attrs |= {"at": scenario_name(held)} if held else {}
    return xr.Dataset(
        {name: (("quantity", "value"), end) for name, end in zip(ENDS, bands, strict=True)},
        {"quantity": list(get_args(Quantity)), "value": names},
        {"variable": variable, "reference": reference, **attrs},
    )


@within_memory
def attributable_fraction(
    stored: StoredFit,
    data: Any,
    values: Mapping[str, Any],
    time: float,
    level: float,
    estimator: str | None,
    since: float | None,
    outcome: Any,
) -> xr.Dataset:
    """One minus the ratio of two mean risks: with the values set, and with nothing changed."""
    question = _Question.checked(stored, data, time, level, estimator, since, outcome)
    subjects, start = question.subjects, question.start
    if not (scenario := checked_scenario(subjects, "values", values, start, takes_functions=True)):
        raise ArgumentError("Name at least one variable to set, as in {'smoker': 0}.")
    bands, attrs = question.compare([scenario], {})
    (risk, _, ratio), (_, _, low), (_, _, high) = bands[:, :, 0]
    if np.isnan(low):
        warn(Note(f"The interval of the attributable fraction {WITHHELD}", "withheld"))
    return xr.Dataset(
        {"estimate": 1 - ratio, "lower": 1 - high, "upper": 1 - low},
        attrs={"set": scenario_name(scenario), "risk": risk / ratio, "risk_if_set": risk, **attrs},
    )


@dataclass(frozen=True)
class _Question:
    """Whose risk is asked for, of what, and between which times."""

    subjects: Subjects
    curves: Curves
    estimator: str
    level: float
    time: float
    since: float | None
    outcome: Any

    @classmethod
    def checked(
        cls,
        stored: StoredFit,
        data: Any,
        time: Any,
        level: float,
        estimator: str | None,
        since: Any,
        outcome: Any,
    ) -> _Question:
        check_fraction("level", level)
        estimator = stored.estimator(estimator)
        curves = curves_of(stored, estimator, "risk", outcome, None)[1]
        subjects = rejoin(stored, data)
        for name, value in [("time", time), ("since", since)]:
            if np.ndim(value) != 0:
                raise ArgumentError(f"{name} is one value, not {value!r}.")
        time, since = _as_time(time), None if since is None else _as_time(since)
        if since is not None and since >= time:
            raise ArgumentError(f"since={since:g} must come before time={time:g}.")
        return cls(subjects, curves, estimator, level, time, since, outcome)

    @property
    def start(self) -> float:
        return self.curves.first_entry.min() if self.since is None else self.since

    def compare(self, scenarios: list[Scenario], base: Scenario) -> tuple[Floats, dict[str, Any]]:
        """The estimates and limits, by quantity and scenario; and a result's attributes."""
        curves, since, compared = self.curves, self.since, [*scenarios, base]
        people = _People.of(self.subjects, compared, self.time)
        refuse_too_many(values=len(scenarios), subjects=max(len(people.rows), len(scenarios)))
        for name, variable in self.subjects.stored.profile["variables"].items():
            beyond = [v for one in compared for v in people.extrapolated(one, name, variable)]
            warn_of_extrapolation(name, variable, beyond, "risk")
        if since is None and np.ptp(curves.first_entry) > 0:
            strata = people.first_strata(compared)
            since = common_start(self.subjects.stored, self.estimator, strata, self.time)
        risks, covariance, shifts = _mean_risks(people, curves, self.estimator, compared, since)
        if not np.all((risks > 0) & (risks < 1)):
            raise ArgumentError(
                f"The risk by time {self.time:g} is 0 or 1. Choose a time among the events."
            )
        differs = np.array([one != base for one in scenarios])  # or rounding leaves a variance
        return _bands(risks, covariance, shifts, differs, critical_value(self.level)), {
            "time": self.time,
            "estimator": self.estimator,
            "level": self.level,
            **({} if since is None else {"since": since}),
            **({} if self.outcome is None else {"outcome": str(self.outcome)}),
        }


def _bands(risks: Floats, covariance: Floats, shifts: Floats, differs: Mask, z: float) -> Floats:
    """Each risk but the last, its difference from the last, and their ratio, with limits."""
    risk, base = risks[:-1], risks[-1]
    of_setting, shared, of_base = np.diag(covariance)[:-1], covariance[:-1, -1], covariance[-1, -1]
    signs = np.array([0, -z, z])[:, None]

    def margins(variance: Floats, shifts: Floats) -> Floats:
        se = np.sqrt(np.maximum(variance, 0))
        return np.where(is_unsupported(shifts, se) & (se > 0) & (signs != 0), np.nan, signs * se)

    # Each interval is built on a scale that keeps it in range.
    difference, relative = risk - base, shifts / risks[:, None]
    of_risk = margins(of_setting, shifts[:-1])
    of_difference = margins(differs * (of_setting - 2 * shared + of_base), shifts[:-1] - shifts[-1])
    of_log_ratio = margins(
        differs * (of_setting / risk**2 - 2 * shared / (risk * base) + of_base / base**2),
        relative[:-1] - relative[-1],
    )
    bands = [
        expit(logit(risk) + of_risk / (risk * (1 - risk))),
        np.tanh(np.arctanh(difference) + of_difference / (1 - difference**2)),
        risk / base * np.exp(of_log_ratio),
    ]
    return np.stack(bands, axis=1)


def _as_time(time: Any) -> float:
    if np.asarray(time).dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return float(time)
    raise ArgumentError(f"Times must be numbers, not {time!r}.")


_Parts = list[tuple[int, Slopes]]  # a cumulative hazard is the sum of sign * link(load) over them


@dataclass(frozen=True)
class _People:
    """The subjects whose risks are averaged, with their covariates from the origin until `time`."""

    subjects: Subjects
    moving: list[str]  # variables that are set, and whose strata start at different times
    time: float
    rows: Ints
    is_whole: bool  # they are the cohort itself, and not its weighted sample
    table: pd.DataFrame  # the variables that some scenario leaves as they are
    pieces: Pieces | None
    periods: list[Period]

    @classmethod
    def of(cls, subjects: Subjects, scenarios: list[Scenario], time: float) -> _People:
        cohort, named = subjects.cohort, dict.fromkeys(name for one in scenarios for name in one)
        always_set = [name for name in named if all(name in one for one in scenarios)]
        kinds = subjects.matrix.encoding.without_laboratory(always_set).kinds
        others = [name for name in kinds if name not in (*always_set, TIME)]
        moving = [name for name in named if _moves_first_entry(subjects, name)]
        # If the other covariates are known for everyone, the cohort itself is the best average.
        is_whole = cohort.is_known_for_everyone([*others, *moving])
        rows = np.arange(len(cohort.frame)) if is_whole else cohort.target_rows
        rows, periods = find_paths(cohort, rows, others, time)
        settings = [setting for one in scenarios for setting in one.values()]
        table, pieces = covariates_until(cohort, rows, others, settings, time)
        has_split_rows = len(periods) > 1 or is_split(cohort)
        if pieces is not None or has_split_rows:
            subjects.stored.refuse_transitions(
                "A standardised risk along a path or split rows",
                "Give each subject one row, and the variable constant values.",
            )
        if pieces is not None and has_split_rows:
            raise DataError(
                "The follow-up is split into rows, so a standardised risk cannot also follow a "
                "history, period() or a path. Give each subject one row, and put the changes in "
                "history=."
            )
        return cls(subjects, moving, time, rows, is_whole, table, pieces, periods)

    def covariates(self, scenario: Scenario, period: Period) -> Covariates:
        encoding, context = self.subjects.matrix.encoding, self.subjects.cohort.context
        changed = {name: setting_by_piece(one, self.pieces) for name, one in scenario.items()}
        # A value that is set was not assayed, so it has no batch.
        unused = laboratory_names(encoding.terms.factors(), scenario)
        table = self.table.drop(columns=list(unused), errors="ignore").assign(**period.values)
        changed |= {n: applied(n, one, table[n]) for n, one in scenario.items() if callable(one)}
        return encoding.apply(table.assign(**changed), context, self.pieces)

    def extrapolated(self, scenario: Scenario, name: str, variable: Variable) -> list[Any]:
        """The values that a scenario sets outside the sample's range, if that changes any risk.

        It does not for a variable in groups, or for a marker that acts in another arm only.
        """
        if name not in scenario:
            return []
        values = values_of(setting := scenario[name])
        if callable(setting):
            observed = self.table[name]
            new = applied(name, setting, observed)
            values = np.unique(new[new != observed.to_numpy()]).tolist()
        if not (beyond := beyond_range(variable, values)) or values != [setting]:
            return beyond
        known = variable.get("percentiles") or variable["values"]
        given, nearest = (
            self.covariates(scenario | {name: value}, self.periods[-1])
            for value in (setting, min(max(setting, known[0]), known[-1]))
        )
        is_same = np.array_equal(given.matrix, nearest.matrix)
        return [] if is_same and given.offset is None else beyond

    def as_observed(self, name: str) -> Any:
        observed = self.subjects.cohort.frame[name].iloc[self.rows].array
        return observed if self.pieces is None else observed.take(self.pieces.owner)

    def by_period(self, scenario: Scenario) -> Iterator[tuple[float, float, Covariates]]:
        stops = [*(period.start for period in self.periods[1:]), self.time]
        for period, stop in zip(self.periods, stops, strict=True):
            yield period.start, stop, self.covariates(scenario, period)

    def first_strata(self, scenarios: list[Scenario]) -> Ints:
        """Scenarios by people: the stratum in which the follow-up starts."""
        return np.array([self.covariates(one, self.periods[0]).stratum for one in scenarios])

    def at_risk(self, curves: Curves, scenario: Scenario, since: float | None) -> _Parts:
        """The hazard of the outcome from `since` on: its rise in each period, added up."""
        parts: _Parts = []
        for start, stop, covariates in self.by_period(scenario):
            if since is not None and stop <= since:
                continue
            # The end of a period was rounded, and may lie just past the end of its stratum.
            curves.checked_times(stop if stop == self.time else stop - 1e-9, covariates)
            ends = {1: np.array([stop])}
            if isinstance(curves, Incidence):  # it is no difference of cumulative hazards
                curves = curves.since(since, covariates)
            elif since is not None and since >= start:
                ends[-1] = curves.checked_times(since, covariates)
            elif start > 0:
                ends[-1] = np.array([start])
            for sign, end in ends.items():
                parts += [(sign, slopes) for slopes in curves.slopes(covariates, end, False)]
        return parts

    def leaving(self, curves: Curves, scenario: Scenario, begin: Floats, end: Floats) -> _Parts:
        """The hazard of any outcome between two times of each person."""
        if not np.any(begin < end):
            return []
        return [
            (sign, slopes)
            for start, stop, covariates in self.by_period(scenario)
            for sign, times in [(1, end), (-1, np.minimum(begin, end))]
            for slopes in curves.leaving(covariates, np.clip(times, start, stop))
        ]


def _moves_first_entry(subjects: Subjects, variable: str) -> bool:
    """Whether setting the variable can put a subject in a stratum that starts at another time."""
    first_entry = subjects.stored.tree["baseline"].dataset["first_entry"].values
    strata = subjects.matrix.encoding.terms.strata
    return bool(np.ptp(first_entry)) and any(variable in factor.values() for factor in strata)


def _mean_risks(
    people: _People, curves: Curves, estimator: str, scenarios: list[Scenario], since: float | None
) -> tuple[Floats, Floats, Floats]:
    """The mean risk under each scenario, their covariance, and how far off they may be.

    Someone with the risk r = 1 - exp(-H) counts in proportion to p = exp(-B), their chance of
    staying event-free from their entry until `since`. The mean is m = sum(w p r) / sum(w p). Its
    slope is w p (1 - r) in each H, and w p (m - r) in each B, both divided by sum(w p).
    """
    subjects, rows = people.subjects, people.rows
    cohort, sampling = subjects.cohort, subjects.cohort.plan.sampling
    share = 1 / np.bincount(sampling.subject[rows])[sampling.subject[rows]]  # each counts once
    weights = (sampling.whole_weights if people.is_whole else sampling.fit_weights)[rows]
    entry, end = cohort.outcomes.entry[rows], np.full(len(rows), since or 0.0)
    moved, observed = entry, {name: people.as_observed(name) for name in people.moving}
    if since is not None and people.moving:
        # Nobody can be put in a stratum before it starts. Until then they stay in their own.
        moved = np.minimum(curves.first_entry[people.first_strata(scenarios)].max(axis=0), end)

    means, gradients, deviations = [], [], []
    for scenario in scenarios:
        after = people.at_risk(curves, scenario, since)
        before = people.leaving(curves, scenario | observed, entry, moved)
        before += people.leaving(curves, scenario, np.maximum(entry, moved), end)
        risk = -np.expm1(-_hazard(curves, after, len(rows)))
        present = share * np.exp(-_hazard(curves, before, len(rows)))
        present /= weights @ present
        means.append(weights @ (present * risk))
        deviations.append(present * (risk - means[-1]))
        gradients.append(
            _gradient(curves, after, weights * present * (1 - risk))
            - _gradient(curves, before, weights * deviations[-1])
        )

    # The fit's own covariance, plus what averaging over a finite cohort adds to it.
    jacobian = np.array(gradients)
    drawn = cohort.sampling
    influence_of = drawn.whole_influence if people.is_whole else drawn.influence
    of_average = drawn.by_cluster(influence_of(np.array(deviations).T, rows))
    of_fit = drawn.by_cluster(subjects.influence(estimator))
    cross = jacobian @ (of_fit.T @ of_average)
    covariance = (
        jacobian @ curves.covariance @ jacobian.T + cross + cross.T + of_average.T @ of_average
    )
    return np.array(means), covariance, jacobian @ curves.unsupported


def _hazard(curves: Curves, parts: _Parts, n_rows: int) -> Floats:
    hazard = np.zeros(n_rows)
    for sign, slopes in parts:
        hazard[slopes.rows] += sign * curves.family.link(slopes.value[:, 0])
    return hazard


def _gradient(curves: Curves, parts: _Parts, by_hazard: Floats) -> Floats:
    """By the parameters, of something that has these slopes in the rows' cumulative hazards."""
    gradient = np.zeros(len(curves.covariance))
    for sign, slopes in parts:
        by_load = sign * by_hazard[slopes.rows] * curves.family.link_slope(slopes.value[:, 0])
        gradient[slopes.parameters] += by_load @ slopes.gradient[:, 0]
    return gradient
