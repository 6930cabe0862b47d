"""A synthetic cohort shaped like the paper's ARIC example. It holds no real person's data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from icformula.errors import check_count
from icformula.limits import MAX_SEED, MAX_SIMULATED_SUBJECTS
from icformula.simulation.follow_up import Schedule, bracket, draw_sample
from icformula.utils.arrays import Floats, Mask

# The update estimates of the paper's Table 3. Every other number here is our own choice.
_COEFFICIENTS = {
    "hdl": -0.0268,
    "cholesterol": 0.0044,
    "bmi": 0.1153,
    "smoker": -0.3042,
    "age": 0.0105,
    "center[T.F]": -0.2116,
    "center[T.W]": 0.0780,
}
_TYPICAL = np.array([58, 208, 26, 0, 49.5, 0, 0])
_YEARLY_HAZARD = 0.00675  # of a typical woman; gives about 200 cases among 2,799
_SCHEDULE = Schedule(np.array([3.0, 6.0, 9.0]), attendance=0.9, jitter=0.1)
_FIRST_ENROLMENT = np.datetime64("1987-01-01")
_DAYS_PER_YEAR = 365.25


def load_synthetic_aric(
    n: int = 2799,
    *,
    q_s: float = 0.1,
    q_c: float = 1.0,
    visits: bool = False,
    complete: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Generate a **synthetic** diabetes cohort, shaped like the ARIC example in the paper.

    The real ARIC data are not public, and none is used. The size, the three-yearly visits, the
    sampling and the effects follow section 7 and Table 3 of the paper; the distributions of the
    covariates are our own. HDL cholesterol is the expensive variable.

    Parameters
    ----------
    n, q_s, q_c, complete, seed
        As in :func:`~icformula.simulate`, so that this can be a study's `generator`.
    visits : bool
        Return a row per scheduled visit, for :func:`~icformula.intervals_from_visits`, with the
        dates ``enrolled`` and ``visit_date``, and ``diabetes``, which is missing at a missed visit.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``L`` and ``R`` in years, ``hdl`` and ``cholesterol`` in mg/dL, ``bmi``,
        ``smoker``, ``age``, ``center``, ``subcohort`` and ``sampled``, with the same ``attrs`` as
        :func:`~icformula.simulate`.

    Examples
    --------
    >>> import icformula as icf
    >>> len(icf.datasets.load_synthetic_aric())
    2799
    """
    check_count("n", n, 1, MAX_SIMULATED_SUBJECTS)
    check_count("seed", seed, 0, MAX_SEED)
    rng = np.random.default_rng(seed)
    cohort = _covariates(rng, n)
    centers = [cohort["center"] == "F", cohort["center"] == "W"]
    matrix = np.column_stack([cohort[list(_COEFFICIENTS)[:5]], *centers]).astype(float)
    hazard = _YEARLY_HAZARD * np.exp((matrix - _TYPICAL) @ list(_COEFFICIENTS.values()))
    years, attended = _SCHEDULE.draw(rng, n)
    days = np.round(years * _DAYS_PER_YEAR)
    diabetic = days / _DAYS_PER_YEAR >= (rng.standard_exponential(n) / hazard)[:, None]
    left, right = bracket(days / _DAYS_PER_YEAR, attended, diabetic)
    cohort["subcohort"], cohort["sampled"] = draw_sample(rng, np.isfinite(right), q_s, q_c)
    cohort["hdl"] = cohort["hdl"].where(complete | cohort["sampled"])

    if visits:
        cohort = _by_visit(cohort, rng, days, attended, diabetic)
    else:
        cohort.insert(1, "L", left)
        cohort.insert(2, "R", right)
    cohort.attrs = {
        "source": "synthetic, shaped like the ARIC example of Zhou and Wong",
        "formula": "Surv_ic(L, R) ~ hdl + cholesterol + bmi + smoker + age + center",
        "design": {"q_s": float(q_s), "q_c": float(q_c), "sampled": "sampled", "expensive": "hdl"},
        "coefficients": dict(_COEFFICIENTS),
    }
    return cohort


def _covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    weight, lipid, hdl_noise = rng.standard_normal((3, n))
    smoker = rng.random(n) < 0.25
    columns = {
        "id": np.arange(1, n + 1),
        "hdl": np.round(57 * np.exp(0.27 * (0.92 * hdl_noise - 0.38 * weight) - 0.07 * smoker)),
        "cholesterol": np.round(208 + 38 * (0.99 * lipid + 0.12 * weight)),
        "bmi": np.round(25.6 * np.exp(0.19 * weight), 1),
        "smoker": smoker.astype(int),
        "age": rng.integers(45, 55, n),
        "center": pd.Categorical.from_codes(rng.choice(3, n, p=[0.36, 0.31, 0.33]), list("MFW")),
    }
    return pd.DataFrame(columns)


def _by_visit(
    cohort: pd.DataFrame, rng: np.random.Generator, days: Floats, attended: Mask, diabetic: Mask
) -> pd.DataFrame:
    n, n_visits = days.shape
    enrolled = np.repeat(_FIRST_ENROLMENT + rng.integers(0, 3 * 365, n), n_visits)
    table = cohort.loc[cohort.index.repeat(n_visits)].reset_index(drop=True)
    table.insert(1, "enrolled", enrolled)
    table.insert(2, "visit_date", enrolled + days.ravel().astype(int))
    table.insert(3, "diabetes", pd.Series(diabetic.ravel(), dtype="Int64").where(attended.ravel()))
    return table
