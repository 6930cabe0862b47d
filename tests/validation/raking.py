"""Over repeated subcohorts of the Wilms cohort: the update against raking with R's survey."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation.common import options, publish

TARGET = "Surv_ic(L, R) ~ histology + stage + age"
STAND_IN = "aux(histology=local_histology)"
DESIGN = icf.CaseCohort(subcohort="subcohort", expensive="histology", sampling="fixed")


def ours(wilms, subcohort):
    model = icf.Model(f"{TARGET} | {STAND_IN}", wilms.assign(subcohort=subcohort), DESIGN)
    return model.fit(variance="sandwich").estimates["estimate"].values


def raked(subcohorts):
    """Each raked estimate's distance from coxph on the whole cohort."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "subcohorts.csv"), Path(folder, "raked.csv")
        pd.DataFrame(subcohorts.T.astype(int)).to_csv(given, index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), given, found], check=True)
        estimates = pd.read_csv(found).to_numpy()
    return estimates[1:] - estimates[0]


def main():
    args = options(__doc__, replicates=300)
    wilms, rng = icf.datasets.load_wilms(complete=True), np.random.default_rng(400)
    subcohorts = np.array([rng.permutation(wilms["subcohort"]) for _ in range(args.replicates)])
    whole = icf.Model(TARGET, wilms).fit(variance="sandwich")
    calls = (joblib.delayed(ours)(wilms, own) for own in subcohorts)
    errors = np.array(joblib.Parallel(args.jobs)(calls)).swapaxes(0, 1) - whole.coef.to_numpy()
    by_method = dict(zip(["IPW", "Update"], errors, strict=True))
    if shutil.which("Rscript"):
        by_method["Raking, survey::calibrate"] = raked(subcohorts)
    else:
        print("R is not installed, so raking is left out.")
    rows = []
    for method, error in by_method.items():
        squares = np.mean((error / whole.se.to_numpy()) ** 2, axis=1)
        overall = np.sqrt(squares.mean())
        mcse = squares.std() / np.sqrt(len(squares)) / (2 * overall)
        by_term = [f"{value:.4f}" for value in np.sqrt(np.mean(error**2, axis=0))]
        rows.append([method, *by_term, f"{overall:.3f} ± {mcse:.3f}"])
    columns = ["Method", "histology", "stage II", "stage III", "stage IV", "age", "All, in SEs"]
    publish(args, "validation.md", "raking", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
