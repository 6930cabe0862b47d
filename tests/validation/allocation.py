"""allocate() against a case-cohort sample of the same size, and against R's optimall."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy.special import ndtri

import icformula as icf
from tests.validation.common import options, publish

SIZE, EFFECT, RHO = 800, 0.4, 0.7
TARGET = "Surv_ic(L, R) ~ X + Z"
RIGHT = {"effect": {"X": EFFECT}, "correlation": RHO}
WRONG = {"effect": {"X": -EFFECT}, "correlation": 0.3}
BINARY = {"effect": {"X": 0.8}, "correlation": RHO, "prevalence": 0.15}
# Each setting has its share of the replicates, its cohort, and its plans: guesses and waves.
SETTINGS = {
    "7% cases": (
        1,
        {},
        {"right": (RIGHT, [SIZE]), "wrong, then a second wave": (WRONG, [400, SIZE])},
    ),
    "7% cases, again": (
        0.3,
        {},
        {
            "correlation 0.3": (RIGHT | {"correlation": 0.3}, [SIZE]),
            "effect 0": (RIGHT | {"effect": {"X": 0}}, [SIZE]),
            "effect -0.4 and correlation 0.3": (WRONG, [SIZE]),
        },
    ),
    "3% cases": (0.3, {"cases": 0.03}, {"right": (RIGHT, [SIZE])}),
    "30% cases": (0.3, {"cases": 0.3}, {"right": (RIGHT, [SIZE])}),
    "a binary X": (0.3, {"kind": "binary"}, {"right": (BINARY, [SIZE])}),
    "no auxiliary": (1, {"kind": "alone"}, {"right": ({"effect": {"X": EFFECT}}, [SIZE])}),
    "a log-normal X": (0.4, {"kind": "skewed"}, {"taken as normal": (RIGHT, [SIZE])}),
    "some lack a specimen": (0.3, {"kind": "lacking"}, {"right": (RIGHT, [SIZE])}),
}

WILMS = "Surv_ic(L, R) ~ histology + stage + age"
STAND_IN = "aux(histology=local_histology)"


def cohort(rng, cases=0.07, kind="normal", n=5000):
    """Six visits at the subject's own pace, and a fifth of the subjects drop out early."""
    x, other, noise = rng.standard_normal((3, n))
    z, effect = 0.2 * x + np.sqrt(0.96) * other, EFFECT
    if kind == "binary":
        x, effect = 1.0 * (x > ndtri(0.85)), 0.8
    if kind == "skewed":
        x = np.exp(0.7 * x) / np.sqrt(np.exp(0.49) * np.expm1(0.49))
    table = pd.DataFrame({"X": x, "Z": z, "Xstar": x + x.std() * np.sqrt(1 / RHO**2 - 1) * noise})
    time = np.sqrt(rng.exponential(size=n) / np.exp(effect * x + 0.5 * z))
    pace, visits = (
        rng.uniform(0.85, 1.15, n),
        np.where(rng.random(n) < 0.2, rng.integers(1, 6, n), 6),
    )
    gap = pace * np.quantile(time / (pace * visits), cases)
    passed = np.minimum(time // gap, visits)
    table = table.assign(L=passed * gap, R=np.where(passed < visits, (passed + 1) * gap, np.inf))
    if kind == "lacking":  # by case status and by Z, though the design allows only for the first
        table["stored"] = rng.random(n) < np.where(passed < visits, 0.7, 0.9) - 0.15 * (z > 0)
    return table, effect


def estimate(formula, table, design):
    """The first coefficient and its standard error, and whether the fit has a note."""
    fit = icf.Model(formula, table, design).fit(variance="sandwich")
    return [fit.coef.iloc[0], fit.se.iloc[0], bool(fit.notes)]


def case_cohort(formula, table, name, rng, size):
    """Every case and a simple sample of the rest; or half each, if cases would take over 3/4."""
    is_case, stored = np.isfinite(table.R), table.get("stored", pd.Series(True, table.index))
    n_cases = (is_case & stored).sum()
    n_cases = n_cases if n_cases < 0.75 * size else size // 2
    chosen = [
        rng.choice(table.index[who & stored], number, replace=False)
        for who, number in [(is_case, n_cases), (~is_case, size - n_cases)]
    ]
    sample = table.assign(sampled=table.index.isin(np.concatenate(chosen)))
    return [*estimate(formula, sample, icf.TwoPhase("sampled", expensive=name)), np.nan]


def allocated(formula, table, name, seed, guesses, waves):
    """Also the planned standard error."""
    known, more = table.drop(columns=name), {"available": "stored"} if "stored" in table else {}
    for size in waves:
        allocation = icf.allocate(formula, known, size, **guesses, **more)
        known = allocation.draw(seed)
        known[name] = table[name].where(known["sampled"])
    return [*estimate(formula, known, allocation.design), allocation.summary().se.iloc[0]]


def replicate(setting, seed):
    """Rows for the full cohort, the case-cohort sample, and each plan."""
    warnings.simplefilter("ignore", icf.IcformulaWarning)
    _, how, plans = SETTINGS[setting]
    rng = np.random.default_rng([list(SETTINGS).index(setting), seed])
    table, effect = cohort(rng, **how)
    formula = TARGET + " | aux(Xstar)" * (how.get("kind") != "alone")
    rows = [[*estimate(TARGET, table, None), np.nan], case_cohort(formula, table, "X", rng, SIZE)]
    rows += [allocated(formula, table, "X", seed, *plan) for plan in plans.values()]
    return np.array(rows) - [effect, 0, 0, 0]


def efficiency(full_variance, errors, others):
    """A sample's variance is the full cohort's, plus its mean squared distance from that fit."""
    ours, theirs = (full_variance + distance**2 for distance in (errors, others))
    ratio = theirs.mean() / ours.mean()
    mcse = np.std(theirs - ratio * ours) / ours.mean() / np.sqrt(len(ours))
    return f"{ratio:.2f} ± {mcse:.2f}"


def simulated(args):
    for setting, (share, _, plans) in SETTINGS.items():
        calls = (joblib.delayed(replicate)(setting, k) for k in range(int(share * args.replicates)))
        error, se, noted, planned = np.array(joblib.Parallel(args.jobs)(calls)).T
        distance, covers = error - error[0], np.abs(error) < 1.96 * se
        for k, guesses in enumerate(plans, start=2):
            spread = error[k].std(ddof=1)
            yield {
                "Cohort": setting.removesuffix(", again"),
                "Guesses": guesses,
                "Replicates": len(error[k]),
                "Efficiency": efficiency(se[0] ** 2, distance[k], distance[1]),
                "Bias": f"{error[k].mean():.3f}",
                "Planned / SSD": f"{planned[k].mean() / spread:.2f}",
                "ESE / SSD": f"{np.nanmean(se[k]) / spread:.2f}",
                "Coverage": f"{covers[k].mean():.3f}",
                "Case-cohort coverage": f"{covers[1].mean():.3f}",
                "Notes": int(noted[k].sum()),
            }


def neyman_sizes(wilms, stratum, size):
    """From the influences with local histology, and from the true ones, which no study has."""
    influences = {}
    for name in ("local_histology", "histology"):
        fit = icf.Model(WILMS.replace("histology", name), wilms).fit(variance="sandwich")
        influences[name] = fit.influence(data=wilms).iloc[:, 0]
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "influences.csv"), Path(folder, "sizes.csv")
        pd.DataFrame({"stratum": stratum, **influences}).to_csv(given, index=False)
        script = Path(__file__).with_suffix(".R")
        done = subprocess.run(["Rscript", script, given, found, str(size)], check=False)
        if done.returncode == 3:
            return {}
        done.check_returncode()
        return dict(pd.read_csv(found).items())


def wilms_draw(wilms, stratum, neyman, seed):
    warnings.simplefilter("ignore", icf.IcformulaWarning)
    rng, formula = np.random.default_rng(seed), f"{WILMS} | {STAND_IN}"
    guesses = {"effect": {"histology": 1.5}, "correlation": RHO}
    rows = {"Case-cohort sample": case_cohort(formula, wilms, "histology", rng, 1154)}
    for name, waves in [("one wave", [1154]), ("two waves", [500, 1154])]:
        rows[f"allocate, {name}"] = allocated(formula, wilms, "histology", seed, guesses, waves)
    place = pd.Series(rng.random(len(wilms))).groupby(stratum).rank().to_numpy()
    design = icf.TwoPhase("sampled", strata="stratum", expensive="histology")
    for name, sizes in neyman.items():
        sample = wilms.assign(stratum=stratum, sampled=place <= sizes.to_numpy()[stratum])
        source = "true" if name == "histology" else "local"
        rows[f"optimall, {source} histology"] = [*estimate(formula, sample, design), np.nan]
    return rows


def wilms_draws(args):
    wilms = icf.datasets.load_wilms(complete=True)
    stratum = wilms.groupby(["relapsed", "local_histology", "stage"], observed=True).ngroup().values
    if not (neyman := neyman_sizes(wilms, stratum, 1154)):
        print("R's optimall is not installed, so it is left out.")
    full, full_se, _ = estimate(WILMS, wilms, None)
    seeds = range(int(0.3 * args.replicates))
    calls = (joblib.delayed(wilms_draw)(wilms, stratum, neyman, seed) for seed in seeds)
    draws = joblib.Parallel(args.jobs)(calls)
    found = {name: np.array([draw[name] for draw in draws]).T for name in draws[0]}
    usual = found["Case-cohort sample"][0] - full
    for name, (values, se, _, planned) in found.items():
        square = np.mean((values - full) ** 2)
        yield {
            "Design": name,
            "Distance": f"{np.sqrt(square):.3f}",
            "Efficiency": efficiency(full_se**2, values - full, usual),
            "SSD": f"{np.sqrt(full_se**2 + square):.3f}",
            "Planned": f"{planned.mean():.3f}".replace("nan", ""),
            "ESE": f"{np.nanmean(se):.3f}",
        }


def main():
    args = options(__doc__, replicates=1000)
    publish(args, "validation.md", "allocation", pd.DataFrame(simulated(args)))
    publish(args, "validation.md", "allocation-wilms", pd.DataFrame(wilms_draws(args)))


if __name__ == "__main__":
    main()
