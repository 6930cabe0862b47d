import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import icformula as icf
from icformula.tables.weighted import weighted_quantile, weighted_sd
from tests.helpers import DESIGN, assert_same_fit, quick


def repeated(cohort, name):
    """The sample, with each row repeated as often as its weight."""
    weights = np.where(np.isfinite(cohort.R), 1, 5) * cohort.sampled
    return np.repeat(cohort[name].to_numpy(), weights)


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 6)), min_size=2, max_size=20))
def test_weighted_summaries_are_those_of_the_repeated_values(pairs):
    values, counts = np.array(pairs, dtype=float).T
    expanded, shares = np.repeat(values, counts.astype(int)), np.linspace(0, 1, 11)
    found = weighted_quantile(values, counts, shares)
    assert_allclose(found, np.quantile(expanded, shares), atol=1e-9)
    assert weighted_sd(values, counts) == pytest.approx(expanded.std(ddof=1), abs=1e-9)


def test_per_sd_is_weighted_for_an_expensive_variable_and_exact_for_a_cheap_one(cohort):
    fit, plain = (quick(f"Surv_ic(L, R) ~ {t}", cohort) for t in ("per_sd(X) + per_sd(Z)", "X + Z"))
    assert_allclose(fit.coef, plain.coef * [repeated(cohort, "X").std(ddof=1), cohort.Z.std()])


def test_quantiles_cut_at_the_weighted_quartiles(cohort):
    cuts = np.quantile(repeated(cohort, "X"), [0.25, 0.5, 0.75])
    data = cohort.assign(q=pd.cut(cohort.X, [-99, *cuts, 99]))
    fit = quick("Surv_ic(L, R) ~ quantiles(X, 4) + Z", cohort)
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ q + Z", data))
    linear = fit.predict({"X": [-50, cuts[0], cuts[0] + 1e-9, 50], "Z": 0}, kind="linear")
    assert_allclose(linear["estimate"], [0, 0, *fit.coef.iloc[[0, 2]]])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("more", [{"subset": "Z > 0"}, {"missing": "drop"}])
def test_every_model_of_a_table_has_the_same_scale(cohort, more):
    cohort["W"] = cohort.Xstar.mask((cohort.Z < -0.5) & ("missing" in more))
    fit, plain = (quick(f"Surv_ic(L, R) ~ {t} + Z + W", cohort, **more) for t in ("per_sd(X)", "X"))
    assert fit.coef.iloc[0] / plain.coef["X"] == pytest.approx(repeated(cohort, "X").std(ddof=1))


def test_each_subject_counts_once(cohort):
    rows = pd.concat([cohort, cohort[cohort.Z > 0]]).rename_axis("id").reset_index()
    fit, plain = (
        quick(f"Surv_ic(L, R) ~ {t} + cluster(id)", rows, None) for t in ("per_sd(Z)", "Z")
    )
    assert fit.coef.item() / plain.coef.item() == pytest.approx(cohort.Z.std(), rel=1e-3)


def test_ties_join_groups(cohort):
    data = cohort.assign(dose=cohort.Z.clip(lower=cohort.Z.quantile(0.6)))
    with pytest.warns(icf.IcformulaWarning, match="only 3 groups.*'Q1-Q2', 'Q3', 'Q4'"):
        fit = quick("Surv_ic(L, R) ~ quantiles(dose, 4)", data, None)
    assert fit.effects("dose")["value"].values.tolist() == ["Q1-Q2", "Q3", "Q4"]


def test_rcs_is_a_natural_spline_on_harrells_knots(cohort):
    knots = np.quantile(cohort.Z, [0.05, 0.35, 0.65, 0.95]).tolist()

    def bend(k):
        cubes = [np.maximum(cohort.Z - knots[j], 0) ** 3 for j in (k, 3)]
        return (cubes[0] - cubes[1]) / (knots[3] - knots[k])

    expected = quick(
        "Surv_ic(L, R) ~ Z + a + b", cohort.assign(a=bend(0) - bend(2), b=bend(1) - bend(2)), None
    )
    for term in ("rcs(Z, 4)", f"rms::rcs(Z, {knots})"):
        fit = quick(f"Surv_ic(L, R) ~ {term}", cohort, None)
        assert fit.loglik == pytest.approx(expected.loglik)
        assert fit.coef.iloc[0] == pytest.approx(expected.coef["Z"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*have no calibrated test")
@pytest.mark.parametrize("term", ["per_sd(marker)", "quantiles(marker, 3)"])
def test_a_scan_learns_each_markers_own(cohort, term):
    data = cohort.assign(Y=np.exp(cohort.X / 2))
    result = icf.scan(f"Surv_ic(L, R) ~ {term} + Z", data, DESIGN, markers=["X", "Y"])
    fit = quick(f"Surv_ic(L, R) ~ {term.replace('marker', 'Y')} + Z", data)
    assert_allclose(result["estimate"].sel(marker="Y", estimator="update"), fit.coef[:-1], 1e-6)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("per_sd(g)", "needs numbers"),
        ("quantiles(Z, c(0.5, 0.9))", "number of groups"),
        ("quantiles(Z > -3, 2)", "only one group"),
        ("rcs(half, 4)", "several knots in one place"),
        ("rcs(Z, 2)", "3 or more"),
        ("quantiles(Z, 10**6)", "limit is 200"),
    ],
)
def test_refusals(cohort, term, message):
    cohort.loc[0, "Z"] = -3.5
    with pytest.raises(icf.FormulaError, match=message):
        quick(f"Surv_ic(L, R) ~ {term}", cohort, None)


def test_a_code_does_not_hide_in_the_last_group(cohort):
    cohort.loc[:9, "Z"] = 999
    with pytest.warns(icf.IcformulaWarning, match="'Z' is 999 in 10 of 800 rows"):
        quick("Surv_ic(L, R) ~ X + quantiles(Z, 4)", cohort)
    with pytest.warns(icf.IcformulaWarning, match="'Z' is 999 in 10 of 800 rows"):
        icf.turnbull("Surv_ic(L, R) ~ quantiles(Z, 4)", cohort)


def test_a_subgroup_may_lack_some_of_the_cohorts_groups(cohort):
    fit = quick("Surv_ic(L, R) ~ X + quantiles(Z, 4)", cohort, subset="Z > -0.3")
    assert fit.effects("Z")["value"].values.tolist() == ["Q2", "Q3", "Q4"]
    assert fit.test_trend()["df"].item() == 1


@pytest.mark.parametrize("name", ["`BMI (kg/m\u00b2)`", "`CRP (\u00b5g/L)`", "\u00b5g"])
def test_names_with_units_inside_calls(cohort, name):
    data = cohort.rename(columns={"Z": name.strip("`")})
    assert_same_fit(
        quick(f"Surv_ic(L, R) ~ per_sd({name})", data, None),
        quick("Surv_ic(L, R) ~ per_sd(Z)", cohort, None),
    )
