"""aux(X ~ ...): its gain and coverage with many, weak and useless predictors, and on flchain."""

import subprocess
import warnings
from dataclasses import dataclass
from io import StringIO

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula.cohort.predictors import follows_sampling
from icformula.design.sampling import KNOWN, Sampling
from tests.validation import generators as g
from tests.validation.common import options, publish

TRUTH = np.array([g.BETA, g.GAMMA])


@dataclass(frozen=True)
class Setting:
    columns: int = 30
    r2: float = 0.6  # of X on the columns, which are independent and say equally much
    q_s: float = 0.05
    n: int = 3000
    term: str = "X"
    has_rivals: bool = False
    share: float = 1  # of the replicates


SETTINGS = {
    "30 columns, R² 0.6": Setting(has_rivals=True),
    "30 columns of noise": Setting(r2=0),
    "30 columns, R² 0.2": Setting(r2=0.2, share=0.5),
    "100 columns, R² 0.8, about 200 sampled of 1,000": Setting(100, 0.8, 0.1, 1000),
    "log(X) of a log-normal X": Setting(term="log(X)", share=0.5),
    "X cut into two levels": Setting(term="C(X)", share=0.5),
}
AUXILIARIES = "learnt", "a term for each column", "the true regression"


def cohort(setting, seed):
    rng, n = np.random.default_rng(seed), setting.n
    w, (noise, z) = rng.standard_normal((n, setting.columns)), rng.standard_normal((2, n))
    x = np.sqrt(setting.r2 / setting.columns) * w.sum(axis=1) + np.sqrt(1 - setting.r2) * noise
    table = pd.DataFrame(w, columns=[f"W{k + 1}" for k in range(setting.columns)])
    table = table.assign(X=1.0 * (x > 0.5) if setting.term == "C(X)" else x, Z=z)
    times = g.event_times(rng, g.predictor(table), scale=0.1)
    table = g.bernoulli(rng, table.assign(**g.observe(rng, times)), setting.q_s)
    measured = np.exp(table.X) if setting.term == "log(X)" else table.X
    return table.assign(X=measured.where(table.sampled))


def fitted(formula, table, design):
    """Estimates, then standard errors, by estimator and term; and whether a prediction was used."""
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = icf.Model(formula, table, design).fit(variance="sandwich")
    is_used = all(note.code != "prediction_unused" for note in fit.notes)
    return fit.estimates[["estimate", "se"]].to_dataarray().values, is_used


def replicate(setting, seed):
    table, columns = cohort(setting, seed), " + ".join(f"W{k + 1}" for k in range(setting.columns))
    parts = [f"X ~ {columns}", *[columns, f"I({columns})"] * setting.has_rivals]
    target = f"Surv_ic(L, R) ~ {setting.term} + Z"
    return [fitted(f"{target} | aux({part})", table, g.case_cohort(None)) for part in parts]


def simulated(args):
    for number, (name, setting) in enumerate(SETTINGS.items(), start=1):
        seeds = number * 10**6 + np.arange(round(setting.share * args.replicates))
        found = joblib.Parallel(args.jobs)(joblib.delayed(replicate)(setting, s) for s in seeds)
        for label, fits in zip(AUXILIARIES, zip(*found, strict=True), strict=False):
            values, used = map(np.array, zip(*fits, strict=True))
            error, se = values[:, 0] - TRUTH, values[:, 1]
            spread, covers = error.std(axis=0, ddof=1), np.mean(np.abs(error) < 1.96 * se, axis=0)
            shares = ((error - error.mean(axis=0)) / spread)[:, :, 0] ** 2
            efficiency = (spread[0] / spread[1]) ** 2
            mcse = efficiency[0] * np.std(shares[:, 0] - shares[:, 1]) / np.sqrt(len(error))
            yield {
                "Cohort": name,
                "Auxiliary": label,
                "Replicates": len(error),
                "Bias": "{:.3f}, {:.3f}".format(*error[:, 1].mean(axis=0)),
                "ESE / SSD": "{:.2f}, {:.2f}".format(*np.nanmean(se[:, 1], axis=0) / spread[1]),
                "Coverage": "{:.3f}, {:.3f}".format(*covers[1]),
                "RE": f"{efficiency[0]:.2f} ± {mcse:.2f}, {efficiency[1]:.2f}",
                "Used": f"{used.mean():.3f}" * (label == "learnt"),
                "IPW bias, coverage": f"{error[:, 0, 0].mean():.3f}, {covers[0, 0]:.3f}",
            }


FLCHAIN = "Surv(futime, death) ~ log(lambda_chain) + age + sex"
ON_FLCHAIN = {
    "none": "",
    "learnt from age, sex, creatinine, mgus and the year": (
        " | aux(lambda_chain ~ age + sex + creatinine + mgus + C(year))"
    ),
    "the same and kappa": " | aux(lambda_chain ~ age + sex + creatinine + mgus + C(year) + kappa)",
    "log(kappa) alone": " | aux(log(kappa))",
}


def flchain():
    """Deaths within three years, from R's survival package. Creatinine is missing for a sixth."""
    script = "write.csv(survival::flchain, row.names = FALSE)"
    table = pd.read_csv(StringIO(subprocess.check_output(["Rscript", "-e", script], text=True)))
    table = table.rename(columns={"lambda": "lambda_chain", "sample.yr": "year"})
    table = table[table.futime > 0]
    death = table.death * (table.futime <= 1095)
    return table.assign(futime=table.futime.clip(upper=1095), death=death)


def subcohort_of(table, seed):
    sampled = (np.random.default_rng(seed).random(len(table)) < 0.06) | (table.death == 1)
    drawn = table.assign(sampled=sampled, lambda_chain=table.lambda_chain.where(sampled))
    design = icf.CaseCohort(sampled="sampled")
    return [fitted(FLCHAIN + part, drawn, design) for part in ON_FLCHAIN.values()]


def real(args):
    table = flchain()
    whole, whole_se = fitted(FLCHAIN, table, None)[0][:, 0, 0]
    tasks = (joblib.delayed(subcohort_of)(table, seed) for seed in range(args.replicates // 5))
    found = joblib.Parallel(args.jobs)(tasks)
    for name, fits in zip(ON_FLCHAIN, zip(*found, strict=True), strict=True):
        values, used = map(np.array, zip(*fits, strict=True))
        error, se = values[:, 0, :, 0] - whole, values[:, 1, :, 0]
        variance = whole_se**2 + np.mean(error**2, axis=0)
        yield {
            "Auxiliary": name,
            "Mean distance": f"{error[:, 1].mean():.3f}",
            "RMS distance": "{:.3f}, {:.3f}".format(*np.sqrt(np.mean(error**2, axis=0))),
            "ESE / SSD": f"{np.sqrt(np.nanmean(se[:, 1] ** 2) / variance[1]):.2f}",
            "RE": f"{variance[0] / variance[1]:.2f}",
            "Used": f"{used.mean():.2f}" * ("~" in ON_FLCHAIN[name]),
        }


def false_alarms(args):
    """How often values that are missing at random are taken for an expensive variable."""
    rng, n, tries = np.random.default_rng(1), 2000, 10 * args.replicates
    for q_s in (0.02, 0.1, 0.9):
        row = {"Sampled of 2,000": f"{q_s:.0%}"}
        for share in (0.002, 0.05, 0.5):
            count = 0
            for draws in (rng.random((2, n)) for _ in range(tries)):
                sampling = Sampling(np.arange(n), (draws[0] < q_s) / q_s, np.full(n, KNOWN))
                count += follows_sampling(draws[1] < share, sampling)
            row[f"{share:.1%} missing"] = f"{count} of {tries:,}"
        yield row


def main():
    args = options(__doc__, replicates=500)
    publish(args, "validation.md", "learnt auxiliary", pd.DataFrame(simulated(args)))
    publish(args, "validation.md", "learnt auxiliary on flchain", pd.DataFrame(real(args)))
    publish(args, "validation.md", "gaps in predictors", pd.DataFrame(false_alarms(args)))


if __name__ == "__main__":
    main()
