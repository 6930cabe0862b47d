"""One large fit in a process of its own, so that its peak memory is its own. Prints JSON."""

import json
import resource
import sys
import time
from pathlib import Path

import icformula as icf
from tests.benchmarks.cohorts import LARGE_DESIGN, biobank, biobank_formula, with_history


def peak_gigabytes():
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss starts at the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def main():
    n, n_terms, options = json.loads(sys.argv[1])
    formula = biobank_formula(n_terms)
    icf.Model(formula, biobank(20_000, n_terms), LARGE_DESIGN).fit(128)  # loads every module
    n_pieces = options.pop("pieces", 0)
    design, rows = LARGE_DESIGN, None
    formula += " | latent(x0)" * options.pop("latent", False)
    if options.pop("deaths", False):
        data = icf.datasets.load_synthetic_dementia(n, q_s=0.05)
        formula, design = data.attrs["formula"], icf.CaseCohort(**data.attrs["design"])
    elif n_pieces:
        data, rows = with_history(n, n_pieces, n_terms)
    else:
        data = biobank(n, n_terms)
    start, cpu_start = time.perf_counter(), time.process_time()
    history = icf.History(rows, "id", "t") if n_pieces else None
    fit = icf.Model(formula, data, design, history=history).fit(progress=False, **options)
    times = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}
    failed = int(fit.datatree.attrs["failed_draws"])
    if "latent(" in formula and "likelihood" not in fit.estimates["estimator"]:
        raise SystemExit("The full likelihood did not converge, so the time does not count.")
    print(json.dumps(times | {"gigabytes": peak_gigabytes(), "failed": failed}))


if __name__ == "__main__":
    main()
