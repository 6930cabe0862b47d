import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import icformula as icf
from icformula.engine.outcomes import Outcomes
from tests.helpers import CUBIC, FORMULA, assert_same_fit, quick

TIMES = np.linspace(1, 5, 41)
OUTCOMES = Outcomes.as_given(TIMES, TIMES, 0 * TIMES)


def test_bernstein_functions_are_binomial_tails():
    basis = icf.Bernstein(5).basis(OUTCOMES)
    tails = stats.binom.sf(np.arange(6) - 1, 5, (TIMES[:, None] - 1) / 4)
    assert_allclose(basis.cumulative(TIMES), tails, atol=1e-12)
    assert not basis.cumulative(np.zeros(1)).any()


def test_splines_rise_from_0_to_1_with_the_stated_slope():
    basis = icf.Spline(df=8).basis(OUTCOMES)
    values, inner = basis.cumulative(TIMES), TIMES[1:-1]
    assert values.shape[1] == 9 and np.diff(values, axis=0).min() > -1e-12
    assert_allclose(values[[0, -1], 1:], [[0] * 8, [1] * 8], atol=1e-12)
    slope = (basis.cumulative(inner + 1e-6) - basis.cumulative(inner - 1e-6)) / 2e-6
    assert_allclose(basis.slope(inner) / 4, slope, atol=1e-5)


def test_a_spline_without_knots_is_the_cubic(cohort):
    assert_same_fit(*(quick(FORMULA, cohort, baseline=b) for b in (CUBIC, icf.Spline(df=3))))


def test_given_knots_are_used(cohort):
    fit = quick(FORMULA, cohort, baseline=icf.Spline(knots=[0.4, 0.7]))
    assert fit.datatree["baseline"]["knots"].values[1:-1].tolist() == [0.4, 0.7]


def test_auto_keeps_the_cubic_where_it_fits_and_says_so(fit):
    assert "Bernstein(degree=3), chosen automatically" in repr(fit)


def test_auto_leaves_the_cubic_for_a_steep_hazard():
    visits = (0.01, 0.02, 0.04, 0.08, 0.16, 0.3, 0.6, 1, 2)
    data = icf.simulate(4000, cumulative_hazard=lambda t: 1 - np.exp(-20 * t), visits=visits)
    assert quick(FORMULA, data).datatree.attrs["baseline"].startswith("Spline")


def grouped_fit(data):
    """The complementary log-log model, with a free hazard between each two visits."""
    visits = np.unique(data.R[np.isfinite(data.R)])

    def loss(parameters):
        cumulative = np.r_[0, np.cumsum(np.exp(parameters[1:])), np.inf]
        left, right = (cumulative[np.searchsorted(np.r_[0, visits], data[end])] for end in "LR")
        risk = np.exp(parameters[0] * data.Z.to_numpy())
        return -np.log(np.exp(-left * risk) - np.exp(-right * risk)).sum()

    return optimize.minimize(loss, np.r_[0, np.full(len(visits), -2.0)], method="BFGS").x[0]


@pytest.mark.parametrize("n_visits", [2, 3])
def test_the_same_few_visits_give_the_grouped_time_model(n_visits):
    data = icf.simulate(visits=n_visits, jitter=0)
    expected = grouped_fit(data)
    fit = icf.Model("Surv_ic(L, R) ~ Z", data).fit()
    assert fit.coef["Z"] == pytest.approx(expected, abs=1e-5)
    assert f"free at each of {n_visits} visit times" in repr(fit)
    with pytest.warns(icf.IcformulaWarning, match="more parameters than .* visit times"):
        rich = icf.Model("Surv_ic(L, R) ~ Z", data, baseline=icf.Bernstein(6)).fit()
    assert rich.coef["Z"] == pytest.approx(expected, abs=1e-5)
    assert rich.se["Z"] == pytest.approx(fit.se["Z"], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: icf.Bernstein(10**6), "degree must be a whole number from 1 to 50"),
        (lambda: icf.Bernstein(2.5), "whole number"),
        (lambda: icf.Bernstein(3, (2, 1)), "increasing"),
        (lambda: icf.Bernstein(3, (0, 0.5)), "does not cover"),
        (lambda: icf.Spline(df=2), "from 3 to 50"),
        (lambda: icf.Spline(df=5, knots=[1]), "either df or knots"),
        (lambda: icf.Spline(knots=[50]), "strictly inside"),
        (lambda: "cubic", "is not 'auto'"),
    ],
)
def test_bad_baselines(cohort, make, message):
    with pytest.raises(icf.ArgumentError, match=message):
        quick(FORMULA, cohort, baseline=make())


def test_bad_families(cohort):
    with pytest.raises(icf.ArgumentError, match="from 0 to 20"):
        icf.Transformation(-1)
    with pytest.raises(icf.ArgumentError, match="'ph', 'po'"):
        quick(FORMULA, cohort, family="cox")
