"""Measure speed and memory, as ratios within one run. Takes about 20 minutes on two cores."""

import argparse
import os
import platform
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import icformula as icf
from tests.benchmarks import cohorts, timing
from tests.benchmarks.curves import curves
from tests.benchmarks.scans import dask, scanning
from tests.benchmarks.selection import selecting
from tests.helpers import CUBIC, DESIGN, FORMULA
from tests.validation import generators as g
from tests.validation.common import SHARED, publish
from tests.validation.likelihood import cohort as latent_cohort
from tests.validation.nested import MATCHED, matched_sets

LARGE = 500_000
EAGER = "formulaic, numpy, pandas, scipy.linalg, scipy.sparse, scipy.special, threadpoolctl, xarray"


def small():
    data = cohorts.paper_cohort()

    def analysis(baseline=CUBIC, **options):
        return icf.Model(FORMULA, data, DESIGN, baseline=baseline).fit(**options)

    ours = analysis().estimates["estimate"].values[0]
    # Taking turns with the peer evens out a machine whose speed drifts.
    name, cubic, auto, theirs = "ICODS", [], [], []
    for _ in range(2):
        for _ in range(15):
            cubic.append(timing.seconds(analysis))
            auto.append(timing.seconds(lambda: analysis("auto")))
        if (found := timing.peer("icods", data)) is None:
            print("ICODS is not installed, so a plain SciPy loop over the draws is the baseline.")
            name, theirs = "a SciPy loop", [timing.scipy_loop(data)]
            break
        theirs.append(found)
    cubic, auto, peer = np.median(cubic), np.median(auto), np.median([t for t, _ in theirs])
    apart = np.abs(theirs[0][1] - ours).max()
    detail = f"{1e3 * cubic:.0f} ms against {peer:.1f} s; coefficients within {apart:.0e}"
    yield f"Speed-up over {name}", f"{peer / cubic:.0f}", detail
    if found := timing.peer("ic_sp", data):
        yield (
            "Speed-up over ic_sp",
            f"{found[0] / cubic:.0f}",
            f"ic_sp takes {found[0]:.1f} s",
        )
    yield (
        "Default baseline / Bernstein(3)",
        f"{auto / cubic:.2f}",
        f"{1e3 * auto:.0f} ms",
    )
    fixed = timing.seconds(lambda: analysis(variance="sandwich"), 15)
    floor = timing.floor(icf.Model(FORMULA, data, DESIGN, baseline=CUBIC), width=500)
    detail = f"floor {1e3 * floor:.0f} ms; without draws the fit takes {1e3 * fixed:.0f} ms"
    yield "Time / floor", f"{cubic / floor:.1f}", detail
    if found := timing.now_and_in_release("small_fit"):
        now, then = found
        detail = f"{1e3 * now:.0f} ms against {1e3 * then:.0f} ms"
        yield "CPU time / the last release", f"{now / then:.2f}", detail


def large():
    # Taking turns evens out a machine whose speed drifts.
    exact, turns = cohorts.biobank(LARGE, 10, exact=True), []
    for _ in range(5):
        ours = timing.large_fit(LARGE, variance="sandwich"), timing.large_fit(LARGE)
        turns.append((*ours, timing.peer("coxph", exact)))
    sandwich, drawn = (pd.DataFrame([turn[k] for turn in turns]).median() for k in (0, 1))
    if turns[0][2]:
        cox = np.median([turn[2][0] for turn in turns])
        for name, own in [("Sandwich", sandwich), ("500 draws", drawn)]:
            detail = f"{own['seconds']:.1f} s against {cox:.1f} s"
            yield f"{name} / coxph", f"{own['seconds'] / cox:.2f}", detail
    else:
        print("R's survival is not installed, so there is no ratio to coxph.")
        yield (
            "Seconds, sandwich and 500 draws",
            f"{sandwich['seconds']:.1f}, {drawn['seconds']:.1f}",
            "",
        )
    if found := timing.now_and_in_release("large_fit", LARGE, 10, {}, turns=4):
        now, then = found
        detail = f"{now:.1f} s against {then:.1f} s"
        yield "CPU time, 500 draws / the last release", f"{now / then:.2f}", detail
    many = timing.large_fit(LARGE, draws=2000, n_jobs=2)
    detail = f"{many['gigabytes']:.2f} with 2,000 draws on two cores"
    yield "Peak memory, GB, with the data", f"{drawn['gigabytes']:.2f}", detail
    tenth = timing.large_fit(LARGE // 10)
    for name, key in [("Time", "seconds"), ("Memory", "gigabytes")]:
        detail = f"{tenth[key]:.2f} {key} at 50,000 rows"
        yield (
            f"{name} at ten times the rows",
            f"{drawn[key] / tenth[key]:.1f}",
            detail,
        )
    wide = timing.large_fit(LARGE, 50)
    yield (
        "Peak memory with 50 terms, GB",
        f"{wide['gigabytes']:.2f}",
        f"{wide['seconds']:.0f} s",
    )
    model = icf.Model(cohorts.biobank_formula(10), cohorts.biobank(LARGE, 10), cohorts.LARGE_DESIGN)
    floor = timing.floor(model, width=32)
    yield "Time / floor", f"{drawn['seconds'] / floor:.1f}", f"floor {floor:.1f} s"


def allocating():
    data, formula = cohorts.biobank(LARGE, 10), cohorts.biobank_formula(10)
    before = data.drop(columns="x0")

    def fit():
        return icf.Model(formula, data, cohorts.LARGE_DESIGN).fit(variance="sandwich")

    def allocate():
        return icf.allocate(formula, before, 48_000, effect={"x0": 0.2}, correlation=0.95)

    allocation = allocate()
    steps = {
        "allocate()": allocate,
        "summary()": allocation.summary,
        "draw()": partial(allocation.draw, 1, plate_size=88),
    }
    times = [[timing.cpu_seconds(work) for work in (fit, *steps.values())] for _ in range(3)]
    of_fit, *ours = np.median(times, axis=0)
    for name, own in zip(steps, ours, strict=True):
        yield (
            f"`{name}` / a sandwich fit",
            f"{own / of_fit:.1f}",
            f"{own:.1f} s against {of_fit:.1f} s",
        )


def histories():
    runs = {k: timing.large_fit(100_000, 5, variance="sandwich", pieces=k) for k in (5, 10, 20)}
    ours = runs[10]["seconds"]
    if cox := timing.peer("counting", cohorts.as_counting_rows(100_000, 10)):
        yield (
            "Ten pieces each / coxph",
            f"{ours / cox[0]:.2f}",
            f"{ours:.1f} s against {cox[0]:.1f} s",
        )
    yield "Peak memory, GB, with the data", f"{runs[10]['gigabytes']:.2f}", ""
    detail = ", ".join(f"{own['seconds']:.1f} s for {k}" for k, own in runs.items())
    yield "Time at four times the pieces", f"{runs[20]['seconds'] / runs[5]['seconds']:.1f}", detail


def deaths():
    if (SHARED / "paquid.csv").exists():
        data = pd.read_csv(SHARED / "paquid.csv")
        response = "Surv_ic(l, ifelse(dementia == 1, r, Inf), entry=e, exit=t, died=death)"

        def analysis(**options):
            return icf.Model(f"{response} ~ certif + gender", data).fit(progress=False, **options)

        ours = timing.seconds(lambda: analysis(variance="sandwich"), 15)
        if idm := timing.peer("idm", data):
            detail = f"{ours:.2f} s against {idm[0]:.1f} s; "
            detail += f"{timing.seconds(analysis):.1f} s with 500 draws"
            yield "Speed-up over idm with splines, on Paquid", f"{idm[0] / ours:.0f}", detail
    yield from _growth(deaths=True)


def likelihood():
    data, formula = latent_cohort(np.random.default_rng(0)), g.PLAIN

    def analysis(text):
        return icf.Model(text, data, g.case_cohort(0.1)).fit(variance="sandwich")

    texts = [f"{formula} | latent(X)", formula]
    ours, update = np.median(
        [[timing.seconds(partial(analysis, t)) for t in texts] for _ in range(21)], axis=0
    )
    detail = f"{1e3 * ours:.0f} ms against {1e3 * update:.0f} ms"
    yield "Time / the update alone, 2,000 subjects", f"{ours / update:.1f}", detail
    yield from _growth(latent=True)


def nested():
    rng = np.random.default_rng(0)
    tables = {k: matched_sets(rng, k, beta=0.4).astype(float) for k in (10_000, 100_000)}
    ours = {
        k: timing.seconds(lambda t=t: icf.Model(MATCHED, t).fit(), 5) for k, t in tables.items()
    }
    for k, table in tables.items():
        if clogit := timing.peer("clogit", table):
            detail = f"{ours[k]:.2f} s against {clogit[0]:.2f} s"
            yield f"{k:,} pairs / clogit", f"{ours[k] / clogit[0]:.2f}", detail
    data, design = cohorts.nested_biobank(LARGE)
    formula = "Surv(entry, exit, event) ~ X + bmi + sex | aux(Xstar)"
    building = timing.seconds(lambda: icf.Model(formula, data, design), 3)
    model = icf.Model(formula, data, design)
    for name, variance in [("sandwich", "sandwich"), ("500 draws", "bootstrap")]:
        fitting = timing.seconds(partial(model.fit, variance=variance, progress=False))
        detail = f"{building:.1f} s against {fitting:.1f} s, with {data.event.sum():,} cases"
        yield f"The model with its chances / the fit, {name}", f"{building / fitting:.2f}", detail


def _growth(**model):
    if found := timing.now_and_in_release(
        "large_fit", 100_000, 10, {"variance": "sandwich", **model}
    ):
        now, then = found
        detail = f"{now:.1f} s against {then:.1f} s"
        yield "CPU time at 100,000 subjects / the last release", f"{now / then:.2f}", detail
    tenth, whole = (timing.large_fit(n, variance="sandwich", **model) for n in (LARGE // 10, LARGE))
    for name, key in [("Time", "seconds"), ("Memory", "gigabytes")]:
        detail = f"{tenth[key]:.2f} and {whole[key]:.2f} {key}"
        yield f"{name} at 500,000 subjects / at 50,000", f"{whole[key] / tenth[key]:.1f}", detail


def cores():
    def on_one_and_two(work):
        return np.median([[work(1), work(2)] for _ in range(3)], axis=0)

    def studying(n_jobs, replicates=160):
        return timing.seconds(
            lambda: icf.study({}, replicates, variance="bootstrap", n_jobs=n_jobs)
        )

    alone, two = on_one_and_two(lambda n_jobs: timing.large_fit(LARGE, n_jobs=n_jobs)["seconds"])
    yield "Two cores, large fit", f"{alone / two:.2f}", f"{alone:.1f} s and {two:.1f} s"
    studying(2, 40)  # starts the workers
    one, two = on_one_and_two(studying)
    yield "Two cores, study", f"{one / two:.2f}", f"{one:.1f} s and {two:.1f} s"
    with ThreadPoolExecutor(2) as pool:
        together = np.mean([own["seconds"] for own in pool.map(timing.large_fit, [LARGE] * 2)])
    yield (
        "Two cores, two unrelated fits",
        f"{2 * alone / together:.2f}",
        "what the machine allows",
    )


def importing():
    codes = ["import icformula", f"import {EAGER}"]
    ours, theirs = np.median(
        [[timing.python_seconds(code) for code in codes] for _ in range(9)], axis=0
    )
    yield (
        "Import / its eager dependencies",
        f"{ours / theirs:.2f}",
        f"{ours:.2f} s and {theirs:.2f} s",
    )


def reading():
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/table.csv"
        for name in cohorts.TEXT_FILES:
            timing.in_new_process("reading", name, path)
            runs = [
                [timing.in_new_process("reading", who, path) for who in ("ours", "pandas")]
                for _ in range(5)
            ]
            ours, theirs = np.median(runs, axis=0)
            for at, (measure, unit) in enumerate(
                [("Time", "s"), ("CPU time", "s"), ("Memory", "GB")]
            ):
                detail = f"{ours[at]:.2f} {unit} against {theirs[at]:.2f} {unit}"
                yield f"{measure} / pandas, {name}", f"{ours[at] / theirs[at]:.1f}", detail


def main():
    suites = {
        suite.__name__: suite
        for suite in (
            reading,
            scanning,
            dask,
            selecting,
            small,
            large,
            allocating,
            histories,
            deaths,
            likelihood,
            nested,
            curves,
            cores,
            importing,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=list(suites), help=f"of {', '.join(suites)}")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    args = parser.parse_args()
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
    for name in args.suites:
        table = pd.DataFrame(suites[name](), columns=["Measure", "Found", "Detail"])
        publish(args, "performance.md", name, table)


if __name__ == "__main__":
    main()
