"""Coverage of standardised risks among those who are event-free at a later time."""

import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation.after_the_fit import NORMAL, covers
from tests.validation.common import options, publish, span

FORMULA = "Surv_ic(L, R, entry=E) ~ G + Z"
SINCE, TIME = 3, 6
SETTINGS = {
    "whole cohort": {},
    "case-cohort, Z expensive": {"q_s": 0.3},
    "proportional odds": {"family": "po"},
    "delayed entry": {"spread": 4.0},
}


def cohort(rng, n=1500, family="ph", spread=0.0, q_s=None):
    """Z matters so much that the survivors differ greatly from the cohort."""
    group, z, entry = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(0, spread, n)
    load = rng.exponential(size=n)
    time = entry + (np.expm1(load) if family == "po" else load) / rate(group, z)
    visits = entry[:, None] + np.arange(1, 8) + rng.uniform(-0.4, 0.4, (n, 7))
    before = visits < time[:, None]
    left, right = np.where(before, visits, entry[:, None]), np.where(before, np.inf, visits)
    table = pd.DataFrame({"G": group, "Z": z, "E": entry, "T": time})
    table = table.assign(L=left.max(axis=1), R=right.min(axis=1))
    if q_s is None:
        return table
    return table.assign(Z=table.Z.where(np.isfinite(table.R) | (rng.random(n) < q_s)))


def rate(group, z):
    return 0.08 * np.exp(0.4 * group + 1.5 * z)


def true_risk(group, family="ph", spread=0.0, q_s=None):
    rates, entries = rate(group, NORMAL[5::10, None]), spread * np.linspace(0.005, 0.995, 100)

    def survival(time):
        return 1 / (1 + rates * time) if family == "po" else np.exp(-rates * time)

    staying = survival(np.maximum(SINCE - entries, 0))
    later = survival(TIME) / survival(SINCE)
    return 1 - np.sum(staying * later) / np.sum(staying)


def replicate(setting, seed):
    how = SETTINGS[setting]
    table = cohort(np.random.default_rng(seed), **how)
    design = icf.CaseCohort(how["q_s"]) if "q_s" in how else None
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        model = icf.Model(FORMULA, table, design, family=how.get("family", "ph"))
        found = model.fit(variance="sandwich").standardized_risk("G", TIME, since=SINCE, data=table)
    risks = np.array([true_risk(group, **how) for group in (0, 1)])
    covered = covers(found, np.array([risks, risks - risks[0], risks / risks[0]]))
    return [covered[0, 0], *covered[:, 1]]


def main():
    args, rows = options(__doc__, replicates=300), []
    for setting in SETTINGS:
        tasks = (joblib.delayed(replicate)(setting, seed) for seed in range(args.replicates))
        coverage = np.mean(joblib.Parallel(args.jobs)(tasks), axis=0)
        rows.append(
            {"Setting": setting, "Risks": span(coverage[:2]), "Contrasts": span(coverage[2:])}
        )
    publish(args, "validation.md", "later risks", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
