"""The shortcuts in the engine's sums give what the plain way gives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import icformula as icf
from icformula import combinations
from icformula.engine import mixtures, paths
from icformula.engine.basis import Basis
from icformula.engine.likelihood import Evaluation
from icformula.engine.solver import maximize
from tests import features
from tests.helpers import point_fits

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")


def fits_with(*chosen):
    formula, table, design, keywords = features.arguments(set(chosen))
    return point_fits(icf.Model(formula, table, design, **keywords))


def assert_same_evaluation(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("degree", [1, 2, 3, 12])
def test_a_basis_without_interior_knots_is_scipys_spline(degree):
    basis, places = Basis(np.array([2.0, 6.0]), degree, ""), np.linspace(0, 1, 21)
    spline = BSpline(np.repeat([0.0, 1.0], degree + 1), np.tri(degree + 1), degree)
    assert_allclose(basis.cumulative(2 + 4 * places), spline(places), atol=1e-14)
    assert_allclose(basis.slope(2 + 4 * places), spline(places, nu=1), atol=1e-13)


@pytest.mark.parametrize("kind", [combinations.DEATH, combinations.CAUSES])
def test_sums_over_paths_do_not_depend_on_the_runs_or_on_shared_bases(kind, monkeypatch):
    solution = fits_with(kind, features.ENTRY).target
    layout = solution.layout
    layout = replace(layout, others=(layout.basis,) * len(layout.others))

    def evaluate():
        likelihood = replace(solution.likelihood, layout=layout.with_order(3))
        parameters = np.random.default_rng(0).uniform(0.05, 0.3, (likelihood.n_parameters, 1))
        return likelihood.evaluate(parameters, solution.weights[:, None])

    expected = evaluate()
    monkeypatch.setattr(paths, "_PATHS_IN_RUN", 40)  # most runs then have only deaths, or none
    monkeypatch.setattr(Basis, "is_same_as", lambda self, other: False)
    assert_same_evaluation(evaluate(), expected)


def test_sums_over_a_grid_do_not_depend_on_the_tiles_or_on_shared_columns(monkeypatch):
    solution = fits_with(combinations.LATENT).latent.solution
    joint, at = solution.joint, (solution.joint_parameters[:, None], solution.weights[:, None])
    expected = joint.evaluate(*at)
    monkeypatch.setattr(mixtures, "_TILE_CELLS", 500)
    by_row = replace(joint, at_grid=np.repeat(joint.at_grid, 2, axis=0))
    assert_same_evaluation(by_row.evaluate(*at), expected)


@pytest.mark.parametrize("feature", [features.STRATA, combinations.HISTORY, combinations.DEATH])
def test_blocks_of_scores_add_up_to_the_scores(feature):
    solution = fits_with(feature, features.ENTRY).target
    expected = solution.likelihood.scores(solution.parameters)
    found = np.zeros_like(expected)
    for rows, parameters, scores in solution.likelihood.score_blocks(solution.parameters):
        found[rows, parameters] += scores.T
    assert_allclose(found, expected, atol=1e-12)


class RoundedSum:
    """x - exp(x), whose value is too high by a rounding error just short of the maximum."""

    n_terms = 1

    def evaluate(self, parameters, weights, second):
        (x,) = parameters
        value = x - np.exp(x) + 1e-7 * (x == 1e-4)
        return Evaluation(value, 1 - np.exp(parameters), np.exp(parameters)[None])


def test_rounding_error_in_a_long_sum_does_not_stop_the_last_step():
    start = np.array([[1e-4]])
    maxima = maximize(RoundedSum(), np.ones((1, 1)), start, tolerance=1e-9, max_passes=5)
    assert maxima.converged.all()
    assert abs(maxima.parameters.item()) < 1e-9
