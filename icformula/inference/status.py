"""Who had the event between two times, where the visits leave that open.

A row is a *case* if it was free of every outcome at the start, and had the event by the end. It is
a *control* if it was free at the start and is no case, so those who die first are controls. Each
row counts as each with its chance, given all that was seen of it. Where that settles the matter,
the chance is 0 or 1, and the model of the event times plays no part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.engine.solution import Solution
from icformula.inference.influence import row_influence
from icformula.utils.arrays import Floats, Ints, Mask

_CELLS = 6  # in each stretch of time, if there are several transitions. One needs no more than 1
_STEP = 1e-7  # of a finite difference, relative to the increment
_ROWS_AT_ONCE = 5000


@dataclass(frozen=True)
class Measure:
    value: float
    influence: Floats  # of each row, per unit of its weight

    def __sub__(self, other: Measure) -> Measure:
        return Measure(self.value - other.value, self.influence - other.influence)


@dataclass(frozen=True)
class Status:
    """Its rows are those of `model`, in the cohort's order."""

    model: Solution
    chances: Floats  # of being a case, and of being a control; by rows
    slopes: list[Floats]  # their derivatives by each transition's increments, on a last axis

    @classmethod
    def between(cls, model: Solution, start: Floats, end: Floats, counted: Mask) -> Status:
        """Each row has its own `start` and `end`. One that is not `counted` is neither."""
        layout, order = model.layout, np.argsort(model.layout.rows)
        outcomes, stratum = layout.outcomes[order], layout.stratum[order]
        risks = np.exp(model.likelihood.covariates @ model.parameters[: model.n_terms])
        risks = risks.reshape(len(layout.bases), -1)[:, order]
        chances = np.outer([0.0, 1.0], counted)
        slopes = [np.zeros((2, len(order), basis.size)) for basis in layout.bases]
        unsettled = np.flatnonzero(counted & (outcomes.left <= end))
        for first in range(0, len(unsettled), _ROWS_AT_ONCE):
            rows = unsettled[first : first + _ROWS_AT_ONCE]
            courses = _Courses.of(outcomes[rows], start[rows], end[rows])
            bases = [
                basis.continued(np.minimum(courses.times, basis.knots[-1]).ravel()).reshape(
                    *courses.times.shape, -1
                )
                * risk[rows, None, None]
                for basis, risk in zip(layout.bases, risks, strict=True)
            ]
            increments = [by_stratum[stratum[rows]] for by_stratum in _increments(model)]
            loads = [np.einsum("itm,im->it", *pair) for pair in zip(bases, increments, strict=True)]
            chances[:, rows] = found = courses.chances(loads)
            for k, basis in enumerate(bases):
                for m, step in enumerate(_STEP * (increments[k].T + 0.01)):
                    moved = [*loads[:k], loads[k] + step[:, None] * basis[..., m], *loads[k + 1 :]]
                    slopes[k][:, rows, m] = (courses.chances(moved) - found) / step
        return cls(model, chances, slopes)

    @property
    def weights(self) -> Floats:
        return self.model.weights[np.argsort(self.model.layout.rows)]

    @property
    def totals(self) -> Floats:
        """The weight that each row gives to the cases, and to the controls."""
        return self.weights * self.chances

    def measure(self, value: float, as_case: Floats, as_control: Floats) -> Measure:
        """`as_case` and `as_control` are the derivatives of `value` by `totals`.

        A row moves the value directly, and through the model that gives everyone's chances.
        """
        model, layout = self.model, self.model.layout
        factors, order = np.array([as_case, as_control]), np.argsort(layout.rows)
        by_predictor, by_increments = np.zeros((len(layout.bases), len(order))), []
        for k, increments in enumerate(_increments(model)):
            by_row = np.einsum("si,sim->im", factors * self.weights, self.slopes[k])
            # A linear predictor acts as the log of all its transition's increments does.
            by_predictor[k, order] = np.sum(by_row * increments[layout.stratum[order]], axis=1)
            by_increments.append(np.zeros_like(increments))
            np.add.at(by_increments[k], layout.stratum[order], by_row)
        by_terms = by_predictor.ravel() @ model.likelihood.covariates
        gradient = np.concatenate([by_terms, *map(np.ravel, by_increments)])
        through_model = row_influence(model, gradient[None])[order, 0]
        return Measure(float(value), np.sum(factors * self.chances, axis=0) + through_model)

    def ratio(self, numerator: Sequence[Floats], denominator: Sequence[Floats]) -> Measure:
        """Of two weighted sums. Each is given by what a row adds as a case, and as a control."""
        above, below = np.array(numerator), np.array(denominator)
        total = np.sum(self.totals * below)
        value = np.sum(self.totals * above) / total
        return self.measure(value, *(above - value * below) / total)


def leaving_by(loads: Sequence[Floats]) -> Floats:
    """The chance of first leaving by each transition in each cell of a grid of times.

    `loads` are cumulative hazards, rows by times, and everyone is free at the first time. The fall
    in survival over a cell is shared among the transitions as their hazards are.
    """
    rises = np.maximum(np.diff(loads, axis=-1), 0)
    whole = rises.sum(axis=0)
    falls = np.exp(whole - np.cumsum(whole, axis=-1)) * -np.expm1(-whole)
    return rises * (falls / np.maximum(whole, 1e-300))


def _increments(model: Solution) -> list[Floats]:
    """Of each transition: strata by basis."""
    sizes = [model.layout.n_strata * basis.size for basis in model.layout.bases]
    parts = np.split(model.parameters[model.n_terms :], np.cumsum(sizes)[:-1])
    return [part.reshape(model.layout.n_strata, -1) for part in parts]


@dataclass(frozen=True)
class _Courses:
    """What some rows may have done after they were last seen free of every outcome, at L.

    A row either made its first transition in a window (L, U], or stayed free until U. U is the
    right end if a transition was seen, and else the last news. That gives five stretches of time:
    the window before the start, from then to the end, and after the end; then from U on to the
    start, and from there on to the end. Some are empty. With S the survival since L,

        a transition in the window at u has the weight   S(u) dA(u) K(u),
        staying free has the weight                      S(U) K.

    K is 1, except in the illness-death model. There it is the chance of living from u until U after
    the event, times the hazard of any death in the state that the row would then be in.
    """

    times: Floats  # rows by the ends of the stretches' cells, and then two times around a death
    seen: Ints  # the transition that was seen in the window, or -1
    died: Mask  # at U, with no event seen
    stretch_of_end: Ints  # in which of the first three stretches U falls
    is_illness_death: bool

    @classmethod
    def of(cls, outcomes: Outcomes, start: Floats, end: Floats) -> _Courses:
        ending, transitions = outcomes.ending, outcomes.transitions
        seen, until = np.where(outcomes.is_event, 0, -1), ending.last_seen
        if transitions is not None and transitions.cause is not None:
            seen = transitions.cause
        elif transitions is not None:  # a rounded death counts from the middle of its unit
            until = np.minimum(outcomes.right, (ending.left + ending.last_seen) / 2)
        left, n_cells = np.minimum(outcomes.left, until), _CELLS if transitions else 1
        inside = np.clip([start, end], left, until)
        ends = np.array([left, *inside, until, np.maximum(start, until), np.maximum(end, until)])
        cells = np.linspace(ends[:-1], ends[1:], n_cells, endpoint=False, axis=1)
        death = np.minimum(ending.left, ending.last_seen * (1 - 1e-4)), ending.last_seen
        times = np.vstack([*cells, ends[-1], *death]).T
        stretch = (until > start).astype(int) + (until > end)
        return cls(times, seen, ending.is_event & (seen < 0), stretch, outcomes.has_unseen_events)

    def chances(self, loads: list[Floats]) -> Floats:
        """Of being a case, and a control. `loads` are each transition's, at `times`."""
        rows, n_cells = np.arange(len(self.seen)), (self.times.shape[1] - 3) // 5
        first = loads[:2] if self.is_illness_death else loads
        leaving = leaving_by([load[:, :-2] for load in first])
        window = leaving[np.maximum(self.seen, 0), rows, : 3 * n_cells]
        total = np.sum(first, axis=0)
        at_u, at_start = (np.exp(total[:, 0] - total[:, k * n_cells]) for k in (3, 4))
        staying = at_u * (self.seen < 0)
        if self.is_illness_death:
            after = loads[2][:, : 3 * n_cells + 1]
            window *= np.exp((after[:, 1:] + after[:, :-1]) / 2 - after[:, -1:])
            without, with_event = (np.maximum(load[:, -1] - load[:, -2], 0) for load in loads[1:])
            window *= np.where(self.died, with_event, 1)[:, None]
            staying *= np.where(self.died, without, 1)
        window = window.reshape(len(rows), 3, n_cells).sum(axis=2)
        is_exact = (self.seen >= 0) & (window.sum(axis=1) < 1e-200)
        window[is_exact] = np.eye(3)[self.stretch_of_end[is_exact]]

        # Those who are alive and free at U may still have the event by the end.
        goes_on = (self.seen < 0) & ~self.died
        case = window[:, 1] * (self.seen <= 0) + goes_on * leaving[0, :, 4 * n_cells :].sum(axis=1)
        free = np.where(goes_on, at_start, staying * (self.stretch_of_end > 0))
        free += window[:, 1:].sum(axis=1)
        return np.array([case, free - case]) / np.maximum(window.sum(axis=1) + staying, 1e-300)
