"""aux(X ~ A + B)."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula import thresholds
from icformula.cli import main
from icformula.engine.ridge import Ridge
from tests.helpers import assert_same_fit, quick
from tests.validation import generators
from tests.validation.learnt_auxiliary import Setting, cohort

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

DESIGN = icf.CaseCohort(sampled="sampled")
COLUMNS = ["W1", "W2", "W3", "W4"]
ALL = " + ".join(COLUMNS)


@pytest.fixture(scope="module")
def table():
    return cohort(Setting(columns=4, q_s=0.2, n=1200), seed=1)


def formula(target="X + Z", part=f"X ~ {ALL}"):
    return f"Surv_ic(L, R) ~ {target} | aux({part})"


def fit_of(table, *parts, **options):
    return quick(formula(*parts), table, DESIGN, **options)


def rules(fit):
    return json.loads(fit.datatree.attrs["specification"])["reading"]["auxiliaries"]


def efficiency(fit, term):
    se = fit.estimates["se"].sel(term=term).values
    return (se[0] / se[1]) ** 2


def codes(fit):
    return [note.code for note in fit.notes]


def test_it_is_a_ridge_prediction_put_in_place_of_the_variable(table):
    target = "X * Z + I(X^2) + quantiles(X, 3)"
    fit = fit_of(table, target, small_sample=False)
    (rule,), sample = rules(fit), table[table.sampled]
    z = (table[COLUMNS] - sample[COLUMNS].mean()) / sample[COLUMNS].std(ddof=0)
    inside = z[table.sampled].to_numpy()
    gram = inside.T @ inside + len(inside) * rule["penalty"] * np.eye(4)
    index = z @ np.linalg.solve(gram, inside.T @ sample.X)

    weights = icf.Model(formula(), table, DESIGN, context={}).weights[table.sampled]
    (mean, sd), (x_mean, x_sd) = (
        (np.average(values, weights=weights), np.sqrt(np.cov(values, aweights=weights)))
        for values in (index[table.sampled], sample.X)
    )
    own = (x_mean + (index - mean) * x_sd / sd).clip(sample.X.min(), sample.X.max())
    assert_same_fit(fit, fit_of(table.assign(own=own), target, "X=own", small_sample=False))


def test_it_says_what_was_done(table):
    model = icf.Model(formula(), table, DESIGN, context={})
    fit = model.fit(60)
    for text in (repr(model), repr(fit), fit.methods(), " ".join(fit.choices["choice"])):
        assert abs(float(re.search(r"cross-validated\s+R²\s+(0\.\d\d)", text)[1]) - 0.6) < 0.07
    assert "predicted X = g(W1, W2, W3, W4)" in repr(model.equations())
    assert not fit.notes and efficiency(fit, "X") > 1.15


def test_the_standard_error_allows_for_a_rule_that_fits_the_sample_too_well(monkeypatch):
    table = cohort(Setting(columns=60, r2=0.8, q_s=0.1, n=1000), seed=2)
    corrected = fit_of(table, "X + Z", "X ~ .")
    monkeypatch.setattr(Ridge, "leverage", lambda self, penalty, n_units: np.zeros(n_units))
    plain = fit_of(table, "X + Z", "X ~ .")
    assert_allclose(corrected.coef, plain.coef)
    assert 1.02 < corrected.se["X"] / plain.se["X"] < 1.3


def test_equal_cheap_values_give_equal_predictions_in_and_outside_the_sample(table):
    table = table.assign(A=table.W1 > 0, B=np.sign(table.W2.round()))
    (working,) = icf.Model(formula("X", "X ~ A + B"), table, DESIGN)._cohort.working
    prediction = pd.Series(working.covariates.matrix[:, 0])
    assert (prediction.groupby([table.A, table.B]).nunique() == 1).all()


@pytest.mark.parametrize("with_a_covariate", [False, True])
def test_noise_is_not_used(with_a_covariate):
    table = cohort(Setting(r2=0), seed=3)
    table["Z"] += table.X.fillna(pd.Series(np.random.default_rng(0).normal(size=3000)))
    fit = fit_of(table, "X + Z", "X ~ ." if with_a_covariate else "X ~ . - Z")
    assert codes(fit) == ["prediction_unused"] and "not used" in " ".join(repr(fit).split())
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ X + Z", table, DESIGN))
    assert codes(fit_of(table, "X + Z", "W1 + W2")) == []  # as the note advises


def test_without_a_use_or_a_cheap_term_there_is_no_update(table):
    fit = fit_of(table.assign(one=1), "X", "X ~ one")
    assert codes(fit) == ["prediction_unused", "no_update"] and "too weak" in fit.notes[1]


@pytest.mark.parametrize(
    "term", ["log(X)", "per_sd(log(X))", "I(X > 4)", "rcs(log(X), 3)", "quantiles(X, 3)"]
)
def test_a_skewed_variable_is_predicted_within_its_range(table, term):
    fit = fit_of(table.assign(X=np.exp(1.5 * table.X), W1=np.exp(2 * table.W1)), f"{term} + Z")
    (rule,) = rules(fit)
    assert rule["ranked"] and rule["r2"] > 0.53 and not fit.notes
    assert fit.update.sizes["working_term"] == len(fit.coef)


@pytest.mark.parametrize("term", ["G", "C(code)", 'I(G == "high")', "I(code == 2)"])
def test_a_category_gives_way_to_the_probabilities_of_its_levels(table, term):
    groups = pd.cut(table.X, [-9, -0.5, 0.7, 9], labels=["low", "mid", "high"])
    table = table.assign(G=groups, code=groups.cat.codes.where(table.sampled))
    name = "G" if "G" in term else "code"
    fit = fit_of(table, f"{term} * Z", f"{name} ~ {ALL}")
    assert fit.update.sizes["working_term"] == 5
    assert efficiency(fit, fit.coef.index[len(fit.coef) // 2 - 1]) > 1.05


def test_a_rare_exposure_gains_though_nobody_is_likely_to_have_it(table):
    noisy = table.X + np.random.default_rng(0).normal(0, 0.5, len(table))
    table = table.assign(X=(noisy > 1.3).astype(float).where(table.sampled))
    assert efficiency(fit_of(table), "X") > 1.05


def test_several_variables_and_other_auxiliaries(table):
    table = table.assign(Y=0.5 * table.X + table.W1 - table.W2, Ystar=table.W1 - table.W2)
    together = fit_of(table, "X + Y", f"X + Y ~ {ALL}")
    assert_same_fit(together, fit_of(table, "X + Y", f"X ~ {ALL}, Y ~ {ALL}"))
    mixed = fit_of(table, "X * Y", f"Z, X ~ {ALL}, Y=Ystar")
    expected = ["predicted X", "Ystar", "Z", "predicted X:Ystar"]
    assert mixed.update["working_term"].values.tolist() == expected
    stacked = quick(formula(part="X ~ W1") + " | aux(X ~ W2 + W3)", table, DESIGN)
    assert [rule["sources"] for rule in rules(stacked)] == [["W1"], ["W2", "W3"]]
    assert "2: predicted X (2)" in stacked.update["working_term"]


def test_other_outcomes_keep_their_own_terms(table):
    cause = np.where(np.inf == table.R, "none", np.where(table.index % 3, "ill", "other"))
    table = table.assign(cause=cause, X=(table.X > 0).astype(float).where(table.sampled))
    text = f'Surv_ic(L, R, cause=cause, of="ill") ~ X + Z | aux(X ~ {ALL}) | competing(Z)'
    terms = quick(text, table, DESIGN).update["working_term"].values.tolist()
    assert terms == ["predicted X[1]", "Z", "other: Z"]


def test_units_row_order_and_labels_change_nothing(table):
    table = table.assign(g=np.where(table.W4 > 0, "a", "b"), W2=table.W2.mask(table.index % 9 == 0))
    table["g"] = table.g.mask(table.index % 7 == 0)
    other = table.sample(frac=1, random_state=1).set_axis(np.zeros(len(table), dtype=int))
    other = other.assign(W1=1e6 - 1e3 * other.W1, W2=other.W2 / 1e5)
    assert_same_fit(*(fit_of(t, "X + Z", "X ~ W1 + W2 + W3 + g") for t in (table, other)), 1e-5)


def test_counts_and_split_rows_give_the_fit_of_the_plain_table(table):
    table = table.assign(n=1 + table.index % 3, W2=table.W2.mask(table.index % 9 == 0))
    table["X"] = np.exp(table.X)
    expanded = table.loc[table.index.repeat(table.n)]
    assert_same_fit(fit_of(table, "log(X) + Z", frequency="n"), fit_of(expanded, "log(X) + Z"))

    table = table.assign(person=table.index, E=0.0)
    is_long = (table.L > 0.5) & (table.index % 2 == 0)
    parts = [table[is_long].assign(L=0.5, R=np.inf), table.assign(E=0.5 * is_long)]
    text = formula("log(X) + Z").replace("R)", "R, entry=E)")
    whole, split = (rules(quick(text, t, DESIGN, id="person")) for t in (table, pd.concat(parts)))
    for name in ("r2", "coefficients", "values"):
        assert_allclose(split[0][name], whole[0][name])


def test_a_prediction_changes_with_its_predictors(table):
    rng, table = np.random.default_rng(5), table.assign(person=table.index)
    later = rng.normal(size=len(table))
    first = table[["person", "X", "W1"]].assign(t=0.0)
    second = first.assign(t=0.5, W1=later, X=first.X + np.sqrt(0.15) * (later - first.W1))
    history = icf.History(pd.concat([first, second]), id="person", time="t")
    cheap = table.drop(columns=["X", "W1"])
    model = icf.Model(formula(), cheap, DESIGN, history=history)
    assert "predicted X(t)" in repr(model.equations())
    fit = model.fit(variance="sandwich")
    assert abs(rules(fit)[0]["r2"] - 0.6) < 0.05 and efficiency(fit, "X") > 1.15
    assert np.isfinite(fit.influence(data=cheap).to_numpy()).all()


def test_gaps_and_codes_are_filled_in_and_nobody_is_dropped(table):
    gaps, coded = table.index % 5 == 0, table.index % 20 == 1
    flag = (table.W3 > 0.5).astype("boolean")
    ugly = table.assign(W1=table.W1.mask(gaps), W2=table.W2.mask(coded, 999), W3=flag.mask(gaps))
    fit = fit_of(ugly, missing="drop")
    assert "'W1', 'W2', 'W3'" in fit.choices.set_index("code").choice["predictors_filled"]
    filled = table.assign(
        W1=table.W1.mask(gaps, table.W1[~gaps].quantile(0.5, "lower")),
        W2=table.W2.mask(coded, table.W2[~coded].quantile(0.5, "lower")),
        W3=flag.mask(gaps, False),
    )
    assert_same_fit(fit, fit_of(filled))
    assert_same_fit(fit, fit_of(ugly.convert_dtypes()))


def test_constant_duplicate_and_extreme_columns_do_little_harm(table):
    ugly = table.assign(one=1, word="a", twin=table.W1, W2=table.W2.mask(table.index == 3, 1e6))
    ugly["W3"] = np.exp(3 * table.W3)
    fit = fit_of(ugly, "X + Z", f"X ~ {ALL} + one + word + twin + rcs(Z, 3) + W1:Z")
    assert abs(rules(fit)[0]["r2"] - rules(fit_of(table))[0]["r2"]) < 0.02 and not fit.notes


def test_what_interacts_with_a_prediction_is_needed_for_everyone(table):
    table = table.assign(Z=table.Z.mask(~table.sampled & (table.index % 100 == 0)))
    with pytest.raises(icf.DataError, match=r"'Z' is missing .* the working model needs it"):
        fit_of(table, "X + X:Z")


def test_a_dot_stands_for_the_cheap_covariates(table):
    more = table.assign(Y=table.X**2, case=np.inf > table.R, empty=np.nan)
    assert_same_fit(fit_of(more, "X + Z", "X ~ . - W4"), fit_of(table, "X + Z", "X ~ W1+W2+W3+Z"))
    assert fit_of(table, ".", "X ~ W1 + W2 + W3").coef.index.tolist() == ["W4", "X", "Z"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("X", "'X' is expensive"),
        ("Y", "'Y' is expensive"),
        ("unnamed", "'unnamed' seems expensive"),
        ("partly", r"'partly' seems expensive.* of 1,200 rows"),
        ("coded", "'coded' seems expensive"),
        ("zeroed", "'zeroed' is 0 in every row outside the sample"),
        ("sampled", "'sampled' is False in every row outside the sample"),
        ("L", "'L' is part of the outcome"),
        ("case", "'case' is part of the outcome"),
    ],
)
def test_what_is_not_a_cheap_covariate_is_refused(table, name, words):
    other = table.W1 + table.Z**2
    table = table.assign(
        Y=table.X**2,
        unnamed=other.where(table.sampled),
        partly=other.where(table.sampled | (table.index % 4 > 0)),
        coded=other.where(table.sampled, -99),
        zeroed=other.where(table.sampled, 0),
        case=np.where(np.inf > table.R, "yes", "no"),
    )
    with pytest.raises(icf.IcformulaError, match=words):
        fit_of(table, "X + Y", f"X ~ {ALL} + {name}")
    assert not fit_of(table, "X + Y").notes  # taken out, as advised
    if name == "partly":
        assert not fit_of(table.assign(partly=other), "X + Y", f"X ~ {ALL} + partly").notes


@pytest.mark.parametrize(
    ("part", "words"),
    [
        ("aux(log(X) ~ W1)", "Name the columns themselves"),
        ("aux(~ W1)", r"Write aux\(X ~ A \+ B\)"),
        ("aux(X ~ W1 ~ W2)", r"Write aux\(X ~ A \+ B\)"),
        ("aux(X ~ 1)", "needs the terms that predict X"),
        ("aux(X ~ W1 + strata(W2))", "no strata"),
        ("aux(X ~ W1, X=W2)", "two stand-ins for 'X'"),
        ("aux(W2 ~ W1)", "predicts a variable of the target model, but 'W2'"),
        ("working(X ~ W1)", "lists its terms in full"),
    ],
)
def test_a_wrong_formula_is_refused(table, part, words):
    with pytest.raises(icf.FormulaError, match=words):
        icf.Model(f"Surv_ic(L, R) ~ X + Z | {part}", table, DESIGN)


def test_a_reopened_fit_uses_its_saved_rule(table, tmp_path, monkeypatch):
    table = table.assign(X=np.exp(table.X), W1=table.W1.mask(table.index % 20 == 1, 999))
    model = icf.Model(formula("per_sd(log(X)) + Z", "X ~ ."), table, DESIGN)
    fit = model.fit(variance="sandwich", keep_data=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    expected, opened = fit.influence(data=table), icf.open_fit(tmp_path / "fit.nc")

    monkeypatch.delattr(Ridge, "fit")
    with thresholds.set_to({"RANKS_MARGIN": 1, "SUSPECT_STEPS": np.inf, "UNEVEN_Z": 0}):
        for data in (None, table, table.assign(later=table.W2**2).iloc[:, ::-1]):
            pd.testing.assert_frame_equal(opened.influence(data=data), expected)
    with pytest.raises(icf.DataError, match="needs 'W3'"):
        opened.influence(data=table.drop(columns="W3"))
    with pytest.raises(icf.DataError, match="not the data"):
        opened.influence(data=table.assign(W3=table.W4))


def test_latent_takes_the_complete_predictors_themselves(table):
    table = table.assign(W4=table.W4.mask(table.index % 9 == 0))
    learnt, listed = (
        quick(f"{formula(part=part)} | latent(X)", table, DESIGN).estimates["estimate"]
        for part in (f"X ~ {ALL}", "W1 + W2 + W3")
    )
    assert_allclose(*(fit.sel(estimator="likelihood") for fit in (learnt, listed)), rtol=1e-5)


@pytest.mark.parametrize("setting", list(generators.SETTINGS)[:6])
def test_in_every_design_one_predictor_is_nearly_its_own_auxiliary(setting):
    table = generators.generate(setting, complete=False)
    learnt, given = (
        quick(formula(part=part), table, table.attrs["design"]) for part in ("X ~ Xstar", "X=Xstar")
    )
    assert np.all(np.abs(learnt.coef - given.coef) < 0.15 * given.se)
    assert_allclose(learnt.se, given.se, rtol=0.02)
    assert abs(rules(learnt)[0]["r2"] - 0.8) < 0.06


def test_a_study_learns_from_the_sample_alone(tmp_path):
    options = {"replicates": 2, "variance": "sandwich", "checkpoint": tmp_path}
    learnt, given = (
        icf.study(formula=formula(part=part), **options) for part in ("X ~ Xstar", "X=Xstar")
    )
    assert_allclose(learnt["bias"], given["bias"], atol=0.005)


def test_the_command_line(table, tmp_path, capsys):
    table.to_csv(tmp_path / "cohort.csv", index=False)
    arguments = "--sampled", "sampled", "--variance", "sandwich"
    assert main(["fit", str(tmp_path / "cohort.csv"), formula(), *arguments]) == 0
    assert capsys.readouterr().out == f"{fit_of(table)}\n"
