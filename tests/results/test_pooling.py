import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from icformula.cli import main
from tests.helpers import FORMULA, quick

pytestmark = pytest.mark.filterwarnings("ignore:Up to .* of the information is missing")


def fits_to_imputed(formula, m=5, baselines=("auto",)):
    cohort, rng = icf.simulate(800, seed=11), np.random.default_rng(0)
    cohort["g"] = list("abc") * 266 + list("ab")
    tables = (
        cohort.assign(Z=cohort.Z.mask(cohort.index % 4 == 0, rng.normal(k / 9, 1, 800)))
        for k in range(m)
    )
    return [
        quick(formula, table, baseline=baselines[k % len(baselines)])
        for k, table in enumerate(tables)
    ]


@pytest.fixture(scope="module")
def fits():
    return fits_to_imputed(FORMULA)


def test_rubins_rules_worked_on_paper(fits):
    values, variances = np.array([f.coef for f in fits]), np.array([f.se**2 for f in fits])
    within, between = variances.mean(axis=0), values.var(axis=0, ddof=1)
    total, increase = within + 1.2 * between, 1.2 * between / within
    df = 4 * (1 + 1 / increase) ** 2
    found = icf.pool(fits).tidy()
    assert_allclose(found[["estimate", "se", "df"]].T, [values.mean(axis=0), np.sqrt(total), df])
    assert_allclose(found["fmi"], (increase + 2 / (df + 3)) / (increase + 1))
    assert_allclose(found["upper"], found["estimate"] + stats.t.ppf(0.975, df) * found["se"])
    assert_allclose(
        icf.pool(fits).test()["p_value"], 2 * stats.t.sf(np.abs(found["statistic"]), df)
    )
    assert_allclose(np.log(icf.pool(fits).effects("Z", 1, reference=0)["upper"]), found["upper"][1])


def test_a_joint_test_is_the_f_test_of_li_raghunathan_and_rubin(fits):
    values, within = np.array([f.coef for f in fits]), np.mean([f.vcov for f in fits], axis=0)
    increase = 1.2 * np.trace(np.cov(values.T) @ np.linalg.inv(within)) / 2
    statistic = values.mean(0) @ np.linalg.solve(within, values.mean(0)) / 2 / (1 + increase)
    expected = stats.f.sf(statistic, 2, 4 + 4 * (1 + 0.75 / increase) ** 2)
    assert icf.pool(fits).test("X = 0, Z = 0")["p_value"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "baselines"),
    [
        (FORMULA, ["auto", icf.Spline(5)]),
        ("Surv_ic(L, R) ~ X + Z:period(0.6) + strata(g)", ["auto"]),
    ],
)
def test_predictions_are_near_the_pooled_predictions(formula, baselines):
    fits, row = fits_to_imputed(formula, baselines=baselines), {"X": 1, "Z": 1, "g": "b"}
    each = np.log(
        [f.predict(row, [0.5, 0.9], "cumulative_hazard").to_dataarray()[:, 0] for f in fits]
    )
    se = np.sqrt(
        np.mean(((each[:, 2] - each[:, 0]) / 1.96) ** 2, 0) + 1.2 * each[:, 0].var(0, ddof=1)
    )
    found = np.log(
        icf.pool(fits).predict(row, [0.5, 0.9], "cumulative_hazard").to_dataarray()[:, 0]
    )
    assert_allclose(found[0], each[:, 0].mean(axis=0), atol=0.01)
    assert_allclose(found[2] - found[0], 1.96 * se, rtol=0.08)


def test_saving_tables_and_the_command_line(fits, tmp_path, capsys):
    pooled = icf.pool(fits)
    pooled.to_netcdf(tmp_path / "pooled.nc")
    assert repr(icf.open_fit(tmp_path / "pooled.nc")) == repr(pooled)
    assert "FMI" in repr(pooled) and "pooled over 5 imputations" in " ".join(repr(pooled).split())
    for k, fit in enumerate(fits):
        fit.to_netcdf(tmp_path / f"{k}.nc")
    assert main(["table", "--pool", *(str(tmp_path / f"{k}.nc") for k in range(5))]) == 0
    assert capsys.readouterr().out == f"{icf.regression_table({'Pooled': pooled})}\n"


def test_a_scale_learnt_from_imputed_values_gets_a_note():
    with pytest.warns(icf.IcformulaWarning, match=r"'per_sd\(Z\)' learnt a scale"):
        icf.pool(fits_to_imputed("Surv_ic(L, R) ~ per_sd(X) + per_sd(Z)", 2))


def test_refusals(fits, cohort):
    for given, message in [
        (fits[:1], "two or more"),
        (fits[:1] * 3, "identical"),
        ([fits[0], quick("Surv_ic(L, R) ~ X + Xstar", cohort)], "differ in their coefficients"),
        ([fits[0], quick(FORMULA, cohort[1:])], "numbers of subjects"),
        ([fits[0], quick(FORMULA, cohort, subset="Z > -1")], "differ in their subset="),
        ([fits[0], quick(FORMULA, cohort, weights="exp(Z / 9)")], "differ in their weights="),
        ([fits[0], quick("Surv_ic(L, R) ~ X + Z + offset(Z)", cohort)], "differ in their formula"),
    ]:
        with pytest.raises(icf.ArgumentError, match=message):
            icf.pool(given)
    pooled = icf.pool(fits)
    for ask in (
        pooled.efficiency,
        pooled.test_proportionality,
        pooled.plot_draws,
        lambda: pooled.influence(data=cohort),
    ):
        with pytest.raises(icf.UnavailableError, match="pooled fit"):
            ask()
