"""The sums over the unsampled subjects, against a row for each of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.inference.bootstrap import Summand
from icformula.inference.linearisation import Lineariser
from tests.helpers import point_fits
from tests.validation import generators as g


@pytest.mark.parametrize("rows", [{}, {"frequency": "f", "weights": "v"}, {"subset": "Z > -1"}])
@pytest.mark.parametrize("setting", ["q_s by stratum", "TwoPhase, lost assays"])
def test_they_are_those_of_the_full_matrix_of_influences(setting, rows):
    table, rng = g.generate(setting, complete=False), np.random.default_rng(0)
    table = table.assign(f=rng.integers(1, 4, len(table)), v=rng.uniform(1, 2, len(table)))
    model = icf.Model(g.PLAIN, table, table.attrs["design"], **rows)
    fits = point_fits(model)
    shared, target = fits.shared, fits.target
    sampling = shared.cohort.plan.sampling
    lineariser = Lineariser(shared.working, sampling, small_sample=True)
    linear, weights = lineariser.linearise(target), rng.standard_normal((sampling.n_subjects, 3))

    direct, updated = (own.for_everyone().values for own in linear.estimators)
    assert_allclose(linear.gain.sigma12, direct.T @ shared.working.influence, atol=1e-12)
    assert_allclose(updated, direct - shared.working.influence @ linear.gain.matrix.T, atol=1e-12)
    for split in linear.estimators:
        whole = split.for_everyone()
        assert_allclose(split.covariance(), whole.corrected.T @ whole.corrected, atol=1e-12)
        parts = weights[sampling.sampled_subjects], lineariser.unsampled.total(weights)
        sums = Summand.of(split.sampled.values, split.loadings).total(*parts)
        assert_allclose(sums, weights.T @ whole.values, atol=1e-6)
