import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from tests.helpers import FORMULA, quick


def test_datasets_have_the_documented_layout(fit):
    assert fit.estimates["cov"].dims == ("estimator", "term", "term_bis")
    assert fit.estimates["estimator"].values.tolist() == ["ipw", "update"]
    assert fit.draws["update"].dims == ("chain", "draw", "term")
    assert fit.draws["working_cohort"].dims == ("chain", "draw", "working_term")
    assert fit.update["sigma22"].dims == ("working_term", "working_term_bis")
    assert fit.update["gain"].dims == ("term", "working_term")
    assert_allclose(fit.se**2, np.diag(fit.vcov))


def test_summary_is_wald_inference_side_by_side(fit):
    table = fit.summary(level=0.9)
    assert isinstance(table, pd.DataFrame) and table.columns.unique(0).tolist() == ["ipw", "update"]
    own = table["update"]
    lower, upper = stats.norm.interval(0.9, fit.coef, fit.se)
    assert_allclose(own[["estimate", "se", "lower", "upper"]].T, [fit.coef, fit.se, lower, upper])
    assert_allclose(own[["hazard_ratio", "hazard_ratio_upper"]].T, np.exp([fit.coef, upper]))
    assert_allclose(own["p_value"], 2 * stats.norm.sf(abs(fit.coef / fit.se)))
    assert_allclose(own["relative_efficiency"], (table["ipw", "se"] / fit.se) ** 2)
    assert np.all(own["mcse"] == 0) and "mcse" not in repr(table)


@pytest.mark.parametrize(
    ("family", "column", "heading"),
    [
        ("po", "odds_ratio", "OR (95% CI)"),
        (icf.Transformation(2), "exp_estimate", "exp(coef) (95%"),
    ],
)
def test_the_ratio_is_named_for_the_family(cohort, family, column, heading):
    fit = quick(FORMULA, cohort, family=family)
    assert column in fit.summary()["update"] and heading in repr(fit) and "HR" not in repr(fit)
    assert np.all(fit.coef > 0)


@pytest.mark.parametrize("width", [70, 200])
def test_the_table_fits_the_terminal_and_shows_every_figure(fit, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    text = repr(fit.summary())
    assert max(map(len, text.splitlines())) <= width
    assert all(f"{value:.3f}" in text for value in fit.estimates["estimate"].values.ravel())


def test_tiny_coefficients_keep_their_digits(cohort):
    fit = quick(FORMULA, cohort.assign(X=cohort.X * 1e8))
    assert f"{fit.coef['X']:.2e}" in repr(fit)


def test_an_edited_summary_shows_the_edit(fit):
    table = fit.summary()
    table["update", "mine"] = "note"
    assert "note" in repr(table) and "note" in table._repr_html_()
    assert type(fit.summary().round(2)) is pd.DataFrame


def test_names_stay_text_in_html(cohort):
    data = cohort.assign(g=cohort.g.replace({"b": "b<script>alert(1)</script>", "c": "c$x$"}))
    page = quick("Surv_ic(L, R) ~ X + g + I(Z < 0)", data)._repr_html_()
    assert "<script>" not in page and "b&lt;script&gt;" in page and "$x$" not in page
    assert "Z < 0" not in page


def test_the_draws_table_agrees_with_arviz(fit):
    table, drawn = fit.summary(kind="draws", level=0.9), fit.to_arviz()
    import arviz as az

    theirs = az.summary(drawn, kind="stats", round_to="none").loc[table.index]
    assert_allclose(table[["mean", "sd"]], theirs[["mean", "sd"]].astype(float), rtol=3e-3)
    limits = az.hdi(fit.draws["update"].values[0, :, 0], 0.9)
    assert_allclose(table.loc["update[X]", ["hdi_5%", "hdi_95%"]], limits)
    assert_allclose(table["mcse_mean"], table["sd"] / np.sqrt(200))


def test_arviz_plots_take_the_draws(fit):
    drawn = fit.to_arviz()
    import arviz as az
    import matplotlib.pyplot as plt

    az.plot_forest(drawn, var_names=["ipw", "update"])
    assert any(ax.collections or ax.lines for ax in plt.gcf().axes)
    plt.close("all")


def test_a_sandwich_fit_says_why_it_has_no_draws(cohort):
    with pytest.raises(icf.UnavailableError, match='variance="bootstrap"'):
        quick(FORMULA, cohort).summary(kind="draws")


def test_a_model_without_covariates_prints(cohort):
    fit = icf.Model("Surv_ic(L, R) ~ 1", cohort).fit(50)
    assert "no covariates" in repr(fit) and fit.coef.empty and fit.summary(kind="draws").empty


def test_the_import_leaves_slow_libraries_for_later():
    slow = {"scipy.optimize", "scipy.stats", "joblib", "sklearn"}
    code = f"import sys, icformula; sys.exit(bool({slow} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_fitting_imports_neither_arviz_nor_matplotlib():
    code = (
        "import sys, icformula as icf; print(icf.Model('Surv_ic(L, R) ~ Z', icf.simulate()).fit());"
        "sys.exit(bool({'arviz', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
