"""Advice about tables of visits, and about histories."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.advice.cohorts import CHANGING, RECORDS, ROW, SPLIT, TIMES
from tests.advice.following import case, each, follow, put, same

ORIGIN = pd.Timestamp("2020-01-01")
DAYS = pd.DataFrame(
    {"id": list("aabbcc"), "t": [100.0, 200, 100, 300, 150, 400], "ill": [0, 1, 0, 0, 0, 0]}
)
DATES = DAYS.assign(t=ORIGIN + pd.to_timedelta(DAYS.t, "D"), start=ORIGIN)
VITAL = DAYS.assign(dead=np.repeat([250, 350, np.nan], 2), news=np.repeat([250, 350, 450.0], 2))
WHY = DAYS.assign(why=[None, "relapse", None, None, None, None])


def convert(table, subject="id", **options):
    """The intervals, without the columns that are only carried along."""

    def call():
        found = icf.intervals_from_visits(table, subject, "t", "ill", **options)
        found = found[0] if options.get("history") else found
        return found.filter(["L", "R", "exit", "died", "cause"])

    return call


def dated(table, **options):
    return convert(table, origin="start", **options)


def with_death(table, last_contact="news", **options):
    return convert(table, death="dead", last_contact=last_contact, **options)


def expected(left=(100, 300, 400), right=(200, np.inf, np.inf), **more):
    return lambda: pd.DataFrame({"L": left, "R": right, **more})


RIGHT = expected()
WITH_EXITS = expected(exit=[250, 350, 450], died=[1, 1, 0])
DAY_FIRST = DATES.assign(t=["01/04/2020", "01/07/2020"] * 3)
ZONED = DATES.assign(t=DATES.t.dt.tz_localize("UTC"))
AT_ENTRY = pd.concat([DAYS, DAYS[::2].assign(t=0.0, ill=0)], ignore_index=True)
PADDED = put(DAYS, [0], id="a ")
BMI = DAYS.assign(bmi=[20.0, 21, 22, 23, 24, 25])


@each(
    case("Say whose visits they are", convert(put(DAYS, [1], id=None)), same(convert(DAYS), RIGHT)),
    case(
        "Spell them alike, as with .astype(str).str.strip()",
        convert(PADDED),
        same(convert(PADDED.assign(id=PADDED.id.astype(str).str.strip())), RIGHT),
    ),
    case(
        "Rename the subject column",
        convert(DAYS.rename(columns={"id": "L"}), "L"),
        same(convert(DAYS), RIGHT),
    ),
    case(
        "Fill in the time. A negative visit can count as missed, with a blank status",
        convert(put(DAYS, [2], t=np.nan)),
        same(convert(put(DAYS, [2], t=np.nan, ill=np.nan)), RIGHT),
    ),
    case(
        "Name the column of enrolment dates in origin=", convert(DATES), same(dated(DATES), RIGHT)
    ),
    case(
        "Leave unit= out, and rescale the column yourself",
        convert(DAYS, unit="years"),
        same(convert(DAYS.assign(t=DAYS.t / 365.25)), dated(DATES, unit="years")),
    ),
    case(
        "Make them alike, or leave origin= out if 't' already counts from the origin",
        dated(DAYS.assign(start=ORIGIN)),
        same(dated(DATES), RIGHT),
        same(convert(DAYS.assign(start=ORIGIN)), RIGHT),
    ),
    case(
        "Remove it with .dt.tz_localize(None)",
        dated(ZONED),
        same(dated(ZONED.assign(t=ZONED.t.dt.tz_localize(None))), RIGHT),
    ),
    case(
        "convert the column with pandas.to_datetime(..., format=...)",
        dated(DAY_FIRST),
        same(
            dated(DAY_FIRST.assign(t=pd.to_datetime(DAY_FIRST.t, format="%d/%m/%Y"))),
            expected([91, 182, 182], [182, np.inf, np.inf]),
        ),
    ),
    case("Give each subject one origin", dated(DATES.assign(start=DATES.t)), dated(DATES)),
    case(
        "Fill it in on at least one of each subject's rows",
        dated(put(DATES, [0, 1], start=pd.NaT)),
        same(dated(put(DATES, [0], start=pd.NaT)), RIGHT),
    ),
    case(
        "give it a single value per subject, such as the baseline value, or pass history=True",
        convert(BMI),
        same(convert(BMI.assign(bmi=BMI.groupby("id").bmi.transform("first"))), RIGHT),
        same(convert(BMI, history=True), RIGHT),
    ),
    case(
        "If it can change, list it in history=",
        convert(BMI.assign(drug=[None, 1] * 3), history=True),
        same(convert(BMI.assign(drug=[None, 1] * 3), history=["bmi", "drug"]), RIGHT),
    ),
    case("no history. Leave history= out", convert(DAYS, history=True), convert(DAYS)),
    case(
        "Give the time of those visits",
        convert(put(BMI, [2], t=np.nan, ill=np.nan), history=True),
        same(convert(put(BMI, [2], ill=np.nan), history=True), RIGHT),
    ),
    case(
        "two values at one time...Keep one",
        convert(put(BMI, [2], t=300), history=True),
        same(convert(BMI.drop(2), history=True), RIGHT),
    ),
    case(
        "Name that in cause=",
        convert(WHY.fillna("well"), event_free="well"),
        same(
            convert(WHY.fillna("well"), event_free="well", cause="why"), convert(WHY, cause="why")
        ),
    ),
    case(
        'Give it. Unknown ones can be a cause of their own, such as "unknown"',
        convert(put(WHY, [3], ill=1), cause="why"),
        convert(put(WHY, [3], ill=1, why="unknown"), cause="why"),
    ),
    case(
        "Make the status positive for an event of any cause...list it in event_free=",
        convert(put(WHY, [3], why="moved"), cause="why"),
        convert(put(WHY, [3], why="moved", ill=1), cause="why"),
        same(
            convert(put(WHY, [3], why="moved"), cause="why", event_free="moved"),
            convert(WHY, cause="why"),
        ),
    ),
    case(
        "and last_contact=: a column, or the one time until which deaths were looked for",
        with_death(VITAL, None),
        same(with_death(VITAL), WITH_EXITS),
        same(with_death(VITAL, 450), WITH_EXITS),
    ),
    *(
        case(words, with_death(broken), same(with_death(VITAL), WITH_EXITS))
        for words, broken in [
            ("the time of death, missing for the living", VITAL.assign(dead=VITAL.dead.notna())),
            ("Give each subject one time of death", put(VITAL, [0], dead=240)),
            ("If the value means alive, make it missing", VITAL.fillna({"dead": 0})),
            (
                "a code for the living, make it missing",
                put(VITAL, [4, 5], dead=9999).pipe(put, [2, 3], dead=np.nan),
            ),
            ("'news' is before the origin...Correct it", put(VITAL, [4, 5], news=-1)),
        ]
    ),
    case(
        "known to be alive, even if that is their last visit",
        with_death(put(VITAL, [4, 5], news=np.nan)),
        same(
            with_death(put(VITAL, [4, 5], news=400)), expected(exit=[250, 350, 400], died=[1, 1, 0])
        ),
    ),
    case(
        "move that time, or make these missing",
        with_death(put(VITAL, [2, 3], dead=500), 450),
        with_death(put(VITAL, [2, 3], dead=500), 500),
        same(
            with_death(put(VITAL, [2, 3], dead=np.nan), 450),
            expected(exit=[250, 450, 450], died=[1, 0, 0]),
        ),
    ),
    case("Name the time column", convert(DAYS.assign(t=DAYS.t > 150)), convert(DAYS)),
    case(
        "Check the origin, and that a status of 1 means the event has happened",
        convert(AT_ENTRY.assign(ill=1 - AT_ENTRY.ill)),
        same(convert(AT_ENTRY), RIGHT),
    ),
    case(
        "Give either death= and last_contact=, for an event that death can hide, or cause=",
        with_death(VITAL.assign(why=WHY.why), cause="why"),
        same(with_death(VITAL.assign(why=WHY.why)), WITH_EXITS),
        convert(VITAL.assign(why=WHY.why), cause="why"),
    ),
)
def test_visits(words, broken, cures):
    follow(words, broken, cures)


def history(records, call=CHANGING, **options):
    return lambda: call.but(history=icf.History(records, "person", "t", **options))()


STOPS = RECORDS.assign(until=RECORDS.groupby("person").t.shift(-1).fillna(9))
FIRST_STOP = STOPS.index[(STOPS.person == 0) & (STOPS.t == 0)]
CHANGES = RECORDS[RECORDS.t > 0]
BEFORE = CHANGING.assign(drug=0)
LATE = put(RECORDS, [2], t=TIMES.time[2] / 2)
ENROLLED = CHANGING.assign(enrolled=ORIGIN)
DATED = RECORDS.assign(t=ORIGIN + pd.to_timedelta(RECORDS.t * 365.25, "D"))
BY_AGE = RECORDS.assign(t=RECORDS.t + TIMES.age.to_numpy()[RECORDS.person])
WEIGHTED = CHANGING.assign(w=TIMES.age).but(weights="w")


def mended(words, broken, *cured):
    return case(words, broken, *(same(call, CHANGING) for call in cured))


@each(
    case(
        'Wrap the table: history=icformula.History(table, id="id", time="t")',
        CHANGING.but(history=RECORDS),
        CHANGING.but(history=icf.History(RECORDS, id="person", time="t")),
    ),
    case(
        "Add one, or leave history= out",
        CHANGING.terms("Z"),
        CHANGING,
        CHANGING.terms("Z").but(history=None),
    ),
    *(
        case(
            f"{problem}...Put its value at entry...under another name",
            call.terms("drug + Z + strata(sex)").but(
                history=icf.History(RECORDS.assign(sex=RECORDS.person % 2), "person", "t")
            ),
            same(
                call.assign(sex0=ROW % 2).terms("drug + Z + strata(sex0)"),
                CHANGING.terms("drug + Z + strata(sex)"),
            ),
        )
        for problem, call in [
            ("changes with time", CHANGING),
            ("is in the history", CHANGING.but(data=TIMES.drop(columns="sex"))),
        ]
    ),
    case(
        "If you meant the cohort's column, remove the history's",
        history(RECORDS.assign(w=RECORDS.t), WEIGHTED),
        WEIGHTED,
    ),
    mended(
        "Give every row its subject and its time",
        history(put(RECORDS, [0], t=np.nan)),
        history(RECORDS),
    ),
    mended(
        "Keep one row for each subject and time",
        history(pd.concat([RECORDS, RECORDS[:3]])),
        history(pd.concat([RECORDS, RECORDS[:3]]).drop_duplicates(["person", "t"])),
    ),
    mended(
        "End each row where the next starts",
        history(STOPS.assign(until=9), stop="until"),
        history(STOPS, stop="until"),
    ),
    mended(
        "is not after its start...Correct it",
        history(put(STOPS, FIRST_STOP, until=0), stop="until"),
        history(STOPS, stop="until"),
    ),
    mended(
        "If each row holds until the next, leave stop= out",
        history(STOPS.assign(until=STOPS.t + 0.01), stop="until"),
        history(STOPS.assign(until=STOPS.t + 0.01)),
    ),
    mended(
        "Check that 'person' is written alike in both tables, and give each a row at their entry",
        history(RECORDS.assign(person=RECORDS.person.astype(str))),
        history(RECORDS),
    ),
    mended(
        "Add that column, as in cohort.assign(drug=0)",
        history(CHANGES, changes_only=True),
        history(CHANGES, BEFORE, changes_only=True),
    ),
    mended(
        "Code it alike in both",
        history(CHANGES, CHANGING.assign(drug="no"), changes_only=True),
        history(CHANGES.assign(drug="yes"), CHANGING.assign(drug="no"), changes_only=True),
    ),
    case(
        "Give its value at entry, or let them enter at their first value with entry= in the",
        history(LATE),
        CHANGING,
        history(
            LATE,
            CHANGING.assign(first=LATE.groupby("person").t.min()).response(
                "Surv_ic(time, ifelse(event == 1, time, Inf), entry=first)"
            ),
        ),
    ),
    mended(
        "If its times are on another scale than the response, give History origin= or unit=",
        history(BY_AGE),
        history(BY_AGE, origin="age"),
    ),
    mended(
        "the history's origin, is missing...Fill it in",
        history(BY_AGE, CHANGING.put([0], age=np.nan), origin="age"),
        history(BY_AGE, origin="age"),
    ),
    mended(
        "such as 12 for a history in months and a response in years",
        history(RECORDS.assign(t=12 * RECORDS.t), unit="months"),
        history(RECORDS.assign(t=12 * RECORDS.t), unit=12),
    ),
    mended(
        'as in unit="years"...as in origin="enrolled"',
        history(DATED, ENROLLED),
        history(DATED, ENROLLED, unit="years", origin="enrolled"),
    ),
    case(
        "Check History's arguments...If the scale is right, pass check_scale=False",
        history(RECORDS, unit=365.25),
        same(history(RECORDS, unit=1), CHANGING),
        history(RECORDS, unit=365.25, check_scale=False),
    ),
    case(
        "In split follow-up, use each row's start",
        SPLIT.terms("Z + Z:time + cluster(person)"),
        SPLIT.terms("Z + Z:start + cluster(person)"),
    ),
    mended(
        "No subject of the history...Check that 'person' is written alike in both tables",
        history(CHANGES.assign(person=CHANGES.person.astype(str)), BEFORE, changes_only=True),
        history(CHANGES, BEFORE, changes_only=True),
    ),
)
def test_histories(words, broken, cures):
    follow(words, broken, cures)
