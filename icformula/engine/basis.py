"""Increasing functions whose non-negative combinations are the cumulative baseline hazards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from icformula.engine.outcomes import DAY_ZERO
from icformula.utils.arrays import Floats
from icformula.utils.blocks import fill


@dataclass(frozen=True)
class Basis:
    """Tail sums of B-splines, each rising to 1 over the support.

    The first function is 1 at every positive time, so that the cumulative hazard is free at the
    start of the support. Without interior knots these are the paper's Bernstein polynomials, and
    the coefficients are the increments of its phi.
    """

    knots: Floats  # the ends of the support, and the interior knots between them
    degree: int
    label: str
    jumps: bool = True  # if not, the first function is 0, and the support starts at time 0

    @classmethod
    def none(cls, end: float) -> Basis:
        """With no functions, for a fit that estimates no baseline."""
        return cls(np.array([0.0, end]), -1, "none")

    @cached_property
    def size(self) -> int:
        return len(self.knots) + self.degree - 1 if self.span > 0 else 1

    @cached_property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @property
    def start(self) -> float:
        """The time by which the first function has risen to 1."""
        return max(float(self.knots[0]), DAY_ZERO)

    def is_same_as(self, other: Basis) -> bool:
        is_alike = (self.degree, self.jumps) == (other.degree, other.jumps)
        return is_alike and np.array_equal(self.knots, other.knots)

    def cumulative(self, times: Floats) -> Floats:
        """The functions at `times`, which are 0 or within the support: one row per time."""

        def of_block(rows: slice) -> Floats:
            is_positive = times[rows] > 0
            if self.span == 0:
                return is_positive[:, None]
            of_rows = self._spline(self._rescale(times[rows]))
            of_rows[np.flatnonzero(~is_positive)] = 0
            return of_rows

        values = fill(np.empty((len(times), self.size), order="F"), of_block)
        if not self.jumps:
            values[:, 0] = 0
        return values

    def continued(self, times: Floats) -> Floats:
        """The same, with a straight line from 0 to the start of the support."""
        early = np.flatnonzero(times < self.start)
        values = self.cumulative(np.maximum(times, self.start))
        values[early] *= times[early, None] / self.start
        return values

    def continued_slope(self, times: Floats) -> Floats:
        """The derivatives of `continued`, per unit of time."""
        early, inside = times < self.start, np.maximum(times, self.start)
        slopes = self.slope(inside) / (self.span or 1)
        if early.any():
            slopes[early] = self.cumulative(inside[early]) / self.start
        return slopes

    def reaching(self, end: float, start: float | None = None) -> Basis:
        """With its last knot moved out to `end`, and its first to any `start`."""
        knots = self.knots.copy()
        knots[-1] = max(end, knots[-1])
        knots[0] = knots[0 if self.span else -1] if start is None else min(start, knots[0])
        return replace(self, knots=knots, jumps=self.jumps and start != 0)

    def from_origin(self, first_visit: float) -> Basis:
        """Continued to time 0, with knots that let the hazard rise or fall before the first visit.

        A curve's first knot moves back. A piecewise linear basis keeps it, and gains two more.
        """
        if self.degree == 1:
            knots = np.union1d(first_visit * np.array([0, 1 / 16, 1 / 4]), self.knots)
        else:
            knots = np.sort([0, first_visit / 4, *self.knots[1:]])
        return Basis(knots, self.degree, f"{self.label}, from time 0", jumps=False)

    @property
    def first_visit(self) -> float:
        """What `from_origin` was given."""
        return float(self.knots[1] * (16 if self.degree == 1 else 4))

    def with_breaks(self, breaks: Sequence[float]) -> Basis:
        """With knots repeated at these times, so that the hazard may jump there."""
        inside = [time for time in breaks if self.knots[0] < time < self.knots[-1]]
        if not inside:
            return self
        others = self.knots[~np.isclose(self.knots[:, None], inside, rtol=1e-9, atol=0).any(axis=1)]
        return replace(self, knots=np.sort(np.append(others, np.repeat(inside, self.degree))))

    def slope(self, times: Floats) -> Floats:
        """Their derivatives, per length of the support, and so free of the time unit."""
        if self.span == 0:
            return np.zeros((len(times), 1))
        slopes = np.maximum(self._spline(self._rescale(times), nu=1), 0)
        slopes[:, 0] = 0
        return slopes

    def grid(self) -> Floats:
        """Enough times across the support to determine a curve."""
        return np.linspace(self.knots[:-1], self.knots[1:], 2 * self.degree + 1).T.ravel()

    def nearest_increments(self, curve: Floats, size: Floats) -> Floats:
        """The increasing curve nearest to `curve` on the grid, relative to `size` there."""
        from scipy.optimize import nnls

        scale = size + 0.1 * np.median(size) + 1e-6 * size.max() + 1e-100
        design = self.cumulative(self.grid()) / scale[:, None]
        return nnls(design, curve / scale, maxiter=100 * self.size)[0]

    def _rescale(self, times: Floats) -> Floats:
        return (times - self.knots[0]) / self.span

    @cached_property
    def _spline(self) -> Any:
        if len(self.knots) == 2 and self.degree > 0:
            return partial(_bernstein, self.degree)
        from scipy.interpolate import BSpline

        knots = np.pad(self._rescale(self.knots), self.degree, mode="edge")
        return BSpline.construct_fast(knots, np.tri(self.size), self.degree)


def _bernstein(degree: int, places: Floats, nu: int = 0) -> Floats:
    """What BSpline gives without interior knots, several times faster. `nu` of 1 gives slopes.

    Function k is the chance of at least k successes in `degree` trials, each with the chance given
    by the place. The trials are added one at a time.
    """
    tails = np.zeros((degree + 1, len(places)))
    tails[0] = 1
    for n_trials in range(1, degree + 1 - nu):
        tails[1 : n_trials + 1] += places * (tails[:n_trials] - tails[1 : n_trials + 1])
    if nu:
        tails[1:], tails[0] = degree * (tails[:-1] - tails[1:]), 0
    return tails.T
