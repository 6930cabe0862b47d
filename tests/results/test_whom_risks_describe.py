"""Risks from a later time, and risks in strata that are entered at different ages."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import quick
from tests.validation import deaths, later_risks

STRATIFIED = "Surv(E, t, event) ~ Z + strata(G)"


def ages(youngest, n=6000):
    """Two groups with one hazard. Group 0 enters from age 50, and group 1 from `youngest`."""
    rng = np.random.default_rng(0)
    group, z = rng.integers(0, 2, n), rng.normal(size=n)
    entry = rng.uniform(np.where(group, youngest, 50), 75)
    age = entry + rng.exponential(size=n) / (0.02 * np.exp(z))
    return pd.DataFrame({"E": entry, "t": age.clip(max=85), "event": age < 85, "G": group, "Z": z})


@pytest.fixture(scope="module")
def late():
    table = ages(65)
    return table, quick(STRATIFIED, table, None)


def test_strata_are_standardised_over_one_span(late):
    table, fit = late
    with pytest.warns(icf.IcformulaWarning, match="only from 65.*since="):
        found = fit.standardized_risk("G", 80, data=table)
    assert found["lower"][2, 1] < 1 < found["upper"][2, 1] < 1.2
    assert found.identical(fit.standardized_risk("G", 80, data=table, since=found.attrs["since"]))
    staying = np.exp(-0.02 * np.exp(table.Z) * (65 - table.E).clip(lower=0))
    truth = np.average(-np.expm1(-0.3 * np.exp(table.Z)), weights=staying)
    assert_allclose(found["estimate"][0], truth, atol=0.015)


def test_predictions_in_several_strata_start_together(late):
    fit, rows = late[1], pd.DataFrame({"Z": 0, "G": [0, 1]})
    with pytest.warns(icf.IcformulaWarning, match="all these risks start then"):
        risks, times = fit.predict(rows, 80, "risk"), fit.quantile(rows, 0.2)
    assert_allclose(risks["estimate"], -np.expm1(-0.3), atol=0.025)
    assert_allclose(times["estimate"], 65 - np.log(0.8) / 0.02, atol=1.2)
    assert fit.predict(rows[1:], 80, "risk").attrs["since"] == risks.attrs["since"]
    assert fit.predict(rows[:1], 80, "risk")["estimate"] == pytest.approx(0.45, abs=0.04)
    fit.predict(rows, 80, "hazard")  # it has no span, and so no note


def test_strata_that_start_together_get_no_note():
    table, rows = ages(50), pd.DataFrame({"Z": 0, "G": [0, 1]})
    fit = quick(STRATIFIED, table, None)
    alone = [fit.predict(rows[k : k + 1], 80)["estimate"].item() for k in (0, 1)]
    assert_allclose(fit.predict(rows, 80)["estimate"][:, 0], alone)
    assert "since" not in fit.standardized_risk("G", 80, data=table).attrs


def test_strata_that_are_never_seen_together():
    table = ages(65).query("G == 1 or E < 60")
    table = table.assign(t=table.t.mask(table.G == 0, table.t.clip(upper=62)), age=table.t)
    fit = quick(STRATIFIED, table.assign(event=table.event & (table.t == table.age)), None)
    with pytest.raises(icf.ArgumentError, match="Ask for each by itself"):
        fit.quantile({"Z": 1, "G": [0, 1]}, 0.1)
    assert fit.quantile({"Z": 1, "G": 1}, 0.1)["estimate"] == pytest.approx(67, abs=1)


@pytest.mark.parametrize("family", ["ph", "po"])
def test_a_mean_risk_since_a_time_is_that_of_the_survivors(family):
    table = later_risks.cohort(np.random.default_rng(0), 20_000, family=family)
    fit = quick("Surv_ic(L, R) ~ G + Z", table, None, family=family)
    found = fit.standardized_risk("G", 6, since=3, data=table)["estimate"][0]
    assert_allclose(found, table[table["T"] > 3].eval("T < 6").groupby(table.G).mean(), atol=0.02)


@pytest.mark.parametrize("setting", ["delayed entry", "proportional odds", "competing causes"])
def test_its_interval_follows_the_numerical_delta_method(setting):
    """The fit's share of the variance is found by moving the covariance along one direction."""
    if setting == "competing causes":
        table = deaths.cohort(np.random.default_rng(0), 1000, competing=True, spread=3)
        fit, variable = quick(deaths.COMPETING.partition("|")[0], table, None), "X"
    else:
        how = later_risks.SETTINGS[setting]
        table, variable = later_risks.cohort(np.random.default_rng(0), 1000, **how), "G"
        fit = quick(later_risks.FORMULA, table, None, family=how.get("family", "ph"))
    tree = fit.datatree
    arrays = [tree["estimates"]["estimate"].values[0]]
    arrays += [tree[n]["increments"].values[0].ravel() for n in tree if n.startswith("baseline")]

    def risk():
        found = icf.Fit(tree).standardized_risk(variable, 6, [1], since=2, data=table)
        return found.sel(quantity="risk").to_dataarray().values.ravel()

    estimate, lower, _ = risk()
    covariance, direction = tree["baseline"]["joint_cov"].values[0], np.concatenate(arrays)
    covariance += 0.01 * np.outer(direction, direction)
    before, after = (
        (np.log(estimate / (1 - estimate) * (1 - limit) / limit) / 1.959964) ** 2
        for limit in (lower, risk()[1])
    )
    for array in arrays:
        array *= 1 + 1e-6
    slope = (risk()[0] - estimate) / 1e-6 / (estimate * (1 - estimate))
    assert after - before == pytest.approx(0.01 * slope**2, rel=1e-3)


def test_paths_that_part_at_since_describe_the_same_people():
    table = later_risks.cohort(np.random.default_rng(0), 1000)
    fit = quick("Surv_ic(L, R) ~ G + Z", table, None)
    found = fit.standardized_risk("G", 6, [0, {0: 0, 3: 1}], since=3, data=table)["estimate"][0]
    staying = fit.predict(table.assign(G=0), 3)["estimate"][:, 0]
    risks = [fit.predict(table.assign(G=g), 6, "risk", since=3)["estimate"][:, 0] for g in (0, 1)]
    assert_allclose(found, np.average(risks, axis=1, weights=staying))


def test_a_plotted_upper_limit_never_falls():
    """Few have entered at first, so the early limits of predict() are the highest."""
    rng = np.random.default_rng(0)
    entry = rng.normal(60, 6, 500)
    age = np.log(np.exp(0.08 * entry) + 500 * rng.exponential(size=500)) / 0.08
    table = {"E": entry, "t": np.minimum(age, entry + 10), "event": age < entry + 10}
    fit = quick("Surv(E, t, event) ~ 1", table, None)
    ax = fit.plot_curves(kind="risk")
    times = ax.lines[0].get_xdata()
    edge = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].max()
    pointwise = fit.predict(None, times, "risk")["upper"].values[0]
    assert np.diff(pointwise).min() < 0
    assert_allclose(edge, [pointwise[k:].min() for k in range(len(times))])
    plt.close("all")


def test_requests_that_would_not_fit_in_memory(fit, cohort):
    many = np.linspace(0.1, 0.9, 10_000)
    rows = pd.DataFrame({"X": many, "Z": 0})
    for ask in [
        lambda: fit.predict(rows, many),
        lambda: fit.quantile(rows, many),
        lambda: fit.standardized_risk("X", 0.5, many, data=cohort),
        lambda: quick("Surv_ic(L, R) ~ X * Z", cohort).effects("X", many, by="Z", at={"Z": many}),
    ]:
        with pytest.raises(icf.ArgumentError, match=r"10,000 \w+ by 10,000 .* limit is 25,000,000"):
            ask()
    found = fit.predict(rows[:2], many)  # in several blocks of times
    assert_allclose(found.to_dataarray()[..., -1:], fit.predict(rows[:2], 0.9).to_dataarray())
