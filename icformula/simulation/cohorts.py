"""The cohorts of the paper's simulation study, with every setting open to change."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from icformula.design.nested import NestedCaseControl
from icformula.errors import ArgumentError, check_choice, check_count, check_fraction
from icformula.limits import MAX_SEED, MAX_SIMULATED_SUBJECTS
from icformula.simulation.follow_up import (
    CumulativeHazard,
    Schedule,
    bracket,
    draw_controls,
    draw_sample,
)
from icformula.utils.arrays import Floats

_X_Z_CORRELATION = 0.2
_MOST_VISITS = 200


def simulate(
    n: int = 1000,
    *,
    covariates: Literal["X+Z", "X"] = "X+Z",
    beta: float = 0.3,
    gamma: float = 0.5,
    rho: float = 0.95,
    p_c: float | None = 0.2,
    q_s: float = 0.2,
    q_c: float = 1.0,
    controls: int = 0,
    groups: int = 1,
    caliper: float = np.inf,
    cumulative_hazard: CumulativeHazard | None = None,
    visits: int | Sequence[float] = 12,
    attendance: float = 0.8,
    jitter: float = 1 / 3,
    complete: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a case-cohort study under proportional hazards, as in section 6 of the paper.

    Parameters
    ----------
    n : int
        The size of the cohort.
    covariates : {"X+Z", "X"}
        The expensive X, with or without a cheap Z. Both are standard normal, correlated 0.2.
    beta, gamma : float
        The log hazard ratios of X and Z.
    rho : float
        The correlation of X with its auxiliary Xstar, which is X plus noise. 0 is pure noise.
    p_c : float or None
        The expected share of cases. It sets the end of the study or, if `visits` lists times,
        scales the baseline. None, with listed times, leaves the baseline as it is.
    q_s, q_c : float
        The chance of being in the subcohort, and of a case outside it being sampled.
    controls : int
        If above 0, the sample is nested case-control, with this many controls for each case.
        `q_s` and `q_c` are then not used.
    groups : int
        Controls are matched within this many groups of equal size, made from Z.
    caliper : float
        And they are within this distance of their case's Z.
    cumulative_hazard : callable, optional
        The cumulative baseline hazard, as a function of an array of times. By default 0.2 t^2.
    visits : int or sequence of float
        A number of evenly spaced visits, or their times.
    attendance : float
        The chance that a visit is kept.
    jitter : float
        The most that a visit is early or late, as a share of the shortest gap between visits.
    complete : bool
        Keep X outside the sample too, to compare with a fully measured cohort.
    seed : int

    Returns
    -------
    pandas.DataFrame
        Columns L, R, X, Z, Xstar, subcohort and sampled. Its ``attrs`` hold the ``formula``, the
        ``design``'s arguments and the true ``coefficients``. With `controls`, the column group
        replaces subcohort, and ``design`` is the :class:`NestedCaseControl` itself.

    See Also
    --------
    study : Analyses many such cohorts.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate(n=2000, q_s=0.1, seed=1)
    >>> cohort.attrs["formula"]
    'Surv_ic(L, R) ~ X + Z | aux(Xstar)'
    """
    check_count("n", n, 1, MAX_SIMULATED_SUBJECTS)
    check_count("seed", seed, 0, MAX_SEED)
    check_choice("covariates", covariates, ["X+Z", "X"])
    nested = _nested_design(controls, groups, caliper, covariates)
    for name, value, most in [("beta", beta, 10), ("gamma", gamma, 10), ("rho", rho, 1)]:
        if not isinstance(value, Real) or not -most <= value <= most:
            raise ArgumentError(f"{name} must be a number from {-most} to {most}, not {value!r}.")
    coefficients = (
        {"X": float(beta), "Z": float(gamma)} if covariates == "X+Z" else {"X": float(beta)}
    )
    gamma = coefficients.get("Z", 0.0)
    spread = np.sqrt(beta**2 + gamma**2 + 2 * _X_Z_CORRELATION * beta * gamma)
    baseline = cumulative_hazard or _paper_baseline
    if not callable(baseline):
        raise ArgumentError("cumulative_hazard must be a function, such as lambda t: 0.2 * t**2.")
    plan: Any = visits if isinstance(visits, Integral) else tuple(np.ravel(visits).tolist())
    calibrate = _calibrate.__wrapped__ if cumulative_hazard else _calibrate
    schedule, scale = calibrate(baseline, spread, p_c, plan, attendance, jitter)

    rng = np.random.default_rng(seed)
    x, other, noise = rng.standard_normal((3, n))
    z = _X_Z_CORRELATION * x + np.sqrt(1 - _X_Z_CORRELATION**2) * other
    auxiliary = np.sign(rho) * x + np.sqrt(1 / rho**2 - 1) * noise if rho else noise
    times, attended = schedule.draw(rng, n)
    threshold = rng.standard_exponential(n) / (scale * np.exp(beta * x + gamma * z))
    left, right = bracket(times, attended, baseline(times) >= threshold[:, None])
    if nested is None:
        subcohort, sampled = draw_sample(rng, np.isfinite(right), q_s, q_c)
        of_design: dict[str, Any] = {"subcohort": subcohort}
    else:
        group = np.argsort(np.argsort(z)) * groups // n
        sampled, of_design = (
            draw_controls(
                rng,
                left,
                right,
                controls,
                lambda k: (group == group[k]) & (abs(z - z[k]) <= caliper),
            ),
            {"group": group},
        )

    columns = {"L": left, "R": right, "X": x if complete else np.where(sampled, x, np.nan)}
    columns |= {"Z": z} if "Z" in coefficients else {}
    cohort = pd.DataFrame(columns | {"Xstar": auxiliary, **of_design, "sampled": sampled})
    cohort.attrs = {
        "formula": f"Surv_ic(L, R) ~ {' + '.join(coefficients)} | aux(Xstar)",
        "design": nested
        or {"q_s": float(q_s), "q_c": float(q_c), "sampled": "sampled", "expensive": "X"},
        "coefficients": coefficients,
    }
    return cohort


def _nested_design(
    controls: int, groups: int, caliper: float, covariates: str
) -> NestedCaseControl | None:
    check_count("controls", controls, 0, MAX_SIMULATED_SUBJECTS)
    check_count("groups", groups, 1, MAX_SIMULATED_SUBJECTS)
    is_matched = groups > 1 or caliper != np.inf
    if is_matched and (controls == 0 or covariates == "X"):
        raise ArgumentError('groups and caliper match on Z. Give controls, and covariates="X+Z".')
    if controls == 0:
        return None
    return NestedCaseControl(
        controls,
        match="group" if groups > 1 else None,
        caliper=None if caliper == np.inf else {"Z": caliper},
        sampled="sampled",
        expensive="X",
    )


def _paper_baseline(times: Floats) -> Floats:
    return 0.2 * times**2


@lru_cache(maxsize=256)  # a study asks again and again; but a user's function may change
def _calibrate(
    baseline: CumulativeHazard,
    spread: float,
    p_c: float | None,
    visits: int | Sequence[float],
    attendance: float,
    jitter: float,
) -> tuple[Schedule, float]:
    """The schedule, and a factor on the baseline, that give the case rate."""
    from scipy.optimize import brentq

    counted = isinstance(visits, Integral)
    if isinstance(visits, Integral):
        check_count("visits", visits, 1, _MOST_VISITS)
        times = np.arange(1, int(visits) + 1) / (int(visits) + 1)
    else:
        times = np.asarray(visits, dtype=float)

    def setting(size: float) -> tuple[Schedule, float]:
        return Schedule(
            times * (size if counted else 1), attendance, jitter
        ), 1 if counted else size

    def excess(log_size: float) -> float:
        schedule, scale = setting(np.exp(log_size))
        return schedule.case_rate(lambda t: scale * baseline(t), spread) - (p_c or 0)

    log_size = 0.0
    if counted or p_c is not None:
        check_fraction("p_c", p_c)
        with np.errstate(over="ignore"):
            if not excess(-30) < 0 < excess(30):
                raise ArgumentError(
                    f"No study of these visits and this baseline reaches p_c={p_c}."
                )
            log_size = brentq(excess, -30, 30, xtol=1e-9)
    schedule, scale = setting(np.exp(log_size))
    if not np.all(np.diff(baseline(schedule.times), prepend=0) >= 0):
        raise ArgumentError("cumulative_hazard must be non-negative and never decrease.")
    return schedule, scale
