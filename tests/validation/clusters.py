"""People who were sampled one by one within families or centres, and are dependent."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import icformula as icf
from tests.validation import generators as g
from tests.validation.common import options, performance_row, publish, running

SIZES = {"1,000 families of 3": (1000, 3), "60 centres of 50": (60, 50)}


def cohort(rng, n_clusters, size):
    """A marginal Cox model. A cluster shares most of Z, and a normal copula joins its times."""
    centre = np.repeat(np.arange(n_clusters), size)
    table, (level, shared) = g.covariates(rng, len(centre)), rng.standard_normal((2, n_clusters))
    table = table.assign(centre=centre, Z=0.8 * level[centre] + 0.6 * table.Z)
    hazard = -log_ndtr(0.5 * shared[centre] + np.sqrt(0.75) * rng.standard_normal(len(centre)))
    times = hazard / 0.035 / np.exp(g.predictor(table))
    return table.assign(sub=rng.random(len(centre)) < 0.2, **g.observe(rng, times, end=5))


def measured(table):
    return table.assign(X=table.X.where(table["sub"] | np.isfinite(table.R)))


def generate(sizes, term, *, complete=True, seed=0):
    table = cohort(np.random.default_rng(seed), *SIZES[sizes])
    table.attrs = {
        "formula": f"Surv_ic(L, R) ~ X + Z + {term} | aux(Xstar)",
        "design": icf.CaseCohort(subcohort="sub", expensive="X"),
        "coefficients": {"X": g.BETA, "Z": g.GAMMA},
    }
    return table if complete else measured(table)


def main():
    args, rows = options(__doc__, replicates=1000), []
    for sizes in SIZES:
        for term, variance in [
            ("1", "sandwich"),
            *(("cluster(centre)", v) for v in ("sandwich", "bootstrap")),
        ]:
            how = {"generator": generate, "variance": variance, "draws": 200, **running(args)}
            result = icf.study({"sizes": sizes, "term": term}, args.replicates, **how)
            label = f"{variance}, {'without' if term == '1' else 'with'} cluster()"
            ipw = performance_row(result, "ipw")["Coverage"]
            rows.append(
                {"Cohort": sizes, "Variance": label, **performance_row(result), "IPW coverage": ipw}
            )
    publish(args, "validation.md", "clusters", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
