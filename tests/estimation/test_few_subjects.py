"""A coefficient that rests on a few subjects gets an honest interval or none, and a note."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.inference.support import Regression
from tests.helpers import DESIGN, FORMULA, point_fits, quick


@pytest.fixture
def data():
    table = icf.simulate(1500, seed=1)
    return table.assign(site=np.random.default_rng(0).choice(["North", "South"], 1500))


def rows(table, cases=0, non_cases=0):
    is_case = np.isfinite(table.R)
    chosen = [
        table.index[is_case & (table.L > 0)][:cases],
        table.index[~is_case & table.sampled][:non_cases],
    ]
    return table.index.isin(np.concatenate(chosen))


def noted(formula, table, design=DESIGN, variance="sandwich"):
    with pytest.warns(icf.IcformulaWarning):
        fit = icf.Model(formula, table, design).fit(100, variance=variance)
    return fit, " ".join(fit.notes)


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_a_mistyped_reference_level(data, variance, tmp_path):
    formula, typo = "Surv_ic(L, R) ~ X + Z + site", rows(data, cases=1)
    spoilt = data.assign(site=data.site.mask(typo, "Norht"))
    fit, notes = noted(formula, spoilt, DESIGN, variance)
    assert f"1 case and no sampled non-case, in 1 of 1,500 rows ({typo.argmax()})" in notes
    assert "where it is 'Norht'" in notes and "(withheld)" in repr(fit)
    fit.to_netcdf(tmp_path / "fit.nc")
    fit, clean = icf.open_fit(tmp_path / "fit.nc"), quick(formula, data[~typo])
    assert fit.se.isna().tolist() == [False, False, True, True]
    assert fit.test_proportionality()["p_value"].isna().tolist() == [False, False, True, False]

    # What does not involve that subject stands, and is what it would be without them.
    contrast = fit.test("site[T.South] - site[T.North] = 0").iloc[0]
    assert_allclose(
        contrast[["estimate", "se"]], [clean.coef.iloc[2], clean.se.iloc[2]], 0.05, 0.01
    )
    people = pd.DataFrame({"X": 0, "Z": 0, "site": ["North", "Norht"]})
    with pytest.warns(icf.IcformulaWarning, match=r"interval for 1 of 2 rows \(1\) is withheld"):
        risks = fit.predict(people, 0.8, "risk").to_dataarray()
    assert_allclose(risks[:, :1], clean.predict(people[:1], 0.8, "risk").to_dataarray(), 0.05)
    assert risks[1:, 1].isnull().all()
    with pytest.warns(icf.IcformulaWarning, match="test of 'site' is withheld"):
        assert np.isnan(fit.test("site")["p_value"].item())
    with pytest.warns(icf.IcformulaWarning, match="where 'site' is 'Norht' is withheld"):
        risks = fit.standardized_risk("site", 0.8, reference="North", data=spoilt)
    assert risks["upper"].isnull().values.tolist() == [[True, False, False]] * 3
    assert len(fit.plot_forest().get_yticks()) == 4


KINDS = {
    "a 0/1 column": ("rare", lambda t: {"rare": 1.0 * rows(t, cases=6)}),
    "an interaction cell": (
        "a * b",
        lambda t: {"a": (a := t.index % 2), "b": np.where(a == 1, rows(t, 6), t.index % 4 == 0)},
    ),
    "an outlier": ("W", lambda t: {"W": t.Xstar.mask(rows(t, non_cases=1), 40)}),
    "a spline's tail": ("bs(W, df=4)", lambda t: {"W": t.Xstar.mask(rows(t, cases=1), 15)}),
}


@pytest.mark.parametrize(("terms", "columns"), KINDS.values(), ids=KINDS)
def test_every_kind_of_term(data, terms, columns):
    fit, notes = noted(f"Surv_ic(L, R) ~ X + Z + {terms}", data.assign(**columns(data)))
    assert np.isnan(fit.estimates["se"][:, -1]).all() and np.isfinite(fit.coef).all()
    assert "withheld" in notes and fit.coef.index[-1] in notes


def test_the_counts_are_those_of_the_table(data):
    data = data.assign(rare=1.0 * rows(data, 12, 7), tiny=1.0 * rows(data[::-1], 3, 2)[::-1])
    fit, notes = noted("Surv_ic(L, R) ~ X + Z + rare + tiny", data)
    assert fit.estimates["cases"].values[2:].tolist() == [12, 3]
    assert fit.estimates["non_cases"].values[2:].tolist() == [7, 2]
    assert "'tiny' rests on 3 cases and 2 sampled non-cases" in notes and "'rare'" not in notes
    assert fit.estimates["se"][0, 3] > np.sqrt(1 / 3 + 0.8 / 2)  # Woolf's


@pytest.mark.parametrize("cases", [2, 3, 4])
def test_a_few_cases_count_as_one_fewer_in_woolfs_variance(cases):
    exposed = np.arange(4000) < 400
    ill = (np.arange(4000) < cases) | (np.arange(4000) >= 3800)
    table = pd.DataFrame({"L": 1.0 * ~ill, "R": np.where(ill, 1, np.inf), "x": 1 * exposed})
    fit, _ = noted("Surv_ic(L, R) ~ x", table, None)
    assert fit.se["x"] ** 2 == pytest.approx(1 / (cases - 1) + 1 / 200, rel=0.02)


def test_one_high_creatinine_costs_only_its_own_interval(from_r):
    data = from_r("mgus2").dropna(subset=["hgb", "creat"])
    fit, notes = noted("Surv(futime, death) ~ age + sex + hgb + creat", data, None, "bootstrap")
    assert fit.se.isna().tolist() == [False, False, False, True] and "'creat' rests on" in notes
    assert_allclose(fit.draws["mle"][0, :, :3].std("draw", ddof=1), fit.se[:3])
    man = {"age": 70, "sex": "M", "hgb": 13, "creat": 1.1}
    assert fit.predict(man, 60, "risk").to_dataarray().notnull().all()


def test_a_stratum_with_no_sampled_non_case_has_no_interval_for_its_risk(data):
    data["ward"] = np.where(rows(data, cases=8) | (~data.sampled & (data.index < 30)), "b", "a")
    fit, notes = noted("Surv_ic(L, R) ~ X + Z + strata(ward)", data)
    assert "no interval in the baseline strata 'b'" in notes and fit.se.notna().all()
    with pytest.warns(icf.IcformulaWarning, match="withheld"):
        risks = fit.predict({"X": [0, 0], "Z": [0, 0], "ward": ["a", "b"]}, 0.5, "risk")
    assert risks["upper"].isnull().values.tolist() == [[False], [True]]


def test_a_study_counts_the_intervals_that_were_withheld():
    def rare(seed, complete):
        table = icf.simulate(600, seed=seed, complete=complete)
        table["X"] = 1.0 * (table.X > 1.9)
        return table

    result = icf.study({}, 60, generator=rare).sel(estimator="ipw", term="X")
    given = result["se"].notnull()
    assert 0 < result["withheld"] == 60 - result["failed"] - given.sum() <= result["noted"]
    covers = abs(result["estimate"] - 0.3) <= 1.96 * result["se"]
    assert result["coverage"] == pytest.approx(covers.sum() / given.sum())


@pytest.mark.parametrize("n", [300, 1000])
def test_ordinary_fits_have_no_notes(n):
    for seed in range(25):
        assert quick(FORMULA, icf.simulate(n, seed=seed)).notes == []


def test_effective_events_are_the_cases_of_a_rare_group_and_a_share_for_a_normal_covariate():
    table = icf.simulate(20_000, q_s=1.0).assign(rare=lambda own: 1e-6 * (own.index < 150))
    model = icf.Model("Surv_ic(L, R) ~ rare + Z", table)
    solution = point_fits(model).target
    found = Regression(solution, model._cohort.plan.sampling).effective_events()
    is_case = np.isfinite(table.R)
    np.testing.assert_allclose(found, [is_case[:150].sum(), is_case.sum() * np.pi / 8], rtol=0.1)
