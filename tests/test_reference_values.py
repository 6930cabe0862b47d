"""The values of an independent prototype, with Bernstein(3)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, FORMULA, quick

# The cubic fits several of these data sets badly, and the fit says so.
pytestmark = pytest.mark.filterwarnings("ignore:The baseline, Bernstein")

PAPER_COHORTS = {
    "paper_cohort": {
        "q_c": 1.0,
        "estimate": [[0.31148, 0.38153], [0.2343, 0.4241]],
        "se": [[0.1050, 0.0975], [0.0774, 0.0724]],
        "working": [[0.35927, 0.37937], [0.27651, 0.42421]],
        "loglik": -828.0696,
    },
    "paper_cohort_generalized": {
        "q_c": 0.5,
        "estimate": [[0.37454, 0.35733], [0.3168, 0.3535]],
        "se": [[0.1204, 0.1159], [0.0764, 0.0719]],
        "working": [[0.34797, 0.36864], [0.29203, 0.36672]],
        "loglik": -809.6001,
    },
}


def paper_model(shared, name):
    design = icf.CaseCohort(0.2, PAPER_COHORTS[name]["q_c"], subcohort="subcohort")
    return icf.Model(FORMULA, shared(name), design, baseline=CUBIC)


@pytest.mark.parametrize("name", PAPER_COHORTS)
def test_paper_cohorts_by_sandwich(shared, name):
    expected = PAPER_COHORTS[name]
    fit = paper_model(shared, name).fit(variance="sandwich", small_sample=False)
    ipw, update = fit.estimates["estimate"].values
    working = fit.update.sel(working_term=["Xstar", "Z"])
    assert_allclose(ipw, expected["estimate"][0], atol=1e-4)
    assert np.all(np.abs(update - expected["estimate"][1]) < 0.02 * np.array(expected["se"][1]))
    assert_allclose(fit.estimates["se"], expected["se"], rtol=0.02)
    assert_allclose(working["working_sample"], expected["working"][0], atol=1e-4)
    assert_allclose(working["working_cohort"], expected["working"][1], atol=1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)


@pytest.mark.parametrize("name", PAPER_COHORTS)
def test_paper_cohorts_by_bootstrap(shared, name):
    expected = PAPER_COHORTS[name]
    fit = paper_model(shared, name).fit(draws=4000, gain="draws", small_sample=False)
    assert np.all(np.abs(fit.coef - expected["estimate"][1]) < 0.1 * fit.se)
    assert_allclose(fit.estimates["se"], expected["se"], rtol=0.06)


def test_icods_example(shared):
    data = shared("icods_ccdata")
    data["L"] = np.select([data.del1 == 1, data.del2 == 1], [0, data.U], data.V)
    data["R"] = np.select([data.del1 == 1, data.del2 == 1], [data.U, data.V], np.inf)
    design = icf.CaseCohort(0.2, sampled="xi", expensive="z")
    with pytest.warns(icf.IcformulaWarning, match="no cheap term or auxiliary"):
        fit = quick("Surv_ic(L, R) ~ z", data, design, baseline=icf.Bernstein(3, (0, 0.53)))
    assert fit.coef["z"] == pytest.approx(0.61325, abs=1e-4)
    assert fit.loglik == pytest.approx(-148.8197, abs=1e-3)


def test_hemophilia(hemophilia):
    fit = quick("Surv_ic(L, R) ~ Low + Medium + High", hemophilia, None, baseline=CUBIC)
    assert_allclose(fit.coef, [1.95337, 3.20212, 3.61476], atol=1e-4)
    assert fit.loglik == pytest.approx(-584.3621, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "coefficient", "loglik"),
    [
        ("mice_tumours", "Surv_ic(l, u) ~ grp", 0.82765, -80.2647),
        ("diabetic_nephropathy", "Surv_ic(left, right) ~ gender", -0.13106, -2028.6916),
    ],
)
def test_current_status_and_partly_exact_times(shared, name, formula, coefficient, loglik):
    fit = quick(formula, shared(name), None, baseline=CUBIC)
    assert fit.coef.item() == pytest.approx(coefficient, abs=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)


def test_wilms_case_cohort():
    formula = "Surv_ic(L, R) ~ histology + stage + age | aux(histology=local_histology)"
    design = icf.CaseCohort(668 / 4028, subcohort="subcohort")
    fit = quick(formula, icf.datasets.load_wilms(), design, baseline=CUBIC)
    found = [
        fit.estimates["estimate"][0],
        fit.update["working_sample"],
        fit.update["working_cohort"],
    ]
    expected = [
        [1.60738, 0.71276, 0.65376, 1.47129, 0.04870],
        [1.27441, 0.74905, 0.66534, 1.19241, 0.07430],
        [1.37734, 0.73451, 0.81707, 1.07468, 0.08630],
    ]
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("degree", "histology"), [(3, 1.705), (8, 1.610), (20, 1.584)])
def test_wilms_by_degree(wilms, degree, histology):
    formula = "Surv_ic(L, R) ~ histology + stage + age"
    fit = quick(formula, wilms, None, baseline=icf.Bernstein(degree))
    assert fit.coef.iloc[0] == pytest.approx(histology, abs=1e-3)
