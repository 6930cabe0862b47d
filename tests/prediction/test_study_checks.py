"""A judgement of a model repeats what a fit would say about the study."""

import numpy as np
import pytest

import icformula as icf
from tests.helpers import DESIGN, quick

FORMULA = "Surv_ic(L, R) ~ X + Z"


@pytest.fixture(scope="module")
def study():
    return icf.simulate(2500, complete=True, seed=4)


@pytest.fixture(scope="module")
def fit():
    return quick(FORMULA, icf.simulate(seed=5))


def sampled(table):
    return table.assign(X=table.X.where(table.subcohort | (np.inf > table.R)))


def test_an_assay_that_drifted_is_noted_by_each_function(study, fit):
    table = sampled(study.assign(X=study.X + 1.5 * ~study.subcohort))
    with pytest.warns(icf.IcformulaWarning, match="cases outside the subcohort"):
        signature = icf.select("Surv_ic(L, R) ~ Z + markers", table, DESIGN, markers=["X"], folds=2)
    for judge in (
        lambda: fit.validate(table, DESIGN),
        lambda: icf.Model(FORMULA, table, DESIGN).cross_validate(folds=2),
        lambda: signature.cross_validate(folds=2),
        lambda: signature.validate(table, DESIGN),
    ):
        with pytest.warns(icf.IcformulaWarning, match="cases outside the subcohort"):
            judge()


def test_wrong_weights_are_noted(study, fit):
    chance = np.where(study.Z > 0, 0.35, 0.05)
    table = sampled(study.assign(subcohort=np.random.default_rng(0).random(len(study)) < chance))
    for judge in (
        lambda: fit.validate(table, DESIGN),
        lambda: icf.Model(FORMULA, table, DESIGN).cross_validate(folds=2),
    ):
        with pytest.warns(icf.IcformulaWarning, match="weights are probably wrong"):
            judge()


def test_a_variable_in_another_unit_is_noted(study, fit):
    with pytest.warns(icf.IcformulaWarning, match="median of 'Z'.*another unit"):
        fit.validate(sampled(study).assign(Z=study.Z + 5), DESIGN)


def test_the_slope_does_not_grow_with_the_number_of_folds():
    model = icf.Model(FORMULA, icf.simulate(300, complete=True, seed=1))
    few, many = (model.cross_validate(folds=k).summary()["estimate"].iloc[1] for k in (5, 30))
    assert 0.7 < few < 1 and 0.7 < many < 1


def test_batches_are_refused_in_the_other_model_too(study, fit):
    table = sampled(study).assign(plate=study.index % 3)
    adjusted = quick("Surv_ic(L, R) ~ batch_adjusted(X, plate) + Z", table)
    for one, other in [(fit, adjusted), (adjusted, None)]:
        with pytest.raises(icf.IcformulaError, match="other shifts"):
            one.validate(table, DESIGN, versus=other)


def test_nested_samples_and_learnt_auxiliaries_are_judged_like_the_whole_cohort():
    table = icf.simulate(2500, controls=2, groups=3, complete=True, seed=1)
    model = icf.Model(f"{FORMULA} | aux(X ~ Xstar + Z)", table, table.attrs["design"])
    nested, whole = (
        m.cross_validate(0.8, folds=3).summary() for m in (model, icf.Model(FORMULA, table))
    )
    assert np.all(np.abs(nested["estimate"] - whole["estimate"]) < 2 * nested["se"])
