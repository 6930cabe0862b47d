"""Table 1, cohort-scale terms, effects, model-free curves and discrimination, against the truth."""

import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation import generators as g
from tests.validation.after_the_fit import NORMAL, covers
from tests.validation.common import options, publish, span

VALUES = np.array([-1.5, -0.5, 1.0, 2.0])
TIMES = np.array([0.5, 0.75, 0.95])


def curve(x):
    """It is straight beyond -1.28 and 1.28, as the spline with these knots is."""
    cubes = np.maximum(np.subtract.outer(x, [-1.28, 0, 1.28]), 0) ** 3
    return 0.2 * x + 0.05 * cubes @ [1, -2, 1]


def visits(rng, times, schedule):
    if schedule == "exact times":
        end = rng.uniform(0.6, 1.5, len(times))
        return {"L": np.minimum(times, end), "R": np.where(times < end, times, np.inf)}
    if schedule == "8 irregular visits":
        return g.observe(rng, times)
    days = np.tile([0.25, 0.5, 0.75, 0.95], (len(times), 1))
    if schedule == "3 rounds of visits":
        days = np.array([1, 2, 3]) / 3 + rng.uniform(-0.035, 0.035, (len(times), 3))
    kept, before = rng.random(days.shape) < 0.85, days < times[:, None]
    left, right = np.where(kept & before, days, 0), np.where(kept & ~before, days, np.inf)
    return {"L": left.max(axis=1), "R": right.min(axis=1)}


SCHEDULES = ["exact times", "4 shared visits", "8 irregular visits", "3 rounds of visits"]


def cohort(rng, predictor, schedule, n=2000):
    table = g.covariates(rng, n)
    times = g.event_times(rng, predictor(table).to_numpy(), scale=0.15)
    table = g.bernoulli(rng, table.assign(**visits(rng, times, schedule)))
    return table.assign(X=table.X.where(table.sampled))


def fit(terms, table, design=None):
    design = design or g.case_cohort(None)
    return icf.Model(f"Surv_ic(L, R) ~ {terms}", table, design).fit(variance="sandwich")


def true_auc(score_of, time):
    """By summing over a million subjects' true risks."""
    table = g.covariates(np.random.default_rng(0), 10**6)
    risk = -np.expm1(-0.15 * time**2 * np.exp(0.6 * table.X + 0.5 * table.Z).to_numpy())
    risk = risk[np.argsort(score_of(table).to_numpy())]
    return risk @ np.cumsum(1 - risk) / risk.sum() / (1 - risk).sum()


def curves_and_auc(schedule, seed, auc):
    table = cohort(np.random.default_rng(seed), lambda t: 0.6 * t.X + 0.5 * t.Z, schedule)
    # Given X, the linear predictor is normal with the mean 0.7 X and the SD 0.49.
    predictor = np.add.outer(0.7 * NORMAL[100::200], 0.5 * np.sqrt(0.96) * NORMAL[100::200])
    survival = np.exp(-0.15 * np.multiply.outer(np.exp(predictor), TIMES**2))
    truth = survival.reshape(2, -1, len(TIMES)).mean(axis=1)
    curves = icf.turnbull("Surv_ic(L, R) ~ I(X > 0)", table, g.case_cohort(None), times=TIMES)
    base = icf.Model("Surv_ic(L, R) ~ Z", table).fit(variance="sandwich")
    found = fit("X + Z | aux(Xstar)", table).discrimination(TIMES, data=table, versus=base)
    found = found.isel(measure=slice(1, None))
    return {
        "curves": covers(curves, truth),
        "auc": covers(found.sel(model="fit"), auc[0]),
        "gain": covers(found.sel(model="gain"), auc[0] - auc[1]),
        "bias": found["estimate"].sel(model="fit").values - auc[0],
    }


def shapes(seed):
    rng, schedule = np.random.default_rng(seed), "8 irregular visits"
    curved = cohort(rng, lambda t: curve(t.X.to_numpy()) + 0.5 * t.Z, schedule)
    bands = fit("rcs(X, 4) + Z | aux(X=Xstar)", curved).effects("X", VALUES, reference=0)
    straight = cohort(rng, lambda t: 0.4 * t.X + 0.5 * t.Z, schedule)
    by_group = fit("X * group + Z | aux(X=Xstar)", straight).effects(
        "X", 1, reference=0, by="group"
    )
    null = cohort(rng, lambda t: 0.5 * t.Z, schedule)
    null["X"] = np.exp(null.X)
    subgroup = icf.Model(g.PLAIN, straight, g.case_cohort(None), subset="X > -0.5")
    limits = subgroup.fit(variance="sandwich").confint()
    return {
        "Coverage of `effects`, spline, 4 values": covers(
            bands, np.exp(curve(VALUES) - curve(np.zeros(1)))
        ),
        "Coverage of `effects`, 2 subgroups": covers(by_group, np.exp(0.4)),
        "Coverage with `subset=` on the expensive variable": (limits.lower < [0.4, 0.5])
        & (limits.upper > [0.4, 0.5]),
        "Level of the test of non-linearity": fit("rcs(X, 4) + Z | aux(X=Xstar)", straight)
        .test_nonlinearity()
        .p_value
        < 0.05,
        "Level of the test of trend, skewed variable": fit("quantiles(X, 4) + Z | aux(Xstar)", null)
        .test_trend()
        .p_value
        < 0.05,
        "Level of the test of interaction": by_group.attrs["p_interaction"] < 0.05,
    }


def descriptions(table, design):
    model = icf.Model("Surv(L, relapsed) ~ histology + stage + age", table, design)
    figures = icf.cohort_table(model, ["histology", "age"]).data.query("group == 'Cohort'")
    age, fitted = figures.iloc[-1], model.fit(variance="sandwich")
    terms = icf.Model("Surv(L, relapsed) ~ per_sd(age) + quantiles(age, 4)", table, design)
    learnt = terms._cohort.learnt
    return {
        "Unfavourable histology, %": figures["percent"].iloc[1],
        "Mean age": age["mean"],
        "SD of age, in `per_sd`": learnt["per_sd(age)"]["sd"],
        **dict(
            zip(
                ["Lower quartile of age", "Median age", "Upper quartile of age"],
                learnt["quantiles(age, 4)"]["cuts"],
                strict=True,
            )
        ),
        "Concordance": fitted.discrimination(data=table)["estimate"].item(),
    }


def resampled_wilms(seed):
    wilms = icf.datasets.load_wilms(complete=True)
    wilms["subcohort"] = g.exactly(np.random.default_rng(seed), np.ones(4028, bool), 668 / 4028)
    design = icf.CaseCohort(subcohort="subcohort", expensive=["histology", "age"])
    sample = wilms[wilms.subcohort | wilms.relapsed]
    return descriptions(wilms, design), descriptions(sample, None)


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        return function(*arguments)


def main():
    args = options(__doc__, replicates=1000)

    def run(function, *arguments, count=args.replicates):
        tasks = (
            joblib.delayed(quietly)(function, *own)
            for own in ((*arguments[:1], seed, *arguments[1:]) for seed in range(count))
        )
        return joblib.Parallel(args.jobs)(tasks)

    def means(runs):
        return {name: np.mean([own[name] for own in runs], axis=0) for name in runs[0]}

    found = {name: span(np.atleast_1d(values)) for name, values in means(run(shapes)).items()}
    publish(
        args, "validation.md", "shapes", pd.DataFrame(found.items(), columns=["Measure", "Found"])
    )

    scores = [lambda t: 0.6 * t.X + 0.5 * t.Z, lambda t: t.Z]
    auc, rows = np.array([[true_auc(score, time) for time in TIMES] for score in scores]), []
    names = {
        "curves": "Coverage of `turnbull`",
        "auc": "Of the AUC",
        "gain": "Of its gain",
        "bias": "Bias of the AUC",
    }
    for schedule in SCHEDULES:
        found = means(run(curves_and_auc, schedule, auc))
        rows.append({"Follow-up": schedule, **{names[k]: span(v) for k, v in found.items()}})
    publish(args, "validation.md", "curves and auc", pd.DataFrame(rows))

    weighted, plain = map(
        pd.DataFrame, zip(*run(resampled_wilms, count=args.replicates // 5), strict=True)
    )
    whole = pd.Series(descriptions(icf.datasets.load_wilms(complete=True), None))
    table = {
        "Whole cohort": whole,
        "Mean estimate": weighted.mean(),
        "Its MCSE": weighted.sem(),
        "Unweighted sample": plain.mean(),
    }
    table = pd.DataFrame(table).map("{:.4f}".format).rename_axis("Figure").reset_index()
    publish(args, "validation.md", "descriptions", table)


if __name__ == "__main__":
    main()
