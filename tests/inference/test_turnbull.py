import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.inference.turnbull import Turnbull
from icformula.inference.turnbull_band import ERROR_DF, ERROR_SCALE, sparse_influence
from tests.validation import turnbull_band


def curve(left, right, times, weights=None, entry=None):
    left, right = np.asarray(left, float), np.asarray(right, float)
    entry = 0 * left if entry is None else np.asarray(entry, float)
    weights = 1 + 0 * left if weights is None else np.asarray(weights, float)
    return Turnbull.fit(Outcomes.as_given(left, right, entry), weights).survival(np.array(times))


def test_weighted_kaplan_meier_with_late_entry_worked_by_hand():
    # At time 1: 1 of 4 at risk fails. At time 3: 1 of 3, two of whom entered at 1.5.
    found = curve([1, 2, 3, 4], [1, np.inf, 3, np.inf], [0.5, 1, 3], [1, 2, 1, 2], [0, 0, 0, 1.5])
    assert_allclose(found, [1, 3 / 4, 3 / 4 * 2 / 3], atol=1e-6)


def test_current_status_pools_adjacent_violators():
    # Positive: 1 of 2 at time 1, 0 of 2 at time 2, 1 of 1 at time 3.
    found = curve([0, 1, 2, 2, 0], [1, np.inf, np.inf, np.inf, 3], [1, 2, 3])
    assert_allclose(found, [0.75, 0.75, 0], atol=1e-4)


def test_kaplan_meier_on_wilms(wilms):
    found = curve(wilms.L, wilms.R, np.array([183, 365, 730, 1826]) / 365.25)
    assert_allclose(found, [0.9570, 0.9106, 0.8728, 0.8529], atol=1e-4)


def test_ic_np_on_hemophilia(hemophilia):
    found = curve(hemophilia.L, hemophilia.R.fillna(np.inf), [10, 15, 20, 25, 30])
    assert_allclose(found, [0.90929, 0.81900, 0.65794, 0.56188, 0.51467], atol=2e-4)


@pytest.mark.parametrize("seed", range(8))
def test_no_jump_could_make_the_data_likelier(seed):
    """With uneven weights, late entry, and some jumps that are infinite."""
    rng, n = np.random.default_rng(seed), [15, 200][seed % 2]
    entry, weights = rng.uniform(0, 2, n), np.exp(1.5 * rng.normal(size=n))
    time, visits = entry + rng.exponential(size=n), entry + rng.uniform(0.2, 1, (2, n)).cumsum(0)
    left = np.where(visits < time, visits, entry).max(axis=0)
    right = np.where(visits < time, np.inf, visits).min(axis=0)
    found = Turnbull.fit(Outcomes.as_given(left, right, entry), weights)

    def loglik(places, jumps):
        before, inside = (
            ((a[:, None] < places) & (places <= b[:, None])) @ jumps
            for a, b in [(entry, left), (left, right)]
        )
        return weights @ (np.log1p(-np.exp(-inside) * np.isfinite(right)) - before)

    best, rights = loglik(found.ends, found.jumps), np.sort(right[np.isfinite(right)])
    for place in rights[np.unique(np.searchsorted(rights, left[left < rights[-1]]))]:
        assert loglik(np.append(found.ends, place), np.append(found.jumps, 1e-5)) < best + 1e-10
    for change in np.eye(len(found.jumps)):
        assert loglik(found.ends, found.jumps * (1 - 1e-4 * change)) < best + 1e-10


@pytest.mark.parametrize("counted", [False, True])
def test_the_sparse_influence_is_the_designs(counted):
    rng = np.random.default_rng(0)
    subject, weights = np.repeat(np.arange(20), 2), rng.choice([0, 1, 4.0], 20)
    counts = rng.integers(1, 4, 20).astype(float) if counted else None
    sampling = Sampling(subject, weights, np.arange(20) % 3 - 1, counts, rng.uniform(1, 2, 40))
    rows = sampling.sampled_rows[1:]
    values = rng.normal(size=(len(rows), 3))
    influence, by_cell = sparse_influence(sampling, sparse.csr_array(values), rows)
    found = influence @ np.vstack([np.eye(3), by_cell.toarray()])
    assert_allclose(found, sampling.influence(values, rows), atol=1e-12)


def test_the_critical_values_are_those_of_isotonic_regression():
    assumed = ERROR_SCALE * stats.t.ppf(0.5 + turnbull_band.LEVELS / 2, ERROR_DF)
    assert_allclose(turnbull_band.isotonic_points(10_000), assumed, rtol=0.05)
    assert turnbull_band.nearest_t(assumed) == (pytest.approx(ERROR_SCALE), ERROR_DF)
