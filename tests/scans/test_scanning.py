import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from tests.helpers import DESIGN
from tests.validation.generators import SETTINGS, generate

SCAN = "Surv_ic(L, R) ~ scale(marker) * half + Z + strata(g == 'a') | aux(Xstar)"
ONE_COLUMN = "Surv_ic(L, R) ~ marker + Z | aux(Xstar)"
MARKERS = ["X", "m1", "m2", "m3"]


@pytest.fixture
def panel(cohort):
    noise = np.random.default_rng(0).standard_normal((3, len(cohort)))
    return cohort.assign(
        m1=cohort.X + noise[0], m2=0 * cohort.X + noise[1], m3=0 * cohort.X + noise[2]
    )


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
@pytest.mark.parametrize("design", [DESIGN, icf.TwoPhase(strata="g"), None], ids=repr)
def test_each_marker_gets_what_model_gives(panel, design, variance):
    formula, data = (SCAN, panel) if design else (SCAN.split("|")[0], panel.dropna())
    options = {"variance": variance, "draws": 60, "seed": 2}
    with pytest.warns(icf.IcformulaWarning, match="4 of 4 markers have no calibrated test"):
        result = icf.scan(formula, data, design, markers=MARKERS, **options)
    assert not result["calibrated"].any() and "no calibrated test" in result.attrs["notes"]
    assert_allclose(result["p_value"], result["wald_p_value"])
    assert result["term"].values.tolist() == ["scale(marker)", "scale(marker):half"]
    for name in MARKERS:
        fit = icf.Model(formula.replace("marker", name), data, design).fit(**options)
        expected = fit.estimates.sel(term=[f"scale({name})", f"scale({name}):half"])
        for variable in ("estimate", "se"):
            assert_allclose(result[variable].sel(marker=name), expected[variable], rtol=1e-8)


def test_bad_markers_are_reported_and_left_out_of_the_fdr(panel, tmp_path):
    data = panel.assign(holes=panel.m1.where(np.isfinite(panel.R)), flat=0 * panel.X, text="low")
    with pytest.warns(icf.IcformulaWarning, match="3 of 7 markers could not be fitted"):
        result = icf.scan(
            "Surv_ic(L, R) ~ marker + Z", data, DESIGN, markers=["holes", "flat", "text", *MARKERS]
        )
    assert result["failed"].values.tolist() == [True] * 3 + [False] * 4
    assert "'holes' is missing in all the sampled non-cases" in result["note"][0].item()
    assert "constant" in result["note"][1].item() and result["estimate"][:3].isnull().all()
    own = (
        result.isel(marker=slice(3, None)).sel(estimator="update", term="marker").sortby("p_value")
    )
    stepped = np.minimum.accumulate((own["p_value"].values * 4 / np.arange(1, 5))[::-1])[::-1]
    assert_allclose(own["fdr"], stepped)
    result.to_netcdf(tmp_path / "scan.nc")


def test_dropped_subjects_leave_every_marker(panel):
    data, formula = panel.assign(Z=panel.Z.mask(panel.index < 30)), "Surv_ic(L, R) ~ marker + Z"
    with pytest.warns(icf.IcformulaWarning, match="Dropped 30"):
        result = icf.scan(formula, data, DESIGN, markers=MARKERS, missing="drop")
    assert_allclose(result["se"], icf.scan(formula, panel[30:], DESIGN, markers=MARKERS)["se"])


@pytest.mark.parametrize(
    ("formula", "markers", "message"),
    [
        ("Surv_ic(L, R) ~ X + Z", MARKERS, "Write 'marker' where"),
        ("Surv_ic(L, R) ~ marker + Z", ["m1", "m1"], "more than once"),
        ("Surv_ic(L, R) ~ marker + Z", ["m11"], "Did you mean 'm1'"),
        ("Surv_ic(L, R) ~ marker + Z + I(2 * Z)", MARKERS, "collinear"),
        ("Surv_ic(L, R) ~ Z + offset(marker)", MARKERS, "not in strata"),
    ],
)
def test_bad_scans(panel, formula, markers, message):
    with pytest.raises(icf.IcformulaError, match=message):
        icf.scan(formula, panel, DESIGN, markers=markers)


def test_markers_coded_0_outside_an_unmarked_sample_are_refused(panel):
    with pytest.raises(icf.DataError, match="'X' is exactly 0 in"):
        icf.scan(
            "Surv_ic(L, R) ~ marker + Z", panel.fillna(0), icf.CaseCohort(0.2), markers=MARKERS
        )


def test_skewed_noise_and_rare_alleles_give_no_discoveries():
    rng, table = np.random.default_rng(0), icf.simulate(3000, p_c=0.05, q_s=0.1, seed=1)
    values = np.hstack([rng.lognormal(size=(3000, 100)), rng.binomial(2, 0.01, (3000, 100))])
    markers = pd.DataFrame(values).add_prefix("m").where(table.sampled, axis=0)
    design = icf.CaseCohort(q_s=0.1, subcohort="subcohort")
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        result = icf.scan(ONE_COLUMN, table.join(markers), design, markers=list(markers))
    assert result["calibrated"].all() and (result["fdr"] > 0.05).all()


def test_a_marker_with_an_infinite_coefficient_is_tested_and_counted(panel):
    non_cases = panel.index[panel.sampled & np.isinf(panel.R)]
    data = panel.assign(protective=1.0 * panel.index.isin(non_cases[:30]))
    with pytest.warns(icf.IcformulaWarning, match="still gives a p-value and an fdr for 1"):
        result = icf.scan(ONE_COLUMN, data, DESIGN, markers=["protective", *MARKERS])
    own = result.sel(marker="protective")
    assert own["failed"] and own["calibrated"] and (own["p_value"] < 1e-4).all()
    assert own["estimate"].isnull().all() and own["wald_p_value"].isnull().all()
    assert_allclose(result["fdr"], stats.false_discovery_control(result["p_value"], axis=0))
    with pytest.warns(icf.IcformulaWarning, match="1 of 1 markers could not be fitted"):
        alone = icf.scan(ONE_COLUMN, data, DESIGN, markers=["protective"])
    assert_allclose(alone["p_value"][0], own["p_value"])


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_score_test_agrees_with_wald_for_weak_normal_markers(setting):
    table = generate(setting, 3000, seed=3)
    noise = np.random.default_rng(3).standard_normal((len(table), 6))
    markers = pd.DataFrame(noise + np.outer(table.X, [0, 0, 0.1, 0.2, 0.3, 0.4]), table.index)
    result = icf.scan(
        table.attrs["formula"].replace("~ X", "~ marker"),
        table.join(markers.add_prefix("m")),
        table.attrs["design"],
        markers=[f"m{k}" for k in markers],
        family=icf.Transformation(SETTINGS[setting][1]),
    )
    score, wald = (stats.norm.isf(result[name] / 2) for name in ("p_value", "wald_p_value"))
    assert result["calibrated"].all()
    assert_allclose(score, wald, rtol=0.1, atol=0.2)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("scale(marker)", lambda table: 1e-8 * (5 - table.skewed)),
        ("log(marker)", lambda table: np.log(table.skewed)),
        ("I(marker > 3)", lambda table: 1.0 * (table.skewed > 3)),
        ("marker:Z", lambda table: table.skewed * table.Z),
    ],
)
def test_any_single_column_is_tested_whatever_its_units_and_the_row_order(panel, term, column):
    data = panel.assign(skewed=np.exp(panel.m1))
    shuffled = data.assign(own=column(data)).sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        written = icf.scan(ONE_COLUMN.replace("marker", term), data, DESIGN, markers=["skewed"])
        computed = icf.scan(ONE_COLUMN, shuffled, DESIGN, markers=["own"])
    assert written["calibrated"].all()
    assert_allclose(written["p_value"], computed["p_value"], rtol=1e-4)


def test_each_marker_says_whether_its_test_is_calibrated(panel):
    data = panel.assign(two=np.digitize(panel.m2, [0]), three=np.digitize(panel.m3, [-0.5, 0.5]))
    formula = ONE_COLUMN.replace("marker", "C(marker)")
    with pytest.warns(icf.IcformulaWarning, match="1 of 2 markers have no calibrated test"):
        result = icf.scan(formula, data, DESIGN, markers=["two", "three"])
    assert result["calibrated"].values.tolist() == [True, False]
    assert (result["fdr"].isnull() == result["p_value"].isnull()).all()


def test_a_fully_sampled_cohort_has_one_test(panel):
    data = panel.dropna()
    plain = icf.scan("Surv_ic(L, R) ~ marker + Z", data, markers=MARKERS)
    census = icf.scan("Surv_ic(L, R) ~ marker + Z", data, icf.CaseCohort(1.0), markers=MARKERS)
    assert_allclose(census["p_value"][:, 0], census["p_value"][:, 1])
    # The working covariates also help to predict the residuals' sizes, so this is not exact.
    assert_allclose(census["p_value"][:, :1], plain["p_value"], rtol=0.01)


def test_a_stratum_without_cases_adds_nothing(panel):
    data = panel.assign(quiet=np.isinf(panel.R) & (panel.index < 100))
    data["local"] = data.m2 * data.quiet
    formula = "Surv_ic(L, R) ~ marker + Z + strata(quiet) | aux(Xstar)"
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        result = icf.scan(formula, data, DESIGN, markers=["X", "local"])
    assert (result["p_value"][0] < 0.5).all() and (result["p_value"][1] > 0.99).all()


def test_markers_coded_0_with_the_design_forgotten_point_to_one(panel):
    with pytest.warns(icf.IcformulaWarning, match="4 of 4 markers come with a note"):
        result = icf.scan("Surv_ic(L, R) ~ marker + Z", panel.fillna(0), markers=MARKERS)
    assert all("never in a case" in note for note in result["note"].values)


@pytest.mark.parametrize(
    "term", ["marker", "per_sd(marker)", "scale(marker)", "log(marker)", "I(marker > 1)"]
)
def test_a_marker_in_a_term_of_its_own_gets_what_model_gives(panel, term):
    data = panel.assign(skewed=np.exp(panel.m1), whole=np.round(np.exp(panel.m2)) + 1)
    formula, names = f"Surv_ic(L, R) ~ g + {term} + per_sd(Z) | aux(Xstar)", ["skewed", "whole"]
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        result = icf.scan(formula, data, DESIGN, markers=names)
        for name in names:
            fit = icf.Model(formula.replace("marker", name), data, DESIGN).fit(variance="sandwich")
            expected = fit.estimates.sel(term=[term.replace("marker", name)])
            for variable in ("estimate", "se"):
                assert_allclose(result[variable].sel(marker=name), expected[variable], rtol=1e-7)


def test_p_values_alone_are_those_of_the_full_scan(panel, tmp_path):
    coded = panel.m1.mask(panel.index.isin(panel.index[panel.sampled][:3]), 999)
    data, names = panel.assign(flat=0 * panel.X, coded=coded), ["flat", "coded", *MARKERS]
    with pytest.warns(icf.IcformulaWarning) as caught:
        whole = icf.scan(ONE_COLUMN, data, DESIGN, markers=names)
        alone = icf.scan(ONE_COLUMN, data, DESIGN, markers=names, estimates=False)
    assert "1 of 6 markers could not be tested" in str(caught[-2].message)
    assert set(alone) == {
        "n_tested",
        "p_value",
        "fdr",
        "fwer",
        "n_missing",
        "calibrated",
        "failed",
        "note",
        "note_codes",
        "in_doubt",
    }
    shared = ["p_value", "fdr", "fwer", "failed"]
    assert alone[shared].equals(whole[shared])
    assert "is 999 in 3 of" in alone["note"].sel(marker="coded").item()
    alone.to_netcdf(tmp_path / "scan.nc")


def test_p_values_alone_need_one_column(panel):
    with pytest.raises(icf.DataError, match=r"No marker could be tested.*more than one column"):
        icf.scan(SCAN, panel, DESIGN, markers=MARKERS, estimates=False)
    with pytest.raises(icf.ArgumentError, match="estimates must be True or False"):
        icf.scan(ONE_COLUMN, panel, DESIGN, markers=MARKERS, estimates="no")


def test_a_marker_may_also_be_a_covariate_or_named_by_the_design(panel):
    design = icf.CaseCohort(q_s=0.2, subcohort="subcohort", expensive=["X", "m2"])
    with pytest.warns(icf.IcformulaWarning, match="1 of 4 markers could not be fitted"):
        result = icf.scan("Surv_ic(L, R) ~ marker + X + Z", panel, design, markers=MARKERS)
    fit = icf.Model("Surv_ic(L, R) ~ m3 + X + Z", panel, design).fit(variance="sandwich")
    assert "collinear" in result["note"][0].item()
    assert_allclose(result["estimate"].sel(marker="m3", estimator="update"), fit.coef["m3"])


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("estimates", [True, False])
@pytest.mark.parametrize("share", [0, 0.001, 1])
def test_a_near_copy_of_the_covariates_has_the_same_test_or_fails(panel, share, estimates):
    copies = {f"near{k}": panel.Z + share * panel.m2 + 10 ** (-k / 2) * panel.X for k in range(20)}
    formula, table = "Surv_ic(L, R) ~ marker + Z + m2", panel.assign(**copies)
    result = icf.scan(formula, table, DESIGN, markers=["X", *copies], estimates=estimates)
    failed = result["failed"].values
    p_values = result["p_value"].values[~failed]
    assert not failed[:11].any() and failed[-5:].all()
    assert all("collinear" in note for note in result["note"].values[failed])
    assert_allclose(p_values, np.broadcast_to(p_values[0], p_values.shape), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*the usual term")
@pytest.mark.parametrize("few", [lambda x: x.astype("category"), lambda x: np.c_[x, x**2]])
def test_a_function_may_give_other_columns_for_some_markers(panel, few):
    data = panel.assign(snp=np.where(panel.sampled, np.digitize(panel.X, [0, 1]), np.nan))
    how = {"context": {"coded": lambda x: few(x) if x.nunique() <= 3 else x}}
    formula = "Surv_ic(L, R) ~ coded(marker) + Z"
    with pytest.warns(icf.IcformulaWarning, match="1 of 2 markers have no calibrated test"):
        result = icf.scan(formula, data, DESIGN, markers=["m1", "snp"], **how)
    fit = icf.Model(formula.replace("marker", "snp"), data, DESIGN, **how).fit(variance="sandwich")
    found = result["estimate"].sel(marker="snp", estimator="update").dropna("term")
    assert_allclose(found, fit.coef[:2])


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("term", ["per_sd(log(marker))", "quantiles(marker, 3)", "scale(marker)"])
@pytest.mark.parametrize(
    "rows",
    [
        {"subset": "half == 1"},
        {"subset": "m2 > -0.5"},
        {"weights": "half + 0.3 * (g != 'a')"},
        {"frequency": "n", "subset": "g != 'a'"},
        {"missing": "drop"},
    ],
    ids=str,
)
def test_the_rows_and_what_is_learnt_from_them_are_those_of_model(panel, term, rows):
    data = panel.assign(skewed=np.exp(panel.m1 / 3), n=panel.index % 3)
    data["Z"] = data.Z.mask((data.index < 30) & ("missing" in rows))
    data = data.sample(frac=1, random_state=0).set_axis(data.index // 2)
    formula, design = f"Surv_ic(L, R) ~ {term} + Z | aux(Xstar)", icf.TwoPhase("sampled")
    result = icf.scan(formula, data, design, markers=["skewed"], **rows)
    model = icf.Model(formula.replace("marker", "skewed"), data, design, **rows)
    expected = model.fit(variance="sandwich").estimates.drop_sel(term="Z")
    for variable in ("estimate", "se"):
        assert_allclose(result[variable][0], expected[variable], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("design", [DESIGN, icf.TwoPhase(strata="g")], ids=repr)
def test_counts_give_the_p_values_of_the_expanded_table(panel, design):
    data = panel.assign(n=1 + panel.index % 4, m1=panel.m1.mask(panel.index % 7 == 0))
    data["rare"] = (data.X > 1.5) + 0 * data.X
    counted, expanded = (
        icf.scan(ONE_COLUMN, table, design, markers=[*MARKERS, "rare"], frequency=frequency)
        for table, frequency in [(data, "n"), (data.loc[data.index.repeat(data.n)], None)]
    )
    assert_allclose(np.log(counted["p_value"]), np.log(expanded["p_value"]), rtol=2e-3)
    for variable in ("estimate", "se", "n_missing"):
        assert_allclose(counted[variable], expanded[variable], rtol=1e-6)


def test_the_unit_of_the_weights_changes_no_p_value(panel):
    """Nor do the weights outside the subset, which decide their mean."""
    plain, weighted = (
        icf.scan(ONE_COLUMN, panel, DESIGN, markers=MARKERS, subset="half == 1", weights=weights)
        for weights in (None, "5 - 4.5 * half")
    )
    assert_allclose(weighted["p_value"], plain["p_value"], rtol=1e-5)


def test_a_subset_cannot_depend_on_the_marker(panel):
    with pytest.raises(icf.FormulaError, match="subset= cannot use 'marker'"):
        icf.scan(ONE_COLUMN, panel, DESIGN, markers=MARKERS, subset="marker > 0")
