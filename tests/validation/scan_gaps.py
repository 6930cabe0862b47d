"""Scans of markers with gaps: false positives, the family-wise error, and the estimates."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import icformula as icf
from icformula.scans.familywise import familywise, largest_draws
from icformula.utils.parallel import run_tasks
from tests.validation import scanning
from tests.validation.common import options, publish
from tests.validation.scanning import EFFECT, KINDS, LEVELS, rate_columns, with_gaps

ROWS = {
    "weights=": {"weights": "exp(Z / 2 + (100 * W) %% 1)"},
    "subset=": {"subset": "Z > -0.5"},
    "subset= of an expensive variable": {"subset": "assay > -0.5"},
}
SETTINGS = [(name, {}) for name in scanning.SETTINGS] + [("q_s = 0.1", r) for r in ROWS.values()]
# The shares of the cases and of the non-cases that a marker loses.
GAPS = {"none": (0, 0), "5%": (0.05, 0.05), "30% of cases": (0.3, 0), "30% of non-cases": (0, 0.3)}
GAPS["75% of cases"] = (0.75, 0)
MARKERS = 200  # of each kind, in each cohort
# The kinds in a family, and the correlation of the normal variables behind them.
FAMILIES = [
    (["normal"], 0.0),
    (["normal"], 0.5),
    (["normal"], 0.9),
    (["log-normal"], 0.9),
    (list(KINDS), 0.7),
]
FAMILY_SIZE, FAMILIES_PER_COHORT, ALPHA = 40, 8, 0.05
FITS_PER_REPLICATE = 50


def family(rng, sample, related, kinds, correlation):
    """What the markers share is related to the given variable."""
    shared = scanning.null_markers(rng, sample, related, 1)[0]
    own = scanning.null_markers(rng, sample, None, FAMILY_SIZE)[0]
    latent = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    each = zip(np.resize(kinds, FAMILY_SIZE), latent, own[::-1], strict=True)
    return np.array([KINDS[kind](*variables) for kind, *variables in each])


def has_a_discovery(model, markers, seed):
    """By estimator: by fwer, and by Bonferroni's bound."""
    p_values, directions = model.test.run(markers)
    every = np.ones(len(markers), dtype=bool)
    return [
        [
            np.any(familywise(p_values[:, k], every, largest_draws(directions[k], seed)) <= ALPHA),
            np.any(p_values[:, k] * len(markers) <= ALPHA),
        ]
        for k in (0, -1)
    ]


def null_cohort(task):
    """A marker that is related to the auxiliary is null only if X has no effect."""
    (number, index), relations = task, list(scanning.RELATIONS.values())
    rng, related = np.random.default_rng([2, *task]), relations[index % 3]
    setting, rows = SETTINGS[number]
    sample, model = scanning.prepare(setting, rng, EFFECT * (related != "Xstar"), **rows)
    markers = np.vstack(scanning.null_markers(rng, sample, related, MARKERS))
    p_values = [model.test.run(with_gaps(rng, sample, markers, s))[0] for s in GAPS.values()]
    errors = [
        [
            has_a_discovery(
                model,
                with_gaps(rng, sample, family(rng, sample, related, *kind), GAPS["5%"]),
                index,
            )
            for _ in range(FAMILIES_PER_COHORT)
        ]
        for kind in FAMILIES
    ]
    return np.sum(np.array(p_values)[..., [0, -1], None] < LEVELS, axis=1), np.mean(errors, axis=1)


def estimates(index):
    """The subcohort is stratified on the auxiliary, so gaps that follow the strata follow X."""
    rng = np.random.default_rng([3, index])
    table, design, formula = scanning.stratified(rng, EFFECT)
    is_case, chance = np.isfinite(table.R), rng.random(len(table))
    lost = {name: chance < np.where(is_case, *shares) for name, shares in GAPS.items()}
    lost["50% of one stratum's cases"] = is_case & (table.group == 1) & (chance < 0.5)
    markers = {name: table.X.where(table.sampled & ~gaps) for name, gaps in lost.items()}
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        formula = formula.replace("+ Z", "+ Z + W")
        result = icf.scan(formula, table.assign(**markers), design, markers=list(markers))
    return result[["estimate", "se", "lower", "upper"]].isel(term=0).to_dataframe()


def estimate_rows(fits):
    fits = fits.assign(covers=(fits["lower"] < EFFECT) & (fits["upper"] > EFFECT))
    for (gaps, estimator), own in fits.groupby(["marker", "estimator"], sort=False):
        yield {
            "Gaps": gaps,
            "Estimator": estimator,
            "Bias": f"{own['estimate'].mean() - EFFECT:.3f}",
            "ESE / SSD": f"{own['se'].mean() / own['estimate'].std():.2f}",
            "Coverage": f"{own['covers'].mean():.3f}",
        }


def main():
    args = options(__doc__, replicates=15)
    run = partial(run_tasks, unit="cohorts", n_jobs=args.jobs, progress=None)
    tasks = [(number, k) for number in range(len(SETTINGS)) for k in range(args.replicates)]
    found = dict(run(null_cohort, tasks, sizes=[1] * len(tasks)))
    counts, errors = map(np.array, zip(*map(found.get, range(len(tasks))), strict=True))
    counts = counts.reshape(len(SETTINGS), args.replicates, *counts.shape[1:]).sum(axis=1)

    each, n_plain = args.replicates * MARKERS * len(KINDS), len(scanning.SETTINGS)
    by_gaps = [
        {"Settings": f"the {n_plain} above", "Gaps": name} | rate_columns(own, each * n_plain)
        for name, own in zip(GAPS, counts[:n_plain].sum(axis=0), strict=True)
    ] + [
        {"Settings": name, "Gaps": "all five"} | rate_columns(own.sum(axis=0), each * len(GAPS))
        for name, own in zip(ROWS, counts[n_plain:], strict=True)
    ]
    by_family = [
        {"Markers": kinds[0] if len(kinds) == 1 else "all five kinds", "Correlation": correlation}
        | {"IPW": f"{ipw[0]:.3f} ({ipw[1]:.3f})", "Update": f"{update[0]:.3f} ({update[1]:.3f})"}
        for (kinds, correlation), (ipw, update) in zip(FAMILIES, errors.mean(axis=0), strict=True)
    ]
    publish(args, "validation.md", "scan-gaps", pd.DataFrame(by_gaps))
    publish(args, "validation.md", "scan-familywise", pd.DataFrame(by_family))

    n_fits = FITS_PER_REPLICATE * args.replicates
    fits = pd.concat(fit for _, fit in run(estimates, range(n_fits), sizes=[1] * n_fits))
    publish(args, "validation.md", "scan-estimates", pd.DataFrame(estimate_rows(fits)))


if __name__ == "__main__":
    main()
