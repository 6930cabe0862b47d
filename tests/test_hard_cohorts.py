"""A seeded slice of validation/hard_cohorts.py: each kind, in every design and family.

Each limit is the 0.1% point of what honest 95% intervals would give in so many cohorts.
"""

import itertools

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.validation import hard_cohorts


def assert_honest(found):
    """Enough intervals cover, and the errors are no larger than their standard errors say."""
    covered, z = found["covered"].dropna(), (found["error"] / found["se"]).dropna()
    assert covered.sum() >= stats.binom.ppf(0.001, len(covered), 0.95)
    assert np.sum(z**2) <= stats.chi2.ppf(0.999, len(z))


@pytest.mark.slow
def test_the_intervals_that_are_given_cover():
    """Pooled, each estimator has about 480 intervals, of which 92% must cover."""
    kinds = enumerate(hard_cohorts.KINDS)
    runs = [hard_cohorts.run(kind, 2, joblib.Parallel(1), 100 * k) for k, kind in kinds]
    for estimator in ("ipw", "update", "mle"):
        by_kind = [run[run["estimator"] == estimator] for run in runs]
        assert all(found["covered"].count() >= 10 for found in by_kind)
        for found in [*by_kind, pd.concat(by_kind)]:
            assert_honest(found)


@pytest.mark.slow
def test_the_likelihoods_intervals_cover():
    """Each kind in one design and family, which take turns."""
    cells = itertools.cycle(itertools.product(hard_cohorts.DESIGNS, hard_cohorts.FAMILIES))
    kinds = enumerate(hard_cohorts.KINDS)
    runs = [hard_cohorts.quietly(kind, *next(cells), seed, True) for seed, kind in kinds]
    found = pd.concat(runs).query("estimator == 'likelihood'")
    assert found["covered"].count() >= 30
    assert_honest(found)
