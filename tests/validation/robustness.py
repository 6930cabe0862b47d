"""Useless or wrong working models, and the default baseline on easy and hard hazards."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.validation.common import options, performance_row, publish, running

WRONG = "Surv_ic(L, R) ~ X + Z | working(np.sin(3 * Xstar) + I(Z**2) + I(Xstar < -1))"


def steep(times):
    """Half of all the hazard falls in the first tenth of a study of length 1."""
    return 1 - np.exp(-8 * times) + 0.1 * times


VISITS = tuple(np.arange(1, 13) / 12)
SETTINGS = {
    "useless auxiliary, X only": ({"covariates": "X", "rho": 0.0}, None),
    "misspecified working model": ({}, WRONG),
    "the paper's hazard": ({}, None),
    "steep early hazard": ({"cumulative_hazard": steep, "visits": VISITS}, None),
}


def main():
    args = options(__doc__, replicates=2000)
    rows = []
    for number, (setting, (scenario, formula)) in enumerate(SETTINGS.items()):
        for variance in ("sandwich", "bootstrap"):
            result = icf.study(
                scenario,
                args.replicates if variance == "sandwich" else args.replicates // 2,
                formula=formula,
                variance=variance,
                draws=200,
                seed=300 + number,
                **running(args),
            )
            rows.append({"Setting": setting, "Variance": variance, **performance_row(result)})
    publish(args, "validation.md", "robustness", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
