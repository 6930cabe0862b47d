"""Ridge regression and its closed-form cross-validation, against refitting without each unit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from icformula.engine.ridge import PENALTIES, Ridge


def sample(n_columns, lengths):
    rng = np.random.default_rng(1)
    unit = rng.permutation(np.repeat(np.arange(len(lengths)), lengths))
    x = rng.normal(5, rng.uniform(0.1, 10, n_columns), (len(unit), n_columns))
    y = (x / x.std(axis=0)) @ rng.normal(0, 0.5, (n_columns, 2)) + rng.normal(size=(len(unit), 2))
    return x, y, unit, rng.uniform(0.2, 1, len(unit)), rng.uniform(1, 9, len(unit))


def by_normal_equations(x, y, shares, penalty, kept):
    """Everyone's fitted values, from the `kept` rows."""
    sizes = shares / shares.sum()
    z = (x - sizes @ x) / np.sqrt(sizes @ (x - sizes @ x) ** 2)
    z = np.column_stack([np.ones(len(z)), z])
    weighted, penalties = z.T * sizes * kept, np.diag([0, *[penalty] * x.shape[1]])
    return z @ np.linalg.solve(weighted @ z + penalties, weighted @ y)


@pytest.mark.parametrize(
    ("n_columns", "lengths"), [(4, [1] * 40), (4, [1, 2, 3, 9] * 4), (30, [1, 2] * 8)]
)
def test_the_fit_is_that_of_refitting_without_each_unit(n_columns, lengths):
    x, y, unit, shares, weights = sample(n_columns, lengths)

    def error(penalty):
        left_out = np.empty_like(y)
        for k in np.unique(unit):
            left_out[unit == k] = by_normal_equations(x, y, shares, penalty, unit != k)[unit == k]
        return np.trace(np.cov((y - left_out).T, aweights=weights))

    errors = list(map(error, PENALTIES))
    fit = Ridge(x, unit, shares, None).fit(y, weights)
    assert fit.penalty == PENALTIES[np.argmin(errors)]
    assert_allclose(fit.r2, 1 - min(errors) / error(1e12), rtol=1e-6)
    fitted = by_normal_equations(x, y, shares, fit.penalty, True)
    fitted += np.average(y - fitted, axis=0, weights=weights)
    assert_allclose(fit.intercepts + x @ fit.coefficients.T, fitted, rtol=1e-8)


def test_leverage_is_how_far_a_unit_moves_its_own_prediction():
    x, _, unit, shares, _ = sample(4, [1, 2, 3, 9] * 4)
    expected = []
    for rows in (unit == k for k in np.unique(unit)):
        moved = by_normal_equations(x, 1.0 * rows, shares, 0.3, True)
        by_intercept = np.average(rows, weights=shares)
        expected.append(np.average(moved[rows], weights=shares[rows]) - by_intercept)
    assert_allclose(Ridge(x, unit, shares, None).leverage(0.3, 17), [*expected, 0], atol=1e-12)


def test_a_constant_column_changes_nothing():
    x, y, unit, shares, weights = sample(4, [1] * 40)
    plain, padded = (
        Ridge(columns, unit, shares, None).fit(y, weights)
        for columns in (x, np.column_stack([x, np.full(40, 0.1), np.zeros(40)]))
    )
    assert_allclose(padded.coefficients, np.pad(plain.coefficients, [(0, 0), (0, 2)]), atol=1e-12)
    assert_allclose(padded.r2, plain.r2)
