"""Validation against the true event times, and selection against new data."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import icformula as icf
from icformula.engine.outcomes import Outcomes
from icformula.inference.discrimination import concordance
from tests.validation.common import publish

DESIGN = icf.CaseCohort(subcohort="subcohort")
TIME, SIZE, LARGE = 6, 3000, 400_000
RESPONSES = {
    "right model": "L, R",
    "wrong model": "L, R",
    "age scale": "L, R, entry=entry",
    "families": "L, R",
    "competing causes": 'L, R, cause=cause, of="ill"',
    "death between visits": "L, R, exit=exit, died=died",
}
WITH_DEATHS = ("competing causes", "death between visits")
MEASURES = ["concordance", "calibration slope"]
MEASURES += [f"{name} at {TIME}" for name in ("AUC", "Brier score", "observed/expected")]
MEASURES += ["gain in concordance"]


def cohort(setting, n, seed, for_fitting=False):
    """Four visits in ten years. A fifth are missed, and three subjects in ten drop out.

    In "wrong model", the fitted cohort follows a steep Cox model. The validated one has twice the
    risk, a rising hazard, and a weaker effect that is curved and fades with time.
    """
    rng = np.random.default_rng([seed, for_fitting])
    x, z, family = rng.standard_normal(n), rng.integers(0, 2, n), np.arange(n) // 4
    frailty, entry, noise = 0, np.zeros(n), rng.standard_exponential(n)
    if setting == "families":
        x = (x + rng.standard_normal(n)[family]) / np.sqrt(2)
        frailty = 0.7 * rng.standard_normal(n)[family]
    x = np.round(x, 1).clip(-3, 3)
    rate = 0.01 * np.exp(0.7 * x + 0.5 * z + frailty)
    onset = noise / rate
    if setting == "wrong model" and for_fitting:
        onset = noise / (0.005 * np.exp(1.2 * x + 0.2 * z))
    elif setting == "wrong model":
        onset = (np.expm1(2 * noise) / 2 / (0.009 * np.exp(0.6 * x + 0.25 * x**2 + z))) ** (2 / 3)
    elif setting == "age scale":
        entry = rng.integers(50, 66, n).astype(float)
        onset = np.log1p(0.08 * noise / (rate * np.exp(0.08 * (entry - 62)))) / 0.08
    death = np.full(n, np.inf)
    if setting in WITH_DEATHS:
        death = rng.standard_exponential(n) / (0.03 * np.exp(0.4 * x - 0.3 * z))
    is_ill = onset < death
    first = np.minimum(onset, death) if setting == "competing causes" else onset
    if setting == "death between visits":
        death = np.where(
            is_ill, onset + rng.standard_exponential(n) / (0.1 * np.exp(0.3 * x)), death
        )

    visits = 2.5 * np.arange(1, 5) + rng.uniform(-1, 1, (n, 4))
    leaves = np.where(rng.random(n) < 0.3, rng.uniform(0, 10, n), np.inf)
    attended = (rng.random((n, 4)) < 0.8) & (visits < leaves[:, None])
    if setting == "death between visits":
        attended &= visits < death[:, None]
    left = np.where(attended & (visits < first[:, None]), visits, 0).max(axis=1)
    right = np.where(attended & (visits >= first[:, None]), visits, np.inf).min(axis=1)
    until = np.where(attended, visits, 0).max(axis=1)
    until = np.minimum(death, 11 if setting == "death between visits" else until)
    table = pd.DataFrame({"X": x, "Z": z, "family": family, "entry": entry})
    return table.assign(
        L=entry + left,
        R=entry + right,
        cause=np.where(right == np.inf, "none", np.where(is_ill, "ill", "other")),
        exit=death.clip(max=11),
        died=death < 11,
        subcohort=rng.random(n) < 0.15,
        # What no study sees: the true times, within the follow-up, and who was a case by TIME.
        time=entry + np.minimum(onset, until),
        event=onset < until,
        is_case=is_ill & (onset <= TIME),
    )


def sampled(table):
    return table.assign(
        X=table.X.where(table.subcohort | (np.inf > table.R) & (table.cause == "ill"))
    )


def models(setting):
    table, response = cohort(setting, 10_000, 0, for_fitting=True), RESPONSES[setting]
    more = " + cluster(family)" * (setting == "families")
    formulas = (f"Surv_ic({response}) ~ {terms}{more}" for terms in ("X + Z", "Z"))
    return [icf.Model(formula, table).fit(variance="sandwich") for formula in formulas]


def truth(setting, fit, smaller, n=LARGE):
    """From the true event times of a large cohort, with everyone measured."""
    table = cohort(setting, n, 10**6)
    kinds = table[["entry", "X", "Z"]].drop_duplicates(ignore_index=True)
    for entry, rows in kinds.groupby("entry"):
        found = fit.predict(rows, entry + TIME, "risk", since=entry or None)
        kinds.loc[rows.index, "risk"] = found["estimate"].values[:, 0]
    for name, model in [("score", fit), ("smaller", smaller)]:
        kinds[name] = model.predict(kinds, kind="linear")["estimate"].values
    table = table.merge(kinds)
    risk, case, seen = table.risk, table.is_case, table[table.time > table.entry]
    times = seen.time, seen.time.where(seen.event, np.inf), seen.entry
    outcomes, ones = Outcomes.as_given(*map(np.array, times)), np.ones(len(seen), dtype=int)
    c, other = (
        concordance(outcomes, seen[s].to_numpy(), ones, 0 * ones).value
        for s in ("score", "smaller")
    )
    slope = icf.Model("Surv(entry, time, event) ~ score", seen).fit(variance="sandwich")
    auc = stats.mannwhitneyu(risk[case], risk[~case]).statistic / case.sum() / (~case).sum()
    return [
        c,
        slope.coef.iloc[0],
        auc,
        np.mean((case - risk) ** 2),
        case.mean() / risk.mean(),
        c - other,
    ]


def validated(setting, fit, smaller, seed):
    warnings.simplefilter("ignore", icf.IcformulaWarning)
    since = "entry" if setting == "age scale" else None
    table = sampled(cohort(setting, SIZE, seed))
    result = fit.validate(table, DESIGN, TIME, versus=smaller, since=since)
    return result.summary().loc[MEASURES].to_numpy(), len(result.notes)


def coverage(args):
    rows = []
    for setting in args.settings:
        fits = models(setting)
        true = np.array(truth(setting, *fits))
        n = args.replicates // (2 if setting in WITH_DEATHS else 1)
        found, notes = zip(
            *Parallel(args.jobs)(delayed(validated)(setting, *fits, k) for k in range(n)),
            strict=True,
        )
        estimate, se, lower, upper = np.transpose(found, (2, 0, 1))
        covered = np.mean((lower <= true) & (true <= upper), axis=0)
        print(setting, f"{np.count_nonzero(notes)} of {n} with a note", flush=True)
        for k, measure in enumerate(MEASURES):
            rows.append(
                {
                    "Setting": f"{setting} ({n:,})" * (k == 0),
                    "Measure": measure,
                    "Truth": f"{true[k]:.3f}",
                    "Bias": f"{estimate[:, k].mean() - true[k]:.4f}",
                    "ESE / SSD": f"{se[:, k].mean() / estimate[:, k].std():.2f}",
                    "Coverage": f"{covered[k]:.3f}",
                }
            )
    publish(args, "validation.md", "validating", pd.DataFrame(rows))


def proteome(n, n_markers, effect, seed, q_s=0.15):
    """Ten of the markers have this `effect`. Neighbouring markers are correlated by 0.4."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_markers + 1, n))
    x = (x[1:] + 0.5 * x[:-1]) / np.sqrt(1.25)
    z, acting = rng.standard_normal(n), x[:: n_markers // 10][:10].sum(axis=0)
    onset = rng.standard_exponential(n) / (0.01 * np.exp(0.5 * z + effect * acting))
    visits = 2.5 * np.arange(1, 5) + rng.uniform(-1, 1, (n, 4))
    left = np.where(visits < onset[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= onset[:, None], visits, np.inf).min(axis=1)
    subcohort = rng.random(n) < q_s
    x[:, ~subcohort & (right == np.inf)] = np.nan
    names = [f"m{k}" for k in range(n_markers)]
    columns = {"L": left, "R": right, "Z": z, "subcohort": subcohort}
    columns |= {"time": np.minimum(onset, visits[:, -1]), "event": right < np.inf}
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(x.T, columns=names)], axis=1), names


def gains(effect, seed):
    """In concordance: on the fitted cohort, by cross-validation, and on new data."""
    warnings.simplefilter("ignore", icf.IcformulaWarning)
    table, names = proteome(SIZE, 500, effect, seed)
    signature = icf.select(
        "Surv_ic(L, R) ~ Z + markers", table, DESIGN, markers=names, folds=5, seed=seed
    )
    clinical = icf.Model("Surv_ic(L, R) ~ Z", table).fit(variance="sandwich")
    results = [
        signature.validate(table, DESIGN, versus=clinical),
        signature.cross_validate(seed=seed),
        signature.validate(proteome(10_000, 500, effect, 10**6 + seed, q_s=1)[0], versus=clinical),
    ]
    found = [result.summary().loc["gain in concordance", "estimate"] for result in results]
    return [*found, np.count_nonzero(signature.coef[names]), len(signature.notes)]


def selection(args):
    rows, n = [], args.selections
    for name, effect in [("pure noise", 0), ("10 with a hazard ratio of 1.25", np.log(1.25))]:
        found = np.array(Parallel(args.jobs)(delayed(gains)(effect, k) for k in range(n)))
        print(name, f"{np.count_nonzero(found[:, 4])} of {n} with a note", flush=True)
        by_column = np.column_stack([found[:, :3], found[:, 1] - found[:, 2]]).T
        means = [f"{values.mean():.4f} ({stats.sem(values):.4f})" for values in by_column]
        rows.append([f"{name} ({n})", f"{found[:, 3].mean():.1f}", *means])
    columns = ["Markers", "Selected", "Fitted cohort", "Cross-validated", "New data", "Difference"]
    publish(args, "validation.md", "selecting", pd.DataFrame(rows, columns=columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=800, help="halved with deaths")
    parser.add_argument("--selections", type=int, default=30)
    parser.add_argument("--settings", nargs="*", default=list(RESPONSES))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    args = parser.parse_args()
    if args.settings:
        coverage(args)
    if args.selections:
        selection(args)


if __name__ == "__main__":
    main()
