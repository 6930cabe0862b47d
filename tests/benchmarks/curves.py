"""turnbull against icenReg's ic_np and the last release, in CPU seconds.

Ours includes reading the table, the band and the numbers at risk. ic_np finds only the curve. As a
script, this times whichever icformula is imported.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import icformula as icf
from tests.benchmarks.release import in_release
from tests.validation import generators as g

VISITS, SIZES = ("continuous", "rounded"), (5000, 50_000, 500_000)
FORMULA = "Surv_ic(L, R) ~ 1"
LARGEST_FOR_THE_RELEASE = 50_000
REPEATS = {5000: 15, 50_000: 9, 500_000: 3}


def cohort(visits, n):
    """Eight irregular visits in three years, and 40% cases. Rounded visits are in whole days."""
    rng = np.random.default_rng(0)
    days = 1000 * pd.DataFrame(g.observe(rng, g.event_times(rng, np.zeros(n), scale=0.5)))
    return days.round() if visits == "rounded" else days


def median_seconds(work, repeats):
    """And the result of the work."""
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), work()
        times.append(time.process_time() - start)
    return float(np.median(times)), result


def ours(visits, n, repeats):
    """The time of the whole call, and the curve."""
    table = cohort(visits, n)
    icf.turnbull(FORMULA, table[:200])  # for the imports
    seconds, curve = median_seconds(lambda: icf.turnbull(FORMULA, table), repeats)
    return seconds, curve["estimate"][0].interp(time=[300, 600, 900]).values.tolist()


def curve_alone(visits, n):
    from icformula.engine.outcomes import Outcomes
    from icformula.inference.turnbull import Turnbull

    outcomes = Outcomes.as_given(*cohort(visits, n).to_numpy().T.copy(), np.zeros(n))
    return median_seconds(lambda: Turnbull.fit(outcomes, np.ones(n)), REPEATS[n])[0]


def ic_np(visits, n):
    """The median time, or None if R or icenReg is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        cohort(visits, n).to_numpy().tofile(path := Path(folder, "intervals"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, str(n), str(REPEATS[n])]
        done = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not done or done.returncode == 3:
        return None
    done.check_returncode()
    return float(done.stdout)


def curves():
    for visits in VISITS:
        seconds = []
        for n in SIZES:
            own, curve = ours(visits, n, REPEATS[n])
            seconds.append(own)
            rows = f"{n:,} rows, {visits} visits"
            if peer := ic_np(visits, n):
                detail = f"{own:.3f} s against {peer:.3f} s; "
                detail += f"{curve_alone(visits, n) / peer:.2f} for the curve alone"
                yield f"Time / ic_np, {rows}", f"{own / peer:.2f}", detail
            if n == LARGEST_FOR_THE_RELEASE and (found := in_release("curves", visits, n, 1)):
                apart = np.abs(np.subtract(found[1], curve)).max()
                detail = f"it takes {found[0]:.1f} s; curves within {apart:.0e}"
                yield f"Speed-up over the last release, {rows}", f"{found[0] / own:.0f}", detail
        growth = ", ".join(f"{ratio:.1f}" for ratio in np.divide(seconds[1:], seconds[:-1]))
        yield f"Time at ten times the rows, {visits} visits", growth, "from 5,000, and from 50,000"


if __name__ == "__main__":
    print(json.dumps(ours(*json.loads(sys.argv[1]))))
