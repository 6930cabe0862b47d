"""regression_table(person_time=True), against sums by hand and R."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula import combinations as c
from icformula.cli import main
from tests import features
from tests.helpers import DESIGN, quick

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

COUNTS = ["subjects", "cohort_cases", "person_time"]


def found(fit, heading):
    data = icf.regression_table(fit, person_time=True).data
    return data[data.heading == heading].dropna(subset="rate")


def by_hand(table, level, weight=1.0):
    end = table.L.where(np.isinf(table.R), (table.L + table.R) / 2)
    is_case = np.isfinite(table.R) & (table.get("cause", "ill") == "ill")
    sums = pd.DataFrame({"n": 1.0, "cases": is_case, "time": end - table.get("entry", 0)})
    return sums.astype(float).mul(weight, axis=0).groupby(level, observed=True).sum().to_numpy()


@pytest.mark.parametrize("feature", features.COUNTING)
def test_with_each_feature(feature):
    """A cheap term is counted in the cohort, and an expensive one in the weighted sample."""
    formula, table, design, keywords = features.arguments([feature])
    formula = formula.replace(" + Z", " + Z + I(Z > 0) + I(X > 0.5)", 1)
    model = icf.Model(formula, table, design, **keywords)
    fit, table = model.fit(variance="sandwich"), table.assign(sampling=model.weights)
    table = (
        table.query("family % 5 > 0") if feature == features.SUBSET else table.dropna(subset="Z")
    )
    copies = table.n if feature == c.FREQUENCY else 1.0
    cheap = table.sampling if feature == c.SUBSET_IN_SAMPLE else 1.0
    for heading, level, weight in [
        ("Z > 0", table.Z > 0, cheap * copies),
        ("X > 0.5", table.X > 0.5, table.sampling * copies),
        ("Total", table.Z > -99, cheap * copies),
    ]:
        assert_allclose(found(fit, heading)[COUNTS], by_hand(table, level, weight))
        sums = by_hand(table, level, weight * (table.w if feature == features.WEIGHTS else 1))
        assert_allclose(found(fit, heading)["rate"], sums[:, 1] / sums[:, 2])


def test_a_competing_cause_has_its_own_cases_in_the_same_time():
    formula, table, design, _ = features.arguments([c.CAUSES])
    fit = quick(formula.replace(" + Z", " + site", 1), table, design)
    other = found(fit, "other: site")
    assert (
        other["cohort_cases"].tolist()
        == (table.cause == "other").groupby(table.site).sum().tolist()
    )
    assert_allclose(other["person_time"], found(fit, "site")["person_time"])


def test_a_level_that_changes_shares_the_time_and_takes_the_case_at_the_midpoint():
    formula, table, design, keywords = features.arguments([c.HISTORY, features.ENTRY])
    fit = quick(formula, table, design, **keywords)
    starts = keywords["history"].table.query("drug == 1").t
    end = table.L.where(np.isinf(table.R), (table.L + table.R) / 2)
    treated, is_case = starts < end, np.isfinite(table.R)
    on_drug = (end - np.maximum(starts, table.entry)).clip(0).sum()
    expected = [
        [
            (starts > table.entry).sum(),
            (is_case & ~treated).sum(),
            (end - table.entry).sum() - on_drug,
        ],
        [treated.sum(), (is_case & treated).sum(), on_drug],
    ]
    assert_allclose(found(fit, "drug")[COUNTS], expected)
    assert ("", "Cases measured") in icf.regression_table(fit, person_time=True).to_frame()


def test_splitting_the_follow_up_changes_nothing(cohort):
    cohort = cohort.assign(person=cohort.index, entry=0.0)
    late = cohort.L > 0.4
    split = pd.concat([cohort[late].assign(L=0.4, R=np.inf), cohort.assign(entry=0.4 * late)])
    formula = "Surv_ic(L, R, entry=entry) ~ quantiles(X, 3) + g"
    whole, parts = quick(formula, cohort), quick(formula, split, id="person")
    for heading in ("X, tertiles", "g", "Total"):
        assert_allclose(found(parts, heading)[COUNTS], found(whole, heading)[COUNTS])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_recorded_times_agree_with_pyears(tmp_path):
    """The times are whole months, which the fit reads as intervals."""
    wilms = icf.datasets.load_wilms()
    wilms["months"] = np.ceil(12 * wilms.L)
    design = icf.CaseCohort(subcohort="subcohort", strata="local_histology")
    model = icf.Model("Surv(months, relapsed) ~ histology + stage", wilms, design)
    fit = model.fit(variance="sandwich")
    wilms.assign(w=model.weights, relapsed=1 * wilms.relapsed).to_csv(tmp_path / "wilms.csv")
    code = """library(survival); d <- read.csv("wilms.csv")
    a <- pyears(Surv(months, relapsed) ~ histology, d[d$w > 0, ], weights = w, scale = 1)
    b <- pyears(Surv(months, relapsed) ~ stage, d, scale = 1)
    write.csv(cbind(c(a$event, b$event), c(a$pyears, b$pyears)), row.names = FALSE)"""
    text = subprocess.check_output(["Rscript", "-e", code], cwd=tmp_path, text=True)
    ours = pd.concat([found(fit, "histology"), found(fit, "stage")])
    assert "read as intervals" in repr(fit).replace("\n", " ")
    assert_allclose(ours[COUNTS[1:]], pd.read_csv(io.StringIO(text)), 1e-10)


def test_the_cells(cohort):
    cohort = cohort.assign(L=365 * cohort.L, R=365 * cohort.R, X=(100 + 15 * cohort.X).round())
    model = icf.Model("Surv_ic(L, R) ~ quantiles(X, 3) + half + Z", cohort, DESIGN)
    fits = {"A": quick("Surv_ic(L, R) ~ quantiles(X, 3)", cohort), "B": model.fit(20)}
    labels = {"person_time": "Person-days", ("half", 0): "early"}
    table = icf.regression_table(fits, labels, person_time=True)
    cells, expanded = table.to_frame()[""], cohort.X.repeat(model.weights.astype(int))
    assert cells.columns.tolist() == [
        "Median",
        "Subjects",
        "Cases",
        "Person-days",
        "Rate per 10,000",
    ]
    medians = expanded.groupby(pd.qcut(expanded, 3), observed=True).median()
    assert cells["Median"].iloc[1:4].astype(float).tolist() == medians.tolist()
    n, cases, time = by_hand(cohort, cohort.half)[0]
    assert cells.loc["  early"].tolist()[1:] == [
        *(f"{count:,.0f}" for count in (n, cases, time)),
        f"{1e4 * cases / time:.1f}",
    ]
    assert [label for label in cells.index if "\u2020" in label] == ["X, tertiles\u2020"]
    assert "per 10,000 person-days" in table.notes[-2] and "midway" in table.notes[-2]
    assert "year" not in str(icf.regression_table(fits, person_time=True))


def test_models_of_different_subjects_each_have_their_counts(cohort):
    fits = [quick("Surv_ic(L, R) ~ X + g", cohort, subset=f"half == {k}") for k in (0, 1)]
    cells = icf.regression_table(fits, person_time=True).to_frame()
    for k, (_, own) in enumerate(cohort.groupby("half")):
        assert cells.loc["  b", (f"Model {k + 1}", "Cases")] == f"{by_hand(own, own.g)[1, 1]:.0f}"


def test_groups_that_the_sample_defined_are_not_redrawn_in_the_cohort(cohort):
    model = icf.Model("Surv_ic(L, R) ~ X + I(Z > Z.median())", cohort, DESIGN)
    data = icf.regression_table(model.fit(20), person_time=True).data.dropna(subset="rate")
    above = cohort.Z[model.weights > 0].median() < cohort.Z
    assert_allclose(data[COUNTS][:2], by_hand(cohort, above, model.weights))


def test_terms_without_plain_levels(cohort):
    fit = quick("Surv_ic(L, R) ~ quantiles(detected(X, -1), 3) + C(half, contr.sum) + Z", cohort)
    cells = icf.regression_table(fit, person_time=True).to_frame()[""]
    assert cells["Median"].iloc[1].startswith("\u2264") and not any(cells.loc["Z"][:5])


def test_imputed_tables_give_the_mean(cohort):
    rng = np.random.default_rng(0)
    tables = [cohort.assign(b=(cohort.Z + rng.normal(0, 0.3, 800) > 0) * 1) for _ in range(3)]
    pooled = icf.pool([quick("Surv_ic(L, R) ~ X + b", table) for table in tables])
    assert_allclose(found(pooled, "b")[COUNTS], np.mean([by_hand(t, t.b) for t in tables], 0))


def test_a_saved_fit_and_the_command_line(cohort, tmp_path, capsys):
    fit = quick("Surv_ic(L, R) ~ quantiles(X, 3) + g", cohort)
    fit.to_netcdf(tmp_path / "Fit.nc")
    flags = ["--person-time", "--label", "person_time", "Person-years"]
    assert main(["table", str(tmp_path / "Fit.nc"), *flags]) == 0
    expected = icf.regression_table({"Fit": fit}, {"person_time": "Person-years"}, person_time=True)
    assert capsys.readouterr().out == f"{expected}\n"


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_file_says_that_it_has_no_rates(version):
    fit = icf.open_fit(Path(__file__).parents[1] / "results" / f"format-{version}.nc")
    with pytest.raises(icf.UnavailableError, match="without the cohort's person-time"):
        icf.regression_table(fit, person_time=True)


def test_death_and_matched_sets_are_refused_by_name():
    formula, table, design, _ = features.arguments([c.DEATH])
    with pytest.raises(icf.UnavailableError, match="person_time= cannot be combined with exit="):
        icf.regression_table(quick(formula, table, design), person_time=True)
    advised = quick(formula.replace(", exit=exit, died=died", ""), table, design)
    assert found(advised, "Total")["cohort_cases"].item() == np.isfinite(table.R).sum()
    sets = quick("case ~ Z + strata(family)", table.assign(case=table.person % 2), None)
    with pytest.raises(icf.UnavailableError, match="cannot be combined with the matched"):
        icf.regression_table(sets, person_time=True)
