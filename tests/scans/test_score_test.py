import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from icformula.scans import saddlepoint
from icformula.scans.saddlepoint import two_sided_tail, upper_tail
from icformula.scans.two_point import two_point
from tests.validation import scanning


def tail(function, observed, steps, chance, copies=None, normal_variance=0.0):
    observed = np.asarray(observed, dtype=float)
    copies = np.ones(len(steps)) if copies is None else np.asarray(copies, dtype=float)
    rows = np.tile(np.asarray(steps, dtype=float), (len(observed), 1))
    return function(
        observed, rows, np.asarray(chance), copies, np.full(len(observed), normal_variance)
    )


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_series_gives_the_same_tails(has_gaps, monkeypatch):
    rng, n = np.random.default_rng(0), 4000
    steps = rng.standard_normal((12, n)) * rng.uniform(1, 3, n)
    steps[8:10], steps[10:] = np.exp(steps[8:10] / 2), np.sign(steps[10:])  # skewed; a lattice
    chance = rng.beta(1, 4, steps.shape if has_gaps else n)
    copies, normal = rng.integers(1, 3, n) * 1.0, np.resize([0.0, 500.0], 12)
    spread = np.sqrt((steps**2 * chance * (1 - chance)) @ copies + normal)
    observed = spread * [2, -2.5, 3, 4, -5, 6, 9, 20, 3, 5, 3, 5]
    terms, exactly = (chance, copies, normal), []
    expected = sum(upper_tail(np.abs(observed), side, *terms) for side in (steps, -steps))
    monkeypatch.setattr(
        saddlepoint, "upper_tail", lambda *given: exactly.append(given[0]) or upper_tail(*given)
    )
    assert_allclose(two_sided_tail(observed, steps, *terms), expected, rtol=1e-7)
    assert not np.isin(np.abs(observed[:5]), exactly).any()


def test_the_tail_matches_an_exact_convolution():
    rng = np.random.default_rng(0)
    steps = np.round(100 * rng.lognormal(0, 0.7, 200)).astype(int) * np.tile([1, 1, 1, -1], 50)
    chance = rng.uniform(0.02, 0.2, 200)
    probability = np.zeros(np.abs(steps).sum() + 1)
    zero = -steps[steps < 0].sum()
    probability[zero] = 1
    for step, own in zip(steps, chance, strict=True):
        probability = (1 - own) * probability + own * np.roll(probability, step)
    sums = np.arange(len(probability)) - zero - steps @ chance
    observed = np.sqrt(probability @ sums**2) * np.array([2.0, 3.0, 4.0, 6.0, 8.0])
    exact = [probability[np.abs(sums) >= value].sum() for value in observed]
    assert_allclose(tail(two_sided_tail, observed, steps, chance), exact, rtol=0.03)


def test_with_a_few_uneven_terms_the_tail_errs_upwards():
    """Against every outcome. So short a sum is partly discrete, and gets some of the correction."""
    rng = np.random.default_rng(0)
    steps, chance = (
        rng.lognormal(0, 0.5, 16) * np.tile([1, 1, 1, -1], 4),
        rng.uniform(0.05, 0.3, 16),
    )
    outcomes = np.array(list(itertools.product([0, 1], repeat=16)))
    sums = (outcomes - chance) @ steps
    probability = np.prod(np.where(outcomes, chance, 1 - chance), axis=1)
    observed = np.sqrt(probability @ sums**2) * np.array([2.0, 3.0, 4.0, 5.0])
    exact = [probability[np.abs(sums) >= value].sum() for value in observed]
    ratio = tail(two_sided_tail, observed, steps, chance) / exact
    assert exact[-1] < 1e-4 and np.all((ratio > 1) & (ratio < 1.5))


def test_equal_steps_give_the_binomial_tail_with_all_of_the_observed_value():
    counts = np.arange(3, 12)
    found = tail(upper_tail, 2.5 * (counts - 0.6), [2.5], [0.05], copies=[12])
    assert_allclose(found, stats.binom.sf(counts - 1, 12, 0.05), rtol=0.1)


def test_the_largest_value_has_its_own_chance_and_nothing_lies_beyond():
    found = tail(upper_tail, [5 * 0.9, 5.0], np.ones(5), np.full(5, 0.1))
    assert_allclose(found, [1e-5, 0], rtol=1e-3)


def test_a_normal_part_is_convolved():
    observed, counts = np.array([5.0, 8.0, 12.0]), np.arange(21)
    exact = stats.norm.sf(observed[:, None] - (counts - 2)) @ stats.binom.pmf(counts, 20, 0.1)
    assert_allclose(tail(upper_tail, observed, [1], [0.1], [20], 1.0), exact, rtol=0.02)


def test_pairs_keep_each_residual_and_the_sum_of_squares():
    rng = np.random.default_rng(0)
    residual = rng.lognormal(size=200)
    residual -= residual.mean()
    pairs = two_point(residual, rng.standard_normal((200, 2)), np.ones(200))
    assert_allclose(np.where(residual > 0, pairs.positive, -pairs.negative), residual)
    assert_allclose(pairs.variance.sum(), residual @ residual)


@pytest.mark.filterwarnings("ignore:The estimates of")
def test_a_rare_allele_gets_nearly_fishers_exact_p_value():
    """With one visit and no covariates, the carriers among the cases are hypergeometric."""
    is_case, among_cases = np.arange(2000) < 100, np.arange(3, 8)
    table = pd.DataFrame({"L": 1.0 - is_case, "R": np.where(is_case, 1, np.inf)})
    for count in among_cases:
        table[f"m{count}"] = 1.0 * ((table.index < count) | (table.index >= 1990 + count))
    result = icf.scan("Surv_ic(L, R) ~ marker", table, markers=[f"m{k}" for k in among_cases])
    exact = stats.hypergeom.sf(among_cases - 1, 2000, 100, 10)
    assert_allclose(result["p_value"].values.ravel(), exact, rtol=0.25)


@pytest.mark.slow
def test_false_positives_in_a_slice_of_the_validation():
    """At 1.5 times the nominal rate, 63 of these 42,000 tests would be under 1e-3."""
    counts = sum(scanning.replicate(2, (k, 0))[0] for k in range(len(scanning.SETTINGS)))
    at_1e_3 = counts[..., 0].sum(axis=(0, 1))
    assert np.all((at_1e_3 > 10) & (at_1e_3 <= 63))


@pytest.mark.parametrize("setting", ["q_s = 0.02", "hazard ratio of 2.7 per SD of Z"])
def test_markers_whose_spread_depends_on_a_covariate(setting):
    rng, under = np.random.default_rng(3), 0
    for _ in range(10):
        sample, model = scanning.prepare(setting, rng, scanning.EFFECT)
        markers = rng.standard_normal((1000, len(sample))) * np.exp(sample.Z.to_numpy())
        under += np.sum(model.test.run(markers)[0] < 1e-2, axis=0)
    assert np.all(under <= 150)
