import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from icformula.engine.basis import Basis
from icformula.engine.families import Transformation
from icformula.engine.layout import lay_out
from icformula.engine.likelihood import Likelihood
from icformula.engine.multistate import MultistateLikelihood
from icformula.engine.outcomes import Outcomes, Transitions
from icformula.engine.paths import lay_out_paths

COX, END = Transformation(0), 10.0
CUBIC = Basis(np.array([0, END]), 3, "")
# One of each kind of row: entry, left, right, exit, died.
ROWS = pd.DataFrame(
    [
        (0, 2, 5, 9, 1),
        (1, 1, 4, 7, 0),
        (0, 3, 3, 6, 1),
        (0, 0, np.inf, 8, 1),
        (2, 4, np.inf, 10, 0),
        (0, 6, np.inf, 6, 1),
        (1, 7, np.inf, 7, 0),
        (0, 4, 8, 8, 1),
    ],
    columns=["entry", "left", "right", "exit", "died"],
    dtype=float,
)
X = np.random.default_rng(0).standard_normal((len(ROWS), 2))
COLUMNS = [[0, 1], [0], [1]]


def illness_death():
    entry, left, right, exits, died = ROWS.to_numpy().T
    deaths = Outcomes.as_given(exits, np.where(died, exits, np.inf), entry)
    return Outcomes(left, right, entry, deaths.is_rounded, transitions=Transitions("abc", deaths))


def competing():
    entry, left, right = ROWS.to_numpy().T[:3]
    ending = Outcomes.as_given(left, right, entry)
    cause = np.where(np.isfinite(right), np.array([0, 2, 1, 0, 0, 0, 0, 1]), -1)
    own = ending.censored(cause != 0, left)
    return Outcomes(**vars(own) | {"transitions": Transitions("abc", ending, cause)})


def likelihood_of(outcomes, bases=(CUBIC,) * 3, n_strata=1, order=6):
    rows = np.arange(len(ROWS))
    layout = lay_out_paths(outcomes, rows, rows % n_strata, n_strata, bases, COX, order)
    x, transition = X[layout.rows][:, np.concatenate(COLUMNS)], np.array([0, 0, 1, 2])
    return MultistateLikelihood.of(layout, x, 0.1 * layout.rows, transition)


def by_adaptive_quadrature(parameters, outcomes):
    """The same likelihood, from binomial probabilities and SciPy's integrator."""
    coefficients = np.split(parameters[:4], [2, 3])
    phi, total = np.cumsum(parameters[4:].reshape(3, 4), axis=1), 0
    for i, (entry, left, right, exits, died) in enumerate(ROWS.to_numpy()):
        risk = np.exp([X[i, own] @ b for own, b in zip(COLUMNS, coefficients, strict=True)])
        risk[0] *= np.exp(0.1 * i)

        def A(k, t, risk=risk):
            return risk[k] * (stats.binom.pmf(range(4), 3, t / END) @ phi[k])

        def a(k, t, risk=risk):
            return risk[k] * 3 / END * (stats.binom.pmf(range(3), 2, t / END) @ np.diff(phi[k]))

        cause = outcomes.transitions.cause

        def free(t, entry=entry, cause=cause):
            return np.exp(-sum(A(k, t) - A(k, entry) for k in range(2 if cause is None else 3)))

        def path(u, i=i, cause=cause, exits=exits, died=died):
            if cause is not None:
                return free(u) * a(cause[i], u)
            return free(u) * a(0, u) * np.exp(A(2, u) - A(2, exits)) * a(2, exits) ** died

        if np.isfinite(right):
            value = path(left) if left == right else integrate.quad(path, left, right)[0]
        elif cause is None:
            value = free(exits) * a(1, exits) ** died + integrate.quad(path, left, exits)[0]
        else:
            value = free(left)
        total += np.log(value)
    return total


def random_parameters(likelihood, n_draws=1):
    rng = np.random.default_rng(1)
    parameters = rng.uniform(0.05, 0.5, (likelihood.n_parameters, n_draws))
    return parameters, rng.exponential(size=(len(ROWS), n_draws))


@pytest.mark.parametrize("outcomes", [illness_death(), competing()])
def test_the_value_is_that_of_adaptive_quadrature(outcomes):
    likelihood = likelihood_of(outcomes)
    parameters, _ = random_parameters(likelihood)
    parameters[4::4] = 0  # no jump at time 0
    value = likelihood.evaluate(parameters, np.ones((len(ROWS), 1))).value.item()
    expected = by_adaptive_quadrature(parameters[:, 0], outcomes)
    assert value + likelihood.layout.constant.sum() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("outcomes", [illness_death(), competing()])
@pytest.mark.parametrize("with_zeros", [False, True])
def test_derivatives_match_finite_differences(outcomes, with_zeros):
    steps = Basis(np.array([1.5, 3.5, 4.5, END]), 1, "")
    likelihood = likelihood_of(outcomes, (steps, CUBIC, CUBIC), n_strata=2)
    parameters, weights = random_parameters(likelihood, n_draws=3)
    if with_zeros:  # some paths then have no hazard
        parameters[[6, 10]] = 0
    at = likelihood.evaluate(parameters, weights)
    for k, step in enumerate(1e-6 * np.eye(len(parameters))):
        up, down = (likelihood.evaluate(parameters + s[:, None], weights) for s in (step, -step))
        np.testing.assert_allclose((up.value - down.value) / 2e-6, at.gradient[k], atol=1e-6)
        np.testing.assert_allclose(
            (down.gradient - up.gradient) / 2e-6, at.information[k], atol=1e-5
        )
    np.testing.assert_allclose(
        weights[:, 0] @ likelihood.scores(parameters[:, 0]), at.gradient[:, 0]
    )
    x, own = likelihood.covariates, likelihood.layout.spread(weights[:, 0])
    np.testing.assert_allclose(
        own * likelihood.predictor_score(parameters[:, 0]) @ x, at.gradient[:4, 0]
    )
    curvature = own * likelihood.predictor_information(parameters[:, 0])
    np.testing.assert_allclose(curvature @ x**2, at.information[:4, :4, 0].diagonal())


def test_with_no_hazard_of_death_it_is_the_plain_likelihood():
    outcomes = illness_death()
    alive = outcomes.transitions.ending.censored(ROWS.died.to_numpy() == 1, ROWS.exit.to_numpy())
    likelihood = likelihood_of(
        Outcomes(**vars(outcomes) | {"transitions": Transitions("abc", alive)})
    )
    parameters, ones = random_parameters(likelihood)[0], np.ones((len(ROWS), 1))
    parameters[[4, *range(8, 16)]] = 0
    rows = np.arange(len(ROWS))
    layout = lay_out(outcomes, rows, 0 * rows, 1, CUBIC, COX)
    plain = Likelihood(layout, X[layout.rows], 0.1 * layout.rows)
    expected = plain.evaluate(parameters[[0, 1, 4, 5, 6, 7]], ones).value + layout.constant.sum()
    found = likelihood.evaluate(parameters, ones).value + likelihood.layout.constant.sum()
    assert found == pytest.approx(expected, abs=1e-9)
