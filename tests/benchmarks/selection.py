"""select against cv.glmnet, in CPU seconds. As a script, it measures one large selection."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import icformula as icf
from icformula.prediction.folds import deal
from icformula.prediction.penalised import scikit_learn
from tests.benchmarks import timing
from tests.benchmarks.large_fit import peak_gigabytes
from tests.validation.prediction import DESIGN, proteome

FORMULA, EFFECT = "Surv_ic(L, R) ~ Z + markers", np.log(1.25)


def timed(*arguments, **options):
    scikit_learn()
    start = time.process_time()
    return icf.select(*arguments, **options), time.process_time() - start


def cv_glmnet(table, names, signature, penalties):
    """On the signature's sample and folds. None if R or glmnet is not installed."""
    people, values = signature._recipe.cohort, signature._recipe.values
    more = {"w": people.sampling.fit_weights, "fold": 1 + deal(people, 10, 0, values)}
    table = table.assign(event=1 * table.event, **more).iloc[people.target_rows]
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "table.csv"), Path(folder, "penalties.txt")
        table[["time", "event", "w", "fold", "Z", *names]].to_csv(files[0], index=False)
        np.savetxt(files[1], penalties)
        command = ["Rscript", Path(__file__).with_suffix(".R"), *files]
        done = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not done or done.returncode == 3:
        return None
    done.check_returncode()
    numbers = np.array(done.stdout.split(), dtype=float)
    return numbers[0], numbers[1], numbers[2:-500], numbers[-500:]


def selecting():
    table, names = proteome(4400, 500, EFFECT, seed=0)
    default, seconds = timed(FORMULA, table, DESIGN, markers=names)
    penalties = default.path["penalty"].values[0] * np.geomspace(1, 0.05, 30)
    whole, of_all = timed(FORMULA, table, DESIGN, markers=names, penalty=penalties)
    midpoints = table.assign(time=np.where(table.event, (table.L + table.R) / 2, table.L))
    if peer := cv_glmnet(midpoints, names, whole, penalties):
        size = f"{table.m0.count():,} sampled subjects, 500 markers, 10 folds"
        detail = f"{of_all:.1f} s against {peer[0]:.1f} s; {size}"
        yield "Time / cv.glmnet, the same 30 penalties", f"{of_all / peer[0]:.2f}", detail
        detail = f"{seconds:.1f} s; its path ends after {default.path.sizes['penalty']} penalties"
        yield "Time / cv.glmnet, the default penalties", f"{seconds / peer[0]:.2f}", detail

    table, names = proteome(4000, 200, EFFECT, seed=0, q_s=1)
    exact, _ = timed("Surv(time, event) ~ Z + markers", table, markers=names)
    if peer := cv_glmnet(table, names, exact, exact.path["penalty"].values):
        _, penalty, coefficients, risks = peer
        ours, theirs = exact.coef[names] != 0, coefficients[1:] != 0
        apart = np.abs(exact.coef - coefficients).max()
        ratios = exact.predict(table[:500], 6, "risk")["estimate"].values[:, 0] / risks
        detail = (
            f"{theirs.sum()} by glmnet and {ours.sum()} by us; penalties {penalty:.4f} and "
            f"{exact.penalty:.4f}; coefficients within {apart:.0e}; "
            f"risks within {np.abs(ratios - 1).max():.1%}"
        )
        yield (
            "Markers that both select, with exact times and no design",
            f"{np.sum(ours & theirs)}",
            detail,
        )

    seconds, gigabytes, of_table, n = timing.in_new_process("selection", 5000)
    detail = (
        f"{seconds:.0f} s for {n:,} sampled subjects; it includes the table's {of_table:.2f} GB"
    )
    yield "Memory with 5,000 markers, GB", f"{gigabytes:.2f}", detail


def main():
    (n_markers,) = json.loads(sys.argv[1])
    table, names = proteome(8900, n_markers, EFFECT, seed=0, q_s=0.5)
    _, seconds = timed(FORMULA, table, DESIGN, markers=names)
    print(
        json.dumps(
            [seconds, peak_gigabytes(), table.memory_usage().sum() / 1e9, int(table.m0.count())]
        )
    )


if __name__ == "__main__":
    main()
