"""Model.fit_by and meta_analysis."""

import shutil
import subprocess
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import icformula as icf
from icformula import combinations as c
from icformula.centres.random_effects import i_squared, reml
from tests import features
from tests.helpers import assert_same_fit, quick

DESIGN = icf.CaseCohort(subcohort="subcohort")
RESPONSE = "Surv_ic(L, R) ~ "
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")


@pytest.fixture(scope="module")
def table():
    """Centre a has only women, and b only men and no stage I. X has another scale in c."""
    table, row = icf.simulate(1500, q_s=0.3, seed=4), np.arange(1500)
    centre = np.array(["a", "b", "c", "d"])[row % 4]
    sex = np.select([centre == "a", centre == "b", row // 4 % 2 == 0], ["f", "m", "f"], "m")
    stage = np.array(["I", "II", "III"])[np.maximum(row // 4 % 3, centre == "b")]
    return table.assign(centre=centre, sex=sex, stage=stage, X=table.X * (1 + 2 * (centre == "c")))


def noted(call, *args, **keywords):
    """The result, and the notes that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", icf.IcformulaWarning)
        return call(*args, **keywords), [warning.message.args[0] for warning in caught]


def fit_by(terms, table, design=DESIGN, **model):
    model = icf.Model(RESPONSE + terms, table, design, **model)
    return noted(model.fit_by, "centre", variance="sandwich")


def apart(terms, table, centres="cd", **model):
    """As by centres that do not share their data."""
    tables = {centre: table[table.centre == centre] for centre in centres}
    return {k: noted(quick, RESPONSE + terms, own, DESIGN, **model)[0] for k, own in tables.items()}


def reopened(fits, folder):
    for centre, fit in fits.items():
        fit.to_netcdf(folder / f"{centre}.nc")
    return {centre: icf.open_fit(folder / f"{centre}.nc") for centre in fits}


def codes(notes):
    return [note.code for note in notes]


@pytest.fixture(scope="module")
def fits(table):
    fits, notes = fit_by("per_sd(X) + Z | aux(X=Xstar)", table)
    assert list(fits) == list("abcd") and notes == []
    return fits


def test_a_centre_is_fitted_as_by_itself_if_it_was_sampled_by_itself(table):
    design = icf.CaseCohort(subcohort="subcohort", strata="centre")
    fits, _ = fit_by("X + Z | aux(Xstar)", table[table.centre > "b"], design)
    for centre, alone in apart("X + Z | aux(Xstar)", table).items():
        assert_same_fit(fits[centre], alone)


def test_every_centre_has_the_sd_of_the_whole_cohort(table, fits):
    sampled = table[table.X.notna()]
    non_case = np.isinf(table.R)
    weights = np.where(np.isinf(sampled.R), non_case.sum() / np.isinf(sampled.R).sum(), 1)
    sd = np.sqrt(np.cov(sampled.X, fweights=None, aweights=weights))
    plain = quick(RESPONSE + "X + Z | aux(X=Xstar)", table, DESIGN, subset="centre == 'c'")
    assert fits["c"].coef.iloc[0] == pytest.approx(sd * plain.coef.iloc[0], rel=2e-3)


@pytest.mark.parametrize("term", ["quantiles(X, 3)", "ns(Z, 2) + X", "scale(Z):X"])
def test_cut_points_knots_and_scales_are_shared_and_replayed(table, term, tmp_path):
    table = table[table.centre > "b"]
    fits = reopened(fit_by(f"{term} | aux(Xstar)", table)[0], tmp_path)
    new = {"X": [-1.5, 0.1, 1.2], "Z": [0.5, -1, 1]}
    first, second = (fit._stored.encode(new)[1].matrix for fit in fits.values())
    np.testing.assert_array_equal(first, second)
    assert noted(icf.meta_analysis, fits, fits["c"].coef.index[0])[0].se > 0
    assert np.isfinite(fits["c"].influence(data=table)).all(axis=None)


@needs_r
def test_agreement_with_metafor(fits):
    result = icf.meta_analysis(fits, "X", level=0.9)
    found = result.summary()
    y, se = (",".join(map(str, found[name][:4])) for name in ("estimate", "se"))
    # The last set of estimates has tau² = 0, and the second has very unequal variances.
    others = [([0.1, 0.9, -0.4, 0.2], [0.01, 0.5, 0.3, 0.02]), ([0.1, 0.12], [0.1, 0.2])]
    script = f"""
        if (!suppressMessages(require(metafor))) quit(status = 3)
        fit <- function(y, se, ...) rma(y, sei = se, control = list(threshold = 1e-12), ...)
        r <- fit(c({y}), c({se}), test = "knha", level = 90)
        f <- fit(c({y}), c({se}), method = "EE", level = 90)
        p <- predict(r)
        out <- c(r$b, r$se, r$tau2, r$I2 / 100, r$QE, r$QEp, f$b, f$se, f$ci.lb, f$pval, r$ci.lb,
                 r$pval, p$pi.lb, p$pi.ub, weights(f) / 100, weights(r) / 100)
    """
    for estimates, errors in others:
        script += f"r <- fit(c{(*estimates,)}, c{(*errors,)}); out <- c(out, r$tau2, r$I2 / 100)\n"
    script += "cat(format(out, digits = 12))"
    run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if run.returncode == 3:
        pytest.skip("needs R's metafor")
    ours = [result.estimate, result.se, result.tau2, result.i2, result.q, result.p_heterogeneity]
    ours += [*found.loc["Fixed effect", ["estimate", "se", "lower", "p_value"]]]
    ours += [*found.loc["Random effects", ["lower", "p_value"]]]
    ours += [*found.loc["Prediction", ["lower", "upper"]]]
    ours += [*found["weight_fixed"][:4], *found["weight_random"][:4]]
    for estimates, errors in others:
        tau2 = reml(np.array(estimates), np.square(errors))
        ours += [tau2, i_squared(np.square(errors), tau2)]
    assert result.tau2 > 0, run.stderr
    np.testing.assert_allclose(ours, np.array(run.stdout.split(), float), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
def test_with_equal_variances_tau2_is_the_excess_variance(unit):
    y, v = unit * np.array([1.0, 2, 6]), np.full(3, 2 * unit**2)
    assert reml(y, v) == pytest.approx(5 * unit**2, rel=1e-6)
    assert i_squared(v, 5 * unit**2) == pytest.approx(5 / 7) and reml(y, 4 * v) == 0


def test_two_centres_in_a_list_have_a_t_interval(fits):
    found = icf.meta_analysis([fits["a"], fits["c"]], "Z").summary()
    random = found.loc["Random effects"]
    assert random.upper - random.estimate == pytest.approx(stats.t.ppf(0.975, 1) * random.se)
    assert list(found.index[:2]) == ["a", "c"]


def test_an_interval_narrower_than_the_fixed_one_is_pointed_out(fits):
    assert "narrower" in repr(noted(icf.meta_analysis, [fits["a"]] * 3, "Z")[0])
    assert "narrower" not in repr(icf.meta_analysis(fits, "X"))


def test_a_constant_term_is_dropped_and_the_rest_is_pooled(table, tmp_path):
    fits, notes = fit_by("X + sex + centre | aux(Xstar)", table)
    assert codes(notes) == ["term_dropped"] and notes[0].startswith("In 'a', 'b': Dropped 'sex'.")
    fits = reopened(fits, tmp_path)
    assert_same_fit(
        fits["a"], quick(RESPONSE + "X | aux(Xstar)", table, DESIGN, subset="centre == 'a'")
    )
    assert icf.meta_analysis(fits, "X").left_out == {}
    result, notes = noted(icf.meta_analysis, fits, "sex")
    assert list(result.left_out) == ["a", "b"] and codes(notes) == ["centre_left_out"] * 2


def test_a_coefficient_with_another_meaning_is_left_out(table):
    """X is the effect in women, whom b lacks. Stage III is against stage I, which b lacks too."""
    fits, notes = fit_by("X * sex + C(stage) + Z", table)
    assert [n.terms for n in notes if n.code == "other_meaning"] == [
        ("X", "C(stage)[T.II]", "C(stage)[T.III]")
    ]
    for term, expected in [("X", ["b"]), ("C(stage)[T.III]", ["b"]), ("Z", [])]:
        assert list(noted(icf.meta_analysis, fits, term)[0].left_out) == expected
    with pytest.raises(icf.ArgumentError, match=r"Pool one of 'C\(stage\)\[T.II\]'"):
        icf.meta_analysis(fits, "stage")
    advised, notes = fit_by("X + relevel(stage, 'II')", table)
    assert notes == [] and not icf.meta_analysis(advised, advised["b"].coef.index[1]).left_out


def test_centres_with_too_few_cases_are_named_even_after_saving(table, tmp_path):
    table = table[table.centre > "b"].copy()
    table.loc[table.index[np.isinf(table.R)][:30], "centre"] = "none"
    table.loc[table.index[np.isfinite(table.R)][:2], "centre"] = "two"
    fits, notes = fit_by("X + Z | aux(Xstar)", table)
    assert list(fits) == ["c", "d"] and codes(notes) == ["centre_left_out"] * 2
    result, notes = noted(icf.meta_analysis, reopened(fits, tmp_path), "X")
    assert list(result.left_out) == ["none", "two"] and notes == result.notes
    ax = result.plot(labels={"c": "Crete", "X": "Marker"})
    assert {"Crete", "none"} < {text.get_text() for text in ax.get_yticklabels(which="both")}
    assert "'two' is left out" in repr(result) and ax.get_title() == "Marker"
    plt.close(ax.figure)


def test_a_withheld_interval_gets_no_weight(table):
    table = table[table.centre > "a"].assign(rare=lambda t: 1.0 * (t.Z > 0))
    in_b = table[(table.centre == "b") & table.subcohort]
    few = [in_b.index[np.isfinite(in_b.R)][0], in_b.index[np.isinf(in_b.R)][0]]
    table["rare"] = table.rare.where(table.centre != "b", table.index.isin(few))
    result, _ = noted(icf.meta_analysis, fit_by("X + rare", table.astype({"rare": int}))[0], "rare")
    assert "too few subjects" in result.left_out["b"] and np.isfinite(result.se)


def test_fractions_that_differ_by_centre_need_strata(table):
    table = table[table.centre > "b"]
    kept = table.subcohort & ((table.centre == "c") | (table.index % 5 == 0))
    table = table.assign(subcohort=kept, X=table.X.where(kept | np.isfinite(table.R)))
    notes = fit_by("X + Z", table)[1]
    assert any(note.code == "wrong_weights" and "strata='centre'" in note for note in notes)
    stratified = icf.CaseCohort(subcohort="subcohort", strata="centre")
    assert "wrong_weights" not in codes(fit_by("X + Z", table, stratified)[1])


def test_dependent_centres_are_noted(table, fits):
    table = table[table.centre > "b"].assign(family=lambda t: t.index // 4)
    in_families, _ = fit_by("Z + cluster(family)", table, None)
    in_sample, _ = fit_by("X + Z", table, subset="X > -1.5")
    assert set(icf.meta_analysis(in_sample, "Z").summary().estimator[:2]) == {"ipw"}
    for given, how in [(in_families, None), (in_sample, "update"), ([fits["a"]] * 2, None)]:
        assert codes(noted(icf.meta_analysis, given, "Z", estimator=how)[1]) == [
            "dependent_centres"
        ]


@pytest.mark.parametrize(
    ("own", "common"),
    [
        ("per_sd(X)", "I(X / 1.5)"),
        ("quantiles(X, 2)", "cut(X, c(-Inf, 0, Inf))"),
        ("rcs(X, 3)", "rcs(X, c(-1, 0, 1))"),
        ("X * center(Z)", "X + center(Z)"),
        ("I(X / X.std())", "X"),
    ],
)
def test_fits_on_their_own_scales_are_refused(table, own, common, tmp_path):
    fits = reopened(apart(own, table), tmp_path)
    with pytest.raises(icf.ArgumentError, match="same_scale=False"):
        icf.meta_analysis(fits, term := fits["c"].coef.index[0])
    assert "own_scales" in codes(noted(icf.meta_analysis, fits, term, same_scale=False)[1])
    fits = apart(common, table)
    assert icf.meta_analysis(fits, fits["c"].coef.index[-1]).notes == []


def test_other_differences_between_fits_are_refused_or_noted(table):
    def pair(first, second, term, **model):
        fits = apart(first, table, "c") | apart(second, table, "d", **model)
        return noted(icf.meta_analysis, fits, term)[1]

    with pytest.raises(icf.ArgumentError, match="their family"):
        pair("X", "X", "X", family="po")
    with pytest.raises(icf.ArgumentError, match=r"share its variables: X, against X \+ X:sex"):
        pair("X + sex", "X * sex", "X")
    with pytest.raises(icf.ArgumentError, match="reference level of 'stage': 'II', against 'I'"):
        icf.meta_analysis(apart("X + stage", table, "bc"), "stage[T.III]")
    by_constant = [apart("I(X / sd)", table, "c", context={"sd": sd})["c"] for sd in (1, 2)]
    with pytest.raises(icf.ArgumentError, match="the value of 'sd'"):
        icf.meta_analysis(by_constant, "X")
    estimators, terms = pair("X", "X + Z", "X")
    assert "ipw in 'c'; update in 'd'" in estimators and "X in 'c'; X + Z in 'd'" in terms


def test_imputed_tables_are_pooled_within_each_centre_first(table):
    table = table[table.centre > "b"]
    tables = [table.assign(Z=table.Z.mask(table.index % 200 < 4, z)) for z in (-0.1, 0.1)]
    each = [fit_by("X + Z", imputed)[0] for imputed in tables]
    pooled = {centre: icf.pool(fits[centre] for fits in each) for centre in "cd"}
    row = icf.meta_analysis(pooled, "Z").summary().loc["c"]
    np.testing.assert_allclose([row.lower, row.upper], pooled["c"].confint().loc["Z"])


@pytest.mark.parametrize(
    ("used", "more", "term"),
    [
        ([c.DEATH], " | death(Z + sex, after_event=sex)", "death: Z"),
        ([c.NESTED, c.HISTORY, c.PERIODS, features.DROP], "", "X"),
        ([c.LATENT, features.SUBSET], "", "X"),
        ([c.DETECTED, c.BATCHES, c.FREQUENCY], "", "Z"),
    ],
)
def test_other_features(used, more, term):
    formula, table, design, keywords = features.arguments(used)
    table["sex"] = 1 * ((table.family % 4 < 2) | (table.person % 3 == 0))
    table["centre"] = table.family % 4 // 2
    sex = "sex:period(2)" if c.PERIODS in used else "sex"
    model = icf.Model(formula.replace(" + Z", f" + Z + {sex}", 1) + more, table, design, **keywords)
    fits, _ = noted(model.fit_by, "centre", variance="sandwich")
    assert ["term_dropped" in codes(fit.notes) for fit in fits.values()] == [True, False]
    estimator = "likelihood" if c.LATENT in used else "update"
    found = noted(icf.meta_analysis, fits, term, estimator=estimator)[0].summary()
    own = fits[0].tidy(estimator=estimator).set_index("term").loc[term]
    assert found.se["0"] == own.se and found.estimator["0"] == estimator


@pytest.mark.parametrize(
    "names",
    [
        ["Côte d'Ivoire", 'a "b" | c'],
        ["Yes", "yes"],
        [2**60, 2**60 + 1],
        pd.date_range("2020", None, 2),
    ],
)
def test_any_values_can_name_centres(table, names):
    table = table[table.centre > "b"].assign(centre=lambda t: pd.Index(names)[t.index % 2])
    shuffled = table.sample(frac=1, random_state=0).set_axis([0] * len(table))
    fits, _ = fit_by("Z", shuffled, None, subset="Z > -1", baseline=icf.Bernstein(3))
    sizes = table[table.Z > -1].centre.value_counts().to_dict()
    assert {centre: fit.nobs for centre, fit in fits.items()} == sizes


def test_refusals(table, fits):
    model = icf.Model(RESPONSE + "X + Z", table, DESIGN)
    for by, message in [("X", "is missing in"), ("Z", "the limit"), ("subcohort", "No value of")]:
        with pytest.raises(icf.DataError, match=message):
            model.fit_by(by)
    with pytest.raises(icf.DataError, match="needs two centres"):
        icf.meta_analysis([fits["a"]], "X")
    for given, term, message in [(fits["a"], "X", "takes a dict"), (fits, "z", "Did you mean")]:
        with pytest.raises(icf.ArgumentError, match=message):
            icf.meta_analysis(given, term)
    with pytest.raises(icf.ArgumentError, match="latent"):
        icf.meta_analysis(fits, "X", estimator="likelihood")


def test_a_centre_of_women_does_not_predict_for_men(table, tmp_path):
    women = reopened(fit_by("X + sex", table)[0], tmp_path)["a"]
    assert women.predict({"X": [0], "sex": "f"}, 1).equals(women.predict({"X": [0]}, 1))
    with pytest.raises(icf.DataError, match=r"'sex' is 'm' in .* but always 'f'"):
        women.predict({"X": [0, 0], "sex": ["f", "m"]}, 1)


def test_files_in_other_units_are_pointed_out(table, tmp_path):
    table = table.assign(dose=(10 + table.Z) * np.where(table.centre == "d", 18, 1))
    fits = reopened(apart("X + dose", table, "abd"), tmp_path)
    notes = noted(icf.meta_analysis, fits, "dose")[1]
    assert "other_unit" in codes(notes) and "in 'd', but from" in notes[0]
    assert "other_unit" not in codes(noted(icf.meta_analysis, fits, "dose", same_scale=False)[1])
    assert icf.meta_analysis(apart("X + log(dose)", table, "abd"), "dose").notes == []


def test_a_centre_that_adds_only_a_degree_of_freedom_is_pointed_out(table):
    table = table.assign(Z=table.Z / np.where(table.centre == "d", 8, 1))
    notes = noted(icf.meta_analysis, apart("X + Z", table, "abd"), "Z", same_scale=False)[1]
    assert codes(notes) == ["light_centres"] and "is in 'd'" in notes[0]
    assert icf.meta_analysis(apart("X + Z", table, "ab"), "Z").notes == []


def test_a_wide_interval_does_not_stretch_the_forest(table):
    table = table.assign(Z=table.Z / np.where(table.centre == "d", 30, 1))
    pooled = noted(icf.meta_analysis, apart("X + Z", table, "abcd"), "Z")[0]
    ax = pooled.plot(labels={("centre", "a"): "Athens"})
    assert np.log(ax.get_xlim()[1]) < pooled.summary().loc["d", "upper"]
    assert "Athens" in [label.get_text() for label in ax.get_yticklabels()]
    plt.close(ax.figure)


def test_a_group_is_named_with_its_reference_however_it_is_spaced(table):
    pooled = icf.meta_analysis(fit_by("X + quantiles(Z, 3)", table)[0], "quantiles(Z,3)[T.Q3]")
    ax = pooled.plot()
    assert " against Q1" in ax.get_title() and "Cases, all groups" in str(pooled)
    plt.close(ax.figure)


def test_an_interaction_names_its_empty_cell(table):
    with pytest.raises(icf.DataError, match="has both sex = 'f' and centre = 'b'"):
        icf.Model(RESPONSE + "X + sex * centre", table, DESIGN)
