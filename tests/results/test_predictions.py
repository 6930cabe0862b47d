import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import FORMULA, quick
from tests.validation import generators

ROWS = {"X": [0.0, 2.0], "Z": [1.0, 2.5]}


def test_the_linear_predictor(cohort):
    fit = quick("Surv_ic(L, R) ~ X + Z + offset(Z / 10)", cohort)
    found, expected = fit.predict(ROWS, kind="linear"), fit.test("2 * X + 2.5 * Z = 0")
    assert_allclose(
        found.to_dataarray()[:, 1], expected[["estimate", "lower", "upper"]].iloc[0] + 0.25
    )
    with pytest.raises(icf.ArgumentError, match="needs times"):
        fit.predict(ROWS)


@pytest.mark.parametrize("setting", ["q_s by stratum", "proportional odds", "delayed entry"])
def test_a_risk_since_a_time_is_a_ratio_of_survivals(setting):
    fit = generators.model(setting).fit(variance="sandwich", keep_data=True)
    survival = fit.predict(ROWS, [0.5, 0.5, 0.9])["estimate"].values
    found = fit.predict(ROWS, [0.5, 0.9], "risk", since=0.5)
    assert_allclose(found["estimate"], 1 - survival[:, 1:] / survival[:, :1], atol=1e-12)
    assert np.all(found["upper"][:, 1] < fit.predict(ROWS, 0.9, "risk")["upper"][:, 0])
    everyone = generators.generate(setting).assign(X=1.0)
    first = fit.datatree["baseline"]["first_entry"].item()
    at_entry = np.clip(everyone.get("E", 0 * everyone.X), first, 0.5)
    staying = fit.predict(everyone, 0.5)["estimate"][:, 0]
    staying /= np.diag(fit.predict(everyone, at_entry)["estimate"])
    risks = fit.predict(everyone, 0.9, "risk", since=0.5)["estimate"][:, 0]
    expected = np.average(risks, weights=staying)
    assert fit.standardized_risk("X", 0.9, [1], since=0.5)["estimate"][0, 0] == pytest.approx(
        expected
    )
    with pytest.raises(icf.ArgumentError, match=r"before since=0\.5"):
        fit.predict(ROWS, 0.4, since=0.5)


@pytest.mark.parametrize("since", [None, 0.3])
def test_quantiles_invert_the_band(cohort, since):
    fit = quick("Surv_ic(L, R) ~ X + Z + strata(half)", cohort)
    for row in ({"X": 2, "Z": 2.5, "half": half} for half in (0, 1)):
        found = fit.quantile(row, [0.1, 0.3], since=since)
        for end, limit in [("estimate", "estimate"), ("lower", "upper"), ("upper", "lower")]:
            risks = fit.predict(row, found[end].values[0], "risk", since=since)
            assert_allclose(risks[limit][0], [0.1, 0.3], atol=1e-5)


def test_a_median_beyond_the_follow_up_is_missing(fit):
    with pytest.warns(icf.IcformulaWarning, match=r"0.5 is not reached.*1 of 2 rows \(0\)"):
        found = fit.quantile(ROWS)
    assert found["estimate"].isnull().values.tolist() == [[True], [False]]


def test_the_habits_of_r_and_statsmodels(fit):
    table = fit.tidy(level=0.9).set_index("term")
    assert_allclose(table[["estimate", "se"]].T, [fit.params, fit.bse])
    assert table[["lower", "upper"]].equals(fit.confint(0.9))
    assert_allclose(table["upper"] - table["estimate"], 1.644854 * fit.se, 1e-6)
    assert (fit.formula, fit.nobs, set(table["estimator"])) == (FORMULA, 800, {"update"})
    assert f"icformula {icf.__version__}" in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).coef.equals(copy.deepcopy(fit).coef)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.aic, "no basis for AIC"),
        (lambda fit: fit.anova(), r"fit\.test\(\)"),
        (lambda fit: fit.update("~ . + W"), "build a new Model"),
        (lambda fit: fit.sumary(), "Did you mean 'summary'"),
    ],
)
def test_what_we_lack_is_explained(fit, ask, message):
    with pytest.raises(icf.UnavailableError, match=message):
        ask(fit)
