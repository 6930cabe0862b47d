"""Advice about detection limits and batches."""

import numpy as np

import icformula as icf
from tests.advice.cohorts import CASES, CONTROLS, IS_CASE, ROW, SAMPLED, STUDY, SUBCOHORT, WHOLE
from tests.advice.following import case, each, follow, near, same

X = STUDY.data.X.round(2)
LOW = X <= -0.5
LIMIT = STUDY.assign(X=X).terms("detected(X, -0.5) + Z | aux(Xstar)")
BLANKS = "detected(X, -0.5, blanks='below') + Z | aux(Xstar)"
TEXT = LIMIT.assign(X=X.astype(object).mask(LOW, "<LOD"))
NOT_DETECTED = TEXT.put(LOW, X="ND")
UNMARKED = LIMIT.put(LOW, X=np.nan).but(design=icf.CaseCohort(q_s=0.4))
FEW = IS_CASE | (SAMPLED & (ROW % 2 == 0))
FORGOTTEN = LIMIT.assign(X=X.where(FEW & ~LOW), sampled=FEW).but(design=None)
FORGOTTEN = FORGOTTEN.terms("detected(X, -0.5, blanks='below') + Z")
WITH_TOP = TEXT.terms("detected(X, -0.5) + I(X >= 1) + Z | aux(Xstar)")

LATE = IS_CASE & ~SUBCOHORT
PLATES = STUDY.assign(plate=(1 + WHOLE.person % 3).where(SAMPLED))
PLATES = PLATES.terms("batch_adjusted(X, plate) + Z | aux(Xstar)")
# The later cases were assayed together with half of the sampled non-cases.
SECOND_RUN = LATE | (~IS_CASE & (ROW % 2 == 0))
DRIFTED = STUDY.assign(X=STUDY.data.X + 1.5 * SECOND_RUN, plate=1 * SECOND_RUN)


@each(
    case(
        "looks numeric...detected(X, limit) reads it",
        TEXT.terms("X + Z | aux(Xstar)"),
        same(TEXT, LIMIT),
    ),
    case(
        "not detected, or not done. For the first, add blanks='below'...or write '<LOD'",
        NOT_DETECTED,
        same(NOT_DETECTED.terms(BLANKS), LIMIT),
        same(TEXT, LIMIT),
    ),
    case(
        "Put the upper limit in their place, and give them a term of their own",
        TEXT.put(X > 1, X=">1"),
        same(WITH_TOP.put(X > 1, X=1), WITH_TOP.assign(X=X.clip(upper=1))),
    ),
    case(
        "may lie on either side of it. Give the highest limit, or a column",
        TEXT.put(LOW, X="<-0.5").terms("detected(X, -1) + Z | aux(Xstar)"),
        same(TEXT.put(LOW, X="<-0.5"), LIMIT),
    ),
    case(
        "q_c=1 says...below the detection limit, mark the sample with sampled=, and write detected",
        UNMARKED,
        same(UNMARKED.redesigned(sampled="sampled").terms(BLANKS), LIMIT),
    ),
    case(
        "blanks cannot also show who was not sampled...name it in the design's sampled=",
        UNMARKED.terms(BLANKS),
        same(UNMARKED.redesigned(sampled="sampled").terms(BLANKS), LIMIT),
    ),
    case(
        "If only a sample was assayed...pass its design...put the limit in place of the blanks",
        FORGOTTEN,
        FORGOTTEN.but(design=icf.CaseCohort(sampled="sampled")),
        FORGOTTEN.assign(X=FORGOTTEN.data.X.fillna(-0.5)),
    ),
    case(
        "counts as below the detection limit...put the limit in its place",
        LIMIT.put(LOW, X=-999),
        same(LIMIT.put(LOW, X=-0.5), LIMIT),
    ),
    case(
        "only cases...cannot be corrected...Assay some non-cases in it...give the two one name",
        PLATES.put(CASES[:20], plate=4),
        near(PLATES.put(CASES[:20], plate=4).put(CONTROLS[:20], plate=4), STUDY),
        near(PLATES.put(CASES[:20], plate=3), STUDY),
    ),
    case(
        "Every assay needs its batch and its limit...mark the others in TwoPhase(sampled=)",
        PLATES.put(CASES[:3], plate=np.nan),
        near(
            PLATES.put(CASES[:3], plate=np.nan, sampled=False).but(design=icf.TwoPhase("sampled")),
            STUDY,
        ),
    ),
    case(
        "Join batches that were run together",
        PLATES.assign(plate=WHOLE.groupby([SAMPLED, IS_CASE]).cumcount() % 30),
        near(PLATES, STUDY),
    ),
    case(
        "the assay may have drifted...write batch_adjusted(X, plate)...fit(compare_cases=False)",
        DRIFTED,
        near(DRIFTED.terms("batch_adjusted(X, plate) + Z | aux(Xstar)"), STUDY),
        DRIFTED.fitted_with(compare_cases=False),
    ),
)
def test_assay_advice(words, broken, cures):
    follow(words, broken, cures)
