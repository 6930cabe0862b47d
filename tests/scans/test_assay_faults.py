"""A laboratory's awkward columns, in a model and in a scan."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli.commands import main
from icformula.formula.assay_text import as_measured

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

RNG, N = np.random.default_rng(1), 1500
X = RNG.normal(size=N)
TIME, END = RNG.exponential(1 / (0.015 * np.exp(X / 2))), RNG.uniform(5, 12, N)
LAB = pd.DataFrame({"t": np.minimum(TIME, END), "ev": TIME <= END, "sub": RNG.random(N) < 0.2})
LAB = LAB.assign(s=LAB.ev | LAB["sub"], sex=RNG.choice(["f", "m"], N), plate=LAB.index % 4)
LAB["crp"] = pd.Series(20 * np.exp(X)).round(2).where(LAB.s)
LOST, LOW = LAB.ev & (LAB.index % 5 == 0), LAB.crp <= 12
LAB["lod"] = np.where(LAB.ev, 25, 8)
LAB["text"] = LAB.crp.astype(object).mask(LAB.crp <= LAB.lod, "<LOD")
DESIGN = icf.CaseCohort(q_s=0.2, subcohort="sub")


def model(terms, design=DESIGN, **columns):
    return icf.Model(f"Surv(t, ev) ~ {terms}", LAB.assign(**columns), design)


def fit(terms, design=DESIGN, **columns):
    return model(terms, design, **columns).fit(variance="sandwich")


def scan(terms, design=DESIGN, estimates=True, **markers):
    formula, table = f"Surv(t, ev) ~ {terms}", LAB.assign(**markers)
    return icf.scan(formula, table, design, markers=list(markers), estimates=estimates)


def test_a_scan_has_the_notes_of_reading_an_assay():
    result = scan("log(detected(marker, 12))", a=LAB.crp, b=LAB.crp.mask(LOST, -999), c=LAB.text)
    assert result["note_codes"].values.tolist() == ["", "suspect_value", "suspect_value"]
    assert result["in_doubt"].values.tolist() == [False, True, True]
    forgotten = scan("log(detected(marker, 12, blanks='below'))", None, a=LAB.crp)
    assert "unmeasured_code" in forgotten["note_codes"].item()


def test_a_thousands_point_is_honoured_or_refused(tmp_path):
    (path := tmp_path / "lab.csv").write_text("id;v\n1;<120\n2;450\n3;1.116\n4;\n")
    limits = np.full(4, 120.0)
    found = as_measured(icf.read_data(path, decimal=",").v, limits, False)
    np.testing.assert_array_equal(found, [-np.inf, 450, 1116, np.nan])
    with pytest.raises(icf.DataError, match="unless the point marks thousands"):
        as_measured(pd.read_csv(path, sep=";", decimal=",").v, limits, False)
    assert as_measured(pd.Series(["<1", "450", "1.116", "2.5"]), limits, False)[2] == 1.116


def test_blanks_beside_text_are_not_taken_as_low_values():
    column = LAB.crp.astype(object).mask(LOW, "ND").mask(LOST)
    with pytest.raises(icf.DataError, match="For the first, write '<LOD'"):
        model("detected(v, 12)", v=column)
    with pytest.raises(icf.DataError, match="may be lost assays"):
        model("detected(v, 12, blanks='below')", v=column)
    cured = scan("detected(marker, 12)", v=column.mask(column == "ND", "<LOD"))
    assert cured["n_missing"] == LOST.sum()


@pytest.mark.parametrize(("by", "words"), [("sub", "who was sampled"), ("late", "only cases")])
@pytest.mark.parametrize("function", ["per_sd", "quantiles"])
def test_groups_that_depend_on_being_a_case_are_refused(function, by, words):
    table = LAB.assign(late=~LAB["sub"])
    with pytest.raises(icf.IcformulaError, match=words):
        icf.Model(f"Surv(t, ev) ~ {function}(crp, by={by})", table, DESIGN)
    with pytest.raises(icf.IcformulaError, match=words):
        icf.scan(f"Surv(t, ev) ~ {function}(marker, by={by})", table, DESIGN, markers=["crp"])


@pytest.mark.parametrize(("limit", "is_noted"), [(8, True), (25, False), ("lod", False)])
def test_a_higher_limit_of_the_cases_is_noticed(limit, is_noted):
    notes = fit(f"log(detected(text, {limit}))").notes
    assert any("No case has 'text' between" in note for note in notes) == is_noted


def test_new_data_cannot_be_below_a_higher_limit():
    fitted = fit("log(detected(text, lod))")
    for new in [{"text": "<LOD", "lod": 40}, {"text": 30, "lod": 40}, {"text": "<40"}]:
        with pytest.raises(icf.DataError, match=r"Fit again .* detected\(text, 40\)"):
            fitted.predict(new, kind="linear")
    above = (fitted.predict({"text": 50, "lod": lod}, kind="linear") for lod in (8, 40))
    assert len({found["estimate"].item() for found in above}) == 1
    cured = fit("log(detected(text, 40))").predict({"text": "<40"}, kind="linear")
    assert np.isfinite(cured["estimate"].item())


def test_a_scan_tells_of_raised_limits_and_of_the_way_to_a_score_test():
    result = scan("log(detected(marker, lod))", v=LAB.text)
    assert "raised to 25" in result["note"].item()
    assert "raised to a common one" in " ".join(str(icf.scan_table(result)).split())
    assert "Scan quantiles(detected(marker, lod), 2)" in result.attrs["notes"]
    assert scan("quantiles(detected(marker, lod), 2)", estimates=False, v=LAB.text)["calibrated"]
    assert scan("log(marker)", estimates=False, v=LAB.crp.clip(25))["calibrated"]


def test_a_marker_may_be_divided_by_its_limit():
    divided = scan("log(detected(marker, 1))", v=(LAB.crp / 12).astype(object).mask(LOW, "<LOD"))
    assert_allclose(divided["estimate"][0, 0], fit("log(detected(crp, 12))").coef, rtol=1e-4)


def test_a_selection_of_markers_keeps_the_number_tested():
    result = scan("marker", estimates=False, a=LAB.crp, b=LAB.crp**2, c=np.log(LAB.crp))
    assert "all 3 markers" in " ".join(str(icf.scan_table(result.sel(marker=["a"]))).split())


def test_values_outside_a_guessed_sample_are_noted():
    markers = {"a": LAB.crp.mask(LOST), "b": LAB.crp.mask(LOST), "c": LAB.crp}
    guessed = scan("marker", icf.CaseCohort(None, None), False, **markers)
    assert f"up to {LOST.sum()} measured values of 'c'" in guessed.attrs["notes"]
    marked = scan("marker", icf.CaseCohort(None, None, sampled="s"), False, **markers)
    assert marked["n_missing"].values.tolist() == [LOST.sum(), LOST.sum(), 0]


def test_the_command_line_says_why_a_marker_failed(tmp_path, capsys):
    LAB[["t", "ev", "sub", "crp"]].assign(flat=LAB.crp * 0).to_csv(path := tmp_path / "lab.csv")
    options = ["--markers", "crp", "flat", "--q-s", "0.2", "--subcohort", "sub", "--no-estimates"]
    assert main(["scan", str(path), "Surv(t, ev) ~ marker", *options]) == 0
    assert "note on flat: 'flat' is constant" in capsys.readouterr().err


def test_the_default_batches_of_a_check():
    assert model("batch_adjusted(crp, plate)", x=LAB.crp).check_assay("x").index.name == "plate"
    assert list(model("crp").check_assay("crp").tests.index) == ["drift", "cases"]


def test_several_columns_of_batches():
    with pytest.raises(icf.FormulaError, match=r"Join .* in the table"):
        model("batch_adjusted(log(crp), plate, sex)")
    joined = fit("batch_adjusted(log(crp), run)", run=LAB.plate.astype(str) + LAB.sex)
    crossed = fit("batch_adjusted(log(crp), strata(plate, sex))")
    assert_allclose(crossed.estimates["estimate"], joined.estimates["estimate"])


def test_cross_validation_when_one_row_has_the_highest_limit():
    limit = 8 + LAB.index / N
    scores = model("log(detected(crp, lod))", lod=limit).cross_validate(5, folds=3).summary()
    common = model(f"log(detected(crp, {limit[LAB.s].max()}))").cross_validate(5, folds=3)
    assert_allclose(
        scores.loc["concordance", "estimate"],
        common.summary().loc["concordance", "estimate"],
        atol=0.01,
    )


@pytest.fixture(scope="module")
def sets():
    rng, rows = np.random.default_rng(2), []
    for k, case in enumerate(LAB.index[LAB.ev]):
        controls = rng.choice(LAB.index[LAB.t > LAB.t[case]], 2, replace=False)
        rows += [(case, k, 1), *((control, k, 0) for control in controls)]
    table = pd.DataFrame(rows, columns=["person", "set", "case"])
    return table.assign(a=np.exp(X[table.person]), b=lambda t: t.a.mask(t.index % 7 == 0))


def test_a_scan_of_matched_sets_is_the_matched_model(sets):
    formula = "case ~ log(marker) + strata(set)"
    result = icf.scan(formula, sets, markers=["a", "b"])
    for name in "ab":
        alone = icf.Model(formula.replace("marker", name), sets, missing="drop")
        expected = alone.fit(variance="sandwich").estimates
        for variable in ("estimate", "se"):
            assert_allclose(result[variable].sel(marker=name), expected[variable], rtol=1e-5)
    table = str(icf.scan_table(result))
    assert "OR (95% CI)" in table and "reweighted" not in table and "logarithms" not in table
    ax = icf.plot_scan(result.sel(marker=["a"]))
    assert ax.get_xlabel().startswith("Odds ratio")
    assert ax.get_ylim()[1] > -1.05 * np.log10(result["p_value"][0].item())
    tests = icf.scan(formula, sets, markers=["a", "b"], estimates=False)
    assert "hazard_ratio" in result and not {"estimate", "hazard_ratio"} & set(tests)
    assert_allclose(tests["fwer"], result["fwer"])
    assert "OR" not in str(icf.scan_table(tests))


def test_a_nested_scan_is_the_nested_model(sets):
    sampled, design = LAB.index.isin(sets.person), icf.NestedCaseControl(2, sampled="drawn")
    table = LAB.assign(drawn=sampled, v=np.where(sampled, X, np.nan))
    formula = "Surv(t, ev) ~ marker + sex"
    result = icf.scan(formula, table, design, markers=["v"])
    alone = icf.Model(formula.replace("marker", "v"), table, design).fit(variance="sandwich")
    for variable in ("estimate", "se"):
        assert_allclose(result[variable][0], alone.estimates[variable][:, :1], rtol=1e-4)


def test_what_a_paper_is_told_of_a_limit(sets):
    matched = icf.Model("case ~ log(detected(a, 0.5)) + strata(set)", sets).fit()
    assert f"In {(sets.a <= 0.5).mean():.0%} of the matched sample" in matched.methods()
    updated = fit("quantiles(log2(detected(crp, 8)), 3) | aux(crp=cheap)", cheap=np.exp(X))
    assert "crp, log2 scale, tertiles" in str(icf.regression_table(updated))
    assert "like=" not in updated.methods()


def test_an_auxiliary_that_has_no_logarithm():
    with pytest.raises(icf.DataError, match=r"in the working model.* as in aux\(name\)"):
        model("log(crp) | aux(crp=score)", score=X)
    assert "update" in fit("log(crp) | aux(score)", score=X).summary()
