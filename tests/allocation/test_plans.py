"""The probabilities, and the precision that they promise."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import icformula as icf
from icformula import combinations as c
from tests import features
from tests.allocation.planning import assayed, plan, whole
from tests.helpers import FORMULA, quick

WILMS = "Surv_ic(L, R) ~ histology + stage + age | aux(histology=local_histology)"


@pytest.fixture(scope="module")
def table():
    return whole()


@pytest.fixture(scope="module")
def allocation(table):
    return plan(table)


def test_a_case_worked_on_paper():
    """With no effect and no covariates, h is X times the martingale residual, over the cases."""
    n, n_cases, size = 1000, 100, 130
    cohort = pd.DataFrame({"L": 1.0 * (np.arange(n) >= n_cases)})
    cohort["R"] = np.where(cohort.L == 0, 1.0, np.inf)
    allocation = icf.allocate("Surv_ic(L, R) ~ X", cohort, size, effect={"X": 0})
    load = -np.log(0.9)
    residual = np.where(cohort.L == 0, load * 0.9 / 0.1, load)
    chances, information = size * residual / residual.sum(), np.sum(residual**2)
    np.testing.assert_allclose(allocation.probability, chances, rtol=1e-6)
    variances = np.sum(residual**2 / chances) / information**2, 1 / information
    np.testing.assert_allclose(allocation.summary().se.iloc[[0, 2]] ** 2, variances, rtol=1e-6)


@pytest.mark.parametrize("kind", ["normal", "binary", "interaction", "two", "several auxiliaries"])
def test_the_planned_error_is_that_of_a_large_study(kind):
    rng, n = np.random.default_rng(2), 40_000
    x, y, z, noise, *more = rng.standard_normal((7, n))
    table = pd.DataFrame({"X": x, "Y": y, "Z": z, "Xstar": x + noise, "g": 1.0 * (more[0] > 0)})
    terms, guesses, risk = "X + Z | aux(Xstar)", {"correlation": 0.5**0.5}, 0.4 * x
    if kind == "binary":
        table["X"] = 1.0 * (x > 0.8)
        guesses = {"correlation": table.X.corr(table.Xstar), "prevalence": 0.212}
        guesses["effect"], risk = {"X": 0.8}, 0.8 * table.X
    if kind == "interaction":
        terms, risk = "X * g + Z | aux(X=Xstar)", 0.2 * x + 0.3 * x * table.g
        guesses["effect"] = {"g:X": 0.3, "X": 0.2}
    if kind == "two":
        terms, risk = "X + Y + Z | aux(X=Xstar)", 0.4 * x - 0.2 * y
        guesses |= {"effect": {"Y": -0.2, "X": 0.4}, "correlation": {"X": 0.5**0.5}}
    if kind == "several auxiliaries":
        table = table.assign(A=x + 2**0.5 * more[1], B=x + 2**0.5 * more[2])
        terms = "X + Z | aux(A + B)"
    time, end = rng.exponential(10, n) / np.exp(risk + 0.4 * z), rng.uniform(0.5, 1.5, n)
    table = table.assign(time=np.minimum(time, end), event=time < end)
    formula = f"Surv(time, event) ~ {terms}"
    allocation = plan(table.drop(columns="Y"), 7000, formula, **guesses)
    drawn = assayed(allocation, table).assign(Y=table.Y)
    full, fit = (
        quick(formula.partition("|")[0], table, None),
        quick(formula, drawn, allocation.design),
    )
    for term in allocation.terms:
        planned = allocation.summary(term).se
        assert planned["full cohort"] == pytest.approx(full.se[term], rel=0.04)
        assert planned["allocation"] == pytest.approx(fit.se[term], rel=0.06)


def test_the_summary_follows_from_its_errors(allocation, table):
    summary = allocation.summary(power=0.9)
    z = 0.4 / summary.se
    np.testing.assert_allclose(summary.power, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, z**2))
    np.testing.assert_allclose(np.log(summary.detectable_ratio) / summary.se, 3.2415, rtol=1e-4)
    assert summary.se.iloc[2] < summary.se.iloc[0] < summary.se.iloc[1]
    assert summary.assays.tolist() == [500, 500, 2000]
    assert summary.cases.iloc[1] == table.case.sum()
    needed = 500 + summary.assays_saved.iloc[0]
    short, enough = (plan(table, n).summary().se["case-cohort"] for n in (needed - 1, needed))
    assert enough <= summary.se["allocation"] < short


def test_the_budget_for_a_power(table):
    guesses = {"effect": {"X": -0.25}, "alpha": 0.01}
    found = plan(table, None, power=0.75, **guesses)
    short = plan(table, found.size - 1, **guesses)
    assert short.summary().power.iloc[0] < 0.75 <= found.summary().power.iloc[0]
    assert short.size_for(0.75) == found.size and found.summary().detectable_ratio.max() < 1
    most = found.summary().power["full cohort"]
    with pytest.raises(icf.ArgumentError, match=f"with all 2,000 assays it is {most:.3f}"):
        found.size_for(0.95)


def test_the_plot_goes_through_the_summary(allocation):
    lines = allocation.plot().get_lines()
    at_size = [np.interp(500, *line.get_data()) for line in lines[:3]]
    plt.close("all")
    np.testing.assert_allclose(at_size, allocation.summary().power)


def test_the_floor_the_included_and_those_without_a_specimen(table):
    has = pd.Series(table.index % 7 > 0)
    must = has & (table.index % 50 == 1)
    chances = plan(table.assign(must=must), include="must", available=has, floor=0.12).probability
    assert chances.sum() == pytest.approx(500) and chances[has].min() == 0.12
    assert (chances[must] == 1).all() and (chances[~has] == 0).all() and chances.max() == 1
    assert plan(table).probability.min() == pytest.approx(500 / 4 / 2000)
    assert (plan(table, has.sum(), available=has).probability == has).all()


def test_the_scale_of_the_effect_is_shown_back(allocation, table):
    assert "hazard ratio 1.49 (log 0.4) per SD of X" in repr(allocation)
    with pytest.warns(icf.IcformulaWarning, match="ratio of 4.48 per standard deviation"):
        assert plan(table, effect={"X": 1.5}).notes[0].code == "large_effect"
    assert not plan(table, effect=None, ratio={"X": 4.48}).notes
    as_ratio = plan(table, effect=None, ratio={"X": np.exp(0.4)})
    pd.testing.assert_series_equal(as_ratio.probability, allocation.probability)
    assert "odds ratio 1.49" in repr(plan(table, family="po"))


@pytest.mark.parametrize(
    ("term", "key"), [("log(X)", "X"), ("np.log(X+k)", "np.log(X + k)"), ("per_sd(X)", "X")]
)
def test_a_transform_is_planned_on_its_own_scale(allocation, table, term, key):
    formula = f"Surv_ic(L, R) ~ {term} + Z | aux(Xstar)"
    other = plan(table, formula=formula, effect={key: 0.4}, context={"k": 1, "np": np})
    pd.testing.assert_series_equal(other.probability, allocation.probability)
    assert other.design.expensive == ["X"]


@pytest.mark.parametrize(
    ("term", "key", "name"),
    [("log(hs.crp)", "log(hs.crp)", "hs.crp"), ("hs.crp",) * 3, ("`IL-6`", "IL-6", "IL-6")],
)
def test_odd_names(table, term, key, name):
    allocation = plan(table, formula=FORMULA.replace("~ X", f"~ {term}"), effect={key: 0.4})
    assert allocation.design.expensive == [name]


def test_the_intervals_are_not_widened_for_tails_that_were_sampled(allocation, table):
    drawn = assayed(allocation, table)
    corrected, plain = (
        quick(FORMULA, drawn, allocation.design, small_sample=on).se["X"] for on in (True, False)
    )
    assert plain < corrected < 1.02 * plain


def test_a_correlation_is_with_a_cheap_column(table):
    with pytest.raises(icf.ArgumentError, match="is no cheap column") as caught:
        plan(table, correlation={"exp(Xstar)": 0.7})
    assert "everyone" not in str(caught.value)


def test_units_signs_and_values_of_x_change_nothing(allocation, table):
    other = table.assign(L=table.L * 365, R=table.R * 365, Xstar=7 - 1e4 * table.Xstar)
    for same in (
        plan(other, correlation=-0.7),
        plan(table, correlation={"Xstar": 0.7}),
        icf.allocate(FORMULA, table, 500, effect={"X": 0.4}, correlation=0.7),
    ):
        np.testing.assert_allclose(same.probability, allocation.probability, rtol=1e-5)


def test_a_code_in_the_auxiliary_does_not_wreck_the_plan(allocation, table):
    with pytest.warns(icf.IcformulaWarning, match="Xstar"):
        coded = plan(table.assign(Xstar=table.Xstar.mask(table.index < 3, 9999)))
    assert coded.summary().se.iloc[0] == pytest.approx(allocation.summary().se.iloc[0], rel=0.02)


def test_without_an_auxiliary_it_uses_the_covariates(table):
    formula = "Surv_ic(L, R) ~ X + Z"
    chances = plan(table, formula=formula, correlation=None).probability[~table.case]
    assert stats.spearmanr(chances, table.Z[~table.case])[0] > 0.8
    with pytest.warns(icf.IcformulaWarning, match="correlation= is not used"):
        plan(table, formula=formula)


def test_a_binary_stand_in_makes_the_variable_binary(wilms):
    guesses = {"effect": {"histology[T.unfavourable]": 1.6}, "correlation": 0.72}
    allocation = icf.allocate(WILMS, wilms.drop(columns="histology"), 800, **guesses)
    assert "binary, with prevalence 0.101" in repr(allocation) and "per SD" not in repr(allocation)
    assert allocation.summary().se["full cohort"] == pytest.approx(0.0887, rel=0.06)  # coxph's
    second = icf.allocate(WILMS, assayed(allocation, wilms, name="histology"), 1100)
    fit = quick(WILMS, assayed(second, wilms, name="histology"), second.design)
    assert fit.se.iloc[0] == pytest.approx(second.summary().se.iloc[0], rel=0.1)


def test_a_learnt_auxiliary_before_and_after_a_first_wave(allocation, table):
    formula = "Surv_ic(L, R) ~ X + Z | aux(X ~ Xstar + Z)"
    located = plan(table, formula=formula, correlation={"Xstar": 0.7})
    np.testing.assert_allclose(located.summary().se, allocation.summary().se, rtol=0.01)
    large = whole(20_000)  # so that one fit shows the standard error
    first = plan(large, 4000, formula)
    assert "0.7 with its prediction from 'Xstar', 'Z'" in repr(first)
    second = icf.allocate(formula, assayed(first, large), 6000)
    for planned in (first, second):
        fit = quick(formula, assayed(planned, large), planned.design)
        assert planned.summary().se.iloc[0] == pytest.approx(fit.se["X"], rel=0.06)
    assert plan(table, formula="Surv_ic(L, R) ~ X + Z | aux(X ~ .)").size == 500
    for right, message in [("X + Xstar", "'X' is expensive"), ("Xsar", "Did you mean 'Xstar'")]:
        with pytest.raises(icf.IcformulaError, match=message):
            plan(table, formula=formula.replace("Xstar + Z", right))


def test_split_rows_are_one_subject(allocation, table):
    cut = table.L.max() / 2
    late = table[cut < table.L]
    early = late.assign(L=cut, R=np.inf)
    split = pd.concat([table.drop(late.index).assign(E=0), early.assign(E=0), late.assign(E=cut)])
    other = plan(split, formula=FORMULA.replace("R)", "R, entry=E)"), id="id")
    np.testing.assert_allclose(other.probability, allocation.probability[split.index], rtol=0.01)
    by_subject = other.draw(1).groupby("id")["sampled"]
    assert by_subject.any().sum() == by_subject.all().sum() == 500


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("feature", features.FEATURES)
def test_two_waves_with_each_feature(feature):
    formula, table, _, keywords = features.arguments([feature])
    table["X"] = np.random.default_rng(3).standard_normal(len(table))  # as it was before masking
    if feature in (c.FREQUENCY, c.SUBSET_IN_SAMPLE, c.DETECTED, c.BATCHES):
        with pytest.raises(icf.FormulaError, match=f"^allocate cannot be combined with {feature}"):
            plan(table, 200, formula, **keywords)
        return
    first = plan(table, 200, formula, correlation=0.89, **keywords)
    second = icf.allocate(formula, assayed(first, table), 300, **keywords)
    fit = quick(formula, assayed(second, table), second.design, **keywords)
    assert "update" in fit.summary() and abs(fit.coef["X"] - 0.4) < 4 * fit.se["X"]
    full = quick(formula.partition("|")[0], table, None, **keywords)
    for allocation in (first, second):
        assert allocation.probability.min() > 0
        assert allocation.summary().se["full cohort"] == pytest.approx(full.se["X"], rel=0.15)


def test_an_expensive_variable_that_changes_is_refused():
    formula, table, _, keywords = features.arguments([c.HISTORY])
    refusal = r"allocate cannot be combined with an expensive variable that has a history"
    with pytest.raises(icf.FormulaError, match=refusal):
        plan(table, 200, formula.replace("X +", ""), effect={"drug": 0.4}, **keywords)
    with pytest.raises(icf.FormulaError, match=refusal):
        plan(table, 200, "Surv_ic(L, R) ~ X + X:period(2)")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 2001}, "more than the cohort's 2,000 subjects"),
        ({"size": 1990, "available": np.arange(2000) > 99}, "1,900 subjects with a specimen"),
        ({"size": 20}, "must be 30 or more"),
        ({"floor": 0.3}, "at least 0.3, it must be 600 or more"),
        ({"size": 200, "include": "case"}, "who are included"),
        ({"size": 0.2}, "whole number"),
        ({"power": 0.8}, "either size"),
        ({"alpha": 0.95}, "such as 0.05"),
        ({"id": np.arange(2000)}, "takes the name of a column"),
        ({"floor": 0}, "floor must be above 0"),
        ({"effect": None}, "Guess the effect"),
        ({"effect": 0.4}, "names the expensive variable"),
        ({"effect": {"x": 0.4}}, "Did you mean 'X'"),
        ({"effect": {"X": 0.4, "Z": 0.5}}, "'Z' is not a coefficient of an expensive"),
        ({"effect": {"X": np.nan}}, "is a log ratio from"),
        ({"effect": None, "ratio": {"X": -1}}, "ratio= is -1"),
        ({"ratio": {"X": 1.5}}, "not both"),
        ({"correlation": None}, "Guess how well 'Xstar'"),
        ({"correlation": 70}, "between -1 and 1"),
        ({"correlation": {"Xstar": 0.8, "Z": -0.8}}, "cannot have the correlation"),
        ({"correlation": {"Xsar": 0.7}}, "Did you mean 'Xstar'"),
        ({"prevalence": 0.02}, "and the prevalence 0.02"),
        ({"prevalence": 20}, "between 0 and 1"),
        ({"prevalence": {"Y": 0.2}}, "not expensive"),
        ({"include": "case", "available": np.arange(2000) > 99}, "without a specimen, in"),
        ({"available": "case"}, "No non-case has a specimen"),
        ({"available": [True]}, "a value for each of the 2,000 rows"),
        ({"formula": "Surv_ic(L, R) ~ X + Zz"}, "no column 'Zz'"),
        ({"formula": "Surv_ic(L, R) ~ I(X > 3)"}, "as in prevalence="),
        ({"formula": "Surv_ic(L, R) ~ rcs(X, 4)"}, "plan with X itself"),
        ({"formula": "Surv_ic(L, R) ~ quantiles(X) | aux(X=Xstar)"}, "plan with X itself"),
        ({"formula": "Surv_ic(L, R) ~ X + I(X^2)"}, "plan with X itself"),
        ({"formula": "Surv_ic(L, R) ~ X | aux(X + Xstar)"}, "'X'"),
    ],
)
def test_refusals(table, changes, message):
    with pytest.raises(icf.IcformulaError, match=message):
        plan(table, **changes)


def test_the_advice_on_small_budgets_works(table):
    assert plan(table, 30).draw(1)["sampled"].sum() == 30
    assert plan(table, 20, floor=0.005).draw(1)["sampled"].sum() == 20
    assert np.allclose(plan(table, 600, floor=0.3).probability, 0.3)
