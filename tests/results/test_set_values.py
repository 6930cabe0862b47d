"""Attributable fractions, and standardised risks with other variables held."""

import numpy as np
import pytest

import icformula as icf
from icformula import combinations as c
from tests import features
from tests.helpers import quick
from tests.validation.centres import trial

FORMULA = "Surv_ic(L, R) ~ X * arm + Z + smoker | aux(X=Xstar)"


@pytest.fixture(scope="module")
def study():
    table, design = trial(1, n=1200)
    model = icf.Model(FORMULA, table, design)
    return model.fit(variance="sandwich"), table, model.weights


def mean_risk(fit, table, weights, time=1, **values):
    rows = table[weights > 0].assign(**values)
    risks = fit.predict(rows, time, "risk")["estimate"].values[:, 0]
    return np.average(risks, weights=weights[weights > 0])


@pytest.mark.parametrize("values", [{"smoker": 0}, {"X": -1}, {"smoker": 1, "X": 0}])
def test_the_fraction_compares_weighted_means_of_predictions(study, values):
    found = study[0].attributable_fraction(values, 1, data=study[1])
    risk, if_set = mean_risk(*study), mean_risk(*study, **values)
    assert found["lower"] < found["estimate"] < found["upper"] < 1
    np.testing.assert_allclose(
        [found["estimate"], found.risk, found.risk_if_set], [1 - if_set / risk, risk, if_set]
    )


@pytest.mark.parametrize("name", ["X", "Z"])
def test_a_function_changes_each_subjects_own_value(study, name):
    fit, table, _ = study
    found = fit.attributable_fraction({name: lambda x: x.clip(upper=0)}, 1, data=table)
    capped = mean_risk(*study, **{name: lambda rows: rows[name].clip(upper=0)})
    assert found["estimate"] == pytest.approx(1 - capped / mean_risk(*study))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x: x - x.mean(), "Write any mean or quantile as a number"),
        (lambda x: min(x, 0), "gets the whole column"),
        ("Q4", "give 'X' a number, not 'Q4'"),
    ],
)
def test_a_value_must_be_a_number_or_a_function_of_the_subjects_own(study, value, message):
    with pytest.raises(icf.ArgumentError, match=message):
        study[0].attributable_fraction({"X": value}, 1, data=study[1])


def test_values_outside_the_sample_are_pointed_out_if_they_change_a_risk(study):
    fit, table, _ = study
    for values in [{"X": -6}, {"Z": lambda z: z - 3}, {"smoker": -1}]:
        with pytest.warns(icf.IcformulaWarning, match="is an extrapolation"):
            fit.attributable_fraction(values, 1, data=table)
    with pytest.warns(icf.IcformulaWarning, match="'arm' runs from 0 to 1"):
        fit.standardized_risk("X", 1, [0], at={"arm": 2}, data=table)
    grouped = quick("Surv_ic(L, R) ~ quantiles(Z, 2)", table, None)
    far, near = (grouped.attributable_fraction({"Z": z}, 1, data=table) for z in (-50, -1))
    assert far["estimate"] == near["estimate"]


def test_a_placebo_arm_needs_no_assays():
    table = trial(1, n=1200)[0]
    placebo = table.arm == 0
    table = table.assign(X=table.X.mask(placebo, 0), sampled=table.sampled | placebo)
    design = icf.TwoPhase("sampled", strata=["arm", "group"])
    fit = quick("Surv_ic(L, R) ~ arm + arm:X", table, design)
    how = {"at": {"arm": 1}, "reference": {"arm": 0, "X": 0}, "data": table}
    risk, _, ratio = fit.standardized_risk("X", 1, [1], **how)["estimate"].values[:, 0]
    observed = icf.turnbull("Surv_ic(L, R) ~ 1", table[placebo])
    assert risk / ratio == pytest.approx(
        1 - observed["estimate"].sel(time=1, method="ffill").item(), abs=0.02
    )


def test_a_fraction_of_rare_events_has_levins_value_and_variance():
    table = trial(2)[0]
    fit = quick("Surv_ic(L, R) ~ smoker", table, None, small_sample=False)
    found = fit.attributable_fraction({"smoker": 0}, 0.2, data=table)
    p, ratio = table.smoker.mean(), np.exp(fit.coef.item())
    excess = 1 + p * (ratio - 1)
    se = np.sqrt((p * ratio * fit.se.item()) ** 2 + (ratio - 1) ** 2 * p * (1 - p) / len(table))
    expected = 1 - np.exp(np.array([0, 1.96, -1.96]) * se / excess) / excess
    np.testing.assert_allclose(found.to_dataarray(), expected, atol=2e-3)


def test_held_values_and_a_reference_in_the_other_arm(study):
    fit, table, weights = study
    how = {"at": {"arm": 1}, "reference": {"X": 0, "arm": 0}, "data": table}
    found = fit.standardized_risk("X", 1, [-1, 1], **how)
    everyone = fit, table, weights * 0 + 1  # the other variables are cheap
    risks = np.array([mean_risk(*everyone, X=x, arm=1) for x in (-1, 1)])
    placebo = mean_risk(*everyone, X=0, arm=0)
    np.testing.assert_allclose(found["estimate"], [risks, risks - placebo, risks / placebo])
    assert (found.attrs["at"], found.attrs["reference"]) == ("arm = 1", "X = 0; arm = 0")
    swapped = fit.standardized_risk("arm", 1, [0, 1], at={"X": 0}, data=table)
    other = fit.standardized_risk("X", 1, [0], **how)
    np.testing.assert_allclose(
        swapped.isel(value=1).to_dataarray(), other.isel(value=0).to_dataarray()
    )


def test_a_value_that_is_set_has_no_batch_but_one_that_is_observed_has():
    formula, table, design, _ = features.arguments([c.BATCHES])
    table["X"] += table.plate
    model = icf.Model(formula, table, design)
    fit = model.fit(variance="sandwich")
    found = fit.attributable_fraction({"X": 0}, 2, data=table)
    assert found.risk == pytest.approx(mean_risk(fit, table, model.weights, 2))
    if_set = mean_risk(fit, table, model.weights, 2, X=0, plate=np.nan)
    assert found.risk_if_set == pytest.approx(if_set)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "at least one"),
        ("smoker", "is a dict"),
        ({"smokr": 0}, "Did you mean 'smoker'"),
        ({"smoker": [0, 1]}, "one value"),
        ({"smoker": {1: 0}}, "A path"),
    ],
)
def test_bad_values_are_refused(study, values, message):
    with pytest.raises(icf.ArgumentError, match=message):
        study[0].attributable_fraction(values, 1, data=study[1])


def test_a_variable_is_set_once_and_a_reference_in_full(study):
    for how, message in [
        ({"at": {"X": 1}}, "out of at="),
        ({"reference": {"arm": 0}}, "also give"),
    ]:
        with pytest.raises(icf.ArgumentError, match=message):
            study[0].standardized_risk("X", 1, [0], data=study[1], **how)
