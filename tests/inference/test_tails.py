"""What a small sample of non-cases cannot show."""

import numpy as np
import pytest

import icformula as icf
from icformula.inference.estimators import infer
from icformula.inference.options import Options
from icformula.inference.tails import missed_variance
from tests.helpers import point_fits, quick
from tests.validation import skew

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")


def test_in_a_large_normal_sample_both_sums_agree():
    fits = point_fits(skew.model(False, 0.4, 60_000, 0.02, 0.2, seed=1))
    plan, working = fits.shared.cohort.plan, fits.shared.working
    (inference,) = infer(
        [fits.target], working, plan.sampling, Options(0, 0, "sandwich", False, "influence")
    )
    variance = np.diag(inference.estimates[0].coefficients(fits.target.scaling)[1])
    assert np.all(
        np.abs(missed_variance(fits.target, inference, working, plan.sampling, plan.statuses))
        < 0.03 * variance
    )


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_a_skewed_covariate_is_widened_unless_that_is_switched_off(variance):
    model = skew.model(*skew.SETTINGS["log-normal, 5% subcohort"], seed=2)
    fit, plain = (model.fit(100, variance=variance, small_sample=on) for on in (True, False))
    assert fit.se["X"] > 1.2 * plain.se["X"] and fit.coef.equals(plain.coef)
    assert "widened" in set(fit.choices["code"]) - set(plain.choices["code"])
    if variance == "bootstrap":
        assert fit.draws["update"].sel(term="X").std(ddof=1) == pytest.approx(fit.se["X"])


@pytest.mark.slow
def test_right_weights_are_not_called_wrong_in_a_small_subcohort():
    models = (skew.model(False, 0.8, 3000, 0.008, 0.015, seed) for seed in range(60))
    assert min(point_fits(model).shared.working.agreement[2] for model in models) > 1e-4


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
def test_few_non_cases_do_not_make_a_right_baseline_look_poor():
    assert not skew.model(False, 0.8, 5000, 0.005, 0.01, 29).fit(variance="sandwich").notes
    wilms, design = icf.datasets.load_wilms(), icf.CaseCohort(subcohort="subcohort")
    cubic = quick("Surv_ic(L, R) ~ histology + age", wilms, design, baseline=icf.Bernstein(3))
    assert [note.code for note in cubic.notes] == ["poor_baseline"]


def test_wrong_weights_are_still_found_in_hvtn_505(shared):
    """Its controls were chosen among those who stayed to the end, by BMI and race."""
    vaccinees = shared("hvtn505").query("trt == 1")
    formula = "Surv(HIVwk28preunblfu, HIVwk28preunbl) ~ IgG_V2 + age + BMI + bhvrisk"
    assert "wrong_weights" in [
        note.code for note in quick(formula, vaccinees, icf.TwoPhase()).notes
    ]
