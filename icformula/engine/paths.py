"""The paths that a subject may have taken between visits, with the bases along each.

On a path, each transition has an *exposure*: the rise of its basis while the subject is at risk of
it. A transition that the path makes also has a *hazard*: the slope of its basis at that time.

Illness-death, for a subject who is last seen without the event at L, and who leaves at T:

    event seen in (L, R]    a path for each node of (L, R], on which the event happens at that node
    no event seen           the same for (L, T], and one path without the event

Each of these ends at T, in the death that fits its state if the subject died. With competing
causes, an event in (L, R] has a path for each node, and a censored subject has one path. An exact
time is its own only node. A hazard at a node is multiplied by that node's weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from icformula.engine.basis import Basis
from icformula.engine.families import Family
from icformula.engine.layout import Layout, lay_out
from icformula.engine.outcomes import Outcomes
from icformula.engine.quadrature import Quadrature
from icformula.utils.arrays import Floats, Ints, Mask

FIRST_ORDER = 3  # nodes in a cell, until a fit shows that it needs more
_PARTS = 5
_NARROW = 1e-9  # of the follow-up: a shorter interval is an exact time
_PATHS_IN_RUN = 8192


class Leg(NamedTuple):
    """One transition along every path of a run. The arrays are functions by paths by rows.

    An axis has length 1 where nothing changes along it, as the hazard of a death by path.
    """

    exposure: Floats
    hazard: Floats | None  # None if no path makes the transition
    makes: Floats | None  # paths by rows: 1 on those that make it, and else 0


@dataclass(frozen=True)
class PathRun:
    """Consecutive rows of one stratum that have equally many paths."""

    stratum: int
    rows: slice
    legs: tuple[Leg, ...]

    def astype(self, dtype: DTypeLike) -> PathRun:
        if self.legs[0].exposure.dtype == dtype:
            return self

        def cast(leg: Leg) -> Leg:
            return Leg._make(None if loads is None else loads.astype(dtype) for loads in leg)

        return replace(self, legs=tuple(map(cast, self.legs)))


@dataclass(frozen=True, kw_only=True)
class PathLayout(Layout):
    """The layout of several transitions. Each row has one piece for each of them.

    The pieces of the first transition come first, so that each baseline's are consecutive.
    """

    others: tuple[Basis, ...]  # of the transitions after the first
    order: int  # of the quadrature
    paths: tuple[PathRun, ...]

    @property
    def bases(self) -> tuple[Basis, ...]:
        return (self.basis, *self.others)

    @property
    def baseline_of_piece(self) -> Ints:
        return (self.stratum + self.n_strata * np.arange(len(self.bases))[:, None]).ravel()

    def spread(self, values: Any) -> Any:
        return np.concatenate([values] * len(self.bases))

    def gather(self, values: Floats) -> Floats:
        return values.reshape(len(self.bases), len(self.rows), *values.shape[1:]).sum(axis=0)

    def separately(self) -> list[tuple[Layout, Ints | slice]]:
        """Each has what was seen of its transition, as if the others only censored it."""
        layouts = []
        for seen, basis in zip(self.outcomes.by_transition(), self.bases, strict=True):
            rows = np.flatnonzero(seen.is_followed)
            layouts.append(
                lay_out(seen, rows, self.stratum[rows], self.n_strata, basis, self.family)
            )
        return [(layout, layout.rows) for layout in layouts]

    def with_order(self, order: int) -> PathLayout:
        """The same rows in the same order, with another number of nodes."""
        positions = np.arange(len(self.rows))
        how = self.stratum, self.n_strata, self.bases, self.family, order
        return replace(lay_out_paths(self.outcomes, positions, *how), rows=self.rows)


def lay_out_paths(
    outcomes: Outcomes,
    rows: Ints,
    stratum: Ints,
    n_strata: int,
    bases: tuple[Basis, ...],
    family: Family,
    order: int = FIRST_ORDER,
) -> PathLayout:
    """Arrange the cohort's `rows`, as `lay_out` does."""
    rules = [Quadrature.of(basis, order, _PARTS, bases) for basis in bases]
    unsorted = _Courses(outcomes[rows], bases, rules)
    keys = np.array([unsorted.n_cells, unsorted.first_seen, stratum])
    # The survivors come together, since a run without deaths has no hazards of death.
    position = np.lexsort([unsorted.ending.is_event, *keys])
    keys, ordered = keys[:, position], outcomes[rows[position]]
    edges = [0, *(1 + np.flatnonzero(np.diff(keys).any(axis=0))).tolist(), len(rows)]

    runs, constant = [], np.zeros(len(rows))
    for start, end in pairwise(edges):
        height = max(_PATHS_IN_RUN // (1 + order * int(keys[0, start])), 1)
        for first in range(start, end, height):
            span = slice(first, min(first + height, end))
            courses = _Courses(ordered[np.r_[span]], bases, rules)
            runs.append(PathRun(int(keys[2, first]), span, courses.legs()))
            constant[span] = -np.log(courses.unit) * courses.n_densities
    return PathLayout(
        *(bases[0], family, rows[position], ordered, stratum[position], n_strata, (), constant),
        others=bases[1:],
        order=order,
        paths=tuple(runs),
    )


@dataclass(frozen=True)
class _Courses:
    """What is known of some subjects' courses."""

    outcomes: Outcomes
    bases: tuple[Basis, ...]
    rules: list[Quadrature]

    @property
    def ending(self) -> Outcomes:
        assert self.outcomes.transitions is not None
        return self.outcomes.transitions.ending

    @property
    def cause(self) -> Ints | None:
        assert self.outcomes.transitions is not None
        return self.outcomes.transitions.cause

    @property
    def unit(self) -> float:
        """Hazards are per this length of time, so that they suit single precision."""
        return float(self.bases[0].knots[-1])

    @cached_property
    def first_seen(self) -> Ints:
        """The transition that was seen in the window, or -1."""
        return self.outcomes.is_event - 1 if self.cause is None else self.cause

    @cached_property
    def exit(self) -> Floats:
        """A death that was rounded counts from the middle of its unit."""
        return (self.ending.left + self.ending.last_seen) / 2

    @cached_property
    def window(self) -> tuple[Floats, Floats]:
        """The interval in which the first transition happened, or may have."""
        if self.cause is None:
            start, stop = (
                np.minimum(t, self.exit) for t in (self.outcomes.left, self.outcomes.right)
            )
        else:
            start, stop = self.ending.left, self.ending.last_seen
        return np.where((stop - start <= _NARROW * self.unit) & (start > 0), stop, start), stop

    @cached_property
    def n_cells(self) -> Ints:
        n_cells, (start, stop) = np.zeros(len(self.outcomes), dtype=int), self.window
        for k, rule in enumerate(self.rules):
            rows = np.flatnonzero(np.maximum(self.first_seen, 0) == k)
            n_cells[rows] = rule.n_cells(start[rows], stop[rows])
        return n_cells

    @property
    def n_densities(self) -> Ints:
        at_once = (self.first_seen >= 0) & (self.n_cells == 0)
        return at_once.astype(int) + (self.ending.is_exact & (self.cause is None))

    def legs(self) -> tuple[Leg, ...]:
        """For subjects who agree in `first_seen` and in `n_cells`."""
        seen, (start, stop) = int(self.first_seen[0]), self.window
        times, weights = stop[None], np.full((1, len(stop)), self.unit)
        if self.n_cells[0]:
            times, weights = self.rules[max(seen, 0)].nodes(start, stop)
        moves = np.full((len(times), 1), seen >= 0 or self.n_cells[0] > 0)
        if seen < 0 and self.n_cells[0]:  # the path without the event
            times, weights = np.vstack([times, stop]), np.vstack([weights, weights[-1]])
            moves = np.vstack([moves, ~moves[-1]])

        def at(function: Any, times: Floats) -> Floats:
            return function(times.ravel()).T.reshape(-1, *times.shape)

        # Transitions often have the same basis, and then share its values.
        @cache
        def so_far(k: int) -> Floats:
            return at(self.bases[k].continued, np.minimum(times, self.bases[k].knots[-1]))

        @cache
        def since_entry(k: int) -> Floats:
            return _as_rise(so_far(k) - at(self.bases[k].continued, self.outcomes.entry[None]))

        legs, died = [], self.ending.is_event
        for k, basis in enumerate(self.bases):
            first = next((j for j in range(k) if self.bases[j].is_same_as(basis)), k)
            if self.cause is None and k == 2:
                exposure = _as_rise(at(basis.continued, self.exit[None]) - so_far(first))
            else:
                exposure = since_entry(first)
            hazard, makes = None, moves
            if k == max(seen, 0):
                hazard = at(basis.continued_slope, times) * weights
            elif self.cause is None and died.any():
                hazard = self._death_hazard(basis).T[:, None]
                makes = (moves == (k == 2)) & (True if died.all() else died)
            legs.append(_leg(exposure, hazard, makes))
        return tuple(legs)

    def _death_hazard(self, basis: Basis) -> Floats:
        """For a rounded time, it is the rise over that unit."""
        start, stop = (
            np.minimum(t, basis.knots[-1]) for t in (self.ending.left, self.ending.last_seen)
        )
        hazard, rounded = basis.continued_slope(stop) * self.unit, np.flatnonzero(stop > start)
        if len(rounded):
            rise = basis.continued(stop[rounded]) - basis.continued(start[rounded])
            hazard[rounded] = _as_rise(rise)
        return hazard


def _as_rise(difference: Floats) -> Floats:
    """Rounding error becomes 0, or a huge increment could make a hazard of it."""
    return np.multiply(difference, difference > 1e-13, order="C")


def _leg(exposure: Floats, hazard: Floats | None, makes: Mask) -> Leg:
    if hazard is None or not makes.any():
        return Leg(exposure, None, None)
    return Leg(exposure, np.maximum(hazard, 0, order="C"), makes.astype(float))
