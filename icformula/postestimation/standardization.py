"""Standardised risk: the cohort's mean risk if everyone had one value of a covariate."""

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
from icformula.errors import ArgumentError, DataError, quote, suggest, warn
from icformula.formula.expression import TIME
from icformula.inference.reliability import is_unsupported
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.curves import WITHHELD, Curves, Slopes, refuse_too_many
from icformula.postestimation.incidence import Incidence
from icformula.postestimation.periods import Period, find_paths, is_split
from icformula.postestimation.prediction import ENDS, common_start, curves_of
from icformula.postestimation.rejoin import Subjects, rejoin
from icformula.postestimation.settings import (
    checked_settings,
    covariates_until,
    setting_by_piece,
    setting_name,
)
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints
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
) -> xr.Dataset:
    estimator, z = stored.estimator(estimator), critical_value(level)
    curves, subjects = curves_of(stored, estimator, "risk", outcome, None)[1], rejoin(stored, data)
    kinds = [name for name in subjects.matrix.encoding.kinds if name != TIME]
    if not isinstance(variable, str) or variable not in kinds:
        raise ArgumentError(f"'{variable}' is not in the target model. {suggest(variable, kinds)}")
    for name, value in [
        ("time", time),
        ("since", 0 if since is None else since),
        ("reference", reference),
    ]:
        if np.ndim(value) != 0:
            raise ArgumentError(f"{name} is one value, not {value!r}.")
    time, since = _as_time(time), None if since is None else _as_time(since)
    if since is not None and since >= time:
        raise ArgumentError(f"since={since:g} must come before time={time:g}.")
    start = curves.first_entry.min() if since is None else since
    *settings, reference = checked_settings(subjects, variable, values, reference, start)
    compared = [*settings, reference]
    people = _People.of(subjects, variable, compared, time)
    refuse_too_many(values=len(settings), subjects=max(len(people.rows), len(settings)))
    if since is None and np.ptp(curves.first_entry) > 0:
        strata = people.first_strata(compared)
        since = common_start(stored, estimator, strata, time)
    risks, covariance, shifts = _mean_risks(people, curves, estimator, compared, since)
    if not np.all((risks > 0) & (risks < 1)):
        raise ArgumentError(f"The risk by time {time:g} is 0 or 1. Choose a time among the events.")

    names = [setting_name(setting) for setting in settings]
    names = list(map(str, names)) if any(isinstance(one, Mapping) for one in settings) else names
    risk, base = risks[:-1], risks[-1]
    of_setting, shared, of_base = np.diag(covariance)[:-1], covariance[:-1, -1], covariance[-1, -1]
    signs = np.array([0, -z, z])[:, None]
    differs = np.array([one != reference for one in settings])  # or rounding leaves a variance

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
    if len(withheld := np.flatnonzero(np.isnan(bands).any(axis=(0, 1)))):
        named = quote(names[k] for k in withheld)
        warn(Note(f"An interval where '{variable}' is {named} {WITHHELD}", "withheld"))
    ends = zip(ENDS, np.stack(bands, axis=1), strict=True)
    return xr.Dataset(
        {name: (("quantity", "value"), end) for name, end in ends},
        {"quantity": list(get_args(Quantity)), "value": names},
        {
            "variable": variable,
            "time": float(time),
            "reference": str(setting_name(reference)),
            "estimator": estimator,
            "level": level,
            **({} if since is None else {"since": since}),
            **({} if outcome is None else {"outcome": str(outcome)}),
        },
    )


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
    variable: str
    time: float
    rows: Ints
    is_whole: bool  # they are the cohort itself, and not its weighted sample
    table: pd.DataFrame  # the other variables
    pieces: Pieces | None
    periods: list[Period]

    @classmethod
    def of(cls, subjects: Subjects, variable: str, settings: list[Any], time: float) -> _People:
        cohort = subjects.cohort
        kinds = subjects.matrix.encoding.without_laboratory([variable]).kinds
        others = [name for name in kinds if name not in (variable, TIME)]
        # If the other covariates are known for everyone, the cohort itself is the best average.
        needed = [*others, variable] if _moves_first_entry(subjects, variable) else others
        is_whole = cohort.is_known_for_everyone(needed)
        rows = np.arange(len(cohort.frame)) if is_whole else cohort.target_rows
        rows, periods = find_paths(cohort, rows, others, time)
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
        return cls(subjects, variable, time, rows, is_whole, table, pieces, periods)

    def covariates(self, setting: Any, period: Period) -> Covariates:
        changed = {self.variable: setting_by_piece(setting, self.pieces), **period.values}
        encoding, context = self.subjects.matrix.encoding, self.subjects.cohort.context
        return encoding.apply(self.table.assign(**changed), context, self.pieces)

    def by_period(self, setting: Any) -> Iterator[tuple[float, float, Covariates]]:
        stops = [*(period.start for period in self.periods[1:]), self.time]
        for period, stop in zip(self.periods, stops, strict=True):
            yield period.start, stop, self.covariates(setting, period)

    def first_strata(self, settings: list[Any]) -> Ints:
        """Settings by people: the stratum in which the follow-up starts."""
        return np.array([self.covariates(one, self.periods[0]).stratum for one in settings])

    def at_risk(self, curves: Curves, setting: Any, since: float | None) -> _Parts:
        """The hazard of the outcome from `since` on: its rise in each period, added up."""
        parts: _Parts = []
        for start, stop, covariates in self.by_period(setting):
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

    def leaving(self, curves: Curves, setting: Any, begin: Floats, end: Floats) -> _Parts:
        """The hazard of any outcome between two times of each person."""
        if not np.any(begin < end):
            return []
        return [
            (sign, slopes)
            for start, stop, covariates in self.by_period(setting)
            for sign, times in [(1, end), (-1, np.minimum(begin, end))]
            for slopes in curves.leaving(covariates, np.clip(times, start, stop))
        ]


def _moves_first_entry(subjects: Subjects, variable: str) -> bool:
    """Whether setting the variable can put a subject in a stratum that starts at another time."""
    first_entry = subjects.stored.tree["baseline"].dataset["first_entry"].values
    strata = subjects.matrix.encoding.terms.strata
    return bool(np.ptp(first_entry)) and any(variable in factor.values() for factor in strata)


def _mean_risks(
    people: _People, curves: Curves, estimator: str, settings: list[Any], since: float | None
) -> tuple[Floats, Floats, Floats]:
    """The mean risk under each setting, their covariance, and how far off they may be.

    Someone with the risk r = 1 - exp(-H) counts in proportion to p = exp(-B), their chance of
    staying event-free from their entry until `since`. The mean is m = sum(w p r) / sum(w p). Its
    slope is w p (1 - r) in each H, and w p (m - r) in each B, both divided by sum(w p).
    """
    subjects, rows = people.subjects, people.rows
    cohort, sampling = subjects.cohort, subjects.cohort.plan.sampling
    share = 1 / np.bincount(sampling.subject[rows])[sampling.subject[rows]]  # each counts once
    weights = (sampling.whole_weights if people.is_whole else sampling.fit_weights)[rows]
    entry, end = cohort.outcomes.entry[rows], np.full(len(rows), since or 0.0)
    as_observed: _Parts = []
    if since is not None and _moves_first_entry(subjects, people.variable):
        # Nobody can be put in a stratum before it starts. Until then they stay in their own.
        moved = np.minimum(curves.first_entry[people.first_strata(settings)].max(axis=0), end)
        observed = cohort.frame[people.variable].iloc[rows].array
        observed = observed if people.pieces is None else observed.take(people.pieces.owner)
        as_observed = people.leaving(curves, observed, entry, moved)
        entry = np.maximum(entry, moved)

    means, gradients, deviations = [], [], []
    for setting in settings:
        after = people.at_risk(curves, setting, since)
        before = as_observed + people.leaving(curves, setting, entry, end)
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
