"""Inputs that mean something other than they seem to, and rows that a fit has no need of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, assert_same_fit, quick

KNOWN = icf.CaseCohort(0.3, subcohort="sub")
PLAIN = "Surv(t, e) ~ X + Z"


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    x, z = rng.standard_normal((2, 1200))
    time, end = rng.exponential(25, 1200) / np.exp(0.5 * x + 0.3 * z), rng.uniform(1, 10, 1200)
    table = pd.DataFrame({"t": np.minimum(time, end), "e": time < end, "Z": z, "whole": x})
    table = table.assign(
        sub=rng.random(1200) < 0.3, age=rng.uniform(40, 60, 1200), arm=table.index % 2
    )
    return table.assign(X=table.whole.where(table["sub"] | table.e))


def codes(formula, table, design=None, **more):
    with pytest.warns(icf.IcformulaWarning):
        return [note.code for note in quick(formula, table, design, **more).notes]


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(t, e) ~ arm + arm:log(t)",
        "Surv(age, age + t, e) ~ arm * I(t > 3)",
        "Surv_ic(t, ifelse(e, t, Inf)) ~ arm:t",
        "Surv(age, exit, e) ~ arm:I(exit - age)",
        "Surv(t, e) ~ arm + strata(t > 3)",
        "Surv(t, e) ~ arm + offset(log(t))",
    ],
)
def test_a_term_that_uses_the_outcome_gets_a_note(table, formula):
    assert "term_uses_outcome" in codes(formula, table.assign(exit=table.age + table.t))


@pytest.mark.parametrize("formula", ["Surv(age, age + t, e) ~ age", "Surv(exit - age, e) ~ age"])
def test_a_term_that_is_known_at_entry_gets_none(table, formula):
    assert not quick(formula, table.assign(exit=table.age + table.t), None).notes


def test_the_end_of_a_row_that_was_split_at_every_event_is_no_outcome(table):
    people = table.head(150).assign(t=np.ceil(table.t).astype(int))
    rows = people.loc[people.index.repeat(people.t)].rename_axis("person").reset_index()
    rows["stop"] = rows.groupby("person").cumcount() + 1
    formula = "Surv(stop - 1, stop, e & stop == t) ~ Z + Z:log(stop)"
    assert not quick(formula, rows, None, id="person").notes
    formula = "Surv(start, stop, e & stop == t) ~ Z + Z:log(stop)"
    assert not quick(formula, rows.assign(start=rows.stop - 1), None, id="person").notes


@pytest.mark.parametrize(
    "response", ["Surv(2, t, e)", "Surv(age + 2, age + t, e)", "Surv(t - 2, e)"]
)
@pytest.mark.parametrize("subset", ["t > 2", "t > 2 & arm == 1"])
def test_leaving_out_the_first_two_years(table, response, subset):
    fit = quick(f"{response} ~ X + Z", table, KNOWN, subset=subset)
    assert_same_fit(fit, quick(f"{response} ~ X + Z", table.query(subset), KNOWN))
    assert not fit.notes and len(fit.influence(data=table)) == fit.nobs


@pytest.mark.parametrize(
    ("response", "subset"), [("Surv(t, e)", "t > 2"), ("Surv(2, t, e)", "t > 3")]
)
def test_choosing_by_follow_up_beyond_the_entry_gets_a_note(table, response, subset):
    assert "subset_uses_outcome" in codes(f"{response} ~ X + Z", table, KNOWN, subset=subset)


def test_a_subset_that_was_computed_from_the_follow_up_gets_a_note(table):
    for subset in (table.t < 4, "early", "!early"):
        found = codes("Surv(t, e) ~ Z", table.assign(early=table.t < 4), subset=subset)
        assert "subset_uses_outcome" in found
    by_age = table.assign(age=table.age + 40 * table.arm)
    assert not quick("Surv(age, age + t, e) ~ Z", by_age, None, subset=table.arm == 0).notes


def test_rows_outside_the_subset_need_only_what_the_design_needs(table):
    outside = table.arm == 0
    broken = table.assign(t=table.t.mask(outside, -1).mask(outside & (table.Z > 0)))
    broken["w"] = np.where(outside, np.nan, 2)
    fit = quick(PLAIN, broken, KNOWN, subset="arm == 1", weights="w")
    assert_same_fit(fit, quick(PLAIN, table, KNOWN, subset="arm == 1"))
    with pytest.raises(icf.DataError, match="'t' is negative"):
        icf.Model(PLAIN, broken, KNOWN, subset="Z > -1")
    with pytest.raises(icf.DataError, match="design needs that even outside"):
        icf.Model(PLAIN, table.assign(e=table.e.mask(outside)), KNOWN, subset="arm == 1")


@pytest.mark.parametrize("design", [None, KNOWN])
@pytest.mark.parametrize("subset", [None, "w > 0"])
def test_zero_weights_are_ordinary(table, design, subset):
    table = table.assign(w=(table.index % 10) * 100.0, X=table.X if design else table.whole)
    fit = quick(
        PLAIN, table.assign(t=table.t.mask(table.w == 0)), design, weights="w", subset=subset
    )
    assert_same_fit(fit, quick(PLAIN, table[table.w > 0], design, weights="w"))
    assert ("120 rows with a weight of 0" in repr(fit)) == (subset is None)


def test_the_labels_that_mean_censored_are_shown_and_can_be_stated(table):
    labels = np.where(table.e, np.where(table.arm, "relapse", "death"), "alive")
    table["cause"] = np.where(~table.e & (table.t > 8), "End of study", labels)
    fit = quick('Surv(t, cause, of="relapse") ~ Z', table, None)
    assert list(fit.coef.index) == ["Z", "death: Z"]
    assert "'End of study', 'alive' read as censored" in repr(fit)
    table["cause"] = table.cause.replace({"End of study": "moved", "alive": "well"})
    for stated in ['censored=c("moved", "well")', 'competing="death"']:
        assert_same_fit(quick(f'Surv(t, cause, of="relapse", {stated}) ~ Z', table, None), fit)


@pytest.mark.parametrize(
    "label", ["alive with relapse", "withdrew for toxicity", "complete remission", "lost graft"]
)
def test_a_cause_that_only_starts_like_censoring_is_a_cause(table, label):
    cause = np.select([~table.e, table.arm == 0], ["alive", "death"], label)
    fit = quick('Surv(t, cause, of="death") ~ Z', table.assign(cause=cause), None)
    assert f"{label}: Z" in fit.coef


@pytest.mark.parametrize("more", ["", ", censored=NA", ", censored=None"])
def test_a_blank_cause_is_to_be_filled_in(table, more):
    table["cause"] = pd.Series(np.where(table.arm, "a", "b")).where(table.e)
    with pytest.raises(icf.IcformulaError, match='fill it in with "censored"'):
        icf.Model(f'Surv(t, cause, of="a"{more}) ~ Z', table)
    fit = quick('Surv(t, cause, of="a") ~ Z', table.fillna({"cause": "censored"}), None)
    alone = quick("Surv(t, e & arm) ~ Z", table, None)
    assert fit.coef["Z"] == pytest.approx(alone.coef["Z"], abs=0.005)


def test_an_unmarked_subcohort_is_stated_as_an_assumption(table):
    model = icf.Model(PLAIN, table, icf.CaseCohort())
    fit = model.fit(variance="sandwich")
    assert (
        "Assumed:" in repr(model) and "Assumed:" in repr(fit) and "random sample" in fit.methods()
    )
    assert "subcohort" in set(fit.choices["code"]) and "Assumed" not in repr(
        quick(PLAIN, table, KNOWN)
    )


@pytest.mark.parametrize(
    "response", ["Surv(t, e)", "Surv_ic(floor(t), ifelse(e, ceiling(t), Inf))"]
)
def test_separation_in_one_period_blames_only_that_period(table, response):
    exposed = table.assign(x=1.0 * ((table.index % 10 == 0) | (table.e & (table.t > 5))))
    with pytest.raises(icf.ConvergenceError) as refusal:
        quick(f"{response} ~ whole + Z + x:period(5)", exposed, None)
    assert "coefficient of 'x:period(5)[(5,Inf)]', which" in str(refusal.value)


def test_periods_under_proportional_odds_have_no_odds_ratio(table):
    fit = quick("Surv(t, e) ~ Z:period(3)", table, None, family="po")
    for text in (repr(fit), repr(icf.regression_table(fit))):
        assert "exp(coef) (95% CI)" in text and "OR" not in text


def test_illness_and_death_when_nobody_dies_without_the_illness(table):
    """With exact onsets the likelihood splits into two plain ones."""
    rng = np.random.default_rng(2)
    death = np.where(table.e, table.t + rng.exponential(5, 1200) / np.exp(0.4 * table.Z), np.inf)
    table = table.assign(R=table.t.where(table.e), died=death < 10)
    table["exit"] = np.where(table.e, death.clip(max=10), table.t)
    with pytest.warns(icf.IcformulaWarning, match="Nobody died without the event"):
        fit = quick("Surv_ic(t, R, exit=exit, died=died) ~ Z", table, None, baseline=CUBIC)
    after = quick("Surv(t, exit, died) ~ Z", table[table.e], None, baseline=CUBIC)
    expected = [quick("Surv(t, e) ~ Z", table, None, baseline=CUBIC).coef["Z"], after.coef["Z"]]
    assert_allclose(fit.coef[["Z", "death after event: Z"]], expected, atol=0.005)
    assert fit.predict({"Z": 0}, 5, "risk", outcome="death")["estimate"].item() == 0
    assert "for death without it" not in " ".join(repr(icf.regression_table(fit)).split())
    assert " for death;" not in " ".join(fit.choices["choice"])
    assert "no death without the event" in fit.methods()
    assert "λ_2(t) = 0" in repr(icf.Model(fit.formula, table).equations())
