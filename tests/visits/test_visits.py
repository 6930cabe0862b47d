from datetime import date

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from icformula.errors import ArgumentError, DataError, IcformulaWarning
from icformula.visits.intervals import intervals_from_visits
from tests.helpers import assert_same_fit, quick

INF = np.inf
DATED = pd.DataFrame(
    {
        "id": ["a", "a", "b"],
        "t": pd.to_datetime(["2020-01-08", "2020-03-04", None]),
        "y": ["no", "YES", None],
        "start": pd.to_datetime(["2020-01-01", None, None]),
    }
)


def convert(visits, **options):
    if isinstance(visits, list):
        visits = pd.DataFrame(visits, columns=["id", "t", "y"])
    return intervals_from_visits(visits, "id", "t", "y", **options)


def intervals(visits, **options):
    return {row.id: (row.L, row.R) for row in convert(visits, **options).itertuples()}


def test_unsorted_missed_and_repeated_visits():
    visits = [(2, 9, 1), (1, 3, 0), (2, 3, 0), (2, 6, None), (2, 3, 0), (2, 12, 1), (1, 6, None)]
    visits += [(3, 2, 1), (4, None, None), (5, 0, 0)]
    assert intervals(visits) == {1: (3, INF), 2: (3, 9), 3: (0, 2), 4: (0, INF), 5: (0, INF)}


@pytest.mark.parametrize(
    ("unit", "days"), [(None, 1), ("weeks", 7), ("months", 30.4375), ("years", 365.25)]
)
def test_dates_count_from_the_origin(unit, days):
    expected = {"a": (7 / days, 63 / days), "b": (0, INF)}
    assert intervals(DATED, origin="start", unit=unit) == expected


@pytest.mark.parametrize(
    "times",
    [
        ["2020-01-08", "2020-03-04", ""],
        ["08JAN2020", "04MAR2020", None],
        [date(2020, 1, 8), date(2020, 3, 4), None],
        pd.Categorical(["2020-01-08", "2020-03-04", None]),
    ],
)
def test_dates_however_stored(times):
    assert intervals(DATED.assign(t=times), origin="start")["a"] == (7, 63)


def test_durations_zones_and_numeric_origins():
    assert intervals(DATED.assign(t=pd.to_timedelta([7, 63, None], "D")))["a"] == (7, 63)
    assert intervals(DATED.assign(t=[57, 113, None], start=50), origin="start")["a"] == (7, 63)
    utc = DATED.assign(t=DATED.t.dt.tz_localize("UTC"), start=DATED.start.dt.tz_localize("UTC"))
    assert intervals(utc, origin="start")["a"] == (7, 63)


def test_polars_and_arrow_tables():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = {"id": ["a", "a"], "t": [date(2020, 1, 8), date(2020, 3, 4)], "y": [False, True]}
    columns["start"] = [None, date(2020, 1, 1)]
    backed = arrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
    for table in (polars.DataFrame(columns), arrow.table(columns), backed):
        assert intervals(table, origin="start") == {"a": (7, 63)}


def test_constant_columns_are_carried_and_the_rest_reported():
    visits = pd.DataFrame(
        {
            "id": [2, 1, 1, 2],
            "t": [1, 1, 2, 2],
            "y": 0,
            "g": pd.Categorical(list("uvvu"), categories=["v", "u"]),
            "x": [np.nan, np.nan, 0.5, np.nan],
            "bmi": [20, 21, 22, 20],
            "L": 5,
            "tags": [[1], [1], [2], [1]],
        },
        index=[7, 7, 7, 7],
    )
    before = visits.copy()
    with pytest.warns(IcformulaWarning, match=r"'bmi' varies within 1 of 2 subjects \(1\); 'L'"):
        table = convert(visits)
    expected = {"id": [1, 2], "L": 2.0, "R": INF, "g": pd.Categorical(["v", "u"], ["v", "u"])}
    assert_frame_equal(table, pd.DataFrame({**expected, "x": [0.5, np.nan]}))
    assert_frame_equal(visits, before)


def test_prevalent_cases():
    visits = [("a", 0, 1), ("a", 1, 0), ("b", -1, 1), ("c", 1, 1)]
    with pytest.raises(DataError, match=r'2 of 3 subjects \(a, b\).*prevalent="drop"'):
        convert(visits)
    with pytest.warns(IcformulaWarning, match=r"Dropped 2 of 3 subjects \(a, b\)"):
        assert intervals(visits, prevalent="drop") == {"c": (0, 1)}
    with pytest.raises(DataError, match="nobody is at risk"):
        convert(visits[:3], prevalent="drop")


def test_reversals():
    visits = [("a", 1, 0), ("a", 2, 1), ("a", 3, 0), ("a", 4, 1), ("b", 2, 1), ("b", 2, 0)]
    with pytest.raises(DataError, match=r"2 of 2 subjects \(a, b\).*reversal="):
        convert(visits)
    with pytest.warns(IcformulaWarning, match="Ignored the negative"):
        assert intervals(visits, reversal="first_positive") == {"a": (1, 2), "b": (0, 2)}
    with pytest.warns(IcformulaWarning, match="Ignored the positive"):
        assert intervals(visits, reversal="last_negative") == {"a": (3, 4), "b": (2, INF)}


def test_negative_visit_before_the_origin():
    with pytest.warns(IcformulaWarning, match=r"before the origin in 1 of 1 subjects \(a\)"):
        assert intervals([("a", -3, 0), ("a", 2, 1)]) == {"a": (0, 2)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": ["a", None, "b"]}, r"'id' is missing in 1 of 3 rows \(1\)"),
        ({"id": ["a", "a ", "b"]}, "two subjects"),
        ({"y": [0, 1, 0]}, r"'t' is missing or infinite in 1 of 3 rows \(2\)"),
        ({"y": [0, 2, None]}, "must be 0/1"),
        ({"t": [1, INF, 2], "start": 0}, "infinite"),
        ({"t": [1, 2, 3]}, "'t' holds numbers, but 'start' holds dates"),
        ({"t": ["01/02/2020", "03/04/2020", None]}, "could be 2020-02-01 or 2020-01-02"),
        ({"t": DATED.t.dt.tz_localize("UTC")}, "time zone"),
        ({"start": DATED.t}, r"differs between the visits of 1 of 2 subjects \(a\)"),
        ({"start": pd.NaT}, r"'start' is missing or infinite for 1 of 2 subjects \(a\)"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(DataError, match=message):
        convert(DATED.assign(**change), origin="start")


@pytest.mark.parametrize(
    ("visits", "options", "message"),
    [
        (DATED, {}, "origin="),
        (DATED, {"origin": "t"}, "different columns"),
        (DATED, {"origin": 0}, "name of a column"),
        (DATED, {"origin": "start", "unit": "year"}, "'years'"),
        (DATED, {"reversal": "first"}, "'first_positive'"),
        ([(1, 1, 0)], {"unit": "years"}, "holds numbers"),
    ],
)
def test_bad_arguments(visits, options, message):
    with pytest.raises(ArgumentError, match=message):
        convert(visits, **options)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("reversal", ["first_positive", "last_negative"])
@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_a_loop_over_subjects(seed, reversal):
    rng = np.random.default_rng(seed)
    columns = rng.integers(60, size=200), rng.integers(-2, 9, 200), rng.choice([0, 0, 1, None], 200)
    visits = list(zip(*columns, strict=True))
    expected = {}
    for subject in columns[0]:
        negatives = [t for s, t, y in visits if s == subject and y == 0]
        positives = [t for s, t, y in visits if s == subject and y == 1]
        if reversal == "last_negative":
            positives = [t for t in positives if all(t > other for other in negatives)]
        right = min(positives, default=INF)
        if right > 0:
            expected[subject] = (max([0, *(t for t in negatives if t < right)]), right)
    assert intervals(visits, prevalent="drop", reversal=reversal) == expected


CAUSES = [
    *[("a", 1, "none"), ("a", 2, None), ("a", 3, "relapse"), ("a", 4, "death")],
    *[("b", 1, "none"), ("b", 1.5, "death"), ("c", 2, "None")],
]


def test_the_status_may_hold_the_causes():
    with pytest.raises(DataError, match='pass cause="y"'):
        convert(CAUSES)
    found = convert(CAUSES, cause="y").fillna("").to_numpy().tolist()
    assert found == [["a", 1, 3, "relapse"], ["b", 1, 1.5, "death"], ["c", 2, INF, ""]]
    worded = [(who, t, y and y.lower().replace("none", "well")) for who, t, y in CAUSES]
    with pytest.raises(DataError, match="event_free="):
        convert(worded, cause="y")
    assert convert(worded, cause="y", event_free="well").fillna("").to_numpy().tolist() == found


@pytest.mark.parametrize("why", [[None, 2, None], [2, 2, 0], [0, 2, 0]])
def test_a_column_of_causes(why):
    found = convert({"id": [1, 1, 2], "t": [1, 2, 1], "y": [0, 1, 0], "why": why}, cause="why")
    assert found.fillna(-1).to_numpy().tolist() == [[1, 1, 2, 2], [2, 1, INF, -1]]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"why": ["a", None, None]}, {}, r"names no cause .*\(1\)"),
        ({"why": [None, "a", "b"]}, {}, r"before any positive visit .*\(2\)"),
        ({"why": ["b", "a", None]}, {}, r"before any positive visit .*\(1\)"),
        ({"t": 1, "y": [1, 1, 0], "why": ["a", "b", None]}, {}, "two causes"),
        ({}, {"event_free": "well"}, "never 'well'"),
        ({}, {"death": "t", "last_contact": 9}, "cannot be combined"),
    ],
)
def test_bad_causes(change, options, message):
    visits = {"id": [1, 1, 2], "t": [1, 2, 1], "y": [0, 1, 0], "why": [None, "a", None]}
    with pytest.raises((DataError, ArgumentError), match=message):
        convert(visits | change, cause="why", **options)


@pytest.mark.parametrize(("names", "of"), [((0, 1, 2), "1"), (("no", "ill", "dead"), '"ill"')])
def test_causes_are_ready_for_a_model(names, of):
    rng = np.random.default_rng(0)
    time, cause, x = rng.exponential(4, 400), rng.integers(1, 3, 400), rng.normal(size=400)
    table = pd.DataFrame({"id": range(400), "x": x})
    visits = pd.concat(table.assign(t=t, y=np.take(names, cause * (time < t))) for t in range(1, 6))
    table["L"], table["R"] = np.minimum(time // 1, 5), np.where(time < 5, time // 1 + 1, INF)
    table["cause"] = np.take(names, cause * (time < 5))
    formula = f"Surv_ic(L, R, cause=cause, of={of}) ~ x"
    assert_same_fit(quick(formula, convert(visits, cause="y"), None), quick(formula, table, None))


def test_a_last_contact_after_death():
    visits = {"id": [1, 2, 3], "t": 1, "y": 0, "dead": [2.5, None, None]}
    deaths = {"death": "dead", "last_contact": "news"}
    with pytest.raises(DataError, match=r"'news' is after 'dead' for 1 of 3 subjects \(1\)"):
        convert(visits | {"news": [3, 4, 5]}, **deaths)
    for news in ([None, 4, 4], [2.5, 4, 4], 4):  # one value for all is when the search ended
        assert convert(visits | {"news": news}, **deaths)["exit"].tolist() == [2.5, 4, 4]


def test_a_code_that_all_the_living_have_is_no_death():
    visits = pd.DataFrame({"id": [1, 2, 3], "t": 1.0, "y": 0, "dead": [2.5, 9999, 9999]})
    with pytest.raises(DataError, match="code for the living"):
        intervals_from_visits(
            visits.assign(news=[2.5, 4, 4]), "id", "t", "y", death="dead", last_contact="news"
        )
