"""Bias and coverage under every design and model, with both variance methods."""

import pandas as pd

import icformula as icf
from tests.validation.common import options, performance_row, publish, running
from tests.validation.generators import SETTINGS, generate


def main():
    args = options(__doc__, replicates=1000)
    for variance in ("sandwich", "bootstrap"):
        rows = []
        for number, (setting, (_, r)) in enumerate(SETTINGS.items()):
            result = icf.study(
                {"setting": setting},
                args.replicates,
                generator=generate,
                family=icf.Transformation(r),
                variance=variance,
                draws=200,
                seed=100 + number,
                **running(args),
            )
            ipw = {"IPW coverage": performance_row(result, "ipw")["Coverage"]}
            rows.append({"Setting": setting, **performance_row(result), **ipw})
        publish(args, "validation.md", f"designs {variance}", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
