"""An expression in R's spelling gives R's column, or is refused."""

import json
import re
import shutil
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cohort.arguments import RowArguments
from icformula.formula.earlier_rules import EARLIER_RULES
from icformula.formula.encoding import build_matrix
from icformula.formula.execution import run
from tests.formula import earlier_fits
from tests.formula.r_expressions import (
    columns_by_r,
    compare_with_r,
    subset_column,
    table,
    term_columns,
)
from tests.helpers import assert_same_fit, quick


@pytest.fixture
def frame():
    frame = table(seed=0).assign(
        band=np.resize(["<50", "50-60", ">60"], 24),
        answer=np.resize(["Yes", "yes", "no"], 24),
        decimal=pd.Categorical(np.resize(["1.0", "4.0"], 24)),
    )
    return frame.assign(visit=frame.visit.dt.tz_localize("Europe/Berlin"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_random_expressions_give_rs_columns():
    verdicts = compare_with_r(seed=1, size=500)
    assert [code for code, verdict in verdicts if verdict == "different"] == []
    counts = Counter(verdict for _, verdict in verdicts)
    assert counts["equal"] > 200
    assert counts["refused"] < 0.1 * counts["equal"]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("stage != 4", lambda d: d.stage != "4"),
        ("text_code != 4", lambda d: d.text_code != "4"),
        ("count != '4'", lambda d: d["count"] != 4),
        ("stage.isin([1, 2])", lambda d: d.stage != "4"),
        ("stage.ne(4)", lambda d: d.stage != "4"),
        ("(age + 1980) %in% 2000:2020", lambda d: d.age <= 40),
        ("ranked > 3", lambda d: d.ranked != "4"),
        ("answer == 'Yes'", lambda d: d.answer != "no"),
        ("40 < age <= 60", lambda d: (d.age > 40) & (d.age <= 60)),
        ("60 > age > 40 or flag", lambda d: ((d.age > 40) & (d.age < 60)) | d.flag),
        ("age > 40 and not(flag)", lambda d: (d.age > 40) & ~d.flag),
        ("not age > 40 & flag", lambda d: (d.age <= 40) & d.flag),
        ("x < 1 & age < 60 or flag", lambda d: ((d.x < 1) & (d.age < 60)) | d.flag),
        ("flag and x > 0 | age > 60", lambda d: (d.flag & (d.x > 0)) | (d.age > 60)),
        ("stage in [1, 2] & flag", lambda d: (d.stage != "4") & d.flag),
        ("smoking not in ('never', 'Former')", lambda d: d.smoking == "current"),
        ("cut(age, c(0, 40, Inf)) == '(40,Inf]'", lambda d: d.age > 40),
        ("np.bitwise_and(count, 2) > 0", lambda d: d["count"].isin([2, 3])),
        ("age.map(lambda v: v > 40 and v %% 2 == 0)", lambda d: (d.age > 40) & (d.age % 2 == 0)),
        ("as.Date(visit, tz='Europe/Berlin').dt.day > 15", lambda d: d.visit.dt.day > 15),
    ],
)
def test_conditions_in_subsets_and_terms(frame, code, expected):
    assert subset_column(code, frame)[0][:, 0].tolist() == expected(frame).tolist()
    assert term_columns(f"I({code})", frame)[0][:, 0].tolist() == expected(frame).tolist()


@pytest.mark.parametrize(
    ("code", "message", "cure"),
    [
        ("I(smoking != 1)", "can never match.*'never'", "I(smoking != 'never')"),
        ("I(count != 'none')", "can never match", "I(count != 0)"),
        ("I(decimal != 4)", "Write '4.0'", "I(decimal != '4.0')"),
        ("I(stage > 2)", "List the levels with %in%", "I(stage %in% 3:4)"),
        ("I(age > '50')", "number without quotes", "I(age > 50)"),
        ("I(factor(count) + 1)", "no arithmetic", "I(count + 1)"),
        ("I(stage + 1)", "no arithmetic.*compare it", "I(stage == 1)"),
        ("I(age %in% 1:9999)", "Compare with its ends", "I(age >= 1 & age <= 9999)"),
        ("I(ranked > 5)", "one of its levels", "I(ranked > 2)"),
        ("I(smoking & flag)", "Compare it", "I(smoking == 'never' & flag)"),
        ("I(x > 0 == flag)", "put brackets", "I((x > 0) == flag)"),
        ("I(x if x > 0 else 0)", r"Write ifelse\(\)", "ifelse(x > 0, x, 0)"),
        ("max(x, 0)", r"pmax\(\)", "pmax(x, 0)"),
        ("np.where(log(x) > 0, 1, 0)", "undefined in", "np.where(x > 0 & log(x) > 0, 1, 0)"),
        ("I(visit - visit == 0)", r"as.numeric\(b - a\)", "I(as.numeric(visit - visit) == 0)"),
        ("I(visit == day)", r"put as.Date\(\)", "I(as.Date(visit) == day)"),
        ("I(day %in% '2020-01-31')", "only dates", "I(day %in% as.Date('2020-01-31'))"),
        ("as.numeric((day - day) %/% 7)", "days first", "I(as.numeric(day - day) %/% 7)"),
        ("as.numeric(smoking)", "make the column categorical", "as.numeric(grade)"),
        ("as.numeric(age, units='days')", "Leave units= out", "as.numeric(age)"),
        (
            "as.numeric(ifelse(flag, stage, '9'))",
            "around each branch",
            "ifelse(flag, as.numeric(stage), 9)",
        ),
        (
            "as.numeric(ifelse(flag, stage, ranked))",
            "around each branch",
            "ifelse(flag, as.numeric(stage), as.numeric(ranked))",
        ),
        ("I(x is not None)", r"!is.na\(x\)", "I(!is.na(x))"),
        ("I(flag is True)", "for others ==", "I(flag == True)"),
        ("as.numeric(as.character(stage))", "as.character is not offered", "factor(stage)"),
        ("as.integer(stage)", r"Write as.numeric\(x\)", "as.numeric(stage)"),
        ("pmin(x, 2, na.rm=TRUE)", "na.rm is not offered. Leave it out", "pmin(x, 2)"),
        (
            "cut(x, c(-9, 0, 9), dig.lab=6)",
            "dig.lab is not offered. Leave it out",
            "cut(x, c(-9, 0, 9))",
        ),
        ("I(is.finite(x))", "is.finite is not offered. Compute the column", "flag"),
        ("ifelse(flag, stage, 0)", "around the factor", "ifelse(flag, as.numeric(stage), 0)"),
        ("cut(x, c(-9, 0, 9), FALSE)", "labels= or right=", "cut(x, c(-9, 0, 9), labels=FALSE)"),
        (
            "factor(band, labels=c('a', 'b', 'c'))",
            "depends on the computer's language.*levels=",
            "factor(band, levels=c('<50', '50-60', '>60'), labels=c('a', 'b', 'c'))",
        ),
    ],
)
def test_a_refusal_and_its_cure(frame, code, message, cure):
    with pytest.raises(icf.IcformulaError, match=message):
        term_columns(code, frame)
    assert np.isfinite(term_columns(cure, frame)[0]).all()


@pytest.mark.parametrize(
    ("code", "kept"),
    [
        ("flag | lab > 0.5", lambda d: d.lab.notna() & (d.flag | (d.lab > 0.5))),
        ("!is.na(x) & lab != 1", lambda d: d.lab.isin([0.5, 2])),
        ("log(x) < 1", lambda d: (d.x > 0) & (d.x < np.e)),
    ],
)
def test_a_subset_must_be_decided_in_every_row(frame, code, kept):
    with pytest.raises(icf.DataError, match="not known whether") as refusal:
        subset_column(code, frame)
    advice = str(refusal.value).rpartition(" add ")[2].removesuffix(".")
    assert subset_column(f"({code}) {advice}", frame)[0][:, 0].tolist() == kept(frame).tolist()


@pytest.mark.parametrize("code", ["lab is not None", "lab != None", "lab != NA", "lab != np.nan"])
def test_other_ways_to_ask_for_known_values_point_to_is_na(frame, code):
    with pytest.raises(icf.IcformulaError, match=r"is.na\(x\) or !is.na\(x\)"):
        subset_column(code, frame)
    assert subset_column("!is.na(lab)", frame)[0][:, 0].tolist() == frame.lab.notna().tolist()


@pytest.mark.parametrize(
    ("code", "levels"),
    [
        ("ifelse(flag, ranked, ranked)", ["4", "2", "1"]),
        ("factor(ifelse(flag, ranked, stage))", ["4", "2", "1"]),
        ("ifelse(flag, '0', ranked)", ["4", "2", "1", "0"]),
        ("ifelse(flag, ranked, ifelse(x > 0, grade, 'b'))", ["4", "2", "1", "a", "b", "c", "d"]),
        ("ifelse(flag, factor(stage, levels=c('2', '4', '1')), stage)", ["2", "4", "1"]),
        ("ifelse(flag, numbered, numbered)", [4, 3, 2, 1, 0]),
        ("ifelse(flag, smoking, 'ex')", ["Former", "current", "ex", "never"]),
    ],
)
def test_ifelse_keeps_the_order_of_levels(frame, code, levels):
    frame = pd.concat([frame, frame.assign(flag=~frame.flag)], ignore_index=True)
    frame["numbered"] = pd.Categorical(frame["count"], [4, 3, 2, 1, 0])
    terms = RowArguments().parse(f"Surv(age, flag) ~ {code}", frame, []).target
    built = build_matrix(terms, frame, np.arange(len(frame)), {}, {})
    assert list(built.encoding.levels.values()) == [levels]
    for row in range(4):
        assert_allclose(
            built.encoding.apply(frame[row : row + 1], {}).matrix[0], built.covariates.matrix[row]
        )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_advice_leads_to_rs_column(frame):
    factors = ["factor(count)", "stage", "grade", "factor(smoking)", "factor(count, levels=4:0)"]
    codes = [f"relevel({factor}, ref={3 if factor == 'grade' else 2})" for factor in factors]
    for code, in_r in zip(codes, columns_by_r(codes, table(seed=0)), strict=True):
        with pytest.raises(icf.FormulaError) as refusal:
            term_columns(code, frame)
        advice = re.search(r"(ref='\w+') for level number", str(refusal.value))[1]
        ours = term_columns(re.sub(r"ref=\d", advice, code), frame)[0]
        assert sorted(ours.T.tolist()) == sorted(in_r[:, in_r.any(axis=0)].T.tolist()), code


@pytest.mark.parametrize("c", [lambda mask: mask.sum(), 2, "column"])
def test_the_name_c_does_not_hide_a_range(c, tmp_path):
    data = earlier_fits.cohort()
    data["inside"] = data.age.between(40, 60) * (1 if callable(c) else 2)
    data, context = (data.assign(c=2), {}) if c == "column" else (data, {"c": c})
    code = "I(age %in% 40:60)" if callable(c) else "I(c * age %in% 40:60)"
    fit, right = (
        icf.Model(f"Surv(time, event) ~ {terms}", data, context=context).fit(variance="sandwich")
        for terms in (code, "inside")
    )
    fit.to_netcdf(tmp_path / "fit.nc")
    found = icf.open_fit(tmp_path / "fit.nc").predict(data[:9], kind="linear")["estimate"]
    assert_allclose(found, right.predict(data[:9], kind="linear")["estimate"])


def test_new_data_can_give_a_code_as_a_number(frame):
    encoding = term_columns("stage", frame)[1]
    assert encoding.apply(pd.DataFrame({"stage": [4.0, 1]}), {}).matrix.tolist() == [[0, 1], [0, 0]]


def test_an_earlier_file_keeps_its_unnamed_unit(frame):
    frame["later"] = frame.day + pd.Timedelta(days=14)
    assert set(run("difftime(later, day, 'weeks')", frame, {EARLIER_RULES: True}, {})) == {2}


def test_a_missing_value_that_decides_nothing_is_allowed(frame):
    frame["men"] = frame.lab.isna()
    inside = subset_column("men | lab > 1", frame)[0][:, 0]
    assert inside.tolist() == (frame.men | (frame.lab == 2)).tolist()


@pytest.mark.parametrize(
    "response",
    [
        "Surv(age, log(x) > 0)",
        "Surv(age, not lab)",
        "Surv_ic(age, ifelse(flag & lab, age + 1, NA))",
    ],
)
def test_an_unknown_condition_does_not_censor(frame, response):
    with pytest.raises(icf.DataError, match="missing in"):
        icf.Model(f"{response} ~ count", frame)


def test_code_for_a_stand_in_is_read_as_in_r(cohort):
    cohort["both"] = (cohort.Xstar < 1) & (cohort.Z < 1)
    fits = (quick(f"Surv_ic(L, R) ~ X | aux(X={s})", cohort) for s in ("Xstar < 1 & Z < 1", "both"))
    assert_same_fit(*fits)


def test_a_saved_fit_keeps_rs_meaning(tmp_path):
    data = earlier_fits.cohort()
    data["code"] = data.b.astype(str)
    formula = (
        "Surv(time, event) ~ as.numeric(grade) + I(10 * age %/% 10) + I(code == 1 or 0 < x < 2)"
    )
    fit = icf.Model(formula, data, subset="stage != 4").fit(variance="sandwich", keep_data=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    rows = pd.DataFrame({"grade": ["a", "d"], "age": [20, 39], "code": "0", "x": [-1, 1]})
    linear = opened.predict(rows, kind="linear")["estimate"].values
    assert linear[1] - linear[0] == pytest.approx(fit.coef @ [3, 10, 1])
    assert fit.nobs == (data.stage != "4").sum()
    assert_allclose(opened.influence(), fit.influence(data=data))


def test_table_1_shows_text_codes_as_levels(cohort):
    model = icf.Model("Surv_ic(L, R) ~ I(code == 1)", cohort.assign(code=cohort.half.astype(str)))
    assert "400 (50" in str(icf.cohort_table(model))


def test_a_fit_of_an_earlier_version_gives_what_it_gave():
    fit, data = icf.open_fit(earlier_fits.SAVED), earlier_fits.cohort()
    expected = json.loads(earlier_fits.PREDICTED.read_text())
    assert_allclose(fit.predict(data[:30], kind="linear")["estimate"], expected["linear"])
    assert_allclose(fit.standardized_risk("b", 6, [0, 2], data=data)["estimate"], expected["risk"])


def _cuts(n):
    return ", ".join(f"{cut:.5f}" for cut in np.linspace(0.2, 0.95, n))


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        (f"Z:period({_cuts(1500)})", "1,501 periods; the limit is 200"),
        (f"Z:period({_cuts(199)})", "1,000,000,000 cells"),
        (" + ".join(f"C((code + {k}) %% 190)" for k in range(6)), "1,000 columns"),
        (" + ".join(f"bs(Z + {k}, df=190)" for k in range(6)), "1,000 columns"),
        (":".join(f"rcs(Z + {k}, 190)" for k in range(7)), "asks for at least.*1,000 columns"),
        (":".join(f"quantiles(Z + {k}, n=190)" for k in range(7)), "asks for at least"),
        ("bs(Z, df=190):bs(Xstar, df=190)", "1,000 columns"),
    ],
    ids=lambda text: text[:20],
)
def test_a_large_matrix_is_refused_before_the_memory_is_used(terms, limit):
    data = icf.simulate(60_000, seed=1).assign(code=np.arange(60_000))
    tracemalloc.start()
    try:
        with pytest.raises(icf.FormulaError, match=limit):
            icf.Model(f"Surv_ic(L, R) ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
