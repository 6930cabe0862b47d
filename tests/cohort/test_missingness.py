"""Missing values that depend on case status must not be dropped in silence."""

import numpy as np
import pytest

import icformula as icf
from tests.helpers import DESIGN, FORMULA

PLAIN = "Surv_ic(L, R) ~ X + Z"


def lose(data, name, of_non_cases, of_cases, seed=0):
    chance = np.where(np.isfinite(data.R), of_cases, of_non_cases)
    lost = np.random.default_rng(seed).random(len(data)) < chance
    return data.assign(**{name: data[name].mask(lost)})


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(("n", "q_s", "q_c"), [(300, 0.2, 1), (2000, 0.7, 1), (2000, 0.2, 0.5)])
def test_a_sample_without_its_design_is_refused(n, q_s, q_c, missing):
    data = icf.simulate(n, q_s=q_s, q_c=q_c, seed=1).assign(twin=lambda d: d.X**2)
    with pytest.raises(icf.DesignError, match=r"of the non-cases and .* pass a design") as error:
        icf.Model(f"{PLAIN} + twin", data, missing=missing)
    assert 'missing="drop"' not in str(error.value)


def test_the_advice_leads_to_the_full_cohorts_answer(wilms):
    formula, sample = "Surv_ic(L, R) ~ histology + stage + age", icf.datasets.load_wilms()
    with pytest.raises(icf.DesignError, match=r"such as CaseCohort\(\)"):
        icf.Model(formula, sample, missing="drop")
    fit = icf.Model(formula, sample, icf.CaseCohort()).fit(variance="sandwich")
    truth = icf.Model(formula, wilms).fit(variance="sandwich")
    assert abs(fit.coef.iloc[0] - truth.coef.iloc[0]) < 1.5 * fit.se.iloc[0]


def test_a_few_holes_elsewhere_do_not_hide_the_sample(cohort):
    cohort.loc[:4, "Z"] = np.nan
    with pytest.raises(icf.DesignError, match="'X' is missing"):
        icf.Model("Surv_ic(L, R) ~ Z + X", cohort)


@pytest.mark.parametrize("shares", [(0.25, 0.1), (0.05, 0.3)])
@pytest.mark.parametrize("design", [None, icf.CaseCohort(subcohort="subcohort")], ids=repr)
def test_milder_dependence_gets_a_note(shares, design):
    data = lose(icf.simulate(3000, complete=design is None, seed=2), "Z", *shares)
    with pytest.raises(icf.DesignError, match="can therefore bias the fit"):
        icf.Model(PLAIN + " | aux(Xstar)" * bool(design), data, design)
    model = icf.Model(PLAIN + " | aux(Xstar)" * bool(design), data, design, missing="drop")
    with pytest.warns(icf.IcformulaWarning):
        notes = model.fit(variance="sandwich").notes
    assert "can bias" in notes[1] and "TwoPhase(expensive='Z')" in notes[1]


def test_with_a_design_too():
    data = icf.simulate(3000, seed=3)
    with pytest.raises(icf.DesignError, match="pattern of a case-cohort sample"):
        icf.Model(FORMULA, lose(data, "Z", 0.35, 0), DESIGN, missing="drop")
    with pytest.raises(icf.DesignError, match="take it out of the working model"):
        icf.Model(FORMULA, lose(data, "Xstar", 0.35, 0), DESIGN)
    data["Z"] = data.Z.where(data.sampled | (data.index % 3 > 0))
    with pytest.raises(icf.DesignError, match="name it in the design's expensive="):
        icf.Model(FORMULA, data, icf.CaseCohort(subcohort="subcohort"), missing="drop")


@pytest.mark.parametrize("chance", [lambda z: 0.02, lambda z: 0.7, lambda z: 0.05 + 0.8 * (z < 0)])
def test_values_missing_at_random_raise_no_alarm(chance):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        z, time = rng.normal(size=3000), rng.exponential(8, 3000)
        time /= np.exp(1.5 * z)
        x = np.where(rng.random(3000) < chance(z), np.nan, rng.normal(size=3000))
        data = {"t": np.minimum(time, 1), "event": time < 1, "X": x, "Z": z}
        text = repr(icf.Model("Surv(t, event) ~ X + Z", data, missing="drop"))
        assert text.count("Note:") == 1 and "Dropped" in text


@pytest.mark.parametrize("design", [None, DESIGN, icf.CaseCohort(0.2), icf.TwoPhase()], ids=repr)
def test_an_empty_column_is_called_empty(cohort, design):
    with pytest.raises(icf.DataError, match="'Z' is empty"):
        icf.Model(FORMULA, cohort.assign(Z=np.nan), design, missing="drop")


def test_a_cheap_variable_that_is_mostly_missing_everywhere_stays_cheap():
    data = lose(icf.simulate(3000), "Z", 0.7, 0.7)
    with pytest.raises(icf.DataError, match="the working model needs it"):
        icf.Model(FORMULA, data, DESIGN)
    assert "Expensive: X\n" in repr(icf.Model(FORMULA, data, DESIGN, missing="drop"))
