"""fit.validate and model.cross_validate."""

from dataclasses import replace

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from icformula.inference.status import Status
from icformula.postestimation.status_model import own_fitter, score_covariates, status_model
from icformula.prediction.event_times import SpreadEvents
from icformula.prediction.folds import deal, part_of
from icformula.prediction.forecasts import Predictor
from tests.helpers import quick
from tests.validation.prediction import DESIGN, MEASURES, RESPONSES, TIME, cohort, sampled, truth

FORMULA = "Surv_ic(L, R) ~ X + Z"


@pytest.fixture(scope="module")
def first():
    return sampled(cohort("right model", 2000, 1))


@pytest.fixture(scope="module")
def second():
    return sampled(cohort("right model", 2000, 2))


@pytest.fixture(scope="module")
def fitted(first):
    return quick(FORMULA, first, DESIGN)


def assert_same(one, other, rtol=1e-6):
    pd.testing.assert_frame_equal(one.summary(), other.summary(), rtol=rtol, atol=1e-8)


def test_new_data_against_survivals_concordance_and_coxph(wilms):
    # With lp the fit's linear predictor on the odd rows, and S = Surv(L, relapsed):
    # concordance(S ~ lp, reverse = TRUE) and coxph(S ~ lp, robust = TRUE)
    fit = quick("Surv(L, relapsed) ~ histology + stage + age", wilms[::2], None)
    found = fit.validate(wilms[1::2]).summary()[["estimate", "se"]]
    assert_allclose(found.loc["concordance"], [0.70261538, 0.01628234], atol=1e-7)
    assert_allclose(found.loc["calibration slope"], [0.84875, 0.06132], atol=0.002)
    same = fit.discrimination(data=wilms[1::2])
    assert same.attrs["cohort"] == "other"
    assert same["estimate"].item() == pytest.approx(found.loc["concordance", "estimate"])


def test_with_every_status_known_the_measures_are_plain_means():
    old, new = (cohort("right model", 1500, seed) for seed in (1, 2))
    old, new = (t[t.event | (t.time > TIME)] for t in (old, new))
    fit = quick("Surv(time, event) ~ X + Z", old, None)
    p, y = fit.predict(new, TIME, "risk")["estimate"].values[:, 0], new.is_case.to_numpy()
    result, errors = fit.validate(new, None, TIME), (y - p) ** 2
    found = result.summary()
    auc = stats.mannwhitneyu(p[y], p[~y]).statistic / y.sum() / (~y).sum()
    assert_allclose(found.loc[MEASURES[2:5], "estimate"], [auc, errors.mean(), y.sum() / p.sum()])
    assert found.loc[MEASURES[3], "se"] == pytest.approx(stats.sem(errors, ddof=0))
    curve = result.decision_curve.loc[TIME, "model"]
    by_hand = [np.mean((p >= c) * (y - ~y * c / (1 - c))) for c in curve.index]
    assert_allclose(curve, by_hand, atol=1e-12)
    groups = result.calibration
    assert_allclose(groups["share"] @ groups[["predicted", "observed"]], [p.mean(), y.mean()])


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["wrong model", "age scale", "death between visits"])
def test_the_measures_are_those_of_the_unseen_times(setting):
    """Both are from one cohort, so they differ by far less than two cohorts would."""
    old, n = cohort(setting, 1500, 0, for_fitting=True), 5000
    fits = [quick(f"Surv_ic({RESPONSES[setting]}) ~ {x}", old, None) for x in ("X + Z", "Z")]
    since = "entry" if setting == "age scale" else None
    result = fits[0].validate(cohort(setting, n, 10**6), None, TIME, versus=fits[1], since=since)
    found = result.summary().loc[MEASURES]
    assert np.all(np.abs(found["estimate"] - truth(setting, *fits, n)) < 2 * found["se"])


@pytest.mark.parametrize("setting", ["wrong model", "competing causes", "death between visits"])
def test_the_influences_are_the_derivatives_by_the_weights(setting):
    table = cohort(setting, 400, 3)
    people = icf.Model(f"Surv_ic({RESPONSES[setting]}) ~ X", table)._cohort
    scores, zeros = [table.X.to_numpy()], np.zeros(len(table), dtype=int)
    fitter = own_fitter(people, score_covariates(people, scores, (), zeros))
    model, direction = (
        status_model(fitter, scores, zeros),
        np.random.default_rng(0).normal(size=400),
    )

    def measures(solution):
        status, one = Status.between(solution, 1.0 + zeros, 6.0 + zeros, zeros == 0), 1.0 + zeros
        spread = SpreadEvents.of(people.outcomes, solution)
        return status.ratio([one, zeros], [one, one]), spread.concordance(scores[0], zeros)

    up, down = (
        measures(model.refit(model.layout, 1 + step * direction[model.layout.rows]))
        for step in (1e-3, -1e-3)
    )
    for measure, above, below in zip(measures(model), up, down, strict=True):
        assert measure.influence @ direction == pytest.approx((above - below).value / 2e-3, 1e-3)


@pytest.mark.parametrize("setting", ["age scale", "competing causes", "death between visits"])
def test_the_risks_are_those_of_predict(setting):
    table = cohort(setting, 800, 1)
    fit, rows = quick(f"Surv_ic({RESPONSES[setting]}) ~ X + Z", table, None), table[:5]
    start, end = (60, 70) if setting == "age scale" else (1, 8)
    found = Predictor.of(fit._stored, rows, None).risk(np.full(5, start), np.full(5, end))
    assert_allclose(found, fit.predict(rows, end, "risk", since=start)["estimate"][:, 0], rtol=1e-3)


def test_what_a_risk_means_with_delayed_entry():
    old, new = (cohort("age scale", 3000, seed) for seed in (1, 2))
    fit = quick("Surv_ic(L, R, entry=entry) ~ X + Z", old, None)
    for since, time in [(None, 64), (60, 64), ("entry", 6)]:
        ratio = (
            fit.validate(new, None, time, since=since).summary().loc[f"observed/expected at {time}"]
        )
        assert abs(ratio["estimate"] - 1) < 3 * ratio["se"]
    landmark = fit.validate(new, None, 64, since=60).summary().loc["AUC at 64", "estimate"]
    assert abs(landmark - fit.discrimination(64, data=new, since=60)["estimate"][1]) < 0.005
    # A score of noise gets no credit for the years that each subject was at risk.
    noise = quick("Surv_ic(L, R, entry=entry) ~ I(family %% 7)", old, None)
    assert noise.validate(new, None, 66).summary().loc["AUC at 66", "lower"] < 0.5
    with pytest.raises(icf.DataError, match="a later since="):
        quick(fit.formula, old[old.entry > 55], None).validate(new, None, 64)
    assert quick(fit.formula, old[old.entry > 55], None).validate(new, None, 64, since=58)
    with pytest.raises(icf.ArgumentError, match="not counted from since"):
        fit.validate(new, None, 6, since=60)


def test_the_oldest_few_are_judged_as_far_as_the_follow_up_goes(shared):
    table = shared("paquid").assign(R=lambda t: t.r.where(t.dementia == 1))
    model = icf.Model("Surv_ic(l, R, entry=e, exit=t, died=death) ~ certif + gender", table)
    result = model.cross_validate(5, since="entry", folds=2)
    assert "only as far as the follow-up goes" in " ".join(repr(result).split())
    younger = model.fit(variance="sandwich").validate(
        table, None, 5, since="entry", subset="e < 90"
    )
    found, without = (one.summary().loc["observed/expected at 5"] for one in (result, younger))
    assert abs(found["estimate"] - without["estimate"]) < found["se"]
    with pytest.raises(icf.DataError, match="an earlier time, or leave them out"):
        model.cross_validate(15, since="entry")


def test_a_reopened_fit_keeps_its_own_scale_and_needs_no_auxiliary(first, second, tmp_path):
    formula = "Surv_ic(L, R) ~ per_sd(X) + quantiles(family, 3) | aux(Z)"
    fit, shifted = quick(formula, first, DESIGN), second.assign(X=2 * second.X).drop(columns="Z")
    fit.to_netcdf(tmp_path / "fit.nc")
    result = icf.open_fit(tmp_path / "fit.nc").validate(shifted, DESIGN, TIME)
    assert_same(result, fit.validate(shifted.sample(frac=1, random_state=0), DESIGN, TIME))
    weights = icf.Model(FORMULA, second, DESIGN).weights.loc[lambda w: w > 0]
    risks = fit.predict(shifted.loc[weights.index], TIME, "risk")["estimate"][:, 0]
    groups = result.calibration
    assert groups["share"] @ groups["predicted"] == pytest.approx(
        np.average(risks, weights=weights)
    )


@pytest.mark.filterwarnings("ignore:There is no update")
def test_a_published_score(second):
    table = second.assign(lp=1.4 * second.X + second.Z)  # twice the true effects
    fit = quick("Surv_ic(L, R) ~ offset(lp)", table, DESIGN)
    result, free = fit.validate(table, DESIGN, TIME), quick("Surv_ic(L, R) ~ lp", table, DESIGN)
    assert result.summary().loc["calibration slope", "estimate"] == pytest.approx(free.coef["lp"])
    assert "its baseline was estimated" in repr(result)
    assert_allclose(*(one.discrimination(TIME, data=table)["estimate"] for one in (fit, free)))


def test_the_new_cohorts_own_counts_weights_and_clusters(fitted, second):
    table = second.assign(n=1 + second.family % 2)
    expanded = table.loc[table.index.repeat(table.n)]  # and so with repeated labels
    counted = fitted.validate(table, DESIGN, TIME, frequency="n")
    assert_same(counted, fitted.validate(expanded, DESIGN, TIME), 1e-4)
    twins = expanded.assign(person=expanded.index)
    alone, together = (
        fitted.validate(twins, DESIGN, TIME, **more).summary()
        for more in ({}, {"cluster": "person"})
    )
    assert np.all(together["se"] > 1.15 * alone["se"])
    weighted = quick(FORMULA, table, DESIGN, weights="n")
    with pytest.raises(icf.DataError, match="own weights=, or weights=None"):
        weighted.validate(second, DESIGN, TIME)
    assert "Weights" not in repr(weighted.validate(second, DESIGN, TIME, weights=None))
    assert "Weights" in repr(weighted.validate(table, DESIGN, TIME))


def test_new_data_that_do_not_suit_the_model(fitted, first, second):
    with pytest.raises(icf.DataError, match="no column 'Z'"):
        fitted.validate(second.drop(columns="Z"), DESIGN, TIME)
    with pytest.raises(icf.DataError, match="'X' is missing"):
        fitted.validate(second, None, TIME)
    with pytest.raises(icf.DesignError, match="use validate"):
        fitted.discrimination(data=second.assign(subcohort=False))

    sites = quick(FORMULA, first.assign(Z=first.Z.map({0: "a", 1: "b"})), DESIGN)
    other = second.assign(Z=second.Z.map({0: "a", 1: "b"}).mask(second.family < 30, "c"))
    with pytest.raises(icf.DataError, match="'Z' has the level 'c'"):
        sites.validate(other, DESIGN, TIME)
    assert sites.validate(other, DESIGN, TIME, subset="Z != 'c'")

    short = second.assign(L=second.L.clip(upper=5), R=second.R.mask(second.R > 5, np.inf))
    with pytest.raises(icf.DataError, match=r"ends at 5, .* at the time 6 .*earlier time"):
        fitted.validate(short, DESIGN, TIME)
    assert fitted.validate(short, DESIGN, 4)

    coded = second.assign(X=second.X.mask(second.subcohort & (second.family < 5), 99))
    with pytest.warns(icf.IcformulaWarning, match="'X' is 99"):
        assert fitted.validate(coded, DESIGN, TIME).notes[0].serious


@pytest.mark.parametrize("unit", [12, 365.25, 1 / 12])
def test_another_time_unit(fitted, second, unit):
    table, time = second.assign(L=second.L * unit, R=second.R * unit), TIME * unit
    with pytest.raises(icf.DataError, match=r"another unit.*check_unit=False"):
        fitted.validate(table, DESIGN, time)
    if unit < 1:
        ratio = fitted.validate(table, DESIGN, time, check_unit=False).summary().iloc[4]
        assert ratio["lower"] > 5


def test_arguments_are_checked(fitted, first, second):
    exact = quick("Surv(time, event) ~ Z", first, None)
    for options, words in [
        ({"times": "six"}, "times is a positive number"),
        ({"versus": exact}, "Give them the same response"),
        ({"versus": icf.Model(FORMULA, first, DESIGN)}, "not a Model"),
        ({"weight": "n"}, "Did you mean 'weights'"),
    ]:
        with pytest.raises(icf.ArgumentError, match=words):
            fitted.validate(second, DESIGN, **options)
    with pytest.raises(icf.DataError, match=r"Call validate\(\) on the larger model"):
        quick("Surv_ic(L, R) ~ Z", first, None).validate(second, versus=fitted)


def test_the_gain_over_no_model_and_the_plot(fitted, first, second):
    result = fitted.validate(
        second, DESIGN, [4, TIME], versus=quick("Surv_ic(L, R) ~ 1", first, None)
    )
    found = result.summary()["estimate"]
    assert found["gain in concordance"] == pytest.approx(found["concordance"] - 0.5)
    assert found["gain in Brier score at 6"] > 0 and np.isnan(found["versus: calibration slope"])
    left, right = result.plot(4)
    assert_allclose(
        left.lines[0].get_ydata().astype(float), result.calibration.loc[(4, "model"), "observed"]
    )
    assert_allclose(right.lines[0].get_ydata(), result.decision_curve.loc[4, "model"])
    plt.close("all")
    with pytest.raises(icf.ArgumentError, match="was not validated"):
        result.plot(5)


def test_folds_are_balanced_and_keep_clusters_whole(first):
    people = icf.Model(FORMULA, first, replace(DESIGN, strata="Z"))._cohort
    counts = pd.crosstab(deal(people, 7, 0), [np.inf > first.R, first.X.notna(), first.Z])
    assert np.ptp(counts, axis=0).max() == 1
    assert np.mean(deal(people, 7, 0) == deal(people, 7, 1)) < 0.2
    fold = deal(icf.Model(f"{FORMULA} + cluster(family)", first, DESIGN)._cohort, 7, 0)
    assert first.assign(fold=fold).groupby("family").fold.nunique().max() == 1


def test_a_fold_learns_its_own_terms(first):
    people = icf.Model("Surv_ic(L, R) ~ per_sd(family)", first)._cohort
    part = part_of(people, first.family.to_numpy() < 200)
    assert part.target_matrix(people.formula.target).covariates.matrix.std() == pytest.approx(
        1, 0.01
    )


def test_cross_validation_depends_on_the_seed_alone(first):
    model = icf.Model(FORMULA, first, DESIGN)
    result, shuffled = model.cross_validate(TIME, folds=3), first.sample(frac=1, random_state=1)
    with joblib.parallel_config(backend="threading"):
        assert_same(
            result, icf.Model(FORMULA, shuffled, DESIGN).cross_validate(TIME, folds=3, n_jobs=2)
        )
    assert not result.summary().equals(model.cross_validate(TIME, folds=3, seed=1).summary())


def test_cross_validation_removes_the_optimism_of_many_terms():
    table = cohort("right model", 1500, 5)[["L", "R"]]
    table = table.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 25))).add_prefix("n")
    )
    model = icf.Model("Surv_ic(L, R) ~ .", table)
    apparent = model.fit(variance="sandwich").validate(table.assign(other=1)).summary()
    honest = model.cross_validate(folds=5).summary()
    assert apparent.loc["concordance", "lower"] > 0.5 > honest.loc["concordance", "lower"]
    assert honest.loc["calibration slope", "upper"] < 1


def test_the_folds_baselines_do_not_order_the_subjects(first):
    found = icf.Model("Surv_ic(L, R) ~ 1", first).cross_validate(TIME, folds=4).summary()
    assert_allclose(found.loc[["concordance", "AUC at 6"], "estimate"], 0.5)


def test_what_cross_validation_refuses(first, fitted):
    model, smaller = icf.Model(FORMULA, first, DESIGN), icf.Model("Surv_ic(L, R) ~ Z", first)
    with pytest.raises(icf.ArgumentError, match="so it is a Model"):
        model.cross_validate(versus=fitted)
    with pytest.raises(icf.ArgumentError, match="the same subjects"):
        model.cross_validate(versus=icf.Model("Surv_ic(L, R) ~ Z", first[1:]))
    with pytest.raises(icf.ArgumentError, match="on that model, and pass this one"):
        smaller.cross_validate(versus=model)
    assert model.cross_validate(versus=smaller, folds=2).summary().loc[MEASURES[-1], "lower"] > 0

    centres = icf.Model("Surv_ic(L, R) ~ Z + cluster(family %% 6)", first)
    with pytest.raises(icf.ArgumentError, match="Ask for fewer folds"):
        centres.cross_validate()
    with pytest.warns(icf.IcformulaWarning, match="rest on 6 independent"):
        centres.cross_validate(folds=3)
    rare = np.where(
        first.index.isin([first.R.idxmin(), *first.index[np.inf == first.R][:9]]), "b", "a"
    )
    with pytest.raises(icf.DataError, match="Merge rare levels"):
        icf.Model("Surv_ic(L, R) ~ g", first.assign(g=rare)).cross_validate(folds=2)
