"""Visits, and the sampling that follows them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from icformula.errors import ArgumentError, check_probability
from icformula.utils.arrays import Floats, Mask

CumulativeHazard = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Schedule:
    """Each visit is kept with chance `attendance`, and is early or late by a uniform amount."""

    times: Floats
    attendance: float
    jitter: float  # the most that a visit moves, as a share of the shortest gap

    def __post_init__(self) -> None:
        check_probability("attendance", self.attendance)
        if not 0 <= self.jitter <= 0.5:
            raise ArgumentError(f"jitter must be from 0 to 0.5, not {self.jitter!r}.")
        if self.times.ndim != 1 or not len(self.times) or not 0 < self._shortest_gap < np.inf:
            raise ArgumentError("visits must be a number of visits, or increasing positive times.")

    @property
    def _shortest_gap(self) -> float:
        return float(np.diff(self.times, prepend=0).min())

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Floats, Mask]:
        """Visit times, and whether each was kept: subjects by visits."""
        shape = (n, len(self.times))
        shifts = self.jitter * self._shortest_gap * rng.uniform(-1, 1, shape)
        return self.times + shifts, rng.random(shape) < self.attendance

    def case_rate(self, baseline: CumulativeHazard, spread: float) -> float:
        """The chance of an event by the last kept visit, with a normal linear predictor."""
        (shifts, shift_weights), (predictors, predictor_weights) = _quadrature()
        times = self.times[:, None] + self.jitter * self._shortest_gap * shifts
        risks = -np.expm1(-baseline(times)[..., None] * np.exp(spread * predictors))
        by_visit = risks @ (predictor_weights / predictor_weights.sum()) @ (shift_weights / 2)
        is_last = self.attendance * (1 - self.attendance) ** np.arange(len(self.times))[::-1]
        return float(by_visit @ is_last)


@cache
def _quadrature() -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    return np.polynomial.legendre.leggauss(6), np.polynomial.hermite_e.hermegauss(24)


def bracket(times: Floats, attended: Mask, had_event: Mask) -> tuple[Floats, Floats]:
    """The last kept visit before the event, and the first one after it."""
    left = np.where(attended & ~had_event, times, 0).max(axis=1)
    right = np.where(attended & had_event, times, np.inf).min(axis=1)
    return left, right


def draw_sample(
    rng: np.random.Generator, is_case: Mask, q_s: float, q_c: float
) -> tuple[Mask, Mask]:
    """The subcohort, and the whole phase II sample."""
    check_probability("q_s", q_s)
    check_probability("q_c", q_c)
    subcohort = rng.random(len(is_case)) < q_s
    return subcohort, subcohort | (is_case & (rng.random(len(is_case)) < q_c))


def draw_controls(
    rng: np.random.Generator,
    left: Floats,
    right: Floats,
    controls: int,
    matches: Callable[[int], Mask],
) -> Mask:
    """Every case, and its controls. `matches` says who is like enough to a case."""
    sampled = np.isfinite(right)
    # A later case is at risk until just before the visit that finds it.
    last = np.where(sampled, np.nextafter(right, 0), left)
    for case in np.flatnonzero(sampled).tolist():
        at_risk = np.flatnonzero((last >= right[case]) & matches(case))
        sampled[rng.choice(at_risk, min(controls, len(at_risk)), replace=False)] = True
    return sampled
