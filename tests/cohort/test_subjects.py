"""A subject is not a cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, assert_same_fit, quick
from tests.validation import clusters

MARKED = icf.CaseCohort(subcohort="sub")
PLAIN = "Surv_ic(L, R) ~ X + Z"


@pytest.fixture(scope="module")
def centres():
    return clusters.cohort(np.random.default_rng(1), n_clusters=50, size=30)


def reading(fit):
    return " ".join(fit.choices.query("code.str.contains('subjects|clusters')")["choice"])


@pytest.mark.parametrize("design", [None, MARKED])
def test_a_cluster_changes_only_the_standard_errors(centres, design):
    table = centres if design is None else clusters.measured(centres)
    models = [icf.Model(PLAIN + more, table, design) for more in ("", " + cluster(centre)")]
    plain, clustered = (model.fit(variance="sandwich") for model in models)
    assert_allclose(clustered.estimates["estimate"], plain.estimates["estimate"], rtol=1e-6)
    assert clustered.se["Z"] > 1.2 * plain.se["Z"] and clustered.nobs == 1500
    risks = [
        fit.standardized_risk("X", 3, [0], data=table).sel(quantity="risk")
        for fit in (plain, clustered)
    ]
    assert_allclose(risks[1]["estimate"], risks[0]["estimate"], rtol=1e-6)
    assert risks[1]["upper"] > risks[0]["upper"]
    assert repr(icf.cohort_table(models[1])) == repr(icf.cohort_table(models[0]))
    assert "Each row is a subject" in reading(clustered) and "50 clusters" in repr(clustered)


def test_subjects_sampled_one_by_one_have_their_influences_added_by_cluster(centres):
    table = clusters.measured(centres)
    plain, clustered = (
        quick(f"{PLAIN}{more} | aux(Xstar)", table, MARKED, small_sample=False)
        for more in ("", " + cluster(centre)")
    )
    influence = plain.influence(data=table).sort_index() * plain.se
    assert_allclose(clustered.se, np.linalg.norm(influence.groupby(table.centre).sum(), axis=0))
    assert "one by one" in reading(clustered)


def test_the_bootstrap_draws_whole_clusters(centres):
    model = icf.Model(f"{PLAIN} + cluster(centre) | aux(Xstar)", clusters.measured(centres), MARKED)
    assert_allclose(model.fit(400, gain="draws").se, model.fit(variance="sandwich").se, rtol=0.15)


def test_an_exposure_of_one_centre_has_no_interval(centres):
    table = clusters.measured(centres).assign(pilot=1.0 * (centres.centre == 3))
    with pytest.warns(icf.IcformulaWarning, match="withheld"):
        assert np.isnan(quick(f"{PLAIN} + pilot + cluster(centre)", table, MARKED).se["pilot"])


def test_id_joins_split_rows_within_clusters(centres):
    table = clusters.measured(centres).assign(person=centres.index, start=0.0)
    late = table.L > 2
    rows = pd.concat([table[~late], table[late].assign(L=2, R=np.inf), table[late].assign(start=2)])
    split = "Surv_ic(L, R, entry=start) ~ X + Z"
    for more in ("", " + cluster(centre)"):
        fit = quick(split + more, rows, MARKED, id="person", baseline=CUBIC)
        assert_same_fit(fit, quick(PLAIN + more, table, MARKED, baseline=CUBIC), 5e-3)
        assert fit.nobs == 1500
    guessed = quick(f"{split} + cluster(person)", rows, MARKED)
    assert_same_fit(guessed, quick(split, rows, MARKED, id=rows.person.to_numpy()))
    assert "each cluster read as one subject" in repr(guessed)
    assert "Rows with the same value of person counted as one subject" in guessed.methods()
    with pytest.raises(icf.DataError, match="A subject is in several clusters"):
        icf.Model(f"{split} + cluster(start)", rows, MARKED, id="person")


@pytest.mark.parametrize(
    ("terms", "is_one_subject"),
    [
        ("age + strata(member)", True),
        ("age + member", True),
        ("age", True),
        ("Z + strata(member)", False),
        ("arm", False),
    ],
)
def test_when_rows_that_overlap_are_plainly_one_subject(centres, terms, is_one_subject):
    pair = centres.index // 2
    table = centres.assign(pair=pair, member=centres.index % 2, age=pair % 40, arm=pair % 2)
    fit = quick(f"Surv_ic(L, R) ~ {terms} + cluster(pair)", table, None)
    assert fit.nobs == (750 if is_one_subject else 1500)


def test_a_table_of_the_sample_cannot_show_how_families_were_sampled(centres):
    table = clusters.measured(centres).assign(family=centres.index // 3).dropna(subset="X")
    design, formula = icf.CaseCohort(0.2, expensive="X"), f"{PLAIN} + cluster(family)"
    with pytest.warns(icf.IcformulaWarning):
        guessed, plain = (quick(text, table, design) for text in (formula, PLAIN))
        stated = quick(formula, table, design, id=table.index)
    assert "sampled_clusters" in [note.code for note in guessed.notes]
    assert_allclose(stated.coef, plain.coef)


@pytest.mark.parametrize("more", ["", " + cluster(centre)"])
@pytest.mark.parametrize("design", [icf.CaseCohort(), icf.CaseCohort(0.25), icf.TwoPhase()])
def test_split_rows_under_a_design_need_their_subjects(more, design):
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((2, 1500))
    time = rng.exponential(25, 1500) / np.exp(0.5 * x)
    table = pd.DataFrame({"t": time.clip(max=5), "e": time < 5, "Z": z, "start": 0.0})
    table = table.assign(X=np.where(table.e | (rng.random(1500) < 0.25), x, np.nan))
    table = table.assign(person=table.index, centre=table.index % 50)
    early = table.assign(t=table.t.clip(upper=2), e=table.t <= 2)
    split = pd.concat([early, table[table.t > 2].assign(start=2.0)], ignore_index=True)
    formula = f"Surv(start, t, e) ~ X + Z{more}"
    with pytest.raises(icf.DataError, match=r'seems to be split.*id="person"'):
        icf.Model(formula, split, design)
    fit, whole = (
        quick(formula, rows, design, id="person", baseline=CUBIC) for rows in (split, table)
    )
    assert_allclose(fit.coef, whole.coef, atol=1e-3)
    assert "Rows with the same value of person counted as one subject" in fit.methods()


def test_relatives_are_not_one_subject():
    rng = np.random.default_rng(0)
    pair, time = np.arange(1000) // 2, rng.exponential(20, 1000)
    table = pd.DataFrame({"t": time.clip(max=5), "e": time < 5, "pair": pair})
    table = table.assign(age=rng.uniform(50, 70, 500)[pair], smokes=rng.integers(0, 2, 1000))
    twins = quick("Surv(t, e) ~ age + smokes + cluster(pair)", table, None)
    table["age"] -= 25 * (table.index % 2)
    generations = quick("Surv(age, age + t, e) ~ smokes + cluster(pair)", table, None)
    assert all("Each row is a subject" in reading(fit) for fit in (twins, generations))
