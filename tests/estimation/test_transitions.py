"""The illness-death model and competing causes, from the formula to the file."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import icformula as icf
from icformula.cli import main
from icformula.engine.basis import Basis
from icformula.inference.multipliers import multipliers
from tests.helpers import CUBIC, assert_near_peer, assert_same_fit, point_fits, quick
from tests.validation import deaths
from tests.validation import generators as g

RESPONSE = "Surv_ic(L, R, exit=exit, died=died)"
FORMULA, DESIGN = f"{RESPONSE} ~ X + Z | aux(Xstar)", g.case_cohort(0.3)
PERSON = {"X": 0.5, "Z": -1}


@pytest.fixture(scope="module")
def whole():
    table = deaths.cohort(np.random.default_rng(3), 1200)
    return table.assign(site=np.resize(["a", "b", "c"], len(table)))


@pytest.fixture(scope="module")
def table(whole):
    return deaths.sampled(np.random.default_rng(4), whole, 0.3)


@pytest.fixture(scope="module")
def fit(table):
    return quick(FORMULA, table, DESIGN)


@pytest.fixture
def mgus(from_r):
    table = from_r("mgus2")
    cause = np.select([table.pstat == 1, table.death == 1], ["progression", "death"], "none")
    return table.assign(time=table.ptime, cause=cause)


def test_paquid_agrees_with_smoothhazard(shared):
    formula = (
        "Surv_ic(l, ifelse(dementia == 1, r, Inf), entry=e, exit=t, died=death) ~ certif + gender"
    )
    fit = quick(formula, shared("paquid"), None)
    splines = [-0.498, -0.056, 0.129, 0.504, -0.204, 0.645]
    weibull = [-0.519, -0.122, 0.127, 0.536, -0.208, 0.579]
    nearest = np.clip(fit.coef, np.minimum(splines, weibull), np.maximum(splines, weibull))
    assert_near_peer(fit.coef, fit.se, nearest, [0.208, 0.166, 0.129, 0.122, 0.239, 0.193])
    for kind, (low, high) in {"risk": (0.283, 0.298), "survival": (0.441, 0.449)}.items():
        found = fit.predict({"certif": 0, "gender": 0}, 85, kind, since=70)["estimate"].item()
        assert high - 0.02 < found < low + 0.02


def test_mgus_agrees_with_coxph_and_aalen_johansen(mgus):
    fit = quick('Surv(time, cause, of="progression") ~ age + sex', mgus, None)
    assert list(fit.coef.index) == ["age", "sex[T.M]", "death: age", "death: sex[T.M]"]
    peer = [0.0130, -0.0251, 0.0648, 0.3932], [0.0067, 0.1894, 0.0037, 0.0662]
    assert_near_peer(fit.coef, fit.se, *peer)
    crude = quick('Surv(time, cause, of="progression") ~ 1', mgus, None)
    states = crude.predict(None, [60, 120, 240], "states")["estimate"].values[0]
    np.testing.assert_allclose(states[:, 1], [0.0341, 0.0637, 0.0998], atol=0.01)
    np.testing.assert_allclose(states[:, 2], [0.3204, 0.5318, 0.7240], atol=0.01)


@pytest.mark.parametrize("per_year", [12, 10])
def test_rounding_paquid_changes_little(shared, per_year):
    formula = (
        "Surv_ic(l, ifelse(dementia == 1, r, Inf), entry=e, exit=t, died=death) ~ certif + gender"
    )
    paquid = shared("paquid")
    rounded = paquid.assign(
        **{name: (per_year * paquid[name]).round() / per_year for name in "lrt"}
    )
    rounded["e"] = np.ceil(per_year * paquid.e - 1) / per_year
    exact, found = (quick(formula, data, None) for data in (paquid, rounded))
    assert_near_peer(found.coef, found.se, exact.coef, exact.se)


@pytest.mark.parametrize("jitter", [0, 0.5])
def test_deaths_in_whole_years_change_little(jitter):
    table = deaths.cohort(np.random.default_rng(10), 4000, jitter=jitter)
    tables = table, table.assign(exit=np.ceil(table.exit))
    exact, rounded = (quick(f"{RESPONSE} ~ X + Z", data, None) for data in tables)
    assert_near_peer(rounded.coef, rounded.se, exact.coef, exact.se)
    risks = [one.predict(PERSON, [3, 9], "risk")["estimate"] for one in (exact, rounded)]
    np.testing.assert_allclose(*risks, atol=0.004)


def test_coarse_causes_whose_last_subject_has_an_event(mgus):
    coarse = mgus.assign(time=np.ceil(mgus.time / 60))
    fit = quick('Surv(time, cause, of="progression") ~ 1', coarse, None)
    first = coarse.cause[coarse.time == 1].value_counts() / len(coarse)
    found = fit.predict(None, 1, "risk", outcome="death")["estimate"].item()
    assert found == pytest.approx(first["death"], abs=0.005)


def test_a_thin_cause_leaves_the_others_their_intervals(from_r):
    with pytest.warns(icf.IcformulaWarning, match="'1: bili' rests on 1 such event"):
        both = quick("Surv(time, status, of=2) ~ age + bili", from_r("pbc"), None)
    alone = quick("Surv(time, status == 2) ~ age + bili", from_r("pbc"), None)
    assert_near_peer(both.coef[:2], both.se[:2], alone.coef, alone.se)


def test_censored_adds_to_the_usual_labels(mgus):
    moved = mgus.assign(cause=mgus.cause.mask((mgus.cause == "none") & (mgus.index < 500), "moved"))
    named = quick('Surv(time, cause, of="progression", censored="moved") ~ age', moved, None)
    assert_same_fit(named, quick('Surv(time, cause, of="progression") ~ age', mgus, None))


def test_exact_causes_are_separate_fits(mgus):
    how = {"data": mgus, "design": None, "baseline": CUBIC, "small_sample": False}
    mgus["time"] += np.random.default_rng(0).uniform(0, 1, len(mgus))
    with pytest.warns(icf.IcformulaWarning, match="fits badly"):
        both = quick('Surv(time, cause, of="progression") ~ age + sex | competing(age)', **how)
    with pytest.warns(icf.IcformulaWarning, match="fits badly"):
        death = quick('Surv(time, cause == "death") ~ age', **how)
    apart = [quick('Surv(time, cause == "progression") ~ age + sex', **how), death]
    np.testing.assert_allclose(both.coef, pd.concat([one.coef for one in apart]), rtol=1e-5)
    np.testing.assert_allclose(both.se, pd.concat([one.se for one in apart]), rtol=1e-4)
    assert both.loglik == pytest.approx(sum(one.loglik for one in apart))


def test_without_deaths_it_is_the_plain_fit(table):
    with pytest.warns(icf.IcformulaWarning, match="Nobody died"):
        alive = quick(FORMULA, table.assign(died=0), DESIGN)
    assert_same_fit(alive, quick(g.PLAIN, table, DESIGN), rtol=1e-12)


def test_doubling_the_nodes_moves_nothing(table):
    model = icf.Model(FORMULA, table, DESIGN)
    solution = point_fits(model).target
    finer = solution.refit(solution.layout.with_order(2 * solution.layout.order))
    se = np.sqrt(np.diag(solution.inverse_information))
    assert np.all(np.abs(finer.parameters - solution.parameters) <= 0.01 * se)


def test_steps_in_the_hazard_of_death_need_no_more_nodes():
    rng = np.random.default_rng([16, 8])
    model = icf.Model(FORMULA, deaths.sampled(rng, deaths.cohort(rng, jitter=0)), g.case_cohort())
    event, death, _ = point_fits(model).shared.specification.bases
    steps = Basis(np.array([0, 3.9, 5.2, 6.4, 7.3, 8.6, 10]), 1, "", jumps=False)
    assert point_fits(model, bases=(event, death, steps)).target.layout.order == 3


def test_a_steep_hazard_of_death_after_the_event_is_carried_back(monkeypatch):
    """A straight line, or steps, before the first visit put these risks 4 to 6 errors off."""
    hazards = deaths.MODEL.copy()
    hazards[2, :2] = 1.5 / 9**3.5, 3.5
    monkeypatch.setattr(deaths, "MODEL", hazards)
    fit = quick(f"{RESPONSE} ~ X + Z", deaths.cohort(np.random.default_rng([5, 0]), 30000), None)
    for k, outcome in enumerate([None, "death"]):
        risk = fit.predict({"X": 0.5, "Z": 0}, 3, "risk", outcome=outcome)
        assert risk["lower"].item() < deaths.incidence(k, 0, 3, 0.5, 0) < risk["upper"].item()


def test_the_solver_leaves_a_saddle():
    rng = np.random.default_rng(168)
    table = deaths.sampled(rng, deaths.cohort(rng, 1500), 0.25)
    model = icf.Model(f"{RESPONSE} ~ X + Z", table, g.case_cohort(0.25))
    cubics = [Basis(np.array([0.0, 10]), 3, "", jumps=False)] * 3
    solution = point_fits(model, bases=tuple(cubics)).target
    free = np.flatnonzero(solution.parameters)
    assert np.linalg.eigvalsh(solution.information[np.ix_(free, free)]).min() > 0


def test_incidences_are_integrals_of_the_predicted_hazards(fit):
    times = np.linspace(2, 8, 1201)
    outcomes = ("event", "death", "death after event")
    hazards = [
        fit.predict(PERSON, times, "hazard", outcome=o)["estimate"].values[0] for o in outcomes
    ]
    event, death, after = (integrate.cumulative_simpson(h, x=times, initial=0) for h in hazards)
    free = np.exp(-event - death)
    alive = integrate.simpson(free * hazards[0] * np.exp(after - after[-1]), x=times)
    risks = [integrate.simpson(free * hazard, x=times) for hazard in hazards[:2]]
    states = fit.predict(PERSON, 8, "states", since=2)["estimate"].values[0, 0]
    np.testing.assert_allclose(states, [free[-1], alive, risks[1], risks[0] - alive], atol=1e-6)
    for outcome, risk in [(None, risks[0]), ("any death", 1 - free[-1] - alive)]:
        found = fit.predict(PERSON, 8, "risk", since=2, outcome=outcome)["estimate"].item()
        assert found == pytest.approx(risk, abs=1e-6)
        time = fit.quantile(PERSON, risk, since=2, outcome=outcome)["estimate"].item()
        assert time == pytest.approx(8, abs=1e-3)


def test_states_add_up_to_one_at_any_risk(fit):
    states = fit.predict({"X": [-30, 0, 8, 30], "Z": 0}, [0, 1e-6, 3, 10], "states")
    np.testing.assert_allclose(states["estimate"].sum("state"), 1, atol=1e-9)
    assert (states["lower"] <= states["estimate"]).all() and (
        states["estimate"] <= states["upper"]
    ).all()


@pytest.mark.parametrize("outcome", ["event", "death", "death after event", "alive after event"])
def test_intervals_are_the_delta_method_by_finite_differences(fit, outcome):
    def log_load(tree):
        risk = icf.Fit(tree).predict(PERSON, 7, "risk", outcome=outcome).to_dataarray().values
        return np.log(-np.log1p(-risk.ravel()))

    tree, direction = fit.datatree.copy(deep=True), np.random.default_rng(0).standard_normal
    arrays = [
        tree["estimates/estimate"],
        *(tree[f"baseline{k}/increments"] for k in ("", "_1", "_2")),
    ]
    steps = [1e-5 * direction(array[-1].shape) * array.values[-1] for array in arrays]
    step = np.concatenate([array.ravel() for array in steps])
    tree["baseline/joint_cov"].values[-1] = 1e8 * np.outer(step, step)
    estimate, lower, _ = log_load(tree)
    for array, change in zip(arrays, steps, strict=True):
        array.values[-1] += change
    assert (estimate - lower) / 1.959964 == pytest.approx(
        1e4 * abs(log_load(tree)[0] - estimate), rel=1e-3
    )


def test_a_standardised_risk_is_the_mean_incidence(fit, table):
    found = fit.standardized_risk("X", 8, [1], data=table, since=2, outcome="death")
    each = fit.predict(table.assign(X=1), 8, "risk", since=2, outcome="death")
    staying = fit.predict(table.assign(X=1), 2)["estimate"]
    expected = np.average(each["estimate"], weights=staying)
    assert found["estimate"].sel(quantity="risk").item() == pytest.approx(expected)


def test_the_bootstrap_agrees_with_the_sandwich(mgus):
    response = "Surv_ic(time, ifelse(pstat == 1, time, Inf), exit=futime, died=death)"
    model = icf.Model(f"{response} ~ age + sex", mgus)
    drawn, sandwich = model.fit(draws=100), model.fit(variance="sandwich")
    np.testing.assert_allclose(drawn.se, sandwich.se, rtol=0.1)


def test_a_draw_that_runs_to_infinity_counts_as_failed():
    """Its coefficient of -30 would make a standard error of 0.2 into 5."""
    cohort = icf.datasets.load_synthetic_dementia(1000, seed=1)
    model = icf.Model(cohort.attrs["formula"], cohort, icf.CaseCohort(**cohort.attrs["design"]))
    with pytest.warns(icf.IcformulaWarning, match="of 60 bootstrap draws did not converge"):
        drawn = model.fit(60)
    assert np.all(drawn.se < 3 * model.fit(variance="sandwich").se)


def test_a_draw_is_the_maximum_under_its_multipliers(table):
    model = icf.Model(FORMULA, table, DESIGN)
    drawn = model.fit(draws=60, seed=5, gain="draws", small_sample=False).draws["ipw"].values[0, 7]
    solution = point_fits(model).target
    weights = solution.weights * multipliers(5, len(table), range(7, 8))[solution.layout.rows, 0]
    again = solution.scaling.matrix @ solution.refit(solution.layout, weights).parameters[:6]
    np.testing.assert_allclose(drawn, again, atol=1e-3)


def test_order_units_and_counts_change_nothing(fit, table):
    times = {name: 365 * table[name] for name in ("L", "R", "exit")}
    assert_same_fit(fit, quick(FORMULA, table.assign(**times).iloc[::-1], DESIGN), rtol=1e-5)
    counts = 1 + np.arange(len(table)) % 2
    expanded = quick(FORMULA, table.loc[table.index.repeat(counts)], DESIGN)
    assert_same_fit(expanded, quick(FORMULA, table, DESIGN, frequency=counts), rtol=1e-4)


def test_fewer_terms_with_strata_through_a_file_and_tables(table, tmp_path):
    formula = (
        f"{RESPONSE} ~ X + site + strata(Z > 0) | aux(X=Xstar) | death(X + site, after_event=1)"
    )
    fit = quick(formula, table, DESIGN)
    assert list(fit.coef.index[3:]) == ["death: X", "death: site[T.b]", "death: site[T.c]"]
    assert list(fit.update["working_term"].values[3:4]) == ["death: Xstar"]
    fit.to_netcdf(tmp_path / "fit.nc")
    again, person = icf.open_fit(tmp_path / "fit.nc"), {**PERSON, "site": "b"}
    assert again.predict(person, [3, 9], "states").equals(fit.predict(person, [3, 9], "states"))
    assert again.influence(data=table).equals(fit.influence(data=table))
    ratio = again.effects("site", ["c"], outcome="death")["estimate"].item()
    assert ratio == pytest.approx(np.exp(fit.coef["death: site[T.c]"]))
    rows = icf.regression_table(again, {"death": "Death"}).data.set_index(["heading", "level"])
    died = (table.died == 1) & np.isinf(table.R) & table.sampled
    assert rows.loc[("Death: site", "c"), "cases"] == (died & (table.site == "c")).sum()
    assert rows.loc[("Death: site", "c"), "ratio"] == pytest.approx(ratio)
    assert fit.test("X = death: X")["estimate"].item() == pytest.approx(
        fit.coef["X"] - fit.coef["death: X"]
    )
    assert len(again.plot_states(person).collections) == 4
    assert len(again.plot_forest().get_yticklabels()) == 6


def test_pooled_incidences_are_near_the_mean_of_the_fits(table):
    rng = np.random.default_rng(0)
    tables = [
        table.assign(Z=table.Z.mask(table.index < 9, rng.normal(size=len(table)))) for _ in range(4)
    ]
    fits = [quick(FORMULA, imputed, DESIGN) for imputed in tables]
    states = [one.predict(PERSON, 8, "states").to_dataarray() for one in [icf.pool(fits), *fits]]
    np.testing.assert_allclose(states[0], np.mean(states[1:], axis=0), atol=2e-3)


def test_the_command_line_and_a_study(fit, table, tmp_path, capsys):
    table.to_csv(tmp_path / "cohort.csv", index=False)
    options = ["--q-s", "0.3", "--sampled", "sampled", "--variance", "sandwich"]
    assert main(["fit", str(tmp_path / "cohort.csv"), FORMULA, *options]) == 0
    assert repr(fit.summary()).splitlines()[-1] in capsys.readouterr().out
    result = icf.study({"n": 900}, 2, generator=icf.datasets.load_synthetic_dementia)
    assert (abs(result["estimate"] - result["truth"]) < 4 * result["se"]).all()


def test_visits_carry_death_and_last_contact():
    visits = {
        "id": [1, 1, 2, 2, 3],
        "start": "2000-01-01",
        "date": ["2001-01-01", "2002-01-01", "2001-01-01", "2003-01-01", "2001-01-01"],
        "ill": [0, 1, 1, 1, 0],
        "death": [None, "2002-01-11", None, None, None],
        "news": [None, None, "2002-01-01", None, "2001-01-31"],
    }
    how = visits, "id", "date", "ill"
    cohort = icf.intervals_from_visits(*how, origin="start", death="death", last_contact="news")
    assert (cohort["exit"].tolist(), cohort["died"].tolist()) == ([741, 1096, 396], [1, 0, 0])
    with pytest.raises(icf.ArgumentError, match="last_contact="):
        icf.intervals_from_visits(*how, origin="start", death="death")
    with pytest.raises(icf.DataError, match=r"'death' is after last_contact.*\(1\)"):
        icf.intervals_from_visits(*how, origin="start", death="death", last_contact="2002-01-01")


def _first(rows):
    return rows & (rows.cumsum() == 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.assign(exit=t.exit.mask(_first((t.R < 20) & (t.died == 1)), 0.1)),
            "death at 'exit' comes before the visit at 'R'",
        ),
        (
            lambda t: t.assign(exit=t.exit.mask(_first((t.L > 1) & (t.R > 20)), 0.1)),
            "before the visit at 'L'",
        ),
        (lambda t: t.assign(exit=t.exit.where(t.died == 1)), "'exit' is missing or"),
        (lambda t: t.assign(died=t.died + 1), "Say which means dead"),
        (lambda t: t.assign(died=t.died * (t.R > 20)), "'death after event' has 0 events"),
        (
            lambda t: t.assign(died=t.died * ((t.R > 20) | (t.index < 90))),
            "too few for 3 coefficients.*death\\(",
        ),
        (lambda t: t.assign(died=t.died * ((t.R > 20) | (t.site != "b"))), "no event at level 'b'"),
        (lambda t: t.assign(R=t.R.where(t.R < 20, t.L)), "Every subject has the event"),
    ],
)
def test_bad_deaths_are_refused(whole, change, message):
    with pytest.raises(icf.DataError, match=message):
        icf.Model(f"{RESPONSE} ~ X + site", change(whole))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, cause) ~ age", r'competing causes.*of="death"'),
        ('Surv(time, cause, of="relapse") ~ age', "No event in 'cause' has the cause 'relapse'"),
        ('Surv(time, ifelse(cause == "none", "?", cause), of="death") ~ age', "means censored"),
        ('Surv_ic(time, time, cause=cause, of="death") ~ age', "There is an event, but 'cause'"),
        ("Surv(time, cause, of=death) ~ age", "in quotes"),
        ("Surv_ic(time, time, cause=cause) ~ age", "of="),
        ("Surv_ic(time, time, exit=futime) ~ age", "go together"),
        ('Surv(time, cause, of="death") ~ age | death(age)', r"competing\(age"),
        ('Surv(time, cause, of="death") ~ age | competing(sex)', "'sex' is not one"),
        ('Surv(time, cause, of="death") ~ age * sex | competing(age:sex + age)', "Keep that term"),
        ('Surv(time, cause, of="death") ~ age:period(60)', r"period\(\)"),
    ],
)
def test_bad_causes_are_refused(mgus, formula, message):
    with pytest.raises(icf.IcformulaError, match=message):
        icf.Model(formula, mgus)


def test_what_does_not_combine_is_refused_by_name(fit, table):
    calls = {
        'family="ph"': lambda: icf.Model(FORMULA, table, DESIGN, family="po"),
        "scan": lambda: icf.scan(f"{RESPONSE} ~ marker", table, DESIGN, markers=["X"]),
        "turnbull": lambda: icf.turnbull(f"{RESPONSE} ~ site", table),
        "goodness_of_fit": lambda: fit.goodness_of_fit(data=table),
        "discrimination": lambda: fit.discrimination(data=table),
        "along a path": lambda: fit.standardized_risk("X", 5, [{0: 0, 2: 1}], data=table),
        "takes no outcome=": lambda: fit.predict(PERSON, 5, outcome="death"),
        "this fit has one": lambda: quick(g.PLAIN, table, DESIGN).predict(
            PERSON, 5, outcome="death"
        ),
    }
    for message, call in calls.items():
        with pytest.raises(icf.IcformulaError, match=message):
            call()


def test_doubtful_follow_up_gets_a_note(whole):
    alive, hidden = whole.died == 0, (whole.died == 1) & np.isinf(whole.R)
    changed = {
        "censored at 11": whole.assign(exit=whole.exit.mask(alive, 30)),
        "found at the time of death": whole.assign(
            R=whole.R.mask(hidden & (whole.index < 200), whole.exit)
        ),
        "leaves when it was found": whole.assign(
            exit=whole.exit.mask(alive & (whole.R < 20), whole.R)
        ),
        "leaves at their last visit": whole.assign(
            L=whole.L.mask(hidden, 0), exit=whole.exit.mask(alive & np.isinf(whole.R), whole.L)
        ),
    }
    for message, data in changed.items():
        assert message in " ".join(repr(icf.Model(f"{RESPONSE} ~ X", data)).split())


def test_a_death_that_the_exposed_need_not_have_had_has_no_finite_coefficient():
    """Each exposed subject who died may have had the event first, which fits them better."""
    people = icf.datasets.load_synthetic_dementia().iloc[:1200]
    people = people.assign(marker=(people.marker > 1.8).astype(float).where(people.sampled))
    formula = "Surv_ic(L, R, entry=entry, exit=exit, died=died) ~ marker + male"
    with pytest.raises(icf.ConvergenceError, match=r"no finite maximum .* 'death: marker'"):
        quick(formula, people, icf.CaseCohort(0.2, subcohort="subcohort"))
