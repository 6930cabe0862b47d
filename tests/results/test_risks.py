import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, FORMULA, quick
from tests.validation import after_the_fit, generators

ROWS = pd.DataFrame({"X": [0, 2, -3.0], "Z": [0, 1, -2.0]}, index=["a", "b", "c"])


def test_risk_and_its_interval_match_the_binomial_worked_by_hand():
    positive = np.arange(200) < 50
    data = {"L": np.where(positive, 0, 2), "R": np.where(positive, 2, np.inf)}
    risk = quick("Surv_ic(L, R) ~ 1", data, None, small_sample=False).predict(None, 2, "risk")
    hazard, se = -np.log(0.75), np.sqrt(0.25 / 0.75 / 200)
    ends = hazard * np.exp(np.array([0, -1.959964, 1.959964]) * se / hazard)
    assert_allclose(risk.to_dataarray().values.ravel(), 1 - np.exp(-ends), rtol=1e-6)


@pytest.mark.parametrize("family", ["ph", "po"])
def test_the_four_kinds_agree_and_stay_in_range(cohort, family):
    fit, times = quick(FORMULA, cohort, family=family), np.linspace(0, 1, 400)
    survival, risk, cumulative, hazard = (
        fit.predict(ROWS, times, kind)
        for kind in ("survival", "risk", "cumulative_hazard", "hazard")
    )
    assert survival["estimate"].dims == ("row", "time") and list(survival["row"]) == ["a", "b", "c"]
    assert_allclose(risk["upper"], 1 - survival["lower"], atol=1e-12)
    assert_allclose(np.exp(-cumulative["estimate"]), survival["estimate"])
    assert_allclose(hazard["estimate"].integrate("time"), cumulative["estimate"][:, -1], rtol=1e-3)
    assert np.all(survival["estimate"][:, 0] == 1) and survival["estimate"].diff("time").max() <= 0
    for own in (survival, risk, cumulative, hazard):
        assert np.all((own.lower >= 0) & (own.lower <= own.estimate) & (own.estimate <= own.upper))
    assert risk["upper"].max() <= 1


@pytest.mark.parametrize("kind", ["cumulative_hazard", "hazard"])
def test_intervals_follow_the_numerical_delta_method(cohort, kind):
    fit = quick(
        "Surv_ic(L, R) ~ X + Z + strata(half)", cohort, family="ph" if kind != "hazard" else "po"
    )
    row, tree = {"X": 1.0, "Z": -0.5, "half": 1}, fit.datatree
    arrays = [
        tree["estimates"]["estimate"].values[1],
        tree["baseline"]["increments"].values[1].reshape(-1),
    ]
    at, gradient = fit.predict(row, 0.7, kind), []
    for array in arrays:
        for k in range(len(array)):
            array[k] += 1e-7
            gradient.append(
                np.log(fit.predict(row, 0.7, kind)["estimate"] / at["estimate"]).item() / 1e-7
            )
            array[k] -= 1e-7
    se = np.sqrt(gradient @ tree["baseline"]["joint_cov"].values[1] @ gradient)
    assert np.log(at["upper"] / at["estimate"]).item() == pytest.approx(1.959964 * se, rel=1e-4)


def test_the_update_sharpens_risks_and_keeps_the_hazard_ratio(fit):
    update, ipw = (
        fit.predict(ROWS, 0.9, "cumulative_hazard", estimator=e) for e in ("update", "ipw")
    )
    assert np.all(update.upper / update.lower < ipw.upper / ipw.lower)
    ratio = update["estimate"].sel(row="b") / update["estimate"].sel(row="a")
    assert np.log(ratio.item()) == pytest.approx(fit.coef @ [2, 1])


@pytest.mark.parametrize("seed", range(6))
def test_updated_baselines_never_decrease(seed):
    data = icf.simulate(500, q_c=0.5, seed=seed)
    model = icf.Model(FORMULA, data, icf.CaseCohort(0.2, 0.5), baseline=icf.Spline(10))
    assert model.fit(60).datatree["baseline"]["increments"].min() >= 0


@pytest.mark.parametrize(
    ("newdata", "times", "message"),
    [
        ({"X": 0, "g": "e", "half": 0}, 0.5, "'g' has the level 'e' .* knows only 'a', 'b'"),
        ({"X": 0, "g": "a", "half": 2}, 0.5, r"'C\(half\)' has the level '2"),
        ({"X": 0, "half": 0}, 0.5, "no column 'g'"),
        ({"X": np.nan, "g": "a", "half": 0}, 0.5, "'X' is missing in 1 of 1 rows"),
        ({"X": "high", "g": "a", "half": 0}, 0.5, "'X' must be numeric"),
        (
            {"X": 0, "g": "a", "half": 0},
            [0.5, 9],
            "time 9 is outside the support.*not extrapolated",
        ),
        ({"X": 0, "g": "a", "half": 0}, -1, "outside the support"),
        ({"X": 0, "g": "a", "half": 0}, "soon", "Times must be numbers"),
    ],
)
def test_bad_predictions(cohort, newdata, times, message):
    with pytest.raises(icf.IcformulaError, match=message):
        quick("Surv_ic(L, R) ~ X + g + C(half)", cohort).predict(newdata, times)


def test_a_stratum_is_not_extrapolated_past_its_own_follow_up(wilms):
    fit = quick("Surv_ic(L, R) ~ strata(trial)", wilms, None)
    assert fit.predict({"trial": 3.0}, 15)["estimate"] > 0.8
    with pytest.raises(icf.ArgumentError, match="outside these strata's support"):
        fit.predict({"trial": 4}, 15)
    with pytest.raises(icf.DataError, match="knows only '3', '4'"):
        fit.predict({"trial": 5}, 1)


@pytest.mark.parametrize("term", ["I(Z - Z.mean())", "I(Z > np.median(Z))", "I(Z / Z.max())"])
def test_terms_that_depend_on_other_rows_do_not_predict(cohort, term):
    with pytest.raises(icf.FormulaError, match="depends on the other rows"):
        quick(f"Surv_ic(L, R) ~ X + {term}", cohort).predict(ROWS, 0.5)


@pytest.mark.parametrize(("variable", "weighted"), [("X", False), ("Z", True)])
def test_standardised_risk_is_the_mean_predicted_risk(fit, cohort, variable, weighted):
    weights = (
        cohort.sampled * np.where(np.isfinite(cohort.R), 1, 5) if weighted else cohort.L * 0 + 1
    )
    rows = cohort[weights > 0]
    low, high = (
        np.average(
            fit.predict(rows.assign(**{variable: v}), 0.9, "risk")["estimate"][:, 0],
            weights=weights[weights > 0],
        )
        for v in (-1, 1)
    )
    found = fit.standardized_risk(variable, 0.9, [-1, 1], data=cohort)
    assert_allclose(found["estimate"], [[low, high], [0, high - low], [1, high / low]], atol=1e-12)
    assert np.all(found["lower"][:, 1] < found["estimate"][:, 1])


def test_standardising_one_factor_gives_its_predictions(cohort):
    fit = quick("Surv_ic(L, R) ~ g", cohort, None)
    found = fit.standardized_risk("g", 0.9, reference="c", data=cohort)
    direct = fit.predict({"g": list("abcd")}, 0.9, "risk").isel(time=0)
    assert_allclose(found.sel(quantity="risk").to_dataarray(), direct.to_dataarray(), rtol=0.01)
    assert found["upper"].sel(quantity="ratio", value="c") == pytest.approx(1)


def test_subject_level_methods_need_the_same_cohort(fit, cohort):
    with pytest.raises(icf.UnavailableError, match="data=, or fit with keep_data=True"):
        fit.standardized_risk("X", 0.5)
    for other in (cohort[1:], cohort.assign(Z=cohort.Z * 2), cohort.assign(Xstar=cohort.Z**2)):
        with pytest.raises(icf.DataError, match="not the data that the model was fitted to"):
            fit.influence(data=other)


def test_influence_predicts_the_effect_of_leaving_a_subject_out(cohort):
    fit = quick(FORMULA, cohort, baseline=CUBIC)
    table = fit.influence(data=cohort, estimator="ipw")
    without = quick(FORMULA, cohort.drop(table.index[0]), baseline=CUBIC)
    change = (fit.estimates["estimate"] - without.estimates["estimate"]) / fit.estimates["se"]
    assert_allclose(table.iloc[0], change.sel(estimator="ipw"), atol=0.05)
    assert_allclose((fit.influence(data=cohort) ** 2).sum(), 1)


@pytest.mark.parametrize("setting", ["q_s by stratum", "delayed entry", "proportional odds"])
def test_a_true_model_lies_on_the_turnbull_curve(setting):
    data = generators.generate(setting, 6000, complete=False)
    fit = generators.model(setting, 6000).fit(variance="sandwich")
    curves = fit.goodness_of_fit("group", data=data).sel(time=slice(0, 1))
    assert abs(curves["fitted"] - curves["turnbull"]).mean("time").max() < 0.02
    assert curves["fitted"][1, -1] < curves["fitted"][0, -1] - 0.05


@pytest.mark.slow
def test_risk_intervals_cover_and_tests_hold_their_level():
    runs = [after_the_fit.replicate("q_s by stratum", "sandwich", seed) for seed in range(40)]
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    assert found["covered"].mean() > 0.89 and found["standardised"].mean() > 0.89
    assert found["wald"].mean() < 0.12 and found["proportionality"].mean() < 0.12
    assert np.mean(found["ipw"].var(axis=0) / found["update"].var(axis=0)) > 1.1


def test_crossing_hazards_fail_the_test_of_proportionality():
    """Two groups with Weibull shapes 1 and 2, whose hazards cross at time 0.5."""
    rng = np.random.default_rng(0)
    table = generators.covariates(rng, 1500).assign(arm=rng.integers(0, 2, 1500))
    times = generators.event_times(
        rng, generators.predictor(table), shape=1.0 + table.arm.to_numpy()
    )
    table = generators.bernoulli(rng, table.assign(**generators.observe(rng, times)))
    fit = quick("Surv_ic(L, R) ~ X + Z + arm | aux(Xstar)", table, generators.case_cohort())
    assert fit.test_proportionality().loc["arm", "p_value"] < 0.05


@pytest.mark.parametrize("r", [0, 1])
def test_risks_are_conditional_on_each_stratums_first_entry(r):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"Z": rng.standard_normal(20_000), "late": np.arange(20_000) % 2})
    data["E"] = 2 * data.late + rng.uniform(0, 0.5, 20_000)
    times = generators.event_times(rng, 0.5 * data.Z.to_numpy(), r)
    data = data.assign(**generators.observe(rng, times, data.E.to_numpy(), end=2))[times > data.E]
    formula, family = "Surv_ic(L, R, entry=E) ~ Z + strata(late)", icf.Transformation(r)
    fit, row = quick(formula, data, None, family=family), {"Z": 1, "late": 1}
    start = data.E[data.late == 1].min()
    survival = [1 - after_the_fit.true_risk(0.5, time, r) for time in (start, 3)]
    found = fit.predict(row, [start, 3], level=0.999).isel(row=0)
    assert found["estimate"][0] == 1
    assert (
        found["lower"][1] < survival[1] / survival[0] < found["upper"][1] < found["lower"][1] + 0.15
    )
    with pytest.raises(icf.ArgumentError, match="outside these strata's support, 2"):
        fit.predict(row, 1)


def test_a_stratum_without_cases_claims_no_certainty(cohort):
    data = cohort.assign(spared=np.isinf(cohort.R) & (cohort.g == "a"))
    with pytest.warns(
        icf.IcformulaWarning, match="1 of the 2 baseline strata have no sampled case"
    ):
        fit = quick("Surv_ic(L, R) ~ Z + strata(spared)", data, None)
    risk = fit.predict({"Z": 0, "spared": [True, False]}, 0.5, "risk").isel(time=0)
    assert risk["estimate"][0] == 0 and risk["upper"].isnull().values.tolist() == [True, False]


def test_standardising_counts_each_subject_once(cohort):
    extra = (
        pd.concat([cohort, cohort[cohort.Z > 0].assign(L=0.0, R=np.inf)])
        .rename_axis("id")
        .reset_index()
    )
    once = quick("Surv_ic(L, R) ~ Xstar + Z", cohort, None).standardized_risk(
        "Xstar", 1, [0, 1], data=cohort
    )
    split = quick("Surv_ic(L, R) ~ Xstar + Z + cluster(id)", extra, None)
    assert_allclose(
        split.standardized_risk("Xstar", 1, [0, 1], data=extra).to_dataarray(),
        once.to_dataarray(),
        atol=1e-8,
    )


def test_new_data_as_a_row_or_a_list_of_rows(fit):
    expected = fit.predict(ROWS, 0.5)["estimate"]
    assert_allclose(fit.predict(ROWS.iloc[1], 0.5)["estimate"], expected[1:2])
    assert_allclose(fit.predict(ROWS.to_dict("records"), 0.5)["estimate"], expected)
