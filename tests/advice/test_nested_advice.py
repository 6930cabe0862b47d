"""Advice about nested case-control samples and matched sets."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.advice.following import Call, case, each, follow, near, noted, same
from tests.design.test_nested import BY_AGE, MATCHED, aged, draw, eligible
from tests.validation import nested

WHOLE = aged(2000)
STUDY = Call(BY_AGE, WHOLE, MATCHED)
DRAWN_FOR = "Surv(entry, exit, event)"
ROW, CONTROLS = np.arange(len(WHOLE)), WHOLE.sampled & ~WHOLE.event
NEVER = ~eligible(WHOLE, MATCHED.caliper).any(axis=1) & ~WHOLE.event

HALF = WHOLE.event & (ROW % 2 == 0)
OF_HALF = eligible(WHOLE, MATCHED.caliper)[:, HALF[WHOLE.event]]
SOME_CASES = STUDY.assign(
    sampled=draw(WHOLE.assign(event=HALF), OF_HALF, 2, np.random.default_rng(0))
)
SHORTER = STUDY.response("Surv(entry, pmin(exit, 5), event & exit <= 5)")
LOST = STUDY.put(CONTROLS & (ROW % 2 == 0), sampled=False)
LAGGED = STUDY.response("Surv(entry + 1, exit, event)").but(subset="exit > entry + 1")
SETS = Call(nested.MATCHED, nested.matched_sets(np.random.default_rng(0), 150))
LARGE_SETS = SETS.assign(set=SETS.data.set % 10)
WITH_THE_REST = SETS.but(data=pd.concat([SETS.data, pd.DataFrame({"case": [False] * 900})]))
TWINS = Call(
    "Surv(time, time < 2) ~ x + strata(set)", nested.twins(np.random.default_rng(0), 500, 0.6)
)
VISITS = SETS.assign(L=1.0 * ~SETS.data.case, R=np.where(SETS.data.case, 1, np.inf))


@each(
    case(
        "were in no case's risk set...Check match= and caliper=, and give the widest",
        STUDY.redesigned(caliper={"Z": 0.05, "W": 0.1}),
        same(STUDY, STUDY),
    ),
    case(
        "were in no case's risk set...leave them out of sampled=",
        STUDY.put(ROW[NEVER][:2], sampled=True),
        same(STUDY.put(ROW[NEVER][:2], sampled=False), STUDY),
    ),
    case(
        "If the controls were drawn for another event, time scale or length of follow-up, give",
        SHORTER,
        near(SHORTER.redesigned(outcome=DRAWN_FOR), STUDY),
    ),
    case(
        "but controls=1 implies about...Correct controls=, or give a column",
        STUDY.redesigned(controls=1),
        same(STUDY.assign(m=2).redesigned(controls="m"), STUDY),
    ),
    case(
        "If some controls were lost at random, give the mean number that is left",
        LOST,
        near(LOST.redesigned(controls=0.9), STUDY),
    ),
    case(
        "are not in the sample. If a random share of the cases was measured, pass all_cases=False",
        SOME_CASES,
        noted(SOME_CASES.redesigned(all_cases=False), "close_matching"),
    ),
    case(
        "the risk sets need the whole cohort. Add the other subjects",
        STUDY.keep(WHOLE.sampled),
        same(STUDY.put(~WHOLE.sampled, X=np.nan), STUDY),
    ),
    case(
        "The risk sets need everyone's times...Give the follow-up by which the controls were drawn",
        LAGGED,
        LAGGED.redesigned(outcome=DRAWN_FOR),
    ),
    case(
        "each with its own baseline; the limit is 100...For matched sets, write case ~",
        VISITS.response("Surv_ic(L, R)"),
        same(VISITS, SETS),
    ),
    case("For matched sets, write case ~ X + strata(set)", SETS.terms("x"), SETS),
    case(
        "Every row has the same time...write case ~ X + strata(set). For a cohort, likelihood=",
        LARGE_SETS.response("Surv(1, case)"),
        LARGE_SETS,
        noted(LARGE_SETS.response("Surv(1, case)").but(likelihood="partial"), "ties_in_strata"),
    ),
    case(
        'If those rows are in no set, leave them out, as with subset="!is.na(set)"',
        WITH_THE_REST,
        same(WITH_THE_REST.but(subset="!is.na(set)"), SETS),
        same(WITH_THE_REST.but(missing="drop"), SETS, "dropped"),
    ),
    case(
        "the matched analysis cannot be combined with a design. Analyse the sets with neither",
        SETS.but(design=icf.NestedCaseControl()),
        SETS,
    ),
    case(
        "it seems to count sets...Repeat each set that often",
        SETS.assign(n=1 + SETS.data.set % 2).but(frequency="n"),
        SETS.but(data=pd.concat([SETS.data, SETS.data.query("set % 2 == 1").eval("set = -set")])),
    ),
    case(
        "Many events are tied within small strata...Use finer times",
        TWINS.response("Surv(ceiling(2 * time), time < 2)"),
        TWINS,
    ),
)
def test_advice_on_risk_sets(words, broken, cures):
    follow(words, broken, cures)
