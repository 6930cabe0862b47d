"""The full likelihood of latent(): its efficiency, bias and coverage, and its test of agreement."""

import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span

TRUTH, ESTIMATORS = np.array([0.5, 0.5]), ["ipw", "update", "likelihood"]
SHAPES = {
    "normal": lambda rng, z: 0.2 * z + np.sqrt(0.96) * rng.standard_normal(len(z)),
    "skewed": lambda rng, z: 0.2 * z + np.sqrt(0.48) * (rng.gamma(2, size=len(z)) - 2),
    "mean quadratic in Z": lambda rng, z: (
        0.5 * (z**2 - 1) + np.sqrt(0.5) * rng.standard_normal(len(z))
    ),
    "spread growing with Z": lambda rng, z: (
        0.2 * z + 0.85 * np.exp(0.35 * z) * rng.standard_normal(len(z))
    ),
}


def cohort(rng, shape="normal", n=2000, in_cases=0.0):
    """About 11% are cases. The auxiliary reads `in_cases` higher in them."""
    z = rng.standard_normal(n)
    x = SHAPES[shape](rng, z)
    times = g.event_times(rng, TRUTH @ [x, z], scale=0.0195, shape=1.0)
    table = pd.DataFrame({"X": x, "Z": z, **g.observe(rng, times, end=5, n_visits=5)})
    table["Xstar"] = x + rng.standard_normal(n) + in_cases * np.isfinite(table.R)
    table = g.bernoulli(rng, table, 0.1)
    return table.assign(X=table.X.where(table.sampled))


def simulated(seed, shape, auxiliary, in_cases=0.0):
    table = cohort(np.random.default_rng([17, seed]), shape, in_cases=in_cases)
    formula = "Surv_ic(L, R) ~ X + Z" + " | aux(Xstar)" * auxiliary + " | latent(X)"
    return icf.Model(formula, table, g.case_cohort(0.1)), {"X": 0.5, "Z": 0.5}


def aric(seed):
    table = icf.datasets.load_synthetic_aric(seed=seed)
    design = icf.CaseCohort(**table.attrs["design"])
    return icf.Model(table.attrs["formula"] + " | latent(hdl)", table, design), table.attrs[
        "coefficients"
    ]


def wilms(seed):
    """New subcohorts of the real cohort. The truth is its own fit. Hazards are not proportional."""
    whole, target = (
        icf.datasets.load_wilms(complete=True),
        "Surv_ic(L, R) ~ histology + stage + age",
    )
    truth = icf.Model(target, whole).fit(variance="sandwich").coef
    table = g.bernoulli(np.random.default_rng([17, seed]), whole, 668 / 4028)
    design = icf.CaseCohort(668 / 4028, sampled="sampled")
    formula = f"{target} | aux(histology=local_histology) | latent(histology)"
    return icf.Model(formula, table, design), truth.to_dict()


SETTINGS = {
    f"{shape}, {'with' if auxiliary else 'no'} auxiliary": (simulated, shape, auxiliary)
    for shape in SHAPES
    for auxiliary in (True, False)
}
SETTINGS["HDL in the ARIC-shaped cohort"] = (aric,)
FAILURES = {
    "the auxiliary reads 0.3 higher in cases": (simulated, "normal", True, 0.3),
    "histology in the Wilms cohort": (wilms,),
}


def replicate(setting, seed):
    build, *arguments = (SETTINGS | FAILURES)[setting]
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        model, truth = build(seed, *arguments)
        fit = model.fit(variance="sandwich")
    if "likelihood" not in fit.estimates["estimator"]:
        print(f"{setting}, replicate {seed}: {fit.notes[-1]}")
        return None
    found = fit.estimates.sel(estimator=ESTIMATORS, term=list(truth))
    p_value = fit.test_agreement().loc["GLOBAL", "p_value"]
    return found["estimate"].values - list(truth.values()), found["se"].values, p_value


def main():
    args, tables = options(__doc__, replicates=1000), {"likelihood": [], "likelihood failures": []}
    for setting in SETTINGS | FAILURES:
        replicates = args.replicates if setting in SETTINGS else args.replicates // 4
        runs = joblib.Parallel(args.jobs)(
            joblib.delayed(replicate)(setting, k) for k in range(replicates)
        )
        error, se, p_value = map(np.array, zip(*filter(None, runs), strict=True))
        squares, of_likelihood = np.mean(error[:, :, 0] ** 2, axis=0), error[:, 2]
        bias, covered = (
            of_likelihood.mean(axis=0) / of_likelihood.std(axis=0),
            np.mean(np.abs(of_likelihood) < 1.96 * se[:, 2], axis=0),
        )
        row = {
            "Setting": setting,
            "Bias / SSD": f"{bias[0]:.2f}",
            "Test rejects": f"{np.mean(p_value < 0.05):.3f}",
        }
        if setting in FAILURES:
            tables["likelihood failures"].append(
                row
                | {"Largest bias of any term": f"{np.abs(of_likelihood.mean(axis=0)).max():.3f}"}
            )
            continue
        more = {
            "Coverage": f"{covered[0]:.3f}",
            "Of the cheap terms": span(covered[1:]),
            "Update / IPW": f"{squares[0] / squares[1]:.2f}",
            "Likelihood / IPW": f"{squares[0] / squares[2]:.2f}",
            "Likelihood / update": f"{squares[1] / squares[2]:.2f}",
            "Failed": replicates - len(error),
        }
        tables["likelihood"].append(row | more)
        print(tables["likelihood"][-1], flush=True)
    for name, rows in tables.items():
        publish(args, "validation.md", name, pd.DataFrame(rows))


if __name__ == "__main__":
    main()
