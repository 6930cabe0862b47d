import io
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from icformula.manuscript.table import Row
from icformula.presentation.numbers import format_p
from tests.helpers import DESIGN, FORMULA, quick

SUBCOHORT = icf.CaseCohort(subcohort="subcohort")
NAMES = [
    "=cmd()",
    "<b>x</b> &amp; y",
    "[a|b]_c_ *d* $e$",
    r"\input{f} 5% #1 ~^",
    "IL-1\u03b2 \u2265 2",
]


@pytest.fixture(scope="module")
def models():
    wilms = icf.datasets.load_wilms()
    with pytest.warns(icf.IcformulaWarning, match="There is no update"):
        crude = quick("Surv(L, relapsed) ~ histology", wilms, SUBCOHORT)
    adjusted = quick("Surv(L, relapsed) ~ histology + stage + I(age / 5)", wilms, SUBCOHORT)
    return {"Crude": crude, "Adjusted": adjusted}


@pytest.fixture(scope="module")
def awkward():
    cohort = icf.simulate(800, seed=11)
    cohort["g"] = pd.Categorical.from_codes(cohort.index % 5, NAMES)
    fit = quick("Surv_ic(L, R) ~ X + g", cohort)
    return icf.regression_table(
        {NAMES[0]: fit, NAMES[3]: fit}, {"X": "two\nlines"}, caption=NAMES[1]
    )


def test_nested_models_side_by_side(models, wilms):
    labels = {"age": "Age", ("stage", "I"): "Stage I", "stage[T.II]": "Stage II"}
    cells = icf.regression_table(models, labels).to_frame()
    assert cells.index[:9].tolist() == [
        *("histology", "  favourable", "  unfavourable", "stage", "  Stage I", "  Stage II"),
        *("  III", "  IV", "Age, per 5"),
    ]
    assert cells["", "Cases"].iloc[4:8].tolist() == list(
        map(str, wilms.groupby("stage", observed=True).relapsed.sum())
    )
    assert cells.loc["  Stage I"].tolist()[1:] == ["", "", "1 (reference)", ""]
    for name, fit in models.items():
        ends = np.exp([fit.coef.iloc[0], *fit.confint().iloc[0]])
        assert cells.loc["  unfavourable", name].tolist() == [
            "{:.2f} ({:.2f} to {:.2f})".format(*ends),
            "<0.001",
        ]
    assert cells.loc["Estimator"].tolist() == ["", "IPW", "", "Update", ""]


def test_hidden_terms_go_into_a_note(models):
    table = icf.regression_table(models, terms="histology", estimator="ipw", level=0.9)
    assert table.notes[-1] == "Adjusted: also adjusted for stage; age, per 5."
    expected = np.exp(models["Adjusted"].confint(0.9, estimator="ipw").iloc[0])
    assert_allclose(table.data.iloc[-1][["lower", "upper"]].astype(float), expected)
    with pytest.raises(icf.ArgumentError, match="Did you mean 'stage'"):
        icf.regression_table(models, terms="Stage")


def test_rows_are_shared_only_if_they_mean_the_same(cohort):
    terms = "Surv_ic(L, R) ~ quantiles(X, 3) + rcs(Z, 3)"
    fits = [
        quick(terms, cohort),
        quick(terms, cohort.assign(X=cohort.X + 9), subset="g != 'a'", family="po"),
    ]
    table = icf.regression_table(fits)
    cells = table.to_frame()
    assert sum(label.startswith("  Q") for label in cells.index) == 6
    assert cells.columns[3:].tolist() == [("Model 2", own) for own in ("Cases", "OR (95% CI)", "p")]
    tests = table.data.query("model == 'Model 1'").set_index("level")["p_value"]
    assert tests["p for trend"] == fits[0].test_trend().p_value.item()
    assert tests["p for non-linearity"] == fits[0].test_nonlinearity().p_value.item()


@pytest.mark.parametrize(
    "terms", ["X * g", "C(g, contr.sum) + X:Z", "g * C(half) + X", "X:strata(half)"]
)
def test_every_coefficient_has_one_row(cohort, terms):
    fit = quick(f"Surv_ic(L, R) ~ {terms} | aux(Xstar)", cohort)
    found = icf.regression_table(fit).data.dropna(subset="term").set_index("term")["ratio"]
    assert_allclose(found[fit.coef.index], np.exp(fit.coef))


def test_a_file_of_format_version_1():
    fit = icf.open_fit(Path(__file__).parents[1] / "results" / "format-1.nc")
    assert "1 (reference)" in icf.regression_table(fit).to_markdown() and fit.nobs == 1007


def test_p_values_as_journals_print_them():
    found = map(format_p, [0.0004, 0.0042, 0.031, 0.0496, 0.052, 0.5, 0.996, np.nan])
    assert list(found) == ["<0.001", "0.004", "0.03", "0.050", "0.052", "0.50", ">0.99", ""]


def text_of(html):
    parser, found = HTMLParser(), []
    parser.handle_data = found.append
    parser.feed(html)
    return "".join(found)


def test_names_stay_text_in_html_and_markdown(awkward):
    assert all(name in text_of(awkward.to_html()) for name in [*NAMES, "two lines"])
    markdown = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable("table")
    rendered = markdown.render(awkward.to_markdown())
    assert all(name in text_of(rendered) for name in NAMES)
    assert rendered.count("<tr>") == 1 + len(awkward.to_frame())


LIKE_BLOCKS = [
    *[">65 years", "# cases", "- men", "+ statins", "1. Crude", "2) Full", "---", "    deep"],
    *[
        "(a) Crude",
        "a. Crude",
        "iv) Full",
        "Table: men",
        ": men",
        "~~~",
        "[1]: x",
        "<div>",
        "% fat",
    ],
]


@pytest.mark.parametrize("reader", ["markdown-it", "pandoc"])
def test_no_start_of_a_note_title_or_cell_becomes_markup(reader):
    rows = [Row(text, [text]) for text in LIKE_BLOCKS]
    table = icf.ManuscriptTable([("# Model", "")], rows, LIKE_BLOCKS, pd.DataFrame(), " >65 ")
    if reader == "pandoc":
        if not shutil.which("pandoc"):
            pytest.skip("needs pandoc")
        command = ["pandoc", "--from", "markdown-smart", "--wrap", "none"]
        rendered = subprocess.check_output(command, input=table.to_markdown(), text=True)
    else:
        markdown = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable("table")
        rendered = markdown.render(table.to_markdown())
    expected = [text.strip() for text in LIKE_BLOCKS]
    paragraphs, cells = (re.findall(f"<{tag}\\b.*?>(.*)</{tag}>", rendered) for tag in ("p", "td"))
    assert paragraphs[0] == "<strong>&gt;65</strong>"
    assert list(map(unescape, paragraphs[1:])) == list(map(unescape, cells[1::2])) == expected


def test_latex_takes_no_label_for_an_argument():
    rows = [Row(text, ["1"]) for text in ["first", " [0, 5)", "*", "why?`"]]
    latex = icf.ManuscriptTable([("Model", "")], rows, [], pd.DataFrame(), "").to_latex()
    assert "\n{} [0, 5) &" in latex and "\n{}* &" in latex and "?`" not in latex


def test_names_stay_text_in_csv_and_word(awkward, tmp_path):
    cells = pd.read_csv(io.StringIO(awkward.to_csv()), header=None, dtype=str)
    assert cells[0][3:8].tolist() == [f"'{NAMES[0]}", *NAMES[1:]] and cells[2][0].startswith(
        "'=cmd"
    )
    docx = pytest.importorskip("docx")
    awkward.save(tmp_path / "table.docx")
    rows = [
        [cell.text for cell in row.cells]
        for row in docx.Document(tmp_path / "table.docx").tables[0].rows
    ]
    assert [row[0] for row in rows[4:9]] == NAMES
    assert [row[1:] for row in rows[2:]] == awkward.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_the_latex_compiles(awkward, tmp_path, packages):
    text = awkward.to_latex(tmp_path / "table.tex")
    assert text.isascii() and r"\input{f}" not in text and r"5\% \#1" in text
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    document = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(document + r"\input{table}\end{document}")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        input="",
    )
    assert run.returncode == 0, run.stdout


def test_the_command_line(models, tmp_path, capsys):
    for name, fit in models.items():
        fit.to_netcdf(tmp_path / f"{name}.nc")
    files = [str(tmp_path / f"{name}.nc") for name in models]
    assert main(["table", *files, "--label", "age", "Age", "-o", str(tmp_path / "t.md")]) == 0
    expected = icf.regression_table(models, {"age": "Age"})
    assert capsys.readouterr().out == f"{expected}\n"
    assert (tmp_path / "t.md").read_text() == expected.to_markdown()


def figures(table, variable):
    return table.data.query("variable == @variable and level != 'Missing, n'").set_index("group")


def test_table_1_is_exact_for_cheap_variables_and_weighted_for_expensive_ones(cohort):
    cohort["other"], cohort["zeros"] = 2 * cohort.X, (2 * cohort.X).fillna(0)
    model = icf.Model(FORMULA, cohort, DESIGN)
    table = icf.cohort_table(model, ["Z", "X", "other", "zeros", "g"], median=["Z"])
    cases, members = cohort[np.isfinite(cohort.R)], cohort[cohort.subcohort]
    assert_allclose(
        figures(table, "Z")["median"], [own.Z.median() for own in (cohort, members, cases)]
    )
    expanded = cohort.X.repeat(model.weights.astype(int))
    for name, factor in [("X", 1), ("other", 2), ("zeros", 2)]:
        expected = [[own.mean(), own.std()] for own in (expanded, members.X, cases.X)]
        assert_allclose(figures(table, name)[["mean", "sd"]], factor * np.array(expected))
    cells = table.to_frame()
    assert [label.endswith("\u2020") for label in cells.index[:4]] == [False, True, True, True]
    assert cells.loc["  a", ("Cohort", "n = 800")] == "200 (25.0)"


def test_table_1_of_wilms_is_near_the_whole_cohorts(wilms):
    model = icf.Model(
        "Surv(L, relapsed) ~ histology + C(trial)", icf.datasets.load_wilms(), SUBCOHORT
    )
    table = icf.cohort_table(model)
    found = figures(table, "histology").query("level == 'unfavourable'")["percent"]
    assert found["Cohort"] == pytest.approx(
        100 * (wilms.histology == "unfavourable").mean(), abs=1.5
    )
    assert table.to_frame().loc["  unfavourable"].tolist()[1:] == ["78 (11.7)", "194 (34.0)"]


def test_an_assay_of_the_subcohort_alone_and_missing_values(cohort):
    cohort["assay"], cohort["holes"] = (
        cohort.X.where(cohort.subcohort),
        cohort.Z.mask(cohort.index < 30),
    )
    model = icf.Model(FORMULA, cohort, icf.CaseCohort(subcohort="subcohort"), subset="g != 'a'")
    table, own = icf.cohort_table(model, ["assay", "holes"]), cohort[cohort.g != "a"]
    is_case = np.isfinite(own.R)
    expected = np.average(
        own.assay.groupby(is_case).mean(), weights=model.weights.groupby(is_case).sum()
    )
    assert figures(table, "assay")["mean"]["Cohort"] == pytest.approx(expected)
    assert figures(table, "holes")["mean"]["Cohort"] == pytest.approx(own.holes.mean())
    assert table.to_frame().iloc[-1, 0] == str(own.holes.isna().sum())


def test_table_1_points_out_codes_and_refuses_what_it_cannot_describe(cohort, fit):
    model = icf.Model(
        FORMULA, cohort.assign(bmi=(25 + cohort.Z).mask(cohort.index < 9, 999)), DESIGN
    )
    with pytest.warns(icf.IcformulaWarning, match="'bmi' is 999 in 9 of 800"):
        icf.cohort_table(model, "bmi")
    with pytest.raises(icf.DataError, match="'R' is infinite"):
        icf.cohort_table(model, "R")
    with pytest.raises(icf.ArgumentError, match="needs the Model"):
        icf.cohort_table(fit)


def test_an_assay_of_one_sex_describes_that_sex(cohort):
    """The others are no lost assays, though they hold most of the cases."""
    cohort["assay"] = cohort.X.where(cohort.Z < 0)
    model = icf.Model(FORMULA, cohort, DESIGN)
    expanded = cohort.assay.repeat(model.weights.astype(int))
    assert figures(icf.cohort_table(model, "assay"), "assay")["mean"]["Cohort"] == pytest.approx(
        expanded.mean()
    )
    fit, plain = (
        quick(f"Surv_ic(L, R) ~ {t} + Z", cohort, subset="Z < 0")
        for t in ("per_sd(assay)", "assay")
    )
    assert fit.coef.iloc[0] / plain.coef.iloc[0] == pytest.approx(expanded.std())


def test_the_designs_own_columns_are_counted(cohort):
    table = icf.cohort_table(icf.Model(FORMULA, cohort, DESIGN), ["subcohort", "sampled"])
    found = table.data.query("group == 'Cohort' and level == '1'")["count"]
    assert found.tolist() == [cohort.subcohort.sum(), cohort.sampled.sum()]


def test_weights_of_another_population_get_a_warning(cohort):
    cohort["w"] = 1.0 * cohort.sampled
    design = icf.TwoPhase(weights="w")
    with pytest.warns(icf.IcformulaWarning, match="weighted sample, and not the table"):
        icf.cohort_table(icf.Model(FORMULA, cohort, design))
    with pytest.warns(icf.IcformulaWarning, match="weighted sample, and not the table"):
        icf.turnbull("Surv_ic(L, R) ~ 1", cohort, design)


def test_printed_cut_points_divide_the_data_as_the_groups_do(cohort):
    cohort["height"] = (170 + 9 * cohort.Z).round(1)
    cells = icf.regression_table(
        quick("Surv_ic(L, R) ~ quantiles(height, 4)", cohort, None)
    ).to_frame()
    cuts = [float(label.rpartition(" ")[2].strip("(\u2264)")) for label in cells.index[1:4]]
    groups = np.searchsorted(cuts, cohort.height[np.isfinite(cohort.R)])
    assert cells.iloc[1:5, 0].tolist() == list(map(str, np.bincount(groups)))


@pytest.mark.parametrize(
    "term", ["relevel(quantiles(X, 3), 'Q3')", "C(quantiles(X, 3), contr.treatment('Q3'))"]
)
def test_another_reference_group(cohort, term):
    fit, plain = (quick(f"Surv_ic(L, R) ~ {own} + Z", cohort) for own in (term, "quantiles(X, 3)"))
    cells = icf.regression_table(fit).to_frame()
    assert cells.iloc[3, 1] == "1 (reference)" and cells.index[4] == "  p for trend"
    assert_allclose(fit.test_trend(), plain.test_trend(), 1e-5)
    assert_allclose(
        fit.effects("X")["estimate"],
        plain.effects("quantiles(X, 3)", reference="Q3")["estimate"],
        1e-6,
    )


def test_rs_operators_in_labels(cohort):
    fit = quick("Surv_ic(L, R) ~ X + I(g %in% c('a', 'b')) + I(!half)", cohort)
    assert icf.regression_table(fit).to_frame().index[1:3].tolist() == [
        "g in {'a', 'b'}",
        "not half",
    ]
    assert icf.regression_table(fit, {"I(!half)": "Early"}).to_frame().index[2] == "Early"
