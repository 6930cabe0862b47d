"""The paper's scenarios in which X has an effect, fitted as Model(...).fit() does by default."""

import pandas as pd

from tests.validation.common import options, publish, span
from tests.validation.paper import GRID, run_cells


def main():
    args = options(__doc__, replicates=1000)
    cells = run_cells(args, GRID | {"beta": [0.3]})
    print(f"Failed replicates: {cells.failed.sum()}; failed draws: {cells.failed_draws.sum()}")
    rows = [
        {
            "Estimator": {"ipw": "IPW", "update": "Update"}[estimator],
            "Cells": len(own),
            "Bias": span(own.bias),
            "Coverage": span(own.coverage),
            "Mean coverage": f"{own.coverage.mean():.3f}",
            "ESE / SSD": span(own.ese / own.ssd),
            "RE": span(own.relative_efficiency, 2),
        }
        for estimator, own in cells.groupby("estimator")
    ]
    publish(args, "validation.md", "defaults", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
