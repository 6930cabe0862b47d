"""Cohorts with the faults of real data, crossed with designs and families, for every estimator."""

import itertools
import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span

N = 3000
TRUTH = {"X": 0.5, "Z": 0.3}
SCALE = 0.025  # the baseline's rate: about 13% are cases by the last of five yearly visits
TARGET = "Surv_ic(L, R) ~ X + Z"
ESTIMATORS = ["ipw", "update", "mle"]


def _one_row(values, value):
    return np.r_[value, values[1:]]


def _coded(rng, values, share, code):
    return np.where(rng.random(len(values)) < share, code, values)


# What each kind changes before the events are drawn, and what it changes in the record afterwards.
CAUSES = {
    "skewed cheap covariate": lambda rng, t: {"Z": np.exp(0.8 * t.Z) - 1},
    "1% expensive exposure": lambda rng, t: {
        "X": (x := 1.0 * (t.X > 2.326)),
        "Xstar": np.where(rng.random(N) < 0.01, 1 - x, x),
    },
    "1% cheap exposure": lambda rng, t: {"Z": 1.0 * (t.Z > 2.326)},
    "5% expensive exposure": lambda rng, t: {"X": 1.0 * (t.X > 1.645)},
}
RECORDS = {
    "clean": lambda rng, t: {},
    "one auxiliary value of 30": lambda rng, t: {"Xstar": _one_row(t.Xstar, 30)},
    "5% of the auxiliary coded 99": lambda rng, t: {"Xstar": _coded(rng, t.Xstar, 0.05, 99)},
    "log-normal auxiliary": lambda rng, t: {"Xstar": np.exp(1.2 * t.Xstar)},
    "heavy-tailed auxiliary": lambda rng, t: {"Xstar": np.sinh(2 * t.Xstar)},
    "heavy-tailed auxiliary errors": lambda rng, t: {"Xstar": t.X + 0.3 * rng.standard_t(1.5, N)},
    "one cheap value coded 99": lambda rng, t: {"Z": _one_row(t.Z, 99)},
    "one expensive value of 12": lambda rng, t: {
        "X": t.X.mask(t.index == rng.choice(t.index[t.sampled]), 12)
    },
    "whole years": lambda rng, t: {
        "L": np.minimum(np.ceil(t.time), 5),
        "R": np.where(t.time <= 5, np.ceil(t.time), np.inf),
    },
    "10 strata": lambda rng, t: {},
}
KINDS = [*RECORDS, *CAUSES]
DESIGNS = ["case-cohort", "generalized, estimated", "two-phase, stratified"]
FAMILIES = {"ph": 0.0, "po": 1.0}


def cohort(kind, design, family, seed):
    """The fully measured table, its design, and its formula."""
    rng = np.random.default_rng(seed)
    table = g.covariates(rng, N).assign(centre=np.arange(N) % 10)
    table = table.assign(**CAUSES.get(kind, lambda *_: {})(rng, table))
    predictor = (TRUTH["X"] * table.X + TRUTH["Z"] * table.Z).to_numpy()
    time = g.event_times(rng, predictor, FAMILIES[family], SCALE, shape=1.0)
    table = table.assign(time=time, **g.observe(rng, time, end=5, n_visits=5))
    if kind == "whole years":
        table = table.assign(**RECORDS[kind](rng, table))
    if design == "case-cohort":
        table, sampling = g.bernoulli(rng, table, 0.1), g.case_cohort(0.1)
    elif design == "generalized, estimated":
        table, sampling = g.bernoulli(rng, table, 0.1, 0.5), g.case_cohort(None, None)
    else:
        table = g.bernoulli(rng, table, np.where(table.group == 1, 0.2, 0.08), 0.8)
        sampling = g.two_phase(strata="group")
    table = table.assign(**RECORDS.get(kind, lambda *_: {})(rng, table))
    return table, sampling, TARGET + " + strata(centre)" * (kind == "10 strata")


def quietly(*arguments):
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        return replicate(*arguments)


def replicate(kind, design, family, seed, latent=False):
    """A row for each estimator and quantity, with its error and whether its interval covers."""
    table, sampling, target = cohort(kind, design, family, seed)
    measured = table.assign(X=table.X.where(table.sampled))
    load = SCALE * 3 * np.exp(TRUTH["X"] + TRUTH["Z"])
    true_risk = load / (1 + load) if FAMILIES[family] else -np.expm1(-load)
    rows = []
    models = [(f"{target} | aux(Xstar)", measured, sampling), (target, table)]
    for arguments in [(f"{models[0][0]} | latent(X)", measured, sampling)] if latent else models:
        try:
            fit = icf.Model(*arguments, family=family).fit(variance="sandwich")
        except (icf.DataError, icf.ConvergenceError):
            continue
        summary = fit.summary()
        for estimator in summary.columns.unique(0)[latent:]:
            risk = fit.predict({"X": 1, "Z": 1, "centre": 0}, 3, "risk", estimator=estimator)
            found = {term: summary[estimator].loc[term] for term in TRUTH}
            found["risk"] = {name: values.item() for name, values in risk.items()}
            for (quantity, own), truth in zip(
                found.items(), [*TRUTH.values(), true_risk], strict=True
            ):
                covered = own["lower"] <= truth <= own["upper"] if own["lower"] < np.inf else np.nan
                error = own["estimate"] - truth
                se = own.get("se", np.nan)  # a risk has only its limits
                rows.append((estimator, quantity, error, se, float(covered), bool(fit.notes)))
    return pd.DataFrame(rows, columns=["estimator", "quantity", "error", "se", "covered", "noted"])


def run(kind, replicates, parallel, first_seed=0):
    """Every design and family of one kind. Each cell has its own seeds."""
    cells = list(itertools.product(DESIGNS, FAMILIES))
    tasks = [
        (*cell, first_seed + number * replicates + k)
        for number, cell in enumerate(cells)
        for k in range(replicates)
    ]
    found = parallel(joblib.delayed(quietly)(kind, *task) for task in tasks)
    keyed = {task: own for task, own in zip(tasks, found, strict=True) if len(own)}
    return pd.concat(keyed, names=["design", "family", "seed"]).reset_index()


def table_row(kind, found, n_cohorts):
    def each(values, digits):
        return ", ".join(f"{values[quantity]:.{digits}f}" for quantity in [*TRUTH, "risk"])

    coverage = found.groupby(["estimator", "quantity"])["covered"].mean()
    update = found.query("estimator == 'update'")
    squares = found.assign(square=found.error**2)
    squares = squares.groupby(["estimator", "quantity"])["square"].mean()
    by_cell = update.query("quantity != 'risk'").groupby(["design", "family"])["covered"].mean()
    return {
        "Cohort": kind,
        **{name: each(coverage[name], 3) for name in ESTIMATORS},
        "Update, by design and family": span(by_cell),
        "RE": each(squares["ipw"] / squares["update"], 2),
        "Given": each(update.groupby("quantity")["covered"].count() / n_cohorts, 2),
        "Notes": f"{update['noted'].mean():.3f}",
    }


def main():
    args = options(__doc__, replicates=200)
    parallel, n_cohorts = joblib.Parallel(args.jobs), args.replicates * len(DESIGNS) * len(FAMILIES)
    rows = [
        table_row(kind, run(kind, args.replicates, parallel, 10**6 * (number + 1)), n_cohorts)
        for number, kind in enumerate(KINDS)
    ]
    names = {"ipw": "IPW", "update": "Update", "mle": "Full cohort"}
    publish(args, "validation.md", "hard cohorts", pd.DataFrame(rows).rename(columns=names))


if __name__ == "__main__":
    main()
