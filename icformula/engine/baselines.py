"""The baselines that a user can ask for. Each turns a cohort's times into a basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from icformula.engine.basis import Basis
from icformula.engine.outcomes import Outcomes
from icformula.errors import ArgumentError, check_count
from icformula.limits import MAX_BASELINE_DF
from icformula.utils.arrays import Floats

_CUBIC = 3
_DEFAULT_DF = 6


@runtime_checkable
class Baseline(Protocol):
    """What Model asks of a baseline."""

    def basis(self, outcomes: Outcomes) -> Basis: ...


@dataclass(frozen=True)
class Bernstein:
    """A monotone Bernstein polynomial for the cumulative baseline hazard, as in the paper.

    Parameters
    ----------
    degree : int
        The paper's m, from 1 to 50.
    support : (float, float), optional
        The paper's sigma and tau. By default, the least and greatest positive finite time in
        the cohort.

    See Also
    --------
    Spline : Follows a hazard that changes fast, with fewer parameters.

    References
    ----------
    Zhou and Wong, arXiv:2310.15070, section 3.

    Examples
    --------
    >>> import icformula as icf
    >>> model = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(), baseline=icf.Bernstein(5))
    """

    degree: int = 3
    support: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 1, MAX_BASELINE_DF)
        if self.support is not None and len(_increasing_times("support", self.support)) != 2:
            raise ArgumentError(f"support must be a pair (start, end), not {self.support!r}.")

    def basis(self, outcomes: Outcomes) -> Basis:
        """The functions for this cohort's times. :class:`Model` calls this."""
        first, last = _extent(outcomes)
        start, end = (first, last) if self.support is None else self.support
        if start > first or end < last:
            raise ArgumentError(
                f"support={self.support!r} does not cover the cohort's times, which run from "
                f"{first:g} to {last:g}. Widen it, or leave it out."
            )
        knots = np.array([start, end], dtype=float)
        return Basis(knots, int(self.degree), f"Bernstein(degree={self.degree})")


@dataclass(frozen=True)
class Spline:
    """A monotone cubic spline for the cumulative baseline hazard.

    Parameters
    ----------
    df : int, optional
        Degrees of freedom of the hazard, from 3 to 50; 6 by default. ``df - 3`` interior knots go
        at quantiles of the event times, and tied knots count once.
    knots : sequence of float, optional
        The interior knots themselves, in place of `df`.

    See Also
    --------
    Bernstein : The paper's baseline. A spline without interior knots is its cubic.

    Examples
    --------
    >>> import icformula as icf
    >>> model = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(), baseline=icf.Spline(df=5))
    """

    df: int | None = None
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.df is not None and self.knots is not None:
            raise ArgumentError("Give a Spline either df or knots, not both.")
        if self.df is not None:
            check_count("df", self.df, _CUBIC, MAX_BASELINE_DF)
        if self.knots is not None:
            knots = _increasing_times("knots", self.knots)
            check_count("The number of knots", len(knots), 0, MAX_BASELINE_DF - _CUBIC)
            object.__setattr__(self, "knots", tuple(knots.tolist()))

    def basis(self, outcomes: Outcomes) -> Basis:
        """The functions for this cohort's times. :class:`Model` calls this."""
        start, end = _extent(outcomes)
        if self.knots is None:
            inner = quantile_knots(outcomes, (self.df or _DEFAULT_DF) - _CUBIC)
            inner = inner[(inner > start) & (inner < end)]
        else:
            inner = np.array(self.knots)
            if np.any((inner <= start) | (inner >= end)):
                raise ArgumentError(
                    f"knots={self.knots!r} must lie strictly inside the cohort's times, which run "
                    f"from {start:g} to {end:g}."
                )
        knots = np.concatenate([[start], inner, [end]])
        return Basis(knots, _CUBIC, f"Spline(df={len(inner) + _CUBIC})")


def as_baseline(baseline: object) -> Baseline | None:
    """None stands for "auto"."""
    if isinstance(baseline, Baseline) and not isinstance(baseline, type):
        return baseline
    if not isinstance(baseline, str) or baseline != "auto":
        raise ArgumentError(f"baseline={baseline!r} is not 'auto', a Bernstein() or a Spline().")
    return None


def quantile_knots(outcomes: Outcomes, count: int) -> Floats:
    """Event times, closer together at both ends, where hazards rise steeply or trail off."""
    levels = np.sin(np.linspace(0, np.pi / 2, count + 2)[1:-1]) ** 2
    return np.unique(np.quantile(outcomes.event_times(), levels, method="inverted_cdf"))


def _extent(outcomes: Outcomes) -> tuple[float, float]:
    times = outcomes.times()
    return float(times.min()), float(times.max())


def _increasing_times(name: str, values: Sequence[float]) -> Floats:
    problem = ArgumentError(f"{name} must be finite, non-negative and increasing, not {values!r}.")
    try:
        times = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if times.ndim != 1 or not np.all(np.isfinite(times) & (times >= 0)):
        raise problem
    if np.any(np.diff(times) <= 0):
        raise problem
    return times
