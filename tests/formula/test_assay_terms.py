"""detected(), batch_adjusted() and by=, against columns that are worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import icformula as icf
from icformula.engine.batch_shifts import Wells
from icformula.formula.assay_text import as_measured
from tests.helpers import CUBIC, assert_same_fit, point_fits, quick
from tests.validation.assays import on_plates, study

DESIGN = icf.CaseCohort(q_s=0.25, subcohort="subcohort")
RNG = np.random.default_rng(5)
LAB = on_plates(RNG, study(RNG, n=1200, q_s=0.25), wells=80)
LAB = LAB.assign(
    crp=(30 * np.exp(LAB.X)).round(1),
    shifted=LAB.X + LAB["shift"],
    sex=RNG.choice(["f", "m"], len(LAB)),
    lod=pd.Series(RNG.choice([15, 20, 25], len(LAB))).where(LAB.sampled),
    case=np.isfinite(LAB.R),
)
SAMPLE = LAB[LAB.sampled]
WEIGHTS = np.where(SAMPLE.case, 1, 4)


def fit(terms, table=LAB, design=DESIGN, after="| working(Xstar + Z)", **model):
    return quick(f"Surv_ic(L, R) ~ {terms} + Z {after}", table, design, baseline=CUBIC, **model)


def model(terms, table=LAB, design=DESIGN, **more):
    return icf.Model(f"Surv_ic(L, R) ~ {terms}", table, design, context={}, **more)


def first_column(terms, table=LAB):
    return model(terms, table)._target.covariates.matrix[:, 0]


def as_text(below="<20", limit=20):
    return LAB.crp.astype(object).mask(LAB.crp <= limit, below)


@pytest.fixture(scope="module")
def by_hand():
    return fit("log(pmax(crp, 20)) + I(crp <= 20)")


@pytest.mark.parametrize(
    "column",
    [
        LAB.crp,
        LAB.crp.mask(LAB.crp <= 20, 0),
        LAB.crp.clip(20).astype("Float32"),
        as_text(),
        as_text("< 20").astype("string"),
        as_text("<LOD").astype("category"),
        as_text("\u226419,5").map(lambda cell: str(cell).replace(".", ","), na_action="ignore"),
    ],
    ids=["numbers", "zeros", "single precision", "mixed", "text", "categories", "commas"],
)
def test_every_spelling_gives_a_slope_and_a_contrast(column, by_hand):
    found = fit("log(detected(crp, 20))", LAB.assign(crp=column))
    assert [name[-7:] for name in found.coef.index[:2]] == ["[slope]", "[below]"]
    assert_same_fit(found, by_hand, 1e-5)


def test_a_laboratorys_file_is_read(tmp_path, by_hand):
    text = as_text("<20,0").map(lambda cell: str(cell).replace(".", ","), na_action="ignore")
    table = LAB[["L", "R", "Z", "Xstar", "subcohort"]].assign(crp=text)
    table.to_csv(tmp_path / "lab.csv", sep=";", decimal=",", index=False)
    with pytest.warns(icf.IcformulaWarning, match=r"detected\(x, limit\) reads"):
        table = icf.read_data(tmp_path / "lab.csv")
    assert_same_fit(fit("log(detected(crp, 20))", table), by_hand)


@pytest.mark.parametrize(
    "cell", ["<0.5", "<= 0,5", "<LOQ", "BLQ", "not detected", "OOR <", "<0.5 pg/mL", "< LOD (0.4)"]
)
def test_words_for_below_the_limit(cell):
    found = as_measured(pd.Series([cell, "1.5", 2, None, " "]), np.full(5, 0.5), False)
    np.testing.assert_array_equal(found, [-np.inf, 1.5, 2, np.nan, np.nan])


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (">2000", "only a lower limit"),
        ("<30", "above the limit in detected"),
        ("n.d.", "not detected, or not done"),
        ("haemolysed", "Replace each with a number"),
        ("1,5", "decimal mark of 'crp' is unclear"),
    ],
)
def test_other_text_is_refused(cell, words):
    column = as_text().map(str, na_action="ignore").mask(LAB.index == SAMPLE.index[3], cell)
    with pytest.raises(icf.DataError, match=words):
        model("detected(crp, 20)", LAB.assign(crp=column))


@pytest.mark.parametrize(
    "design", [DESIGN, icf.CaseCohort(0.25, sampled="sampled"), icf.TwoPhase("sampled")], ids=repr
)
def test_blanks_are_below_the_limit_only_in_the_sample(design):
    """So many are blank that the design would take the variable for a cheap one."""
    table = LAB.assign(crp=LAB.crp.where(LAB.crp > 35), lod=LAB.lod * 0 + 35)
    found = fit("log(detected(crp, lod, blanks='below'))", table, design, after="")
    assert_same_fit(found, fit("log(pmax(crp, 35)) + I(crp <= 35)", LAB, design, after=""))
    assert found.influence(data=table).shape[1] == 3


def test_blanks_of_a_cheap_variable_are_below_the_limit_in_everyone():
    table = LAB.assign(proxy=LAB.proxy.where(LAB.proxy > 0.5))
    found = fit("X + log(detected(proxy, 0.5, blanks='below'))", table, after="")
    assert_same_fit(found, fit("X + log(pmax(proxy, 0.5)) + I(proxy <= 0.5)", after=""))


def test_a_code_under_the_limit_is_noted():
    table = LAB.assign(crp=LAB.crp.mask(LAB.index.isin(SAMPLE.index[:3]), -999))
    with pytest.warns(icf.IcformulaWarning, match="-999 in 3 of .* counts as below"):
        fit("log(detected(crp, 20))", table)


def test_with_several_limits_the_slope_rests_on_measured_values_alone():
    below = LAB.crp <= LAB.lod
    usual = np.average(np.log(SAMPLE.lod), weights=WEIGHTS * below[LAB.sampled])
    table = LAB.assign(slope=np.log(LAB.crp).mask(below, usual))
    assert_same_fit(fit("log(detected(crp, lod))"), fit("slope + I(crp <= lod)", table))
    assert_same_fit(fit("detected(log(crp), log(lod))"), fit("log(detected(crp, lod))"))


def test_limits_that_differ_by_case_status_are_raised_to_a_common_one():
    table = LAB.assign(lod=np.where(LAB.plate > 3, 10, 20))
    raised = fit("log(detected(crp, lod))", table)
    assert_same_fit(raised, fit("log(detected(crp, 20))"))
    assert "common_limit" in set(raised.choices.code) and "raised" in repr(raised)
    assert "unequal detection limits" in repr(icf.regression_table(raised))
    own = fit("log(detected(crp, lod, own_limits=TRUE))", table)
    assert "common_limit" not in set(own.choices.code) and own.coef.iloc[0] < raised.coef.iloc[0]


def test_with_nobody_below_the_limit_there_is_only_the_slope():
    assert_same_fit(fit("log(detected(crp, 0.01))"), fit("log(crp)"))
    above = fit("log(detected(crp, 20))", subset="crp > 20")
    assert_same_fit(above, fit("log(crp)", subset="crp > 20"))


def test_per_sd_is_that_of_the_values_above_the_limit():
    above = np.repeat(SAMPLE.crp, WEIGHTS).loc[lambda crp: crp > 20]
    expected = (SAMPLE.crp.clip(20) - above.mean()) / above.std()
    np.testing.assert_allclose(first_column("per_sd(detected(crp, 20))"), expected)


def test_quantiles_are_those_of_the_true_values_if_the_limits_are_in_the_first_group():
    table = LAB.assign(crp=as_text("<LOD", LAB.lod / 2))
    assert_same_fit(fit("quantiles(detected(crp, lod / 2), 3)", table), fit("quantiles(crp, 3)"))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("detected(crp)", "give the limit"),
        ("detected(log(crp), 20)", "in the unit of the values"),
        ("detected(per_sd(crp), 0)", r"put detected\(\) inside per_sd"),
        ("detected(crp, 20, blanks=TRUE)", "write blanks='below'"),
        ("I(detected(crp, 20) / detected(X, 0))", "takes one detected"),
        ("detected(crp, 20) + detected(crp, 30):Z", "Write them alike"),
        ("Z + offset(detected(X, 0))", "several columns"),
        ("batch_adjusted(X)", "name the column of batches"),
        ("batch_adjusted(-detected(X, 0), plate)", "keep the order"),
        ("per_sd(X, by=Z)", "the limit is"),
        ("per_sd(X, by='sex')", "by= takes one column"),
        ("detected(I(2 * X), 0) | latent(X)", "takes the column itself"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, words):
    with pytest.raises(icf.FormulaError, match=words):
        model(terms)


def test_a_stand_in_has_no_batch_and_as_many_below_its_limit():
    built = model("batch_adjusted(log(detected(crp, lod)), plate) | aux(crp=proxy)")
    (working,) = built._cohort.working
    assert str(working.encoding.terms) == "log(detected(proxy, like='crp'))"
    share = np.average(built._target.covariates.matrix[:, 1], weights=WEIGHTS)
    assert working.covariates.matrix[:, 1].mean() == pytest.approx(share, abs=0.002)
    assert model("batch_adjusted(X, plate) | aux(X=Xstar)")._cohort.working[0].names == ["Xstar"]
    binary = model("detected(X, 0) | aux(X=high)", LAB.assign(high=1 * (LAB.Xstar > 0)))
    assert len(binary._cohort.working[0].names) == 1


def regression_on_plates():
    return np.column_stack([pd.get_dummies(SAMPLE.plate), SAMPLE.case]).astype(float)


def test_shifts_are_those_of_least_squares_given_case_status():
    x = regression_on_plates()
    shifts = x[:, :-1] @ np.linalg.lstsq(x, SAMPLE.shifted)[0][:-1]
    expected = SAMPLE.shifted - shifts + shifts.mean()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(LAB.plate, unit="D")
    codes = LAB.plate.map("{:03.0f}".format, na_action="ignore")
    for plate in [LAB.plate, dates, codes, codes.astype("category")]:
        found = first_column("batch_adjusted(shifted, plate)", LAB.assign(plate=plate))
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_with_a_limit_they_are_those_of_a_censored_regression():
    x, values = regression_on_plates(), SAMPLE.shifted.clip(-0.3).to_numpy()

    def loss(parameters):
        z = (values - x @ parameters[:-1]) / np.exp(parameters[-1])
        return -np.where(
            values > -0.3, stats.norm.logpdf(z) - parameters[-1], stats.norm.logcdf(z)
        ).sum()

    best = optimize.minimize(loss, np.zeros(x.shape[1] + 1)).x
    batch, n_batches = x[:, :-1].argmax(axis=1), x.shape[1] - 1
    found = Wells(values, values <= -0.3, batch, x[:, -1] > 0, np.ones(len(x)), n_batches).fit()
    np.testing.assert_allclose(found.shifts + found.level, best[:-2], atol=1e-4)
    np.testing.assert_allclose([found.difference, np.log(found.sd)], best[-2:], atol=1e-4)


def test_any_shifts_of_the_plates_leave_the_fit_as_it_was():
    assert_same_fit(fit("batch_adjusted(shifted, plate)"), fit("batch_adjusted(X, plate)"))


def test_a_plate_that_is_wholly_below_the_limit_is_left_as_it_is():
    table = LAB.assign(X=LAB.X.mask(LAB.plate == 3, -5))
    found = fit("batch_adjusted(detected(X, -1, own_limits=TRUE), plate)", table)
    assert abs(found.coef.iloc[0] - 0.5) < 2 * found.se.iloc[0] < 0.5


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize(
    ("terms", "response", "options"),
    [
        ("batch_adjusted(shifted, plate)", "Surv_ic(L, R)", {}),
        ("batch_adjusted(detected(shifted, -0.2, own_limits=TRUE), plate)", "Surv_ic(L, R)", {}),
        ("batch_adjusted(shifted, plate):period(2)", "Surv_ic(L, R)", {}),
        ("batch_adjusted(shifted, plate)", "Surv(time, case)", {"likelihood": "partial"}),
    ],
)
def test_an_influence_is_the_change_from_leaving_the_subject_out(terms, response, options):
    """Such a change includes that of the shifts."""
    table = LAB.assign(time=LAB.R.where(LAB.case, LAB.L + 0.01))
    formula, options = f"{response} ~ {terms} | working(1)", {"baseline": CUBIC, **options}

    def ipw(rows):
        return quick(formula, rows, DESIGN, small_sample=False, **options)

    whole, rows = ipw(table), SAMPLE[SAMPLE.plate.isin([1, 5])].index[::30]
    changes = [(whole.coef - ipw(table.drop(row)).coef).iloc[0] for row in rows]
    influence = whole.influence(data=table).loc[rows].iloc[:, 0] * whole.se.iloc[0]
    assert np.abs(influence - changes).max() < 0.08 * np.abs(changes).max()


@pytest.mark.parametrize("gain", ["influence", "draws"])
def test_the_bootstrap_allows_for_the_shifts_too(gain):
    """Only the first plate has both kinds, so the shifts add much to the error."""
    plate = np.where(LAB.index % 4 == 0, 1, np.where(LAB.case | (LAB.index % 40 == 1), 2, 3))
    table = LAB.assign(plate=plate)
    built = model("batch_adjusted(X, plate) | aux(Xstar)", table)
    sandwich, drawn = built.fit(variance="sandwich"), built.fit(gain=gain)
    assert drawn.se.iloc[0] == pytest.approx(sandwich.se.iloc[0], rel=0.1)
    assert sandwich.se.iloc[0] > 1.4 * model("X | aux(Xstar)").fit(variance="sandwich").se.iloc[0]


def test_small_batches_are_noted():
    table = LAB.assign(plate=LAB.groupby(["sampled", "case"]).cumcount() % 50)
    with pytest.warns(icf.IcformulaWarning, match="50 batches hold .* too far from 0"):
        fit("batch_adjusted(X, plate)", table)


def test_new_data_need_no_batch_and_no_limit(tmp_path):
    table = LAB.assign(
        crp=as_text("<LOD", LAB.lod), plate="P" + LAB.plate.astype("Int64").astype("string")
    )
    fit("batch_adjusted(log(detected(crp, lod, own_limits=TRUE)), plate)", table).to_netcdf(
        tmp_path / "f.nc"
    )
    opened = icf.open_fit(tmp_path / "f.nc")
    shift = model("log(detected(crp, lod))", table).check_assay("log(crp)", "plate")["shift"]["P2"]

    def linear(**columns):
        return opened.predict({"Z": 0, **columns}, kind="linear")["estimate"].item()

    assert linear(crp=50 * np.exp(shift), plate="P2", lod=20) == pytest.approx(linear(crp=50))
    assert linear(crp=50, plate=None) == linear(crp="50")
    assert linear(crp="<25") == linear(crp=3) == linear(crp=24, lod=25) != linear(crp=24, lod=15)
    with pytest.raises(icf.DataError, match=r"batch 'P9' was not in the fit.* leave the batch"):
        linear(crp=50, plate="P9")
    ratios = opened.effects("crp", [5, 100], reference=50)["estimate"]
    np.testing.assert_allclose(np.log(ratios), [linear(crp=v) - linear(crp=50) for v in (5, 100)])
    assert "p_nonlinear" not in opened.effects("crp").attrs
    assert opened.influence(data=table).shape[1] == 3


def test_a_standardised_risk_sets_the_adjusted_value_and_adjusts_the_others():
    adjusted = pd.Series(first_column("batch_adjusted(shifted, plate)"), SAMPLE.index)
    table = LAB.assign(adjusted=adjusted)
    one, other = fit("batch_adjusted(shifted, plate)"), fit("adjusted", table, small_sample=False)
    for mine, theirs in [("shifted", "adjusted"), ("Z", "Z")]:
        risks = (
            found.standardized_risk(name, 3, data=table, values=[0, 1], estimator="ipw")["estimate"]
            for found, name in [(one, mine), (other, theirs)]
        )
        np.testing.assert_allclose(*risks, atol=1e-8)


def test_by_learns_within_groups_with_the_weights():
    cohort = SAMPLE.loc[SAMPLE.index.repeat(WEIGHTS)].groupby("sex").X
    mean, sd, cut = (SAMPLE.sex.map(x) for x in (cohort.mean(), cohort.std(), cohort.median()))
    np.testing.assert_allclose(first_column("per_sd(X, by=sex)"), (SAMPLE.X - mean) / sd)
    np.testing.assert_array_equal(first_column("quantiles(X, 2, by=sex)"), cut < SAMPLE.X)


def test_by_is_saved_and_shown(tmp_path):
    fit("quantiles(crp, 3, by=sex) + sex").to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    table = repr(icf.regression_table(opened, {("sex", "f"): "women"}))
    assert all(words in table for words in ["tertiles within sex", "p for trend", "for women"])
    np.testing.assert_allclose(np.log(opened.effects("crp")["estimate"][1:]), opened.coef[:2])
    with pytest.raises(icf.DataError, match="'x'"):
        opened.predict({"crp": 3, "sex": "x", "Z": 0}, kind="linear")


def test_a_table_says_whose_cut_points_a_subset_has():
    whole, women = fit("quantiles(X, 3)"), fit("quantiles(X, 3)", subset="sex == 'f'")
    assert "whole cohort's cut points" in icf.regression_table(women).notes[-1]
    assert "cut points" not in repr(icf.regression_table(whole))


def test_table_1_has_the_share_below_the_limit():
    built = model("log(detected(crp, lod))", LAB.assign(crp=as_text("<LOD", LAB.lod)))
    numbers, below = (
        icf.cohort_table(built).data.query("group == 'Cohort'"),
        SAMPLE.crp <= SAMPLE.lod,
    )
    assert numbers.variable.tolist() == ["crp", "crp"]
    assert numbers.percent.iloc[1] == pytest.approx(100 * np.average(below, weights=WEIGHTS))
    assert numbers["mean"].iloc[0] == pytest.approx(
        np.average(SAMPLE.crp, weights=WEIGHTS * ~below)
    )
    assert "(\u226425 to" in icf.cohort_table(built, median="crp").to_frame().iloc[0, 0]


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
def test_the_full_likelihood_with_one_limit_is_that_of_a_heap():
    table = LAB.assign(X=LAB.X.clip(-0.5))
    after = "| working(Xstar + Z) | latent(X ~ Xstar + Z)"
    assert_same_fit(
        fit("detected(X, -0.5)", after=after), fit("X + I(X <= -0.5)", table, after=after), 2e-3
    )


def test_the_full_likelihood_sums_over_the_values_below_a_subjects_own_limit():
    table = LAB.assign(lod=np.where(LAB.index % 3, -1, 0.2))
    fits = point_fits(model("detected(X, lod) + Z | latent(X ~ Xstar)", table, baseline=CUBIC))
    solution, scaling = fits.latent.solution, fits.target.scaling
    expected = solution.likelihood.covariates @ np.linalg.inv(scaling.matrix) + scaling.center
    rows = table.iloc[solution.layout.rows].assign(slope=expected[:, 0], below=expected[:, 1])
    summed = rows[(rows.lod == 0.2) & (rows.X <= 0.2)]
    assert summed.slope.max() < 0.2 < rows.slope[~rows.sampled].max()
    assert summed.below.corr(summed.Xstar) < -0.8  # the auxiliary says where below the limit
    np.testing.assert_allclose(rows.slope[rows.X > 0.2], rows.X[rows.X > 0.2])
