"""Standard errors from draws that stop early, beside those from fully converged draws."""

import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula.inference import refits
from tests.helpers import CUBIC, DESIGN, FORMULA
from tests.validation import generators as g
from tests.validation import hard_cohorts
from tests.validation.common import options, publish


def paper(n, seed):
    return icf.Model(FORMULA, icf.simulate(n, seed=seed), DESIGN, baseline=CUBIC)


def hard(kind, seed):
    how = hard_cohorts.DESIGNS[seed % 3], list(hard_cohorts.FAMILIES)[seed % 2]
    table, design, target = hard_cohorts.cohort(kind, *how, seed)
    measured = table.assign(X=table.X.where(table.sampled))
    return icf.Model(f"{target} | aux(Xstar)", measured, design, family=how[1])


def few_carriers(n, n_carriers, formula, seed):
    """Many events, and a cheap exposure that few have."""
    rng = np.random.default_rng(seed)
    table = g.covariates(rng, n).assign(carrier=1.0 * (np.arange(n) >= n - n_carriers))
    times = g.event_times(rng, g.predictor(table) + table.carrier.to_numpy(), scale=0.3)
    table = g.bernoulli(rng, table.assign(**g.observe(rng, times)), 0.25)
    return icf.Model(formula, table.assign(X=table.X.where(table.sampled)), g.case_cohort(0.25))


def with_deaths(seed):
    table = icf.datasets.load_synthetic_dementia(1500, seed=seed)
    return icf.Model(table.attrs["formula"], table, icf.CaseCohort(**table.attrs["design"]))


SIZES = {f"the paper's, n = {n:,}": partial(paper, n) for n in (250, 1000, 4000, 20_000, 100_000)}
SETTINGS = {name: partial(g.model, name, 1500) for name in g.SETTINGS}
HARD = {kind: partial(hard, kind) for kind in hard_cohorts.KINDS}
RARE = {
    f"{k} carriers in {n:,}": partial(few_carriers, n, k, "Surv_ic(L, R) ~ X + Z + carrier")
    for n, k in [(10_000, 12), (10_000, 120)]
}
RARE["by period"] = partial(few_carriers, 800, 30, "Surv_ic(L, R) ~ X + carrier:period(0.6)")
MODELS = RARE | SIZES | SETTINGS | HARD | {"illness-death": with_deaths}


@contextmanager
def converged_draws():
    tight = dict.fromkeys(refits._TOLERANCES, 1e-10)
    in_double = mock.patch.object(refits.Refit, "precision", np.float64)
    with mock.patch.dict(refits._TOLERANCES, tight), in_double:
        yield


def errors_of_draws(model, seed, draws=500):
    """The largest relative error in the standard error of a coefficient, and of a log hazard."""
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        usual = model.fit(draws, seed, progress=False)
        with converged_draws():
            tight = model.fit(draws, seed, progress=False)
        frame, outcomes = model._frame[model.weights > 0], model._cohort.outcomes
        times = np.quantile(outcomes.right[outcomes.is_event], [0.25, 0.75])
        risks = [own.predict(frame[:3], times, kind="cumulative_hazard") for own in (usual, tight)]
    widths = [np.log(own["upper"] / own["lower"]) for own in risks]
    pairs = [(usual.estimates["se"], tight.estimates["se"]), widths]
    return [float(abs(own / exact - 1).max()) for own, exact in pairs]


def replicate(name, seed):
    try:
        return errors_of_draws(MODELS[name](seed), seed)
    except (icf.DataError, icf.ConvergenceError):
        return [np.nan, np.nan]


def main():
    args, rows = options(__doc__, replicates=6), []
    groups = {name: [name] for name in [*SIZES, "illness-death"]}
    groups |= {"each design": SETTINGS, "each hard cohort": HARD, "12 to 120 carriers": RARE}
    for label, names in groups.items():
        cases = [(name, seed) for name in names for seed in range(args.replicates)]
        errors = np.array(joblib.Parallel(args.jobs)(joblib.delayed(replicate)(*c) for c in cases))
        row = {"Cohorts": label, "Fits": len(errors), "Refused": np.isnan(errors).all(axis=1).sum()}
        for name, own in zip(["Coefficients", "Cumulative hazards"], errors.T, strict=True):
            row[name] = f"{np.nanmedian(own):.3%} ({np.nanmax(own):.3%})"
        rows.append(row)
    publish(args, "validation.md", "draws", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
