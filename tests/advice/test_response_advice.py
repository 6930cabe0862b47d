"""Advice about event times, competing causes and death."""

import numpy as np

import icformula as icf
from tests.advice.cohorts import (
    CASES,
    CAUSES,
    CONTROLS,
    DEATHS,
    EXACT,
    FULL,
    ILLNESS,
    IS_CASE,
    ROW,
    TIMES,
    WHOLE,
)
from tests.advice.following import case, each, follow, near, noted, same

EVENTS, CENSORED = ROW[TIMES.event == 1], ROW[TIMES.event == 0]
ENTERING = EXACT.assign(start=np.where(ROW % 2, TIMES.time / 2, 0)).response(
    "Surv(start, time, event)"
)
# In whole months. Some enter at 0, and some have the event in the month of their entry.
MONTHS = ENTERING.assign(time=np.ceil(TIMES.time * 12), start=np.ceil(ENTERING.data.start * 12))
MONTHS = MONTHS.keep((MONTHS.data.start < MONTHS.data.time) | (TIMES.event == 1))
CODED = FULL.assign(status=3 * IS_CASE).response('Surv(L, R, status, type="interval")')
ONE_VISIT = EXACT.assign(time=3.0, event=1 * ((TIMES.time < 3) & (TIMES.event == 1)))
BY_AGE = ENTERING.assign(start=ENTERING.data.start + 3, time=TIMES.time + 3).but(family="po")
# Those who had the event by their first visit have a left end of 0.
FIRST_VISIT = BY_AGE.assign(
    E=3 + WHOLE.L / 4, L=(3 + WHOLE.L).where(WHOLE.L > 0, 0), R=3 + WHOLE.R, Z=WHOLE.Z
).response("Surv_ic(L, R, entry=E)")


@each(
    case(
        "The response must be Surv_ic(L, R) or Surv(time, event)",
        EXACT.response("time"),
        EXACT,
    ),
    case(
        "Cannot read...Write Surv(time, event), Surv(entry, exit, event)",
        ENTERING.response("Surv(time, event, entry=start)"),
        ENTERING,
    ),
    case(
        "There are no cases...Check how events are coded",
        EXACT.response("Surv(time, event == 2)"),
        same(EXACT.response("Surv(time, event == 1)"), EXACT),
    ),
    case("Give each subject's last event-free time", FULL.assign(L=0), FULL),
    case(
        "Write each event as the interval (0, time]",
        ONE_VISIT.response("Surv(time, event, resolution=0)"),
        ONE_VISIT.response("Surv_ic(ifelse(event == 1, 0, time), ifelse(event == 1, time, Inf))"),
    ),
    case(
        "'time' is negative...Measure time from an origin before them all",
        EXACT.assign(time=TIMES.time - 1),
        same(EXACT.assign(time=TIMES.time - 1).response("Surv(time + 1, event)"), EXACT),
    ),
    case("is infinite...Give the last event-free time", EXACT.put(CENSORED, time=np.inf), EXACT),
    case(
        "Give the time, or what is known of it as Surv_ic(L, R)",
        EXACT.put(EVENTS[:3], time=np.nan),
        near(
            EXACT.assign(L=TIMES.time, R=TIMES.time.where(TIMES.event == 1))
            .put(EVENTS[:3], L=0, R=5)
            .response("Surv_ic(L, R)"),
            EXACT,
        ),
    ),
    case(
        "For someone never examined, write the interval (0, inf)",
        FULL.put([0], L=np.nan, R=np.nan),
        near(FULL.put([0], L=0, R=np.inf), FULL.drop(0)),
    ),
    case(
        "'event' is missing...censor them when they were last known to be event-free",
        EXACT.put(CENSORED[:3], event=np.nan),
        EXACT,
    ),
    case(
        "If a missing value means no event, give it a code of its own",
        EXACT.put(TIMES.cause == "none", cause=None).response("Surv(time, cause == 'relapse')"),
        same(EXACT.response("Surv(time, cause == 'relapse')"), EXACT),
    ),
    case("An interval needs both its ends", CODED.put(CASES[:1], R=np.nan), same(CODED, FULL)),
    case("or 3 (interval)...Recode it", CODED.put(IS_CASE, status=4), same(CODED, FULL)),
    case(
        "'R' is 0 there: if that means right-censored, recode it as inf or missing",
        FULL.put(~IS_CASE, R=0),
        same(FULL.put(~IS_CASE, R=np.nan), FULL),
    ),
    case(
        "check for swapped columns",
        FULL.put(CASES[:3], L=WHOLE.R, R=WHOLE.L),
        FULL,
    ),
    case(
        "Remove them if they are prevalent cases. If 0 means right-censored, recode it as inf",
        FULL.put(CONTROLS[:2], L=0, R=0),
        FULL.drop(CONTROLS[:2]),
        near(FULL.put(CONTROLS[:2], L=0, R=np.inf), FULL.drop(CONTROLS[:2])),
        near(FULL.put(CONTROLS[:2], L=0, R=np.nan), FULL.drop(CONTROLS[:2])),
    ),
    case(
        "subtract half a unit from every entry after 0. Remove them only if",
        MONTHS,
        near(MONTHS.response("Surv(pmax(start - 0.5, 0), time, event)"), ENTERING),
        MONTHS.keep(MONTHS.data.start < MONTHS.data.time),
    ),
    case(
        "put all times on one scale, and remove those who had the event before they entered",
        ENTERING.assign(start=TIMES.age),
        ENTERING.assign(start=TIMES.age, time=TIMES.age + TIMES.time),
    ),
    case(
        "Give the unit that times were recorded to, or 0 if they are truly exact",
        EXACT.response("Surv(time, event, resolution=-1)"),
        near(EXACT.response("Surv(ceiling(time * 12), event, resolution=1)"), EXACT),
        same(EXACT.response("Surv(time, event, resolution=0)"), EXACT),
    ),
    case(
        "Check that a right-censored row's left end is its last event-free visit",
        FULL.assign(L=WHOLE.L.clip(upper=WHOLE.R.min() / 2)),
        FULL,
    ),
    case(
        'Subtract the first entry from every time after 0...or use family="ph"',
        BY_AGE,
        same(BY_AGE.response("Surv(start - 3, time - 3, event)"), ENTERING.but(family="po")),
        near(BY_AGE.but(family="ph"), ENTERING),
    ),
    case(
        "Subtract the first entry from every time after 0",
        FIRST_VISIT,
        FIRST_VISIT.response("Surv_ic(pmax(L - 3, 0), R - 3, entry=E - 3)"),
    ),
    case(
        "only to lie in an interval. Leave likelihood= out",
        FULL.but(likelihood="partial"),
        FULL,
    ),
)
def test_times(words, broken, cures):
    follow(words, broken, cures)


IS_DEAD, IS_CENSORED = TIMES.cause == "death", TIMES.cause == "none"
GONE = CAUSES.put(IS_CENSORED, cause="gone")
CAUSE_AT_VISITS = CAUSES.assign(L=TIMES.time, R=TIMES.time.mask(IS_CENSORED)).response(
    'Surv_ic(L, R, cause=cause, of="relapse")'
)
NUMBERED = CAUSES.assign(cause=TIMES.cause.map({"none": 0, "relapse": 1, "death": 2}))
RARE_CAUSE = CAUSES.put(ROW[IS_DEAD][:3], cause="accident").terms("Z + X")
NO_DEATH_AT_C = CAUSES.put(IS_DEAD & (TIMES.site == "c"), cause="none").terms("Z + site")
_DRAWN = (TIMES.event == 1) | (ROW % 2 == 0)
UNSAMPLED = ROW[IS_DEAD & ~_DRAWN]
OUTSIDE = CAUSES.assign(X=TIMES.X[_DRAWN]).terms("X + Z").but(design=icf.CaseCohort(0.5))


def causes(call, arguments):
    return call.response(f"Surv(time, cause, {arguments})")


@each(
    case(
        "If these are competing causes, name the one of interest, as in Surv(time, cause, of=1)",
        NUMBERED.response("Surv(time, cause)"),
        same(causes(NUMBERED, "of=1"), CAUSES),
    ),
    case(
        'or Surv(time, C, of="relapse")',
        CAUSE_AT_VISITS.response("Surv_ic(L, R, cause=cause)"),
        same(CAUSE_AT_VISITS, CAUSES),
    ),
    case('a value in quotes or a number, as in of="relapse"', causes(CAUSES, "of=relapse"), CAUSES),
    case(
        "of= names one cause...Merge causes in the table",
        causes(CAUSES.put(EVENTS[::2], cause="spread"), 'of=c("relapse", "spread")'),
        CAUSES,
    ),
    case(
        "Give censored= or competing=",
        causes(GONE, 'of="relapse", censored="gone", competing="death"'),
        same(causes(GONE, 'of="relapse", censored="gone"'), CAUSES),
        same(causes(GONE, 'of="relapse", competing="death"'), CAUSES),
    ),
    case(
        'Name it, as in censored="gone"; if nobody is, write censored=None',
        GONE,
        same(causes(GONE, 'of="relapse", censored="gone"'), CAUSES),
        causes(CAUSES.keep(~IS_CENSORED), 'of="relapse", censored=None'),
    ),
    case(
        'a cause of their own, such as "unknown". To say which labels are causes, list them in',
        CAUSE_AT_VISITS.put(IS_DEAD, cause="withdrew"),
        same(CAUSE_AT_VISITS.put(IS_DEAD, cause="unknown"), CAUSES),
        same(
            CAUSE_AT_VISITS.put(IS_DEAD, cause="withdrew").response(
                'Surv_ic(L, R, cause=cause, of="relapse", competing="withdrew")'
            ),
            CAUSES,
        ),
    ),
    case(
        'needs both ends, which are equal for an exact time...say so, as in censored="gone"',
        CAUSE_AT_VISITS.put(IS_CENSORED, cause="gone"),
        same(
            CAUSE_AT_VISITS.put(IS_CENSORED, cause="gone").response(
                'Surv_ic(L, R, cause=cause, of="relapse", censored="gone")'
            ),
            CAUSES,
        ),
    ),
    case(
        "causes; the limit is 8. Merge them",
        CAUSES.put(IS_DEAD, cause="death " + (TIMES.person % 9).astype(str)),
        CAUSES,
    ),
    case("separate causes. Spell them alike", CAUSES.put(EVENTS[:5], cause="Relapse"), CAUSES),
    case(
        "If it means censored, add censored=99",
        causes(NUMBERED.put(ROW[IS_CENSORED][::2], cause=99), "of=1"),
        same(causes(NUMBERED.put(ROW[IS_CENSORED][::2], cause=99), "of=1, censored=99"), CAUSES),
    ),
    case(
        "too few for 2 coefficients. Merge rare causes, or give them fewer terms, as in",
        RARE_CAUSE,
        CAUSES.terms("Z + X"),
        noted(RARE_CAUSE.terms("Z + X | competing(Z)"), "few_cases few_subjects"),
        RARE_CAUSE.terms("Z + X | competing(1)"),
    ),
    case(
        "no event at level 'c'...Merge the level with a similar one...'| competing(age)'",
        NO_DEATH_AT_C,
        NO_DEATH_AT_C.put(TIMES.site == "c", site="b"),
        NO_DEATH_AT_C.terms("Z + site | competing(Z)"),
    ),
    case(
        "the response has one. Add exit= and died= to it, or cause= and of=",
        CAUSE_AT_VISITS.response("Surv_ic(L, R)").terms("Z | competing(Z)"),
        same(CAUSE_AT_VISITS.terms("Z | competing(Z)"), CAUSES),
    ),
    case(
        "write one competing(age + sex), or competing(1) for no terms",
        CAUSES.terms("Z | death(Z)"),
        same(CAUSES.terms("Z | competing(Z)"), CAUSES),
        CAUSES.terms("Z | competing(1)"),
    ),
    case(
        "has an interaction of...Keep that term too",
        CAUSES.terms("Z * sex | competing(Z + Z:sex)"),
        same(CAUSES.terms("Z * sex | competing(Z + sex + Z:sex)"), CAUSES.terms("Z * sex")),
    ),
    case('with competing causes. Use family="ph"', CAUSES.but(family="po"), CAUSES),
    case("with competing causes. Leave likelihood= out", CAUSES.but(likelihood="partial"), CAUSES),
    case(
        "Use the covariates at entry, and put a factor whose effect changes in strata()",
        CAUSES.terms("Z + sex:period(2)"),
        CAUSES.terms("Z + strata(sex)"),
    ),
    case(
        "has 0 events in the fit...Merge it with another cause",
        OUTSIDE.put(UNSAMPLED[:3], cause="accident"),
        OUTSIDE.put(UNSAMPLED[:3], cause="death"),
    ),
)
def test_causes(words, broken, cures):
    follow(words, broken, cures)


IS_ILL, DIED = np.isfinite(ILLNESS.R), ILLNESS.D == 1
WITHOUT_DEATH = DEATHS.response("Surv_ic(L, R)")
LIVING = ROW[~DIED & (ILLNESS.L > 1)]
AT_DEATH = ROW[DIED & ~IS_ILL][::2]
AUTOPSY = DEATHS.put(AT_DEATH, R=ILLNESS["T"])
NONE_AFTER = DEATHS.put(IS_ILL, T=ILLNESS.R, D=0)
NO_DEATH_IN_C = DEATHS.put(DIED & (ILLNESS.site == "c"), D=0)
DEAD_AT_ENTRY = (
    DEATHS.assign(E=np.where(ILLNESS.L > 1, 1.0, 0))
    .put(LIVING[:1], L=1.0, R=np.inf, T=1.0, D=1)
    .response("Surv_ic(L, R, entry=E, exit=T, died=D)")
)


def deaths(call, arguments):
    return call.response(f"Surv_ic(L, R, {arguments})")


@each(
    case("go together, as in Surv_ic(L, R, exit=T, died=D)", deaths(DEATHS, "exit=T"), DEATHS),
    *(
        case(words, deaths(DEATHS, broken), same(deaths(DEATHS, "exit=T, died=D, until=6"), DEATHS))
        for words, broken in [
            ("needs Surv_ic(L, R, exit=T, died=D)", "until=6"),
            ("is not a time...Give a positive number", "exit=T, died=D, until=0"),
            ("is before the last visit, at 5. Raise it", "exit=T, died=D, until=3"),
        ]
    ),
    case(
        "Give exit= and died= for an event that death can hide, or cause= and of=",
        deaths(DEATHS, 'exit=T, died=D, cause=site, of="a"'),
        DEATHS,
    ),
    case(
        "Say which means dead, as in died=D == 2",
        DEATHS.assign(D=ILLNESS.D + 1),
        same(deaths(DEATHS.assign(D=ILLNESS.D + 1), "exit=T, died=D == 2"), DEATHS),
    ),
    case("for the living, the last time that they were known", DEATHS.put(~DIED, T=np.nan), DEATHS),
    case("If no death is known, make it 0", DEATHS.put(~DIED, D=np.nan), DEATHS),
    case("Correct whichever is wrong", DEATHS.put(LIVING[:1], T=0.5, D=1), DEATHS),
    case(
        "make the exit at least that late",
        DEATHS.put(LIVING[:3], T=0.5),
        near(DEATHS.put(LIVING[:3], T=ILLNESS.R.where(IS_ILL, ILLNESS.L)), DEATHS),
    ),
    case(
        "is at the time of entry...subtract half a unit from every entry after 0",
        DEAD_AT_ENTRY,
        deaths(DEAD_AT_ENTRY, "entry=pmax(E - 0.5, 0), exit=T, died=D"),
    ),
    case(
        "For those in whom it was never seen, the right end must be inf or missing",
        DEATHS.put(~IS_ILL, R=ILLNESS["T"]),
        same(DEATHS.put(~IS_ILL, R=np.nan), DEATHS),
    ),
    case(
        "cover the time after the event too...leave them out of the response...use cause= and of=",
        NONE_AFTER,
        DEATHS,
        same(NONE_AFTER.response("Surv_ic(L, R)"), WITHOUT_DEATH),
        deaths(
            NONE_AFTER.assign(C=np.select([IS_ILL, DIED], ["ill", "dead"], "none")).put(
                DIED & ~IS_ILL, L=ILLNESS["T"], R=ILLNESS["T"]
            ),
            'cause=C, of="ill"',
        ),
    ),
    case(
        "If such deaths were only not recorded, leave exit= and died= out of the response",
        DEATHS.put(~IS_ILL, D=0),
        same(WITHOUT_DEATH.put(~IS_ILL, D=0), WITHOUT_DEATH),
    ),
    case(
        "no event at level 'c'...as in '| death(age + sex, after_event=1)'",
        NO_DEATH_IN_C.terms("Z + site"),
        NO_DEATH_IN_C.terms("Z + site | death(Z, after_event=1)"),
    ),
    case(
        "Merge strata, or make...a term, and list only the other terms in '| death(...)'",
        NO_DEATH_IN_C.terms("Z + strata(site)"),
        NO_DEATH_IN_C.terms("Z + strata(site == 'a')"),
        NO_DEATH_IN_C.terms("Z + site | death(Z)"),
    ),
    case(
        "check that exits have the unit of the visits",
        DEATHS.assign(T=12 * ILLNESS["T"]),
        DEATHS,
    ),
    case(
        "make the left end that time. Otherwise count only the events that were found at visits",
        AUTOPSY,
        AUTOPSY.put(DIED & np.isinf(AUTOPSY.data.R), L=ILLNESS["T"]),
        DEATHS,
    ),
    case(
        "Make their exit the last time at which a death would have been known",
        DEATHS.put(IS_ILL & ~DIED, T=ILLNESS.R),
        DEATHS,
    ),
)
def test_deaths(words, broken, cures):
    follow(words, broken, cures)
