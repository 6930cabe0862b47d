"""Pointwise intervals for Turnbull's curve, or for a cumulative incidence."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from icformula.design.sampling import KNOWN, Sampling
from icformula.engine.outcomes import DAY_ZERO
from icformula.inference.turnbull import CERTAIN, Turnbull, factorised, sparse_rows, total_at_risk
from icformula.inference.wald import critical_value, log_interval
from icformula.utils.arrays import Floats, Ints

# Fitted to simulated isotonic regressions by tests/validation/turnbull_band.py.
ERROR_SCALE, ERROR_DF = 0.89, 7
_MOST_CHECKPOINTS = 200  # this only bounds the work
_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class TurnbullBand:
    curve: Turnbull
    sampling: Sampling
    rows: Ints  # the cohort's row behind each of the curve's

    def hazard(self, since: float, times: Floats, level: float) -> Floats:
        """Estimate, lower and upper limit of the cumulative hazard from `since` to each time.

        A cumulative hazard cannot fall. So a later upper limit also holds at an earlier time, and
        an earlier lower limit at a later one. They are compared at the curve's own jumps too, so
        that the band hardly depends on which times were asked for.
        """
        if DAY_ZERO in self.curve.ends[:1]:  # the risk at time 0 includes events on day 0
            times = np.maximum(times, DAY_ZERO)
        jumps = self.curve.ends[self.curve.ends > since]
        checkpoints = jumps[:: 1 + len(jumps) // _MOST_CHECKPOINTS]
        before_events = np.nextafter([self._first_opening(since)] * bool(len(jumps)), 0)
        grid = np.unique(np.concatenate([[since], times, checkpoints, before_events]))
        grid = grid[grid >= since]
        lower, upper = self._limits(since, grid, level)
        lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
        estimate = self.curve.hazard(grid) - self.curve.hazard(np.array([since])) * (since > 0)
        ends = np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
        ends = np.where(grid > since, ends, 0)
        return np.where(times >= since, ends[:, np.searchsorted(grid, times)], np.nan)

    def _limits(self, since: float, times: Floats, level: float) -> tuple[Floats, Floats]:
        """Each time by itself."""
        cumulative, (first, last) = self.curve.cumulative, self._origins(since)
        earliest, latest = self._steps(times)
        # After a jump to certainty there is no variance, so the last finite step gives the limit.
        earliest = np.minimum(earliest, np.searchsorted(cumulative, cumulative[last] + CERTAIN) - 1)
        # Once an event may have happened, the curve may have left the step on which it started.
        has_left = times > self._first_opening(since)
        latest = np.maximum(latest, np.minimum(first + has_left, len(cumulative) - 1))
        origins, steps = np.repeat([last, first], len(times)), [np.maximum(earliest, last), latest]
        limits = self._interval(origins, np.concatenate(steps), level)
        lower, upper = limits[1, : len(times)], limits[2, len(times) :]
        # Seeing no event still leaves room for -log(alpha / 2) expected ones.
        if (unseen := (latest <= first) & (times > since)).any():
            upper[unseen] = -np.log(0.5 - level / 2) / self._effective_size(since, times[unseen])
        return lower, upper

    def _first_opening(self, since: float) -> float:
        """The earliest left end among the events that may have come after `since`."""
        outcomes = self.curve.outcomes
        return outcomes.left[outcomes.is_event & (outcomes.right > since)].min(initial=np.inf)

    def _origins(self, since: float) -> tuple[int, int]:
        """The two steps between which the curve may be at `since`."""
        curve, outcomes = self.curve, self.curve.outcomes
        if since <= outcomes.entry.min():
            return 0, 0
        (first,), (last,) = self._steps(np.array([since]))
        if first < len(curve.ends) and curve.ends[first] <= since:
            # That jump is over, unless an event that it explains may have come after `since`.
            first += curve.jumps[first] > CERTAIN or self._first_opening(since) >= curve.ends[first]
        return first, last

    def _critical_value(self, level: float) -> float:
        """The normal one, unless the data chose where the curve jumps, as irregular visits do.

        The estimate's error over its standard error then has the law that it has in isotonic
        regression, with longer tails. A multiple of Student's t is close to that law.
        """
        if len(self.curve.jumps) == self.curve.n_candidates:
            return critical_value(level)
        return ERROR_SCALE * float(stdtrit(ERROR_DF, 0.5 + level / 2))

    def _steps(self, times: Floats) -> tuple[Ints, Ints]:
        """The two steps between which the curve may be at each time. Mostly they are the same.

        A step's height is known from the visits that fall on it. Before those, the step below may
        hold instead, and after them the step above. That widens the band between the rounds of
        visits, where the data say little. Recorded times leave doubt only within their rounding.
        """
        step = np.searchsorted(self.curve.ends, times, side="right")
        if self.curve.outcomes.is_ordered:
            return step, step + (times > np.append(self.curve.starts, np.inf)[step])
        steps, position = np.unique(step, return_inverse=True)
        first, last = np.array([self._visited(k) for k in steps]).T[:, position]
        earliest, latest = step - (times < first), step + (times > last)
        return np.maximum(earliest, 0), np.minimum(latest, len(self.curve.ends))

    def _visited(self, step: int) -> tuple[float, float]:
        """The stretch of time that a step's visits cover, without strays from another round.

        Evenly spread visits reach exactly two median absolute deviations from their median.
        """
        visits, edges = self._visits
        on_step = visits[edges[step] : edges[step + 1]]
        if len(on_step) == 0:
            return np.inf, -np.inf
        middle = _median_of_sorted(on_step)
        reach = 2 * _median_of_sorted(np.sort(np.abs(on_step - middle)))
        return max(middle - reach, on_step[0]), min(middle + reach, on_step[-1])

    @cached_property
    def _visits(self) -> tuple[Floats, Ints]:
        """The ends of the events' intervals in order, and where those of each step begin."""
        curve = self.curve
        events = curve.outcomes[curve.outcomes.is_event].expanded()
        visits = np.concatenate([events.left[~events.is_exact], events.right, curve.starts])
        visits.sort()
        return visits, np.searchsorted(visits, np.concatenate([[0], curve.ends, [np.inf]]))

    def _interval(self, origins: Ints, steps: Ints, level: float) -> Floats:
        """The rise of the cumulative hazard from each origin to its step, and its limits."""
        heights = self.curve.cumulative
        distinct, position = np.unique(origins * len(heights) + steps, return_inverse=True)
        origins, steps = np.divmod(distinct, len(heights))
        rise, se = heights[steps] - heights[origins], np.sqrt(self._variances(origins, steps))
        z = self._critical_value(level)
        return np.array(log_interval(rise, se * (rise < CERTAIN), z))[:, position]

    def _variances(self, origins: Ints, steps: Ints) -> Floats:
        """By the sandwich. For exact times without weights, it is Greenwood's formula."""
        curve, sampling = self.curve, self.sampling
        if len(curve.jumps) == 0:
            return np.zeros(len(steps))
        scores, information = curve.derivatives()
        solver, size = factorised(information), scores.shape[1]
        influence, by_cell = sparse_influence(sampling, scores, self.rows)
        if (cluster := sampling.cluster) is not None:
            influence = sparse_rows(cluster.max() + 1, (cluster, 1)).T.tocsr() @ influence
        # The cross-product saves a pass over the subjects for each step, unless it is larger.
        is_small = np.sum(np.diff(influence.indptr) ** 2.0) < influence.nnz * len(steps)
        is_small &= sampling.sets is None
        cross_product = influence.T @ influence if is_small else None

        variances, height = [], size if is_small else max(size, influence.shape[0])
        n_blocks = min(1 + len(steps) * height // _CELLS_AT_ONCE, len(steps))
        for block in np.array_split(np.arange(len(steps)), n_blocks):
            levers = solver.solve(curve.gradients(steps[block]) - curve.gradients(origins[block]))
            levers = np.vstack([levers, by_cell @ levers])
            if sampling.sets is not None:  # a subject is in many sets, so nothing is sparse
                of_subjects = sampling.influence(scores @ levers[:size], self.rows)
                variances.append(np.sum(sampling.by_cluster(of_subjects) ** 2, axis=0))
            elif cross_product is None:
                variances.append(np.sum((influence @ levers) ** 2, axis=0))
            else:
                variances.append(np.sum(levers * (cross_product @ levers), axis=0))
        return np.maximum(np.concatenate(variances), 0)

    def _effective_size(self, since: float, times: Floats) -> Floats:
        """The weight of those who are seen event-free at each time, in units of one case's weight.

        A late entrant counts for the share of the time since `since` that they were followed.
        """
        outcomes, weights = self.curve.outcomes, self.curve.weights
        start = np.maximum(outcomes.entry - since, 0)
        end, elapsed = np.maximum(outcomes.left - since, start), np.maximum(times - since, 1e-300)
        total, missed = total_at_risk(start, end, [weights, weights * start], elapsed)
        cases = outcomes.is_event if outcomes.is_event.any() else np.ones(len(outcomes), bool)
        squares = weights**2 / (1 if outcomes.counts is None else outcomes.counts)
        return np.maximum((total - missed / elapsed) * (weights @ cases) / (squares @ cases), 1)


def sparse_influence(
    sampling: Sampling, values: sparse.csr_array, rows: Ints
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """`Sampling.influence` for sparse values: it is the first result times [identity; second].

    The first has w x for each subject, and then 1 - w in the column of the subject's cell. The
    second has the cells' means.
    """
    n, counts = sampling.n_subjects, sampling.counts
    roots = np.ones(n) if counts is None else np.sqrt(counts)
    subject, members = sampling.subject[rows], np.flatnonzero(sampling.cell != KNOWN)
    by_subject = sparse_rows(n, (subject, sampling.fit_weights[rows] / roots[subject])).T
    totals = by_subject.tocsr() @ values
    if len(members) == 0:
        return totals, totals[:0]
    cell, shape, roots = sampling.cell[members], (n, sampling.n_cells), roots[members]
    shares = roots / np.bincount(cell, roots**2)[cell]
    means = sparse.csr_array((shares, (members, cell)), shape).T.tocsr() @ totals
    of_cell = sparse.csr_array(((1 - sampling.weights[members]) * roots, (members, cell)), shape)
    return sparse.hstack([totals, of_cell], format="csr"), means


def _median_of_sorted(values: Floats) -> float:
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
