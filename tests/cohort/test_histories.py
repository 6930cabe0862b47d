import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import icformula as icf
from icformula.cli import main
from tests.helpers import DESIGN, FORMULA, assert_same_fit, quick
from tests.validation import changing, generators

DRUG = "Surv_ic(L, R) ~ drug + X + Z | aux(Xstar)"
SAMPLED = generators.case_cohort(0.15)


@pytest.fixture(scope="module")
def treated():
    return changing.drug_cohort(np.random.default_rng(0), 1500)


@pytest.fixture(scope="module")
def treated_fit(treated):
    return quick(DRUG, treated[0], SAMPLED, history=treated[1])


@pytest.mark.parametrize("setting", generators.SETTINGS)
def test_a_constant_history_gives_the_plain_fit(setting):
    table = generators.generate(setting, 800, complete=False).reset_index(drop=True)
    formula, design, family = (
        table.attrs["formula"],
        table.attrs["design"],
        generators.SETTINGS[setting][1],
    )
    table["row"] = table.index
    rows = pd.concat([table[["row", "X", "Z", "Xstar"]].assign(t=t) for t in (0.4, 0, 0.7)])
    more = {"family": icf.Transformation(family)}
    fit = quick(
        formula,
        table.drop(columns=["X", "Z"]),
        design,
        history=icf.History(rows, "row", "t"),
        **more,
    )
    assert_same_fit(fit, quick(formula, table, design, **more))


@pytest.mark.parametrize("family", ["ph", "po"])
def test_changes_that_make_no_difference_leave_the_fit_alone(cohort, family):
    """Every subject has three pieces, which differ only in a digit that the formula rounds away."""
    cohort = cohort.assign(id=cohort.index, Z=cohort.Z.round(2))
    rows = pd.concat([cohort[["id"]].assign(t=t, Z=cohort.Z + t / 1000) for t in (0, 0.03, 0.6)])
    formula, history = (
        "Surv_ic(L, R) ~ X + np.round(Z, 2) | aux(Xstar)",
        icf.History(rows, "id", "t"),
    )
    fit, plain = (
        quick(formula, cohort, history=history, family=family),
        quick(formula, cohort, family=family),
    )
    assert_allclose(fit.coef, plain.coef, 1e-8)
    assert_allclose(fit.se, plain.se, 1e-6)
    assert_allclose(fit.test_proportionality(), plain.test_proportionality(), 1e-5)


def test_changes_at_shared_visits_give_the_complementary_log_log_glm():
    rng, n = np.random.default_rng(1), 1500
    x = rng.standard_normal((n, 3))
    fails = rng.random((n, 3)) < -np.expm1(-np.exp([-2.5, -2, -2.2] + 0.5 * x))
    last = np.where(fails.any(axis=1), fails.argmax(axis=1), 3)
    table = {"id": np.arange(n), "L": 2.0 * last, "R": np.where(last < 3, 2.0 * last + 2, np.inf)}
    rows = {"id": np.repeat(np.arange(n), 3), "t": np.tile([0, 2, 4], n), "x": x.ravel()}
    fit = quick("Surv_ic(L, R) ~ x", table, None, history=icf.History(rows, "id", "t"))

    def loss(p):
        hazard = np.exp(p[1:] + p[0] * x)
        return (
            hazard[np.arange(3) < last[:, None]].sum()
            - np.log(-np.expm1(-hazard[np.arange(3) == last[:, None]])).sum()
        )

    best = optimize.minimize(loss, [0, -2, -2, -2], jac="3-point")
    assert (fit.coef["x"], fit.loglik) == pytest.approx((best.x[0], -best.fun), abs=1e-5)


def test_the_bootstrap_agrees_with_the_sandwich(treated, treated_fit):
    drawn = icf.Model(DRUG, treated[0], SAMPLED, history=treated[1]).fit(200)
    assert_allclose(drawn.estimates["se"], treated_fit.estimates["se"], rtol=0.04)
    assert np.all(np.abs(drawn.coef - [0.7, 0.3, 0.5]) < 2.5 * drawn.se)


@pytest.mark.filterwarnings("ignore:Hardly any event is found before:icformula.IcformulaWarning")
@pytest.mark.parametrize("family", ["ph", "po"])
def test_predictions_follow_a_path(treated, family):
    fit = quick(DRUG, treated[0], SAMPLED, history=treated[1], family=family)
    rows = {"id": ["never", "late", "late"], "t": [0, 0, 4], "drug": [0, 0, 1]}
    people, path = {"id": ["never", "late"], "X": 0.5, "Z": 0}, icf.History(rows, "id", "t")
    found = fit.predict(people, [2, 4, 8], "cumulative_hazard", history=path).to_dataarray()
    constant = fit.predict({"drug": [0, 1], "X": 0.5, "Z": 0}, [2, 4, 8], "cumulative_hazard")
    assert_allclose(found[:, 0], constant.to_dataarray()[:, 0])
    load = constant["estimate"].values if family == "ph" else np.expm1(constant["estimate"].values)
    expected = load[0, 1] + load[1, 2] - load[1, 1]
    assert found[0, 1, 2] == pytest.approx(expected if family == "ph" else np.log1p(expected))
    near = fit.predict(people, [6 - 1e-5, 6 + 1e-5], "cumulative_hazard", history=path)["estimate"]
    assert_allclose(
        fit.predict(people, 6, "hazard", history=path)["estimate"], np.diff(near) / 2e-5, 1e-5
    )
    time = fit.quantile(people, 0.06, history=path)["estimate"][1].item()
    assert fit.predict(people, time, "risk", history=path)["estimate"][1] == pytest.approx(
        0.06, 1e-4
    )


def test_standardised_risks_follow_a_path(treated, treated_fit):
    table, history = treated
    found = treated_fit.standardized_risk("drug", 8, [0, {0: 0, 4: 1}, 1], data=table)
    assert found["value"].values.tolist() == ["0", "0, then 1 from 4", "1"]
    sample = table[table.sampled]
    weights = np.where(np.isfinite(sample.R), 1, 1 / 0.15)
    rows = pd.concat([sample[["id"]].assign(t=t, drug=int(t > 0)) for t in (0, 4)])
    risks = treated_fit.predict(sample, 8, "risk", history=icf.History(rows, "id", "t"))["estimate"]
    assert found["estimate"][0, 1] == pytest.approx(np.average(risks[:, 0], weights=weights))
    with pytest.warns(icf.IcformulaWarning, match="follows their own history of 'drug'"):
        own = treated_fit.standardized_risk("X", 3, [0], data=table)["estimate"][0, 0]
    kept = treated_fit.predict(table.assign(X=0), 3, "risk", history=history)["estimate"]
    assert own == pytest.approx(kept.mean())


def test_a_saved_fit_finds_its_history(treated, treated_fit, tmp_path):
    table, history = treated
    expected = treated_fit.influence(data=table)
    model = icf.Model(DRUG, table, SAMPLED, history=history)
    model.fit(variance="sandwich", keep_data=True).to_netcdf(tmp_path / "kept.nc")
    treated_fit.to_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(icf.open_fit(tmp_path / "kept.nc").influence(), expected)
    opened = icf.open_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.influence(data=treated), expected)
    with pytest.raises(icf.UnavailableError, match=r"data=\(cohort, history\)"):
        opened.influence(data=table)
    curves = opened.goodness_of_fit(data=treated).sel(time=[3, 6], method="nearest")
    assert_allclose(curves["fitted"], curves["turnbull"], atol=0.02)
    assert icf.cohort_table(model).to_frame().iloc[1, 0] == "1,500 (100.0)"


def edited(history, change, **more):
    return icf.History(change(history.table.reset_index(drop=True)), "id", "t", **more)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h[h.id != 7], r"1 of 1,500 subjects \(7\) have no history"),
        (lambda h: h.assign(id=h.id.astype(str)), "written alike in both tables"),
        (
            lambda h: h.assign(t=h.t.mask(h.index == 14, 1e-3)),
            r"\(7\) have a history of 'drug' that starts after",
        ),
        (lambda h: pd.concat([h, h[14:15].assign(t=1e-3, drug=None)]), r"\(7\) have a gap"),
        (
            lambda h: pd.concat([h, h[14:15].assign(drug=1)]),
            r"\(7\) has rows that overlap at time 0",
        ),
        (
            lambda h: h.assign(t=h.t.mask(h.index == 3)),
            r"'t' is missing or infinite in 1 of 3,000 rows \(3\)",
        ),
    ],
)
def test_holes_and_overlaps_name_the_subjects(treated, change, message):
    with pytest.raises(icf.DataError, match=message):
        icf.Model(DRUG, treated[0], SAMPLED, history=edited(treated[1], change))


def test_rows_with_a_stop(treated, treated_fit):
    def with_stops(rows, shift=0.0):
        stop = rows.groupby("id").t.shift(-1).fillna(np.inf)
        return rows.assign(stop=stop.mask(rows.index == 14, stop * (1 + shift)))

    assert_same_fit(
        quick(DRUG, treated[0], SAMPLED, history=edited(treated[1], with_stops, stop="stop")),
        treated_fit,
    )
    for shift, message in [(0.1, "overlap"), (-0.999, "have a gap")]:
        with pytest.raises(icf.DataError, match=rf"\(7\).*{message}"):
            history = edited(
                treated[1], lambda rows, shift=shift: with_stops(rows, shift), stop="stop"
            )
            icf.Model(DRUG, treated[0], SAMPLED, history=history)


def test_subjects_with_holes_can_be_dropped(treated):
    table, history = treated
    with pytest.warns(icf.IcformulaWarning, match="Dropped 1 of 1,500"):
        fit = quick(
            DRUG, table, SAMPLED, history=edited(history, lambda h: h[h.id != 7]), missing="drop"
        )
    assert_same_fit(fit, quick(DRUG, table, SAMPLED, history=history, subset="id != 7"))


def test_a_code_at_a_later_visit_is_named(cohort):
    cohort = cohort.assign(id=cohort.index)
    rows = pd.concat(
        [
            cohort[["id", "Z"]].assign(t=0),
            cohort[["id"]].assign(t=0.01, Z=cohort.Z.mask(cohort.id == 5, 999)),
        ]
    )
    with pytest.warns(icf.IcformulaWarning) as notes:
        quick(FORMULA, cohort, history=icf.History(rows, "id", "t"))
    assert "'Z' is 999 in 1 of 800 rows (5)" in str(notes[0].message)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("Surv_ic(L, R) ~ X + strata(drug)", {}, r"cannot be in strata\(\)"),
        (DRUG, {"subset": "drug == 0"}, "cannot be in subset="),
        (FORMULA, {}, "uses none of the history's variables"),
    ],
)
def test_refusals(treated, treated_fit, formula, more, message):
    with pytest.raises(icf.FormulaError, match=message):
        icf.Model(formula, treated[0], SAMPLED, history=treated[1], **more)
    with pytest.raises(icf.UnavailableError, match="no single score"):
        treated_fit.discrimination(data=treated[0])


def test_visits_give_a_history_that_is_carried_forward_only():
    visits = {
        "id": ["b", "a", "a", "a", "b", "b"],
        "year": [3, 6, 0, 3, 0, 6],
        "ill": [0, 1, 0, None, 0, 0],
        "bmi": [31, 27, 25, None, None, 33],
        "smokes": ["no", "", "yes", "no", "no", "no"],
        "sex": list("mfffmm"),
    }
    cohort, history = icf.intervals_from_visits(visits, "id", "year", "ill", history=True)
    assert cohort.columns.tolist() == ["id", "L", "R", "sex"]
    assert history.table.fillna(-1).to_numpy().tolist() == [
        *(["a", 0, 25, "yes"], ["a", 3, 25, "no"], ["a", 6, 27, "no"]),
        *(["b", 0, -1, "no"], ["b", 3, 31, "no"], ["b", 6, 33, "no"]),
    ]
    with pytest.raises(icf.DataError, match=r"\(b\) have a history of 'bmi' that starts after"):
        icf.Model("Surv_ic(L, R) ~ bmi", cohort, history=history)


def test_the_command_line(treated, treated_fit, tmp_path):
    treated[0].to_csv(tmp_path / "cohort.csv", index=False)
    treated[1].table.to_csv(tmp_path / "history.csv", index=False)
    arguments = [str(tmp_path / "cohort.csv"), DRUG, "--q-s", "0.15", "--variance", "sandwich"]
    history = ["--history", str(tmp_path / "history.csv"), "--history-keys", "id", "t"]
    assert main(["fit", *arguments, *history, "-o", str(tmp_path / "fit.nc")]) == 0
    assert_same_fit(icf.open_fit(tmp_path / "fit.nc"), treated_fit)


def test_periods_do_not_depend_on_the_origin_of_their_variable(cohort, tmp_path):
    formula = "Surv_ic(L, R) ~ X + Z:period(0.5)"
    fit, shifted = quick(formula, cohort), quick(formula, cohort.assign(Z=cohort.Z + 2000))
    assert_same_fit(fit, shifted)
    shifted.to_netcdf(tmp_path / "fit.nc")
    found = icf.open_fit(tmp_path / "fit.nc").predict(
        {"X": 0, "Z": [2000, 2001]}, [0.3, 0.5, 0.8], "hazard"
    )
    assert_allclose(
        found.to_dataarray(),
        fit.predict({"X": 0, "Z": [0, 1]}, [0.3, 0.5, 0.8], "hazard").to_dataarray(),
        1e-5,
    )
    assert_allclose(
        np.log(found["estimate"][1] / found["estimate"][0]), fit.coef.iloc[[1, 1, 2]], 1e-6
    )
    mean = fit.predict(cohort.assign(X=1.0), 0.8, "risk")["estimate"].mean()
    assert fit.standardized_risk("X", 0.8, [1], data=cohort)["estimate"][0, 0] == pytest.approx(
        mean
    )


def test_on_wilms_the_effect_of_histology_fades():
    wilms, design = icf.datasets.load_wilms(), icf.CaseCohort(subcohort="subcohort")
    formula = "Surv(L, relapsed) ~ {} + stage + age | aux(histology=local_histology)"
    assert "write histology:period(1, 3)" in repr(
        quick(formula.format("histology"), wilms, design).test_proportionality()
    )
    fit = quick(formula.format("histology:period(1, 2)"), wilms, design)
    found = fit.effects("histology").sel(value="unfavourable")
    assert found["group"].values.tolist() == ["(0,1]", "(1,2]", "(2,Inf)"]
    assert np.all(np.diff(found["estimate"]) < 0)
    assert_allclose(np.log(found["estimate"]), fit.coef[-3:])
    crossed = quick(formula.format("histology * period(1, 2)"), wilms, design)
    assert_allclose(crossed.effects("histology")["estimate"][:, 1], found["estimate"], 1e-5)
    assert "  unfavourable, (1,2]" in icf.regression_table(fit).to_frame().index


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("X + period(0.5)", icf.FormulaError, "Write x:period"),
        ("X:period(0.8, 0.5)", icf.FormulaError, "rising, positive times"),
        ("X:period(Z)", icf.FormulaError, "as numbers"),
        ("X:period(0.5, 7)", icf.DataError, r"No event is seen in the period \(7,Inf\)"),
    ],
)
def test_bad_periods(cohort, terms, error, message):
    with pytest.raises(error, match=message):
        icf.Model(f"Surv_ic(L, R) ~ {terms}", cohort, DESIGN)


def test_a_cut_between_rounds_of_visits_gets_a_note(treated):
    assert "near the cut point 4.5" in repr(
        icf.Model("Surv_ic(L, R) ~ X:period(4.5) + Z", treated[0], SAMPLED)
    )


@pytest.mark.parametrize("family", ["ph", "po"])
def test_events_on_day_0(wilms, family):
    data = wilms.assign(month=np.floor(wilms.L * 12))
    fit = quick("Surv(month, relapsed) ~ histology:period(12, 24)", data, None, family=family)
    later = quick("Surv(month + 1, relapsed) ~ histology:period(13, 25)", data, None, family=family)
    assert_allclose(fit.coef, later.coef, atol=0.01)
    row = {"histology": "favourable"}
    assert_allclose(
        fit.predict(row, [0, 20])["estimate"], later.predict(row, [1, 21])["estimate"], atol=1e-3
    )


def exactly(rng, times):
    return {"t": np.minimum(times, 9), "event": times < 9, "R": np.where(times < 9, times, np.inf)}


def test_a_change_inside_the_year_of_a_rounded_event_may_have_come_after_it():
    table, history = changing.drug_cohort(np.random.default_rng(2), 5000, observe=exactly)
    table = table.assign(year=np.ceil(table.t))
    fit = quick("Surv(year, event) ~ drug + Z", table, None, history=history)
    expected = quick(
        "Surv_ic(year - event, ceiling(R)) ~ drug + Z",
        table,
        None,
        history=history,
        baseline=icf.Spline(8),
    )
    assert np.all(np.abs(fit.coef - expected.coef) < 0.05 * fit.se)


@pytest.mark.parametrize("store", [lambda t: t.astype("float32"), lambda t: t.round(6)])
def test_a_change_at_the_event_stays_there_however_it_is_stored(store):
    table, history = changing.drug_cohort(np.random.default_rng(2), 1500, observe=exactly)
    rows = history.table.reset_index(drop=True)
    own = table.set_index("id").loc[rows.id].reset_index()
    rows["t"] = rows.t.mask((rows.drug == 1) & own.event & (rows.t > own.t), own.t)
    fit, stored = (
        quick("Surv(t, event) ~ drug", table, None, history=icf.History(given, "id", "t"))
        for given in (rows, rows.assign(t=store(rows.t)))
    )
    assert_same_fit(fit, stored)


def test_cut_points_meet_visits_despite_rounding_error():
    rng = np.random.default_rng(0)
    visit = rng.integers(0, 4, 600)
    table = pd.DataFrame(
        {"a": 3 * visit, "b": np.where(visit < 3, 3 * visit + 3, np.inf), "x": rng.normal(size=600)}
    )
    tenths = quick("Surv_ic(a * 0.1, b * 0.1) ~ x:period(0.3, 0.6)", table, None)
    assert_same_fit(tenths, quick("Surv_ic(a, b) ~ x:period(3, 6)", table, None))


def test_what_may_be_misread_gets_a_warning(treated, treated_fit):
    with pytest.warns(icf.IcformulaWarning, match=r"For a path, write \[\{0: 0, 3: 1\}\]"):
        treated_fit.standardized_risk("drug", 8, {0: 0, 3: 1}, data=treated[0])
    visits = {"id": 1, "year": [0, 3], "ill": 0, "bmi": [25, 26], "crp": [None, 2.0]}
    with pytest.warns(icf.IcformulaWarning, match="'crp' is first recorded after the origin"):
        icf.intervals_from_visits(visits, "id", "year", "ill", history=True)
