"""Coverage of pooled estimates, attributable fractions and controlled risks; and false alarms."""

import warnings
from itertools import chain, permutations

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import icformula as icf
from icformula.centres.meaning import _has_larger_numbers
from tests.validation import generators as g
from tests.validation.common import options, publish

SIZES = (600, 700, 800, 1000, 1000, 1200, 1500, 2000)
FORMULA = "Surv_ic(L, R) ~ X + Y + Z | aux(X=Xstar)"
TAU = {"X": 0.0, "Z": 0.1, "Y": 0.25}  # the SD of the centres' true coefficients
NORMAL = stats.norm.ppf((np.arange(400) + 0.5) / 400)
SMOKER, ARM, BY_ARM = 0.6, -0.4, -0.5  # log hazard ratios


def consortium(seed, sizes=SIZES):
    """X and Y are expensive. The sampling strata are groups within regions of several centres."""
    rng, tables = np.random.default_rng(seed), []
    for k, size in enumerate(sizes):
        table = g.covariates(rng, size).assign(centre="ABCDEFGH"[k], region=k % 2)
        table["Y"] = rng.standard_normal(size)
        predictor = sum(rng.normal(g.BETA, tau) * table[name] for name, tau in TAU.items())
        times = g.event_times(rng, predictor.to_numpy(), scale=0.12 + 0.04 * (k % 3))
        table = table.assign(**g.observe(rng, times), X=table.X + 0.1 * k)
        tables.append(g.bernoulli(rng, table, table.group.map(g.BY_GROUP) * (1 + 0.5 * (k % 2))))
    table = pd.concat(tables, ignore_index=True)
    table[["X", "Y"]] = table[["X", "Y"]].where(table.sampled)
    return table, icf.CaseCohort(sampled="sampled", strata=["group", "region"])


def pooled(seed):
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fits = icf.Model(FORMULA, *consortium(seed)).fit_by("centre", variance="sandwich")
        results = [icf.meta_analysis(fits, term) for term in TAU]
    rows = []
    for result, tau in zip(results, TAU.values(), strict=True):
        lower, upper = result.summary()[["lower", "upper"]].to_numpy()[-3:].T
        new_centre = stats.norm(g.BETA, tau or 1e-12)
        row = {
            "Mean I²": result.i2,
            "Bias": result.estimate - g.BETA,
            "Fixed effect": lower[0] < g.BETA < upper[0],
            "Random effects": lower[1] < g.BETA < upper[1],
            "Prediction": new_centre.cdf(upper[2]) - new_centre.cdf(lower[2]),
            "With a note": bool(result.notes),
        }
        rows.append({"Term": result.term, "τ": tau, **row})
    return rows


def trial(seed, n=2500):
    """Smokers have a higher Z, and the vaccine works better at a high X."""
    rng = np.random.default_rng(seed)
    table = g.covariates(rng, n).assign(arm=rng.integers(0, 2, n))
    table["smoker"] = (rng.random(n) < 0.2 + 0.2 * (table.Z > 0)).astype(int)
    times = g.event_times(rng, _predictor(table).to_numpy(), scale=0.15)
    table = table.assign(**g.observe(rng, times))
    table = g.bernoulli(rng, table, table.group.map(g.BY_GROUP))
    return table.assign(X=table.X.where(table.sampled)), g.case_cohort(None, strata="group")


def _predictor(table):
    vaccine = table.arm * (ARM + BY_ARM * table.X)
    return g.BETA * table.X + g.GAMMA * table.Z + SMOKER * table.smoker + vaccine


def true_risk(**values):
    """By time 1, summed over a grid of the covariates."""
    grid = pd.MultiIndex.from_product([NORMAL, NORMAL, [0, 1], [0, 1]]).to_frame(index=False)
    grid.columns = ["X", "other", "smoker", "arm"]
    grid["Z"] = 0.2 * grid.X + np.sqrt(0.96) * grid.other
    chance = 0.2 + 0.2 * (grid.Z > 0)
    weights = np.where(grid.smoker == 1, chance, 1 - chance)
    return np.average(-np.expm1(-0.15 * np.exp(_predictor(grid.assign(**values)))), weights=weights)


FRACTIONS = [{"smoker": 0}, {"X": -1}, {"smoker": 0, "X": -1}]


def truths():
    found = {f"Attributable fraction, {v}": 1 - true_risk(**v) / true_risk() for v in FRACTIONS}
    low, high, placebo = true_risk(X=-1, arm=1), true_risk(X=1, arm=1), true_risk(X=-1, arm=0)
    return found | {
        "Risk at X = -1, arm = 1": low,
        "Risk at X = 1, arm = 1": high,
        "Its difference from X = -1, arm = 0": high - placebo,
        "Its ratio to X = -1, arm = 0": high / placebo,
    }


def standardised(seed):
    """The estimates and limits, in the order of `truths`."""
    table, design = trial(seed)
    model = icf.Model("Surv_ic(L, R) ~ X * arm + Z + smoker | aux(X=Xstar)", table, design)
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = model.fit(variance="sandwich")
        found = [
            fit.attributable_fraction(v, 1, data=table).to_dataarray().values for v in FRACTIONS
        ]
        how = {"at": {"arm": 1}, "reference": {"X": -1, "arm": 0}, "data": table}
        risks = fit.standardized_risk("X", 1, [-1, 1], **how).to_dataarray().values
    return np.array([*found, risks[:, 0, 0], *risks[:, :, 1].T])


def unit_is_noted(rng, skewed, factor):
    """Of eight centres, whose means differ by 0.5 SD and SDs by 20%. The first has another unit."""
    values = rng.normal(rng.normal(0, 0.5, 8), rng.lognormal(0, 0.2, 8), (200, 8))
    values = np.exp(0.5 * values) if skewed else 50 + 15 * values
    values[:, 0] *= factor
    ranges = np.percentile(values, [10, 90], axis=0).T
    return any(_has_larger_numbers(*pair) for pair in permutations(ranges, 2))


def units(replicates=4000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"Variable": shape}
        | {
            name: f"{np.mean([unit_is_noted(rng, skewed, times) for _ in range(replicates)]):.4f}"
            for name, times in {"One unit": 1, "Times 2.2": 2.2, "Times 10": 10}.items()
        }
        for shape, skewed in {"normal": False, "log-normal": True}.items()
    )


def main():
    args = options(__doc__, replicates=500)
    parallel, seeds = joblib.Parallel(args.jobs), range(args.replicates)
    runs = pd.DataFrame(chain(*parallel(joblib.delayed(pooled)(seed) for seed in seeds)))
    table = runs.groupby(["Term", "τ"], sort=False).mean().map("{:.3f}".format).reset_index()
    publish(args, "validation.md", "centres", table)
    publish(args, "validation.md", "units", units())

    truth = pd.Series(truths())
    runs = parallel(joblib.delayed(standardised)(seed) for seed in seeds)
    estimate, lower, upper = np.transpose(runs, (2, 0, 1))
    figures = {
        "Truth": truth,
        "Bias": estimate.mean(axis=0) - truth,
        "Coverage": ((lower < truth.to_numpy()) & (truth.to_numpy() < upper)).mean(axis=0),
    }
    table = pd.DataFrame(figures).map("{:.3f}".format).rename_axis("Quantity").reset_index()
    publish(args, "validation.md", "set values", table)


if __name__ == "__main__":
    main()
