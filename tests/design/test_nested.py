"""Risk-set sampling: who was eligible, the chances, their variance, and the checks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests.helpers import FORMULA, assert_same_fit, quick
from tests.validation.common import SHARED

ONE = icf.NestedCaseControl(sampled="sampled", expensive="X")
MATCHED = replace(ONE, controls=2, match="sex", caliper={"Z": 0.6, "W": 1})
BY_AGE = "Surv(entry, exit, event) ~ X + Z + sex | aux(Xstar)"


def eligible(table, caliper):
    """Subjects by cases, straight from the definition."""
    subject, case = ({c: rows[c].to_numpy() for c in table} for rows in (table, table[table.event]))
    ends, time = subject["exit"][:, None], case["exit"]
    is_in = np.where(subject["event"][:, None], ends > time, ends >= time)
    is_in &= (subject["entry"][:, None] < time) & (subject["sex"][:, None] == case["sex"])
    for name, width in caliper.items():
        is_in &= np.abs(subject[name][:, None] - case[name]) <= width + 1e-12
    return is_in


def draw(table, is_in, controls, rng):
    sampled = table.event.to_numpy().copy()
    for members in map(np.flatnonzero, is_in.T):
        sampled[rng.choice(members, min(controls, len(members)), replace=False)] = True
    return sampled


def aged(n=1500, design=MATCHED, seed=0):
    """With delayed entry, tied times, and tied values at the calipers' edges."""
    rng = np.random.default_rng(seed)
    x, z, w, noise = rng.normal(size=(4, n))
    entry = rng.uniform(0, 5, n).round(2)
    onset, end = rng.exponential(25 / np.exp(0.4 * x + 0.3 * z)), rng.uniform(1, 5, n)
    table = pd.DataFrame({"X": x, "Z": z.round(1), "W": w.round(1), "Xstar": x + noise})
    exit_age = (entry + np.minimum(onset, end) + 0.01).round(2)
    table = table.assign(sex=rng.integers(0, 2, n), entry=entry, exit=exit_age, event=onset < end)
    is_in = eligible(table, design.caliper or {})
    return table.assign(sampled=draw(table, is_in, design.controls, rng))


def sampling_of(table, design=MATCHED, formula=BY_AGE):
    return icf.Model(formula, table, design)._cohort.sampling


def test_the_chances_of_a_case_worked_out_on_paper():
    # The visit at 2 finds one case, with 5 others at risk. That at 4 finds two, with 2 others.
    left, right = [0, 2, 3, 1, 3, 4, 5], [2, 4, 4, np.inf, np.inf, np.inf, np.inf]
    table = pd.DataFrame({"L": left, "R": right, "X": [1, 3, 2, 0, 4, 0, 2.5]})
    table["sampled"] = [1, 1, 1, 0, 1, 0, 1]
    model = icf.Model("Surv_ic(L, R) ~ X", table, ONE)
    assert_allclose(model.weights, [1, 1, 1, 0, 5, 0, 1 / (1 - 4 / 5 * 1 / 2 * 1 / 2)])
    assert "1 subjects could never have been drawn" in " ".join(repr(model).split())


@pytest.mark.parametrize("caliper", [None, {"Z": 0.3}, {"Z": 0.6, "W": 1}])
def test_the_chances_are_those_of_the_whole_matrix(caliper):
    design = replace(MATCHED, caliper=caliper)
    table = aged(3000, design)
    is_in = eligible(table, caliper or {})
    missed = np.prod(1 - is_in * np.minimum(2 / np.maximum(is_in.sum(axis=0), 1), 1), axis=1)
    chance = sampling_of(table, design).sets.chance
    assert_allclose(chance, np.where(table.event, 1, 1 - missed), rtol=1e-9, atol=1e-14)


def test_the_variance_of_a_total_is_that_of_repeated_draws():
    design = replace(MATCHED, controls=1, caliper={"Z": 1})
    table, rng = aged(design=design), np.random.default_rng(1)
    is_in, chance = eligible(table, design.caliper), sampling_of(table, design).sets.chance
    values = np.column_stack([table.exit - table.entry, table.X]) * (chance > 0.03)[:, None]
    samples = [draw(table, is_in, 1, rng) for _ in range(500)]
    seen = np.var([(1 / chance[s]) @ values[s] for s in samples], axis=0)
    claimed = []
    for sampled in samples[:15]:
        sampling = sampling_of(table.assign(sampled=sampled), design)
        influence = sampling.influence(values[sampled], np.flatnonzero(sampled))
        claimed.append(np.sum((influence - values) ** 2, axis=0))
    if_independent = (1 / chance[chance > 0] - 1) @ values[chance > 0] ** 2
    assert if_independent[0] > 3 * seen[0]
    # The series leaves up to 8% of the reduction unclaimed; `seen` has a standard error of 6%.
    claimed, unclaimed = np.mean(claimed, axis=0), 0.08 * np.maximum(if_independent - seen, 0)
    assert np.all((0.85 * seen < claimed) & (claimed < 1.15 * seen + unclaimed))


def test_a_draw_moves_a_total_by_the_influences():
    table, rng = aged(), np.random.default_rng(2)
    sampling = sampling_of(table)
    rows, change = sampling.sampled_rows, 1e-6 * rng.normal(size=(len(table), 3))
    values = rng.normal(1, 1, (len(rows), 2))
    moved = (sampling.perturb(1 + change, rows) - sampling.row_weights[rows, None]).T @ values
    assert_allclose(moved, change.T @ sampling.influence(values, rows), rtol=1e-4)


def test_the_sandwich_adds_up_every_subjects_influence():
    table = aged()
    fit = quick(BY_AGE, table, MATCHED, small_sample=False)
    for estimator in ("ipw", "update"):
        assert_allclose((fit.influence(data=table, estimator=estimator) ** 2).sum(), 1)
    drawn = icf.Model(BY_AGE, table, MATCHED).fit(600, gain="draws", small_sample=False)
    assert_allclose(drawn.estimates["se"], fit.estimates["se"], rtol=0.12)


def test_a_curve_allows_for_the_risk_sets():
    table = icf.simulate(3000, controls=1, p_c=0.1, seed=3)
    design, formula = table.attrs["design"], "Surv_ic(L, R) ~ I(X > -9)"
    weights = icf.Model(FORMULA, table, design).weights
    independent = icf.TwoPhase("sampled", weights="w")
    curves = [
        icf.turnbull(formula, table.assign(w=weights), how, times=[0.5])
        for how in (design, independent)
    ]
    assert_allclose(*(curve["estimate"] for curve in curves))
    with_sets, without = (float((curve["upper"] - curve["lower"]).item()) for curve in curves)
    assert 0.6 * without < with_sets < 0.97 * without


@pytest.fixture(scope="module")
def counties():
    if not (SHARED / "cvd_nested.csv").exists():
        pytest.skip("the reference data in ../shared are not here")
    return pd.read_csv(SHARED / "cvd_nested.csv").assign(sampled=lambda d: d.samplestat > 0)


COUNTIES = replace(ONE, match="sex", caliper={"bmi": 2}, expensive="sbp")
TERMS = "sbp + C(smoking3gr) + sex + bmi"


def test_the_norwegian_counties_agree_with_multiplencc_and_coxph(counties):
    formula = f"Surv(agestart, agestop, dead24) ~ {TERMS}"
    chance, theirs = sampling_of(counties, COUNTIES, formula).sets.chance, counties.probability
    assert np.array_equal(chance == 0, theirs == 0)
    assert np.median(np.abs(chance - theirs)) < 1e-7

    # The differences are all at ties. KMprob counts a tied case in a risk set, gives no chance to
    # someone who leaves at the case's age, and lets floating point decide a distance of exactly 2.
    table = counties.rename(columns={"agestart": "entry", "agestop": "exit"})
    table["event"] = table.dead24 == 1
    is_in, case = eligible(table, {"bmi": 2}), table[table.event]
    assert_allclose(chance[~table.event], 1 - np.prod(1 - is_in / is_in.sum(0), 1)[~table.event])
    entry, end, sex, bmi = (table[c].to_numpy()[:, None] for c in ("entry", "exit", "sex", "bmi"))
    time, their_sex, their_bmi = (case[c].to_numpy() for c in ("exit", "sex", "bmi"))
    alike = (entry < time) & (sex == their_sex) & (bmi >= their_bmi - 2) & (bmi <= their_bmi + 2)
    size = np.sum(alike & (end >= time), axis=0) - 1
    by_their_rules = 1 - np.prod(1 - alike * (end > time) / size, axis=1)
    assert_allclose(by_their_rules[~table.event], theirs[~table.event], atol=1e-7)

    peer, se = [0.02726, 0.3256, 1.2174, -0.9575, 0.0545], [0.00391, 0.2487, 0.2163, 0.2189, 0.0279]
    assert np.all(
        np.abs(quick(formula, counties, COUNTIES).estimates["estimate"][0] - peer)
        < 0.1 * np.array(se)
    )


def test_controls_of_another_outcome_are_reused_however_that_is_stated(counties):
    weights = icf.Model(f"Surv(agestart, agestop, dead24) ~ {TERMS}", counties, COUNTIES).weights
    one, other = (f"Surv(agestart, agestop, {event})" for event in ("dead2", "dead4"))
    for formula, stated in [
        (one, {"controls": "dead24"}),
        (one, {"outcome": [one, other]}),
        ("Surv(agestop - agestart, dead4)", {"outcome": "Surv(agestart, agestop, dead2 | dead4)"}),
    ]:
        model = icf.Model(f"{formula} ~ sbp + sex", counties, replace(COUNTIES, **stated))
        assert_allclose(model.weights, weights, rtol=1e-3)  # tied deaths of the two kinds differ


@pytest.mark.parametrize("rows", ["event", "sampled", "everyone"])
def test_a_column_of_controls_may_be_filled_in_for_more_than_the_cases(rows):
    table = aged().assign(everyone=True)
    by_column = sampling_of(table.assign(m=table[rows] * 2), replace(MATCHED, controls="m"))
    assert_allclose(by_column.weights, sampling_of(table).weights)


def test_a_caliper_on_a_date_is_in_days():
    table = aged()
    dated = table.assign(
        W=pd.Timestamp("2001-06-01") + pd.to_timedelta(table.W * 10, unit="D").dt.round("D")
    )
    design = replace(MATCHED, caliper={"Z": 0.6, "W": 10})
    assert_allclose(sampling_of(dated, design).weights, sampling_of(table).weights)


def test_split_follow_up_a_subset_and_dropped_subjects_keep_the_cohorts_weights():
    table = aged().assign(person=lambda d: d.index)
    weights, middle = icf.Model(BY_AGE, table, MATCHED).weights, (table.entry + table.exit) / 2
    split = pd.concat([table.assign(entry=middle), table.assign(exit=middle, event=False)])
    assert_allclose(icf.Model(BY_AGE, split, MATCHED, id="person").weights, np.tile(weights, 2))
    of_men = icf.Model(BY_AGE.replace(" + sex", ""), table, MATCHED, subset="sex == 1")
    assert_allclose(of_men.weights, weights * table.sex)
    assert "sample only" not in repr(of_men)
    gaps = table.assign(Xstar=table.Xstar.mask(table.person % 9 == 0))
    dropping = icf.Model(BY_AGE, gaps, MATCHED, missing="drop")
    assert_allclose(dropping.weights, weights * gaps.Xstar.notna())


def test_the_update_makes_up_for_those_who_could_not_be_drawn():
    table = icf.simulate(20_000, controls=1, groups=600, p_c=0.05, complete=True, seed=1)
    with pytest.warns(icf.IcformulaWarning, match="matching is too close.*matched analysis"):
        fit = quick(FORMULA, table, table.attrs["design"])
    assert [note.code for note in fit.notes] == ["close_matching"]
    whole = quick("Surv_ic(L, R) ~ X + Z", table, None)
    ipw, update = (fit.estimates["estimate"].values[:, 1] - whole.coef["Z"]) / whole.se["Z"]
    assert abs(update) < 1 and ipw < -3


def test_a_saved_design_runs_no_code_of_its_own():
    design = replace(MATCHED, outcome="Surv(entry, exit.to_csv('x'), event)")
    with pytest.raises(icf.FormulaError, match="is not run"):
        icf.Model(BY_AGE, aged(), design)


@pytest.mark.parametrize(
    "arguments",
    [
        {"controls": 0},
        {"controls": True},
        {"caliper": 2},
        {"caliper": {"age": 0}},
        {"all_cases": "no"},
    ],
)
def test_impossible_arguments_are_refused(arguments):
    with pytest.raises(icf.DesignError, match=next(iter(arguments))):
        icf.NestedCaseControl(**arguments)


def test_a_study_and_the_command_line_take_the_design(tmp_path):
    result = icf.study({"n": 800, "controls": [0, 2]}, 4)
    assert result["failed"].sum() == 0 and result["estimate"].notnull().all()
    (table := aged()).to_csv(tmp_path / "cohort.csv", index=False)
    flags = "--controls 2 --match sex --caliper Z 0.6 --caliper W 1 --sampled sampled --expensive X"
    files = str(tmp_path / "cohort.csv"), str(tmp_path / "fit.nc")
    assert (
        main(["fit", files[0], BY_AGE, *flags.split(), "--variance", "sandwich", "-o", files[1]])
        == 0
    )
    opened = icf.open_fit(files[1])
    assert_same_fit(opened, quick(BY_AGE, table, MATCHED))
    assert "matched on sex, Z within 0.6 and W within 1" in opened.methods()
    assert opened.standardized_risk("sex", 4, data=table)["lower"].notnull().all()
