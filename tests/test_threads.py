"""Several threads at once, as under a web server. A crash would end pytest, hence a subprocess."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys, warnings
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
import icformula as icf

data = icf.simulate(400, seed=1).assign(g=["a", "b"] * 200)
study = icf.study({"n": 300, "q_s": 0.4}, 3)

def work(number):
    formula = "Surv_ic(L, R) ~ X + C(g) + bs(Z, df=3) | working(Xstar + g)"
    fit = icf.Model(formula, data, icf.CaseCohort(0.2)).fit(variance="sandwich")
    fit.to_netcdf(f"{sys.argv[1]}/{number % 3}.nc")
    study.to_netcdf(f"{sys.argv[1]}/study{number}.nc")
    return icf.open_fit(f"{sys.argv[1]}/{number % 3}.nc").coef.tolist()

expected = work(0)
threadpool_limits(2, "blas")
filters, pools = list(warnings.filters), threadpool_info()
with ThreadPoolExecutor(4) as threads:
    assert list(threads.map(work, range(12))) == [expected] * 12
assert threadpool_info() == pools, "the BLAS limit was not restored"
assert warnings.filters == filters, [f for f in warnings.filters if f not in filters]
"""


def test_fitting_saving_and_opening_from_threads(tmp_path):
    command, root = [sys.executable, "-c", SCRIPT, tmp_path], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
