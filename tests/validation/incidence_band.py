"""The coverage of turnbull's band for a cumulative incidence, in stratified case-cohort studies."""

import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import icformula as icf
from tests.validation import generators as g
from tests.validation.after_the_fit import NORMAL, covers
from tests.validation.common import options, publish, span
from tests.validation.log_rank import N, stratified_sample
from tests.validation.manuscript import visits

FORMULA = 'Surv_ic(L, R, cause=cause, of="ill") ~ I(X > 0)'
# Where visits are shared, the data show the curve only at them.
TIMES = {
    "exact times": (0.5, 0.75, 0.95),
    "4 shared visits": (0.5, 0.75, 0.95),
    "8 irregular visits": (0.5, 0.75, 0.95),
    "3 rounds of visits": (1 / 3, 2 / 3, 1.0),
}


def scales(x):
    """Cumulative hazards are the first times t² for illness, and the second times t for death."""
    return 0.25 * np.exp(0.5 * x), 0.4 * np.exp(0.3 * x)


@cache
def truth(times):
    t, (ill, death) = np.linspace(0, 1, 2001), scales(NORMAL[100::200, None])
    risks = cumulative_trapezoid(2 * ill * t * np.exp(-ill * t**2 - death * t), t, initial=0)
    return np.array([np.interp(times, t, half.mean(axis=0)) for half in np.split(risks, 2)])


def replicate(schedule, seed):
    rng = np.random.default_rng(seed)
    table = g.covariates(rng, N)
    ill, death = rng.standard_exponential((2, N)) / scales(table.X.to_numpy())
    table = table.assign(**visits(rng, np.minimum(np.sqrt(ill), death), schedule))
    cause = np.select([np.isinf(table.R), np.sqrt(ill) < death], ["none", "ill"], "death")
    table, design = stratified_sample(rng, table.assign(cause=cause), cause == "ill")
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        curves = icf.turnbull(FORMULA, table, design, times=TIMES[schedule], kind="risk")
    expected = truth(TIMES[schedule])
    return covers(curves, expected), curves["estimate"].values - expected


def main():
    args, rows = options(__doc__, replicates=600), []
    for schedule in TIMES:
        tasks = (joblib.delayed(replicate)(schedule, seed) for seed in range(args.replicates))
        coverage, bias = np.mean(joblib.Parallel(args.jobs)(tasks), axis=0)
        measures = {"Mean coverage": f"{coverage.mean():.3f}", "Its range": span(coverage)}
        rows.append({"Follow-up": schedule, **measures, "Bias": span(bias)})
    publish(args, "validation.md", "incidence band", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
