"""Coverage of predicted and standardised risks, and the level of the tests."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span

PROFILES = pd.DataFrame({"X": [0.0, 1.0, -1.0], "Z": [0.0, 1.0, 0.5]})
TIMES = np.array([0.4, 0.7, 1.0])
SETTINGS = [
    ("q_s by stratum", "sandwich"),
    ("q_s by stratum", "bootstrap"),
    ("q_s and q_c estimated", "sandwich"),
    ("proportional odds", "sandwich"),
    ("proportional odds, delayed entry", "sandwich"),
]
NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def true_risk(predictor, time, r):
    load = 0.2 * time**2 * np.exp(predictor)
    return 1 - ((1 + r * load) ** (-1 / r) if r else np.exp(-load))


def covers(interval, truth):
    return ((interval["lower"] <= truth) & (truth <= interval["upper"])).values


def replicate(setting, variance, seed):
    r, table = g.SETTINGS[setting][1], g.generate(setting, complete=False, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", icf.IcformulaWarning)  # false alarms are counted below
        fit = g.model(setting, seed=seed).fit(variance=variance, seed=seed + 10**6)
    truth = true_risk(g.predictor(PROFILES)[:, None], TIMES, r)
    update, ipw = (fit.predict(PROFILES, TIMES, "risk", estimator=e) for e in ("update", "ipw"))
    standardised = []
    # Those who enter late are a selected few, so their mean risk is not the one calculated here.
    settings = [("X", g.BETA, g.GAMMA), ("Z", g.GAMMA, g.BETA)] * ("entry" not in setting)
    # Setting X averages over the whole cohort, and setting Z over the weighted sample.
    for variable, own, other in settings:
        risks = np.array([true_risk(own * v + other * NORMAL, 1.0, r).mean() for v in (-1, 1)])
        true = np.array([risks, risks - risks[0], risks / risks[0]])
        covered = covers(fit.standardized_risk(variable, 1.0, [-1, 1], data=table), true)
        standardised += [covered[0, 0], *covered[:, 1]]
    hypotheses = [f"X = {g.BETA}", f"X + Z = {g.BETA + g.GAMMA}", f"X = {g.BETA}, Z = {g.GAMMA}"]
    return {
        "covered": covers(update, truth),
        "update": update["estimate"].values,
        "ipw": ipw["estimate"].values,
        "standardised": standardised,
        "wald": fit.test(hypotheses)["p_value"].to_numpy() < 0.05,
        "proportionality": fit.test_proportionality()["p_value"].to_numpy() < 0.05,
        "alarm": any("more than sampling explains" in note for note in fit.notes),
    }


def main():
    args = options(__doc__, replicates=1000)
    parallel, columns = joblib.Parallel(args.jobs), {}
    for number, (setting, variance) in enumerate(SETTINGS):
        seeds = range(number * args.replicates, (number + 1) * args.replicates)
        runs = parallel(joblib.delayed(replicate)(setting, variance, seed) for seed in seeds)
        found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        columns[f"{setting}, {variance}"] = {
            "Coverage of 9 predicted risks": span(found["covered"].mean(axis=0)),
            "Variance of IPW risks / updated risks": span(
                found["ipw"].var(axis=0) / found["update"].var(axis=0), 2
            ),
            "Coverage of 8 standardised risks and contrasts": span(
                found["standardised"].mean(axis=0)
            ),
            "Level of 3 Wald tests": span(found["wald"].mean(axis=0)),
            "Level of 3 proportionality tests": span(found["proportionality"].mean(axis=0)),
            "False warnings about the weights": int(found["alarm"].sum()),
        }
    table = pd.DataFrame(columns).rename_axis("Measure").reset_index()
    publish(args, "validation.md", "after the fit", table)


if __name__ == "__main__":
    main()
