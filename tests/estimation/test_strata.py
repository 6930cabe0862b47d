"""Many strata, small strata, and baselines that the data do not bear out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.engine.layout import lay_out
from icformula.engine.outcomes import Outcomes
from icformula.engine.partial import PartialLikelihood
from tests.helpers import CUBIC, FORMULA, quick
from tests.validation import generators


@pytest.fixture
def centres(wilms):
    return wilms.assign(days=np.round(wilms.L * 365.25), start=np.round(wilms.age * 12) * 30)


@pytest.mark.filterwarnings("ignore:The baseline")
@pytest.mark.parametrize(
    ("formula", "peer", "peer_se"),
    [  # the same formulas in coxph(..., robust = TRUE)
        (
            "Surv(days, relapsed) ~ histology + age + strata(id % 2)",
            [1.60621, 0.09630],
            [0.09136, 0.01476],
        ),
        (
            "Surv(days, relapsed) ~ histology + age + strata(id % 17)",
            [1.62532, 0.09860],
            [0.09187, 0.01498],
        ),
        (
            "Surv(days, relapsed) ~ histology + age + strata(id % 100)",
            [1.63510, 0.09696],
            [0.09319, 0.01446],
        ),
        (
            "Surv(ceiling(L), relapsed) ~ histology + age + strata(id % 17)",
            [1.60033, 0.10009],
            [0.09077, 0.01463],
        ),
        (
            "Surv(start, start + days, relapsed) ~ histology + offset(0.4 * as.numeric(stage))"
            " + strata(id % 17)",
            [1.68231],
            [0.09796],
        ),
    ],
)
def test_recorded_times_in_strata_give_coxphs_fit(centres, formula, peer, peer_se):
    fit = quick(formula, centres, None, small_sample=False)
    assert_allclose(fit.coef, peer, atol=1e-5)
    assert_allclose(fit.se, peer_se, atol=1e-5)
    assert "Cox's partial likelihood" in " ".join(repr(fit).split())


def test_seventeen_centres_in_a_case_cohort_study(centres, tmp_path):
    formula = "Surv(days, relapsed) ~ histology + age + strata(id % 17) | aux(local_histology)"
    design = icf.CaseCohort(668 / 4028, subcohort="subcohort", expensive="histology")
    model = icf.Model(formula, centres, design)
    sandwich = model.fit(variance="sandwich", small_sample=False)
    # coxph(..., weights = w, robust = TRUE)
    assert_allclose(sandwich.estimates["estimate"][0], [1.51071, 0.06749], atol=1e-5)
    assert_allclose(sandwich.estimates["se"][0], [0.15036, 0.02321], atol=1e-5)
    drawn = model.fit(200, small_sample=False)
    assert_allclose(drawn.estimates["se"], sandwich.estimates["se"], rtol=0.06)
    drawn.to_netcdf(tmp_path / "fit.nc")
    risk = icf.open_fit(tmp_path / "fit.nc").standardized_risk("histology", 365, data=centres)
    pooled = quick(formula.replace(" + strata(id % 17)", ""), centres, design)
    expected = pooled.standardized_risk("histology", 365, data=centres).sel(quantity="risk")
    assert_allclose(risk.sel(quantity="risk").to_dataarray(), expected.to_dataarray(), rtol=0.1)


def test_a_standardised_risk_over_seventeen_centres(centres):
    fit = quick("Surv(L, relapsed) ~ histology + stage + strata(id % 17)", centres, None)
    risk = fit.standardized_risk("histology", 1, data=centres)["estimate"].sel(quantity="risk")
    assert risk[1].item() == pytest.approx(0.274, abs=0.003)  # from coxph and survfit


def test_the_partial_likelihoods_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    time, x = rng.integers(2, 8, 60).astype(float), rng.normal(size=(60, 2))
    outcomes = Outcomes.as_given(time, np.where(rng.random(60) < 0.6, time, np.inf), time // 3)
    basis, family = CUBIC.basis(outcomes), icf.Transformation(0)
    layout = lay_out(outcomes, np.arange(60), np.arange(60) % 3, 3, basis, family)
    partial = PartialLikelihood.of(layout, x, rng.normal(size=60))
    weights, at = rng.exponential(size=(60, 1)), np.array([[0.3], [-0.5]])
    middle = partial.evaluate(at, weights)
    up, down = (partial.evaluate(at + h * np.eye(2), weights.repeat(2, 1)) for h in (1e-6, -1e-6))
    assert_allclose(middle.gradient[:, 0], (up.value - down.value) / 2e-6, rtol=1e-6)
    assert_allclose(middle.information[..., 0], (down.gradient - up.gradient) / 2e-6, rtol=1e-6)


def matched_sets(size, n_sets=60):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(n_sets), size), rng.normal(size=n_sets * size)
    time = rng.exponential(5 / np.exp(0.7 * x + rng.normal(0, 0.5, n_sets)[group]))
    return pd.DataFrame(
        {"group": group, "x": x, "time": time, **generators.observe(rng, time, end=5)}
    )


def test_matched_pairs_give_the_conditional_estimate_under_any_baseline():
    # In pairs with a 0/1 exposure, the estimate is the ratio of who failed first.
    data = matched_sets(2).assign(x=[0, 1] * 60, event=True)
    first = data.loc[data.groupby("group").time.idxmin()].x
    for baseline in ("auto", CUBIC):
        with pytest.warns(icf.IcformulaWarning, match="Risks have no interval in the baseline"):
            fit = quick("Surv(time, event) ~ x + strata(group)", data, None, baseline=baseline)
        assert np.exp(fit.coef["x"]) == pytest.approx(first.sum() / (1 - first).sum())


def test_intervals_in_tiny_strata_are_refused_and_in_small_ones_noted():
    formula = "Surv_ic(L, R) ~ x + strata(group)"
    with pytest.raises(icf.DataError, match=r"rests on about 4 subjects.*limit is 15%"):
        quick(formula, matched_sets(4), None)
    with pytest.warns(icf.IcformulaWarning, match="about 20 subjects.*matters for 'x'"):
        quick(formula, matched_sets(20, 20), None)


def test_many_strata_of_intervals_get_the_spline_that_suits_them_all():
    visits = (0.01, 0.02, 0.04, 0.08, 0.16, 0.3, 0.6, 1, 2)
    data = icf.simulate(3000, cumulative_hazard=lambda t: 1 - np.exp(-20 * t), visits=visits)
    fit = quick("Surv_ic(L, R) ~ Z + strata(c)", data.assign(c=data.index % 17), None)
    assert fit.datatree.attrs["baseline"].startswith("Spline")


def test_intervals_that_all_overlap_are_refused():
    rng = np.random.default_rng(0)
    right = np.where(np.arange(200) < 100, rng.uniform(130, 140, 200), np.inf)
    data = pd.DataFrame({"L": rng.uniform(50, 60, 200), "R": right, "x": rng.normal(size=200)})
    with pytest.raises(icf.DataError, match=r"do not identify.*all hold \(59.9\d*, 130.\d*\]"):
        quick("Surv_ic(L, R) ~ x", data, None)
    data.loc[199, "L"] = 130.1  # one subject who outlasts one case changes little
    with pytest.warns(icf.IcformulaWarning, match="hardly identify 'x'.*only 1 rows"):
        quick("Surv_ic(L, R) ~ x", data, None)


@pytest.mark.parametrize("baseline", ["auto", icf.Bernstein(1)])
def test_groups_that_were_examined_at_different_times_are_noted(baseline):
    for seed in range(10):
        rng, x = np.random.default_rng(seed), np.arange(400) % 2
        visit = rng.uniform(2, 2.2, 400) + 3 * x
        ill = rng.exponential(8 / np.exp(0.5 * x)) < visit
        data = pd.DataFrame({"L": visit * ~ill, "R": np.where(ill, visit, np.inf), "x": x})
        with pytest.warns(icf.IcformulaWarning, match="hardly identify 'x'"):
            quick("Surv_ic(L, R) ~ x", data, None, baseline=baseline)


def test_risks_in_whole_months_over_sixty_centres(wilms):
    formula = "Surv(ceiling(12 * L), relapsed) ~ histology + stage"
    pooled, by_centre = (quick(formula + more, wilms, None) for more in ("", " + strata(id % 60)"))
    risks = [
        f.standardized_risk("histology", 24, data=wilms)["estimate"][0] for f in (pooled, by_centre)
    ]
    assert_allclose(*risks, atol=0.01)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_a_stratum_of_only_the_first_case_changes_no_coefficient(variance):
    data = matched_sets(4).assign(event=True)
    data.loc[data.time.idxmin(), "group"] = 99
    formula = "Surv(time, event) ~ x + strata(group)"
    fit = icf.Model(formula, data).fit(50, variance=variance)
    assert_allclose(fit.coef, quick(formula, data[data.group < 99], None).coef)
    assert fit.se.notna().all()


def test_a_stated_baseline_that_fits_badly_is_noted(wilms):
    with pytest.warns(icf.IcformulaWarning, match=r"Bernstein\(degree=3\), fits badly.*histology"):
        quick("Surv_ic(L, R) ~ histology + stage + age", wilms, None, baseline=CUBIC)


def test_odds_with_entries_from_time_0_on_are_not_inflated():
    setting = "proportional odds, delayed entry"
    fit = generators.model(setting, 40_000).fit(variance="sandwich")
    assert fit.datatree["baseline"]["increments"][0, 0, 0] == 0
    assert_allclose(fit.coef, [generators.BETA, generators.GAMMA], atol=0.04)


def test_odds_with_a_late_first_entry_are_noted(cohort):
    later = cohort.assign(E=40.0, L=cohort.L + 40, R=cohort.R + 40)
    with pytest.warns(icf.IcformulaWarning, match="depend on the risk before the first entry"):
        quick(FORMULA.replace("R)", "R, entry=E)"), later, family="po")
