"""How well a risk score orders subjects: the concordance, and the time-dependent AUC.

Both are weighted means over pairs, N / D, of a 1 if the subject who fails first has the higher
score, 1/2 if the scores tie, and 0 if not. If a row takes part in pairs with the total weight d,
and these add n to N, then its influence on the mean is (n - d N / D) / D.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.engine.solution import Solution
from icformula.inference.influence import row_influence
from icformula.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Measure:
    value: float
    influence: Floats  # of each row, per unit of its weight


def concordance(outcomes: Outcomes, scores: Floats, weights: Floats, stratum: Ints) -> Measure:
    """Harrell's C, over the pairs whose order is certain.

    In such a pair, one subject had the event by some time R. The other had entered before R, and
    was seen event-free at R or later. Two events at the same recorded time are no pair.
    """
    is_timed = outcomes.is_exact | outcomes.is_rounded
    until = np.where(is_timed, np.nextafter(outcomes.right, 0), outcomes.left)
    ranks, right = _ranks(scores), outcomes.right
    agreeing, paired = np.zeros((2, len(ranks)))
    for index in np.unique(stratum):
        rows = np.flatnonzero(stratum == index)
        events = rows[outcomes.is_event[rows]]
        # Being at risk at R is: event-free until R or later, less entering at R or later.
        for sign, times in [(1, until), (-1, outcomes.entry)][: 1 + outcomes.entry.any()]:
            others = times[rows], ranks[rows], weights[rows]
            lower, total = _sums_over_later(*others, right[events], ranks[events])
            agreeing[events] += sign * lower
            paired[events] += sign * total
            earlier = -right[events], ranks[events], weights[events]
            lower, total = _sums_over_later(*earlier, -times[rows], ranks[rows])
            agreeing[rows] += sign * (total - lower)
            paired[rows] += sign * total
    n_pairs = weights @ paired / 2
    if not n_pairs > 1e-6 * weights.min() ** 2:
        return Measure(np.nan, np.zeros(len(ranks)))
    value = weights @ agreeing / 2 / n_pairs
    return Measure(float(value), (agreeing - value * paired) / n_pairs)


def auc(status: Solution, scores: Floats, stratum: Ints, since: float, time: float) -> Measure:
    """The chance that a subject who fails in (since, time] outscores one who outlasts `time`.

    The visits often leave it open which of the two a subject is. With q(t) the chance of outlasting
    t given their own visits, they count as a case with the weight q(since) - q(time), and as a
    control with the weight q(time). q comes from `status`, a model of the event time given the
    score, whose own uncertainty is part of the influence. Rows are in the order of its layout.
    """
    entered = status.layout.outcomes.entry <= since
    start, end = _Outlasting.at(status, since), _Outlasting.at(status, time)
    case, control = entered * (start.chance - end.chance), entered * end.chance
    weights, ranks = status.weights, _ranks(scores)
    controls_below, controls = _sums_by_rank(ranks, weights * control, stratum)
    cases_below, cases = _sums_by_rank(ranks, weights * case, stratum)
    n_pairs = (weights * case) @ controls
    if not n_pairs > 0:
        return Measure(np.nan, np.zeros(len(ranks)))
    value = (weights * case) @ controls_below / n_pairs
    as_case = entered * (controls_below - value * controls) / n_pairs
    as_control = entered * (cases - cases_below - value * cases) / n_pairs
    gradient = start.gradient(weights * as_case) + end.gradient(weights * (as_control - as_case))
    through_status = row_influence(status, gradient[None])[:, 0]
    return Measure(float(value), case * as_case + control * as_control + through_status)


@dataclass(frozen=True)
class _Outlasting:
    """Each row's chance of outlasting a time, given its interval, under proportional hazards.

    With a the load's rise from the left end to that time, and b its rise over the whole interval,

        q = (exp(-a) - exp(-b)) / (1 - exp(-b)).
    """

    solution: Solution
    chance: Floats
    by_predictor: Floats  # the derivative of each row's chance
    by_increments: Floats  # likewise, by those of its own stratum

    @classmethod
    def at(cls, solution: Solution, time: float) -> _Outlasting:
        layout, n_terms = solution.layout, solution.n_terms
        basis, outcomes = layout.basis, layout.outcomes
        risk = np.exp(solution.likelihood.covariates @ solution.parameters[:n_terms])
        increments = solution.parameters[n_terms:].reshape(layout.n_strata, -1)[layout.stratum]
        at_left = basis.cumulative(outcomes.left)
        at_time = basis.cumulative(np.array([time and np.clip(time, *basis.knots[[0, -1]])]))
        to_time = (at_time - at_left) * risk[:, None]
        to_right = (basis.cumulative(outcomes.last_seen) - at_left) * risk[:, None]
        a, b = (
            np.maximum(np.sum(basis_values * increments, axis=1), 0)
            for basis_values in (to_time, to_right)
        )

        beyond = np.where(outcomes.is_event, np.exp(-np.maximum(b, 1e-12)), 0)
        is_open = (outcomes.left < time) & (time < outcomes.right)
        chance = np.where(is_open, (np.exp(-a) - beyond) / (1 - beyond), time < outcomes.right)
        by_a = is_open * -np.exp(-a) / (1 - beyond)
        by_b = is_open * beyond * -np.expm1(-a) / (1 - beyond) ** 2
        by_increments = by_a[:, None] * to_time + by_b[:, None] * to_right
        return cls(solution, np.clip(chance, 0, 1), by_a * a + by_b * b, by_increments)

    def gradient(self, factors: Floats) -> Floats:
        """Of the sum of factor times chance, by the parameters."""
        layout = self.solution.layout
        by_stratum = np.zeros((layout.n_strata, layout.basis.size))
        np.add.at(by_stratum, layout.stratum, factors[:, None] * self.by_increments)
        by_terms = (factors * self.by_predictor) @ self.solution.likelihood.covariates
        return np.append(by_terms, by_stratum)


def _ranks(scores: Floats) -> Ints:
    """Scores that differ only by rounding error tie."""
    order = np.argsort(scores)
    rises = np.diff(scores[order], prepend=scores[order[0]]) > 1e-13 * np.abs(scores).max()
    ranks = np.empty(len(scores), dtype=np.int64)
    ranks[order] = np.cumsum(rises)
    return ranks


def _sums_by_rank(ranks: Ints, weights: Floats, stratum: Ints) -> tuple[Floats, Floats]:
    """For each row, the weight with a lower rank in its stratum (ties half), and all of it."""
    _, place = np.unique(stratum * (ranks.max() + 1) + ranks, return_inverse=True)
    tied, totals = np.bincount(place, weights), np.bincount(stratum, weights)
    lower = (np.cumsum(tied) - tied / 2)[place] - (np.cumsum(totals) - totals)[stratum]
    return lower, totals[stratum]


def _sums_over_later(
    times: Floats, ranks: Ints, weights: Floats, query_times: Floats, query_ranks: Ints
) -> tuple[Floats, Floats]:
    """For each query, the weight at its time or later with a lower rank (ties half), and all of it.

    A lower rank agrees with the query's in its first bits, and then has a 0 where the query has a
    1. So one sorted search for each bit finds them all, in n log(n)^2 steps and not n^2.
    """
    distinct, place = np.unique(times, return_inverse=True)
    query_place, width = np.searchsorted(distinct, query_times), len(distinct) + 1

    def later_in_group(groups: Ints, query_groups: Ints) -> Floats:
        keys = groups * width + place
        order = np.argsort(keys)
        sums = np.append(0, np.cumsum(weights[order]))
        bounds = [query_groups * width + query_place, (query_groups + 1) * width]
        first, stop = np.searchsorted(keys[order], bounds)
        return sums[stop] - sums[first]

    lower = later_in_group(ranks, query_ranks) / 2
    for bit in range(int(query_ranks.max(initial=0)).bit_length()):
        lower += (query_ranks >> bit & 1) * later_in_group(ranks >> bit, (query_ranks >> bit) - 1)
    return lower, later_in_group(0 * ranks, 0 * query_ranks)
