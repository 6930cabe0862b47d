import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import icformula as icf
from icformula.simulation.performance import performance
from icformula.simulation.replicates import Protocol
from tests.helpers import CUBIC, quick


@pytest.mark.slow
@pytest.mark.parametrize(("variance", "replicates"), [("sandwich", 300), ("bootstrap", 200)])
def test_the_update_is_unbiased_efficient_and_honest(variance, replicates):
    """A cell of the paper's Table 2, where Theorem 1 gives a relative efficiency near 2.6."""
    scenario = {"p_c": 0.3, "q_c": 0.5}
    result = icf.study(scenario, replicates, baseline=CUBIC, variance=variance, draws=100)
    assert np.all(abs(result["bias"]) < 0.005 + 3 * result["bias_mcse"])
    assert np.all(abs(result["coverage"] - 0.95) < 0.045)
    assert_allclose(result["ese"] / result["ssd"], 1, atol=0.15)
    efficiency = result["relative_efficiency"]
    assert np.all(efficiency.sel(estimator="update") > 1.8)
    assert np.all(efficiency.sel(estimator="mle") > efficiency.sel(estimator="update"))


def test_a_replicate_is_what_model_gives():
    cohorts = []

    def recording(**settings):
        cohorts.append(icf.simulate(**settings))
        return cohorts[-1]

    result, data = icf.study({"n": 600}, 2, generator=recording), icf.simulate(600)
    fit = quick(data.attrs["formula"], cohorts[-1], icf.CaseCohort(**data.attrs["design"]))
    assert_allclose(result["se"][1, :2], fit.estimates["se"])
    assert_allclose(
        result["estimate"][1, 2], quick("Surv_ic(L, R) ~ X + Z", cohorts[-1], None).coef
    )


def test_measures_and_their_errors_match_normal_theory():
    values = np.random.default_rng(0).normal(0.1, [2, 1], (20_000, 2))
    estimate = xr.DataArray(values, {"estimator": ["ipw", "update"]}, ("replicate", "estimator"))
    found = performance(estimate, 0 * estimate + 1, xr.DataArray(0.0), 1.96).sel(estimator="update")
    errors = np.array([1, np.sqrt(0.5), np.sqrt(0.949 * 0.051), 4 * 2]) / np.sqrt(20_000)
    names = ["bias", "ssd", "coverage", "relative_efficiency"]
    assert_allclose([found[f"{name}_mcse"] for name in names], errors, rtol=0.06)
    assert np.all(
        np.abs([found[name] for name in names] - np.array([0.1, 1, 0.949, 4])) < 4 * errors
    )


def test_the_grid_has_a_dimension_for_each_list(tmp_path):
    schedules = {"few": 3, "listed": (0.5, 1.0)}
    result = icf.study({"n": 500, "covariates": ["X", "X+Z"], "visits": schedules}, 3)
    assert result["power"].dims == ("covariates", "visits", "estimator", "term")
    assert result["bias"].sel(covariates="X", term="Z").isnull().all()
    assert result["bias"].sel(covariates="X+Z").notnull().all()
    result.to_netcdf(tmp_path / "study.nc")


def test_an_interrupted_study_resumes_without_repeating_finished_work(tmp_path, monkeypatch):
    scenarios, ran, run = {"n": 300, "q_s": [0.3, 0.5]}, [], Protocol.run
    whole = icf.study(scenarios, 25)

    def interrupted(self, scenario, replicates, terms):
        ran.append((scenario["q_s"], replicates.start))
        if len(ran) == 3:
            raise KeyboardInterrupt
        return run(self, scenario, replicates, terms)

    monkeypatch.setattr(Protocol, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        icf.study(scenarios, 25, checkpoint=tmp_path)
    assert icf.study(scenarios, 25, checkpoint=tmp_path).identical(whole)
    assert ran[3:] == [(0.5, 0), (0.5, 20)]
    for change in ({"small_sample": False}, {"seed": 1}, {"baseline": icf.Spline()}):
        other = icf.study({"n": 300, "q_s": 0.3}, 20, checkpoint=tmp_path, **change)
        assert not np.allclose(other["se"], whole["se"][0, :20])


def test_failed_replicates_are_counted():
    with pytest.warns(icf.IcformulaWarning, match=r"\d+ of 30 replicates failed"):
        result = icf.study({"n": 40, "p_c": 0.05, "q_s": 0.5}, 30)
    assert 0 < result["failed"] == result["estimate"][:, 0, 0].isnull().sum()


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"qs": 0.1}, "Did you mean 'q_s'"),
        ({"visits": [(1, 2), (1, 3)]}, "Label any others"),
        ([1], "must be a dict"),
    ],
)
def test_bad_scenarios(scenarios, message):
    with pytest.raises(icf.ArgumentError, match=message):
        icf.study(scenarios, 2)


def test_a_checkpoint_follows_what_the_formulas_functions_do(tmp_path):
    def run(divisor):
        def shrunk(values):
            return values / divisor

        return icf.study(
            {"n": 400}, 2, formula="Surv_ic(L, R) ~ X + Z + shrunk(Xstar)", checkpoint=tmp_path
        )

    counts = [run(divisor) and len(list(tmp_path.iterdir())) for divisor in (1, 1, 2)]
    assert counts == [1, 1, 2]


def test_a_dot_means_the_same_columns_in_the_ceiling():
    dot, named = (
        icf.study({"n": 400}, 2, formula=f"Surv_ic(L, R) ~ {terms} | aux(Xstar)")
        for terms in (". - subcohort", "X + Z")
    )
    assert dot.equals(named)
