"""The size and power of the test between curves, in stratified case-cohort studies."""

import warnings
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from icformula.inference.turnbull_band import TurnbullBand
from tests.validation import generators as g
from tests.validation.common import options, publish
from tests.validation.manuscript import visits

N, HALVES = 2000, "Surv_ic(L, R) ~ I(X > 0)"


def stratified_sample(rng, table, is_case):
    """All cases, and 12% or 45% of the others by an auxiliary of X. The fractions are estimated."""
    sampled = is_case | (rng.random(len(table)) < table.group.map(g.BY_GROUP))
    table = table.assign(sampled=sampled, X=table.X.where(sampled))
    return table, g.case_cohort(None, strata="group")


def times_of(rng, predictor=0):
    """A frailty that is unrelated to X acts on everyone. About 17% become cases."""
    return g.event_times(rng, predictor + 0.5 * rng.standard_normal(N), scale=0.17)


def irregular(rng, times, n_visits=8):
    return g.observe(rng, times, n_visits=n_visits)


def shared(times, days):
    edges = np.array([0, *days, np.inf])
    after = np.searchsorted(edges, times)
    return {"L": edges[after - 1], "R": edges[after]}


def study(rng, table, seen, formula=HALVES, **keywords):
    table = table.assign(**seen)
    return formula, *stratified_sample(rng, table, np.isfinite(table.R)), keywords


def same_visits(formula, log_ratio=0.0):
    def build(rng, table):
        times = times_of(rng, log_ratio * (table.X > 0).to_numpy())
        return study(rng, table, irregular(rng, times), formula)

    return build


def own_visits(high, low):
    def build(rng, table):
        times = times_of(rng)
        first, second = high(rng, times), low(rng, times)
        return study(rng, table, {e: np.where(table.X > 0, first[e], second[e]) for e in "LR"})

    return build


def late_entry_by_site(rng, table):
    """The site goes with X and with the hazard. Those with a high X enter later."""
    site, entry = (table.Xother > 0).to_numpy(), rng.uniform(0, 0.3, N) + 0.2 * (table.X > 0).values
    times = np.hypot(entry, times_of(rng, 0.8 * site - 0.4))
    seen = g.observe(rng, times, entry, end=0.8) | {"E": entry, "site": site}
    return study(rng, table, seen, "Surv_ic(L, R, entry=E) ~ I(X > 0) + strata(site)")


def families(rng, table):
    """Four members share their X and a frailty, and are sampled one by one. They have weights."""
    family = np.arange(N) // 4
    table = table.iloc[family].reset_index(drop=True).assign(family=family, w=rng.uniform(1, 3, N))
    times = times_of(rng, rng.standard_normal(N)[family] - 0.4)
    return study(rng, table, irregular(rng, times), f"{HALVES} + cluster(family)", weights="w")


def nested(rng, table):
    table = table.assign(**visits(rng, times_of(rng), "exact times"))
    ends, sampled = table.L.to_numpy(), np.isfinite(table.R.to_numpy())
    for time in ends[sampled]:
        pool = np.flatnonzero(ends > time)
        sampled[rng.choice(pool, min(1, len(pool)))] = True
    design = icf.NestedCaseControl(sampled="sampled", expensive="X")
    return HALVES, table.assign(sampled=sampled, X=table.X.where(sampled)), design, {}


SETTINGS = {
    "halves, 8 irregular visits": same_visits(HALVES),
    "quarters": same_visits("Surv_ic(L, R) ~ quantiles(X, 4)"),
    "a group of 2%, with about 8 cases": same_visits("Surv_ic(L, R) ~ I(X > 2)"),
    "8 irregular visits against 2": own_visits(irregular, lambda rng, t: irregular(rng, t, 2)),
    "8 irregular visits against 2 shared": own_visits(irregular, lambda _, t: shared(t, [0.5, 1])),
    "exact times against 3 irregular visits": own_visits(
        lambda rng, t: visits(rng, t, "exact times"), lambda rng, t: irregular(rng, t, 3)
    ),
    "unequal delayed entry, and `strata()`": late_entry_by_site,
    "families, and `weights=`": families,
    "`NestedCaseControl`, exact times": nested,
    "power: halves with a hazard ratio of 1.5": same_visits(HALVES, np.log(1.5)),
}


def p_value(setting, seed):
    rng = np.random.default_rng([list(SETTINGS).index(setting), seed])
    formula, table, design, keywords = SETTINGS[setting](rng, g.covariates(rng, N))
    # The test does not use the bands, which would take a third of the time.
    no_bands = mock.patch.object(TurnbullBand, "hazard", return_value=np.zeros((3, 1)))
    with no_bands, warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        return icf.turnbull(formula, table, design, times=[1], **keywords).test()["p_value"].item()


def main():
    args, rows = options(__doc__, replicates=1000), []
    for setting in SETTINGS:
        tasks = (joblib.delayed(p_value)(setting, seed) for seed in range(args.replicates))
        found = np.array(joblib.Parallel(args.jobs)(tasks))
        rates = {f"p < {level}": f"{np.mean(found < level):.3f}" for level in (0.05, 0.01)}
        rows.append({"Groups and follow-up": setting, **rates})
    publish(args, "validation.md", "log-rank", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
