import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from tests.helpers import quick


@pytest.fixture
def fit(cohort):
    return quick("Surv_ic(L, R) ~ X * Z + g + I(Z**2) | aux(Xstar)", cohort)


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("X = 0", {"X": 1}, 0),
        ("X", {"X": 1}, 0),
        ("X + X:Z = 0", {"X": 1, "X:Z": 1}, 0),
        ("X == -0.5", {"X": 1}, -0.5),
        ("-X + 2.5 * Z = 1e-1", {"X": -1, "Z": 2.5}, 0.1),
        ("g[T.b] = g[T.c]", {"g[T.b]": 1, "g[T.c]": -1}, 0),
        ("(`X` + I(Z ** 2)) / 2 - Z = 0", {"X": 0.5, "I(Z ** 2)": 0.5, "Z": -1}, 0),
        ("X - Z - X:Z = 0", {"X": 1, "Z": -1, "X:Z": -1}, 0),
        ("X = -(Z + 1)", {"X": 1, "Z": 1}, -1),
    ],
)
def test_contrasts(fit, text, weights, value):
    contrast = np.array([weights.get(term, 0) for term in fit.coef.index])
    estimate, se = contrast @ fit.coef, np.sqrt(contrast @ fit.vcov @ contrast)
    row = fit.test(text).iloc[0]
    p_value = 2 * stats.norm.sf(abs(estimate - value) / se)
    assert_allclose(
        row[["estimate", "se", "hazard_ratio", "p_value"]],
        [estimate, se, np.exp(estimate), p_value],
    )


def test_joint_tests(fit):
    levels = ["g[T.b]", "g[T.c]", "g[T.d]"]
    statistic = fit.coef[levels] @ np.linalg.solve(fit.vcov.loc[levels, levels], fit.coef[levels])
    table = fit.test(["g", ", ".join(levels), "g[T.b] = g[T.c], g[T.c] = g[T.d], g[T.d], g[T.b]"])
    assert_allclose(
        table[["chi2", "df", "p_value"]], [[statistic, 3, stats.chi2.sf(statistic, 3)]] * 3
    )
    assert fit.test()["df"].to_dict() == {"X": 1, "Z": 1, "g": 3, "I(Z ** 2)": 1, "X:Z": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 0", "Did you mean 'X'"),
        ("Xstar = 0", "'Xstar' in the hypothesis"),
        ("X * Z = 0", "Write linear equations"),
        ("X > 0", "is not a coefficient"),
        ("X = 0, X = 1", "contradicts itself"),
        ("", "empty|Cannot read"),
    ],
)
def test_bad_hypotheses(fit, text, message):
    with pytest.raises(icf.FormulaError, match=message):
        fit.test(text)


def test_proportionality_has_a_row_per_term_and_one_for_all(fit):
    table = fit.test_proportionality()
    assert table["df"].to_dict() == {"X": 1, "Z": 1, "g": 3, "I(Z ** 2)": 1, "X:Z": 1, "GLOBAL": 7}


def test_one_visit_cannot_show_a_trend():
    fit = quick("Surv_ic(L, R) ~ Z", icf.simulate(visits=1, jitter=0), None)
    assert fit.test_proportionality()["p_value"].isna().all()


def test_a_chain_of_equations_is_a_joint_test(fit):
    assert_allclose(*fit.test(["X = Z = 0", "X = 0, Z = 0"])[["chi2", "df"]].to_numpy())
