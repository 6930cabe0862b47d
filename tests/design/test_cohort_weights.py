import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests.helpers import CUBIC, DESIGN, FORMULA, assert_same_fit, quick, scipy_fit, support_of
from tests.validation import changing, generators

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")


def expanded(table):
    """Each copy of a cluster is a cluster of its own."""
    rows = table.reset_index(drop=True)
    rows = rows.loc[rows.index.repeat(rows.n)]
    return (
        rows.assign(id=rows.id * 100 + rows.groupby(level=0).cumcount()) if "id" in rows else rows
    )


@pytest.mark.parametrize("setting", [s for s in generators.SETTINGS if "Nested" not in s])
def test_frequency_gives_the_expanded_tables_fit(setting):
    table = generators.generate(setting, 500, complete=False)
    formula, design = table.attrs["formula"], table.attrs["design"]
    table["n"] = np.random.default_rng(0).integers(0, 4, 500)[table.get("id", table.index)]
    family = icf.Transformation(generators.SETTINGS[setting][1])
    fit, plain = (
        quick(formula, table, design, frequency="n", family=family),
        quick(formula, expanded(table), design, family=family),
    )
    assert_same_fit(fit, plain)
    assert fit.nobs == plain.nobs and fit.loglik == pytest.approx(plain.loglik)
    assert_allclose(
        fit.datatree["baseline/joint_cov"], plain.datatree["baseline/joint_cov"], 1e-5, 1e-12
    )
    assert_allclose(fit.test_proportionality(), plain.test_proportionality(), 1e-5)


@pytest.fixture(scope="module")
def tabulated():
    """Whole years, a skewed auxiliary with a code, and a rare exposure, as a table of counts."""
    rng, wilms = np.random.default_rng(1), icf.datasets.load_wilms()
    rows = wilms.assign(
        year=np.ceil(wilms.L).clip(upper=6),
        age=np.floor(wilms.age // 2),
        rare=wilms.index % 130 == 0,
        proxy=np.where(rng.random(4028) < 0.01, 999, 4.0**wilms.local_histology.cat.codes),
    )
    names = ["year", "relapsed", "histology", "stage", "age", "rare", "proxy", "subcohort"]
    return rows.groupby(names, dropna=False, observed=True).size().reset_index(name="n")


@pytest.mark.parametrize(
    "terms",
    [
        "histology + scale(age) + rare | aux(proxy)",
        "histology + ns(age, df=2) + strata(stage)",
        "histology:period(1) + quantiles(age, 3)",
    ],
)
def test_a_table_of_counts(tabulated, terms):
    formula, design = f"Surv(year, relapsed) ~ {terms}", icf.CaseCohort(subcohort="subcohort")
    model, rows = icf.Model(formula, tabulated, design, frequency=tabulated.n), expanded(tabulated)
    fit, plain = model.fit(variance="sandwich"), quick(formula, rows, design)
    assert_same_fit(fit, plain)
    assert_allclose(fit.estimates["cases"], plain.estimates["cases"])
    assert_allclose(model.fit(300).se, fit.se, rtol=0.06)
    assert len({str(icf.regression_table(one, notes=False)) for one in (fit, plain)}) == 1
    assert str(icf.cohort_table(model)) == str(icf.cohort_table(icf.Model(formula, rows, design)))
    asks = [lambda f, d: f.standardized_risk("histology", 3, data=d)]
    asks += [] if "period" in terms else [lambda f, d: f.discrimination(3, data=d)]
    for ask in asks:
        assert_allclose(
            ask(fit, tabulated).to_dataarray(), ask(plain, rows).to_dataarray(), 1e-5, 1e-9
        )


def test_curves_from_counts(tabulated):
    given = "Surv(year, relapsed) ~ histology", icf.CaseCohort(subcohort="subcohort")
    found = icf.turnbull(given[0], tabulated, given[1], frequency="n")
    assert_allclose(
        found.to_dataarray(),
        icf.turnbull(given[0], expanded(tabulated), given[1]).to_dataarray(),
        atol=1e-5,
    )


def test_huge_counts_are_not_expanded(tabulated):
    formula, design = (
        "Surv(year, relapsed) ~ histology + age",
        icf.CaseCohort(subcohort="subcohort"),
    )
    small, huge = (
        quick(formula, tabulated, design, frequency=f"n * {k}", small_sample=False)
        for k in (1, 10**6)
    )
    assert_allclose(huge.coef, small.coef, 1e-6)
    assert_allclose(huge.se * 1000, small.se, 1e-6)


def test_weights_multiply_the_designs_in_all_three_fits(cohort):
    cohort["v"] = np.exp(cohort.Xstar / 2)
    fit, support = (
        quick(FORMULA, cohort, weights="v", baseline=CUBIC),
        support_of(cohort.L, cohort.R),
    )
    design = np.where(np.isfinite(cohort.R), 1, 5) * cohort.sampled
    for found, names, weights in [
        (fit.estimates["estimate"][0], ["X", "Z"], design * cohort.v),
        (fit.update["working_sample"], ["Z", "Xstar"], design * cohort.v),
        (fit.update["working_cohort"], ["Z", "Xstar"], cohort.v),
    ]:
        rows = cohort[weights > 0]
        arrays = (rows[name].to_numpy() for name in ("L", "R", names))
        assert_allclose(
            found, scipy_fit(*arrays, weights[rows.index].to_numpy(), support)[0], atol=1e-4
        )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_the_weights_changes_nothing(cohort, scale):
    weights = np.exp(cohort.Xstar / 2)
    fit, scaled = (quick(FORMULA, cohort, weights=own) for own in (weights, scale * weights))
    assert_same_fit(fit, scaled)
    assert_same_fit(quick(FORMULA, cohort, weights=[scale] * 800), quick(FORMULA, cohort))
    assert fit.nobs == 800


def test_weights_with_both_variances_and_after_the_fit(tmp_path):
    table = generators.generate("q_s and q_c estimated", complete=False)
    table = table.assign(v=np.where(table.Z > 0, 3, 1), n=np.where(table.Z > 0, 3, 1))
    model = icf.Model(
        FORMULA, table, icf.CaseCohort(0.2, 0.5, sampled="sampled"), weights="v", baseline=CUBIC
    )
    fit, counted = (
        model.fit(variance="sandwich"),
        icf.Model(FORMULA, table, model.design, frequency="n", baseline=CUBIC),
    )
    assert_allclose(model.fit(300).estimates["se"], fit.estimates["se"], rtol=0.05)
    fit.to_netcdf(tmp_path / "fit.nc")
    # Weights of 3 give the estimates of three copies, but not their precision.
    for ask in (
        lambda f: f.standardized_risk("X", 0.8, [0], data=table, estimator="ipw").isel(quantity=0),
        lambda f: f.discrimination(data=table, estimator="ipw"),
    ):
        found, copies = (
            ask(icf.open_fit(tmp_path / "fit.nc")),
            ask(counted.fit(variance="sandwich")),
        )
        assert_allclose(found["estimate"], copies["estimate"], 1e-6)
        assert np.all(found["upper"] > copies["upper"])
    means = icf.cohort_table(model, "Z").data["mean"]
    assert means[0] == pytest.approx(np.average(table.Z, weights=table.v))


def test_an_extreme_weight_gets_a_note(cohort):
    fit = quick(FORMULA, cohort, weights=np.where(cohort.index == 9, 300, 1))
    assert "times its mean, in 1 of 800 rows (9)" in fit.notes[0]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"weights": "X"}, "weights='X' is not a positive number"),
        ({"weights": "half - 0.5"}, r"400 of 800 rows \(first: 0, 1, 2\)"),
        ({"frequency": "half + 0.5"}, "use weights="),
        ({"frequency": "cuont"}, "no column 'cuont'"),
    ],
)
def test_refusals(cohort, more, message):
    with pytest.raises(icf.DataError, match=message):
        icf.Model(FORMULA, cohort, DESIGN, **more)


def test_the_command_line(cohort, tmp_path):
    cohort.assign(n=cohort.half + 1, v=np.exp(cohort.Z / 3)).to_csv(
        file := tmp_path / "cohort.csv", index=False
    )
    flags = ["--q-s", "0.2", "--variance", "sandwich", "--frequency", "n", "--cohort-weights", "v"]
    assert main(["fit", str(file), FORMULA, *flags, "-o", str(tmp_path / "fit.nc")]) == 0
    assert_same_fit(
        icf.open_fit(tmp_path / "fit.nc"),
        quick(FORMULA, pd.read_csv(file), frequency="n", weights="v"),
    )


def test_a_study_takes_them_from_its_generator():
    def generator(complete, seed):
        table, history = changing.drug_cohort(np.random.default_rng(seed), 1000)
        table.attrs = {
            "formula": "Surv_ic(L, R) ~ drug + Z",
            "design": generators.case_cohort(0.15),
            "coefficients": {"drug": changing.DRUG},
            "history": history,
            "weights": "exp(Z / 9)",
        }
        return table

    result = icf.study({}, 8, generator=generator)
    assert result["failed"] == 0 and np.all(np.abs(result["bias"]) < 0.3)


def test_the_designs_weights_given_again_get_a_note(cohort):
    fit = quick(FORMULA, cohort, icf.CaseCohort(), weights=np.where(np.isfinite(cohort.R), 1, 5))
    assert "they now count twice" in fit.notes[0]
