"""Short cuts for the tests, and a likelihood written without any of the package's code."""

from dataclasses import replace

import numpy as np
from scipy import optimize, stats

import icformula as icf
from icformula.estimation.choice import choose
from icformula.estimation.fits import fit

FORMULA = "Surv_ic(L, R) ~ X + Z | aux(Xstar)"
DESIGN = icf.CaseCohort(q_s=0.2, subcohort="subcohort")
CUBIC = icf.Bernstein(3)


def quick(formula, data, design=DESIGN, *, small_sample=True, **model):
    """A sandwich fit."""
    model = icf.Model(formula, data, design, **{"context": {}, **model})
    return model.fit(variance="sandwich", small_sample=small_sample)


def point_fits(model, **stated):
    """The fits behind a model's estimates."""
    cohort, target = model._cohort, model._target
    return fit(cohort, target, *choose(cohort, target, replace(model._stated, **stated), tame=True))


def assert_same_fit(one, other, rtol=1e-6):
    for name in ("estimate", "se"):
        np.testing.assert_allclose(one.estimates[name], other.estimates[name], rtol=rtol)


def assert_near_peer(estimate, se, peer, peer_se):
    """Within a quarter of a standard error, with standard errors within 10%."""
    assert np.all(np.abs(np.asarray(estimate) - peer) < 0.25 * np.asarray(peer_se))
    np.testing.assert_allclose(se, peer_se, rtol=0.1)


def plain_loglik(parameters, left, right, x, weights, support, r=0.0, entry=None):
    """The paper's weighted likelihood with a cubic Bernstein baseline, for intervals only."""
    coefficients, phi = parameters[: x.shape[1]], np.cumsum(parameters[x.shape[1] :])

    def survival(times):
        position = np.clip((times - support[0]) / (support[1] - support[0]), 0, 1)
        load = stats.binom.pmf(np.arange(4), 3, position[:, None]) @ phi * np.exp(x @ coefficients)
        value = (1 + r * load) ** (-1 / r) if r else np.exp(-load)
        return np.select([times == 0, np.isinf(times)], [1.0, 0.0], value)

    given = 1.0 if entry is None else survival(entry) + 1e-300
    return weights @ np.log(np.maximum((survival(left) - survival(right)) / given, 1e-300))


def scipy_fit(left, right, x, weights, support, **more):
    """The coefficients and the maximum, by SciPy with numerical derivatives."""
    result = scipy_maximum(left, right, x, weights, support, **more)
    return result.x[: x.shape[1]], -result.fun


def scipy_maximum(left, right, x, weights, support, **more):
    n_terms = x.shape[1]
    return optimize.minimize(
        lambda p: -plain_loglik(p, left, right, x, weights, support, **more),
        np.r_[np.zeros(n_terms), np.full(4, 0.05)],
        method="SLSQP",
        jac="3-point",
        bounds=[(-3, 3)] * n_terms + [(1e-9, 5)] * 4,
        options={"ftol": 1e-11, "maxiter": 500},
    )


def support_of(*times):
    times = np.concatenate(times)
    times = times[np.isfinite(times) & (times > 0)]
    return times.min(), times.max()
