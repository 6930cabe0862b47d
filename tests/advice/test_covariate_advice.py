"""Advice about missing, mistaken and redundant covariates, and about subsets."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.advice.cohorts import (
    CASES,
    CONTROLS,
    EXACT,
    FULL,
    IS_CASE,
    ROW,
    SAMPLED,
    STUDY,
    SUBCOHORT,
    TIMES,
    UNSAMPLED,
    WHOLE,
)
from tests.advice.following import case, each, follow, near, same

FEW = [CASES[0], CONTROLS[0], UNSAMPLED[0]]
NO_AUXILIARY = STUDY.terms("X + Z")
NO_DESIGN = NO_AUXILIARY.but(design=None)
MORE_IN_CASES = FULL.put(IS_CASE & (ROW % 3 == 0), Z=np.nan)
LOST_IN_CASES = STUDY.put(IS_CASE & (ROW % 3 == 0), Z=np.nan)
LOST_OUTSIDE = STUDY.put(UNSAMPLED[::3], Z=np.nan)
FILLED = STUDY.put(~SAMPLED, Z=0.0)


@each(
    case(
        "'Z' is missing...pass a design such as CaseCohort() or TwoPhase(). Otherwise fill it in, "
        'or pass missing="drop"',
        FULL.put(FEW, Z=np.nan),
        FULL,
        same(FULL.put(FEW, Z=np.nan).but(missing="drop"), FULL.drop(FEW), "dropped"),
    ),
    case(
        "If it was measured on a sample only, pass a design such as",
        FULL.put(ROW % 3 > 0, X=np.nan),
        near(FULL.put(ROW % 3 > 0, X=np.nan).but(design=icf.CaseCohort(q_c=None)), FULL),
        near(FULL.put(ROW % 3 > 0, X=np.nan).but(design=icf.TwoPhase()), FULL),
    ),
    case(
        'Fill it in, pass missing="drop", or name it in expensive= if every sampled row has it',
        STUDY.put(UNSAMPLED[:2], Z=np.nan),
        same(
            STUDY.put(UNSAMPLED[:2], Z=np.nan).but(missing="drop"),
            STUDY.drop(UNSAMPLED[:2]),
            "dropped",
        ),
        near(STUDY.put(UNSAMPLED[:2], Z=np.nan).redesigned(expensive="Z"), STUDY),
    ),
    case(
        'Fill it in, pass missing="drop", or take it out of the working model',
        STUDY.put(FEW, Xstar=np.nan),
        same(STUDY.put(FEW, Xstar=np.nan).but(missing="drop"), STUDY.drop(FEW), "dropped"),
        same(NO_AUXILIARY.put(FEW, Xstar=np.nan), NO_AUXILIARY),
    ),
    case(
        "pattern of a case-cohort sample...Keep every row, and pass a design such as CaseCohort()",
        NO_DESIGN.but(missing="drop"),
        same(NO_DESIGN.but(design=icf.CaseCohort()), NO_AUXILIARY.redesigned(q_s=None)),
    ),
    case(
        "Keep every row, and pass a design such as TwoPhase(expensive='Z')",
        MORE_IN_CASES.but(missing="drop"),
        near(MORE_IN_CASES.but(design=icf.TwoPhase(expensive="Z")), FULL),
    ),
    case(
        "Keep every row, and use TwoPhase(expensive='Z')...with the design's strata",
        LOST_IN_CASES,
        near(LOST_IN_CASES.but(design=icf.TwoPhase(expensive="Z")), STUDY),
    ),
    case(
        "Keep every row, and name it in the design's expensive=",
        LOST_OUTSIDE,
        near(LOST_OUTSIDE.redesigned(expensive="Z"), STUDY),
    ),
    case(
        "Keep every row, and take it out of the working model",
        STUDY.put(CASES[::3], Xstar=np.nan),
        same(NO_AUXILIARY.put(CASES[::3], Xstar=np.nan), NO_AUXILIARY),
    ),
    case(
        "'W' is empty...or take it out of the formula",
        FULL.assign(W=np.nan).terms("X + Z + W"),
        same(FULL.assign(W=np.nan), FULL),
    ),
    case(
        "replace it, as in aux(X=cheap_proxy)",
        STUDY.terms("X + Z | aux(X)"),
        same(STUDY.terms("X + Z | aux(X=Xstar)"), STUDY),
    ),
    case(
        "Add its real values, or take it out of the working model",
        STUDY.put(~SAMPLED, Xstar=np.nan),
        STUDY,
        same(NO_AUXILIARY.put(~SAMPLED, Xstar=np.nan), NO_AUXILIARY),
    ),
    case(
        "If that means not measured, name it in expensive=, and keep it out of the working model",
        FILLED,
        same(FILLED.redesigned(expensive="Z"), STUDY.put(~SAMPLED, Z=np.nan)),
    ),
    case(
        "Add one, as in '| aux(Xstar)'",
        STUDY.terms("X"),
        STUDY.terms("X | aux(Xstar)"),
    ),
)
def test_missing_values(words, broken, cures):
    follow(words, broken, cures)


SITES = STUDY.terms("X + site | aux(Xstar)")
HIGH = pd.Series(np.where(WHOLE.X > 0, "high", "low"))
GRADED = FULL.assign(grade=HIGH.where(SAMPLED, "unknown")).terms("grade + Z")
AGED = FULL.terms("X + age")
OFFSET = FULL.assign(dose=np.exp(1.5 * WHOLE.Z)).terms("X + offset(dose)")
RARE = SITES.put([CASES[0], *CONTROLS[:2]], site="d")
COUNTED = FULL.assign(n=1 + ROW % 2).but(frequency="n")
SKEWED = FULL.assign(S=np.exp(3 * WHOLE.Z))


@each(
    case(
        "has no cases...Merge it with a similar level",
        SITES.put(CONTROLS[:6], site="d"),
        near(SITES.put(CONTROLS[:6], site="c"), SITES),
    ),
    case(
        "If the level means not measured, make it missing, and pass a design such as CaseCohort()",
        GRADED,
        same(
            GRADED.put(~SAMPLED, grade=None).but(design=icf.CaseCohort()),
            GRADED.assign(grade=HIGH).but(design=icf.TwoPhase("sampled", expensive="grade")),
        ),
    ),
    case(
        "is absent from the sample...Merge it with a similar level",
        SITES.put(UNSAMPLED[:3], site="d"),
        near(SITES.put(UNSAMPLED[:3], site="c"), SITES),
    ),
    case(
        "No row in the fit has level 'd'...Take it out of the levels",
        SITES.terms("X + factor(site, levels=c('a', 'b', 'c', 'd')) | aux(Xstar)"),
        same(SITES.terms("X + factor(site, levels=c('a', 'b', 'c')) | aux(Xstar)"), SITES),
    ),
    case(
        "rests on 1 case and 2...Then merge rare levels",
        RARE,
        near(RARE.put(RARE.data.site == "d", site="c"), SITES),
    ),
    case(
        "The coefficient of 'S' rests on...transform a skewed variable",
        SKEWED.terms("X + S"),
        same(SKEWED.terms("X + I(log(S) / 3)"), FULL),
    ),
    case(
        "runs to infinity...Merge groups, transform it, or drop the term",
        FULL.assign(k=np.where(ROW < 200, 0, 1 * ~IS_CASE)).terms("X + Z + k"),
        FULL,
    ),
    case(
        "'age' is 999...If it is a mistake, correct it; if it is a code for a missing value, make "
        "it missing",
        AGED.put(FEW, age=999),
        AGED,
        same(AGED.put(FEW, age=np.nan).but(missing="drop"), AGED.drop(FEW), "dropped"),
    ),
    case(
        "A right-censored row has no right end...make it missing",
        FULL.put(CONTROLS[:5], R=999),
        same(FULL.put(CONTROLS[:5], R=np.nan), FULL),
    ),
    case(
        "that the offset is on the log scale",
        OFFSET,
        OFFSET.terms("X + offset(log(dose))"),
    ),
    case("is collinear with 'Z'...Drop one of them", FULL.terms("X + Z + I(2 * Z)"), FULL),
    case(
        "give a cr() or cc() spline constraints='center'",
        FULL.terms("cr(Z, df=4)"),
        FULL.terms("cr(Z, df=4, constraints='center')"),
        FULL.terms("cc(Z, df=4, constraints='center')"),
    ),
    case(
        "rcs() includes the straight line",
        FULL.terms("age + rcs(age, 3)"),
        FULL.terms("rcs(age, 3)"),
    ),
    case(
        "For a subgroup, give its own, as in rcs(x, c(70, 75, 85))",
        FULL.terms("rcs(age, c(41, 44, 47))").but(subset="age > 48"),
        FULL.terms("rcs(age, c(52, 60, 68))").but(subset="age > 48"),
    ),
    case(
        "constant within each stratum...Drop it; for an effect of x in each stratum, write "
        "x:strata(g)",
        FULL.terms("X * sex + strata(sex)"),
        FULL.terms("X + strata(sex)"),
        same(FULL.terms("X:strata(sex)"), FULL.terms("X:sex + strata(sex)")),
    ),
    case("is constant, so it shows no effect. Drop it", FULL.assign(k=1).terms("X + Z + k"), FULL),
    case(
        "it has one level. Drop it from the formula",
        FULL.terms("X + Z + sex").but(subset="sex == 'f'"),
        same(FULL.but(subset="sex == 'f'"), FULL.keep(WHOLE.sex == "f")),
    ),
    case(
        "For an effect per standard deviation of the cohort, write per_sd(x)",
        STUDY.terms("X + scale(Z) | aux(Xstar)"),
        same(
            STUDY.terms("X + per_sd(Z) | aux(Xstar)"),
            STUDY.assign(Z=WHOLE.Z / WHOLE.Z.std()),
        ),
    ),
    case(
        "write per_sd(x) or quantiles(x, 4), or give it as a number",
        STUDY.terms("X + I(Z > Z.median())"),
        same(STUDY.terms("X + quantiles(Z, 2)"), STUDY.terms(f"X + I(Z > {WHOLE.Z.median()})")),
    ),
    case(
        "would ignore frequency=. Use per_sd() or quantiles(), or write the numbers out",
        COUNTED.terms("I(Z / Z.std())"),
        same(
            COUNTED.terms("per_sd(Z)"), COUNTED.terms(f"I(Z / {WHOLE.Z.repeat(1 + ROW % 2).std()})")
        ),
    ),
)
def test_levels_and_values(words, broken, cures):
    follow(words, broken, cures)


LATE = EXACT.keep(TIMES.time > 2).assign(start=2.0).response("Surv(start, time, event)")
# With visits at whole years, the first event-free visit from 2 on is at 2.
YEARLY = EXACT.assign(
    L=TIMES.time // 1,
    R=np.ceil(TIMES.time).where(TIMES.event == 1),
    E=np.where(TIMES.time >= 2, 2, np.nan),
).response("Surv_ic(L, R)")
UNKNOWN = STUDY.put([UNSAMPLED[1]], L=np.nan, R=np.nan, age=20).but(subset="age > 30")


@each(
    case(
        'start the follow-up then too, as in Surv(2, time, event) with subset="time > 2"',
        EXACT.but(subset="time > 2"),
        same(EXACT.response("Surv(2, time, event)").but(subset="time > 2"), LATE),
    ),
    case(
        'event-free visit from then on in a column E, and use entry=E with subset="!is.na(E)"',
        YEARLY.but(subset="L >= 2"),
        same(
            YEARLY.response("Surv_ic(L, R, entry=E)").but(subset="!is.na(E)"),
            YEARLY.keep(TIMES.time >= 2).response("Surv_ic(L, R, entry=E)"),
        ),
    ),
    case(
        "Write it as a number, or as in quantiles(x, 2) == 'Q2'",
        STUDY.but(subset="X > X.median()"),
        STUDY.but(subset="X > 0"),
        STUDY.but(subset="quantiles(X, 2) == 'Q2'"),
    ),
    case(
        "No row meets subset=...Check its values and spelling",
        FULL.but(subset="sex == 'F'"),
        FULL.but(subset="sex == 'f'"),
    ),
    case(
        "No case is in the sample, so no model can be fitted. Check the subset",
        STUDY.put(CONTROLS[:9], X=5.0).but(subset="X > 4"),
        STUDY.but(subset="X > 0"),
    ),
    *(
        case(
            f"{problem}...To analyse the subcohort alone, pass only its rows, with no design",
            NO_AUXILIARY.assign(chosen=SUBCOHORT).but(subset=subset),
            same(NO_DESIGN.keep(SUBCOHORT), FULL.keep(SUBCOHORT)),
        )
        for problem, subset in [("part of the design", "subcohort"), ("only some cases", "chosen")]
    ),
    case(
        "Fill it in or, if they could not have been sampled, take them out of the table",
        UNKNOWN,
        same(UNKNOWN.put([UNSAMPLED[1]], R=np.inf, L=0), STUDY.drop(UNSAMPLED[1])),
        same(UNKNOWN.drop(UNSAMPLED[1]), STUDY.drop(UNSAMPLED[1])),
    ),
)
def test_subsets(words, broken, cures):
    follow(words, broken, cures)
