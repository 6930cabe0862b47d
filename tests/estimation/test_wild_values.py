"""Outliers, codes, skew and heavy tails in a working model leave the update as on clean data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cohort.suspect_values import find_suspects
from tests.helpers import DESIGN, FORMULA, assert_same_fit, quick


@pytest.fixture(scope="module")
def clean():
    table = icf.simulate(4000, rho=0.9, beta=0.5, seed=3)
    return table.assign(near=table.Xstar + 0.01 * np.random.default_rng(0).normal(size=4000))


def with_value(table, name, value, sampled=False, count=1):
    rows = table.index[(table.sampled == sampled) & np.isinf(table.R)][:count]
    return table.assign(**{name: table[name].mask(table.index.isin(rows), value)})


FAULTS = {
    "an unsampled outlier": (lambda t: with_value(t, "Xstar", 30), "Xstar"),
    "a sampled outlier": (lambda t: with_value(t, "Xstar", 30, sampled=True), "Xstar"),
    "a huge value": (lambda t: with_value(t, "Xstar", 1e9), "Xstar"),
    "an outlier that is no slip": (lambda t: with_value(t, "Xstar", 9.5), "Xstar"),
    "a cheap covariate's code": (lambda t: with_value(t, "Z", 99), "Xstar"),
    "codes on both sides": (
        lambda t: t.assign(Xstar=t.Xstar.mask(t.index % 60 == 0, 999).mask(t.index % 70 == 1, -9)),
        "Xstar",
    ),
    "skew": (lambda t: t, "np.exp(1.5 * Xstar)"),
    "heavy tails": (lambda t: t, "I(Xstar^3)"),
    "an outlier under a spline": (lambda t: with_value(t, "Xstar", 30), "bs(Xstar, df=4)"),
    "an outlier under a square": (lambda t: with_value(t, "Xstar", 30), "poly(Xstar, 2)"),
    "an outlier in an interaction": (lambda t: with_value(t, "Xstar", 30), "Xstar * Z"),
    "an outlier in an offset": (lambda t: with_value(t, "near", 200), "Xstar + offset(near / 10)"),
    "an outlier in an offset of zeros": (
        lambda t: with_value(t.assign(o=0.0), "o", 9, count=2),
        "Xstar + offset(o)",
    ),
    "an outlier of two variables together": (lambda t: with_value(t, "near", 3.3), "Xstar + near"),
    "a level of one subject": (lambda t: t.assign(lone=t.index == t.R.idxmin()), "Xstar + lone"),
}


@pytest.mark.parametrize(("spoil", "auxiliary"), FAULTS.values(), ids=FAULTS)
def test_the_update_stays_near_the_clean_one(clean, spoil, auxiliary):
    expected = quick(FORMULA, clean)
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = quick(f"Surv_ic(L, R) ~ X + Z | aux({auxiliary})", spoil(clean))
    assert np.all((fit.coef - expected.coef).abs() < 0.35 * expected.se)
    assert_allclose(fit.se, expected.se, rtol=0.05)
    risks = [own.predict({"X": 1, "Z": 1}, 0.8, "risk").to_dataarray() for own in (fit, expected)]
    assert_allclose(*risks, rtol=0.03)


def test_a_slip_is_named_with_its_rows(clean):
    data = with_value(clean, "Xstar", 30)
    row = data.Xstar.idxmax()
    with pytest.warns(icf.IcformulaWarning, match=rf"'Xstar' is 30 in 1 of 4,000 rows \({row}\)"):
        quick(FORMULA, data)


def test_a_code_that_the_formula_deals_with_is_not_named(clean):
    data = clean.assign(Z=clean.Z.mask(clean.index % 10 == 0, 99))
    terms = "ifelse(Z == 99, 0, Z) + I(1 * (Z == 99))"
    plain = data.assign(known=data.Z.where(data.Z < 99, 0), unknown=1 * (data.Z == 99))
    fit = quick(f"Surv_ic(L, R) ~ X + {terms} | aux(Xstar)", data)
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ X + known + unknown | aux(Xstar)", plain))


def test_a_code_in_most_of_the_auxiliary_leaves_the_targets_intervals(clean):
    with pytest.warns(icf.IcformulaWarning, match="'Xstar' is -99 in"):
        fit = quick(FORMULA, clean.assign(Xstar=clean.Xstar.where(clean.index % 10 < 3, -99)))
    assert np.all(fit.se < fit.estimates["se"][0])


@pytest.mark.parametrize(("value", "message"), [(9, "The offset in 1 of"), (999, "may be why")])
def test_a_slip_in_an_offset_is_named(clean, value, message):
    data = with_value(clean.assign(o=0.0), "o", value, sampled=True)
    try:
        with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
            said = " ".join(quick("Surv_ic(L, R) ~ X + Z + offset(o)", data).notes)
    except icf.ConvergenceError as error:
        said = str(error)
    assert message in said and f"({data.o.idxmax()})" in said


def test_unmeasured_values_written_as_real_ones_point_to_a_design(clean):
    with pytest.warns(icf.IcformulaWarning, match=r"'X' is 0 in .* never in a case.*CaseCohort"):
        quick("Surv_ic(L, R) ~ X + Z", clean.fillna({"X": 0}), None)
    wilms = icf.datasets.load_wilms().astype({"histology": object}).fillna({"histology": "unknown"})
    with pytest.raises(icf.DataError, match=r"'unknown'.*means not measured.*CaseCohort"):
        quick("Surv_ic(L, R) ~ histology", wilms, None)


def test_a_code_for_right_censoring_is_named(clean):
    with pytest.warns(icf.IcformulaWarning) as caught:
        quick("Surv_ic(L, R) ~ Z", clean.assign(R=clean.R.replace(np.inf, 9999)), None)
    assert any("'R' is 9999 in" in str(own.message) for own in caught)


def test_tails_that_act_as_the_model_says_are_kept():
    """The working fit to the cohort is then the plain fit of those terms."""
    data = icf.simulate(4000, seed=1)
    terms = "bs(Xstar, df=4) + Z + Z:Xstar"
    fit = quick(f"Surv_ic(L, R) ~ X + Z | working({terms})", data, DESIGN)
    assert_allclose(
        fit.update["working_cohort"], quick(f"Surv_ic(L, R) ~ {terms}", data, None).coef, 1e-5
    )


@pytest.mark.parametrize(
    ("values", "strays"),
    [
        ([0] * 90 + [1] * 8 + [9] * 2, [9]),
        ([*range(40, 70), 999, 999], [999]),
        ([*np.linspace(0.1, 80, 200), -9, -9], [-9]),
        ([*np.linspace(18, 40, 200), 2.5e3], [2.5e3]),
        ([*np.linspace(150, 200, 200), 1.75], [1.75]),
        ([*range(5), 88, 88, 99, -1, -1], [88, 99]),
        ([0] * 90 + [1] * 9 + [2], None),
        ([0] * 50 + [100] * 50, None),
        ([0] * 40 + [1] * 30 + [10] * 30, None),
        (list(range(20, 100)), None),
        ([*range(40, 86)] * 9 + [0] * 12, [0]),
        ([*range(40, 86)] * 9 + [99] * 12, [99]),
        ([1, 2, 3, 4, 5] * 9 + [9] * 5, [9]),
        ([0, 1, 3, 9] * 20, None),
        ([1, 3, 9] * 20, None),
        ([-2, 0, 2] * 20, None),
        ([-5, 0, 5, 10] * 20, None),
        ([0] * 50 + [*range(20, 41)], None),
    ],
)
def test_what_counts_as_a_slip(values, strays):
    slips = find_suspects(pd.DataFrame({"v": values}), ["v"])
    assert (slips[0].values if slips else None) == strays


@pytest.mark.parametrize("draw", ["normal", "lognormal", "exponential", "poisson", "laplace"])
def test_ordinary_distributions_have_no_slips(draw):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(getattr(rng, draw)(size=(1000, 100)))
    assert len(find_suspects(table, table.columns)) <= 1
