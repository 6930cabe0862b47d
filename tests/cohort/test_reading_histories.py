"""Histories on other time scales, with only the changes, or with blanks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests.helpers import assert_same_fit, quick
from tests.validation import changing, generators

DRUG = "Surv_ic(L, R) ~ drug + X + Z | aux(Xstar)"
BY_AGE = "Surv_ic(age + L, age + R, entry=age) ~ drug + X + Z | aux(Xstar)"
SAMPLED = generators.case_cohort(0.15)


@pytest.fixture(scope="module")
def study():
    """A cohort, and a history in years since entry that stops with each subject's follow-up."""
    rng = np.random.default_rng(0)
    table, history = changing.drug_cohort(rng, 1500)
    table["age"] = rng.uniform(50, 70, 1500)
    table["enrolled"] = pd.Timestamp("2001-01-01") + pd.to_timedelta(table.id, "D")
    rows, end = history.table.reset_index(drop=True), table.R.where(np.isfinite(table.R), table.L)
    return table, rows[(rows.t < end.to_numpy()[rows.id]) | (rows.t == 0)]


def fit(table, rows, formula=DRUG, family="ph", **stated):
    history = icf.History(rows, "id", "t", **stated)
    return quick(formula, table, SAMPLED, history=history, family=family)


@pytest.fixture(scope="module")
def expected(study):
    return fit(*study)


def of_subject(table, rows, name):
    return table[name].to_numpy()[rows.id]


def days(rows):
    return pd.to_timedelta(rows.t * 365.25, "D")


@pytest.mark.parametrize(
    ("times", "stated"),
    [
        (lambda table, rows: rows.t * 12, {"unit": 12}),
        (lambda table, rows: rows.t + of_subject(table, rows, "age"), {"origin": "age"}),
        (lambda table, rows: rows.t + 2001, {"origin": 2001}),
        (lambda table, rows: days(rows), {"unit": "years"}),
        (
            lambda table, rows: days(rows) + of_subject(table, rows, "enrolled"),
            {"origin": "enrolled", "unit": "years"},
        ),
        (
            lambda table, rows: (days(rows) + pd.Timestamp("2001-01-01")).dt.strftime("%F %T"),
            {"origin": "2001-01-01", "unit": 365.25},
        ),
    ],
)
def test_a_stated_scale_gives_the_same_fit(study, expected, times, stated):
    table, rows = study
    assert_same_fit(fit(table, rows.assign(t=times(table, rows)), **stated), expected, 1e-5)


def test_years_since_entry_on_the_age_scale(study):
    table, rows = study
    with pytest.warns(icf.IcformulaWarning, match='anyone\'s follow-up.*History offset="age"'):
        fit(table, rows, BY_AGE)
    by_age = rows.assign(t=rows.t + of_subject(table, rows, "age"))
    assert_same_fit(fit(table, rows, BY_AGE, offset="age"), fit(table, by_age, BY_AGE))
    with pytest.warns(icf.IcformulaWarning, match=r"\(time - origin\) / unit \+ offset"):
        fit(table, rows, BY_AGE, origin="age")
    assert not fit(table, rows, BY_AGE, check_scale=False).notes


@pytest.mark.parametrize("unit", ["12", "1 / 12", "1 / 365.25"])
def test_the_note_names_the_unit(study, expected, unit):
    table, rows = study
    rows = rows.assign(t=rows.t * eval(unit))
    model = icf.Model(DRUG, table, SAMPLED, history=icf.History(rows, "id", "t"))
    assert f"Give History unit={unit}." in " ".join(repr(model).split())
    assert_same_fit(fit(table, rows, unit=eval(unit)), expected)


def test_staggered_entry_overlaps_in_part(study):
    table, rows = study
    table = table.assign(age=(table.age - 50) / 5)
    with pytest.warns(icf.IcformulaWarning, match='counted from entry. Give History offset="age"'):
        fit(table, rows, BY_AGE)
    assert not fit(table, rows, BY_AGE, offset="age").notes


def test_a_history_by_age_with_a_response_since_entry(study):
    table, rows = study
    rows = rows.assign(t=rows.t + of_subject(table, rows, "age"))
    with pytest.raises(icf.DataError, match="give History origin="):
        fit(table, rows)
    with pytest.raises(icf.DataError, match="No value changes during anyone's follow-up"):
        fit(table.assign(drug=0), rows[rows.drug == 1], changes_only=True)


@pytest.mark.parametrize("family", ["ph", "po"])
def test_only_the_changes(study, family):
    table, rows = study
    rows = rows.assign(drug=rows.drug.where(rows.id % 5 > 0, 1 - rows.drug))
    table, changes = table.assign(drug=table.id % 5 == 0), rows[rows.t > 0]
    with pytest.raises(icf.DataError, match="pass changes_only=True"):
        fit(table, changes)
    found = fit(table, changes, family=family, changes_only=True)
    assert_same_fit(found, fit(table, rows, family=family))


def test_only_the_changes_of_a_factor_with_stops(study, expected):
    table, rows = study
    table = table.assign(drug=pd.Categorical(["off"] * 1500, ["off", "active"]))
    changes = rows[rows.t > 0].assign(drug="active", until=99)
    found = fit(table, changes, stop="until", changes_only=True)
    assert found.coef.index[0] == "drug[T.active]"
    assert_allclose(found.coef, expected.coef, 1e-6)


def test_blanks_are_carried_forward_only(study, expected):
    table, rows = study
    padded = pd.concat([rows.assign(t=rows.t + 1e-3, drug=np.nan), rows]).sort_values("drug")
    with pytest.raises(icf.DataError, match="pass carry_forward=True"):
        fit(table, padded)
    assert_same_fit(fit(table, padded, carry_forward=True), expected)
    late = padded.assign(drug=padded.drug.mask((padded.id == 7) & (padded.t == 0)))
    with pytest.raises(icf.DataError, match=r"1 of 1,500 subjects \(7\)"):
        fit(table, late, carry_forward=True)
    first = table.assign(drug=0)
    assert_same_fit(fit(first, late, carry_forward=True, changes_only=True), expected)


@pytest.mark.parametrize(
    ("change", "stated", "message"),
    [
        (lambda t, r: (t.drop(columns="drug"), r), {}, r"cohort.assign\(drug=0\)"),
        (lambda t, r: (t.assign(drug="no"), r), {}, "Code it alike"),
        (lambda t, r: (t, r.assign(id=r.id.astype(str))), {}, "No subject of the history"),
        (
            lambda t, r: (t.assign(id=t.id.astype(str)), r.assign(id=r.id.map("{:03}".format))),
            {},
            "has the subject '00",
        ),
        (lambda t, r: (t.assign(age=t.age[5:]), r), {"offset": "age"}, "'age'.* is missing"),
        (lambda t, r: (t, r), {"offset": "aeg"}, "Did you mean 'age'"),
        (lambda t, r: (t, r), {"origin": "enrolled"}, "holds numbers, but 'enrolled' holds dates"),
        (lambda t, r: (t, r), {"unit": "years"}, "the number to divide them by"),
        (lambda t, r: (t, r), {"unit": 0}, "positive number"),
        (lambda t, r: (t, r), {"offset": [1, 2]}, "one value for everyone"),
        (lambda t, r: (t, r.assign(t=pd.Timestamp("2001-01-01"))), {}, 'origin="enrolled"'),
    ],
)
def test_refusals(study, change, stated, message):
    table, rows = study
    with pytest.raises(icf.IcformulaError, match=message):
        fit(*change(table.assign(drug=0), rows[rows.t > 0]), changes_only=True, **stated)


def test_what_was_stated_survives_saving_and_predicts(study, expected, tmp_path):
    table, rows = study
    table, changes = table.assign(drug=0), rows[rows.t > 0]
    dated = changes.assign(t=days(changes) + of_subject(table, changes, "enrolled"))
    stated = {"origin": "enrolled", "unit": "years", "changes_only": True}
    history = icf.History(dated, "id", "t", **stated)
    model, plain = icf.Model(DRUG, table, SAMPLED, history=history), icf.History(rows, "id", "t")
    influence = expected.influence(data=table)
    for keep, data in [(True, None), (True, table), (False, (table, history))]:
        model.fit(variance="sandwich", keep_data=keep).to_netcdf(tmp_path / "fit.nc")
        opened = icf.open_fit(tmp_path / "fit.nc")
        assert_allclose(opened.influence(data=data), influence, atol=1e-7)
    with pytest.warns(icf.IcformulaWarning, match="follows their own history"):
        risks = [
            one.standardized_risk("X", 6, [0], data=data)["estimate"]
            for one, data in [(opened, (table, history)), (expected, table)]
        ]
    assert_allclose(*risks, 1e-6)
    people = table[:20].assign(X=0)
    assert_allclose(
        opened.predict(people, 8, history=history)["estimate"],
        expected.predict(people, 8, history=plain)["estimate"],
        1e-6,
    )


def test_the_command_line(study, expected, tmp_path, monkeypatch):
    table, rows = study
    monkeypatch.chdir(tmp_path)
    table.assign(drug=0).to_csv("cohort.csv", index=False)
    dates = (days(rows) + of_subject(table, rows, "enrolled")).dt.strftime("%F %T")
    rows.assign(time=dates)[rows.t > 0].to_csv("history.csv", index=False)
    flags = "--q-s 0.15 --variance sandwich -o fit.nc --history history.csv --changes-only"
    flags += " --history-origin enrolled --history-unit years"
    assert main(["fit", "cohort.csv", DRUG, *flags.split()]) == 0
    assert_same_fit(icf.open_fit("fit.nc"), expected, 1e-5)


def test_the_reading_is_put_in_words(study):
    table, rows = study
    history = icf.History(rows.assign(t=12 * rows.t), "id", "t", unit=12, offset="age")
    scale, start, _ = icf.Model(BY_AGE, table, SAMPLED, history=history)._cohort.timeline.choices
    assert scale.choice.startswith("The history's 't', divided by 12, plus 'age', is on the")
    assert start.switch == "History(..., changes_only=True)"


def test_weights_belong_in_the_cohort(study):
    table, rows = study
    history = icf.History(rows.assign(w=1 + rows.drug), "id", "t")
    with pytest.raises(icf.FormulaError, match=r"'w' is in the history.*not supported"):
        quick(DRUG, table, SAMPLED, history=history, weights="w")
    assert not quick(DRUG, table.assign(w0=1), SAMPLED, history=history, weights="w0").notes
    with pytest.warns(icf.IcformulaWarning, match="takes it from the cohort's table"):
        quick(DRUG, table.assign(w=1), SAMPLED, history=history, weights="w")


@pytest.mark.filterwarnings("error::FutureWarning")
def test_whole_numbers_give_no_deprecation_warning(study, expected):
    assert_same_fit(fit(*study), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space as Linux does")
@pytest.mark.parametrize(
    ("terms", "baseline"), [("bs(x, df=100)", "'auto'"), ("x", "icf.Spline(50)")]
)
def test_a_long_history_with_a_wide_spline_is_refused(terms, baseline):
    code = f"""if True:
        import resource, numpy as np, icformula as icf
        cohort = icf.simulate(4000, seed=1).assign(id=range(4000))
        row = np.arange(4000 * 400)
        history = icf.History(dict(id=row // 400, t=row % 400 / 400, x=np.sin(row)), "id", "t")
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        icf.Model("Surv_ic(L, R) ~ {terms}", cohort, history=history, baseline={baseline}).fit()
    """
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "past the memory limit" in said.splitlines()[-1]


def test_a_cohort_column_of_ever_treated_gets_a_note(study):
    table, rows = study
    starts = rows[rows.drug == 1].query("t > 0").drop_duplicates("id")
    with pytest.warns(icf.IcformulaWarning, match="repeats the cohort's value of 'drug'"):
        fit(table.assign(drug=1 * table.id.isin(starts.id)), starts, changes_only=True)
    assert not fit(table.assign(drug=0), starts, changes_only=True).notes


def test_the_cohorts_value_holds_between_episodes(study):
    table = study[0].assign(drug=0)
    start = np.random.default_rng(1).uniform(0, 3, len(table))
    episodes = pd.concat(table[["id"]].assign(t=start + k, drug=1) for k in (2, 0))[::3]
    episodes["stop"] = episodes.t + 1.5
    ends = episodes.assign(t=episodes.stop, drug=0)
    rows = pd.concat([table[["id", "drug"]].assign(t=0), episodes, ends]).drop(columns="stop")
    with pytest.raises(icf.DataError, match="pass changes_only=True"):
        fit(table, episodes, stop="stop")
    assert_same_fit(fit(table, episodes, stop="stop", changes_only=True), fit(table, rows))
