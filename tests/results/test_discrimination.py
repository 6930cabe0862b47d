import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from icformula.engine.outcomes import Outcomes
from icformula.inference.discrimination import concordance
from tests.helpers import DESIGN, FORMULA, quick
from tests.validation import generators

WILMS = "Surv(L, relapsed) ~ histology + stage + age"


@given(st.integers(0, 10**6))
def test_the_concordance_and_its_influences_against_all_pairs(seed):
    rng, n = np.random.default_rng(seed), 40
    entry = rng.integers(0, 3, n).astype(float)
    left = entry + rng.integers(1, 5, n)
    right = left + rng.choice([0, 1, 2, np.inf], n)
    score, weights, stratum = rng.integers(0, 9, n) / 3, rng.uniform(1, 5, n), rng.integers(0, 2, n)
    outlasts = np.where(left == right, left > right[:, None], left >= right[:, None])
    paired = outlasts & (entry < right[:, None]) & (stratum == stratum[:, None])
    agrees = paired * (np.sign(score[:, None] - score) + 1) / 2

    def by_pairs(w):
        return w @ agrees @ w / (w @ paired @ w)

    found = concordance(Outcomes.as_given(left, right, entry), score, weights, stratum)
    assert found.value == pytest.approx(by_pairs(weights))
    slopes = [
        (by_pairs(weights + step) - by_pairs(weights - step)) / 2e-5 for step in 1e-5 * np.eye(n)
    ]
    assert_allclose(found.influence, slopes, atol=1e-8)


def test_wilms_against_survivals_concordance(wilms):
    whole = quick(WILMS, wilms, None).discrimination(data=wilms)
    assert_allclose(whole[["estimate", "se"]].to_dataarray()[:, 0], [0.7137, 0.0113], atol=2e-4)
    sample = icf.datasets.load_wilms()
    found = quick(WILMS, sample, icf.CaseCohort(subcohort="subcohort")).discrimination(data=sample)
    assert abs(found["estimate"].item() - 0.7137) < found["se"].item()


def test_with_every_status_known_the_auc_is_mann_and_whitneys():
    rng = np.random.default_rng(1)
    table = generators.covariates(rng, 600)
    times = generators.event_times(rng, generators.predictor(table), scale=1)
    table = table.assign(time=np.minimum(times, 1), event=times < 1)
    fit = quick("Surv(time, event) ~ X + Z", table, None)
    score = table[["X", "Z"]] @ fit.coef
    for since in (None, 0.3):
        cases, controls = score[(times > (since or 0)) & (times <= 0.6)], score[times > 0.6]
        expected = stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls)
        found = fit.discrimination(0.6, data=table, since=since).sel(measure="AUC at 0.6")
        assert found["estimate"].item() == pytest.approx(expected)


def test_the_auc_between_sparse_visits_is_that_of_the_unseen_times_under_a_wrong_model():
    """The effect fades with time, and a third of the visits are missed."""
    rng = np.random.default_rng(2)
    table = generators.covariates(rng, 20_000)
    times = generators.event_times(rng, 1.5 * table.X.to_numpy(), r=2, scale=1.5, shape=1)
    visits = rng.uniform(0, 1.2, (len(table), 2))
    before = visits < times[:, None]
    table = table.assign(
        L=np.where(before, visits, 0).max(1), R=np.where(before, np.inf, visits).min(1)
    )
    found = quick("Surv_ic(L, R) ~ X", table, None).discrimination([0.2, 0.9], data=table)
    for time, estimate in zip([0.2, 0.9], found["estimate"][1:], strict=True):
        cases, controls = table.X[times <= time], table.X[times > time]
        expected = stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls)
        assert abs(estimate - expected) < 0.012


def test_the_gain_over_a_model_of_the_whole_cohort(cohort, fit):
    base = quick("Surv_ic(L, R) ~ Z", cohort, None)
    found = fit.discrimination([0.5, 0.9], data=cohort, versus=base)
    own, other, gain = (found.sel(model=name) for name in ("fit", "versus", "gain"))
    assert_allclose(gain["estimate"], own["estimate"] - other["estimate"])
    assert np.all(gain["se"] < own["se"])
    assert_allclose(
        other["estimate"], base.discrimination([0.5, 0.9], data=cohort)["estimate"], atol=0.04
    )
    with pytest.raises(icf.DataError, match=r"needs 'X'.*on the larger model"):
        base.discrimination(data=cohort, versus=fit)


@pytest.mark.parametrize("setting", generators.SETTINGS)
def test_every_design_and_model(setting):
    fit = generators.model(setting).fit(variance="sandwich", keep_data=True)
    found = fit.discrimination(1.0, since=0.6 if "entry" in setting else None)
    data = generators.generate(setting)
    formula = data.attrs["formula"].partition("|")[0]
    whole = quick(formula, data, None).discrimination(
        1.0, data=data, since=found.attrs.get("since")
    )
    assert np.all(np.abs(found["estimate"] - whole["estimate"]) < 2.5 * found["se"])
    assert np.all((found["se"] > whole["se"]) & (found["se"] < 2 * whole["se"]))


def test_refusals(cohort, fit):
    with pytest.raises(icf.ArgumentError, match="too few for an AUC"):
        fit.discrimination(0.05, data=cohort)
    with pytest.raises(icf.UnavailableError, match="data="):
        fit.discrimination()
    late = generators.model("delayed entry").fit(variance="sandwich", keep_data=True)
    with pytest.raises(icf.ArgumentError, match="Pass since="):
        late.discrimination(1.0)
    with pytest.raises(icf.ArgumentError, match="result of Model"):
        fit.discrimination(versus=icf.Model(FORMULA, cohort, DESIGN))
