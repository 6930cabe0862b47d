import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.engine.layout import lay_out
from icformula.engine.likelihood import Likelihood
from icformula.engine.outcomes import Outcomes
from tests.helpers import plain_loglik, support_of


def make(r, n=60, exact=True, n_strata=2):
    """Every kind of row at once. Returns the likelihood and a point inside the bounds."""
    rng = np.random.default_rng(3)
    left = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.85)
    right = np.where(rng.random(n) < 0.6, left + rng.uniform(0.1, 1, n), np.inf)
    right = np.where(exact & (rng.random(n) < 0.2) & (left > 0), left, right)
    outcomes = Outcomes.as_given(left, right, left * rng.random(n) * (rng.random(n) < 0.5))
    basis, stratum = icf.Bernstein(3).basis(outcomes), rng.integers(0, n_strata, n)
    layout = lay_out(outcomes, np.arange(n), stratum, n_strata, basis, icf.Transformation(r))
    offset = rng.normal(0, 0.3, n) if exact else None
    point = np.r_[0.3, -0.4, rng.uniform(0.05, 0.5, 4 * n_strata)]
    return Likelihood(layout, rng.standard_normal((n, 2)), offset), point, rng.exponential(size=n)


@pytest.mark.parametrize("r", [0, 0.5, 1])
def test_value_matches_a_plain_formula(r):
    likelihood, point, weights = make(r, exact=False, n_strata=1)
    times = likelihood.layout.outcomes
    support = support_of(times.left, times.right, times.entry)
    expected = plain_loglik(
        point, times.left, times.right, likelihood.covariates, weights, support, r, times.entry
    )
    assert likelihood.evaluate(point[:, None], weights[:, None]).value[0] == pytest.approx(expected)


@pytest.mark.parametrize("r", [0, 0.5, 1])
def test_derivatives_match_finite_differences(r):
    likelihood, point, weights = make(r)
    steps, tiled = 1e-6 * np.eye(len(point)), np.tile(weights[:, None], len(point))
    above, below = (likelihood.evaluate(point[:, None] + sign * steps, tiled) for sign in (1, -1))
    at = likelihood.evaluate(point[:, None], weights[:, None])
    assert_allclose(at.gradient[:, 0], (above.value - below.value) / 2e-6, rtol=1e-6, atol=1e-7)
    assert_allclose(at.information[..., 0], (below.gradient - above.gradient) / 2e-6, atol=1e-5)
    assert_allclose(above.information[..., 0], at.information[..., 0], rtol=1e-3, atol=1e-3)
    assert_allclose(weights @ likelihood.scores(point), at.gradient[:, 0])
    x = likelihood.covariates
    curvature = (weights * likelihood.predictor_information(point) * x.T) @ x
    assert_allclose(curvature, at.information[:2, :2, 0])


def test_one_visit_gives_the_textbook_estimate():
    # With 20 of 100 and 50 of 100 positive, the hazard ratio is log(0.5) / log(0.8).
    positive = np.r_[np.arange(100) < 20, np.arange(100) < 50]
    data = {
        "L": np.where(positive, 0, 2),
        "R": np.where(positive, 2, np.inf),
        "x": [0] * 100 + [1] * 100,
    }
    hazards, odds = (
        icf.Model("Surv_ic(L, R) ~ x", data, family=family).fit(
            variance="sandwich", small_sample=False
        )
        for family in ("ph", "po")
    )
    assert np.exp(hazards.coef["x"]) == pytest.approx(np.log(0.5) / np.log(0.8))
    assert hazards.loglik == pytest.approx(20 * np.log(0.2) + 80 * np.log(0.8) + 100 * np.log(0.5))
    assert np.exp(odds.coef["x"]) == pytest.approx(4)
    assert odds.se["x"] == pytest.approx(np.sqrt(1 / 20 + 1 / 80 + 2 / 50))


@pytest.mark.filterwarnings("ignore:The baseline")
def test_a_linear_baseline_gives_events_over_exposure():
    data = {
        "t": [1, 2, 3, 4] * 20,
        "event": [1, 0, 0, 1, 1, 1, 0, 1] * 10,
        "x": ([0] * 4 + [1] * 4) * 10,
    }
    model = icf.Model(
        "Surv(t, event, resolution=0) ~ x", data, baseline=icf.Bernstein(1, support=(0, 4))
    )
    fit = model.fit(variance="sandwich")
    assert_allclose(fit.predict({"x": [0, 1]}, 2, "hazard")["estimate"][:, 0], [0.2, 0.3])
    assert fit.loglik == pytest.approx(20 * np.log(0.2) + 30 * np.log(0.3) - 50)
