"""One measurement of scans in a process of its own, so that its memory is its own. Prints JSON."""

import json
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.benchmarks.cohorts import LARGE_DESIGN, biobank, proteome
from tests.benchmarks.large_fit import peak_gigabytes

FORMULA = "Surv_ic(L, R) ~ {} + x1 + x2 + x3 | aux(proxy)"
COHORT = 55_400  # of whom 5,400 are sampled
LOOPED = 10


def scan(data, markers, term="marker", **options):
    return icf.scan(FORMULA.format(term), data, LARGE_DESIGN, markers=markers, **options)


def milliseconds(n_markers, runs):
    """CPU time for each marker. Each run is a term, and the share of gaps."""
    data, markers = proteome(COHORT, n_markers)
    own = scan(data, markers[:LOOPED]).sel(estimator="update").isel(term=0)
    start = time.process_time()
    fits = [
        icf.Model(FORMULA.format(name), data, LARGE_DESIGN).fit(variance="sandwich")
        for name in markers[:LOOPED]
    ]
    found = {"loop": 1e3 * (time.process_time() - start) / LOOPED, "estimates": [], "tests": []}

    for term, share in runs:
        table = data
        if share:
            is_lost = np.random.default_rng(2).random(data.shape) < share
            table = data.mask(data.columns.isin(markers) & is_lost)
        for kind in ("estimates", "tests"):
            start = time.process_time()
            scan(table, markers, term, estimates=kind == "estimates")
            found[kind].append(1e3 * (time.process_time() - start) / n_markers)
    looped = np.array([[fit.coef.iloc[0], fit.se.iloc[0]] for fit in fits])
    return found | {"apart": np.abs(looped - np.column_stack([own["estimate"], own["se"]])).max()}


def memory(n_markers):
    data, markers = proteome(COHORT, n_markers)
    scan(data, markers[:1])
    before = peak_gigabytes()
    scan(data, markers)
    return peak_gigabytes() - before


def on_dask(n_markers, n_subjects):
    """P-values alone, for markers that are noise with 5% gaps."""
    from distributed import Client

    table, rng = biobank(n_subjects, 4), np.random.default_rng(1)
    sampled = np.flatnonzero(table.x0.notna())
    values = np.full((n_markers, n_subjects), np.nan, dtype=np.float32)
    for row in values:
        rows = sampled[rng.random(len(sampled)) > 0.05]
        row[rows] = rng.standard_normal(len(rows))
    panel = pd.DataFrame(values.T, columns=[f"m{k}" for k in range(n_markers)], copy=False)
    data, markers = pd.concat([table, panel], axis=1), list(panel.columns)
    alone = scan(data, markers[:200], estimates=False)["p_value"]
    cluster = {"n_workers": joblib.cpu_count(), "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(dashboard_address=None, **cluster), joblib.parallel_config(backend="dask"):
        before, start = peak_gigabytes(), time.perf_counter()
        result = scan(data, markers, estimates=False, progress=False)
        found = {"seconds": time.perf_counter() - start, "gigabytes": peak_gigabytes() - before}
    found["apart"] = float(np.abs(result["p_value"][:200] - alone).max())
    return found | {"sampled": len(sampled), "fwer": float(result["fwer"].min())}


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    warnings.simplefilter("ignore", icf.IcformulaWarning)
    measure = {"milliseconds": milliseconds, "memory": memory, "on_dask": on_dask}[name]
    print(json.dumps(measure(*arguments)))
