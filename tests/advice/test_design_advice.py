"""Advice about the sampling design, weights and clusters."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.advice.cohorts import (
    CONTROLS,
    FULL,
    IS_CASE,
    ROW,
    SAMPLED,
    STUDY,
    SUBCOHORT,
    UNSAMPLED,
    WHOLE,
    N,
)
from tests.advice.following import case, each, follow, near, noted, same

ESTIMATED = STUDY.redesigned(q_s=None)
MARKED = STUDY.but(design=icf.CaseCohort(q_s=0.4, sampled="sampled"))
SAMPLE_ONLY = STUDY.keep(SAMPLED).terms("X + Z")
ZEROS = STUDY.put(~SAMPLED, X=0.0)
CHANCE = np.where(IS_CASE, 1, 0.4)
SOME_CASES = STUDY.put(IS_CASE & ~SUBCOHORT & (ROW % 2 == 0), X=np.nan, sampled=False)

# Site a is sampled far more heavily than the others.
Q = np.where(WHOLE.site == "a", 0.8, 0.25)
DRAWN = np.random.default_rng(2).random(N) < Q
BY_SITE = STUDY.assign(q=Q, subcohort=DRAWN, sampled=DRAWN | IS_CASE, X=WHOLE.X[DRAWN | IS_CASE])
BY_SITE = BY_SITE.redesigned(q_s={"a": 0.8, "b": 0.25, "c": 0.25}, strata="site")
REWEIGHTED = BY_SITE.but(design=icf.TwoPhase(strata="site"))
LOST = BY_SITE.put(ROW[IS_CASE & ~DRAWN][:4], X=np.nan, sampled=False)
STRAY = BY_SITE.redesigned(sampled="sampled").put(ROW[DRAWN & ~IS_CASE][:3], subcohort=False)
SELECTED = STUDY.assign(high=WHOLE.Z > 0, X=WHOLE.X[IS_CASE | (WHOLE.Z > 0) | (ROW % 8 == 0)])
IN_STRATA = ESTIMATED.redesigned(strata="site")


@each(
    case(
        "q_c=1 says that every case is sampled...Give the fraction that was sampled, or None",
        SOME_CASES.redesigned(sampled="sampled"),
        near(SOME_CASES.redesigned(sampled="sampled", q_c=0.5), STUDY),
        near(SOME_CASES.redesigned(sampled="sampled", q_c=None), STUDY),
    ),
    case(
        "q_c=1 says...If assays were lost, use TwoPhase, with the design's strata",
        LOST.redesigned(sampled="sampled"),
        near(LOST.but(design=icf.TwoPhase(strata="site")), BY_SITE),
    ),
    case(
        "missing inside the sample...If only some cases were sampled, give q_c",
        SOME_CASES,
        near(SOME_CASES.redesigned(q_c=0.5), STUDY),
    ),
    case(
        "missing inside the sample...use TwoPhase() with the design's strata",
        LOST,
        near(LOST.but(design=icf.TwoPhase(strata="site")), BY_SITE),
    ),
    case(
        "detection limit: write detected(X, limit, blanks='below')",
        STUDY.put(STUDY.data.X < -1, X=np.nan),
        same(
            STUDY.put(STUDY.data.X < -1, X=np.nan).terms("detected(X, -1, blanks='below') + Z"),
            STUDY.terms("pmax(X, -1) + I(X <= -1) + Z"),
        ),
    ),
    case(
        "Every row is sampled...holds only the phase II sample, give q_s and q_c",
        SAMPLE_ONLY.redesigned(q_s=None),
        same(SAMPLE_ONLY.redesigned(q_c=1), STUDY.terms("X + Z | working(1)"), "no_update"),
    ),
    case(
        "coded as 0, mark the sample with sampled=",
        ZEROS.but(design=icf.CaseCohort(expensive="X")),
        same(ZEROS.but(design=icf.CaseCohort(expensive="X", sampled="sampled")), ESTIMATED),
    ),
    case(
        "exactly 0...make it missing, or mark the sample with sampled=",
        ZEROS.but(design=icf.CaseCohort(0.4, expensive="X")),
        same(STUDY.but(design=icf.CaseCohort(0.4, expensive="X")), STUDY),
        same(ZEROS.but(design=icf.CaseCohort(0.4, expensive="X", sampled="sampled")), STUDY),
    ),
    case(
        "never in a case...make those values missing, and pass a design such as CaseCohort()",
        ZEROS.terms("X + Z").but(design=None),
        same(STUDY.terms("X + Z").but(design=icf.CaseCohort()), ESTIMATED.terms("X + Z")),
    ),
    case(
        "cannot show which cases were sampled. Mark the sample with sampled=",
        SOME_CASES.assign(X=WHOLE.X).redesigned(q_c=0.5, expensive="X"),
        same(
            SOME_CASES.assign(X=WHOLE.X).redesigned(q_c=0.5, expensive="X", sampled="sampled"),
            SOME_CASES.redesigned(q_c=0.5),
        ),
    ),
    case(
        "'sampled' and 'subcohort' disagree...Correct them, or use TwoPhase, with the design's",
        STRAY,
        same(STRAY.assign(subcohort=DRAWN), BY_SITE),
        same(STRAY.but(design=icf.TwoPhase(strata="site")), BY_SITE.redesigned(q_s=None)),
    ),
    case(
        "varies within a stratum...Name the columns that it depends on in strata=",
        BY_SITE.redesigned(q_s="q", strata=None, sampling="fixed"),
        same(BY_SITE.redesigned(q_s="q", sampling="fixed"), REWEIGHTED),
    ),
    *(
        case(
            f"q_s={q_s} implies...Correct q_s, or pass q_s=None to estimate it",
            STUDY.redesigned(q_s=q_s),
            STUDY,
            near(ESTIMATED, STUDY),
        )
        for q_s in (0.1, 0.27)  # an error, and a note
    ),
    case("For 40%, write 0.4", lambda: icf.CaseCohort(40), STUDY),
    case(
        "given per stratum, so name the column in strata=",
        lambda: BY_SITE.redesigned(strata=None),
        BY_SITE,
    ),
    case(
        "q_s='q' is not a probability...Give every subject one",
        BY_SITE.redesigned(q_s="q").put(~DRAWN, q=np.nan),
        same(BY_SITE.redesigned(q_s="q"), BY_SITE),
    ),
    case(
        "No variable is expensive...Name it in expensive=, and mark the sample with sampled= or "
        "subcohort=...Leave the design out only if",
        STUDY.assign(X=WHOLE.X).terms("X + Z").but(design=icf.CaseCohort(0.4)),
        same(STUDY.assign(X=WHOLE.X).redesigned(expensive="X"), STUDY),
        same(MARKED.assign(X=WHOLE.X).redesigned(expensive="X"), STUDY),
        FULL,
    ),
    case(
        "takes the name of a column...Add the values to the table, and pass their name",
        lambda: icf.CaseCohort(0.4, subcohort=SUBCOHORT),
        same(STUDY.assign(drawn=SUBCOHORT).redesigned(subcohort="drawn"), STUDY),
    ),
    case(
        "nobody represents them. Merge the stratum with a similar one",
        IN_STRATA.put(UNSAMPLED[:3], site="d"),
        near(IN_STRATA.put(UNSAMPLED[:3], site="c"), IN_STRATA),
    ),
    case(
        "One sampled subject stands for...Merge small strata",
        IN_STRATA.put([*UNSAMPLED[:3], CONTROLS[0]], site="d"),
        near(IN_STRATA.put([*UNSAMPLED[:3], CONTROLS[0]], site="c"), IN_STRATA),
    ),
    case(
        "only the phase II sample. Add the rest of the cohort, with its expensive variables left",
        SAMPLE_ONLY,
        same(
            SAMPLE_ONLY.but(data=pd.concat([WHOLE[SAMPLED], WHOLE[~SAMPLED].drop(columns="X")])),
            STUDY.terms("X + Z"),
        ),
    ),
    case(
        "another population. Correct the weights, or pass exactly the cohort that the sample",
        STUDY.assign(p=CHANCE).drop(UNSAMPLED[20:]).but(design=icf.TwoPhase("sampled", prob="p")),
        same(STUDY.assign(p=CHANCE).but(design=icf.TwoPhase("sampled", prob="p")), STUDY),
    ),
    case(
        "the design needs it for the whole cohort. Fill it in from the records of the sampling",
        BY_SITE.put([3], site=None),
        BY_SITE,
    ),
    case(
        "Give either prob or weights",
        lambda: icf.TwoPhase(prob="p", weights="w"),
        same(STUDY.assign(w=1 / CHANCE).but(design=icf.TwoPhase(weights="w")), STUDY),
    ),
    case(
        "holds only the phase II sample, give prob= or weights=",
        SAMPLE_ONLY.but(design=icf.TwoPhase("sampled")),
        *(
            same(
                STUDY.assign(p=CHANCE, w=1 / CHANCE)
                .keep(SAMPLED)
                .terms("X + Z")
                .but(design=design),
                SAMPLE_ONLY,
                "no_update",
            )
            for design in (icf.TwoPhase("sampled", prob="p"), icf.TwoPhase("sampled", weights="w"))
        ),
    ),
    case(
        "Give each sampled subject one, and do not normalise them...belong in Model(weights=)",
        STUDY.assign(w=0.6 / CHANCE).but(design=icf.TwoPhase(weights="w")),
        same(STUDY.assign(w=1 / CHANCE).but(design=icf.TwoPhase(weights="w")), STUDY),
        same(
            STUDY.assign(w=1 / CHANCE).but(design=icf.TwoPhase(weights="w"), weights="age"),
            STUDY.but(weights="age"),
        ),
    ),
    case(
        "The weights are probably wrong: check the design's fractions and strata",
        SELECTED.but(design=icf.CaseCohort()),
        near(SELECTED.but(design=icf.CaseCohort(strata="high")), FULL),
    ),
)
def test_sampling(words, broken, cures):
    follow(words, broken, cures)


SURVEY = FULL.assign(w=WHOLE.age / 50).but(weights="w")
HEAVY = SURVEY.put([0], w=90.0)


@each(
    case(
        "For survey or treatment weights, use weights=",
        SURVEY.but(weights=None, frequency="w"),
        SURVEY,
    ),
    case(
        "needs one, sampled or not. Give 0 to those who are not in the population",
        SURVEY.put([0, 1], w=np.nan),
        SURVEY,
        same(SURVEY.put([0, 1], w=0), SURVEY.drop([0, 1])),
    ),
    case(
        "they now count twice, and the fit is biased: leave weights= out",
        STUDY.but(weights=1 / CHANCE),
        STUDY,
    ),
    case(
        "Check those rows for mistakes; then stabilise or truncate the weights",
        HEAVY,
        near(HEAVY.but(weights="pmin(w, 2)"), SURVEY),
    ),
    case(
        "has other row labels than the data. Make it from the data",
        SURVEY.but(weights=SURVEY.data.w.set_axis(ROW + 1)),
        same(SURVEY.but(weights=SURVEY.data.w), SURVEY),
    ),
    case(
        'weights is text such as "1 / p", or a value for each of the 400 rows',
        SURVEY.but(weights=[1, 2]),
        same(SURVEY.assign(p=50 / WHOLE.age).but(weights="1 / p"), SURVEY),
        same(SURVEY.but(weights=list(WHOLE.age)), SURVEY),
    ),
)
def test_weights(words, broken, cures):
    follow(words, broken, cures)


FAMILIES = STUDY.assign(family=ROW // 2).terms("X + Z + cluster(family) | aux(Xstar)")
FAMILY_SAMPLE = (
    FAMILIES.keep(SAMPLED)
    .terms("X + Z + cluster(family)")
    .but(design=icf.CaseCohort(0.4, expensive="X"))
)
TWICE = STUDY.but(data=pd.concat([STUDY.data] * 2, ignore_index=True), id="person")
COUNTED = FAMILIES.assign(n=1 + (ROW % 5 == 0)).but(frequency="n")


@each(
    case(
        "give all of a subject's rows one value",
        TWICE.put([N + CONTROLS[0]], subcohort=False),
        near(TWICE, STUDY),
    ),
    case(
        "If subjects were sampled one by one, these weights are wrong: name the subjects with id=",
        FAMILY_SAMPLE,
        same(
            FAMILY_SAMPLE.but(id="person"),
            FAMILIES.terms("X + Z + cluster(family) | working(1)"),
            "no_update",
        ),
    ),
    case(
        "used again in each cluster, make a column that combines the two",
        FAMILIES.assign(member=ROW % 2).but(id="member"),
        same(FAMILIES.assign(both=[f"{k // 2}-{k % 2}" for k in ROW]).but(id="both"), FAMILIES),
    ),
    case(
        "in cluster(), is missing...Give every row a value",
        FAMILIES.put([5], family=None),
        FAMILIES,
    ),
    case(
        "A formula takes one cluster(). Name the subjects within it with id=",
        FAMILIES.terms("X + Z + cluster(family) + cluster(person) | aux(Xstar)"),
        same(FAMILIES.but(id="person"), FAMILIES),
    ),
    case(
        "cluster() belongs in the target model",
        FAMILIES.terms("X + Z | aux(Xstar + cluster(family))"),
        FAMILIES,
    ),
    case(
        "independent subjects cannot give standard errors...Check cluster(), or use fewer terms",
        FULL.terms("X + Z + W + cluster(site)"),
        FULL.terms("X + Z + W + cluster(person)"),
        noted(FULL.terms("X + cluster(site)"), "small_sample"),
    ),
    case(
        "frequency= cannot be combined with...Give each subject a row of their own",
        COUNTED,
        near(FAMILIES.but(data=COUNTED.data.loc[ROW.repeat(COUNTED.data.n)]), FAMILIES),
    ),
)
def test_clusters(words, broken, cures):
    follow(words, broken, cures)
