"""Turnbull's survival curve, with weights and delayed entry. For exact times it is Kaplan-Meier."""

from __future__ import annotations

import numpy as np

from icformula.arrays import Floats, Ints
from icformula.engine.outcomes import Outcomes

_CERTAIN = 40.0  # a jump in the cumulative hazard that leaves no survivor
_EM_STEPS = 50


def turnbull(outcomes: Outcomes, weights: Floats, times: Floats) -> Floats:
    """Survival at `times`. Mass that could lie anywhere in an interval is put at its right end."""
    from scipy.optimize import minimize

    event = outcomes.is_event
    if not event.any():
        return np.ones(len(times))
    left = np.where(outcomes.is_exact, np.nextafter(outcomes.left, 0), outcomes.left)
    # The curve needs to drop only at the first right end after some left end.
    ends = np.unique(outcomes.right[event])
    after = np.searchsorted(ends, left, side="right")
    drops = ends[np.unique(after[after < len(ends)])]
    entered, survived, failed = (
        np.searchsorted(drops, bound, side="right")
        for bound in (outcomes.entry, left, outcomes.right[event])
    )
    opened, case_weights = survived[event], weights[event]

    def over_ranges(start: Ints, stop: Ints, values: Floats) -> Floats:
        """For each drop, the sum of the values whose range covers it."""
        size = len(drops) + 1
        return np.cumsum(np.bincount(start, values, size) - np.bincount(stop, values, size))[:-1]

    def interval_risks(jumps: Floats) -> Floats:
        cumulative = np.append(0, np.cumsum(jumps))
        return -np.expm1(cumulative[opened] - cumulative[failed]) + 1e-12

    exposure = np.maximum(over_ranges(entered, survived, weights), 0)
    at_risk = exposure + over_ranges(opened, failed, case_weights)
    jumps = np.full(len(drops), 0.5 / len(drops))
    for _ in range(_EM_STEPS):
        jumps *= over_ranges(opened, failed, case_weights / interval_risks(jumps)) / at_risk

    # EM finishes slowly, so L-BFGS-B takes over, on variables of about equal curvature.
    scale = 1 / np.sqrt(over_ranges(opened, failed, case_weights / interval_risks(jumps) ** 2))

    def loss(scaled: Floats) -> tuple[float, Floats]:
        risks = interval_risks(scaled * scale)
        slope = exposure - over_ranges(opened, failed, case_weights * (1 - risks) / risks)
        return float(exposure @ (scaled * scale) - case_weights @ np.log(risks)), slope * scale

    bounds = [(0, _CERTAIN / unit) for unit in scale]
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-14, "gtol": 1e-6}
    best = minimize(
        loss, jumps / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    cumulative = np.append(0, np.cumsum(best.x * scale))
    return np.exp(-cumulative[np.searchsorted(drops, times, side="right")])
