"""A seeded slice of validation/hard_cohorts.py: each kind, in every design and family."""

import joblib
import numpy as np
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
