"""Rates, Table 1 by exposure and a subgroup forest's overall row, under a stratified design."""

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, publish, span
from tests.validation.manuscript import quietly

TERM, SIZE = "quantiles(X, 4)", 3000


def replicate(seed):
    rng = np.random.default_rng(seed)
    whole = g.covariates(rng, SIZE).assign(site=rng.choice(list("abc"), SIZE, p=[0.5, 0.3, 0.2]))
    times = g.event_times(rng, g.predictor(whole), scale=0.1)
    whole = whole.assign(**g.observe(rng, times))
    table = g.bernoulli(rng, whole, whole.group.map(g.BY_GROUP))
    table, design = (
        table.assign(X=table.X.where(table.sampled)),
        g.case_cohort(None, strata="group"),
    )

    model = icf.Model(f"Surv_ic(L, R) ~ {TERM} + Z | aux(Xstar)", table, design)
    rates = icf.regression_table(model.fit(variance="sandwich"), terms="X", person_time=True).data
    rates = rates.dropna(subset="median")
    means = icf.cohort_table(model, "Z", by=TERM).data["mean"].to_numpy()[1:]
    fit = icf.Model("Surv_ic(L, R) ~ X * site + Z | aux(X=Xstar)", table, design)
    overall = fit.fit(variance="sandwich").effects("X", 1, reference=0, by="site").attrs

    is_case = np.isfinite(whole.R)
    whole = whole.assign(case=is_case, exact=np.where(is_case, times, whole.L))
    whole["time"] = np.where(is_case, (whole.L + whole.R) / 2, whole.L)
    groups = whole.groupby(pd.qcut(whole.X, 4), observed=True)
    cases, time, exact = groups[["case", "time", "exact"]].sum().to_numpy().T
    low, middle, high = (overall[f"overall_{end}"][0] for end in ("lower", "estimate", "upper"))
    return {
        "Person-time, over the full cohort's": rates["person_time"].to_numpy() / time,
        "Rate, over the full cohort's": rates["rate"].to_numpy() * time / cases,
        "Rate, over that from the true event times": rates["rate"].to_numpy() * exact / cases,
        "Median, less the full cohort's, in SDs": rates["median"] - groups.X.median().to_numpy(),
        "Mean in Table 1, less the full cohort's, in SDs": means - groups.Z.mean().to_numpy(),
        "Bias of the overall row's log ratio": [np.log(middle) - g.BETA],
        "Coverage of the overall row": [low < np.exp(g.BETA) < high],
    }


def main():
    args = options(__doc__, replicates=1000)
    runs = joblib.Parallel(args.jobs)(
        joblib.delayed(quietly)(replicate, seed) for seed in range(args.replicates)
    )
    rows = []
    for name in runs[0]:
        values = np.array([run[name] for run in runs], dtype=float)
        error = values.std(axis=0).max() / np.sqrt(len(runs))
        rows.append({"Measure": name, "Mean": span(values.mean(axis=0)), "MCSE": f"{error:.3f}"})
    publish(args, "validation.md", "rates", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
