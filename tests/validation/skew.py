"""Coverage with a skewed expensive covariate, and the width that allowing for skew costs."""

import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula import thresholds
from tests.validation import generators as g
from tests.validation.common import options, publish

# Whether X is log-normal, its coefficient, the subjects, the yearly rate, and q_s.
SETTINGS = {
    "log-normal, 5% subcohort": (True, 0.3, 3000, 0.006, 0.05),
    "log-normal, 15% subcohort": (True, 0.15, 3000, 0.01, 0.15),
    "normal, 5% subcohort": (False, 0.5, 3000, 0.01, 0.05),
    "normal, 20% subcohort": (False, 0.3, 1000, 0.03, 0.2),
}


def model(skewed, beta, n, rate, q_s, seed):
    rng = np.random.default_rng(seed)
    table = g.covariates(rng, n)
    if skewed:
        table = table.assign(X=np.exp(table.X), Xstar=np.exp(table.Xstar))
    predictor = np.minimum(beta * table.X, 50) + 0.3 * table.Z
    times = g.event_times(rng, predictor.to_numpy(), scale=rate, shape=1.0)
    table = g.bernoulli(rng, table.assign(**g.observe(rng, times, end=5, n_visits=5)), q_s)
    return icf.Model(g.PLAIN, table.assign(X=table.X.where(table.sampled)), g.case_cohort(None))


def replicate(setting, seed):
    """Errors, and standard errors without the allowance for skew, with it, and by the bootstrap."""
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        built = model(*setting, seed)
        try:
            with thresholds.set_to({"MISSED_VARIANCE": np.inf}):
                fits = [built.fit(variance="sandwich")]
            fits += [built.fit(variance="sandwich"), built.fit(200)]
        except icf.ConvergenceError:
            return np.full((4, 2), np.nan)
    fits = [fit.estimates.sel(term="X") for fit in fits]
    return np.array([fits[0]["estimate"] - setting[1], *(fit["se"] for fit in fits)])


def main():
    args, rows = options(__doc__, replicates=1000), []
    for number, (name, setting) in enumerate(SETTINGS.items(), start=1):
        tasks = (
            joblib.delayed(replicate)(setting, number * 10**6 + k) for k in range(args.replicates)
        )
        found = np.array(joblib.Parallel(args.jobs)(tasks))
        error, *se = found[np.isfinite(found).all(axis=(1, 2))].transpose(1, 0, 2)
        columns = ["Plain sandwich", "Sandwich", "Bootstrap"]
        figures = {
            n: np.mean(np.abs(error) < 1.96 * s, axis=0) for n, s in zip(columns, se, strict=True)
        }
        figures["Width"] = se[1].mean(axis=0) / se[0].mean(axis=0)
        texts = {key: "{:.3f}, {:.3f}".format(*values) for key, values in figures.items()}
        rows.append({"X": name, **texts, "Given": f"{len(error) / args.replicates:.2f}"})
    publish(args, "validation.md", "skew", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
