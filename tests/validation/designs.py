"""Bias and coverage under every design and model, with both variance methods."""

import pandas as pd

import icformula as icf
from tests.validation.common import options, performance_row, publish, running
from tests.validation.generators import SETTINGS, generate


def main():
    args, rows = options(__doc__, replicates=1000), []
    for number, (setting, (_, r)) in enumerate(SETTINGS.items()):
        sandwich, bootstrap = (
            icf.study(
                {"setting": setting},
                args.replicates,
                generator=generate,
                family=icf.Transformation(r),
                variance=variance,
                draws=200,
                seed=100 + number,
                **running(args),
            )
            for variance in ("sandwich", "bootstrap")
        )
        # The estimates are the same under both variances, so only the coverage is repeated.
        rows.append(
            {
                "Setting": setting,
                **performance_row(sandwich),
                "Bootstrap coverage": performance_row(bootstrap)["Coverage"],
                "IPW coverage": performance_row(sandwich, "ipw")["Coverage"],
                "Notes": int(sandwich["noted"]),
            }
        )
    publish(args, "validation.md", "designs", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
