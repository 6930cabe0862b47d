"""Changes to the data that must change only what they should."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, DESIGN, FORMULA, assert_same_fit, quick
from tests.validation import generators


@pytest.fixture(params=["bootstrap", "sandwich"])
def fitted(request):
    return lambda data: icf.Model(FORMULA, data, DESIGN).fit(100, variance=request.param)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_time_unit(cohort, fitted, unit):
    before, after = fitted(cohort), fitted(cohort.assign(L=cohort.L * unit, R=cohort.R * unit))
    assert_same_fit(before, after)
    assert after.loglik == pytest.approx(before.loglik)
    row = {"X": 1, "Z": 0}
    assert_allclose(after.predict(row, 0.5 * unit)["lower"], before.predict(row, 0.5)["lower"])


def test_time_unit_moves_a_density_by_its_jacobian(wilms):
    years = quick("Surv_ic(L, R) ~ age", wilms, None)
    days = quick("Surv_ic(L * 365, R * 365) ~ age", wilms, None)
    assert_same_fit(years, days)
    assert days.loglik == pytest.approx(years.loglik - 571 * np.log(365))


def test_shifting_covariates(cohort, fitted):
    shifted = cohort.assign(X=cohort.X + 1e6, Z=cohort.Z - 1e6, Xstar=cohort.Xstar + 1e6)
    before, after = fitted(cohort), fitted(shifted)
    assert_same_fit(before, after)
    moved = after.predict({"X": 1e6, "Z": -1e6}, 0.7)
    assert_allclose(moved["upper"], before.predict({"X": 0, "Z": 0}, 0.7)["upper"], rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rescaling_covariates(cohort, fitted, factor):
    before = fitted(cohort)
    after = fitted(cohort.assign(X=cohort.X * factor, Xstar=cohort.Xstar / factor))
    assert_allclose(after.coef * [factor, 1], before.coef, rtol=1e-6)
    assert_allclose(after.se * [factor, 1], before.se, rtol=1e-6)
    assert_allclose(after.test("X = 0, Z = 0")["chi2"], before.test("X = 0, Z = 0")["chi2"], 1e-5)


@pytest.mark.parametrize("setting", generators.SETTINGS)
def test_row_order(setting):
    data = generators.generate(setting, 800, complete=False)
    formula, design = data.attrs["formula"], data.attrs["design"]
    before, after = (
        quick(formula, data, design),
        quick(formula, data.sample(frac=1, random_state=0), design),
    )
    assert_same_fit(before, after)
    assert_allclose(after.test_proportionality(), before.test_proportionality(), rtol=1e-5)


@pytest.mark.parametrize("filler", [0, 1e300, np.inf, "not measured"])
def test_expensive_values_outside_the_sample_are_never_read(cohort, filler):
    formula = "Surv_ic(L, R) ~ scale(X) + Z | aux(Xstar)"
    design = icf.CaseCohort(0.2, subcohort="subcohort", expensive="X")
    filled = cohort.assign(
        X=[x if s else filler for x, s in zip(cohort.X, cohort.sampled, strict=True)]
    )
    assert quick(formula, filled, design).estimates.identical(quick(formula, cohort).estimates)


def test_an_offset_moves_a_coefficient_by_its_slope(cohort):
    fit, moved = (
        quick(FORMULA, cohort),
        quick("Surv_ic(L, R) ~ X + Z + offset(2 * Z + 500) | aux(Xstar)", cohort),
    )
    assert_allclose(moved.coef, fit.coef - [0, 2], rtol=1e-6)
    row = {"X": 1, "Z": 1}
    assert_allclose(moved.predict(row, 0.6)["lower"], fit.predict(row, 0.6)["lower"], rtol=1e-6)


def test_copying_each_subject_within_a_cluster_adds_no_information(cohort):
    twice = pd.concat([cohort, cohort]).rename_axis("id").reset_index()
    formula = "Surv_ic(L, R) ~ X + Z + cluster(id) | aux(Xstar)"
    for variance in ("sandwich", "bootstrap"):
        once = icf.Model(FORMULA, cohort, DESIGN, baseline=CUBIC).fit(100, variance=variance)
        copied = icf.Model(formula, twice, DESIGN, baseline=CUBIC).fit(100, variance=variance)
        assert_same_fit(copied, once, 1e-4)


@pytest.mark.filterwarnings("ignore:The baseline")
def test_splitting_follow_up_changes_nothing(wilms):
    before = wilms.assign(start=0.0, stop=wilms.L.clip(0, 1), event=wilms.relapsed & (wilms.L <= 1))
    after = wilms[wilms.L > 1].assign(start=1.0, stop=lambda d: d.L, event=lambda d: d.relapsed)
    for family in ("ph", "po"):
        model = {"baseline": icf.Spline(6), "family": family}
        split = quick(
            "Surv(start, stop, event) ~ age + cluster(id)",
            pd.concat([before, after]),
            None,
            **model,
        )
        assert_same_fit(split, quick("Surv_ic(L, R) ~ age", wilms, None, **model), 1e-4)
