import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.engine.layout import lay_out
from icformula.engine.outcomes import Outcomes
from icformula.engine.pieces import Pieces
from icformula.engine.piecewise import make_likelihood


def problem(r, late):
    """Exact, interval, left-censored and right-censored rows in two strata, with 1 to 4 pieces."""
    rng, n = np.random.default_rng(3), 40
    entry = rng.uniform(0, 0.2, n) * late
    left = np.where(np.arange(n) % 4 == 3, entry, rng.uniform(0.3, 1, n))
    right = left + np.tile([0, 0.4, np.inf, 0.5], n // 4)
    outcomes = Outcomes.as_given(left, right, entry)
    owner = np.repeat(np.arange(n), rng.integers(1, 5, n))
    start = rng.uniform(entry[owner], outcomes.last_seen[owner])
    pieces = Pieces.from_starts(owner, start[np.lexsort((start, owner))])
    basis, stratum = icf.Spline(4).basis(outcomes), np.arange(n) // 20
    layout = lay_out(outcomes, np.arange(n), stratum, 2, basis, icf.Transformation(r), pieces)
    likelihood = make_likelihood(
        layout, rng.normal(size=(len(owner), 2)), rng.normal(size=len(owner)) / 3
    )
    return likelihood, np.r_[0.3, -0.4, rng.uniform(0.1, 0.5, 10)], rng.uniform(1, 3, n)


def by_loops(likelihood, parameters, weights):
    layout, total = likelihood.layout, 0.0
    own, basis, r = layout.outcomes, layout.basis, layout.family.r
    risks = np.exp(likelihood.covariates @ parameters[:2] + likelihood.offset)
    for i, weight in enumerate(weights):
        increments, mine = (
            parameters[2:].reshape(2, -1)[layout.stratum[i]],
            layout.pieces.owner == i,
        )

        def survival(time, increments=increments, mine=mine):
            if time == np.inf:
                return 0.0
            ends = np.minimum([0, *layout.pieces.stop[mine]], time)
            load = np.diff(basis.continued(ends) @ increments) @ risks[mine]
            return (1 + r * load) ** (-1 / r) if r else np.exp(-load)

        left, right = own.left[i], own.right[i]
        chance = survival(left) - survival(right)
        if left == right:
            chance = (survival(left - 1e-6) - survival(left + 1e-6)) / 2e-6
        total += weight * np.log(chance / survival(own.entry[i]))
    return total


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("r", [0, 0.5, 1])
def test_the_value_and_its_derivatives(r, late):
    likelihood, parameters, weights = problem(r, late)
    at = likelihood.evaluate(parameters[:, None], weights[:, None])
    value = at.value[0] + weights @ likelihood.layout.constant
    assert value == pytest.approx(by_loops(likelihood, parameters, weights), abs=1e-5)
    steps, many = 1e-6 * np.eye(12), np.tile(weights[:, None], 12)
    above, below = (likelihood.evaluate(parameters[:, None] + own, many) for own in (steps, -steps))
    assert_allclose(at.gradient[:, 0], (above.value - below.value) / 2e-6, atol=1e-6)
    assert_allclose(at.information[..., 0], (below.gradient - above.gradient) / 2e-6, atol=1e-5)
    assert_allclose(above.information[..., 5], at.information[..., 0], atol=1e-2)
    assert_allclose(weights @ likelihood.scores(parameters), at.gradient[:, 0], atol=1e-9)
    by_piece = likelihood.layout.spread(weights) * likelihood.predictor_score(parameters)
    assert_allclose(by_piece @ likelihood.covariates, at.gradient[:2, 0], atol=1e-9)
