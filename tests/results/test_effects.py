import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from tests.helpers import quick


def fitted(terms, data, **more):
    return quick(f"Surv_ic(L, R) ~ {terms}", data, **more)


def test_a_quadratic_worked_out_on_paper(cohort):
    fit = fitted("X + I(X^2) + Z + offset(0.1 * X)", cohort)
    contrast = np.array([2 - 0.5, 4 - 0.25, 0])
    middle, se = contrast @ fit.coef + 0.15, np.sqrt(contrast @ fit.vcov @ contrast)
    found = fit.effects("X", [0.5, 2], reference=0.5, level=0.9).to_dataarray()
    assert_allclose(found[:, 1], np.exp(middle + np.array([0, -1, 1]) * stats.norm.ppf(0.95) * se))
    assert_allclose(found[:, 0], 1)


@pytest.mark.parametrize("curve", ["rcs(X, 4)", "ns(X, df=3)", "poly(X, 3)", "log(X + 9)"])
def test_any_curve_agrees_with_predictions_also_when_reopened(cohort, curve, tmp_path):
    fit = fitted(f"{curve} + log(Z + 9) + g + strata(half)", cohort)
    fit.to_netcdf(tmp_path / "fit.nc")
    found = icf.open_fit(tmp_path / "fit.nc").effects("X")
    values = [*found["value"].values, found.attrs["reference"]]
    hazard = fit.predict({"X": values, "Z": 1, "g": "b", "half": 1}, 0.7, "hazard")["estimate"]
    assert_allclose(found["estimate"], hazard[:-1, 0] / hazard[-1, 0])
    assert abs(found.attrs["reference"]) < 0.2 and 1.5 < values[-2] < 2.5


def test_subgroups_are_the_coefficients_of_the_nested_model(cohort):
    crossed, nested = (
        fitted(t, cohort, small_sample=False) for t in ("per_sd(X) * g", "g + per_sd(X):g")
    )
    found = crossed.effects("per_sd( X )", by="g")
    expected = nested.summary()["update"].iloc[3:]
    assert_allclose(found["estimate"].sel(value=1), expected["hazard_ratio"], 1e-6)
    assert_allclose(found["upper"].sel(value=1), expected["hazard_ratio_upper"], 1e-6)
    assert found.attrs["p_interaction"] == pytest.approx(crossed.test("per_sd(X):g").p_value.item())


def test_a_continuous_modifier(cohort):
    fit = fitted("X * Z", cohort)
    found = fit.effects("X", 1, reference=0, by="Z", at={"Z": [-1, 2]})
    assert_allclose(
        np.log(found["estimate"][:, 0]), fit.coef["X"] + fit.coef["X:Z"] * np.array([-1, 2])
    )
    assert found.attrs["p_interaction"] == pytest.approx(fit.test("X:Z").p_value.item())
    with pytest.warns(icf.IcformulaWarning, match="depends on 'Z'. This is the effect at Z = "):
        fit.effects("X")


def test_factors_use_the_models_reference_under_any_coding(cohort):
    plain = fitted("X + g", cohort).effects("g", reference="c")
    for term in ("C(g, contr.treatment('c'))", "relevel(g, ref='c')"):
        assert_allclose(
            fitted(f"X + {term}", cohort).effects(term).to_dataarray(), plain.to_dataarray(), 1e-6
        )
    summed = fitted("X + C(g, contr.sum)", cohort).effects("g", reference="c")
    assert_allclose(summed.to_dataarray(), plain.to_dataarray(), 1e-6)


@pytest.mark.parametrize(
    ("terms", "same_span", "bends"),
    [
        ("rcs(X, 4)", None, "rcs(X, 4)[2] = 0, rcs(X, 4)[3] = 0"),
        ("poly(X, 3)", "X + I(X^2) + I(X^3)", "I(X ** 2) = 0, I(X ** 3) = 0"),
        ("poly(log(X + 5), 2)", "log(X + 5) + I(log(X + 5)^2)", "I(log(X + 5) ** 2) = 0"),
        ("log(X + 5) + I(log(X + 5)^2)", None, "I(log(X + 5) ** 2) = 0"),
        ("rcs(X, 3) * half", None, "rcs(X, 3)[2] = 0, rcs(X, 3)[2]:half = 0"),
    ],
)
def test_non_linearity_is_the_wald_test_of_the_bends(cohort, terms, same_span, bends):
    fit, other = (fitted(f"{own} + Z", cohort) for own in (terms, same_span or terms))
    found, expected = fit.test_nonlinearity(), other.test(bends)
    assert found.index.tolist() == ["X"]
    assert_allclose(found[["chi2", "df"]], expected[["chi2", "df"]], 1e-5)


def test_the_trend_is_that_of_a_fit_to_the_medians():
    cohort = icf.simulate(6000, seed=2, complete=True)
    groups = np.digitize(cohort.X, cohort.X.quantile([0.25, 0.5, 0.75]), right=True)
    data = cohort.assign(median=cohort.X.groupby(groups).transform("median"))
    fit, scored = (fitted(t, data, design=None) for t in ("quantiles(X, 4) + Z", "median + Z"))
    found = fit.test_trend().iloc[0]
    assert found["slope"] == pytest.approx(scored.coef["median"], abs=0.1 * scored.se["median"])
    assert np.sqrt(found["chi2"]) == pytest.approx(scored.tidy()["statistic"][0], rel=0.05)
    assert fit.effects("X").attrs["p_trend"] == found["p_value"]


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
def test_a_level_of_one_case_has_no_interval_and_no_test(cohort):
    cohort.loc[np.flatnonzero(np.isfinite(cohort.R) & (cohort.L > 0.5))[0], "g"] = "e"
    fit = fitted("X + g", cohort)
    with pytest.warns(icf.IcformulaWarning, match="where 'g' is 'e' is withheld"):
        found = fit.effects("g")
    assert found["lower"].isnull().values.tolist() == [False] * 4 + [True]
    assert np.isnan(found.attrs["p_overall"])


def test_a_curve_beyond_the_data_gets_a_warning(cohort):
    with pytest.warns(icf.IcformulaWarning, match="'40' is an extrapolation"):
        fitted("rcs(X, 3) + Z", cohort).effects("X", [0, 40])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effects("x"), "Did you mean 'X'"),
        (lambda fit: fit.effects("X", by="g"), r"as in X \* g"),
        (lambda fit: fit.effects("half"), r"in strata\(\)"),
        (lambda fit: fit.effects("I(Z^2)"), "cannot change by itself"),
        (lambda fit: fit.effects("X", at={"W": 1}), "cannot set 'W'"),
        (lambda fit: fit.test_nonlinearity("X"), r"Fit it as rcs\(x, 4\)"),
        (lambda fit: fit.test_trend(), "no quantiles"),
    ],
)
def test_refusals(cohort, ask, message):
    with pytest.raises(icf.ArgumentError, match=message):
        ask(fitted("X + Z + I(Z^2) + g + strata(half)", cohort))


def test_the_plots_show_the_numbers(cohort):
    fit = fitted("per_sd(X) * g + rcs(Z, 3)", cohort)
    ax = fit.plot_effects("Z", labels={"Z": "Age"})
    assert_allclose(ax.lines[0].get_ydata(), fit.effects("Z")["estimate"])
    assert ax.get_xlabel().startswith("Age (reference") and "non-linearity p" in ax.get_title(
        "left"
    )
    ax, expected = fit.plot_effects("per_sd(X)", by="g"), fit.effects("per_sd(X)", 1, by="g")
    drawn = ax.containers[0].lines[0].get_xdata().astype(float)
    assert_allclose(drawn, [*expected["estimate"][:, 0], *expected.attrs["overall_estimate"]])
    assert [text.get_text().strip() for text in ax.get_yticklabels()[:-1]] == list("abcd")
    assert "{:.2f} ({:.2f} to {:.2f})".format(*expected.to_dataarray()[:, 2, 0].values) in [
        t.get_text() for t in ax.texts
    ]
    plt.close("all")


def test_the_advice_on_by_can_be_followed(cohort):
    cohort["a b"] = cohort.Z
    with pytest.raises(icf.ArgumentError, match=r"one variable, not \['g', 'half'\].*at="):
        fitted("X * g + X * half", cohort).effects("X", by=["g", "half"])
    assert fitted("X * g + X * half", cohort).effects("X", 1, by="g", at={"half": 0}).attrs["at"]
    with pytest.raises(icf.ArgumentError, match="Fit the model") as caught:
        fitted("per_sd(X) + `a b`", cohort).effects("per_sd(X)", by="a b")
    terms = str(caught.value).partition("as in ")[2].removesuffix(".")
    assert fitted(terms, cohort).effects("per_sd(X)", by="a b").sizes["group"] == 3


def test_a_period_under_proportional_odds_has_no_odds_ratio(cohort):
    for terms, name in [("Z", "odds_ratio"), ("Z:period(0.5)", "exp_estimate")]:
        fit = icf.Model(f"Surv_ic(L, R) ~ {terms}", cohort, family="po").fit(variance="sandwich")
        assert fit.effects("Z").attrs["ratio"] == name
