"""Conditions in interactions, and terms that look for missing values: where R's model differs."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest

import icformula as icf
from icformula.cohort.arguments import RowArguments
from icformula.formula.conditions import condition_notes
from icformula.formula.encoding import build_matrix
from icformula.tables.table import Table
from tests.advice.cohorts import EXACT, FULL, STUDY, WHOLE
from tests.advice.following import follow, run, same

FLAGGED = FULL.assign(flag=WHOLE.W > 0, dummy=1 * (WHOLE.age > 50))
CONDITIONS = [
    *("flag", "I(age > 50)", "I(!flag)", "I(site %in% c('a', 'b'))", "I(flag & dummy)"),
    *("ifelse(flag, TRUE, age > 60)", "ifelse(flag, 1, 0)", "I((age > 50) * (W > 0))", "dummy"),
    *("as.numeric(flag)", "factor(flag)", "factor(age > 50)"),
]
FORMS = [
    *("{}:Z", "Z + {}:Z", "{}/Z", "Z/{}", "{} * Z", "sex:{}", "sex + sex:{}", "sex * Z + sex:Z:{}"),
    *("sex + Z + sex:Z:{}", "Z:sex + Z:{}", "Z:X + Z:{}", "Z:{} + Z:X"),
]
R_SCRIPT = """
d <- read.csv(commandArgs(TRUE)[1]); d$flag <- d$flag == "True"
for (line in readLines("stdin")) cat(qr(model.matrix(as.formula(paste("~", line)), d))$rank - 1, "")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_the_note_is_given_where_rs_model_is_larger(tmp_path):
    data = FLAGGED.data
    data.to_csv(tmp_path / "table.csv")
    texts = [form.format(code) for form, code in itertools.product(FORMS, CONDITIONS)]
    command = ["Rscript", "-e", R_SCRIPT, tmp_path / "table.csv"]
    ranks = subprocess.check_output(command, input="\n".join(texts), text=True).split()
    for text, in_r in zip(texts, map(int, ranks), strict=True):
        terms = RowArguments().parse(f"Surv_ic(L, R) ~ {text}", data, []).target
        matrix = build_matrix(terms, data, np.arange(len(data)), {}, {}).covariates.matrix
        is_smaller = np.linalg.matrix_rank(matrix - matrix.mean(axis=0)) < in_r
        assert bool(condition_notes(terms, Table(data))) == is_smaller, text


@pytest.mark.parametrize(("written", "code"), [("flag", "flag"), ("I(W > 0)", "W > 0")])
def test_both_spellings_silence_the_note(written, code):
    slopes = FULL.assign(no=WHOLE.Z * (WHOLE.W <= 0), yes=WHOLE.Z * (WHOLE.W > 0))
    follow(
        f"write factor({code}) throughout for R's model, or as.numeric({code}) for this one",
        FLAGGED.terms(f"{written}:Z"),
        [
            same(FLAGGED.terms(f"factor({code}):Z"), slopes.terms("no + yes")),
            same(FLAGGED.terms(f"as.numeric({code}):Z"), slopes.terms("yes")),
        ],
    )


@pytest.mark.parametrize("other", ["period(2)", "strata(sex)"])
def test_the_baseline_holds_the_margin(other):
    assert run(EXACT.terms(f"I(W > 0):{other}"))[1] == []


LACKING = WHOLE.assign(W=WHOLE.W.mask(WHOLE.person % 7 == 0), site=WHOLE.site.mask(WHOLE.age > 66))
FILLED = LACKING.assign(
    W0=LACKING.W.fillna(0), absent=LACKING.W.isna(), place=LACKING.site.fillna("z")
)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("terms", "cured"),
    [
        ("ifelse(is.na(W), 0, W) + is.na(W)", "W0 + absent"),
        ("I(W.fillna(0))", "W0"),
        ("Z + ifelse(is.na(site), 'z', site)", "Z + place"),
    ],
)
def test_a_term_that_fills_in_missing_values_is_refused(terms, cured, missing):
    call = FULL.but(data=FILLED, missing=missing)
    with pytest.raises(icf.DataError, match="Compute each such term as a column"):
        call.terms(terms)()
    assert call.terms(cured)().nobs == len(WHOLE)


@pytest.mark.parametrize("terms", ["ifelse(is.na(W), NA, W)", "W + I(!is.na(W) & W > 0)"])
def test_subjects_that_r_would_drop_can_be_dropped(terms):
    with pytest.warns(icf.IcformulaWarning, match="Dropped"):
        fit = FULL.but(data=LACKING, missing="drop").terms(terms)()
    assert fit.nobs == LACKING.W.count()


def test_values_that_were_not_measured_are_not_filled_in():
    call = STUDY.terms("ifelse(is.na(X), 0, X) + Z | aux(Xstar)")
    np.testing.assert_allclose(run(call)[0].coef, run(STUDY)[0].coef)
    with pytest.raises(icf.DesignError, match="pattern of a case-cohort sample"):
        call.but(design=None)()
