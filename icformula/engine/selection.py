"""baseline="auto": the paper's cubic where it fits, and a richer baseline where it does not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from icformula import thresholds
from icformula.engine.baselines import Bernstein, Spline, quantile_knots
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.layout import lay_out
from icformula.engine.outcomes import DAY_ZERO, Outcomes
from icformula.engine.solution import Solution, scaled_pinv, solve
from icformula.utils.arrays import Floats, Mask

_SPLINE_DFS = (6, 10, 16)
# A baseline for rounded times has knots at this many first times, heaps and later quantiles.
_EARLY_TIMES = _HEAPS = _LATER_KNOTS = 12
_MOST_INCREMENTS = 800  # over all strata


def simplest_basis(outcomes: Outcomes, n_strata: int, from_origin: bool = False) -> Basis:
    """The cubic, unless many times are tied, or there are too few distinct times to need it."""
    basis = _following_ties(outcomes, n_strata, _LATER_KNOTS)
    if basis is None:
        visits = _shared_visits(outcomes)
        basis = visits if visits is not None and visits.size <= 4 else Bernstein(3).basis(outcomes)
    return _completed(basis, outcomes, from_origin)


def first_visit(outcomes: Outcomes) -> float:
    """The time before which hardly any event is found."""
    found = outcomes[outcomes.is_event].expanded().right
    return float(np.quantile(found, thresholds.FIRST_VISIT, method="inverted_cdf"))


def early_changes(outcomes: Outcomes, covariates: Covariates) -> Mask:
    """The columns that change before the first visit, in many of the cases that are found there.

    The shape of the hazard before that visit then says how many events came before the change.
    """
    matrix, pieces = covariates.matrix, covariates.pieces
    if pieces is None or np.any(outcomes.right == DAY_ZERO):
        return np.zeros(matrix.shape[1], dtype=bool)
    rows, start = outcomes[covariates.rows], pieces.start
    later = np.flatnonzero(
        (start > 0) & ~np.isin(start, outcomes.breaks) & rows.is_event[pieces.owner]
    )
    owner, differs = pieces.owner[later], matrix[later] != matrix[later - 1]
    # A change that is recorded at the first visit may come a little before it.
    is_early = (rows.left[owner] == 0) & (start[later] < 0.9 * first_visit(outcomes))

    def count_cases(changes: Mask) -> int:
        return rows.count(np.bincount(owner[changes], minlength=len(rows)) > 0)

    least, share = thresholds.EARLY_CHANGES
    needed = [max(least * covariates.n_strata, share * count_cases(k)) for k in differs.T]
    return np.array([count_cases(k & is_early) for k in differs.T]) >= needed


def has_effect(solution: Solution, columns: Mask) -> bool:
    """By a robust Wald test. Changes without an effect neither show an early hazard nor need it.

    The early hazard's own test cannot decide, since it misses shapes that bias the coefficients.
    """
    if not solution.converged:
        return False
    terms, to_units = slice(solution.n_terms), solution.scaling.matrix[columns]
    influence = solution.scores(solution.inverse_information[:, terms] @ to_units.T)
    covariance = (influence.T * solution.weights * weights_of_subjects(solution)) @ influence
    estimate = to_units @ solution.parameters[terms]
    return bool(
        chdtrc(len(estimate), estimate @ scaled_pinv(covariance) @ estimate)
        < thresholds.EARLY_EFFECT_P
    )


def weights_of_subjects(solution: Solution) -> Floats:
    """Of one subject in each row. A row's weight is that of all its subjects."""
    counts = solution.layout.outcomes.counts
    return solution.weights if counts is None else solution.weights / counts


def _completed(basis: Basis, outcomes: Outcomes, from_origin: bool) -> Basis:
    basis = basis.from_origin(first_visit(outcomes)) if from_origin else basis
    return basis.with_breaks(outcomes.breaks)


def choose_baseline(simplest: Solution, outcomes: Outcomes) -> Solution:
    """Refit with ever richer baselines for as long as AIC improves, and return the best fit.

    AIC charges for a richer basis once in each stratum, so with many strata it would keep a cubic
    that fits none of them. The strata therefore start from the basis that suits them pooled.
    """
    layout = simplest.layout
    if layout.n_strata > 1:
        basis = _best_by_aic(pool_strata(simplest), outcomes, layout.n_strata).layout.basis
        if basis is not layout.basis:
            richer = simplest.refit(layout.with_basis(basis))
            simplest = richer if richer.converged else simplest
    return _best_by_aic(simplest, outcomes, layout.n_strata)


def pool_strata(solution: Solution) -> Solution:
    """The same model with one baseline for all strata."""
    stratified, layout = solution.likelihood, solution.layout
    rows = np.arange(len(layout.rows))
    pooled = lay_out(
        layout.outcomes, rows, np.zeros_like(rows), 1, layout.basis, layout.family, layout.pieces
    )
    order = pooled.rows
    pieces = order if layout.pieces is None else layout.pieces.of_rows(order)[1]
    offset = None if stratified.offset is None else stratified.offset[pieces]
    likelihood = type(stratified)(
        replace(pooled, rows=layout.rows[order]), stratified.covariates[pieces], offset
    )
    return solve(likelihood, solution.scaling, solution.weights[order])


def design_effect(solution: Solution, seen: Outcomes | None = None) -> float:
    """What to divide a weighted log-likelihood by: sum(w^2) / sum(w) over the cases.

    Only the cases count, because most of the information on the baseline's shape comes from them.
    `seen` has the events of another transition, to count in their place.
    """
    outcomes = solution.layout.outcomes if seen is None else seen
    of_each = weights_of_subjects(solution)
    return float(
        np.average(of_each[outcomes.is_event], weights=solution.weights[outcomes.is_event])
    )


def piecewise_linear(knots: Floats, start: float, end: float) -> Basis:
    """A cumulative hazard that is free at each knot, and so a hazard that is constant between."""
    knots = np.concatenate([[start], np.unique(knots[(knots > start) & (knots < end)]), [end]])
    return Basis(knots, 1, f"piecewise linear on {len(np.unique(knots))} knots")


def knots_at_ties(outcomes: Outcomes) -> Floats:
    """Both ends of the rounded times that matter most: the first ones, then any heaps.

    It is empty if no time holds enough events for a smooth baseline to miss them.
    """
    outcomes = outcomes.expanded() if outcomes.is_rounded.any() else outcomes
    rounded = outcomes[outcomes.is_rounded]
    ends, first, counts = np.unique(rounded.right, return_index=True, return_counts=True)
    if len(ends) == 0 or counts.max() < max(thresholds.TIED_SHARE * len(outcomes), 2):
        return np.empty(0)
    starts, chosen = rounded.left[first], np.arange(len(ends))
    if len(ends) > _EARLY_TIMES + _LATER_KNOTS:
        # A heap has far more events than the two units on each side of it lead one to expect.
        width, times = ends - starts, np.sort(outcomes.right[outcomes.is_event])
        above, below = (np.searchsorted(times, ends + k * width, side="right") for k in (2.5, -2.5))
        expected = (above - below - counts) / 4
        excess = counts - expected
        is_heap = (excess > 4 * np.sqrt(expected + 1)) & (
            excess > thresholds.TIED_SHARE * len(outcomes)
        )
        heaps = np.argsort(-excess, kind="stable")[:_HEAPS]
        chosen = np.concatenate([chosen[:_EARLY_TIMES], heaps[is_heap[heaps]]])
    return np.column_stack([starts[chosen], ends[chosen]]).ravel()


def _following_ties(outcomes: Outcomes, n_strata: int, n_later: int) -> Basis | None:
    """A piecewise linear basis with knots at the heavily tied times, or None if there are none."""
    knots = knots_at_ties(outcomes)
    if len(knots) == 0:
        return None
    times = outcomes.times()
    if (later := outcomes.is_event & ~np.isin(outcomes.right, knots)).any():
        knots = np.concatenate([knots, quantile_knots(outcomes[later], n_later)])
    knots = np.unique(np.append(knots, outcomes.right[outcomes.is_event].max()))
    if len(knots) > (most := _MOST_INCREMENTS // n_strata - 2):
        # Keep the first, and those nearest to the quantiles of the event times.
        nearest = np.searchsorted(knots, quantile_knots(outcomes, most - 2))
        knots = knots[np.concatenate([[0, 1], np.minimum(nearest, len(knots) - 1)])]
    return piecewise_linear(knots, times.min(), times.max())


def _best_by_aic(simplest: Solution, outcomes: Outcomes, n_strata: int) -> Solution:
    layout, scale = simplest.layout, design_effect(simplest)

    def merit(solution: Solution) -> float:
        return solution.loglik / scale - solution.likelihood.n_parameters

    best, to_beat = simplest, merit(simplest) + thresholds.AIC_MARGIN
    for richer in _richer_bases(outcomes, n_strata):
        basis = _completed(richer, outcomes, from_origin=not layout.basis.jumps)
        if basis.size <= best.layout.basis.size:
            continue
        too_few_events = (
            thresholds.EVENTS_PER_INCREMENT * basis.size * layout.n_strata
            > layout.outcomes.n_events
        )
        if too_few_events or basis.size * n_strata > _MOST_INCREMENTS:
            break
        candidate = best.refit(layout.with_basis(basis))
        if candidate.converged and merit(candidate) > to_beat:
            best, to_beat = candidate, merit(candidate)
        elif not outcomes.breaks:  # beside those, a few more knots may add little, but many much
            break
    return best


def _richer_bases(outcomes: Outcomes, n_strata: int) -> Iterator[Basis]:
    only = _following_ties(outcomes, n_strata, 2 * _LATER_KNOTS) or _shared_visits(outcomes)
    if only is not None:
        yield only
    else:
        yield from (Spline(df).basis(outcomes) for df in _SPLINE_DFS)


def _shared_visits(outcomes: Outcomes) -> Basis | None:
    """A free value at each visit, if everyone keeps to the same few and no time is exact."""
    if (
        outcomes.is_exact.any()
        or len(np.unique(outcomes.event_times()[:1000])) > thresholds.SHARED_VISITS
    ):
        return None
    times: Floats = np.unique(outcomes.times())
    if len(times) > thresholds.SHARED_VISITS:
        return None
    knots = times if len(times) > 1 else np.repeat(times, 2)
    return Basis(knots, 1, f"free at each of {len(times)} visit times")
