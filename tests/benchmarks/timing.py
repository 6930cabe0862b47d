"""Clocks for icformula, for its peers, and for the least that a bootstrap could cost."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from icformula.inference.multipliers import multipliers
from icformula.utils.parallel import one_blas_thread
from tests.benchmarks.release import in_release
from tests.helpers import point_fits, scipy_fit, support_of


def seconds(work, repeats=1):
    """The median time of `work()`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def peer(name, table):
    """Seconds and coefficients, or None if R or the package is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "data.csv"), index=False, float_format="%.7g")
        script = Path(__file__).with_name("peers.R")
        done = subprocess.run(
            ["Rscript", script, name, path], capture_output=True, text=True, check=False
        )
    if done.returncode == 3:
        return None
    done.check_returncode()
    numbers = [float(word) for word in done.stdout.splitlines()[-1].split()]
    return numbers[0], np.array(numbers[1:])


def scipy_loop(data, draws=500):
    """The IPW fit and its draws, one SciPy fit after another."""
    sample, rng = data.dropna(), np.random.default_rng(0)
    arrays = sample.L.to_numpy(), sample.R.to_numpy(), sample[["X", "Z"]].to_numpy()
    weights, support = np.where(np.isfinite(sample.R), 1.0, 5.0), support_of(data.L, data.R)
    start = time.perf_counter()
    coefficients, _ = scipy_fit(*arrays, weights, support)
    for _ in range(draws):
        scipy_fit(*arrays, weights * rng.exponential(size=len(weights)), support)
    return time.perf_counter() - start, coefficients


def in_new_process(script, *arguments):
    command = [sys.executable, "-m", f"tests.benchmarks.{script}", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command))


def large_fit(n, n_terms=10, **options):
    result = in_new_process("large_fit", n, n_terms, options)
    if result["failed"]:
        raise SystemExit(f"{result['failed']} draws did not converge, so the time does not count.")
    return result


def now_and_in_release(script, *arguments, turns=2):
    """The mean CPU seconds of each, or None without the release. They take turns."""
    times = []
    for _ in range(turns):
        if (released := in_release(script, *arguments)) is None:
            return None
        times.append([in_new_process(script, *arguments)["cpu"], released["cpu"]])
    return np.mean(times, axis=0).tolist()


def floor(model, width, draws=500):
    """Seconds to draw the multipliers, and pass once over each likelihood with no Hessian."""
    fits = point_fits(model)
    shared, target = fits.shared, fits.target
    solutions = [target, shared.working.pairs[0].sample, shared.working.pairs[0].cohort]

    def block():
        drawn = multipliers(0, len(model._cohort.frame), range(width))
        for solution in solutions:
            parameters = np.tile(solution.parameters[:, None], width)
            solution.likelihood.evaluate(parameters, drawn[: len(solution.weights)], second=False)

    with one_blas_thread():
        return seconds(block, 5) * draws / width


def python_seconds(code):
    return seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True))
