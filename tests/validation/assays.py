"""Detection limits and batches: bias, coverage, and the note on cases who were assayed later."""

import warnings

import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g

BETA = 0.5
DESIGN = icf.CaseCohort(q_s=0.12, subcohort="subcohort")


def study(rng, n=3000, q_s=0.12):
    """About 300 cases and 320 sampled non-cases. The laboratory measures exp(X)."""
    table = g.covariates(rng, n)
    times = g.event_times(rng, (BETA * table.X + 0.3 * table.Z).to_numpy(), scale=0.02, shape=1.0)
    table = table.assign(**g.observe(rng, times, end=5, n_visits=5), subcohort=rng.random(n) < q_s)
    table["sampled"] = table.subcohort | np.isfinite(table.R)
    return table.assign(X=table.X.where(table.sampled), proxy=np.exp(table.Xstar))


def on_plates(rng, table, wells, sd=0.5):
    """Cases tend to come late, so the plates' shares of them run from about 0.2 to 0.8."""
    sample = table[table.sampled]
    order = (0.8 * np.isfinite(sample.R) + rng.standard_normal(len(sample))).rank().astype(int) - 1
    n_plates = round(len(sample) / wells)
    plate = order * n_plates // len(sample)
    return table.assign(
        plate=plate + 1, shift=pd.Series(rng.normal(0, sd, n_plates)[plate], sample.index)
    )


def first_term(terms, table, design=DESIGN, stand_in="X=Xstar", **options):
    """The error and the standard error of the first coefficient, by estimator."""
    formula = f"Surv_ic(L, R) ~ {terms} + Z | aux({stand_in})" + options.pop("more", "")
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        try:
            fit = icf.Model(formula, table, design).fit(**{"variance": "sandwich", **options})
        except (icf.ConvergenceError, icf.DataError):
            return np.full((2, 1), np.nan)
    first = fit.estimates.isel(term=0)
    return np.array([first["estimate"] - BETA, first["se"]])
