"""One scan in a process of its own, so that its peak memory is its own. Prints JSON."""

import json
import sys

import numpy as np

import icformula as icf
from tests.benchmarks import timing
from tests.benchmarks.cohorts import LARGE_DESIGN, proteome
from tests.benchmarks.large_fit import peak_gigabytes

FORMULA = "Surv_ic(L, R) ~ {} + x1 + x2 + x3 | aux(proxy)"


def main():
    n_markers, term, estimates = json.loads(sys.argv[1])
    data, markers = proteome(50_000, n_markers)
    formula, results, fits = FORMULA.format(term), [], []

    def scan(names):
        results.append(icf.scan(formula, data, LARGE_DESIGN, markers=names, estimates=estimates))

    def loop(names):
        for name in names:
            model = icf.Model(formula.replace("marker", name), data, LARGE_DESIGN)
            fits.append(model.fit(variance="sandwich"))

    scan(markers[:1])
    before, some = peak_gigabytes(), markers[:: n_markers // 100]
    found = {"seconds": timing.seconds(lambda: scan(markers))}
    found["gigabytes"] = peak_gigabytes() - before
    if estimates:
        found["loop"] = timing.seconds(lambda: loop(some)) * n_markers / len(some)
        own = results[-1].sel(marker=some, estimator="update").isel(term=0)
        looped = np.array([[fit.coef.iloc[0], fit.se.iloc[0]] for fit in fits])
        found["apart"] = np.abs(looped - np.column_stack([own["estimate"], own["se"]])).max()
    print(json.dumps(found))


if __name__ == "__main__":
    main()
