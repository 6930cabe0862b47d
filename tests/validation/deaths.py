"""Death between visits, and competing causes: bias and coverage, beside those of ignoring death."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import roots_hermitenorm

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span

# Weibull hazards of the event, of death without it, and of death after it: scale, shape, X and Z.
MODEL = np.array([[0.008, 1.5, 0.5, 0.3], [0.012, 1.3, 0.4, 0.5], [0.07, 1.3, 0.5, 0.2]])
ILLNESS_DEATH = "Surv_ic(L, R, entry=E, exit=exit, died=died) ~ X + Z | aux(Xstar)"
COMPETING = 'Surv_ic(L, R, entry=E, cause=cause, of="relapse") ~ X + Z | aux(Xstar)'


def cumulative(k, time, x, z):
    scale, shape, by_x, by_z = MODEL[k]
    return scale * time**shape * np.exp(by_x * x + by_z * z)


def _next_time(rng, k, start, table):
    risk = cumulative(k, 1.0, table.X.to_numpy(), table.Z.to_numpy())
    return (start ** MODEL[k, 1] + rng.standard_exponential(len(table)) / risk) ** (1 / MODEL[k, 1])


def _bracket(rng, entry, times, alive_until, jitter, years):
    """Visits at about these years after entry. A tenth are missed."""
    visits = entry[:, None] + years + rng.uniform(-jitter, jitter, (len(times), len(years)))
    kept = (rng.random(visits.shape) < 0.9) & (visits < alive_until[:, None])
    left = np.where(kept & (visits < times[:, None]), visits, entry[:, None]).max(axis=1)
    return left, np.where(kept & (visits >= times[:, None]), visits, np.inf).min(axis=1)


def cohort(rng, n=3000, competing=False, spread=0.0, jitter=0.5, visits=(3, 6, 9), follow=10):
    """Subjects enter between 0 and `spread`, and deaths are known for `follow` years."""
    table = g.covariates(rng, n).assign(E=rng.uniform(0, spread, n))
    entry = table.E.to_numpy()
    onset, death = (_next_time(rng, k, entry, table) for k in (0, 1))
    is_ill = onset < death
    if competing:
        left, right = _bracket(rng, entry, np.minimum(onset, death), entry + follow, jitter, visits)
        cause = pd.Series(np.where(is_ill, "relapse", "other")).where(np.isfinite(right))
        return table.assign(L=left, R=right, cause=cause)
    death = np.where(is_ill, _next_time(rng, 2, onset, table), death)
    left, right = _bracket(rng, entry, np.where(is_ill, onset, np.inf), death, jitter, visits)
    exits = np.minimum(death, entry + follow)
    return table.assign(L=left, R=right, exit=exits, died=(death == exits).astype(int))


def sampled(rng, table, q_s=0.2):
    is_case = table.cause == "relapse" if "cause" in table else np.isfinite(table.R)
    chosen = is_case | (rng.random(len(table)) < q_s)
    return table.assign(sampled=chosen, X=table.X.where(chosen))


def incidence(k, start, time, x, z):
    def density(u):
        left = sum(cumulative(j, u, x, z) - cumulative(j, start, x, z) for j in (0, 1))
        return np.exp(-left) * MODEL[k, 1] * cumulative(k, u, x, z) / u

    return quad(density, start, time)[0]


def standardised(start, time, x):
    places, weights = roots_hermitenorm(12)
    return np.average([incidence(0, start, time, x, z) for z in places], weights=weights)


SETTINGS = {
    "illness-death": {},
    "the same, at shared visits": {"jitter": 0.0},
    "the same, with delayed entry": {"spread": 6.0},
    "two causes, both between visits": {"competing": True},
    "illness-death, bootstrap": {},
}


def replicate(setting, seed):
    rng, how = np.random.default_rng([16, seed]), SETTINGS[setting]
    table, is_competing = sampled(rng, cohort(rng, **how)), "competing" in how
    start, design, person = how.get("spread", 0) / 2, g.case_cohort(), {"X": 0.5, "Z": 0}
    times, since = start + np.array([6.0, 9.0]), start or None
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        formula = COMPETING if is_competing else ILLNESS_DEATH
        variance = "bootstrap" if "bootstrap" in setting else "sandwich"
        fit = icf.Model(formula, table, design).fit(draws=200, variance=variance)
        risks = [
            fit.predict(person, times, "risk", since=since, outcome=outcome).isel(row=0)
            for outcome in (None, "other" if is_competing else "death")
        ]
        mean = fit.standardized_risk("X", times[1], [1], data=table, since=since).sel(
            quantity="risk"
        )
        if is_competing:
            table["R"] = table.R.where(table.cause == "relapse")
        naive = icf.Model("Surv_ic(L, R, entry=E) ~ X + Z | aux(Xstar)", table, design).fit(
            variance="sandwich"
        )
    truth = MODEL[: 2 if is_competing else 3, 2:].ravel()
    true_risks = [incidence(k, start, time, 0.5, 0) for k in (0, 1) for time in times]
    true_risks = np.append(true_risks, standardised(start, times[1], 1))
    ends = np.hstack(
        [risk[["estimate", "lower", "upper"]].to_dataarray() for risk in [*risks, mean]]
    )
    update, ipw = (fit.tidy(estimator=name) for name in ("update", "ipw"))
    naive_risk = naive.predict(person, times[1], "risk", since=since)["estimate"].item()
    return {
        "error": update["estimate"].to_numpy() - truth,
        "ipw": ipw["estimate"].to_numpy() - truth,
        "covered": ((update["lower"] < truth) & (update["upper"] > truth)).to_numpy(),
        "risk error": ends[0] - true_risks,
        "risk covered": (ends[1] < true_risks) & (ends[2] > true_risks),
        "naive": [naive.coef["X"] - truth[0], naive_risk - true_risks[1]],
        "noted": bool(fit.notes),
    }


def _or_failure(setting, seed):
    try:
        return replicate(setting, seed)
    except icf.IcformulaError as error:
        print(f"{setting}, replicate {seed}: {error}")
        return None


def main():
    args, rows = options(__doc__, replicates=1000), []
    for setting in SETTINGS:
        replicates = args.replicates // (
            5 if "bootstrap" in setting else 2 if SETTINGS[setting] else 1
        )
        work = (joblib.delayed(_or_failure)(setting, k) for k in range(replicates))
        runs = list(filter(None, joblib.Parallel(args.jobs)(work)))
        found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        mean = {name: values.mean(axis=0) for name, values in found.items()}
        spread = found["error"].std(axis=0)
        print(setting, {name: values.round(3) for name, values in mean.items()}, flush=True)
        rows.append(
            {
                "Setting": setting,
                "Replicates": replicates,
                "Bias of X": f"{mean['error'][0]:.3f}",
                "Ignoring death": f"{mean['naive'][0]:.3f}",
                "Bias of the risk": f"{mean['risk error'][1]:.3f}",
                "Its bias, ignoring death": f"{mean['naive'][1]:.3f}",
                "Largest bias / SSD": f"{np.max(np.abs(mean['error']) / spread):.2f}",
                "Coverage of coefficients": span(mean["covered"]),
                "Of risks": span(mean["risk covered"]),
                "RE": span(found["ipw"].var(axis=0) / found["error"].var(axis=0), 1),
                "Failed": replicates - len(runs),
            }
        )
    publish(args, "validation.md", "deaths", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
