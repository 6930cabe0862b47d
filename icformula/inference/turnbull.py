"""Turnbull's survival curve, with weights and delayed entry. For exact times it is Kaplan-Meier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.utils.arrays import Floats, Ints

CERTAIN = 20.0  # a cumulative hazard that leaves no survivor
_EM_STEPS = 50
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
        exposure = _difference(survived, entered, size)

        variances = []
        for own in np.array_split(steps, 1 + len(steps) * sampling.n_subjects // _CELLS_AT_ONCE):
            levers = solver.solve(_difference(own, np.full(len(own), origin), size).T.toarray())
            values = -(exposure @ levers)
            values[event] += slope[:, None] * (rise @ levers)
            variances.append(np.sum(sampling.influence(values, rows) ** 2, axis=0))
        return np.concatenate(variances)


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
    from scipy.optimize import minimize

    entered, survived, failed = _places(outcomes, ends)
    opened, case_weights = survived[outcomes.is_event], weights[outcomes.is_event]

    def over_ranges(start: Ints, stop: Ints, values: Floats) -> Floats:
        """For each jump, the sum of the values whose range covers it."""
        size = len(ends) + 1
        return np.cumsum(np.bincount(start, values, size) - np.bincount(stop, values, size))[:-1]

    def interval_risks(jumps: Floats) -> Floats:
        cumulative = np.append(0, np.cumsum(jumps))
        return -np.expm1(cumulative[opened] - cumulative[failed]) + 1e-12

    exposure = np.maximum(over_ranges(entered, survived, weights), 0)
    at_risk = exposure + over_ranges(opened, failed, case_weights)
    jumps = np.full(len(ends), 0.5 / len(ends))
    for _ in range(_EM_STEPS):
        jumps *= over_ranges(opened, failed, case_weights / interval_risks(jumps)) / at_risk
    # Where nobody is known to have survived, the jump is infinite.
    is_final = exposure <= 1e-9 * at_risk
    jumps[is_final] = 2 * CERTAIN

    # EM finishes slowly, so L-BFGS-B takes over, on variables of about equal curvature.
    scale = 1 / np.sqrt(over_ranges(opened, failed, case_weights / interval_risks(jumps) ** 2))

    def loss(scaled: Floats) -> tuple[float, Floats]:
        risks = interval_risks(scaled * scale)
        slope = exposure - over_ranges(opened, failed, case_weights * (1 - risks) / risks)
        return float(exposure @ (scaled * scale) - case_weights @ np.log(risks)), slope * scale

    bounds = np.column_stack([is_final, np.ones(len(ends))]) * 2 * CERTAIN / scale[:, None]
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-14, "gtol": 1e-6}
    best = minimize(
        loss, jumps / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best.x * scale
