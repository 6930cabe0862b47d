"""Pointwise intervals for Turnbull's curve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from icformula.design.sampling import Sampling
from icformula.inference.turnbull import CERTAIN, Turnbull
from icformula.inference.wald import critical_value, log_interval
from icformula.utils.arrays import Floats, Ints

_EDGE = 0.05  # the share of a step's visits that counts as each of its edges
_FAR = 3.0  # median absolute deviations from their middle; evenly spread visits reach 2
_FIXED_PLACES = 0.8  # the share of the possible jumps that is used when their places are known


@dataclass(frozen=True)
class TurnbullBand:
    curve: Turnbull
    sampling: Sampling
    rows: Ints  # the cohort's row behind each of the curve's

    def hazard(self, since: float, times: Floats, level: float) -> Floats:
        """Estimate, lower and upper limit of the cumulative hazard from `since` to each time."""
        curve, z = self.curve, self._critical_value(level)
        (first,), (last,) = self._steps(np.array([since]))
        if since <= curve.outcomes.entry.min():
            first = last = 0
        earliest, latest = self._steps(times)
        # After a jump to certainty there is no variance, so the last finite step gives the limit.
        earliest = np.minimum(earliest, np.searchsorted(curve.cumulative, CERTAIN) - 1)
        lower = self._interval(last, np.maximum(earliest, last), z)[1]
        upper = self._interval(first, np.maximum(latest, first), z)[2]
        # Seeing no event still leaves room for -log(alpha / 2) expected ones.
        unseen = -np.log(0.5 - level / 2) / self._effective_size(since, times)
        upper = np.where(latest > first, upper, unseen)
        estimate = self._interpolated(times) - self._interpolated(np.array([since])) * (since > 0)
        ends = np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
        return np.where(times > since, ends, ends * (times == 0) * (estimate > 0))

    def _critical_value(self, level: float) -> float:
        """The normal one, unless the data chose where the curve jumps, as irregular visits do.

        The estimate's error over its standard error then has a law with longer tails. We simulated
        it for isotonic regression: its 80% to 99% points are within 2% of 0.89 times those of
        Student's t with 7 degrees of freedom. At 95% that is 2.10.
        """
        normal = critical_value(level)
        if len(self.curve.jumps) >= _FIXED_PLACES * self.curve.n_candidates:
            return normal
        return 0.89 * float(stdtrit(7, 0.5 + level / 2))

    def _steps(self, times: Floats) -> tuple[Ints, Ints]:
        """The two steps between which the curve may be at each time. Mostly they are the same.

        A step's height is known from the visits that fall on it. Before nearly all of those, or
        long before most of them, the step below may hold instead. After them, the step above may.
        That widens the band between the rounds of visits, where the data say little.
        """
        curve = self.curve
        step = np.searchsorted(curve.ends, times, side="right")
        events = curve.outcomes[curve.outcomes.is_event].expanded()
        visits = np.sort(
            np.concatenate([events.left[~events.is_exact], events.right, curve.starts])
        )
        edges = np.searchsorted(visits, np.concatenate([[0], curve.ends, [np.inf]]))
        first, stop = edges[step], edges[step + 1]
        margin = _EDGE * (stop - first)
        is_early = np.searchsorted(visits, times, side="right") - first <= margin
        is_late = stop - np.searchsorted(visits, times) <= margin
        for own in np.unique(step[stop > first]):
            on_step = visits[edges[own] : edges[own + 1]]
            middle = np.median(on_step)
            reach = _FAR * np.median(np.abs(on_step - middle))
            is_early |= (step == own) & (times < middle - reach)
            is_late |= (step == own) & (times > middle + reach)
        return np.maximum(step - is_early, 0), np.minimum(step + is_late, len(curve.ends))

    def _interval(self, origin: int, steps: Ints, z: float) -> Floats:
        distinct, position = np.unique(steps, return_inverse=True)
        rise = self.curve.cumulative[distinct] - self.curve.cumulative[origin]
        se = np.sqrt(self.curve.variances(origin, distinct, self.sampling, self.rows))
        return np.array(log_interval(rise, se * (rise < CERTAIN), z))[:, position]

    def _effective_size(self, since: float, times: Floats) -> Floats:
        """Kish's, of the rows that are seen event-free both half-way to each time and at it."""
        outcomes, weights = self.curve.outcomes, self.curve.weights
        sizes = np.ones(len(times))
        squares = weights**2 / (1 if outcomes.counts is None else outcomes.counts)
        for k in np.flatnonzero(
            self.curve.survival(times) == self.curve.survival(np.array([since]))
        ):
            own = (outcomes.entry <= (since + times[k]) / 2) & (outcomes.left >= times[k])
            sizes[k] = (weights @ own) ** 2 / (squares @ own) if own.any() else 1
        return sizes

    def _interpolated(self, times: Floats) -> Floats:
        """The cumulative hazard, with survival falling in a straight line across each jump."""
        curve = self.curve
        step = np.searchsorted(curve.ends, times, side="right")
        starts, ends = np.append(curve.starts, np.inf)[step], np.append(curve.ends, np.inf)[step]
        share, inside = np.zeros(len(times)), times > starts
        share[inside] = (times[inside] - starts[inside]) / (ends[inside] - starts[inside])
        return curve.cumulative[step] - np.log1p(share * np.expm1(-np.append(curve.jumps, 0)[step]))
