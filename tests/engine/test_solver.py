import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import icformula as icf
from icformula.engine import solution
from icformula.engine.step import _careful_step, bounded_step
from tests.helpers import CUBIC, FORMULA, quick, scipy_fit, support_of
from tests.validation.generators import generate


@pytest.mark.filterwarnings("ignore:.*risk before the first entry")
@pytest.mark.parametrize("r", [0, 0.5, 1])
@pytest.mark.parametrize("setting", ["two working models", "delayed entry"])
def test_weighted_fit_matches_scipy(setting, r):
    data = generate(setting, 500, complete=False)
    family = icf.Transformation(r)
    fit = quick(data.attrs["formula"], data, data.attrs["design"], baseline=CUBIC, family=family)
    support = support_of(*(data[name] for name in ("L", "R", "E") if name in data))
    sample = data[data.sampled]
    coefficients, loglik = scipy_fit(
        sample.L.to_numpy(),
        sample.R.to_numpy(),
        sample[["X", "Z"]].to_numpy(),
        np.where(np.isfinite(sample.R), 1, 5),
        support,
        r=r,
        entry=sample.E.to_numpy() if "E" in sample else None,
    )
    assert_allclose(fit.estimates["estimate"][0], coefficients, atol=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([1, 300]))
def test_steps_meet_the_optimality_conditions(seed, size, n_draws):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((n_draws, size, size + 2)) + 1
    information = (roots @ roots.transpose(0, 2, 1)).transpose(1, 2, 0)
    gradient = 3 * rng.standard_normal((size, n_draws))
    position = np.maximum(rng.standard_normal((size, n_draws)), 0)
    step = bounded_step(information, gradient, position, n_free=1, ridge=0)
    slope, end = gradient - np.einsum("ijb,jb->ib", information, step), (position + step)[1:]
    assert end.min() > -1e-9
    assert_allclose(slope[0], 0, atol=1e-6)
    assert slope[1:].max() < 1e-6
    assert_allclose(slope[1:] * end, 0, atol=1e-6)


def test_increments_reach_zero_exactly(fit):
    assert (fit.datatree["baseline"]["increments"].sel(estimator="ipw") == 0).any()


def test_a_group_without_cases_is_named(cohort):
    cohort["spared"] = (np.isinf(cohort.R) & (cohort.g == "a")).astype(int)
    with pytest.raises(icf.ConvergenceError, match=r"coefficient of 'spared', which runs to inf"):
        quick("Surv_ic(L, R) ~ X + Z + spared", cohort)


def test_separation_is_named(cohort):
    cohort["tell"] = np.isfinite(cohort.R) + 0.1 * cohort.Xstar
    cohort["L"] = cohort.L.where(np.isinf(cohort.R), 0)
    with pytest.raises(icf.ConvergenceError, match="'tell'"):
        quick("Surv_ic(L, R) ~ Z + tell", cohort, None)


def test_running_out_of_iterations_is_an_error(cohort, monkeypatch):
    monkeypatch.setattr(solution, "_MAX_PASSES", 2)
    with pytest.raises(icf.ConvergenceError, match=r"did not converge.*'X'"):
        quick(FORMULA, cohort)


def test_a_huge_but_finite_effect_is_fitted():
    data = icf.simulate(3000, beta=3, gamma=-2, complete=True)
    fit = quick("Surv_ic(L, R) ~ X + Z", data, None)
    assert np.all((fit.coef - [3, -2]).abs() < 3 * fit.se)


def test_the_careful_step_goes_uphill_with_a_singular_matrix():
    rng, bounded = np.random.default_rng(0), np.arange(12) >= 4
    for _ in range(100):
        root, gradient = rng.normal(size=(12, rng.integers(4, 12))), rng.normal(size=12)
        start = np.where(bounded, rng.exponential(size=12), rng.normal(size=12))
        step = _careful_step(root @ root.T, gradient, start, bounded)
        assert gradient @ step > np.sum((step @ root) ** 2) / 2
        assert (start + step)[bounded].min() >= 0
