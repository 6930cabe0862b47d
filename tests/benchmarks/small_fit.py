"""The mean CPU seconds of the paper's fit, with its cubic and with the default. Prints JSON."""

import json
import time

import numpy as np

import icformula as icf
from tests.benchmarks.cohorts import paper_cohort

# As in tests/helpers.py, which the release cannot import.
FORMULA, CUBIC = "Surv_ic(L, R) ~ X + Z | aux(Xstar)", icf.Bernstein(3)
DESIGN = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
FITS = 15


def main():
    data = paper_cohort()

    def cpu_seconds(baseline):
        start = time.process_time()
        icf.Model(FORMULA, data, DESIGN, baseline=baseline).fit()
        return time.process_time() - start

    times = [[cpu_seconds(baseline) for baseline in (CUBIC, "auto")] for _ in range(1 + FITS)]
    print(json.dumps({"cpu": np.mean(times[1:])}))  # the first fits load the modules


if __name__ == "__main__":
    main()
