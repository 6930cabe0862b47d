import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.cli import main
from tests.helpers import CUBIC, DESIGN, FORMULA, assert_same_fit, quick, scipy_fit, support_of
from tests.validation import generators

ESTIMATED = icf.CaseCohort(subcohort="subcohort")
WILMS = "Surv(L, relapsed) ~ stage + age"


def test_the_weights_follow_the_rows(cohort):
    cohort.index = [f"s{k}" for k in cohort.index]
    expected = np.where(np.isfinite(cohort.R), 1, 5) * cohort.sampled
    assert icf.Model(FORMULA, cohort, DESIGN).weights.equals(1.0 * expected.rename("weight"))
    cohort.loc["s3", "Z"] = np.nan
    model = icf.Model(FORMULA, cohort, DESIGN, subset="g != 'a'", missing="drop")
    assert_allclose(model.weights, expected * (cohort.g != "a") * cohort.Z.notna())


@pytest.mark.parametrize(
    "subset", ["g %in% c('a', 'b') | Z > 0", "inside", lambda d: d.inside[::-1]]
)
def test_with_known_fractions_a_cheap_subset_is_the_filtered_table(cohort, subset):
    cohort["inside"] = cohort.g.isin(["a", "b"]) | (cohort.Z > 0)
    fit = quick(FORMULA, cohort, subset=subset(cohort) if callable(subset) else subset)
    assert_same_fit(fit, quick(FORMULA, cohort[cohort.inside]))
    assert fit.nobs == cohort.inside.sum()


@pytest.mark.parametrize("subset", ["Z > -0.5", "X > -0.5"])
def test_the_weights_stay_those_of_the_whole_cohort(cohort, subset):
    weights = icf.Model(FORMULA, cohort, ESTIMATED).weights
    rows = cohort[(weights > 0) & cohort.eval(subset)]
    times = cohort.query(subset) if "Z" in subset else cohort
    expected, _ = scipy_fit(
        *(rows[name].to_numpy() for name in ("L", "R", ["X", "Z"])),
        weights[rows.index].to_numpy(),
        support_of(times.L, times.R),
    )
    fit = quick(FORMULA, cohort, ESTIMATED, subset=subset, baseline=CUBIC)
    assert_allclose(fit.estimates["estimate"].sel(estimator="ipw"), expected, atol=1e-4)


@pytest.mark.parametrize(
    "mask",
    [
        lambda d: d.histology == "favourable",
        lambda d: d.histology != "unfavourable",
        lambda d: ~(d.histology == "unfavourable").to_numpy(),
    ],
)
def test_values_computed_from_an_expensive_variable_are_recognised(mask):
    wilms = icf.datasets.load_wilms()
    design = icf.CaseCohort(subcohort="subcohort", expensive="histology")
    expected = quick(WILMS, wilms, ESTIMATED, subset="histology == 'favourable'")
    assert_same_fit(quick(WILMS, wilms, design, subset=mask(wilms)), expected)
    whole = icf.datasets.load_wilms(complete=True).query("histology == 'favourable'")
    assert np.all(np.abs(expected.coef - quick(WILMS, whole, None).coef) < expected.se)
    assert expected.nobs == pytest.approx(len(whole), rel=0.02)


def test_what_is_missing_outside_the_subset_does_not_matter(cohort):
    cohort["parity"] = cohort.Xstar.where(cohort.half == 1)
    formula, inside = "Surv_ic(L, R) ~ X + parity", cohort[cohort.half == 1]
    for design in (DESIGN, icf.CaseCohort(0.2)):
        assert_same_fit(quick(formula, cohort, design, subset="half"), quick(formula, inside))
    broken = cohort.assign(L=cohort.L.where(cohort.half == 1, -1))
    fit = quick("Surv_ic(L, R) ~ Z", broken, None, subset="half == 1")
    assert_same_fit(fit, quick("Surv_ic(L, R) ~ Z", inside, None))


@pytest.mark.parametrize("subset", ["Z > -0.7", "X > -0.7"])
@pytest.mark.parametrize("setting", ["stratified, fixed numbers", "two outcomes, cluster()"])
def test_both_variances_and_the_methods_that_need_data(setting, subset, tmp_path):
    model = generators.model(setting, subset=subset)
    fit, drawn = model.fit(variance="sandwich"), model.fit(200, keep_data=True)
    assert_allclose(drawn.se, fit.se, rtol=0.08)
    drawn.to_netcdf(tmp_path / "fit.nc")
    opened, data = icf.open_fit(tmp_path / "fit.nc"), generators.generate(setting, complete=False)
    assert opened.influence().shape == fit.influence(data=data).shape
    for ask in (
        lambda f, d: f.standardized_risk("Z", 0.8, [0], data=d),
        lambda f, d: f.discrimination(0.8, data=d),
    ):
        assert_allclose(ask(opened, None)["estimate"], ask(fit, data)["estimate"])


def test_a_file_does_not_hold_the_rows_of_a_subset(cohort, tmp_path):
    fit = quick(FORMULA, cohort, subset=cohort.Z > 0)
    assert len(fit.influence(data=cohort)) == (cohort.Z > 0).sum()
    fit.to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(icf.UnavailableError, match="subset as text"):
        icf.open_fit(tmp_path / "fit.nc").influence(data=cohort)


@pytest.mark.parametrize(
    ("subset", "error", "message"),
    [
        ("subcohort", icf.DesignError, "part of the design"),
        (lambda d: d.subcohort, icf.DesignError, "every sampled non-case"),
        ("X > X.median()", icf.DesignError, "rich in cases"),
        ("g == 'A'", icf.DataError, "No row meets"),
        ("holes > 0", icf.DataError, r"1 of 800 rows \(7\).*!is.na\(holes\)"),
        ("Z", icf.DataError, "must be 0/1"),
        ("sex == 1", icf.DataError, "no such column"),
        ([1, 2, 3], icf.ArgumentError, "each of the 800 rows"),
    ],
)
def test_refusals(cohort, subset, error, message):
    cohort["holes"] = cohort.Z.mask(cohort.index == 7)
    with pytest.raises(error, match=message):
        quick(FORMULA, cohort, subset=subset(cohort) if callable(subset) else subset)


def test_a_subset_on_the_outcome_gets_a_note(cohort):
    with pytest.warns(icf.IcformulaWarning, match="part of the response"):
        quick(FORMULA, cohort, subset="R > 0.3")


def test_the_command_line(cohort, tmp_path, capsys):
    cohort.to_csv(tmp_path / "cohort.csv", index=False)
    arguments = [str(tmp_path / "cohort.csv"), FORMULA, "--q-s", "0.2", "--variance", "sandwich"]
    assert main(["fit", *arguments, "--subset", "g != 'a'"]) == 0
    assert (
        "Subset:    g != 'a'" in (printed := capsys.readouterr().out) and "600 subjects" in printed
    )
