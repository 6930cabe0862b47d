import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import icformula as icf
from tests.helpers import CUBIC, DESIGN, quick, scipy_fit, support_of
from tests.validation import scanning

pytestmark = pytest.mark.filterwarnings("ignore:.*markers are missing in some")

FORMULA = "Surv_ic(L, R) ~ marker + Z | aux(Xstar)"


@pytest.fixture
def lost(cohort):
    """Y is X, without a third of the cases and a tenth of the others."""
    chance = np.where(np.isfinite(cohort.R), 1 / 3, 0.1)
    return cohort.assign(Y=cohort.X.mask(np.random.default_rng(0).random(len(cohort)) < chance))


def test_gaps_are_counted_noted_and_reweighted_by_case_status(lost):
    n_missing = (lost.sampled & lost.Y.isna()).sum()
    with pytest.warns(
        icf.IcformulaWarning, match=rf"1 of 2 markers .* at most in {n_missing} \('Y"
    ):
        result = icf.scan(FORMULA, lost, DESIGN, markers=["X", "Y"], baseline=CUBIC)
    assert result["n_missing"].values.tolist() == [0, n_missing]
    assert result["calibrated"].all() and not result["in_doubt"].any()

    sample = lost[lost.sampled].assign(is_case=np.isfinite(lost.R))
    kept = sample.Y.notna().groupby(sample.is_case).transform("mean")
    sample = sample.assign(w=np.where(sample.is_case, 1, 5) / kept).dropna()
    arrays = (sample[name].to_numpy() for name in ("L", "R", ["Y", "Z"], "w"))
    expected, _ = scipy_fit(*arrays, support_of(lost.L, lost.R))
    assert_allclose(result["estimate"][1, 0], expected[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*no calibrated test")
@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
@pytest.mark.parametrize("term", ["per_sd(marker)", "quantiles(marker, 3)"])
def test_a_marker_with_gaps_gets_what_two_phase_gives(lost, term, variance):
    formula = FORMULA.replace("marker", term)
    design = icf.TwoPhase("sampled", strata="half")
    result = icf.scan(formula, lost, design, markers=["Y"], variance=variance, draws=200)
    alone = quick(formula.replace("marker", "Y"), lost, icf.TwoPhase(strata="half"))
    expected = alone.estimates.drop_sel(term="Z")
    assert_allclose(result["estimate"][0, 0], expected["estimate"][0], rtol=1e-6)
    assert_allclose(result["se"][0, 0], expected["se"][0], rtol=0.05)


@pytest.mark.parametrize("shares", [(0.5, 0.0), (0.0, 0.5)], ids=["in cases", "in non-cases"])
def test_uneven_gaps_give_no_false_positives(shares):
    """The markers follow Z along a curve, which unweighted gaps would turn into an effect."""
    rng, under = np.random.default_rng(3), 0
    for _ in range(5):
        sample, model = scanning.prepare("hazard ratio of 2.7 per SD of Z", rng, scanning.EFFECT)
        markers = rng.lognormal(size=(1000, len(sample))) + sample.Z.to_numpy() ** 2 / 5
        p_values, _ = model.test.run(scanning.with_gaps(rng, sample, markers, shares))
        under += np.sum(p_values < 0.01, axis=0)
    assert np.all((under > 15) & (under < 75))


def test_a_lost_stratum_is_refused_and_can_be_left_out(lost):
    data, design = lost.assign(Y=lost.X.mask(lost.g == "a")), icf.TwoPhase("sampled", strata="g")
    with pytest.warns(icf.IcformulaWarning, match="1 of 2 markers could not be fitted"):
        result = icf.scan(FORMULA, data, design, markers=["X", "Y"])
    assert "non-cases of stratum 'a'" in result["note"][1].item()
    assert "leave it out with subset=" in result["note"][1].item()
    rest = icf.scan(FORMULA, data, design, markers=["X", "Y"], subset="g != 'a'")
    assert_allclose(rest["p_value"][1], rest["p_value"][0])


def test_a_tiny_stratum_may_lose_everyone(lost):
    few = lost[lost.sampled].groupby(np.isfinite(lost.R)).head(2).index
    data = lost.assign(tiny=lost.index.isin(few), Y=lost.X.drop(few))
    result = icf.scan(FORMULA, data, icf.TwoPhase("sampled", strata="tiny"), markers=["X", "Y"])
    assert_allclose(result["estimate"][1], result["estimate"][0], atol=0.03)


def test_without_a_design_a_few_blank_rows_are_gaps_and_many_are_a_forgotten_design(cohort):
    data, formula = cohort.assign(Y=cohort.Xstar[20:]), "Surv_ic(L, R) ~ marker + Z"
    result = icf.scan(formula, data, markers=["Y"])
    expected = quick("Surv_ic(L, R) ~ Y + Z", data[20:], None)
    assert result["n_missing"] == 20
    assert_allclose(result["estimate"].item(), expected.coef["Y"], atol=0.005)
    with pytest.raises(icf.DataError, match=r"pass the design, such as CaseCohort\(\)"):
        icf.scan(formula, cohort, markers=["X"])
    assert icf.scan(formula, cohort, icf.TwoPhase(), markers=["X"])["n_missing"] == 0


@pytest.mark.filterwarnings("ignore:.*no calibrated test", "ignore:.*the usual term")
def test_any_kind_of_column_may_have_gaps(lost):
    whole = lost.Y.round().clip(0, 1)
    kinds = {"float": whole, "Int64": whole.astype("Int64"), "boolean": whole.astype("boolean")}
    kinds["text"] = whole.map({0: "no", 1: "yes"}).fillna(" ")
    result = icf.scan(FORMULA, lost.assign(**kinds), DESIGN, markers=list(kinds))
    for name in ("estimate", "se", "p_value"):
        found = result[name].max("term")
        assert_allclose(found, found[[0] * 4], rtol=1e-6)


def test_split_rows_change_nothing(lost):
    data = lost.assign(person=lost.index, entry=0.0)
    early = data[(data.L > 0) & (data.index % 2 == 0)].assign(L=lambda t: t.L.min(), R=np.inf)
    data.loc[early.index, "entry"] = early.L.min()
    split = pd.concat([early, data.query("L > entry or entry == 0 or R < inf")])
    formula = FORMULA.replace("R)", "R, entry=entry)")
    found = icf.scan(formula, split, DESIGN, markers=["Y"], id="person", baseline=CUBIC)
    expected = icf.scan(FORMULA, lost, DESIGN, markers=["Y"], baseline=CUBIC)
    assert found["n_missing"] == expected["n_missing"]
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-4)
    assert_allclose(*(stats.norm.isf(r["p_value"]) for r in (found, expected)), atol=0.15)


def test_a_marker_of_the_subcohort_alone_has_the_errors_of_two_phase(cohort):
    """Its cases then weigh as much as its non-cases, which the allowance for tails must know."""
    data, design = cohort.assign(Y=np.exp(cohort.X / 2).where(cohort.subcohort)), icf.TwoPhase()
    result = icf.scan(FORMULA, data, icf.TwoPhase("sampled"), markers=["Y"])
    alone = quick(FORMULA.replace("marker", "Y"), data, design)
    assert_allclose(result["se"][0, 0], alone.estimates["se"][0, 0], rtol=0.03)


def test_a_marker_that_few_subjects_have_is_refused(cohort):
    with pytest.raises(icf.DataError, match="leaves too few subjects"):
        icf.scan(FORMULA, cohort.assign(Y=cohort.X.dropna()[:29]), DESIGN, markers=["Y"])


def test_gaps_do_not_shrink_an_unmarked_sample(cohort):
    first, second = cohort.index[cohort.sampled][:2]
    data = cohort.assign(a=cohort.X.drop(first), b=cohort.X.drop(second))
    result = icf.scan(FORMULA, data, icf.CaseCohort(0.2), markers=["a", "b"])
    assert result["n_missing"].values.tolist() == [1, 1]


def test_a_formula_cannot_fill_gaps_in(lost):
    formula = FORMULA.replace("marker", "ifelse(is.na(marker), 0, marker)")
    with pytest.raises(icf.DataError, match="Fill it in in the table"):
        icf.scan(formula, lost, DESIGN, markers=["Y"])
    filled = lost.assign(Y=lost.Y.fillna(0))
    assert icf.scan(formula, filled, DESIGN, markers=["Y"])["n_missing"] == 0
