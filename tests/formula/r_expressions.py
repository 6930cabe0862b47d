"""Random expressions in R's spelling, and their columns by Rscript and by icformula.

`python -m tests.formula.r_expressions 20 500` compares 500 expressions for each of 20 seeds.
"""

import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import icformula as icf
from icformula.cohort.arguments import RowArguments
from icformula.cohort.subgroup import subgroup_rows
from icformula.formula.encoding import build_matrix
from icformula.formula.scope import borrow
from icformula.tables.table import Table

N_ROWS = 24

# A word in braces is replaced by one of its forms. There are few brackets, so precedence decides.
# The forms in LEAVES hold no deeper expression.
LEAVES = {
    "number": ["x", "age", "count", "body.mass", "flag", "x", "age", "{constant}"],
    "constant": ["2", "3", "10", "0.5", "1", "2.5e-1", "TRUE"],
    "divisor": ["2", "7", "10", "-3", "0.5", "age", "2^2", "(count + 1)"],
    "power": ["2", "3", "-1", "0.5", "-2^2", "flag"],
    "condition": [
        *("flag", "count", "x > 0", "{codes} {equals} {code}", "{code} {equals} {codes}"),
        *("{words} {equals} {word}", "{words} %in% c({word}, {word})", "{codes} %in% {set}"),
        *("{codes} {equals} {codes}", "ranked {compares} {code}", "{code} {compares} ranked"),
        *(
            "{date} {compares} {date}",
            "{gaps} {compares} 1",
            "is.na({gaps})",
            "{codes} %in% c('1', '4')",
            "{gaps} %in% {set}",
        ),
    ],
    "gaps": ["lab", "log(x)", "sqrt(x)", "ifelse(flag, count, NA)"],
    "codes": ["stage", "text_code", "count", "ranked", "factor(count)"],
    "factor": ["stage", "stage", "stage", "grade", "grade", "ranked"],
    "code": ["1", "2", "4", "'2'", "'4'", "3.0"],
    "set": ["1:2", "c(0, 3)", "-1:1", "c(4, 1:2)", "(2:4)", "2", "(c(1, 2) * 2)"],
    "words": ["smoking", "grade"],
    "word": ["'never'", "'Former'", "'a'", '"c"', "'b'"],
    "date": [
        "day",
        "as.Date(start)",
        "as.Date(visit)",
        "as.Date(written)",
        "as.Date('2020-06-01')",
    ],
    "unit": ["'days'", "'weeks'", "'hours'"],
    "equals": ["==", "!="],
    "compares": ["==", "!=", "<", "<=", ">", ">="],
    "breaks": ["c(-Inf, 0, 2, Inf)", "c(0, 2, 40)", "c(-1000, 1, 1000, Inf)", "c(-9, 0, 9) * 10"],
    "interval": ["'(0,2]'", "'(2,Inf]'", "'(-1e+04,0]'"],
}
BRANCHES = {
    "number": [
        *("{number} + {number}", "{number} - {number}", "{number} * {number}", "-{number}"),
        *("{number} / {divisor}", "{number} %% {divisor}", "{number} %/% {divisor}"),
        *("{number} * {number} %/% {divisor}", "{number} %% {divisor} * {number}", "({number})"),
        *("{number}^{power}", "({condition})", "-({condition})", "({condition}) - ({condition})"),
        *("{number} * !{condition}", "{number} * {number} %in% {set}", "log({number})"),
        *("log({number}, 2)", "sqrt({number})", "abs({number})", "exp({condition})"),
        *("log1p({number})", "floor({number})", "ceiling({number})", "round({number}, 1)"),
        *("pmin({number}, {number})", "pmax({number}, {number})", "as.numeric({condition})"),
        *("ifelse({condition}, {number}, {number})", "as.numeric({codes})", "as.numeric({words})"),
        *(
            "as.numeric({date} - {date})",
            "as.numeric({date})",
            "as.numeric(cut({number}, {breaks}))",
        ),
        "as.numeric(ifelse({condition}, {factor}, {factor}))",
        "as.numeric(difftime(visit, start, units={unit}), units={unit})",
    ],
    "condition": [
        *("({number}) {compares} {number}", "{number} {compares} {constant}", "!{condition}"),
        *("{condition} & {condition}", "{condition} | {condition}", "({condition})"),
        *("{number} & {number}", "{number} | {condition}", "{number} %in% {set}"),
        "cut({number}, c(-9999, 0, 2, Inf)) {equals} {interval}",
        "cut({number}, c(0, 2, 40), labels=c('low', 'high')) {equals} 'high'",
        "ifelse({condition}, 'yes', {words}) == 'yes'",
        "factor({codes}, levels=c(2, 1, 3)) {equals} 2",
    ],
    "term": [
        *["I({number})", "I({condition})"] * 6,
        *("factor({condition})", "cut({number}, {breaks})", "ifelse({condition}, 'a', 'b')"),
        "cut({number}, {breaks}, right=FALSE, include.lowest=TRUE)",
        "ifelse({condition}, 'a', ifelse({condition}, 'b', NA))",
        "relevel(cut({number}, c(-9999, 0, 2, Inf)), ref={interval})",
        "factor({codes}, levels=c(4, 1, 2))",
        "factor({codes}, levels=c('2', '4', '1'), labels=c('b', 'd', 'a'))",
        "factor({words}, labels=c('p', 'q', 'r'))",
        "relevel(as.factor({codes}), ref='2')",
    ],
}

R_SCRIPT = """
invisible(Sys.setlocale("LC_COLLATE", "C.UTF-8")); icuSetCollate(locale = "en_US")
options(na.action = "na.pass", warn = -1)
types <- c(text_code = "character", count = "double", age = "double")
d <- read.csv("table.csv", colClasses = types)
d <- transform(d, stage = factor(stage), ranked = ordered(ranked, 4:1), flag = flag == "True",
  grade = factor(grade, letters[1:4]), day = as.Date(day),
  start = as.POSIXct(start, "Europe/Berlin"), visit = as.POSIXct(visit, "Europe/Berlin"))
for (line in readLines("terms.txt")) {
  values <- tryCatch({
    column <- eval(str2lang(line), d)
    stopifnot(length(column) == nrow(d))
    if (anyNA(column)) column <- rep(NaN, nrow(d))
    if (is.character(column)) column <- factor(column)
    if (is.factor(column)) column <- outer(as.integer(column), seq_len(nlevels(column))[-1], "==")
    sprintf("%.17g", as.numeric(column))
  }, error = function(e) "error")
  cat(values, "\\n")
}
"""


def table(seed):
    rng = np.random.default_rng(seed)

    def each_of(*values):
        return rng.permutation(np.resize(np.array(values), N_ROWS))

    def moments():
        days = pd.to_timedelta(rng.integers(0, 360, N_ROWS), "D")
        clock = pd.to_timedelta(each_of(0.5, 12, 23.5), "h")
        return pd.Timestamp("2020-01-01") + days + clock

    return pd.DataFrame(
        {
            "x": rng.normal(0.5, 2, N_ROWS).round(2),
            "age": rng.integers(20, 80, N_ROWS),
            "count": each_of(0, 1, 2, 3, 4),
            "body.mass": rng.uniform(15, 35, N_ROWS).round(2),
            "lab": each_of(0.5, 1, 2, np.nan),
            "flag": each_of(True, False),
            "stage": pd.Categorical(each_of("1", "2", "4")),
            "ranked": pd.Categorical(each_of("1", "2", "4"), list("4321"), ordered=True),
            "text_code": each_of("1", "2", "4"),
            "smoking": each_of("current", "Former", "never"),
            "grade": pd.Categorical(each_of("a", "c", "d"), list("abcd")),
            "day": moments().normalize(),
            "written": moments().strftime("%Y-%m-%d"),
            "start": moments(),
            "visit": moments(),
        }
    )


def expand(form, depth, rng):
    def one(kind):
        deeper = depth > 0 and kind in BRANCHES and (kind == "term" or rng.random() < 0.75)
        return expand(rng.choice((BRANCHES if deeper else LEAVES)[kind]), depth - 1, rng)

    first, *parts = form.replace("}", "{").split("{")
    return first + "".join(part if k % 2 else one(part) for k, part in enumerate(parts))


def columns_by_r(codes, frame):
    """For each, a matrix, which is NaN if R has any NA; or None if R stops with an error."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "terms.txt").write_text("\n".join(codes) + "\n")
        Path(folder, "run.R").write_text(R_SCRIPT)
        run = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    lines = [line.split() for line in run.stdout.splitlines()]
    return [
        None if line == ["error"] else np.array(line, float).reshape(-1, N_ROWS).T for line in lines
    ]


def term_columns(code, frame):
    terms = RowArguments().parse(f"Surv(age, flag) ~ {code}", frame, []).target
    built = build_matrix(terms, frame, np.arange(N_ROWS), borrow(terms.factors(), frame, {}), {})
    return built.covariates.matrix, built.encoding


def subset_column(code, frame):
    condition = RowArguments(subset=code).parse("Surv(age, flag) ~ x", frame, []).subset
    return subgroup_rows(condition, Table(frame), np.arange(N_ROWS), {}, {})[:, None], None


def verdict(compute, code, frame, in_r):
    in_r = _varying(in_r) if np.isfinite(in_r).all() else in_r[:, :0]
    try:
        ours, encoding = compute(code, frame)
    except icf.IcformulaError:
        return "refused" if in_r.size else "neither has a column"
    varying = _varying(ours)
    if varying.shape != in_r.shape or not np.allclose(varying, in_r, rtol=1e-9, atol=1e-9):
        return "different"
    is_predictable = encoding is not None and not encoding.reading_other_rows
    if is_predictable and not np.allclose(encoding.apply(frame[-1:], {}).matrix, ours[-1:]):
        return "different"
    return "equal" if in_r.size else "neither has a column"


def _varying(matrix):
    """No model can be fitted with a constant column."""
    return matrix[:, np.ptp(matrix * 1.0, axis=0) > 0]


def compare_with_r(seed, size):
    """The verdict on each of `size` expressions, of which a quarter are subsets."""
    rng, frame = random.Random(seed), table(seed)
    cases = [(term_columns, "{term}")] * (size - size // 4) + [(subset_column, "{condition}")] * (
        size // 4
    )
    codes = [expand(form, rng.randint(2, 4) - (form != "{term}"), rng) for _, form in cases]
    by_r = columns_by_r(codes, frame)
    for name in ("start", "visit"):
        frame[name] = frame[name].dt.tz_localize("Europe/Berlin")
    return [
        (code, verdict(compute, code, frame, in_r))
        for (compute, _), code, in_r in zip(cases, codes, by_r, strict=True)
        if in_r is not None
    ]


if __name__ == "__main__":
    n_seeds, size = map(int, sys.argv[1:])
    verdicts = [pair for seed in range(n_seeds) for pair in compare_with_r(seed, size)]
    for code, found in sorted(set(verdicts), key=lambda pair: len(pair[0])):
        if found in ("different", "refused"):
            print(found, code)
    print(dict(Counter(found for _, found in verdicts)))
