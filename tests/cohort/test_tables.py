"""Users' tables: the forms that must work, and the contents that must be refused."""

import numpy as np
import pandas as pd
import pytest

import icformula as icf
from tests.helpers import DESIGN, FORMULA, assert_same_fit, quick

WITH_FACTORS = "Surv_ic(L, R) ~ X + Z + g + C(half) | aux(Xstar)"

FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype(
        {"g": pd.CategoricalDtype(list("abcdz")), "half": "category", "subcohort": "category"}
    ),
    "duplicate labels": lambda d: d.set_axis(["same"] * len(d)),
    "reversed labels": lambda d: d.set_axis(d.index[::-1]),
    "multi-index": lambda d: d.set_index(["g", "half"], drop=False),
    "yes and no": lambda d: d.assign(subcohort=np.where(d.subcohort, ["YES", "yes"] * 400, " No")),
    "dict": lambda d: d.to_dict("list"),
    "xarray": lambda d: d.to_xarray(),
    "polars": lambda d: pytest.importorskip("polars").from_pandas(d),
    "lazy polars": lambda d: (
        pytest.importorskip("polars").from_pandas(d.astype({"g": "category"})).lazy()
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_fit(cohort, form):
    table = FORMS[form](cohort)
    fit, expected = quick(WITH_FACTORS, table), quick(WITH_FACTORS, cohort)
    assert fit.coef.index.equals(expected.coef.index)
    assert_same_fit(fit, expected)
    assert fit.influence(data=table).shape == (800, 6)


def test_the_table_is_never_changed_and_later_changes_are_not_seen(cohort):
    before = cohort.copy(deep=True)
    model = icf.Model(WITH_FACTORS, cohort, DESIGN)
    first = model.fit(80, keep_data=True)
    pd.testing.assert_frame_equal(cohort, before)
    cohort.loc[:, ["Z", "R"]] = 0.0
    assert model.fit(80, keep_data=True).datatree.identical(first.datatree)


def test_yes_and_no_in_any_case_are_two_levels(cohort):
    data = cohort.assign(smokes=np.where(cohort.half, ["Yes", "YES"] * 400, ["no", "No"] * 400))
    fit = quick("Surv_ic(L, R) ~ X + smokes", data)
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ X + half", data))
    data["smokes"] = np.where(data.half, "Yes", "no")
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ X + smokes", data))


def test_one_cluster_is_refused(cohort):
    with pytest.raises(icf.DataError, match="1 independent subjects"):
        quick("Surv_ic(L, R) ~ Z + cluster(one)", cohort.assign(one=1), None)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_stray_text_never_makes_a_factor(cohort, dtype):
    text = cohort.Z.round(1).astype(str).where(~cohort.index.isin([3, 9]), "<0.5").astype(dtype)
    with pytest.raises(icf.DataError, match=r"'Z' looks numeric, but holds '<0.5' in"):
        quick(FORMULA, cohort.assign(Z=text))


def test_numbers_as_text_must_be_declared(cohort):
    data = cohort.assign(site=["01", "02"] * 400)
    with pytest.raises(icf.DataError, match=r"numbers stored as text.*C\(site\)"):
        quick("Surv_ic(L, R) ~ X + site", data)
    assert "C(site)[T.02]" in quick("Surv_ic(L, R) ~ X + C(site)", data).coef


def test_missing_cheap_covariates_are_an_error_by_default(cohort):
    cohort.loc[[17, 240, 301, 500], "Z"] = np.nan
    message = (
        r"'Z' is missing in 4 of 800 rows \(first: 17, 240, 301\), but the working model needs it "
        r'for the whole cohort. Fill it in, pass missing="drop", or name it in expensive=.'
    )
    with pytest.raises(icf.DataError, match=message):
        icf.Model(FORMULA, cohort, DESIGN)


def test_dropping_removes_subjects_from_both_phases_and_says_why(cohort):
    cohort.loc[:29, "Z"], cohort.loc[25:39, "Xstar"] = np.nan, np.nan
    with pytest.warns(icf.IcformulaWarning, match="Dropped 40 of 800 subjects"):
        fit = quick(FORMULA, cohort, missing="drop")
    assert_same_fit(fit, quick(FORMULA, cohort.loc[40:]))
    assert fit.datatree.attrs["dropped_subjects"] == 40
    assert (
        "'Z' is missing in 30 of 800" in fit.notes[0] and "'Xstar' is missing in 15" in fit.notes[0]
    )
    assert len(fit.influence(data=cohort)) == 760


def test_dropping_takes_all_of_a_subjects_rows(cohort):
    twice = pd.concat([cohort, cohort]).rename_axis("id").reset_index()
    twice.loc[0, "Z"] = np.nan
    model = icf.Model("Surv_ic(L, R) ~ X + Z + cluster(id)", twice, DESIGN, missing="drop")
    assert "799 subjects" in repr(model) and "1,598 rows" in repr(model)


def spoil(data):
    case, rare = np.isfinite(data.R), data.index % 40 == 0
    return data.assign(
        one=7.1,
        word="same",
        total=data.Z + 2 * data.half + 1,
        spared=data.g.mask(~case & (data.g == "d"), "spared"),
        unseen=data.g.mask(~data.sampled & rare, "rare"),
        huge=data.Z.mask(data.index == data.index[case][0], np.inf),
        id=data.index,
        when=pd.Timestamp("2020-01-01"),
        lists=[[1, 2]] * len(data),
        bins=data.index % 150,
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("one", "'one' is constant in the sample.*Drop it"),
        ("word", "'word' is constant"),
        ("half + strata(half)", "'half' is constant within each stratum"),
        ("Z + half + total", "'total' is collinear with 'Z', 'half'"),
        ("spared", r"Level 'spared' of 'spared' has no cases.*Merge it"),
        ("unseen", r"Level 'rare' of 'unseen', in \d+ of 800 rows.*absent from the sample"),
        ("huge", r"'huge' is infinite or undefined in 1 of \d+ rows"),
        ("log(Z)", r"'log\(Z\)' is infinite or undefined in \d+ of"),
        ("cut(Z, c(0, 1, 9))", r"has no level in \d+ of"),
        ("C(g, levels=['a', 'b'])", "outside of the nominated levels"),
        ("C(id)", r"'C\(id\)' is a factor with 800 levels; the limit is 200"),
        ("strata(bins)", "strata, each with its own baseline; the limit is 100"),
        ("C(bins):C(id % 149)", "the limits are 1,000 columns"),
        ("lists", "'lists' holds lists"),
        ("when", "'when' holds dates"),
    ],
)
def test_bad_covariates(cohort, terms, message):
    with pytest.raises((icf.DataError, icf.FormulaError), match=message):
        icf.Model(f"Surv_ic(L, R) ~ X + {terms}", spoil(cohort), DESIGN)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: "cohort.csv", "use icformula.read_data"),
        (lambda d: d.head(0), "no rows"),
        (lambda d: pd.concat([d, d.Z], axis=1), "2 columns are named 'Z'"),
    ],
)
def test_bad_tables(cohort, make, message):
    with pytest.raises(icf.DataError, match=message):
        icf.Model(FORMULA, make(cohort), DESIGN)


def test_only_holes_that_matter_drop_a_subject(cohort):
    data = cohort.assign(Z=cohort.Z.where(cohort.sampled | (cohort.g != "a")))
    data.loc[0, "Xstar"] = np.nan
    model = icf.Model("Surv_ic(L, R) ~ X + Z | working(Xstar)", data, DESIGN, missing="drop")
    assert "Dropped 1 of 800" in repr(model)
