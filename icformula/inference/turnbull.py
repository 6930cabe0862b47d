"""Turnbull's survival curve, with weights and delayed entry. For exact times it is Kaplan-Meier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from icformula.design.sampling import KNOWN, Sampling
from icformula.engine.outcomes import Outcomes
from icformula.errors import ConvergenceError
from icformula.utils.arrays import Floats, Ints

CERTAIN = 20.0  # a cumulative hazard that leaves no survivor
_TOLERANCE, _MOST_STEPS = 1e-9, 20_000
_NO_JUMP = 1e-9
_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Turnbull:
    """The cumulative hazard rises by each of `jumps`, somewhere between its start and its end."""

    outcomes: Outcomes
    weights: Floats
    starts: Floats
    ends: Floats
    jumps: Floats
    n_candidates: int  # the places where the data allowed a jump

    @classmethod
    def fit(cls, outcomes: Outcomes, weights: Floats) -> Turnbull:
        left = _left(outcomes)
        # The curve needs to drop only at the first right end after some left end.
        rights = np.unique(outcomes.right[outcomes.is_event])
        after = np.searchsorted(rights, left, side="right")
        ends = rights[np.unique(after[after < len(rights)])]
        lefts = np.sort(left)
        starts = lefts[np.searchsorted(lefts, ends) - 1]
        jumps = _maximize(outcomes, weights, ends) if len(ends) else ends
        used = jumps > _NO_JUMP
        return cls(outcomes, weights, starts[used], ends[used], jumps[used], len(ends))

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

    def variances(self, origin: int, steps: Ints, sampling: Sampling, rows: Ints) -> Floats:
        """Of H[steps] - H[origin], where H is `cumulative`, by the sandwich.

        The places of the jumps count as known. A row adds -(H_left - H_entry) to the
        log-likelihood, and an event adds log(1 - exp(-d)) too, where d = H_right - H_left. With
        g = 1 / (exp(d) - 1), its slope in d is g, and its information is g (1 + g). For exact times
        without weights, this gives Greenwood's formula.
        """
        from scipy.sparse.linalg import splu

        size, event = len(self.jumps) + 1, self.outcomes.is_event
        if size == 1:
            return np.zeros(len(steps))
        entered, survived, failed = _places(self.outcomes, self.ends)
        slope = 1 / np.expm1(
            np.minimum(self.cumulative[failed] - self.cumulative[survived[event]], 700)
        )
        rise = _difference(failed, survived[event], size)
        information = rise.T @ (rise * (self.weights[event] * slope * (1 + slope))[:, None])
        solver = splu((information + 1e-9 * sparse.eye_array(size - 1)).tocsc())
        of_events = sparse.eye_array(len(event), format="csc")[:, np.flatnonzero(event)]
        scores = of_events @ (rise * slope[:, None]) - _difference(survived, entered, size)
        influence, by_cell = sparse_influence(sampling, scores, rows)
        if (cluster := sampling.cluster) is not None:
            members = np.ones(len(cluster)), (cluster, np.arange(len(cluster)))
            influence = sparse.csr_array(members) @ influence
        # The cross-product saves a pass over the subjects for each step, unless it is larger.
        is_small = np.sum(np.diff(influence.indptr) ** 2.0) < influence.nnz * len(steps)
        is_small &= sampling.sets is None
        cross_product = influence.T @ influence if is_small else None

        variances, height = [], size if is_small else max(size, influence.shape[0])
        for block in np.array_split(steps, 1 + len(steps) * height // _CELLS_AT_ONCE):
            levers = solver.solve(_difference(block, np.full(len(block), origin), size).T.toarray())
            levers = np.vstack([levers, by_cell @ levers])
            if sampling.sets is not None:  # a subject is in many sets, so nothing is sparse
                of_subjects = sampling.influence(scores @ levers[: size - 1], rows)
                variances.append(np.sum(sampling.by_cluster(of_subjects) ** 2, axis=0))
            elif cross_product is None:
                variances.append(np.sum((influence @ levers) ** 2, axis=0))
            else:
                variances.append(np.sum(levers * (cross_product @ levers), axis=0))
        return np.maximum(np.concatenate(variances), 0)


def sparse_influence(
    sampling: Sampling, values: sparse.csr_array, rows: Ints
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """`Sampling.influence` for sparse values: it is the first result times [identity; second].

    The first has w x for each subject, and then 1 - w in the column of the subject's cell. The
    second has the cells' means.
    """
    n, counts = sampling.n_subjects, sampling.counts
    counts = np.ones(n) if counts is None else counts
    subject, members = sampling.subject[rows], np.flatnonzero(sampling.cell != KNOWN)
    weights = sampling.fit_weights[rows] / counts[subject]
    totals = sparse.csr_array((weights, (subject, np.arange(len(rows)))), (n, len(rows))) @ values
    cell, shape = sampling.cell[members], (n, sampling.n_cells)
    shares = counts[members] / np.bincount(cell, counts[members])[cell]
    means = sparse.csr_array((shares, (members, cell)), shape).T @ totals
    of_cell = sparse.csr_array((1 - sampling.weights[members], (members, cell)), shape)
    return (sparse.hstack([totals, of_cell]) * np.sqrt(counts)[:, None]).tocsr(), means


def total_at_risk(start: Floats, end: Floats, weights: Floats, times: Floats) -> Floats:
    """For each time, the sum of the weights of the rows with start < time <= end."""
    order = np.argsort(times)
    first, stop = (np.searchsorted(times[order], bound, side="right") for bound in (start, end))
    totals = np.empty(len(times))
    totals[order] = _over_ranges(first, stop, weights, len(times))
    return np.maximum(totals, 0)


def _left(outcomes: Outcomes) -> Floats:
    return np.where(outcomes.is_exact, np.nextafter(outcomes.left, 0), outcomes.left)


def _places(outcomes: Outcomes, ends: Floats) -> list[Ints]:
    """The number of jumps by each row's entry and left end, and by each event's right end."""
    bounds = outcomes.entry, _left(outcomes), outcomes.right[outcomes.is_event]
    return [np.searchsorted(ends, bound, side="right") for bound in bounds]


def _difference(plus: Ints, minus: Ints, size: int) -> sparse.csr_array:
    """The matrix that gives H[plus] - H[minus] from H[1:], since H[0] is 0."""
    signs, rows = np.repeat([1.0, -1.0], len(plus)), np.tile(np.arange(len(plus)), 2)
    return sparse.csr_array((signs, (rows, np.append(plus, minus))), (len(plus), size))[:, 1:]


def _maximize(outcomes: Outcomes, weights: Floats, ends: Floats) -> Floats:
    """The jumps at `ends` that make the data likeliest."""
    entered, survived, failed = _places(outcomes, ends)
    opened, size = survived[outcomes.is_event], len(ends)
    exposure = _over_ranges(entered, survived, weights, size)
    # Where nobody is known to have survived, the jump is infinite. It explains every event whose
    # interval holds it, so those say nothing about the other jumps.
    is_final = _over_ranges(entered, survived, np.ones(len(entered)), size) == 0
    finals_by = np.append(0, np.cumsum(is_final))
    informs = finals_by[failed] == finals_by[opened]
    opened, failed = opened[informs], failed[informs]
    jumps = np.where(is_final, 2 * CERTAIN, 0.0)
    if len(free := np.flatnonzero(_over_ranges(opened, failed, np.ones(len(opened)), size))):
        intervals = np.searchsorted(free, opened), np.searchsorted(free, failed)
        case_weights = weights[outcomes.is_event][informs]
        jumps[free] = _Likelihood(exposure[free], *intervals, case_weights).maximize()
    return jumps


def _over_ranges(start: Ints, stop: Ints, values: Floats, size: int) -> Floats:
    """For each jump, the sum of the values whose range covers it."""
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
        for _ in range(_MOST_STEPS):
            before = jumps
            jumps = jumps * self._covering(self.weights * (1 + self._slopes(jumps))) / at_risk
            jumps = self._isotonic_step(jumps)
            if np.abs(np.cumsum(jumps - before)).max() < _TOLERANCE:
                return jumps
        raise ConvergenceError(f"Turnbull's curve was not found in {_MOST_STEPS:,} steps.")

    def _isotonic_step(self, jumps: Floats) -> Floats:
        """Newton's step for each height of the curve alone, made to rise by isotonic regression."""
        from scipy.optimize import isotonic_regression

        slopes, size = self._slopes(jumps), len(jumps) + 1
        by_height = -np.diff(self._covering(self.weights * slopes) - self.exposure, append=0)
        by_event = self.weights * slopes * (1 + slopes)
        information = sum(np.bincount(end, by_event, size) for end in (self.opened, self.failed))
        information = np.maximum(np.asarray(information)[1:], 1e-9 * self.exposure)
        heights = np.cumsum(jumps) + by_height / information
        heights = np.maximum(isotonic_regression(heights, weights=information).x, 0)
        step = np.diff(heights, prepend=0) - jumps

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
        return _over_ranges(self.opened, self.failed, values, len(self.exposure))
