"""Bias, coverage and the update's gain with histories, periods, weights and imputation."""

import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish

DRUG, FADING = 0.7, np.array([0.9, 0.5, 0.0])


def event_times(rng, changes, predictors, scale, shape=1.5, r=0.0):
    """Weibull, with the linear predictor in column k holding from changes[:, k] on."""
    hazard = rng.standard_exponential(len(changes))
    load = np.expm1(r * hazard) / r if r else hazard
    baseline, risk = scale * changes**shape, np.exp(predictors)
    reached = np.cumsum(np.diff(baseline, axis=1) * risk[:, :-1], axis=1)
    reached = np.column_stack([np.zeros(len(load)), reached])
    at = np.arange(len(load)), np.sum(reached <= load[:, None], axis=1) - 1
    return ((baseline[at] + (load - reached[at]) / risk[at]) / scale) ** (1 / shape)


def three_yearly(rng, times, jitter=0.25):
    visits = np.array([3.0, 6, 9]) + rng.uniform(-jitter, jitter, (len(times), 3))
    kept, before = rng.random(visits.shape) < 0.9, visits < times[:, None]
    left, right = np.where(kept & before, visits, 0), np.where(kept & ~before, visits, np.inf)
    return {"L": left.max(axis=1), "R": right.min(axis=1)}


def sampled(rng, table):
    table = g.bernoulli(rng, table, 0.15)
    return table.assign(X=table.X.where(table.sampled))


def drug_cohort(rng, n=3000, r=0.0, observe=three_yearly):
    """Half start a drug within nine years, sooner if Z is high."""
    table = g.covariates(rng, n).assign(id=np.arange(n))
    start = rng.exponential(12 * np.exp(-0.4 * table.Z))
    changes, fixed = np.column_stack([0 * start, start]), g.predictor(table)[:, None]
    times = event_times(rng, changes, fixed + np.array([0, DRUG]), 0.0035, r=r)
    rows = {"id": np.repeat(table.id, 2), "t": changes.ravel(), "drug": np.tile([0, 1], n)}
    return sampled(rng, table.assign(**observe(rng, times))), icf.History(rows, "id", "t")


def with_drug(rng, r=0.0):
    table, history = drug_cohort(rng, r=r)
    formula, family = "Surv_ic(L, R) ~ drug + X + Z | aux(Xstar)", icf.Transformation(r)
    fit = _fit(formula, table, history=history, family=family)
    path = icf.History({"id": 0, "t": [0, 4.5], "drug": [0, 1], "X": 0, "Z": 0}, "id", "t")
    load = 0.0035 * (4.5**1.5 + np.exp(DRUG) * (9**1.5 - 4.5**1.5))
    risk = 1 - (1 / (1 + load) if r else np.exp(-load))
    return fit, [DRUG, g.BETA, g.GAMMA], (fit.predict(None, 9, "risk", history=path), risk)


def with_repeated_assays(rng, n=3000):
    """The expensive marker and its auxiliary are measured again at 3 and 6 years."""
    table = g.covariates(rng, n).assign(id=np.arange(n))
    marker = 0.8 * table.X.to_numpy()[:, None] + 0.6 * rng.standard_normal((n, 3))
    changes = np.tile([0.0, 3, 6], (n, 1))
    times = event_times(
        rng, changes, g.BETA * marker + g.GAMMA * table.Z.to_numpy()[:, None], 0.005
    )
    table = sampled(rng, table.assign(**three_yearly(rng, times))).drop(columns=["X", "Xstar"])
    rows = {
        "id": np.repeat(table.id, 3),
        "t": changes.ravel(),
        "X": np.where(table.sampled.to_numpy()[:, None], marker, np.nan).ravel(),
        "Xstar": (marker + 0.5 * rng.standard_normal((n, 3))).ravel(),
    }
    return _fit(g.PLAIN, table, history=icf.History(rows, "id", "t")), [g.BETA, g.GAMMA], None


def with_periods(rng, n=3000):
    table = g.covariates(rng, n)
    predictors = np.outer(table.X, FADING) + g.GAMMA * table.Z.to_numpy()[:, None]
    times = event_times(rng, np.tile([0.0, 3, 6], (n, 1)), predictors, 0.018, shape=1)
    table = sampled(rng, table.assign(**three_yearly(rng, times, jitter=0.1)))
    fit = _fit("Surv_ic(L, R) ~ Z + X:period(3, 6) | aux(X=Xstar)", table)
    risk = -np.expm1(-0.018 * 3 * np.exp(FADING).sum())
    return fit, [g.GAMMA, *FADING], (fit.predict({"X": 1, "Z": 0}, 9, "risk"), risk)


def with_weights(rng, n=6000):
    """Those with an early event are more often enrolled, and are weighted back."""
    table = g.covariates(rng, n)
    times = g.event_times(rng, g.predictor(table), scale=0.005, shape=1.5)
    chance = np.where((times < 9) & (table.Z > 0), 0.9, np.where(table.Xstar > 0, 0.6, 0.25))
    table = table.assign(**three_yearly(rng, times), v=1000 / chance)[rng.random(n) < chance]
    fit = _fit(g.PLAIN, sampled(rng, table), weights="v")
    risk = -np.expm1(-0.005 * 6**1.5)
    return fit, [g.BETA, g.GAMMA], (fit.predict({"X": 0, "Z": 0}, 6, "risk"), risk)


def imputed_tables(table, m, seed):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    case = np.isfinite(table.R)
    known = table[["Z", "X", "Xstar"]].assign(
        case=case, time=table.L.where(~case, (table.L + table.R) / 2)
    )
    for k in range(m):
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=3, skip_complete=True, random_state=m * seed + k
        )
        yield table.assign(Z=imputer.fit_transform(known)[:, 0])


def with_imputation(rng, n=2000):
    """A quarter lack Z, and cases more often."""
    table = g.covariates(rng, n)
    times = g.event_times(rng, g.predictor(table), scale=0.005, shape=1.5)
    table = sampled(rng, table.assign(**three_yearly(rng, times)))
    table["Z"] = table.Z.mask(
        rng.random(n) < np.where(np.isfinite(table.R), 0.35, 0.2) + 0.05 * (table.Xstar > 0)
    )
    fit = icf.pool(_fit(g.PLAIN, own) for own in imputed_tables(table, 5, int(rng.integers(10**8))))
    risk = -np.expm1(-0.005 * 6**1.5)
    return fit, [g.BETA, g.GAMMA], (fit.predict({"X": 0, "Z": 0}, 6, "risk"), risk)


def _fit(formula, table, **more):
    return icf.Model(formula, table, g.case_cohort(0.15), **more).fit(variance="sandwich")


SETTINGS = {
    "a drug starts: drug, X, Z": with_drug,
    "the same, proportional odds": lambda rng: with_drug(rng, r=1),
    "repeated assays: X, Z": with_repeated_assays,
    "periods: Z, then X in each": with_periods,
    "survey weights: X, Z": with_weights,
    "5 imputations of Z: X, Z": with_imputation,
}


def replicate(setting, seed):
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit, truth, risk = SETTINGS[setting](np.random.default_rng([15, seed]))
    update, ipw = (fit.tidy(estimator=name) for name in ("update", "ipw"))
    return {
        "error": update["estimate"].to_numpy() - truth,
        "ipw": ipw["estimate"].to_numpy() - truth,
        "covered": ((update["lower"] < truth) & (update["upper"] > truth)).to_numpy(),
        "risk": np.nan if risk is None else (risk[0]["lower"] < risk[1] < risk[0]["upper"]).item(),
    }


def main():
    args, rows = options(__doc__, replicates=1000), []

    def each(values, digits):
        return ", ".join(f"{value:.{digits}f}" for value in values)

    for setting in SETTINGS:
        runs = joblib.Parallel(args.jobs)(
            joblib.delayed(replicate)(setting, k) for k in range(args.replicates)
        )
        found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        rows.append(
            {
                "Setting": setting,
                "Bias": each(found["error"].mean(axis=0), 3),
                "SSD": each(found["error"].std(axis=0), 3),
                "Coverage": each(found["covered"].mean(axis=0), 3),
                "RE": each(found["ipw"].var(axis=0) / found["error"].var(axis=0), 2),
                "Coverage of a risk": f"{found['risk'].mean():.3f}".replace("nan", ""),
            }
        )
    publish(args, "validation.md", "changing", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
