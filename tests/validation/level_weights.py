"""The note on weights that do not add up within a factor's levels: false alarms, and power."""

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula.cohort.level_weights import level_weight_notes
from tests.validation import generators as g
from tests.validation.common import options, publish

DESIGNS = [
    "q_s and q_c estimated",
    "q_s by stratum",
    "stratified, fixed numbers",
    "TwoPhase, known probabilities",
    "TwoPhase, balanced case-control",
    "two outcomes, cluster()",
    "NestedCaseControl, with a caliper",
]
LEVELS = (2, 3, 5, 10, 30)


def is_noted(model, values):
    return bool(level_weight_notes(model._cohort.plan, "factor", values))


def clean(setting, seed):
    """Each factor has levels of very unequal sizes, and follows Z and so the outcome."""
    rng, n = np.random.default_rng(seed), (400, 1500, 4000)[seed % 3]
    table = g.generate(setting, n, complete=False, seed=seed)
    model = icf.Model(table.attrs["formula"], table, table.attrs["design"])
    ranks = table.Z.rank(pct=True).to_numpy()
    cuts = (np.cumsum(rng.dirichlet(np.full(k, 0.7))) for k in LEVELS)
    return [is_noted(model, np.searchsorted(own, ranks)) for own in cuts]


def omitted_strata(n, seed):
    """Half of the cohort has a subcohort of 10%, and half of 20%."""
    rng = np.random.default_rng(seed)
    table, half = g.plain_cohort(rng, n), np.arange(n) % 2
    table = g.bernoulli(rng, table, 0.1 + 0.1 * half)
    return [is_noted(icf.Model(g.PLAIN, table, g.case_cohort(None)), half)]


def main():
    args = options(__doc__, replicates=300)
    settings = {f"right: {name}": (clean, name) for name in DESIGNS}
    for n in (2000, 8000):
        settings[f"strata of 10% and 20% omitted, {n:,} subjects"] = omitted_strata, n
    rows = []
    for name, (run, argument) in settings.items():
        runs = (joblib.delayed(run)(argument, seed) for seed in range(args.replicates))
        noted = np.ravel(joblib.Parallel(args.jobs)(runs))
        rows.append({"Design": name, "Factors": f"{len(noted):,}", "With the note": noted.sum()})
    publish(args, "validation.md", "level weights", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
