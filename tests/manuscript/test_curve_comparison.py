"""curves.test(). The numbers from R are those of survival 3.5."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from icformula.inference import log_rank
from icformula.inference.turnbull import Turnbull
from tests import features
from tests.helpers import DESIGN
from tests.validation import generators as g

HALVES = "Surv_ic(L, R) ~ I(X > 0)"


def chi2(*arguments, **options):
    return icf.turnbull(*arguments, **options).test()["chi2"].item()


@pytest.mark.parametrize(
    ("terms", "since", "expected", "df"),
    [
        ("celltype", None, 25.40370035, 3),
        ("trt + prior", None, 3.317883207, 3),
        ("trt + strata(celltype)", None, 0.7017433468, 1),
        ("celltype", 30, 24.12362018, 3),  # subset = time > 30
    ],
)
def test_exact_times_agree_with_survdiff(from_r, terms, since, expected, df):
    curves = icf.turnbull(f"Surv(time, status) ~ {terms}", from_r("veteran"), since=since)
    assert_allclose(curves.test()[["chi2", "df"]], [[expected, df]], rtol=1e-8)


def test_a_case_worked_on_paper():
    # Group a has the first two of four events: 2 - (1/2 + 1/3), with the variance 1/4 + 2/9.
    table = pd.DataFrame({"t": [1.0, 2.1, 3.3, 4.7], "event": 1, "g": list("aabb")})
    assert chi2("Surv(t, event) ~ g", table) == pytest.approx((7 / 6) ** 2 / (17 / 36))


def test_weights_and_late_entry_agree_with_coxphs_robust_score_test(from_r, monkeypatch):
    monkeypatch.setattr(log_rank, "_shortfall", lambda *_: np.zeros((2, 2)))
    table = from_r("mgus2").assign(w=lambda t: 1 + t.id % 3)
    formula = "Surv(12 * age, 12 * age + ptime, pstat) ~ sex"
    assert chi2(formula, table, weights="w") == pytest.approx(0.3905982095)


def test_the_residuals_are_the_slopes_of_the_score_in_each_weight():
    """With other visits in each group, and late entry."""
    rng = np.random.default_rng(0)
    entry, high = rng.uniform(0, 0.3, 150), np.arange(150) % 2
    times = np.hypot(entry, g.event_times(rng, 0.0 * high, scale=1))
    dense, sparse = (g.observe(rng, times, entry, n_visits=k) for k in (8, 2))
    table = pd.DataFrame({end: np.where(high, dense[end], sparse[end]) for end in "LR"})
    curves = icf.turnbull("Surv_ic(L, R, entry=E) ~ high", table.assign(E=entry, high=high))
    test = curves.encoding["comparison"].everyone

    def score(weights):
        curve = Turnbull.fit(test.outcomes, weights)
        hazards = -np.expm1(-curve.jumps)
        masses = hazards * np.exp(-curve.cumulative[:-1])
        inside = (table.L.values[:, None] < curve.ends) & (curve.ends <= table.R.values[:, None])
        inside &= np.isfinite(table.R.values[:, None])
        events = inside * masses / np.maximum(inside @ masses, 1e-300)[:, None]
        at_risk = events[:, ::-1].cumsum(axis=1)[:, ::-1] * inside
        at_risk += (entry[:, None] < curve.ends) & (curve.ends <= table.L.values[:, None])
        return (weights * high) @ (events - at_risk * hazards).sum(axis=1)

    scores, residuals, _ = test._linearised(np.arange(150))
    assert scores[1] == pytest.approx(score(np.ones(150)), abs=1e-6)
    slopes = [(score(1 + step) - score(1 - step)) / 2e-3 for step in 1e-3 * np.eye(150)[:8]]
    assert_allclose(residuals[:8, 1], slopes, atol=1e-4)


def test_a_small_group_without_events_does_not_seem_to_differ():
    """It expects 1.5 events, so seeing none has a chance of a fifth."""
    table = pd.DataFrame({"L": [0] * 60 + [1] * 1940, "R": [1] * 60 + [np.inf] * 1940})
    found = chi2("Surv_ic(L, R) ~ small", table.assign(small=table.index >= 1950))
    assert found == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize("response", ["Surv_ic(L, R)", "Surv(L + 1, R < 9)"])
@pytest.mark.parametrize("terms", ["I(X > 0)", "g"])
def test_counts_and_row_order_change_nothing(cohort, response, terms):
    cohort["n"] = 1 + cohort.index % 3
    expanded = cohort.loc[cohort.index.repeat(cohort.n)].sample(frac=1, random_state=0)
    formula, design = f"{response} ~ {terms}", icf.CaseCohort(subcohort="subcohort", expensive="X")
    found = chi2(formula, cohort, design, frequency="n", times=[1])
    assert found == pytest.approx(chi2(formula, expanded, design, times=[1]), rel=1e-6)


def test_copies_in_one_cluster_add_nothing(cohort):
    cohort["family"] = cohort.index
    twice = pd.concat([cohort, cohort], ignore_index=True)
    found = chi2(f"{HALVES} + cluster(family)", twice, DESIGN)
    assert found == pytest.approx(chi2(HALVES, cohort, DESIGN), rel=0.01)


def test_a_selection_of_groups_is_tested_alone(cohort):
    curves = pickle.loads(pickle.dumps(icf.turnbull("Surv_ic(L, R) ~ g", cohort, times=[0.5])))
    alone = icf.turnbull("Surv_ic(L, R) ~ g", cohort, subset="g %in% c('b', 'd')").test()
    pd.testing.assert_frame_equal(curves.sel(group=["d", "b"], time=0.5).test(), alone)
    with pytest.raises(icf.UnavailableError, match="two groups"):
        curves.sel(group="a").test()
    for changed in curves.assign_coords(group=list("wxyz")), xr.concat([curves, curves], "run"):
        with pytest.raises(icf.UnavailableError, match="no longer know"):
            changed.test()


def test_groups_that_were_never_seen_at_one_time_are_refused():
    visit, found = np.repeat([1, 2], 100), np.arange(200) % 100 < np.repeat([20, 40], 100)
    table = pd.DataFrame({"L": visit * ~found, "R": np.where(found, visit, np.inf), "g": visit})
    with pytest.raises(icf.UnavailableError, match="cannot be compared"):
        chi2("Surv_ic(L, R) ~ g", table)
    with pytest.raises(icf.UnavailableError, match="not in strata"):
        chi2("Surv_ic(L, R) ~ strata(g)", table)


def test_doubts_are_repeated(cohort):
    with pytest.warns(icf.IcformulaWarning, match="may have come before time 0.7"):
        chi2(HALVES, cohort, DESIGN, since=0.7)
    with pytest.warns(icf.IcformulaWarning, match="sampled non-cases"):
        curves = icf.turnbull("Surv_ic(L, R) ~ I(X > 2.2)", cohort, DESIGN)
    with pytest.warns(icf.IcformulaWarning, match="sampled non-cases"):
        curves.test()


def test_competing_causes(from_r):
    table = from_r("mgus2").assign(cause=lambda t: np.where(t.pstat, 1, 2 * t.death))
    for options, hypothesis, expected in [
        ({"kind": "risk"}, "same cause-specific hazard of 1", 0.1006454968),
        ({"kind": "risk", "outcome": 2}, "same cause-specific hazard of 2", 10.98567959),
        ({}, "same hazard of any cause", 9.03078587),
    ]:
        found = icf.turnbull("Surv(ptime, cause, of=1) ~ sex", table, times=[1], **options).test()
        assert found.loc[hypothesis, "chi2"] == pytest.approx(expected)


def test_competing_causes_in_intervals_are_refused_with_two_cures():
    _, table, design, _ = features.arguments([features.c.CAUSES])
    formula = 'Surv_ic(L, R, cause=cause, of="ill") ~ I(X > 0)'
    with pytest.raises(icf.UnavailableError, match=r'Model.*test\(\).*kind="survival"'):
        chi2(formula, table, design, kind="risk")
    fit = icf.Model(f"{formula} | aux(Xstar)", table, design).fit(variance="sandwich")
    assert fit.test()["chi2"].iloc[0] > 4
    assert chi2(formula, table, design, kind="survival") > 4


def test_the_command(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cohort.to_csv("cohort.csv", index=False)
    command = ["curves", "cohort.csv", HALVES, "--q-s", "0.2", "--subcohort", "subcohort"]
    options = ["--kind", "risk", "--times", "0.5", "0.9", "--plot", "risk.svg", "-o", "risk.nc"]
    assert main([*command, *options, "--csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = icf.turnbull(HALVES, cohort, DESIGN, kind="risk", times=[0.5, 0.9])
    assert_allclose(found["upper"], expected["upper"].values.ravel())
    assert_allclose(found["p_value"], expected.test()["p_value"].item())
    assert_allclose(xr.load_dataset("risk.nc")["upper"], expected["upper"])
    assert "Number at risk" in (tmp_path / "risk.svg").read_text()
    assert main(command) == 0 and "Log-rank test of the same hazard" in capsys.readouterr().out
    assert main([*command, "--plot", "risk.txt"]) == main([*command, "-o", "cohort.csv"]) == 1
