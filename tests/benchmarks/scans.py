"""The tables for scans. Each measurement is made by large_scan.py, in a process of its own."""

from functools import partial

import numpy as np

from tests.benchmarks import timing
from tests.benchmarks.release import in_release

MARKERS = 1000
ROUNDS = 2  # taking turns with the release evens out a machine whose speed drifts
TERMS = ["marker", "per_sd(marker)", "log(marker + 10)"]

measure = partial(timing.in_new_process, "large_scan")


def scanning():
    shared = [(term, 0) for term in TERMS]
    runs = [*shared, ("marker", 0.05), ("exp(marker)", 0)]
    names = [*(f"`{term}`" for term in TERMS), "5% gaps", "log-normal markers"]
    ours, released = [], []
    for _ in range(ROUNDS):
        ours.append(measure("milliseconds", MARKERS, runs))
        released.append(in_release("large_scan", "milliseconds", MARKERS, shared))

    def best(rounds, key):
        return np.min([found[key] for found in rounds], axis=0) if all(rounds) else []

    for kind, title in [("estimates", "With estimates"), ("tests", "P-values alone")]:
        now, then = best(ours, kind), best(released, kind)
        for k, (name, own) in enumerate(zip(names, now, strict=True)):
            detail = f"{own:.1f} ms"
            if k < len(then):
                detail += f"; {then[k] / own:.1f} times as fast as the last release's {then[k]:.1f}"
            if k == 0:
                yield f"{title}, ms per marker", f"{own:.1f}", detail
            else:
                yield f"{title}, {name} / that", f"{own / now[0]:.2f}", detail
    loop = best(ours, "loop")
    detail = f"{loop:.0f} ms per marker; results within {ours[0]['apart']:.0e}"
    yield "Speed-up over a loop", f"{loop / best(ours, 'estimates')[0]:.0f}", detail
    detail = f"{measure('memory', 500):.2f} with 500 markers"
    yield "Memory beyond the table with 4,000 markers, GB", f"{measure('memory', 4000):.2f}", detail


def dask():
    found = measure("on_dask", 100_000, 5000)
    detail = (
        f"{found['sampled']} sampled subjects; p-values within {found['apart']:.0e} of one core's"
    )
    yield "Seconds", f"{found['seconds']:.0f}", detail
    yield "Memory beyond the table, GB", f"{found['gigabytes']:.2f}", "in the calling process"
