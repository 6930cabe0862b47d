"""The rules for several transitions and for latent(), each switched off on cohorts that need it.

Both fits see the same cohorts. Errors and shifts are root mean squares, in the standard errors of
the fit with the rule, for the quantity that the rule moves most. Coverage is of all quantities.
"""

import time
import warnings
from functools import partial
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula import thresholds
from tests.validation import deaths, likelihood
from tests.validation import generators as g
from tests.validation.common import SHARED, markdown, options

LIMITS = ["estimate", "lower", "upper"]


def illness(rng, n=2000, event_shape=1.5, heaped=0.0, **how):
    """The errors of six coefficients and of six incidences, and those of their limits."""
    hazards, times = deaths.MODEL.copy(), [3, 6, 9]
    hazards[0, :2] = hazards[0, 0] * 9 ** (hazards[0, 1] - event_shape), event_shape
    with mock.patch.object(deaths, "MODEL", hazards):
        table = deaths.cohort(rng, n, **how)
        risks = [deaths.incidence(k, 0, until, 0.5, 0) for k in (0, 1) for until in times]
    if heaped:
        per_year = np.where(rng.random(n) < heaped, 1, 12)
        table["exit"] = np.ceil(per_year * table.exit) / per_year
    fit = icf.Model("Surv_ic(L, R, exit=exit, died=died) ~ X + Z", table).fit(variance="sandwich")
    return _estimates(fit, {"X": 0.5, "Z": 0}, times) - np.append(hazards[:, 2:], risks)


def paquid(rng):
    """Rounded to between a month and a quarter. The truth is the fit to the exact times."""
    exact, per_year = pd.read_csv(SHARED / "paquid.csv"), rng.choice([4, 6, 10, 12])
    rounded = exact.assign(**(per_year * exact[["l", "r", "t"]]).round() / per_year)
    rounded["e"] = np.ceil(per_year * exact.e - 1) / per_year
    response = "Surv_ic(l, ifelse(dementia == 1, r, Inf), entry=e, exit=t, died=death)"
    models = (icf.Model(f"{response} ~ certif + gender", table) for table in (rounded, exact))
    found, truth = (
        _estimates(model.fit(variance="sandwich"), {"certif": 0, "gender": 0}, 85, since=70)
        for model in models
    )
    return found - truth[0]


def _estimates(fit, person, times, since=None):
    risks = (fit.predict(person, times, "risk", since=since, outcome=o) for o in (None, "death"))
    return np.hstack([fit.tidy()[LIMITS].T, *(r[LIMITS].to_dataarray()[:, 0] for r in risks)])


def marker(rng, shape="normal", n=2000, noise=1.0, n_idle=0, x=None, aux=None, scale=None):
    """The errors of the likelihood's two coefficients, and those of their limits.

    `x` changes the marker before it acts. `scale` is how it is recorded, and the term that undoes
    that. With `noise=None` there is no auxiliary. Idle covariates have no effect.
    """
    z, idle = rng.standard_normal(n), {f"W{k}": rng.standard_normal(n) for k in range(n_idle)}
    value, (recorded, term) = likelihood.SHAPES[shape](rng, z), scale or (np.asarray, "X")
    value = x(value) if x else value
    times = g.event_times(rng, likelihood.TRUTH @ [value, z], scale=0.0195, shape=1.0)
    table = pd.DataFrame(
        {"X": recorded(value), "Z": z, **idle, **g.observe(rng, times, end=5, n_visits=5)}
    )
    table["Xstar"] = (aux or np.asarray)(value + (noise or 0) * rng.standard_normal(n))
    table = g.bernoulli(rng, table, 0.1)
    formula = "Surv_ic(L, R) ~ " + " + ".join([term, "Z", *idle]) + " | aux(Xstar)" * bool(noise)
    measured = table.assign(X=table.X.where(table.sampled))
    fit = icf.Model(f"{formula} | latent(X)", measured, g.case_cohort(0.1)).fit(variance="sandwich")
    return fit.tidy(estimator="likelihood")[LIMITS].to_numpy()[:2].T - likelihood.TRUTH


def _exp(values):
    return np.exp(1.5 * values)


LOG, SINH = (_exp, "I(log(X) / 1.5)"), (lambda x: np.sinh(2 * x), "I(log(X + sqrt(X^2 + 1)) / 2)")
STEEP_LOG = lambda x: np.exp(2 * x), "I(log(X) / 2)"
# A setting, its cohorts, and its share of the replicates: some fits are slow without their rule.
SETTINGS = {
    "130 subjects": (partial(illness, n=130), 2),
    "70 subjects": (partial(illness, n=70), 1.5),
    "deaths known for 25 years, visits for 9": (partial(illness, follow=25), 0.5),
    "first visit at 5 years": (partial(illness, visits=(5, 7, 9)), 1),
    "10,000 subjects, falling hazard": (partial(illness, n=10000, event_shape=0.4), 0.25),
    "40% of deaths heaped at whole years": (partial(illness, heaped=0.4), 0.25),
    "Paquid, rounded": (paquid, 0.25),
    "skewed": (partial(marker, shape="skewed"), 1),
    "mean quadratic in Z": (partial(marker, shape="mean quadratic in Z", noise=None), 0.5),
    "spread growing with Z": (partial(marker, shape="spread growing with Z", noise=None), 1),
    "14 idle covariates": (partial(marker, n_idle=14), 1),
    "binary, 400 subjects, 10 idle covariates": (
        partial(marker, n=400, n_idle=10, x=lambda x: 1.0 * (x > 1)),
        2,
    ),
    "log-normal": (partial(marker, n=600, noise=None, scale=STEEP_LOG), 0.5),
    "log-normal, close auxiliary": (partial(marker, noise=0.1, aux=_exp, scale=LOG), 0.2),
    "two long tails": (partial(marker, scale=SINH), 0.2),
    "three values": (partial(marker, x=lambda x: x.round().clip(-1, 1)), 0.1),
    "half below a detection limit": (partial(marker, x=lambda x: np.where(x < 0, -1.5, x)), 0.25),
    "high auxiliaries coded 99": (
        partial(marker, n=4000, noise=0.4, aux=lambda a: np.where(a > 1.1, 99, a)),
        1,
    ),
    "almost perfect auxiliary": (partial(marker, n=600, noise=0.003), 0.1),
}
# The values that switch a rule off.
RULES = [
    ({"EVENTS_PER_DEGREE": 0.01}, "130 subjects"),
    ({"FEWEST_DEATHS": 0, "EVENTS_PER_OTHER_TERM": 0}, "70 subjects"),
    ({"PAST_THE_VISITS": 99}, "deaths known for 25 years, visits for 9"),
    ({"SMOOTHING_LOSS": -np.inf}, "first visit at 5 years"),
    ({"SMOOTHING_LOSS": np.inf}, "10,000 subjects, falling hazard"),
    ({"COST_OF_A_STEP": 0}, "Paquid, rounded"),
    ({"COST_OF_A_STEP": np.inf}, "40% of deaths heaped at whole years"),
    ({"SKEWED": np.inf}, "log-normal"),
    ({"LONG_TAIL": np.inf}, "two long tails"),
    ({"JUDGING_GRID": 1}, "log-normal, close auxiliary"),
    ({"DISCRETE_VALUES": 0}, "three values"),
    ({"HEAP": (1, 4)}, "half below a detection limit"),
    ({"FREQUENT_CODE": np.inf}, "high auxiliaries coded 99"),
    ({"ALL_EXTRAS": 0}, "skewed"),
    ({"ROWS_PER_PARAMETER": 0}, "binary, 400 subjects, 10 idle covariates"),
    ({"WORTH_ADDING": np.inf, "ALL_EXTRAS": 0}, "mean quadratic in Z"),
    ({"SELECTION_ROUNDS": 1, "ALL_EXTRAS": 0}, "spread growing with Z"),
    ({"CROSSED": 99}, "14 idle covariates"),
    ({"LEAST_SPREAD": 0}, "almost perfect auxiliary"),
]


def replicate(setting, seed, values):
    """The errors, or None if there is no estimate; and the seconds."""
    start = time.process_time()
    with (
        warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning),
        thresholds.set_to(values),
    ):
        try:
            errors = SETTINGS[setting][0](np.random.default_rng([22, seed]))
        except icf.IcformulaError:
            errors = None
    return errors, time.process_time() - start


def compare(values, setting, replicates, parallel):
    runs = [
        parallel(joblib.delayed(replicate)(setting, seed, changed) for seed in range(replicates))
        for changed in ({}, values)
    ]
    fitted = [errors for run in runs for errors, _ in run if errors is not None]
    failure = np.full_like(fitted[0] if fitted else np.ones((3, 1)), np.nan)
    both = np.ma.masked_invalid([[failure if e is None else e for e, _ in run] for run in runs])
    scaled = both[:, :, 0] / np.ma.median(both[0, :, 2] - both[0, :, 1], axis=0) * 3.92
    shifts = np.sqrt(np.mean((scaled[1] - scaled[0]) ** 2, axis=0))
    row = {
        "Rule": ", ".join(f"`{name} = {value}`" for name, value in values.items()),
        "Setting": f"{setting} ({replicates})",
    }
    columns = zip(["With it", "Without it"], runs, both, scaled, strict=True)
    for name, run, errors, in_se in columns:
        failed, seconds = sum(e is None for e, _ in run), np.mean([s for _, s in run])
        error = np.sqrt(np.mean(in_se[:, shifts.argmax()] ** 2))
        coverage = np.mean((errors[:, 1] < 0) & (errors[:, 2] > 0))
        cells = [f"error {error:.2f}, coverage {coverage:.2f}"] if in_se.count() else []
        row[name] = ", ".join(cells + [f"{failed} failed"] * bool(failed) + [f"{seconds:.1f} s"])
    return row | {"Shift": f"{shifts.max():.2f}" if shifts.count() else ""}


def main():
    args, rows = options(__doc__, replicates=20), []
    for values, setting in RULES:
        if "Paquid" in setting and not SHARED.exists():
            continue
        replicates = max(round(args.replicates * SETTINGS[setting][1]), 2)
        rows.append(compare(values, setting, replicates, joblib.Parallel(args.jobs)))
        print(rows[-1], flush=True)
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
