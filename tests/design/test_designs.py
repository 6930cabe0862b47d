import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula.design.sampling import KNOWN, Sampling
from tests.helpers import CUBIC, DESIGN, FORMULA, assert_same_fit, quick
from tests.validation.generators import BY_GROUP, generate


@pytest.mark.parametrize(
    "design",
    [
        icf.CaseCohort(0.2),
        icf.CaseCohort(0.2, sampled="sampled"),
        icf.CaseCohort(0.2, expensive="X"),
        icf.CaseCohort("q", sampled="sampled", subcohort="subcohort"),
        icf.CaseCohort({0: 0.2, 1: 0.2}, strata="half"),
        icf.TwoPhase(prob="prob"),
        icf.TwoPhase(weights="weight"),
    ],
    ids=repr,
)
def test_ways_to_state_one_design(cohort, design):
    prob = np.where(np.isfinite(cohort.R), 1, 0.2)
    data = cohort.assign(q=0.2, prob=prob, weight=np.where(cohort.sampled, 1 / prob, np.nan))
    assert_same_fit(quick(FORMULA, data, design), quick(FORMULA, data))


def test_generalized_weights_are_the_papers():
    data = icf.simulate(q_c=0.5)
    data["prob"] = np.where(np.isfinite(data.R), 0.2 + 0.8 * 0.5, 0.2)
    fit = quick(FORMULA, data, icf.CaseCohort(0.2, 0.5, subcohort="subcohort"))
    assert_same_fit(fit, quick(FORMULA, data, icf.TwoPhase(prob="prob")))


def test_estimated_and_fixed_fractions_are_those_seen(cohort):
    seen = cohort.sampled[np.isinf(cohort.R)].mean()
    known, estimated = (quick(FORMULA, cohort, icf.CaseCohort(q_s)) for q_s in (seen, None))
    assert_allclose(estimated.estimates["estimate"][0], known.estimates["estimate"][0])
    assert_same_fit(quick(FORMULA, cohort, icf.CaseCohort(0.2, sampling="fixed")), estimated)
    assert_same_fit(quick(FORMULA, cohort, icf.TwoPhase()), estimated)


@pytest.mark.parametrize("variance", ["bootstrap", "sandwich"])
def test_estimating_the_fractions_lowers_the_variance(variance):
    data = generate("q_s by stratum", 4000, complete=False)
    known, fixed = (
        icf.Model(FORMULA, data, icf.CaseCohort(BY_GROUP, strata="group", sampling=sampling))
        .fit(variance=variance)
        .estimates["se"]
        .sel(estimator="ipw", term="X")
        for sampling in ("bernoulli", "fixed")
    )
    assert fixed < 0.97 * known


def test_influence_is_the_derivative_of_the_perturbed_total():
    rng = np.random.default_rng(0)
    weights, cell = (
        np.array([3, 0, 0, 2, 2, 0, 0, 4, 0.0]),
        np.array([0] * 3 + [1] * 4 + [KNOWN] * 2),
    )
    sampling = Sampling(np.repeat(np.arange(9), 2), weights, cell)
    rows = sampling.sampled_rows
    values = rng.standard_normal((len(rows), 2))
    above, below = (
        sampling.perturb(1 + step * np.eye(9), rows).T @ values for step in (1e-6, -1e-6)
    )
    assert_allclose(sampling.influence(values, rows), (above - below) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("design", [DESIGN, icf.CaseCohort(0.2, expensive="X")], ids=repr)
def test_only_the_sampled_rows_give_ipw_and_the_reason(cohort, design):
    baseline = icf.Bernstein(3, support=(0, 1.2))
    with pytest.warns(icf.IcformulaWarning, match="no update.*only the phase II sample"):
        fit = quick(FORMULA, cohort[cohort.sampled], design, baseline=baseline)
    whole = quick(FORMULA, cohort, baseline=baseline).estimates.sel(estimator="ipw")
    assert_allclose([fit.coef, fit.se], [whole["estimate"], whole["se"]])
    with pytest.raises(icf.UnavailableError, match="only the phase II sample"):
        _ = fit.update


def test_printing_shows_cohort_sample_and_weights_by_stratum():
    data = generate("q_s by stratum", complete=False)
    text = repr(icf.Model(FORMULA, data, icf.CaseCohort(BY_GROUP, strata="group")))
    own = data[(data.group == 1) & np.isinf(data.R)]
    assert re.search(rf"1 +non-case +{len(own)} +{own.sampled.sum()} +2.22", text)
    assert re.search(r"Working: +~ Z \+ Xstar", text) and re.search("Expensive: X", text)
    assert f"{np.isinf(data.R).sum():,} right-censored" in text


def lose_an_assay(data, cases):
    first = data.index[data.subcohort & (np.isfinite(data.R) == cases)][0]
    return data.assign(X=data.X.mask(data.index == first))


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (None, icf.CaseCohort(0.5), r"non-cases are sampled \(\d+.\d%\), but q_s=0.5 implies"),
        (None, icf.CaseCohort(0.2, 0.3), "cases are sampled .* but q_c=0.3"),
        (None, icf.CaseCohort(1, sampled="sampled"), "q_s=1 says that everyone"),
        (None, icf.CaseCohort({0: 0.2}, strata="half"), "no value for the stratum '1'"),
        (None, icf.CaseCohort(0.2, sampled="sampled", subcohort="half"), "disagree in"),
        (None, icf.CaseCohort(0.2, subcohort="g"), "'g' must be 0/1"),
        (None, icf.CaseCohort(0.2, subcohort="subcohrt"), "Did you mean 'subcohort'"),
        (None, icf.CaseCohort(0.2, subcohort="subcohort", expensive="x"), "Did you mean 'X'"),
        (None, icf.TwoPhase(prob="Z"), "'Z' is not a sampling probability"),
        (None, icf.TwoPhase(strata="sampled"), "None of the .* of stratum 'False' is sampled"),
        (None, None, r"'X' is missing in .* pass a design"),
        (lambda d: lose_an_assay(d, True), icf.CaseCohort(0.2), "q_c=1 says that every case"),
        (lambda d: lose_an_assay(d, False), DESIGN, r"'X' is missing inside the sample, in 1 of"),
        (
            lambda d: d.fillna(0),
            icf.CaseCohort(0.2, None, subcohort="subcohort", expensive="X"),
            "which cases",
        ),
        (
            lambda d: d.fillna(0).assign(p=1 - 0.8 * np.isinf(d.R)),
            icf.TwoPhase(prob="p"),
            "exactly 0",
        ),
        (lambda d: d.fillna(0), DESIGN, "No variable is expensive"),
        (lambda d: d.fillna(0), icf.CaseCohort(0.2), "No variable is expensive"),
        (lambda d: d.fillna(0), icf.CaseCohort(0.2, expensive="X"), "'X' is exactly 0 in"),
        (
            lambda d: d.assign(Z=d.Z * d.sampled),
            DESIGN,
            "'Z' is -?0 in every row outside the sample",
        ),
        (lambda d: d.assign(Xstar=d.Xstar + d.X), DESIGN, "auxiliary 'Xstar' is missing outside"),
        (lambda d: d[d.sampled], icf.CaseCohort(subcohort="subcohort"), "cannot be estimated"),
    ],
)
def test_designs_that_the_data_contradict(cohort, change, design, message):
    with pytest.raises(icf.DataError, match=message):
        icf.Model(FORMULA, change(cohort) if change else cohort, design)


def test_two_phase_reweights_for_lost_assays(cohort):
    model = icf.Model(FORMULA, lose_an_assay(cohort, True), icf.TwoPhase(), baseline=CUBIC)
    counts = model.fit(variance="sandwich").datatree["sampling"]
    assert_allclose(counts["weighted"], counts["cohort"])
    assert counts["sampled"].sum() == cohort.sampled.sum() - 1


def test_a_few_holes_do_not_make_a_variable_expensive(cohort):
    cohort.loc[cohort.index[~cohort.sampled][:20], "Z"] = np.nan
    with pytest.raises(icf.DataError, match="'Z' is missing in 20 of 800"):
        icf.Model(FORMULA, cohort, icf.CaseCohort(0.2))


def test_sampling_must_be_constant_within_a_cluster(cohort):
    twice = pd.concat([cohort, cohort.assign(subcohort=False)]).rename_axis("id").reset_index()
    with pytest.raises(icf.DesignError, match="'subcohort' changes within a cluster"):
        icf.Model("Surv_ic(L, R) ~ X + cluster(id)", twice, DESIGN)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: icf.CaseCohort(q_s=20), "not 20. For 20%, write 0.2"),
        (lambda: icf.CaseCohort(q_s=0), "above 0"),
        (lambda: icf.CaseCohort(q_s=np.nan), "probability"),
        (lambda: icf.CaseCohort({"a": 0.1}), "name the column in strata="),
        (lambda: icf.CaseCohort(subcohort=np.ones(3)), "takes the name of a column"),
        (lambda: icf.TwoPhase(prob="p", weights="w"), "either prob or weights"),
        (lambda: icf.Model(FORMULA, {"L": [1]}, 0.2), "design must be"),
    ],
)
def test_impossible_designs(make, message):
    with pytest.raises(icf.DesignError, match=message):
        make()


@pytest.mark.parametrize(
    "design", [icf.CaseCohort("q", sampling="fixed"), icf.CaseCohort(None, "q_c")], ids=repr
)
def test_fractions_cannot_vary_within_an_estimated_cell(cohort, design):
    data = cohort.assign(q=0.15 + 0.1 * cohort.half, q_c=1 - 0.01 * cohort.half)
    with pytest.raises(icf.DesignError, match="varies within a stratum"):
        icf.Model(FORMULA, data, design)
