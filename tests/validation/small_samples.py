"""Coverage in the synthetic ARIC-shaped cohort, with and without the small-sample correction."""

import pandas as pd

import icformula as icf
from tests.validation.common import options, publish, running

METHODS = [("sandwich", False), ("sandwich", True), ("bootstrap", True)]


def main():
    args = options(__doc__, replicates=2000)
    rows = {"update": [], "ipw": []}
    for variance, small_sample in METHODS:
        result = icf.study(
            {},
            args.replicates,
            generator=icf.datasets.load_synthetic_aric,
            variance=variance,
            small_sample=small_sample,
            seed=200,
            **running(args),
        )
        for estimator, own in rows.items():
            coverage = result["coverage"].sel(estimator=estimator).to_series().map("{:.3f}".format)
            label = f"{variance}, {'corrected' if small_sample else 'uncorrected'}"
            own.append({"Estimator": estimator, "Variance": label, **coverage})
    print(f"Failed replicates: {int(result['failed'])}")
    print("Bias / SSD", (result["bias"] / result["ssd"]).to_pandas().round(2), sep="\n")
    print("RE", result["relative_efficiency"].to_pandas().round(2), sep="\n")
    publish(args, "validation.md", "small samples", pd.DataFrame(rows["update"] + rows["ipw"]))


if __name__ == "__main__":
    main()
