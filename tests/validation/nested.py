"""Nested case-control samples by their weights, matching that is too close, and matched sets."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span

MATCHING = {"none": {}, "4 groups": {"groups": 4}, "caliper 0.25": {"caliper": 0.25}}
CLOSE = {f"{groups} groups": {"groups": groups} for groups in (30, 60, 150)}
TIME, PERSON = 2.0, pd.DataFrame({"X": [0.5], "Z": [0.5]})
SCALE, VISITS = 0.01, (0.5, 1, 1.5, 2, 2.5, 3)
TRUTH = np.array([g.BETA, g.GAMMA, -np.expm1(-SCALE * TIME**2 * np.exp((g.BETA + g.GAMMA) / 2))])
BOOTSTRAPPED = 0.3  # of the replicates


def cohort(seed, n=2000, **design):
    """About 200 cases, found at six visits."""
    return icf.simulate(
        n,
        rho=0.7,
        p_c=None,
        cumulative_hazard=lambda t: SCALE * t**2,
        visits=VISITS,
        seed=seed,
        **design,
    )


def results(fit):
    """Estimators, by X, Z and the risk, by the estimate and its limits."""
    rows = []
    for estimator in ("ipw", "update"):
        limits = fit.confint(estimator=estimator).to_numpy()
        estimate = fit.estimates["estimate"].sel(estimator=estimator).values
        risk = fit.predict(PERSON, [TIME], "risk", estimator=estimator).to_dataarray().values
        rows.append([*np.column_stack([estimate, limits]), risk.ravel()])
    return np.array(rows)


def replicate(design, resamples, seed):
    data = cohort(seed, **design) if design else half_the_cases(seed)
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        model = icf.Model(data.attrs["formula"], data, data.attrs["design"])
        fit = model.fit(variance="sandwich")
        drawn = results(model.fit(100)) if seed < resamples else np.full((2, 3, 3), np.nan)
        return results(fit), drawn, {note.code for note in fit.notes}


def weighted(args, design, replicates, resamples):
    work = partial(replicate, design, resamples)
    sandwich, drawn, codes = zip(
        *Parallel(args.jobs)(delayed(work)(seed) for seed in range(replicates)), strict=True
    )
    (estimate, lower, upper), drawn = np.moveaxis(sandwich, -1, 0), np.array(drawn)[:resamples]
    covered = ((lower < TRUTH) & (upper > TRUTH)).mean(axis=0)
    bias = (estimate.mean(axis=0) - TRUTH) / estimate.std(axis=0)

    def each(values, digits):
        return ", ".join(f"{value:.{digits}f}" for value in values)

    row = {"IPW coverage": each(covered[0], 3), "Update coverage": each(covered[1], 3)}
    row |= {"IPW bias / SD": each(bias[0], 2), "Update bias / SD": each(bias[1], 2)}
    if resamples:
        widths = np.diff(drawn[..., 1:])[..., 0] / (upper - lower)[:resamples]
        row["Bootstrap / sandwich"] = span(widths.mean(axis=0), 2)
    row["Noted as too close"] = sum("close_matching" in found for found in codes)
    return row | {"Other notes": sum(bool(found - {"close_matching"}) for found in codes)}


def matched_sets(rng, n_sets, size=2, beta=0.0, pool=None):
    """One case in each set. With a `pool`, the controls come from so many subjects, and repeat."""
    x, person = rng.normal(size=(n_sets, size)), np.arange(n_sets * size).reshape(n_sets, size)
    if pool:
        person[:, 1:] = -1 - rng.integers(pool, size=(n_sets, size - 1))
        x[:, 1:] = rng.normal(size=pool + 1)[-person[:, 1:]]
    x[:, 0] += beta  # which makes beta the log odds ratio
    sets = np.repeat(np.arange(n_sets), size)
    case = np.tile(np.arange(size) == 0, n_sets)
    return pd.DataFrame({"set": sets, "person": person.ravel(), "x": x.ravel(), "case": case})


def twins(rng, n_sets, beta=0.0):
    """Pairs with their own times, and a shared hazard."""
    sets = np.repeat(np.arange(n_sets), 2)
    x = rng.normal(size=len(sets))
    time = rng.exponential(np.exp(rng.normal(size=n_sets)[sets] - beta * x))
    return pd.DataFrame({"set": sets, "x": x, "time": time})


MATCHED = "case ~ x + strata(set)"
NULLS = {
    "50 pairs": (partial(matched_sets, n_sets=50), MATCHED, None),
    "200 pairs": (partial(matched_sets, n_sets=200), MATCHED, None),
    "50 sets of 5": (partial(matched_sets, n_sets=50, size=5), MATCHED, None),
    "200 pairs with 60 controls, `id=`": (
        partial(matched_sets, n_sets=200, pool=60),
        MATCHED,
        "person",
    ),
    "150 twins with their own times": (
        partial(twins, n_sets=150),
        "Surv(time, time < 2) ~ x + strata(set)",
        None,
    ),
}


def rejects(setting, seed):
    generate, formula, subject = NULLS[setting]
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = icf.Model(formula, generate(np.random.default_rng(seed)), id=subject).fit()
    return abs(fit.coef["x"]) > 1.96 * fit.se["x"]


def half_the_cases(seed):
    """Only half of the cases are measured, and only they have controls."""
    data, rng = cohort(seed, n=3000, complete=True), np.random.default_rng([seed, 1])
    is_case = np.isfinite(data.R.to_numpy())
    sampled, last = (
        is_case & (rng.random(len(data)) < 0.5),
        np.where(is_case, data.R - 1e-9, data.L),
    )
    for visit in data.R[sampled].tolist():
        pool = np.flatnonzero(last >= visit)
        sampled[rng.choice(pool, min(2, len(pool)), replace=False)] = True
    design = icf.NestedCaseControl(2, sampled="sampled", expensive="X", all_cases=False)
    data = data.assign(sampled=sampled)
    data.attrs["design"] = design
    return data


def main():
    args = options(__doc__, replicates=1000)
    rows = [
        {"Controls": controls, "Matching": name}
        | weighted(
            args,
            {"controls": controls, **matching},
            args.replicates,
            int(BOOTSTRAPPED * args.replicates),
        )
        for controls in (1, 4)
        for name, matching in MATCHING.items()
    ]
    half = {"Controls": 2, "Matching": "none, and half the cases"}
    rows.append(half | weighted(args, {}, args.replicates // 2, args.replicates // 20))
    publish(args, "validation.md", "nested", pd.DataFrame(rows))
    rows = [
        {"Matching": name} | weighted(args, {"controls": 1, **matching}, args.replicates // 2, 0)
        for name, matching in CLOSE.items()
    ]
    publish(args, "validation.md", "close matching", pd.DataFrame(rows))
    rows = []
    for setting in NULLS:
        rejected = Parallel(args.jobs)(delayed(rejects)(setting, s) for s in range(args.replicates))
        rows.append({"Data": setting, "Rejected at 5%": f"{np.mean(rejected):.3f}"})
    publish(args, "validation.md", "matched sets", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
