"""Derives the critical values of Turnbull's band, and measures the band's coverage."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, stats

import icformula as icf
from tests.validation import generators as g
from tests.validation.after_the_fit import NORMAL, covers
from tests.validation.common import options, publish, span
from tests.validation.manuscript import SCHEDULES, cohort

LEVELS = np.array([0.8, 0.9, 0.95, 0.99])
TIMES, SINCE = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.95]), 0.4


def isotonic_points(replicates, size=2000):
    """Quantiles of |error| / se at the middle of an isotonic regression on a straight line.

    The se is that of the mean of the step that holds the middle, as if its place were known. In
    large samples the law depends on neither the slope nor the noise, and Turnbull's curve for
    current-status data is such a regression.
    """
    rng, line, errors = np.random.default_rng(0), np.linspace(-3, 3, size), []
    for _ in range(replicates):
        fitted = optimize.isotonic_regression(line + rng.standard_normal(size)).x
        height = fitted[size // 2]
        errors.append(abs(height - line[size // 2]) * np.sqrt(np.sum(fitted == height)))
    return np.quantile(errors, LEVELS)


def nearest_t(points):
    """The multiple of Student's t that is exact at 95%, with the df that best fits the shape."""
    ratios = {df: points / stats.t.ppf(0.5 + LEVELS / 2, df) for df in range(3, 31)}
    df = min(ratios, key=lambda df: np.ptp(ratios[df]))
    return ratios[df][LEVELS == 0.95].item(), df


def replicate(schedule, seed):
    table = cohort(np.random.default_rng(seed), lambda t: 0.6 * t.X + 0.5 * t.Z, schedule)
    # Given X, the linear predictor is normal with the mean 0.7 X and the SD 0.49.
    predictor = np.add.outer(0.7 * NORMAL[100::200], 0.5 * np.sqrt(0.96) * NORMAL[100::200])
    found = {}
    for name, since in [("From the start", 0), (f"With `since={SINCE}`", SINCE)]:
        times = TIMES[since < TIMES]
        survival = np.exp(
            -0.15 * np.multiply.outer(np.exp(predictor), np.append(since, times) ** 2)
        )
        survival = survival.reshape(2, -1, len(times) + 1).mean(axis=1)
        with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
            curves = icf.turnbull(
                "Surv_ic(L, R) ~ I(X > 0)", table, g.case_cohort(None), times=times, since=since
            )
        found[name] = covers(curves, survival[:, 1:] / survival[:, :1])
    return found


def main():
    args = options(__doc__, replicates=300)
    points = isotonic_points(100_000)
    print("Points at", LEVELS, "are", points.round(3))
    print("They are nearest to {:.3f} times t with {} df.".format(*nearest_t(points)))
    rows = []
    for schedule in SCHEDULES:
        tasks = (joblib.delayed(replicate)(schedule, seed) for seed in range(args.replicates))
        runs = joblib.Parallel(args.jobs)(tasks)
        coverage = {name: span(np.mean([run[name] for run in runs], axis=0)) for name in runs[0]}
        rows.append({"Follow-up": schedule, **coverage})
    publish(args, "validation.md", "turnbull band", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
