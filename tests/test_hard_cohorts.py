"""A seeded slice of validation/hard_cohorts.py: each kind, in every design and family."""

import itertools

import joblib
import numpy as np
import pandas as pd
import pytest

from tests.validation import hard_cohorts


@pytest.mark.slow
@pytest.mark.parametrize("kind", hard_cohorts.KINDS)
def test_the_intervals_that_are_given_cover(kind):
    """In 18 cohorts, an estimator gives up to 54 intervals, of which about 3 should miss."""
    found = hard_cohorts.run(kind, 3, joblib.Parallel(1), 100 * hard_cohorts.KINDS.index(kind))
    by_estimator = found.groupby("estimator")["covered"]
    assert by_estimator.count().index.tolist() == ["ipw", "mle", "update"]
    assert np.all(by_estimator.count() >= 15) and np.all(by_estimator.mean() >= 0.8)


@pytest.mark.slow
def test_the_likelihoods_intervals_cover():
    """Each kind in one design and family, which take turns."""
    cells = itertools.cycle(itertools.product(hard_cohorts.DESIGNS, hard_cohorts.FAMILIES))
    runs = [hard_cohorts.quietly(kind, *next(cells), 1, True) for kind in hard_cohorts.KINDS]
    covered = pd.concat(runs).query("estimator == 'likelihood'")["covered"]
    assert covered.count() >= 30 and covered.mean() >= 0.8
