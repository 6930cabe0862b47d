"""Rounded and tied times, against Kaplan-Meier worked out here and against coxph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, assert_near_peer, assert_same_fit, quick


def kaplan_meier_risk(data, times):
    def survival(t):
        own = np.unique(data.time[data.event & (data.time <= t + 1e-9)])
        return np.prod(
            [
                1 - data.event[data.time >= u].mul(data.time == u).sum() / (data.time >= u).sum()
                for u in own
            ]
        )

    return np.array([1 - survival(t) for t in times])


def registry(record, seed=0, n=1500):
    """A hazard that starts high, with times recorded by `record`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    event, end = 60 * (rng.exponential(size=n) / np.exp(0.5 * x)) ** 1.6, rng.uniform(20, 90, n)
    return pd.DataFrame({"time": record(np.minimum(event, end)), "event": event <= end, "x": x})


VISITS = np.array([1, 3, 6, 12, 24, 48, 96])
RECORDS = {
    "months, rounded up": np.ceil,
    "months, rounded down, so that some are 0": np.floor,
    "months, to the nearest": np.round,
    "years": lambda t: np.ceil(t / 12),
    "months as years with two decimals": lambda t: np.round(np.ceil(t) / 12, 2),
    "months as days": lambda t: np.round(np.ceil(t) * 30.4375),
    "the middle of the year": lambda t: np.floor(t / 12) + 0.5,
    "0 recoded as a half": lambda t: np.maximum(np.floor(t), 0.5),
    "irregular visits": lambda t: VISITS[np.searchsorted(VISITS, t)],
    "irrational visits": lambda t: np.sqrt(VISITS[np.searchsorted(VISITS, t)]),
    "one pile among exact times": lambda t: np.maximum(t, 1),
    "a pile on day 0 among exact times": lambda t: np.where(t < 1, 0, t),
    "floating-point noise": lambda t: (
        (np.ceil(t) * 0.1 + np.arange(len(t)) % 7) - np.arange(len(t)) % 7
    ),
}


@pytest.mark.parametrize("record", RECORDS.values(), ids=RECORDS)
def test_the_first_risks_are_kaplan_meiers(record):
    data = registry(record)
    fit = quick("Surv(time, event) ~ 1", data, None)
    data["time"] = data.time.round(9)
    times = np.unique(data.time[data.event])[:5]
    risk = fit.predict(None, times, "risk").isel(row=0)
    assert_allclose(risk["estimate"], kaplan_meier_risk(data, times), atol=0.005)
    assert np.all(risk["lower"] < risk["estimate"]) and np.all(risk["upper"] > risk["estimate"])
    assert "read as intervals" in repr(fit) or "at time 0" in repr(fit)


def test_heaps_among_whole_months_are_followed():
    data = registry(lambda t: np.where(np.arange(len(t)) % 2, np.ceil(t), 12 * np.ceil(t / 12)))
    times = [11, 12, 23, 24, 35, 36]
    risk = quick("Surv(time, event) ~ 1", data, None).predict(None, times, "risk")
    assert_allclose(risk["estimate"][0], kaplan_meier_risk(data, times), atol=0.005)


def test_deaths_in_whole_months(from_r):
    # survfit(Surv(futime, death) ~ 1, mgus2)
    fit = quick("Surv(futime, death) ~ 1", from_r("mgus2"), None)
    risk = fit.predict(None, [1, 2, 12], "risk")["estimate"][0]
    assert_allclose(risk, [0.0303, 0.0506, 0.1251], atol=2e-4)
    assert "963 recorded to 1 and read as intervals" in repr(fit)


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
@pytest.mark.parametrize(
    ("time", "peer", "peer_se"),
    [  # coxph(Surv(time, rel) ~ histol + years)
        ("ceiling(days / 365.25)", [1.5845, 0.0982], [0.0885, 0.0139]),
        ("floor(days / 30)", [1.6043, 0.0964], [0.0885, 0.0140]),
    ],
)
def test_coefficients_are_coxphs(wilms, time, peer, peer_se, variance):
    data = wilms.assign(days=np.round(wilms.L * 365.25))
    fit = icf.Model(f"Surv({time}, relapsed) ~ histology + age", data).fit(variance=variance)
    assert_near_peer(fit.coef, fit.se, peer, peer_se)


def test_a_stated_resolution_is_the_interval_written_out():
    data = registry(lambda t: np.ceil(t / 6) * 6).assign(R=lambda d: d.time.where(d.event))
    stated = quick("Surv(time, event, resolution=6) ~ x", data, None, baseline=icf.Spline(8))
    written = quick("Surv_ic(time - 6 * event, R) ~ x", data, None, baseline=icf.Spline(8))
    assert_same_fit(stated, written)
    assert "recorded to 6 and" in repr(stated)
    assert_same_fit(stated, quick("Surv_ic(time, R) ~ x", data, None, baseline=icf.Spline(8)))


@pytest.mark.filterwarnings("ignore:The baseline")
def test_a_resolution_of_0_keeps_ties_exact():
    data = registry(np.ceil)
    assert f"{data.event.sum():,} exact" in repr(
        icf.Model("Surv(time, event, resolution=0) ~ x", data)
    )
    with pytest.raises(icf.DataError, match="resolution='-1' is not a length of time"):
        icf.Model("Surv(time, event, resolution=-1) ~ x", data)


def test_scattered_ties_in_days_stay_exact(wilms):
    assert "571 exact" in repr(icf.Model("Surv(L, relapsed) ~ age", wilms))


def test_exact_times_that_two_outcomes_share_stay_exact():
    twice = pd.concat([registry(lambda t: t)] * 2)
    assert f"{twice.event.sum():,} exact" in repr(icf.Model("Surv(time, event) ~ x", twice))


def test_exact_times_beside_intervals_are_believed_only_under_a_stated_baseline():
    years = np.random.default_rng(0).binomial(40, 0.4, 700)
    data = pd.DataFrame({"L": years - 3 * (np.arange(700) < 100), "R": years})
    assert "600 recorded to 1" in repr(icf.Model("Surv_ic(L, R) ~ 1", data))
    assert "600 exact" in repr(icf.Model("Surv_ic(L, R) ~ 1", data, baseline=CUBIC))


def test_rounded_times_go_through_a_design_and_a_file(tmp_path):
    data = registry(np.floor, n=3000).assign(event=lambda d: d.event & (d.time < 6))
    data["time"], data["sub"] = data.time.clip(0, 6), np.arange(3000) % 5 == 0
    data["proxy"] = data.x + np.random.default_rng(1).normal(0, 0.4, 3000)
    design = icf.CaseCohort(subcohort="sub", expensive="x")
    fit = icf.Model("Surv(time, event) ~ x | aux(proxy)", data, design, family="po").fit(100)
    whole = quick("Surv(time, event) ~ x", data, None, family="po")
    assert abs(fit.coef.item() - whole.coef.item()) < 2 * fit.se.item()
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    curves = opened.goodness_of_fit(data=data).isel(group=0)
    assert_allclose(curves["fitted"][[0, -1]], curves["turnbull"][[0, -1]], atol=0.01)
    assert opened.predict({"x": 0}, 0, "risk")["lower"].item() > 0.03


def test_a_risk_before_the_first_event_has_an_upper_limit(wilms):
    # With no event among n, the exact 95% interval for the expected number ends at -log(0.025).
    late = wilms.assign(L=wilms.L + 1)
    risk = quick("Surv(L, relapsed) ~ 1", late, None).predict(None, [0, 0.5], "cumulative_hazard")
    assert risk["estimate"].values.tolist() == [[0, 0]]
    assert_allclose(risk["upper"][0], [0, -np.log(0.025) / 4028])


def test_an_event_at_time_0_among_intervals_is_noted(cohort):
    cohort.loc[[7, 30], ["L", "R"]] = 0.0
    with pytest.warns(icf.IcformulaWarning, match=r"event at time 0 in 2 of 800 rows \(7, 30\)"):
        fit = quick("Surv_ic(L, R) ~ 1", cohort, None)
    assert fit.predict(None, 0, "risk")["estimate"].item() == pytest.approx(2 / 800, rel=1e-6)


def test_a_last_year_that_nobody_outlasts_has_no_interval():
    data = registry(lambda t: np.minimum(np.ceil(t / 12), 4)).assign(event=True)
    with pytest.warns(icf.IcformulaWarning, match="withheld"):
        risk = quick("Surv(time, event) ~ 1", data, None).predict(None, [3, 3.2, 4], "risk")
    assert risk["lower"].isnull().values.tolist() == [[False, True, True]]
