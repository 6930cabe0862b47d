"""turnbull with competing causes. The numbers from R are those of survival 3.5 and MLEcens 0.1."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import icformula as icf
from icformula.engine.outcomes import Outcomes
from icformula.formula.causes_and_death import with_causes
from icformula.inference.turnbull import candidates
from icformula.inference.turnbull_causes import CompetingCauses
from tests import features
from tests.validation import generators as g

ILL = 'Surv_ic(L, R, cause=cause, of="ill")'


def risk(*arguments, **options):
    return icf.turnbull(*arguments, kind="risk", **options)


def standard_errors(curves):
    hazard, upper = (-np.log1p(-curves[name].values) for name in ("estimate", "upper"))
    return np.log(upper / hazard) / ndtri(0.975) * hazard * np.exp(-hazard)


@pytest.fixture
def mgus(from_r):
    return from_r("mgus2").assign(cause=lambda t: np.where(t.pstat, 1, 2 * t.death))


def test_exact_times_agree_with_survfit(mgus):
    found = risk("Surv(ptime, cause, of=1) ~ 1", mgus, times=[60, 120, 240])
    assert_allclose(found["estimate"], [[0.03410371297, 0.06372216801, 0.09981371594]], rtol=1e-7)
    assert_allclose(standard_errors(found), [[0.004889258, 0.006796848, 0.009784847]], rtol=1e-5)
    assert found["at_risk"].values.tolist() == [[(mgus.ptime >= t).sum() for t in (60, 120, 240)]]
    free = icf.turnbull("Surv(ptime, cause, of=1) ~ 1", mgus, times=[60, 120, 240])
    assert_allclose(free["estimate"], [[0.6455292768, 0.4044601279, 0.1761583079]], rtol=1e-7)


def test_late_entry_weights_and_since_agree_with_survfit(mgus):
    formula = "Surv(12 * age, 12 * age + ptime, cause, of=1, resolution=0) ~ 1"
    options = {"times": [840, 960, 1080], "since": 720.5, "weights": 1 + mgus.id % 3}
    found = risk(formula, mgus, outcome=2, **options)
    assert_allclose(found["estimate"], [[0.3237817206, 0.5712124409, 0.7795715109]], rtol=1e-7)
    assert_allclose(standard_errors(found), [[0.03029962, 0.02542748, 0.01982325]], rtol=1e-5)


def test_intervals_agree_with_mlecens():
    rng = np.random.default_rng(0)
    hazards = [(0.6, 2), (0.5, 1), (0.2, 1)]
    times = np.array([g.event_times(rng, np.zeros(400), 0, *own) for own in hazards])
    table = pd.DataFrame(g.observe(rng, times.min(axis=0)))
    cause = np.where(np.isfinite(table.R), times.argmin(axis=0), -1)
    ending = Outcomes.as_given(table.L.values, table.R.values, np.zeros(400))
    fit = CompetingCauses.fit(with_causes(ending, list("abc"), cause), np.ones(400))
    found = [1 - fit.incidence(k, 0).survival(np.array([0.4, 0.7, 1])) for k in range(3)]
    expected = [
        [0.06753307, 0.15025303, 0.24725825],
        [0.15096202, 0.28978098, 0.33037696],
        [0.05380815, 0.09231835, 0.10774744],
    ]
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_no_jump_could_make_the_data_likelier(seed):
    """With uneven weights, one or three visits, late entry, and some jumps that are infinite."""
    rng, n, n_visits = np.random.default_rng(seed), [15, 120][seed % 2], [1, 3][seed // 2 % 2]
    entry, weights = rng.uniform(0, 2, n) * (seed > 3), np.exp(rng.normal(size=n))
    time = entry + rng.exponential(size=n)
    visits = entry + rng.uniform(0.4, 2, (n_visits, n)).cumsum(0)
    left = np.where(visits < time, visits, entry).max(axis=0)
    right = np.where(visits < time, np.inf, visits).min(axis=0)
    cause = np.where(right < np.inf, rng.choice(3, n, p=[0.5, 0.4, 0.1]), -1)
    outcomes = with_causes(Outcomes.as_given(left, right, entry), list("abc"), cause)
    fit = CompetingCauses.fit(outcomes, weights)

    def loglik(places, causes, jumps):
        before = ((entry[:, None] < places) & (places <= left[:, None])) @ jumps
        inside = ((left[:, None] < places) & (places <= right[:, None])) * jumps
        masses = np.exp(jumps * (inside > 0) - inside @ (places[:, None] <= places))
        chances = (masses * -np.expm1(-inside) * (causes == cause[:, None])).sum(axis=1)
        return weights @ (np.log(np.where(cause < 0, 1, chances)) - before)

    found = fit.any_cause.ends, fit.jump_causes, fit.any_cause.jumps
    best = loglik(*found)
    for k in range(3):
        for place in np.setdiff1d(candidates(left, right[cause == k])[1], found[0]):
            if place in candidates(left[np.isin(cause, [k, -1])], right[cause == k])[1]:
                assert loglik(*map(np.append, found, (place, k, 1e-5))) < best + 1e-9
    for change in np.eye(len(found[0])):
        for sign in (-1, 1):
            assert loglik(*found[:2], found[2] * (1 + sign * 1e-4 * change)) < best + 1e-9


def test_a_sample_with_counts_equals_the_expanded_table():
    _, table, design, _ = features.arguments([features.c.CAUSES])
    expanded = table.loc[table.index.repeat(table.n)].sample(frac=1, random_state=0)
    found = risk(f"{ILL} ~ I(X > 0)", table, design, times=[1, 3], frequency="n")
    expected = risk(f"{ILL} ~ I(X > 0)", expanded, design, times=[1, 3])
    assert_allclose(found.to_dataarray(), expected.to_dataarray(), rtol=1e-5)


def test_a_group_without_the_other_cause_has_turnbulls_curve_and_band():
    table = features.cohort([]).assign(rest=False)
    others = table[:30].assign(L=1, R=2, cause=["other", "ill"] * 15, rest=True)
    none = table[:30].assign(L=3, R=np.inf, cause="none", rest="nobody")
    table = pd.concat([table, others, none], ignore_index=True).astype({"rest": str})
    found, plain = (risk(f"{y} ~ rest", table, times=[1, 2, 3]) for y in (ILL, "Surv_ic(L, R)"))
    same = {"group": ["False", "nobody"]}
    assert_allclose(found.sel(same).to_dataarray(), plain.sel(same).to_dataarray(), atol=1e-6)
    assert found["estimate"].sel(group="True", time=2) == pytest.approx(0.5)


def test_those_who_all_failed_before_since_change_nothing(mgus):
    late = mgus.assign(E=10.0, t=mgus.ptime + 10.0)
    early = pd.DataFrame({"E": [0, 0, 3, 3], "t": [1, 2, 4, 5], "cause": [1, 2, 2, 1]})
    formula = "Surv(E, t, cause, of=1, resolution=0) ~ 1"
    found, expected = (
        risk(formula, table, times=[60, 200], since=10.5).to_dataarray()
        for table in (pd.concat([late, early], ignore_index=True), late)
    )
    assert_allclose(found, expected, atol=1e-6)


def test_early_deaths_alone_move_the_common_start():
    early = pd.DataFrame({"E": 0, "t": [1.5] * 30 + [5] * 30 + [9] * 40, "g": "early"})
    early["cause"] = ["death"] * 30 + ["ill"] * 30 + ["none"] * 40
    table = pd.concat([early, early[30:].assign(E=2, g="late")], ignore_index=True)
    with pytest.warns(icf.IcformulaWarning, match="all the curves start then"):
        found = risk('Surv(E, t, cause, of="ill", resolution=0) ~ g', table, times=[8])
    assert_allclose(found["estimate"], 3 / 7)


def test_what_is_shown_is_named(mgus):
    formula = "Surv(ptime, cause, of=1) ~ sex"
    curves = risk(formula, mgus, outcome=2, times=[0, 100])
    assert curves.plot().get_ylabel() == "Cumulative incidence of 2"
    assert (curves.attrs["causes"], curves.attrs["censored"]) == ("'1', '2'", "'0'")
    plt.close("all")
    with pytest.raises(icf.ArgumentError, match="not 1 minus the survival"):
        curves.plot("survival")
    with pytest.raises(icf.ArgumentError, match="not one of '1', '2'"):
        risk(formula, mgus, outcome="death")
    with pytest.raises(icf.ArgumentError, match='kind="risk"'):
        icf.turnbull(formula, mgus, outcome=2)
