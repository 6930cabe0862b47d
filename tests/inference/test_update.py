import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import (
    CUBIC,
    DESIGN,
    FORMULA,
    assert_same_fit,
    plain_loglik,
    quick,
    scipy_maximum,
    support_of,
)

VARIANCES = ["bootstrap", "sandwich"]


@pytest.mark.parametrize("variance", VARIANCES)
def test_the_stored_blocks_give_the_papers_formulas(cohort, variance):
    source = "draws" if variance == "bootstrap" else "influence"
    fit = icf.Model(FORMULA, cohort, DESIGN).fit(variance=variance, gain=source, small_sample=False)
    s11, s12, s22 = (fit.update[name].values for name in ("sigma11", "sigma12", "sigma22"))
    difference = (fit.update["working_sample"] - fit.update["working_cohort"]).values
    gain = s12 @ np.linalg.inv(s22)
    assert_allclose(fit.update["gain"], gain)
    assert_allclose(fit.update["shift"], -gain @ difference)
    assert_allclose(fit.coef, fit.estimates["estimate"][0] - gain @ difference)
    assert_allclose(fit.estimates["cov"], [s11, s11 - gain @ s12.T])
    assert_allclose(fit.update["relative_efficiency"], np.diag(s11) / np.diag(fit.vcov))
    assert_allclose(fit.efficiency().iloc[0], fit.update["relative_efficiency"])
    if variance == "bootstrap":
        drawn = fit.draws.isel(chain=0)
        stacked = np.hstack([drawn["ipw"], drawn["working_sample"] - drawn["working_cohort"]])
        assert_allclose(np.cov(stacked.T), np.block([[s11, s12], [s12.T, s22]]))


def plain_influence(data, columns, weights, support):
    """Coefficients by SciPy, and each subject's influence on them by finite differences."""
    rows = data[weights > 0]
    arrays = rows.L.to_numpy(), rows.R.to_numpy(), rows[columns].to_numpy()
    own = weights[weights > 0]
    best = scipy_maximum(*arrays, own, support).x
    assert best[2:].min() > 1e-4  # no increment is at its bound

    def scores(at):
        terms = [
            plain_loglik(at + h, *arrays, np.eye(len(own)), support) for h in (*steps, *-steps)
        ]
        return (np.array(terms[:6]) - terms[6:]).T / 2e-6

    steps = 1e-6 * np.eye(6)
    hessian = [own @ (scores(best + 10 * h) - scores(best - 10 * h)) / 2e-5 for h in steps]
    influence = np.zeros((len(data), 2))
    influence[weights > 0] = -(own[:, None] * scores(best) @ np.linalg.inv(hessian))[:, :2]
    return best[:2], influence


@pytest.mark.parametrize("q_c", [1, 0.5])
def test_the_update_and_its_sandwich_match_a_plain_calculation(q_c):
    data = icf.simulate(q_c=q_c, cumulative_hazard=lambda t: t, visits=4, p_c=0.3, seed=2)
    weights = (data.sampled / np.where(np.isfinite(data.R), 0.2 + 0.8 * q_c, 0.2)).to_numpy()
    support = support_of(data.L, data.R)
    ipw, on_ipw = plain_influence(data, ["X", "Z"], weights, support)
    sample, on_sample = plain_influence(data, ["Xstar", "Z"], weights, support)
    whole, on_whole = plain_influence(data, ["Xstar", "Z"], np.ones(len(data)), support)
    gain = np.linalg.lstsq(on_sample - on_whole, on_ipw)[0]
    on_update = on_ipw - (on_sample - on_whole) @ gain

    design = icf.CaseCohort(0.2, q_c, subcohort="subcohort")
    fit = quick(FORMULA, data, design, baseline=CUBIC, small_sample=False)
    assert_allclose(fit.estimates["estimate"], [ipw, ipw - (sample - whole) @ gain], atol=1e-4)
    assert_allclose(fit.estimates["se"], np.linalg.norm([on_ipw, on_update], axis=1), rtol=1e-3)


def test_update_draws_have_its_centre_and_spread(fit):
    assert_allclose(fit.draws["update"].mean("draw")[0], fit.coef)
    assert_allclose(np.cov(fit.draws["update"][0].T), fit.vcov)


def test_by_default_the_estimate_depends_on_neither_the_seed_nor_the_row_order(cohort):
    tables = [cohort.sample(frac=1, random_state=seed) for seed in range(12)]
    fits = [icf.Model(FORMULA, own, DESIGN).fit(seed=k) for k, own in enumerate(tables)]
    assert_allclose([fit.coef for fit in fits], [quick(FORMULA, cohort).coef] * 12, rtol=1e-8)
    se = np.array([fit.estimates["se"] for fit in fits])
    # Without the control variate this is 1 / sqrt(2 * 500), or 3.2%.
    assert np.mean(se.std(axis=0, ddof=1) / se.mean(axis=0)) < 0.015


def test_the_control_variate_leaves_the_bootstraps_limit_alone(cohort):
    model = icf.Model(FORMULA, cohort, DESIGN)
    steadied, plain = (model.fit(8000, gain=gain) for gain in ("influence", "draws"))
    assert_allclose(steadied.estimates["se"], plain.estimates["se"], rtol=0.025)


def test_the_monte_carlo_error_is_the_spread_over_seeds(cohort):
    model = icf.Model(FORMULA, cohort, DESIGN, baseline=CUBIC)
    fits = [model.fit(100, seed, gain="draws") for seed in range(40)]
    stated = np.mean([fit.update["mcse"] for fit in fits], axis=0)
    assert_allclose(np.std([fit.coef for fit in fits], axis=0), stated, rtol=0.35)


@pytest.mark.parametrize("variance", VARIANCES)
def test_the_small_sample_correction_only_widens(cohort, variance):
    model = icf.Model(FORMULA, cohort, DESIGN)
    plain, corrected = (model.fit(variance=variance, small_sample=flag) for flag in (False, True))
    assert_allclose(plain.coef, corrected.coef)
    assert np.all((corrected.se > plain.se) & (corrected.se < 1.15 * plain.se))


@pytest.mark.parametrize("variance", VARIANCES)
def test_sampling_everyone_gives_the_full_cohort_fit(variance):
    data = icf.simulate(q_s=1)
    whole = icf.Model("Surv_ic(L, R) ~ X + Z", data).fit(variance=variance, small_sample=False)
    fit = icf.Model(FORMULA, data, icf.CaseCohort(1)).fit(variance=variance, small_sample=False)
    assert_allclose(fit.estimates["estimate"], [whole.coef] * 2, rtol=1e-9)
    assert_allclose(fit.estimates["se"], [whole.se] * 2, rtol=1e-6)


def test_a_perfect_auxiliary_recovers_the_full_cohort():
    data = icf.simulate(5000, rho=1, complete=True)
    whole = quick("Surv_ic(L, R) ~ X + Z", data, None)
    fit = quick(FORMULA, data, icf.CaseCohort(0.2, subcohort="subcohort", expensive="X"))
    assert np.all((fit.coef - whole.coef).abs() < 0.1 * whole.se)
    assert_allclose(fit.se, whole.se, rtol=0.1)


@pytest.mark.parametrize("variance", VARIANCES)
def test_repeated_working_terms_and_models_are_harmless(cohort, variance):
    def fitted(formula):
        return icf.Model(formula, cohort, DESIGN).fit(variance=variance)

    assert_same_fit(fitted(f"{FORMULA} | aux(Xstar)"), fitted(FORMULA))
    with pytest.warns(icf.IcformulaWarning, match=r"Left 'I\(2 \* Xstar\)' out of the working"):
        collinear = fitted("Surv_ic(L, R) ~ X + Z | aux(Xstar + I(2 * Xstar))")
    assert_same_fit(collinear, fitted(FORMULA))


def test_a_working_term_that_runs_to_infinity_is_left_out(cohort):
    cohort["spared"] = (np.isinf(cohort.R) & (cohort.g == "a")).astype(int)
    with pytest.warns(icf.IcformulaWarning, match="Left 'spared' out .* runs to infinity"):
        fit = quick("Surv_ic(L, R) ~ X + Z | aux(Xstar + spared)", cohort)
    assert_same_fit(fit, quick(FORMULA, cohort))


def test_stacked_working_models_buy_at_least_each_alone(cohort):
    fit = quick("Surv_ic(L, R) ~ X + Z | working(Xstar) | working(Z)", cohort, small_sample=False)
    table = fit.efficiency()
    assert fit.update["working_term"].values.tolist() == ["1: Xstar", "2: Z"]
    assert table.index.tolist() == ["Xstar", "Z", "together"]
    assert np.all(table.loc["together"] >= table.max())
    alone = quick("Surv_ic(L, R) ~ X + Z | working(Z)", cohort, small_sample=False)
    assert_allclose(table.loc["Z"], alone.update["relative_efficiency"], rtol=1e-6)


def test_too_many_working_terms_are_warned_of(cohort):
    formula = "Surv_ic(L, R) ~ X + Z | aux(g * poly(Xstar, 4))"
    with pytest.warns(icf.IcformulaWarning) as caught:
        icf.Model(formula, cohort, DESIGN).fit(100, gain="draws")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "20 working terms are too many for the" in messages
    assert "too many for 100 draws" in messages


def test_weights_that_ignore_the_real_sampling_are_warned_of():
    data = icf.simulate(4000, complete=True)
    chance = np.where(data.Z > 0, 0.34, 0.08)
    data["sampled"] = np.isfinite(data.R) | (np.random.default_rng(0).random(4000) < chance)
    with pytest.warns(icf.IcformulaWarning, match="differ by more than sampling explains"):
        quick(FORMULA, data, icf.CaseCohort(0.2, sampled="sampled", expensive="X"))


def test_the_baseline_is_still_chosen_when_no_working_term_is_left():
    wilms, design = icf.datasets.load_wilms().assign(k=1), icf.CaseCohort(subcohort="subcohort")
    with pytest.warns(icf.IcformulaWarning):
        fits = [
            quick(f"Surv_ic(L, R) ~ histology {bar}", wilms, design) for bar in ("", "| aux(k)")
        ]
    assert_same_fit(*fits)
