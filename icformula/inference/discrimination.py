"""How well a risk score orders subjects: the concordance, and the time-dependent AUC.

Both are weighted means over pairs, N / D, of a 1 if the subject who fails first has the higher
score, 1/2 if the scores tie, and 0 if not. If a row takes part in pairs with the total weight d,
and these add n to N, then its influence on the mean is (n - d N / D) / D.
"""

from __future__ import annotations

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.inference.status import Measure, Status
from icformula.utils.arrays import Floats, Ints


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


def auc(status: Status, scores: Floats, stratum: Ints) -> Measure:
    """The chance that a case outscores a control. A row whose status is open counts as each."""
    (case, control), ranks = status.totals, _ranks(scores)
    controls_below, controls = _sums_by_rank(ranks, control, stratum)
    cases_below, cases = _sums_by_rank(ranks, case, stratum)
    if not (n_pairs := case @ controls) > 0:
        return Measure(np.nan, np.zeros(len(ranks)))
    value = case @ controls_below / n_pairs
    as_case, as_control = controls_below - value * controls, cases - cases_below - value * cases
    return status.measure(value, as_case / n_pairs, as_control / n_pairs)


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
