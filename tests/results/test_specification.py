"""Automatic decisions are listed, can be switched off, and are saved."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, rankdata

import icformula as icf
from icformula import thresholds
from icformula.estimation.choice import choose
from icformula.estimation.fits import fit as fit_specification
from icformula.estimation.specification import Specification
from icformula.inference.multipliers import multipliers
from icformula.utils.records import from_json, to_json
from tests import features
from tests.helpers import CUBIC, DESIGN, FORMULA, assert_same_fit, quick, scipy_fit, support_of
from tests.validation import hard_cohorts

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
HERE = Path(__file__).parent


def hard(kind):
    table, design, target = hard_cohorts.cohort(kind, "two-phase, stratified", "ph", seed=3)
    return f"{target} | aux(Xstar)", table.assign(X=table.X.where(table.sampled)), design


def with_latent():
    formula, table, design = hard("log-normal auxiliary")
    table = table.assign(X=np.exp(table.X), Xother=table.Xother.mask(table.index % 30 == 0, 99))
    return f"{formula.replace('~ X', '~ log(X)')} | aux(Xother) | latent(X)", table, design


MODELS = {
    "skew": lambda: hard("log-normal auxiliary"),
    "codes": lambda: hard("5% of the auxiliary coded 99"),
    "rounding": lambda: hard("whole years"),
    "latent": with_latent,
    "death": lambda: features.arguments([features.c.DEATH])[:3],
    "families": lambda: features.arguments([features.c.CLUSTERS])[:3],
}


@pytest.fixture(params=[1e-3, 1e3], ids=["lower", "higher"])
def retune(request, monkeypatch):
    """Moves every threshold far from its value."""

    def move():
        for name in filter(str.isupper, dir(thresholds)):
            monkeypatch.setattr(
                thresholds, name, np.multiply(getattr(thresholds, name), request.param)
            )

    return move


@pytest.mark.parametrize("name", MODELS)
def test_no_threshold_acts_on_a_reopened_fit(name, retune, tmp_path):
    formula, table, design = MODELS[name]()
    fit = quick(formula, table, design)
    last = str(fit.estimates["estimator"].values[-1])
    expected = fit.influence(data=table, estimator=last)
    fit.to_netcdf(tmp_path / "fit.nc")
    retune()
    opened = icf.open_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.influence(data=table, estimator=last), expected)
    pd.testing.assert_frame_equal(opened.choices, fit.choices)


@pytest.mark.parametrize(
    "name", ["format-1-rounded", "format-2-tamed", "format-2-latent", "format-3"]
)
def test_no_threshold_acts_on_a_released_file(name, retune):
    """The tamed one has rounded times, a code, normal scores, a wild offset and a term left out."""
    recorded = json.loads((HERE / f"{name}.json").read_text())
    retune()
    opened = icf.open_fit(HERE / f"{name}.nc")
    assert_allclose(opened.summary(), recorded["summary"])
    last = str(opened.estimates["estimator"].values[-1])
    assert_allclose(opened.influence(estimator=last).iloc[:3], recorded["influence"], 1e-6)
    assert ("not_recorded" in set(opened.choices["code"])) == (name != "format-3")
    assert "other" not in [note.code for note in opened.notes] and opened.methods()


@pytest.mark.parametrize("name", ["format-2-tamed", "format-3"])
def test_a_file_still_refuses_another_auxiliary(name):
    opened = icf.open_fit(HERE / f"{name}.nc")
    kept = opened.datatree["data"].data_vars.values()
    table = pd.DataFrame({column.attrs["name"]: column.values for column in kept})
    assert len(opened.influence(data=table)) == len(table)
    with pytest.raises(icf.DataError, match="not the data"):
        opened.influence(data=table.assign(skewed=table.skewed.to_numpy()[::-1]))


@pytest.mark.parametrize("name", MODELS)
def test_a_specification_alone_gives_the_fits(name):
    model = icf.Model(*MODELS[name]())
    specification, trials = choose(model._cohort, model._target, model._stated, tame=True)
    copy = from_json(Specification, to_json(specification))
    chosen, again = (
        fit_specification(model._cohort, model._target, *how)
        for how in [(specification, trials), [copy]]
    )
    assert_allclose(again.target.parameters, chosen.target.parameters, atol=1e-6)
    assert_allclose(again.shared.working.difference, chosen.shared.working.difference, atol=1e-6)
    if chosen.latent:
        assert again.latent.solution.loglik == pytest.approx(chosen.latent.solution.loglik)
    assert len(to_json(specification)) < 5000  # so it holds no column of the data


def test_normal_scores_are_shown_and_can_be_switched_off(cohort):
    skewed = cohort.assign(Xstar=np.exp(2 * cohort.Xstar))
    model = icf.Model(FORMULA, skewed, DESIGN, baseline=CUBIC)
    tamed, given = (model.fit(variance="sandwich", tame=tame) for tame in (True, False))
    assert tamed.choices.set_index("code").loc["normal_scores", "switch"] == "fit(tame=False)"
    assert (
        "Changed:   'Xstar' as normal scores" in repr(tamed) and "normal scores" in tamed.methods()
    )
    assert tamed.update["treatment"].values.tolist() == ["as given", "normal scores"]
    scores = norm.ppf((rankdata(skewed.Xstar) - 0.5) / len(skewed))
    assert_same_fit(tamed, quick(FORMULA, skewed.assign(Xstar=scores), baseline=CUBIC))
    plain = quick("Surv_ic(L, R) ~ Z + Xstar", skewed, None, baseline=CUBIC)
    assert_allclose(given.update["working_cohort"], plain.coef, rtol=1e-6)
    assert "normal scores" not in repr(given) + given.methods()


def test_a_plain_fit_lists_its_choices_and_has_changed_nothing(fit):
    assert fit.choices["code"].tolist() == [
        "sample",
        "expensive",
        "times",
        "likelihood",
        "baseline",
    ]
    assert list(fit.choices) == ["code", "choice", "switch"] and "Changed" not in repr(fit)
    assert "the subcohort that 'subcohort' marks, and every case" in fit.choices["choice"][0]
    assert "200 draws" in fit.methods() and "\n" not in fit.methods()


def test_with_everything_off_it_is_the_papers_procedure():
    """Section 4 of the paper, with SciPy's fits under the same multipliers."""
    table = icf.simulate(250, q_s=0.4, seed=2).assign(Xstar=lambda t: np.exp(1.5 * t.Xstar) / 10)
    design = icf.CaseCohort(q_s=0.4, q_c=1, subcohort="subcohort", expensive="X")
    model = icf.Model("Surv_ic(L, R) ~ X | aux(Xstar)", table, design, baseline=CUBIC)
    fit = model.fit(12, gain="draws", small_sample=False, tame=False, withhold=False)
    left, right, w = table.L.to_numpy(), table.R.to_numpy(), model.weights.to_numpy()

    def three_fits(u):
        how = [("X", u * w), ("Xstar", u * w), ("Xstar", u)]
        x, support = table.fillna({"X": 0}), support_of(left, right)
        return [scipy_fit(left, right, x[[n]].to_numpy(), v, support)[0].item() for n, v in how]

    ipw, sample, whole = three_fits(np.ones(250))
    draws = np.array([three_fits(u) for u in multipliers(0, 250, range(12)).T.astype(float)])
    (s11, s12), (_, s22) = np.cov(draws[:, 0], draws[:, 1] - draws[:, 2])
    assert fit.coef["X"] == pytest.approx(ipw - s12 / s22 * (sample - whole), abs=2e-3)
    assert fit.se["X"] == pytest.approx(np.sqrt(s11 - s12**2 / s22), rel=0.01)
    assert "Changed" not in repr(fit)


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_a_withheld_interval_can_be_shown_with_its_note(cohort, variance):
    rare = cohort.assign(rare=1.0 * (cohort.index == np.flatnonzero(np.inf > cohort.R)[0]))
    model = icf.Model("Surv_ic(L, R) ~ X + rare", rare, DESIGN)
    withheld, shown = (model.fit(100, variance=variance, withhold=w) for w in (True, False))
    assert np.isnan(withheld.se["rare"]) and "withheld" in set(withheld.choices["code"])
    assert shown.se["rare"] > 1 and shown.se["X"] == withheld.se["X"]
    assert np.isfinite(shown.predict({"X": 0, "rare": 1}, 0.5)["lower"]).all()
    (note,) = (note for note in shown.notes if note.code == "few_subjects")
    assert note.terms == ("rare",) and "not to be trusted" in note


def test_a_code_gets_the_same_interval_as_any_other_value(cohort):
    score = (cohort.index.to_series() % 10).mask(cohort.index % 40 == 0, 99)
    coded, shifted = (
        quick("Surv_ic(L, R) ~ X + s", cohort.assign(s=score + k), baseline=CUBIC) for k in (0, 1)
    )
    assert_allclose(coded.estimates["se"][0], shifted.estimates["se"][0])
    about_code = next(note for note in coded.notes if note not in shifted.notes)
    assert (about_code.code, about_code.terms, about_code.serious) == (
        "suspect_value",
        ("s",),
        True,
    )


def test_a_placebo_dose_of_zero_is_no_code():
    rng = np.random.default_rng(0)
    dose = np.where(rng.random(4000) < 0.08, 0, rng.uniform(40, 60, 4000))
    level = dose / 15 + rng.normal(0, 0.5, 4000)
    time, sub = rng.exponential(60, 4000) / np.exp(0.4 * level), rng.random(4000) < 0.1
    table = pd.DataFrame({"t": time.clip(max=2), "e": time < 2, "dose": dose, "subcohort": sub})
    table["X"] = np.where(sub | table.e, level, np.nan)
    model = icf.Model(
        "Surv(t, e) ~ X | aux(dose)", table, icf.CaseCohort(0.1, subcohort="subcohort")
    )
    fit = model.fit(variance="sandwich")
    assert_same_fit(fit, model.fit(variance="sandwich", tame=False))
    assert not fit.notes


def test_the_likelihood_can_be_stated(wilms, cohort):
    formula = "Surv(L, relapsed) ~ histology + stage + age"
    cox = quick(formula, wilms, None, likelihood="partial")
    assert_allclose(cox.coef, [1.5839, 0.6673, 0.8174, 1.1537, 0.0679], atol=2e-4)  # R's coxph
    chosen, sieve = (
        quick(f"{formula} + strata(trial)", wilms, None, likelihood=k) for k in ("auto", "sieve")
    )
    assert "partial likelihood" in chosen.methods() and "partial likelihood" not in sieve.methods()
    assert 0 < np.abs(chosen.coef - sieve.coef).max() < 0.02
    with pytest.raises(icf.ArgumentError, match="needs the time of each event"):
        icf.Model(FORMULA, cohort, DESIGN, likelihood="partial")
