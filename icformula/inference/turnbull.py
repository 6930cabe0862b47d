"""Turnbull's survival curve, with weights and delayed entry. For exact times it is Kaplan-Meier."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from icformula.engine.outcomes import Outcomes
from icformula.errors import ConvergenceError
from icformula.utils.arrays import Floats, Ints, Mask

CERTAIN = 20.0  # a cumulative hazard that leaves no survivor
NO_JUMP = 1e-9
TOLERANCE, MOST_STEPS = 1e-9, 20_000


class Places(NamedTuple):
    """The number of jumps by each row's entry, left end and right end."""

    entered: Ints
    survived: Ints
    failed: Ints  # without an event, it is the same as `survived`

    @classmethod
    def among(cls, ends: Floats, outcomes: Outcomes) -> Places:
        entered = np.searchsorted(ends, outcomes.entry, side="right")
        survived = np.searchsorted(ends, open_left(outcomes), side="right")
        failed, event = survived.copy(), np.flatnonzero(outcomes.is_event)
        failed[event] = np.searchsorted(ends, outcomes.right[event], side="right")
        return cls(entered, survived, failed)

    def keeping(self, used: Mask) -> Places:
        """Among only the jumps that are used."""
        used_by = np.append(0, np.cumsum(used))
        return Places(*(used_by[place] for place in self))


@dataclass(frozen=True)
class Turnbull:
    """The cumulative hazard rises by each of `jumps`, somewhere between its start and its end."""

    outcomes: Outcomes
    weights: Floats
    starts: Floats
    ends: Floats
    jumps: Floats
    n_candidates: int  # the places where the data allowed a jump
    places: Places

    @classmethod
    def fit(cls, outcomes: Outcomes, weights: Floats) -> Turnbull:
        starts, ends = candidates(open_left(outcomes), outcomes.right[outcomes.is_event])
        places = Places.among(ends, outcomes)
        jumps = _maximize(places, weights, len(ends)) if len(ends) else ends
        used = jumps > NO_JUMP
        found = starts[used], ends[used], jumps[used]
        return cls(outcomes, weights, *found, len(ends), places.keeping(used))

    @property
    def cumulative(self) -> Floats:
        """The cumulative hazard after no jump, after one, and so on."""
        return np.append(0, np.cumsum(self.jumps))

    def survival(self, times: Floats) -> Floats:
        """A jump counts from its end."""
        return np.exp(-self.cumulative[np.searchsorted(self.ends, times, side="right")])

    def hazard(self, times: Floats) -> Floats:
        """The cumulative hazard, with survival falling in a straight line across each jump."""
        step = np.searchsorted(self.ends, times, side="right")
        starts, ends = np.append(self.starts, np.inf)[step], np.append(self.ends, np.inf)[step]
        share, inside = np.zeros(len(times)), times > starts
        share[inside] = (times[inside] - starts[inside]) / (ends[inside] - starts[inside])
        return self.cumulative[step] - np.log1p(share * np.expm1(-np.append(self.jumps, 0)[step]))

    @cached_property
    def slopes(self) -> Floats:
        """g = 1 / (exp(d) - 1) for an event, where d = H_right - H_left; and otherwise 0."""
        heights, (_, survived, failed) = self.cumulative, self.places
        slopes, event = np.zeros(len(failed)), np.flatnonzero(failed > survived)
        rise = heights[failed[event]] - heights[survived[event]]
        slopes[event] = 1 / np.expm1(np.minimum(rise, 700))
        return slopes

    def derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each row's scores for the heights H of `cumulative`, and the weighted information.

        The places of the jumps count as known. A row adds -(H_left - H_entry) to the
        log-likelihood, and an event adds log(1 - exp(-d)) too. The slope of that in d is g, and its
        information is g (1 + g).
        """
        size, g, event = len(self.jumps) + 1, self.slopes, np.flatnonzero(self.slopes)
        entered, survived, failed = self.places
        scores = sparse_rows(size, (entered, 1), (survived, -1 - g), (failed, g))
        root = np.sqrt((self.weights * g * (1 + g))[event])
        rises = sparse_rows(size, (survived[event], -root), (failed[event], root))
        # Only differences of heights matter. Information on H[0] holds it at 0, and costs nothing.
        return scores, rises.T @ rises + sparse_rows(size, (np.arange(size), np.arange(size) == 0))

    def gradients(self, steps: Ints) -> Floats:
        """Of `cumulative` at each of the steps, as a column, in the terms of `derivatives`."""
        gradients = np.zeros((len(self.jumps) + 1, len(steps)), order="F")
        gradients[steps, np.arange(len(steps))] = 1
        return gradients


def candidates(lefts: Floats, rights: Floats) -> tuple[Floats, Floats]:
    """The starts and ends of the places for jumps: the first right end after some left end."""
    lefts, rights = np.sort(lefts), np.unique(rights)
    n_before = np.searchsorted(lefts, rights)
    is_first = np.diff(n_before, prepend=0) > 0
    return lefts[n_before[is_first] - 1], rights[is_first]


def open_left(outcomes: Outcomes) -> Floats:
    """The left ends, with an exact time read as the shortest interval that ends at it."""
    left, exact = outcomes.left.copy(), outcomes.is_exact
    left[exact] = np.nextafter(left[exact], 0)
    return left


def sparse_rows(width: int, *entries: tuple[Ints, Any]) -> sparse.csr_array:
    """Each entry gives every row one column and its value. Values in the same column add up."""
    columns = np.column_stack([column for column, _ in entries])
    values = np.empty(columns.shape)
    for k, (_, value) in enumerate(entries):
        values[:, k] = value
    bounds = np.arange(len(columns) + 1) * len(entries)
    return sparse.csr_array((values.ravel(), columns.ravel(), bounds), (len(columns), width))


def factorised(information: sparse.csr_array) -> Any:
    """Its solve() multiplies by the inverse. A ridge holds the heights that the data leave free."""
    from scipy.sparse.linalg import splu

    return splu((information + 1e-9 * sparse.eye_array(information.shape[0])).tocsc())


def total_at_risk(start: Floats, end: Floats, weights: Iterable[Floats], times: Floats) -> Floats:
    """For each set of weights and each time, their sum over the rows with start < time <= end."""
    times, position = np.unique(times, return_inverse=True)
    first, stop = (np.searchsorted(times, bound, side="right") for bound in (start, end))
    return np.maximum([over_ranges(first, stop, own, len(times))[position] for own in weights], 0)


def isotonic_step(jumps: Floats, gradient: Floats, information: Floats) -> Floats:
    """Newton's step for each height of the curve alone, made to rise by isotonic regression.

    The gradient and the result are by jump, and the information is by height.
    """
    from scipy.optimize import isotonic_regression

    heights = np.cumsum(jumps) - np.diff(gradient, append=0) / information
    heights = np.maximum(isotonic_regression(heights, weights=information).x, 0)
    return np.diff(heights, prepend=0) - jumps


def merged(weights: Floats, *keys: Ints) -> tuple[Any, ...]:
    """The distinct rows of the keys, and then the total weight of each."""
    shape = [key.max() + 1 for key in keys]
    distinct, position = np.unique(np.ravel_multi_index(keys, shape), return_inverse=True)
    return *np.unravel_index(distinct, shape), np.bincount(position, weights)


def _maximize(places: Places, weights: Floats, size: int) -> Floats:
    """The jumps that make the data likeliest."""
    entered, survived, failed = places
    exposure, event = (
        over_ranges(entered, survived, weights, size),
        np.flatnonzero(failed > survived),
    )
    opened, failed, case_weights = merged(weights[event], survived[event], failed[event])
    # Where nobody is known to have survived, the jump is infinite. It explains every event whose
    # interval holds it, so those say nothing about the other jumps.
    is_final = over_ranges(entered, survived, None, size) == 0
    finals_by = np.append(0, np.cumsum(is_final))
    informs = finals_by[failed] == finals_by[opened]
    opened, failed = opened[informs], failed[informs]
    jumps = np.where(is_final, 2 * CERTAIN, 0.0)
    if (is_free := over_ranges(opened, failed, None, size) > 0).any():
        free_by = np.append(0, np.cumsum(is_free))
        events = free_by[opened], free_by[failed], case_weights[informs]
        jumps[is_free] = _Likelihood(exposure[is_free], *events).maximize()
    return jumps


def over_ranges(start: Ints, stop: Ints, values: Floats | None, size: int) -> Floats:
    """For each jump, the sum of the values whose range covers it. None counts them."""
    changes = np.bincount(start, values, size + 1) - np.bincount(stop, values, size + 1)
    return np.cumsum(changes)[:-1]


@dataclass(frozen=True)
class _Likelihood:
    """The sum over events of w log(1 - exp(-d)), less the sum over jumps of exposure times jump.

    d is the sum of the jumps in an event's interval, and g = 1 / (exp(d) - 1) is its slope.
    """

    exposure: Floats  # of each jump: the weight of those who are known to have survived it
    opened: Ints  # of each event: the number of jumps before its interval
    failed: Ints  # and the number by its end
    weights: Floats

    def maximize(self) -> Floats:
        """Two steps take turns. EM is quick for exact times, and isotonic steps for intervals."""
        jumps = np.full(len(self.exposure), 0.5 / len(self.exposure))
        at_risk = self.exposure + self._covering(self.weights)
        for _ in range(MOST_STEPS):
            before = jumps
            jumps = jumps * self._covering(self.weights * (1 + self._slopes(jumps))) / at_risk
            jumps = self._isotonic_step(jumps)
            if np.abs(np.cumsum(jumps - before)).max() < TOLERANCE:
                return jumps
        raise ConvergenceError(f"Turnbull's curve was not found in {MOST_STEPS:,} steps.")

    def _isotonic_step(self, jumps: Floats) -> Floats:
        slopes, size = self._slopes(jumps), len(jumps) + 1
        by_event = self.weights * slopes * (1 + slopes)
        information = sum(np.bincount(end, by_event, size) for end in (self.opened, self.failed))
        information = np.maximum(np.asarray(information)[1:], 1e-9 * self.exposure)
        gradient = self._covering(self.weights * slopes) - self.exposure
        step = isotonic_step(jumps, gradient, information)

        # The gain is added up from its small parts, so that rounding does not hide it.
        change, cost = self._in_intervals(step), self.exposure @ step
        promised = self.weights @ (slopes * change) - cost
        for share in 0.5 ** np.arange(20):
            with np.errstate(over="ignore"):
                growth = -slopes * np.expm1(-share * change)  # of each event's probability
            if growth.min() > -0.99:  # EM could not bring an event back from a probability of 0
                gain = self.weights @ np.log1p(growth) - share * cost
                if gain > 0.25 * share * promised:
                    return np.maximum(jumps + share * step, 0)
        return jumps

    def _slopes(self, jumps: Floats) -> Floats:
        return 1 / np.expm1(np.minimum(self._in_intervals(jumps), 700))

    def _in_intervals(self, jumps: Floats) -> Floats:
        cumulative = np.append(0, np.cumsum(jumps))
        return cumulative[self.failed] - cumulative[self.opened]

    def _covering(self, values: Floats) -> Floats:
        return over_ranges(self.opened, self.failed, values, len(self.exposure))
