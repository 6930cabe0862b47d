import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import integrate, stats

import icformula as icf
from icformula.scans.familywise import DRAWS, familywise, fold, largest_draws
from tests.helpers import DESIGN

FORMULA = "Surv_ic(L, R) ~ marker + Z | aux(Xstar)"


def test_equally_correlated_scores_match_the_integral():
    """The directions are longer than the folded length."""
    rng, n_markers, correlation = np.random.default_rng(0), 100, 0.7
    shared, own = np.sqrt([correlation, 1 - correlation])
    directions = shared * rng.standard_normal(3000) + own * rng.standard_normal((n_markers, 3000))
    largest = largest_draws(fold(directions), seed=0)

    def exact(z):
        def inside(u):
            each = np.diff(stats.norm.cdf([-z, z], shared * u, own))[0]
            return each**n_markers * stats.norm.pdf(u)

        return 1 - integrate.quad(inside, -8, 8)[0]

    z = np.resize([2.2, 2.6, 3.0], n_markers)
    found = familywise(2 * stats.norm.sf(z), np.ones(n_markers, dtype=bool), largest)[:3]
    expected = np.array(list(map(exact, z[:3])))
    assert np.all(np.abs(found - expected) < 3 * np.sqrt(expected * (1 - expected) / DRAWS))


def test_bonferroni_counts_wald_tests_and_takes_over_beyond_the_draws():
    p_values, is_drawn = np.array([1e-9, 0.01, np.nan, 0.9]), np.array([True, False, True, True])
    found = familywise(p_values, is_drawn, np.full(DRAWS, 3.0))
    assert_allclose(found, [3e-9, 0.03, np.nan, 1])


def test_copies_of_a_marker_cost_nothing_and_independent_ones_cost_as_sidak_says(cohort):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.standard_normal((len(cohort), 30))).add_prefix("m")
    copies = pd.DataFrame({f"copy{k}": (k - 9.5) * noise.m0 + k * cohort.Z for k in range(20)})
    data = pd.concat([cohort, noise, copies], axis=1)
    alike = icf.scan(FORMULA, data, DESIGN, markers=copies, estimates=False)
    assert_allclose(alike["fwer"], alike["p_value"], atol=0.03)
    apart = icf.scan(FORMULA, data, DESIGN, markers=noise, estimates=False)
    assert_allclose(apart["fwer"], 1 - (1 - apart["p_value"]) ** 30, atol=0.05)
