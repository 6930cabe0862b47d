"""Digits, the counts and overall row of a subgroup forest, and the histogram under a curve."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.presentation.numbers import even_digits, format_ratio, ratio_decimals
from tests.helpers import DESIGN, quick


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[4.309, 3.229, 5.75], [1.047, 1.0, 1.097]], ["4.31 (3.23, 5.75)", "1.05 (1.00, 1.10)"]),
        ([[2, 1, 4], [1.004, 1.001, 1.007]], ["2.000 (1.000, 4.000)", "1.004 (1.001, 1.007)"]),
        ([[2, 1, 4], [1.00004, 1, 1.00008]], ["2.00 (1.00, 4.00)", "1.00004 (1.00000, 1.00008)"]),
        ([[0.03, 0.002, 0.45], [2, np.nan, np.nan]], ["0.03 (2.0e-03, 0.45)", "2.00 (withheld)"]),
    ],
)
def test_a_column_of_ratios_shares_its_decimals(rows, expected):
    assert [format_ratio(np.array(row), decimals=ratio_decimals(rows)) for row in rows] == expected


def test_summaries_tables_and_forests_all_do(cohort):
    fit = quick("Surv_ic(L, R) ~ X + I(30 * Z) + g", cohort)
    forest = " ".join(text.get_text() for text in fit.plot_forest().texts)
    for text in (repr(fit.summary()), str(icf.regression_table(fit)), forest):
        assert {len(decimals) for decimals in re.findall(r"\.(\d+) \(", text)} == {3}


@pytest.mark.parametrize(
    "make",
    [
        lambda z: 28 + 5 * z,
        lambda z: z,
        lambda z: np.exp(2 * z).round(2) + 0.01,
        lambda z: (28 + 5 * z).round(1).astype("float32"),
        lambda z: (3 * z).round() / 3,
        lambda z: 50_000 + 9000 * z,
        lambda z: 1e-6 * (5 + z),
    ],
)
@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
def test_cut_points_have_even_digits_and_divide_the_data_as_the_model_does(cohort, make):
    cohort = cohort.assign(v=make(cohort.Z))
    model = icf.Model("Surv_ic(L, R) ~ quantiles(v, 4)", cohort)
    columns = icf.cohort_table(model, "g", by="quantiles(v, 4)").to_frame().columns[1:]
    cuts = [re.findall(r"[-\d.]+", title)[-1] for title, _ in columns[:-1]]
    assert len({len(cut.partition(".")[2]) for cut in cuts}) == 1
    as_read = cohort.v.astype(str).astype(float)
    sizes = np.bincount(np.searchsorted(list(map(float, cuts)), as_read))
    assert [f"n = {size}" for size in sizes] == [size for _, size in columns]


def test_the_cut_points_of_an_earlier_file_are_padded():
    assert even_digits([25.61, 32.823, -0.0, 40.0]) == ["25.610", "32.823", "0.000", "40.000"]


@pytest.mark.parametrize(
    ("terms", "by"), [("X * g", "g"), ("X * C(site)", "site"), ("X:strata(site)", "site")]
)
def test_a_subgroup_forest_has_its_cases_and_an_overall_row(cohort, terms, by):
    cohort["site"] = 1 + cohort.index % 3
    fit = quick(f"Surv_ic(L, R) ~ {terms} + Z", cohort)
    ax = fit.plot_effects("X", 1, reference=0, by=by)
    cases = np.isfinite(cohort.R).groupby(cohort[by]).sum().tolist()
    texts = [text.get_text() for text in ax.texts]
    assert texts[: len(cases) + 2] == ["Cases", *map(str, [*cases, sum(cases)])]
    logs = np.log(fit.effects("X", 1, reference=0, by=by).isel(value=0))
    mean = np.average(logs["estimate"], weights=(logs["upper"] - logs["lower"]) ** -2)
    assert texts[-1].startswith(f"{np.exp(mean):.2f} (")
    assert ax.get_yticklabels()[-1].get_text().startswith("Overall")


def test_the_overall_row_is_near_the_fit_without_the_interaction(cohort):
    plain, fit = (quick(f"Surv_ic(L, R) ~ X {sign} half + Z", cohort) for sign in "+*")
    attrs = fit.effects("X", 1, reference=0, by="half", at={"half": [0]}).attrs
    limits = np.log([attrs["overall_lower"][0], attrs["overall_upper"][0]])
    assert_allclose(limits, plain.confint().loc["X"], atol=0.25 * plain.se["X"])


@pytest.mark.parametrize(("terms", "by"), [("X * Z", "Z"), ("X:half + half", "half")])
def test_there_is_no_overall_row_without_subgroups_that_each_have_an_effect(cohort, terms, by):
    ax = quick(f"Surv_ic(L, R) ~ {terms}", cohort).plot_effects("X", 1, reference=0, by=by)
    assert not any("Overall" in label.get_text() for label in ax.get_yticklabels())


def test_the_histogram_is_the_cohorts_and_is_saved(cohort, tmp_path):
    model = icf.Model("Surv_ic(L, R) ~ rcs(X, 3) + Z", cohort, DESIGN)
    model.fit(variance="sandwich").to_netcdf(tmp_path / "fit.nc")
    (strip,) = icf.open_fit(tmp_path / "fit.nc").plot_effects("X").child_axes
    expanded = cohort.X.repeat(model.weights.astype(int))
    for bar in strip.patches:
        share = expanded.between(bar.get_x(), bar.get_x() + bar.get_width()).mean()
        assert bar.get_height() == pytest.approx(100 * share, abs=0.051)
    assert sum(bar.get_height() for bar in strip.patches) == pytest.approx(100, abs=1)


def test_an_earlier_file_has_a_curve_without_a_histogram():
    fit = icf.open_fit(Path(__file__).parents[1] / "results" / "format-2-tamed.nc")
    ax = fit.plot_effects("X")
    assert len(ax.lines[0].get_xdata()) > 50 and not ax.child_axes


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("log2(m)", "m, per doubling"),
        ("center(log10(m))", "m, per tenfold rise"),
        ("per_sd(log2(m))", "m, log2 scale, per SD ("),
        ("cut(log2(m), c(-Inf, 0, 1, Inf))", "m, log2 scale"),
        ("quantiles(I(m / 10), 3)", "m, in units of 10, tertiles"),
        ("rcs(log2(m), 3)", "m, log2 scale, spline"),
    ],
)
def test_only_the_outermost_call_says_what_a_ratio_compares(cohort, term, label):
    model = icf.Model(f"Surv_ic(L, R) ~ {term}", cohort.assign(m=2**cohort.Z))
    first = icf.regression_table(model.fit(variance="sandwich")).to_frame().index[0]
    assert first.startswith(label) and first.count("per") == label.count("per")


def test_groups_that_ties_make_unequal_are_pointed_out(cohort):
    table = cohort.assign(m=np.maximum(np.arange(800), 319))  # 40% have the lowest value
    with pytest.warns(icf.IcformulaWarning, match="unequal, with 40%, 10%, 25%, 25% of"):
        fit = icf.Model("Surv_ic(L, R) ~ quantiles(m, 4)", table).fit(variance="sandwich")
    assert any("40%, 10%, 25%, 25%" in note for note in icf.regression_table(fit).notes)
