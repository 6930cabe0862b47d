"""Standardised risks when a subject's follow-up is split into several rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import quick

CUT, N = 730 / 365.25, 3000
BASELINE = icf.Bernstein(3, support=(0, 5))


@pytest.fixture
def people():
    """x multiplies the hazard by e before the cut, and does nothing after it."""
    rng = np.random.default_rng(0)
    x, z, load = rng.binomial(1, 0.5, N), rng.normal(size=N), rng.exponential(size=N)
    early, late = 0.1 * np.exp(x + 0.7 * z), 0.1 * np.exp(0.7 * z)
    time = np.where(load < CUT * early, load / early, CUT + (load - CUT * early) / late)
    table = pd.DataFrame({"id": range(N), "x": x, "z": z, "start": 0.0})
    return table.assign(stop=np.minimum(time, 5), event=time < 5)


def split(people, cut=CUT):
    after = people.stop > cut
    early = people.assign(stop=np.minimum(people.stop, cut), event=people.event & ~after, late=0)
    return pd.concat([early, people.assign(start=cut, late=1)[after]], ignore_index=True)


def risks(terms, table, time, design=None, **options):
    fit = quick(f"Surv(start, stop, event) ~ {terms}", table, design, baseline=BASELINE, **options)
    return fit.standardized_risk("x", time, [0, 1], data=table)


@pytest.mark.parametrize("time", [1, CUT, 4])
@pytest.mark.parametrize("strata", ["", "+ strata(late)"])
def test_an_effect_that_changes_with_time(people, time, strata):
    found = risks(f"x + x:late + z + cluster(id) {strata}", split(people), time)
    load = [0.1 * (np.exp(x) * min(time, CUT) + max(time - CUT, 0)) for x in (0, 1)]
    truth = 1 - np.exp(-np.outer(load, np.exp(0.7 * people.z))).mean(axis=1)
    assert_allclose(found["estimate"].sel(quantity="risk"), truth, atol=0.02)


@pytest.mark.parametrize("family", ["ph", "po"])
def test_periods_that_change_nothing_give_the_unsplit_answer_and_interval(people, family):
    expected = risks("x + z", people, 4, family=family).to_dataarray()
    table = split(people).sample(frac=1, random_state=0)
    for terms in ("x + z", "x + I(z + 0 * late)"):
        found = risks(f"{terms} + cluster(id)", table, 4, family=family)
        assert_allclose(found.to_dataarray(), expected, atol=1e-4)


@pytest.mark.parametrize("since", [1, 3])
def test_the_survivors_are_found_through_the_periods(people, since):
    table = split(people)
    fit = quick("Surv(start, stop, event) ~ x + x:late + z + cluster(id)", table, None)
    found = fit.standardized_risk("x", 4, [1], since=since, data=table)["estimate"][0, 0]
    loads = [0.1 * (np.e * min(time, CUT) + max(time - CUT, 0)) for time in (since, 4)]
    before, after = np.exp(-np.outer(loads, np.exp(0.7 * people.z))).mean(axis=1)
    assert found == pytest.approx(1 - after / before, abs=0.015)


def test_under_a_design(people):
    people["sub"] = np.random.default_rng(1).random(N) < 0.4
    full = risks("x + x:late + z + cluster(id)", split(people), 4)
    people["z"] = people.z.where(people["sub"] | people.event)
    design = icf.CaseCohort(0.4, subcohort="sub")
    found = risks("x + x:late + z + cluster(id)", split(people), 4, design)
    assert_allclose(found["estimate"][0], full["estimate"][0], atol=0.02)


def test_a_subjects_own_changes_are_refused_only_once_they_matter(people):
    table = split(people).assign(x_late=lambda t: t.x * t.late)
    expected = risks("x + x:late + z + cluster(id)", table, 1.5).to_dataarray()
    assert_allclose(risks("x + x_late + z + cluster(id)", table, 1.5).to_dataarray(), expected)
    with pytest.raises(icf.DataError, match=r"'x_late' changes within subjects from time 1\.99"):
        risks("x + x_late + z + cluster(id)", table, 3)


def test_split_rows_for_each_of_two_outcomes(people):
    table = pd.concat([split(people).assign(outcome=k) for k in "ab"], ignore_index=True)
    expected = risks("x + x:late + z + cluster(id)", split(people), 4)["estimate"]
    found = risks("x + x:late + z + strata(outcome) + cluster(id)", table, 4)
    assert_allclose(found["estimate"], expected, atol=1e-5)
    with pytest.raises(icf.DataError, match="which row continues which"):
        risks("x + x:late + z + cluster(id)", table, 4)


@pytest.mark.filterwarnings("ignore:The baseline")
def test_split_rows_without_an_id_are_refused(people):
    entering_late = people.assign(start=people.stop.clip(upper=1) * (people.id % 2) / 2)
    for table in (split(people).drop(columns=["id", "z"]), split(entering_late)):
        with pytest.raises(icf.DataError, match=r"seems to be split.*id="):
            risks("x + x:late", table, 1)


@pytest.mark.parametrize("cluster", ["", "+ cluster(family)"])
def test_delayed_entry_at_rounded_times_is_not_taken_for_splitting(people, cluster):
    rng = np.random.default_rng(2)
    leaves = rng.integers(1, 6, N)
    table = people.assign(
        start=rng.choice(3, N, p=[0.8, 0.1, 0.1]),
        event=people.event & (people.stop < leaves),
        stop=np.minimum(people.stop, leaves),
    ).query("start < stop")[:2400]
    table["family"] = np.arange(2400) // 2
    fit = quick(f"Surv(start, stop, event) ~ x + z {cluster}", table, None)
    found = fit.standardized_risk("x", 3, [1], data=table)["estimate"][0]
    assert_allclose(found, fit.predict(table.assign(x=1), 3, "risk")["estimate"].mean())


def test_goodness_of_fit_follows_each_row_for_as_long_as_it_lasts(people):
    table = split(people)
    formula = "Surv(start, stop, event) ~ x + x:late + z + cluster(id)"
    curves = quick(formula, table, None).goodness_of_fit("x", data=table)
    assert_allclose(curves["fitted"], curves["turnbull"], atol=0.02)
