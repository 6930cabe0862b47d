"""Advice about how a formula is written."""

import numpy as np
import pandas as pd

from tests.advice.cohorts import CAUSES, CHANGING, DEATHS, EXACT, FULL, ROW, STUDY, WHOLE
from tests.advice.following import case, each, follow, noted, same

Z = FULL.terms("Z")
SEX = FULL.terms("sex")
CODES = FULL.assign(code=1 + ROW % 3)
EVEN = FULL.assign(code=2 + 2 * (ROW % 3))
LABELLED = EVEN.assign(code=EVEN.data.code.astype(str).astype("category"))
SITE = FULL.terms("site")
PERIODS = EXACT.terms("Z:period(1, 3)")
YEARLY = DEATHS.response("Surv_ic(L, R)")
TEXT = FULL.assign(code=WHOLE.Z.astype(str))
TIED = FULL.assign(packs=np.where(ROW % 5, 0, WHOLE.age - 39))
DAYS = (WHOLE.age * 10).round()
ENROLLED = pd.Timestamp("2001-01-01")
DATED = FULL.assign(enrolled=ENROLLED, date=ENROLLED + pd.to_timedelta(DAYS, "D"))
IN_DAYS = FULL.assign(days=DAYS).terms("days")
AS_TEXT = DATED.assign(date=DATED.data.date.astype(str))
DAY_FIRST = DATED.assign(date=DATED.data.date.dt.strftime("%d/%m/%Y"))
MANY = " * ".join(f"I(Z + {k})" for k in range(13))


def rewritten(words, broken, *cured, call=FULL, right=None):
    """A case in which only the terms change."""
    return case(words, call.terms(broken), *(same(call.terms(text), right) for text in cured))


@each(
    case("needs one ~ with something on each side", STUDY.but(formula="X + Z"), STUDY),
    *(
        rewritten(words, broken, cured, call=STUDY, right=STUDY)
        for words, broken, cured in [
            ("After a bar comes one aux(...)", "X + Z | Xstar", "X + Z | aux(Xstar)"),
            ("go after a bar", "X + Z + aux(Xstar)", "X + Z | aux(Xstar)"),
            ("use aux(X=Xstar)", "X + Z | working(X=Xstar)", "X + Z | aux(X=Xstar)"),
            ("After a bar, list the terms", "X + Z | working(.)", "X + Z | working(Xstar + Z)"),
            ("Did you mean 'X'?", "X + Z | aux(x=Xstar)", "X + Z | aux(X=Xstar)"),
        ]
    ),
    rewritten("Write out the terms that you want", "Z %in% sex", "sex + Z:sex", "Z:sex"),
    rewritten(
        "join terms with +, or write (a + b + c)^2 for the pairs only",
        MANY,
        "X + Z + W",
        "(X + Z + W)^2",
    ),
    rewritten(
        "write & and | for && and ||",
        "I(Z > 0 && X > 0)",
        "I(Z > 0 & X > 0)",
        "I(Z > 0 | X > 0)",
    ),
    case(
        "Put backticks around a name with spaces or symbols",
        FULL.assign(**{"z score": WHOLE.Z}).terms("I(z score)"),
        same(FULL.assign(**{"z score": WHOLE.Z}).terms("I(`z score`)"), Z),
    ),
    case(
        "You can also define it before the model",
        FULL.terms("twice(Z)"),
        same(
            FULL.terms("twice(Z)").but(context={"twice": lambda z: 2 * z}), FULL.terms("I(2 * Z)")
        ),
    ),
    case(
        "Add it to the table as a column, and use the column's name",
        FULL.terms("I(score)").but(context={"score": WHOLE.Z}),
        same(FULL.assign(score=WHOLE.Z).terms("I(score)"), Z),
    ),
    rewritten("For a smooth curve, write rcs(x, 4)", "pspline(Z)", "rcs(Z, 4)"),
    rewritten(
        "Write cluster(id) for robust errors, or strata(g)",
        "Z + frailty(site)",
        "Z + cluster(person)",
        "Z + strata(site)",
    ),
    rewritten("Write strata()", "Z + strat(site)", "Z + strata(site)"),
    rewritten("For groups of equal size, write quantiles(x, 4)", "ntile(Z, 4)", "quantiles(Z, 4)"),
    case(
        "write x:period(1, 3)...For a covariate that changes, pass history=",
        EXACT.terms("tt(Z)"),
        PERIODS,
        CHANGING,
    ),
    *(
        rewritten(words, broken, "Z:period(1, 3)", call=EXACT)
        for words, broken in [
            ("changes with time, write x:period(1, 3)", "Z + Z:log(time)"),
            ("write rising, positive times, as in x:period(1, 3)", "Z:period(3, 1)"),
            ("The baseline already changes with time. Write x:period(1, 3)", "Z + period(1, 3)"),
            ("Write it in a term, as in x:period(1, 3)", "Z + strata(period(1, 3))"),
            ("Choose cut points among the events, which are found from", "Z:period(12, 36)"),
        ]
    ),
    case(
        "Cut at the time of a visit",
        YEARLY.terms("Z:period(2.5)"),
        noted(YEARLY.terms("Z:period(2)"), "few_visits"),
    ),
    rewritten(
        "takes only terms. The target's strata() and cluster() hold for every outcome",
        "Z + X | competing(Z + strata(sex))",
        "Z + X + strata(sex) | competing(Z)",
        call=CAUSES,
    ),
    rewritten(
        "periods; the limit is 200. Use fewer cuts",
        f"Z:period{tuple(range(1, 300))}",
        "Z:period(1, 3)",
        call=EXACT,
    ),
    rewritten(
        "Use fewer terms or interactions", " * ".join(f"I(Z + {k})" for k in range(10)), "X + Z + W"
    ),
    rewritten(
        "Merge levels or periods, or drop interactions",
        "C(person %% 40) * C(person %/% 10)",
        "C(person %% 2) * C(person %/% 200)",
    ),
)
def test_structure(words, broken, cures):
    follow(words, broken, cures)


LETTERS = "labels=c('a', 'b', 'c')"


@each(
    *(
        rewritten(words, broken, cured, call=CODES, right=SITE)
        for words, broken, cured in [
            (
                "put the level in quotes: ref='1' for level number 1",
                "relevel(code, ref=1)",
                "relevel(code, ref='1')",
            ),
            ("give 3 labels", "factor(code, labels=c('a', 'b'))", f"factor(code, {LETTERS})"),
            (
                "say which level gets which label, with levels=",
                f"factor(C(code), {LETTERS})",
                f"factor(C(code), levels=c(1, 2, 3), {LETTERS})",
            ),
            (
                "List every level in levels=",
                "C(code, levels=c(1, 2))",
                "C(code, levels=c(1, 2, 3))",
            ),
            ("as in cut(x, c(0, 50, Inf))", "cut(code, 3)", "cut(code, c(0, 1, 2, Inf))"),
            ("breaks cover every row", "cut(code, c(1, 2, 3))", "cut(code, c(0, 1, 2, 3))"),
            ("your own breaks, use cut()", "quantiles(code, c(1, 2))", "cut(code, c(0, 1, 2, 3))"),
        ]
    ),
    case(
        "make the column categorical in the table, and write as.numeric(column)",
        FULL.terms("as.numeric(factor(site))"),
        same(
            FULL.assign(site=WHOLE.site.astype("category")).terms("as.numeric(site)"),
            CODES.terms("code"),
        ),
    ),
    rewritten(
        "gives text. Write C(...) to make it a factor",
        "np.where(Z > 0, 'b', 'a')",
        "C(np.where(Z > 0, 'b', 'a'))",
        right=FULL.terms("I(Z > 0)"),
    ),
    rewritten(
        "Use cut() or a comparison",
        "quantiles(score, 2)",
        "cut(score, c(0, 29, 30))",
        "I(score < 30)",
        call=FULL.assign(score=np.minimum(WHOLE.age - 15, 30)),
    ),
    rewritten(
        "Ask for fewer, or give the knots", "rcs(packs, 4)", "rcs(packs, c(1, 10, 25))", call=TIED
    ),
    rewritten(
        "give the number of knots, 3 or more, or the knots",
        "rcs(Z, 2)",
        "rcs(Z, 3)",
        "rcs(Z, c(-1, 0, 1))",
    ),
    rewritten("give knots, or a df of 2 or more", "ns(Z)", "ns(Z, knots=c(0))", "ns(Z, df=2)"),
    rewritten("the limit is 200. Ask for fewer", "bs(Z, df=300)", "bs(Z, df=3)"),
    rewritten(
        "or use a transform that is defined for them", "log(packs)", "log1p(packs)", call=TIED
    ),
    case(
        "If it identifies subjects, use cluster() or leave it out; if it is a measurement, make it",
        FULL.terms("C(Z)"),
        Z,
        same(FULL.terms("Z + cluster(person)"), Z),
    ),
    rewritten(
        "Merge them; for several rows per subject, use cluster()",
        "Z + strata(person)",
        "Z + strata(person %% 2)",
        "Z + cluster(person)",
    ),
    case(
        "strata() has no level...Give them one",
        FULL.terms("Z + strata(cut(age, c(50, 60, 70)))"),
        FULL.terms("Z + strata(cut(age, c(0, 60, 70)))"),
    ),
    case(
        "Convert it with pandas.to_numeric, or write C(code) if it is a factor",
        TEXT.terms("code"),
        same(TEXT.assign(code=pd.to_numeric(TEXT.data.code)).terms("code"), Z),
        same(FULL.assign(code=CODES.data.code.astype(str)).terms("C(code)"), SITE),
    ),
    case(
        "looks numeric...Replace them with numbers, or write C(code) if it is a factor",
        TEXT.put([0], code="<0.1").terms("code"),
        TEXT.assign(code=pd.to_numeric(TEXT.put([0], code="0.05").data.code)).terms("code"),
        FULL.assign(code=np.take(["1", "2", "3+"], ROW % 3)).terms("C(code)"),
    ),
    case(
        "holds lists or the like. Give each row one value",
        FULL.assign(Z=[[z] for z in WHOLE.Z]),
        FULL,
    ),
    rewritten(
        "with as.numeric(date - enrolled), or with (date - enrolled).dt.days",
        "I(date - enrolled)",
        "as.numeric(date - enrolled)",
        "I((date - enrolled).dt.days)",
        call=DATED,
        right=IN_DAYS,
    ),
    rewritten(
        "Name the unit, as in units='weeks'",
        "difftime(date, enrolled, 'weeks')",
        "difftime(date, enrolled, units='weeks')",
        call=DATED,
        right=IN_DAYS.terms("I(days / 7)"),
    ),
    rewritten(
        "as in I(7 * weeks) for days. Leave units= out only if the numbers are already days",
        "as.numeric(weeks, units='days')",
        "I(7 * weeks)",
        "as.numeric(days)",
        call=IN_DAYS.assign(weeks=DAYS / 7),
        right=IN_DAYS,
    ),
    case(
        "ref='4' for level number 2, as R reads it, or ref='2' for the level of that name",
        EVEN.terms("relevel(factor(code), ref=2)"),
        same(EVEN.terms("relevel(factor(code), ref='4')"), FULL.terms("relevel(site, 'b')")),
        same(EVEN.terms("relevel(factor(code), ref='2')"), SITE),
    ),
    rewritten(
        "the limit is 1,000 columns. Ask for fewer", "rcs(Z, 40):rcs(W, 40)", "rcs(Z, 3):rcs(W, 3)"
    ),
    case(
        "labels as numbers, convert the column with pandas.to_numeric",
        LABELLED.terms("as.numeric(as.character(code))"),
        same(
            LABELLED.assign(code=pd.to_numeric(LABELLED.data.code)).terms("code"),
            EVEN.terms("code"),
        ),
    ),
    rewritten(
        "for years, divide days by 365.25",
        "difftime(date, enrolled, units='years')",
        "I(difftime(date, enrolled, units='days') / 365.25)",
        call=DATED,
        right=IN_DAYS.terms("I(days / 365.25)"),
    ),
    case(
        "Convert it with pandas.to_datetime, or write as.Date(date)",
        AS_TEXT.terms("as.numeric(date - enrolled)"),
        same(
            AS_TEXT.assign(date=pd.to_datetime(AS_TEXT.data.date)).terms(
                "as.numeric(date - enrolled)"
            ),
            IN_DAYS,
        ),
        same(AS_TEXT.terms("as.numeric(as.Date(date) - enrolled)"), IN_DAYS),
    ),
    case(
        "Convert it with pandas.to_datetime, and state the format",
        DAY_FIRST.terms("as.numeric(as.Date(date))"),
        same(
            DAY_FIRST.assign(date=pd.to_datetime(DAY_FIRST.data.date, format="%d/%m/%Y")).terms(
                "as.numeric(as.Date(date))"
            ),
            IN_DAYS,
        ),
    ),
)
def test_terms(words, broken, cures):
    follow(words, broken, cures)
