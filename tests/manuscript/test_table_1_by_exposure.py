import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests import features
from tests.helpers import DESIGN, FORMULA


def means(table, variable):
    return table.data.query("variable == @variable and level == ''")["mean"].to_numpy()


def test_an_expensive_exposure_gives_the_table_of_the_expanded_sample(cohort):
    cohort["holes"] = cohort.Z.mask(cohort.index % 9 == 0)
    model = icf.Model(FORMULA, cohort, DESIGN)
    table = icf.cohort_table(model, ["Z", "X", "g", "holes"], by="quantiles(X,5)")
    expanded = cohort.loc[cohort.index.repeat(model.weights.astype(int))]
    groups = expanded.groupby(pd.qcut(expanded.X, 5).to_numpy())
    assert_allclose(means(table, "Z"), [cohort.Z.mean(), *groups.Z.mean()])
    assert_allclose(means(table, "X"), [expanded.X.mean(), *groups.X.mean()])
    cells = table.to_frame()
    assert [size for _, size in cells.columns[1:]] == [f"n \u2248 {n}" for n in groups.size()]
    assert cells.loc["  a"].tolist()[1:] == [f"{(own.g == 'a').mean():.1%}" for _, own in groups]
    assert cells.loc["  Missing, n"].tolist()[1:] == [
        f"\u2248{own.holes.isna().sum()}" for _, own in groups
    ]
    assert cells.loc["Subjects measured"].tolist()[1:] == [
        str(g.index.nunique()) for _, g in groups
    ]


def test_a_cheap_exposure_is_counted_and_its_gaps_get_a_column(cohort):
    cohort["b"] = cohort.half.mask(cohort.index % 10 == 0)
    model = icf.Model(FORMULA, cohort, DESIGN)
    table = icf.cohort_table(model, labels={("b", 1): "late"}, by="b")
    assert table.to_frame().columns.tolist() == [
        *[("Cohort", "n = 800"), ("b: 0", "n = 360"), ("late", "n = 360"), ("Missing", "n = 80")]
    ]
    expanded = cohort.loc[cohort.index.repeat(model.weights.astype(int))]
    assert_allclose(means(table, "Z")[1:], cohort.groupby("b", dropna=False).Z.mean())
    assert_allclose(means(table, "X")[1:], expanded.groupby("b", dropna=False).X.mean())


def test_a_level_with_few_sampled_non_cases_gets_a_footnote(cohort):
    cohort = cohort.assign(site=np.where(cohort.index < 12, "small", "large"), ill=cohort.R < 9)
    model = icf.Model(FORMULA, cohort, DESIGN)
    assert "'small' rest on under" in icf.cohort_table(model, "X", by="site").notes[-1]
    assert "rest on" not in str(icf.cohort_table(model, "Z", by="site"))
    assert "rest on" not in str(icf.cohort_table(model, "X", by="ill"))


def test_an_exposure_of_the_subcohort_alone_is_reweighted_to_the_cohort(cohort):
    cohort["high"] = (cohort.X > 0).where(cohort.subcohort)
    model = icf.Model(FORMULA, cohort, icf.CaseCohort(subcohort="subcohort"))
    members, is_case = cohort[cohort.subcohort], np.isfinite(cohort.R)
    weights = is_case[cohort.subcohort].map(
        is_case.value_counts() / is_case[cohort.subcohort].value_counts()
    )
    expected = (members.Z * weights).groupby(members.high).sum() / weights.groupby(
        members.high
    ).sum()
    assert_allclose(means(icf.cohort_table(model, "Z", by="high"), "Z")[1:], expected)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("feature", features.COUNTING)
def test_with_each_feature(feature):
    formula, table, design, keywords = features.arguments([feature])
    model = icf.Model(formula, table, design, **keywords)
    weights = model.weights * table.get(keywords.get("frequency") or keywords.get("weights"), 1)
    expected = (table.Z * weights).groupby(table.X > 0).sum() / weights.groupby(table.X > 0).sum()
    assert_allclose(means(icf.cohort_table(model, "Z", by="I(X > 0)"), "Z")[1:], expected)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize(
    "term",
    [
        *("quantiles(X, 3)", "quantiles(Z, 3, by=half)", "quantiles(detected(X, -1), 3)"),
        *("cut(Z, c(-9, 0, 1, 9))", "I(Z > Z.median())"),
    ],
)
def test_the_groups_are_those_of_the_model_even_in_a_subset(cohort, term):
    model = icf.Model(f"Surv_ic(L, R) ~ {term} + I(X^2)", cohort, DESIGN, subset="g != 'a'")
    rates = icf.regression_table(model.fit(variance="sandwich"), person_time=True).data
    rates = rates.dropna(subset="rate")[:-1]
    columns = icf.cohort_table(model, "Z", by=term).to_frame().columns[1:]
    assert [int(size[4:]) for _, size in columns] == rates["subjects"].round().tolist()
    assert all(level in title for level, (title, _) in zip(rates["level"], columns, strict=True))


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("X", r"as in quantiles\(X, 5\)"),
        ("subcohort", "part of the design"),
        ("g + half", "one column or one term"),
        (["g"], "one column or one term"),
        ("rcs(X, 3)", "several columns"),
        ("quantiles(x, 3)", "no such column"),
        ("quantiles(detected(X, 0), 3)", "only if the model's formula"),
    ],
)
def test_what_gives_no_columns_is_refused(cohort, by, message):
    with pytest.raises(icf.IcformulaError, match=message):
        icf.cohort_table(icf.Model(FORMULA, cohort, DESIGN), by=by)


@pytest.mark.parametrize("response", ["case", "Surv(time, case)"])
def test_matched_sets_are_not_called_a_cohort(cohort, response):
    sets = cohort.assign(set=cohort.index // 4, case=cohort.index % 4 == 0, time=1.0)
    model = icf.Model(f"{response} ~ Z + strata(set)", sets)
    cells = icf.cohort_table(model).to_frame()
    assert cells.columns.tolist() == [
        *[("Matched sample", "n = 800"), ("Controls", "n = 600"), ("Cases", "n = 200")]
    ]
    assert cells.index.tolist() == ["Z, mean (SD)"]


def test_the_command_line(cohort, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort.to_csv("cohort.csv", index=False)
    command = ["describe", "cohort.csv", FORMULA, "--q-s", "0.2", "--subcohort", "subcohort"]
    flags = "--by quantiles(X,3) --variables Z half --median Z --level-label half 0 early -o t.md"
    assert main([*command, *flags.split()]) == 0
    model, labels = icf.Model(FORMULA, cohort, DESIGN), {("half", 0): "early"}
    expected = icf.cohort_table(model, ["Z", "half"], labels, by="quantiles(X, 3)", median="Z")
    assert capsys.readouterr().out == f"{expected}\n"
    assert (tmp_path / "t.md").read_text() == expected.to_markdown()
    assert main([*command, "--csv"]) == 0
    assert capsys.readouterr().out == icf.cohort_table(model).to_csv()
    assert main([*command, "-o", "cohort.csv"]) == 1
