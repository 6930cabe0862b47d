"""The full likelihood of latent(), from the formula to the file."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, special, stats

import icformula as icf
from icformula import thresholds
from icformula.cli import main
from icformula.estimation.latent import fitting, values
from tests.helpers import CUBIC, assert_same_fit, point_fits, quick, support_of
from tests.validation import generators as g
from tests.validation import likelihood

FORMULA, DESIGN = f"{g.PLAIN} | latent(X)", g.case_cohort(0.1)
PERSON = {"X": 1, "Z": 0}


@pytest.fixture(scope="module")
def table():
    return likelihood.cohort(np.random.default_rng(2), "skewed", 1500)


@pytest.fixture(scope="module")
def fit(table):
    return icf.Model(FORMULA, table, DESIGN).fit(draws=100)


def by_likelihood(fit):
    return fit.estimates.sel(estimator="likelihood")


def _by_scipy(table, points, log_density, n_density):
    """`log_density(theta, x, rows)` is not yet normalised. `points` have equal widths."""
    (start, end), known = support_of(table.L, table.R), table.sampled.to_numpy()
    left, right, z = (table[name].to_numpy()[:, None] for name in ("L", "R", "Z"))
    x = np.where(known[:, None], table.X.to_numpy()[:, None], points)
    bases = [
        stats.binom.pmf(range(4), 3, ((t - start) / (end - start)).clip(0, 1))
        for t in (left, right)
    ]

    def loglik(parameters):
        (beta, gamma), phi, theta = np.split(parameters, [2, 6])
        before, after = (
            np.exp(-(b @ phi.cumsum())[:, None] * np.exp(beta * x + gamma * z)) for b in bases
        )
        chance = np.where(left > 0, before, 1) - np.where(np.isfinite(right), after, 0)
        terms = np.log(chance) + log_density(theta, x)
        total = special.logsumexp(terms, axis=1) - known * np.log(len(points))
        return np.sum(total - special.logsumexp(log_density(theta, points[None]), axis=1))

    bounds = [(-3, 3)] * 2 + [(1e-8, 2)] * 4 + [(-40, 40)] * n_density
    first = np.r_[0, 0, [0.02] * 4, np.zeros(n_density)]
    options = {"ftol": 1e-12, "maxiter": 500}
    return optimize.minimize(
        lambda p: -loglik(p) / 100, first, method="SLSQP", bounds=bounds, options=options
    ).x[:2]


def test_a_binary_variable_agrees_with_scipy(table):
    table = table.assign(X=(table.X > 0.3).where(table.sampled).astype(float))
    features = np.column_stack([np.ones(len(table)), table.Xstar, table.Z])
    features = features.clip(
        features[table.sampled].min(axis=0), features[table.sampled].max(axis=0)
    )
    expected = _by_scipy(
        table, np.array([0.0, 1]), lambda theta, x: (features @ theta)[:, None] * x, 3
    )
    fit = quick("Surv_ic(L, R) ~ X + Z | latent(X ~ Xstar + Z)", table, DESIGN, baseline=CUBIC)
    np.testing.assert_allclose(by_likelihood(fit)["estimate"], expected, atol=2e-4)


def test_a_measurement_agrees_with_scipy():
    table = likelihood.cohort(np.random.default_rng(5), "normal", 600)
    sample = table[table.sampled]
    low, high, z = (
        sample.X.min(),
        sample.X.max(),
        table.Z.clip(sample.Z.min(), sample.Z.max()).to_numpy()[:, None],
    )
    knots = np.r_[[low] * 4, sample.X.median(), [high] * 4]

    def log_density(theta, x):
        shape = interpolate.BSpline(knots, np.r_[0, theta[:4]], 3)(x)
        return shape + z * (theta[4] * x + theta[5] * x**2)

    expected = _by_scipy(table, low + (high - low) * (np.arange(40) + 0.5) / 40, log_density, 6)
    found = by_likelihood(
        quick("Surv_ic(L, R) ~ X + Z | latent(X ~ Z)", table, DESIGN, baseline=CUBIC)
    )
    assert np.all(np.abs(found["estimate"] - expected) < 0.01 * found["se"])


@pytest.mark.parametrize("family", ["ph", "po"])
def test_with_everyone_sampled_it_is_the_full_cohort_fit(family):
    table, target = (
        g.generate("delayed entry", 600),
        "Surv_ic(L, R, entry=E) ~ X * Z + strata(group)",
    )
    both = quick(f"{target} | latent(X)", table, icf.CaseCohort(q_s=1), family=family)
    whole = quick(target, table, None, family=family)
    np.testing.assert_allclose(by_likelihood(both)["estimate"], whole.coef, atol=1e-7)
    np.testing.assert_allclose(by_likelihood(both)["se"], whole.se, rtol=1e-5)


@pytest.mark.parametrize(
    "term", ["X", "quantiles(X, 3)", "rcs(X, 3)", "log(X + 3):Z + I(X > 0)", "floored"]
)
@pytest.mark.filterwarnings("ignore:The target has the variable of latent")
def test_a_finer_grid_moves_nothing(table, term, monkeypatch):
    table = table.assign(floored=table.X.clip(lower=-0.5))
    design, name = icf.CaseCohort(0.1, sampled="sampled"), "floored" if term == "floored" else "X"
    formula = f"Surv_ic(L, R) ~ {term} + Z | aux(Xstar) | latent({name})"
    coarse = by_likelihood(quick(formula, table, design))
    grid = values.Numbers.grid
    monkeypatch.setattr(values.Numbers, "grid", lambda self, k: grid(self, 8 * k))
    fine = by_likelihood(quick(formula, table, design))
    assert np.all(np.abs(coarse["estimate"] - fine["estimate"]) < 0.02 * fine["se"])


@pytest.mark.parametrize(
    "change",
    [
        lambda t: {"X": np.exp(t.X), "Xstar": np.exp(t.Xstar)},
        lambda t: {"X": t.X.clip(lower=-0.5), "Xstar": t.Xstar.mask(t.index < 90, 99)},
        lambda t: {"X": (t.X > 0).where(t.sampled).astype(float)},
    ],
)
def test_a_chosen_density_is_fitted_again_without_any_threshold(table, change, monkeypatch):
    fits = point_fits(icf.Model(FORMULA, table.assign(**change(table)), DESIGN))
    for name in filter(str.isupper, dir(thresholds)):
        monkeypatch.delattr(thresholds, name)
    shared = fits.shared
    again = fitting.fit_latent(
        shared.fitter, fits.matrix, fits.target, shared.specification.density
    )
    np.testing.assert_array_equal(again.solution.parameters, fits.latent.solution.parameters)


def test_the_other_estimators_stay_as_they_are(fit, table):
    plain = icf.Model(g.PLAIN, table, DESIGN).fit(draws=100)
    assert fit.estimates["estimator"].values.tolist() == ["ipw", "update", "likelihood"]
    assert fit.coef.equals(plain.coef) and fit.vcov.equals(plain.vcov)
    assert fit.predict(PERSON, 3).equals(plain.predict(PERSON, 3))
    np.testing.assert_allclose(
        fit.draws["likelihood"].std("draw", ddof=1)[0], by_likelihood(fit)["se"]
    )
    assert "linearised draws" in " ".join(repr(fit).split())


def test_order_units_and_counts_change_nothing(table):
    fit = quick(FORMULA, table, DESIGN)
    other = quick(
        FORMULA, table.assign(X=50 + table.X, Xstar=9 - 4 * table.Xstar).iloc[::-1], DESIGN
    )
    assert_same_fit(fit, other, rtol=1e-4)
    counts = 1 + (np.arange(len(table)) % 9 == 0)
    expanded = quick(FORMULA, table.loc[table.index.repeat(counts)], DESIGN)
    assert_same_fit(expanded, quick(FORMULA, table, DESIGN, frequency=counts), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("setting", [name for name in g.SETTINGS if "cluster" not in name])
def test_every_design_and_family_is_near_the_whole_cohort(setting):
    table, family = g.generate(setting), icf.Transformation(g.SETTINGS[setting][1])
    formula, measured = table.attrs["formula"], table.assign(X=table.X.where(table.sampled))
    found = by_likelihood(
        quick(f"{formula} | latent(X)", measured, table.attrs["design"], family=family)
    )
    assert np.all(
        np.abs(found["estimate"] - quick(formula, table, None, family=family).coef.values)
        < 2 * found["se"]
    )


@pytest.mark.parametrize("floor", [-9, -0.5])
def test_a_logged_marker_is_the_same_as_its_log(floor):
    table = likelihood.cohort(np.random.default_rng(1), "normal", 3000)
    table["X"] = table.X.mask(floor > table.X, floor - np.log(2))
    logged = by_likelihood(quick(FORMULA, table, DESIGN))
    raw = table.assign(X=np.exp(1.2 * table.X), Xstar=np.exp(table.Xstar))
    found = by_likelihood(
        quick("Surv_ic(L, R) ~ I(log(X) / 1.2) + Z | aux(Xstar) | latent(X)", raw, DESIGN)
    )
    assert np.all(np.abs(found["estimate"].values - logged["estimate"]) < 0.1 * logged["se"])


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("I(X > 0) + Z | aux(Xstar) | latent(X)", "in groups"),
        ("X + Z | latent(X ~ Xstar)", "leaves out 'Z', which the target has"),
    ],
)
def test_likely_failures_of_its_assumptions_get_a_note(table, terms, note):
    with pytest.warns(icf.IcformulaWarning):
        assert note in " ".join(quick(f"Surv_ic(L, R) ~ {terms}", table, DESIGN).notes)


def test_chances_get_a_note_only_if_the_terms_do_not_explain_them():
    table = g.generate("TwoPhase, known probabilities")
    models = (
        icf.Model(f"Surv_ic(L, R) ~ {t} | latent(X)", table, table.attrs["design"])
        for t in ("X", "X + Z")
    )
    assert ["The chances of being sampled" in repr(model) for model in models] == [True, False]


def test_several_categorical_variables():
    table = g.generate("two working models", 2500)
    table = table.assign(
        A=pd.cut(table.X, [-9, -0.5, 0.5, 9], labels=list("abc")), B=table.Xother > 0
    )
    measured = table.assign(A=table.A.where(table.sampled), B=table.B.where(table.sampled))
    target, design = "Surv_ic(L, R) ~ A + B + Z", icf.CaseCohort(0.2, sampled="sampled")
    found = by_likelihood(quick(f"{target} | latent(A + B)", measured, design))
    assert np.all(
        np.abs(found["estimate"] - quick(target, table, None).coef.values) < 2 * found["se"]
    )


def test_an_auxiliary_that_knows_the_outcome_gets_a_warning():
    table = likelihood.cohort(np.random.default_rng(1), in_cases=1.0)
    with pytest.warns(icf.IcformulaWarning, match="differs from the update"):
        tests = quick(FORMULA, table, DESIGN).test_agreement()
    assert tests.loc["X", "difference"] > 0 and tests.loc["GLOBAL", "p_value"] < 0.05


def test_an_unsampled_code_withholds_only_the_likelihoods_interval(table):
    coded = table.assign(Z=table.Z.mask(table.index == table.index[~table.sampled][0], 99))
    with pytest.warns(icf.IcformulaWarning):
        fit = quick(FORMULA, coded, DESIGN)
    assert fit.estimates["se"].sel(term="Z").isnull().values.tolist() == [False, False, True]
    assert any("likelihood estimate takes it as real" in note for note in fit.notes)


def test_files_risks_tables_pooling_and_the_command_line(fit, table, tmp_path, capsys):
    fit.to_netcdf(path := tmp_path / "fit.nc")
    again, chosen = icf.open_fit(path), {"estimator": "likelihood"}
    assert repr(again) == repr(fit) and again.test_agreement().equals(fit.test_agreement())
    risk = again.standardized_risk("X", 4, [1], data=table, **chosen)["estimate"].sel(
        quantity="risk"
    )
    assert risk.item() == pytest.approx(
        fit.predict(table.assign(X=1), 4, "risk", **chosen)["estimate"].mean()
    )
    np.testing.assert_allclose((again.influence(data=table, **chosen) ** 2).sum(), 1, rtol=1e-6)
    ratios = icf.regression_table(again, **chosen).data["ratio"].dropna()
    np.testing.assert_allclose(ratios, np.exp(by_likelihood(fit)["estimate"]))
    assert len(again.plot_forest().containers) == 3
    assert main(["table", str(path), "--estimator", "likelihood"]) == 0
    assert "Likelihood" in capsys.readouterr().out
    other = quick(FORMULA, table.assign(Z=table.Z.mask(table.index < 3, 0)), DESIGN)
    np.testing.assert_allclose(
        by_likelihood(icf.pool([fit, other]))["estimate"],
        (by_likelihood(fit) + by_likelihood(other))["estimate"] / 2,
    )


def test_a_study_has_the_estimator_only_if_asked():
    with_it, without = (icf.study({"n": 600}, 2, formula=text) for text in (FORMULA, g.PLAIN))
    assert with_it["estimator"].values.tolist() == ["ipw", "update", "mle", "likelihood"]
    assert with_it["estimate"].isel(estimator=slice(3)).equals(without["estimate"])
    assert with_it["estimate"].notnull().all()


def test_a_perfect_auxiliary_leaves_the_update():
    table = g.generate("two working models", 600)
    with pytest.warns(icf.IcformulaWarning, match="no likelihood estimate"):
        fit = quick(FORMULA, table.assign(Xstar=table.X), g.case_cohort())
    with pytest.raises(icf.ArgumentError, match="almost exactly"):
        fit.tidy(estimator="likelihood")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("X + Z | latent(log(X))", "Name the columns"),
        ("Z | latent(X)", "'X' is not one"),
        ("X + Y | latent(X)", "lacks 'Y'"),
        ("X + Y | latent(X + Y)", "one measurement"),
        ("X + Z | latent(X ~ X + Z)", "only cheap variables"),
        ("X + Z | latent(Z + X)", "one measurement"),
        ("X + Z | latent(X ~ Z + L)", "part of the outcome"),
        ("X + Z | aux(case) | latent(X)", "part of the outcome"),
        ("I(X - X.mean()) | latent(X)", "cannot find"),
        ("X + cluster(id) | latent(X)", r"cluster\(\)"),
        ("X:period(2) | latent(X)", r"period\(\)"),
        ("X + strata(X > 0) | latent(X)", r"strata\(\)"),
        ("X + latent(X)", "after a bar"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(table, terms, message):
    table = table.assign(Y=table.X**2, id=table.index, case=table.R < 9)
    with pytest.raises(icf.FormulaError, match=message):
        quick(f"Surv_ic(L, R) ~ {terms}", table, DESIGN)


def test_it_needs_the_whole_cohort(table):
    with pytest.raises(icf.DesignError, match="needs the whole cohort"):
        icf.Model(FORMULA, table[table.sampled], DESIGN)
