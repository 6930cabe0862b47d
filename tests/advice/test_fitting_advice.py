"""Advice about baselines, strata, variances and latent()."""

import numpy as np

import icformula as icf
from tests.advice.cohorts import (
    EXACT,
    FULL,
    IS_CASE,
    ROW,
    SAMPLED,
    STUDY,
    TIMES,
    WHOLE,
    N,
)
from tests.advice.following import Call, case, each, follow, near, noted, same

BOOTSTRAP = STUDY.fitted_with(variance="bootstrap")
CENTRES = FULL.assign(centre=ROW // 8).terms("X + Z + strata(centre)")
SMALL_STRATUM = EXACT.put(ROW[TIMES.event == 1][:3], site="d").terms("Z + strata(site)")
NOISE = {f"V{k}": values for k, values in enumerate(np.random.default_rng(3).normal(size=(14, N)))}
WITH_NOISE = STUDY.assign(**NOISE)
# The hazard is very high at first.
STEEP = EXACT.assign(time=TIMES.time**3)
SUDDEN = EXACT.response("Surv_ic(floor(time), ifelse(event == 1, ceiling(time), Inf))").terms(
    "Z:period(2)"
)


def noise(n_terms):
    return " + ".join(list(NOISE)[:n_terms])


@each(
    case(
        'Raise draws, or pass variance="sandwich"',
        BOOTSTRAP.fitted_with(draws=3),
        near(BOOTSTRAP.fitted_with(draws=50), STUDY),
        STUDY,
    ),
    case(
        'gain="draws" needs variance="bootstrap"',
        STUDY.fitted_with(gain="draws"),
        near(BOOTSTRAP.fitted_with(gain="draws", draws=100), STUDY),
    ),
    case(
        'Use draws=100 or gain="influence"',
        BOOTSTRAP.fitted_with(gain="draws", draws=15),
        near(BOOTSTRAP.fitted_with(gain="draws", draws=100), STUDY),
        near(BOOTSTRAP.fitted_with(gain="influence", draws=15), STUDY),
    ),
    case(
        "for the 115 subjects sampled by chance...Allow 10 subjects per term",
        WITH_NOISE.terms(f"X + Z | aux(Xstar + {noise(14)})"),
        near(WITH_NOISE.terms(f"X + Z | aux(Xstar + {noise(9)})"), STUDY),
    ),
    case(
        "Use fewer terms or levels",
        FULL.assign(**NOISE).keep(ROW < 150).terms(noise(14)),
        FULL.assign(**NOISE).keep(ROW < 150).terms(noise(5)),
    ),
    case(
        "Merge strata, or leave strata() out...Surv(time, event), can have strata of any size",
        CENTRES,
        near(CENTRES.assign(centre=ROW // 100), FULL),
        FULL,
        noted(
            EXACT.assign(centre=ROW // 8).terms("Z + strata(centre)"),
            "strata_without_cases strata_without_risks",
        ),
    ),
    case(
        "which matters for 'Z'. Merge strata, or leave strata() out",
        CENTRES.assign(centre=ROW // 16),
        near(CENTRES.assign(centre=ROW // 100), FULL),
    ),
    case(
        "Use fewer terms or strata, or a simpler baseline",
        CENTRES.but(baseline=icf.Spline(df=30)),
        near(CENTRES.assign(centre=ROW // 200).but(baseline=icf.Spline(df=30)), FULL),
    ),
    case("For risks, merge strata", SMALL_STRATUM, EXACT.terms("Z + strata(site)")),
    case(
        "fits badly...Leave baseline= out, or give a richer one",
        STEEP.but(baseline=icf.Bernstein(1)),
        near(STEEP, EXACT),
        near(STEEP.but(baseline=icf.Spline(df=20)), EXACT),
    ),
    case(
        "does not cover the cohort's times...Widen it, or leave it out",
        FULL.but(baseline=icf.Bernstein(3, support=(0, 1))),
        near(FULL.but(baseline=icf.Bernstein(3, support=(0, 2))), FULL),
        near(FULL.but(baseline=icf.Bernstein(3)), FULL),
    ),
    case(
        "Give a Spline either df or knots",
        lambda: icf.Spline(df=5, knots=[0.7]),
        near(FULL.but(baseline=icf.Spline(df=5)), FULL),
        near(FULL.but(baseline=icf.Spline(knots=[0.7])), FULL),
    ),
    case(
        'with likelihood="partial". Use family="ph"',
        EXACT.but(likelihood="partial", family="po"),
        near(EXACT.but(likelihood="partial", family="ph"), EXACT),
    ),
    case(
        "Give a richer baseline, such as Spline(df=20), and check it with goodness_of_fit()",
        SUDDEN,
        noted(
            lambda: SUDDEN.but(baseline=icf.Spline(df=20))().goodness_of_fit(data=TIMES),
            "few_visits",
        ),
    ),
)
def test_estimation(words, broken, cures):
    follow(words, broken, cures)


LATENT = STUDY.terms("X + Z | aux(Xstar) | latent(X)")
STATED = STUDY.terms("X + Z | aux(Xstar) | latent(X ~ Xstar + Z)")
TWO = STUDY.assign(W=WHOLE.W.where(SAMPLED))
GROUPED = TWO.assign(X=np.sign(TWO.data.X), W=np.sign(TWO.data.W))
BOTH = GROUPED.terms("X + W + Z | latent(X + W)")
# Those with a high W are sampled more often.
CHANCE = np.where(IS_CASE, 1, 0.2 + 0.5 * (WHOLE.W > 0))
DRAWN = np.random.default_rng(4).random(N) < CHANCE
BY_W = Call(
    LATENT.formula,
    WHOLE.assign(X=WHOLE.X.where(DRAWN), W=WHOLE.W > 0, p=CHANCE),
    icf.TwoPhase(prob="p"),
)


@each(
    case(
        "Name the columns themselves, even if the target transforms them",
        STUDY.terms("I(2 * X) + Z | aux(Xstar) | latent(I(2 * X))"),
        STUDY.terms("I(2 * X) + Z | aux(Xstar) | latent(X)"),
    ),
    case(
        "State its terms without it, as in latent(X ~ Xstar + Z)",
        STUDY.terms("X + Z | aux(Xstar) | latent(X ~ Xstar + Z + L)"),
        near(STATED, FULL),
    ),
    case(
        "leaves out 'Z'...Add it after the ~",
        STUDY.terms("X + Z | aux(Xstar) | latent(X ~ Xstar)"),
        STATED,
    ),
    case(
        "Add it in aux(), or after the ~ of latent()",
        BY_W,
        near(BY_W.terms("X + Z | aux(Xstar + W) | latent(X)"), FULL),
        near(BY_W.terms("X + Z | aux(Xstar) | latent(X ~ Xstar + Z + W)"), FULL),
    ),
    case(
        "in strata() or offset(). Leave latent() out, and report the update",
        STUDY.terms("Z + strata(X > 0) | aux(Xstar) | latent(X)"),
        STUDY.terms("Z + strata(X > 0) | aux(Xstar)"),
    ),
    case(
        "with cluster(). Leave latent() out, and report the update",
        STUDY.terms("X + Z + cluster(person) | aux(Xstar) | latent(X)"),
        same(STUDY.terms("X + Z + cluster(person) | aux(Xstar)"), STUDY),
    ),
    case(
        "must name every expensive variable of the target, but it lacks 'W'",
        GROUPED.terms("X + W + Z | latent(X)"),
        BOTH,
    ),
    case(
        "Group an expensive one in the table, or leave latent() out",
        TWO.assign(W=GROUPED.data.W).terms("X + W + Z | latent(X + W)"),
        BOTH,
        TWO.terms("X + W + Z"),
    ),
    case(
        "A cheap variable belongs after the ~, as in latent(X ~ Z)",
        STUDY.terms("X + Z | latent(X + Z)"),
        STUDY.terms("X + Z | latent(X ~ Z)"),
    ),
    case(
        "Write the numbers out, or use per_sd() or quantiles()",
        STUDY.terms("I(X - X.mean()) + Z | aux(Xstar) | latent(X)"),
        near(STUDY.terms("I(X - 0.1) + Z | aux(Xstar) | latent(X)"), LATENT),
        STUDY.terms("per_sd(X) + Z | aux(Xstar) | latent(X)"),
    ),
    case(
        "Report the update for groups, or use a spline in their place",
        STUDY.terms("quantiles(X, 2) + Z | aux(Xstar) | latent(X)"),
        STUDY.terms("quantiles(X, 2) + Z | aux(Xstar)"),
        STUDY.terms("rcs(X, 3) + Z | aux(Xstar) | latent(X)"),
    ),
    case(
        "latent() needs the whole cohort...Add the rest of the cohort",
        LATENT.keep(SAMPLED),
        LATENT,
    ),
    case(
        "values in the sample, and latent() takes...Merge levels",
        BOTH.put(SAMPLED, X=WHOLE.person % 10, W=WHOLE.person // 40),
        BOTH,
    ),
)
def test_latent(words, broken, cures):
    follow(words, broken, cures)
