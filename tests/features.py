"""One small cohort on which any set of the package's features can be switched on."""

import numpy as np
import pandas as pd

import icformula as icf
from icformula import combinations as c

ENTRY, STRATA, WEIGHTS, SUBSET, DROP = "entry=", "strata()", "weights=", "subset=", 'missing="drop"'
TASKS = [c.SCAN, c.TURNBULL, c.GOODNESS_OF_FIT, c.DISCRIMINATION]
TASKS += [c.VALIDATE, c.CROSS_VALIDATE, c.SELECT]
FEATURES = [
    *(c.DEATH, c.CAUSES, c.OTHER_FAMILY, c.PARTIAL, c.HISTORY, c.PERIODS, c.OFFSET, c.LATENT),
    *(c.CLUSTERS, c.SEVERAL_ROWS, c.SAMPLED_IN_CLUSTERS, c.SUBSET_IN_SAMPLE, c.FREQUENCY),
    *(c.NESTED, c.LEARNT, ENTRY, STRATA, WEIGHTS, SUBSET, DROP, c.DETECTED, c.BATCHES),
]
# Those that change who is counted, with what weight, or for how long.
COUNTING = [c.CAUSES, c.HISTORY, c.CLUSTERS, c.SUBSET_IN_SAMPLE, c.FREQUENCY, c.NESTED]
COUNTING += [ENTRY, WEIGHTS, SUBSET, DROP]


def cohort(features, n=600):
    rng = np.random.default_rng(3)
    x, z, noise = rng.standard_normal((3, n))
    table = pd.DataFrame({"person": np.arange(n), "X": x, "Z": z, "Xstar": x + 0.5 * noise})
    table = table.assign(family=table.person // 2, site=rng.integers(0, 2, n), entry=0.0)
    table = table.assign(
        n=1 + table.family % 2, w=rng.uniform(1, 2, n), known=rng.normal(0, 0.2, n)
    )
    if ENTRY in features:
        table["entry"] = rng.uniform(0, 0.5, n) * (rng.random(n) < 0.8)
    onset = table.entry.to_numpy() + rng.exponential(8, n) / np.exp(0.4 * x + 0.3 * z)
    death = table.entry.to_numpy() + rng.exponential(9, n)
    visits = np.arange(1, 5) + rng.uniform(-0.3, 0.3, (n, 4))
    alive = visits < (death[:, None] if c.DEATH in features else np.inf)
    first = np.minimum(onset, death) if c.CAUSES in features else onset
    before = visits < first[:, None]
    left = np.where(alive & before, visits, table.entry.to_numpy()[:, None]).max(axis=1)
    right = np.where(alive & ~before, visits, np.inf).min(axis=1)
    if c.PARTIAL in features:
        left, right = (np.where(right < np.inf, first, end) for end in (left, right))
    cause = np.where(right == np.inf, "none", np.where(first == onset, "ill", "other"))
    table = table.assign(L=left, R=right, cause=cause, exit=death.clip(max=4.5), died=death < 4.5)

    is_case, unit = table.cause == "ill", table.person
    if c.CLUSTERS in features and c.SAMPLED_IN_CLUSTERS not in features:
        unit = table.family
    table["sub"] = (rng.random(n) < 0.4)[unit]
    sampled = table["sub"] | is_case.groupby(unit).transform("any")
    if c.NESTED in features:
        sampled, last = is_case.to_numpy().copy(), np.where(right < np.inf, right - 1e-6, left)
        for time in right[is_case]:
            pool = np.flatnonzero((table.entry < time) & (last >= time))
            sampled[rng.choice(pool, min(2, len(pool)), replace=False)] = True
    table["X"] = table.X.where(sampled)
    table["plate"] = (table.person % 3).where(table.X.notna())
    table["limit"] = -1.2 + 0.1 * table.plate
    return table.assign(Z=table.Z.mask(table.person % 97 == 5)) if DROP in features else table


def arguments(features):
    """The formula, the table, the design and the keywords of Model."""
    table, rng = cohort(features), np.random.default_rng(4)
    starts = rng.exponential(3, len(table))
    changes = pd.DataFrame({"person": table.person, "t": starts, "drug": 1})
    history = pd.concat([changes.assign(t=0.0, drug=0), changes])

    def chosen(options):
        return [value for feature, value in options.items() if feature in features]

    response = chosen(
        {ENTRY: "entry=entry", c.DEATH: "exit=exit, died=died", c.CAUSES: 'cause=cause, of="ill"'}
    )
    terms = chosen(
        {
            c.HISTORY: "drug",
            c.PERIODS: "Z:period(2)",
            c.OFFSET: "offset(known)",
            STRATA: "strata(site)",
            c.CLUSTERS: "cluster(family)",
            c.SAMPLED_IN_CLUSTERS: "cluster(family)",
        }
    )
    x = "detected(X, limit)" if c.DETECTED in features else "X"
    x = f"per_sd(batch_adjusted({x}, plate), by=site)" if c.BATCHES in features else x
    formula = (
        f"Surv_ic({', '.join(['L', 'R', *response])}) ~ {' + '.join([x, 'Z', *terms])}"
        f" | aux({'X ~ Z + known + ' * (c.LEARNT in features)}Xstar)"
        f"{' | latent(X)' * (c.LATENT in features)}"
    )
    subset = " & ".join(chosen({SUBSET: "family %% 5 > 0", c.SUBSET_IN_SAMPLE: "X > -1.3"}))
    keywords = chosen(
        {
            c.OTHER_FAMILY: ("family", "po"),
            c.PARTIAL: ("likelihood", "partial"),
            c.HISTORY: ("history", icf.History(history, id="person", time="t")),
            c.SEVERAL_ROWS: ("id", "person"),
            c.FREQUENCY: ("frequency", "n"),
            WEIGHTS: ("weights", "w"),
            DROP: ("missing", "drop"),
        }
    )
    keywords = dict(keywords) | ({"subset": subset} if subset else {})
    design = icf.NestedCaseControl(2) if c.NESTED in features else icf.CaseCohort(subcohort="sub")
    return formula, table, design, keywords
