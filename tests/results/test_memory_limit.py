"""Under a cap on memory, a large request is refused by name, and a smaller one still works."""

import subprocess
import sys

import pytest

import icformula as icf
from icformula.postestimation.contrasts import Contrasts

# The heap may hold tens of MB that are free, so each refused request is far past the cap.
SCRIPT = """
import resource, numpy as np, pandas as pd, pytest, icformula as icf
fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(300, seed=1)).fit(variance="sandwich")
rows, many = pd.DataFrame({"Z": np.zeros(100_000)}), np.broadcast_to(0.5, 30_000_000)
fit.predict(rows[:100], many[:250])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 250_000_000,) * 2)
for words, ask in [
    ("100,000 rows by 250 times .* 601 MB.* memory limit", lambda: fit.predict(rows, many[:250])),
    ("14,000,000 times .* memory limit", lambda: fit.predict(rows[:1], many[:14_000_000])),
    ("limit is 25,000,000", lambda: fit.quantile(rows[:1], many)),
    ("limit is 25,000,000", lambda: fit.effects("Z", many)),
    ("limit is 25,000,000", lambda: fit.effects("Z", range(10**9))),
    ("past the memory limit", lambda: fit.effects("Z", many[:5_000_000])),
]:
    with pytest.raises(icf.ArgumentError, match=words):
        ask()
assert fit.predict(rows[:1000], many[:250])["estimate"].notnull().all()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_requests_under_a_cap():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_need_that_was_not_foreseen(monkeypatch):
    def exhausted(*args):
        raise MemoryError

    fit = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(300, seed=1)).fit(variance="sandwich")
    monkeypatch.setattr(Contrasts, "differences", exhausted)
    with pytest.raises(icf.ArgumentError, match="This request is past the memory limit"):
        fit.effects("Z", [0, 1])
