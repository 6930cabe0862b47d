"""check_assay(), and the note on cases who were assayed later."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import icformula as icf
from tests.validation.assays import on_plates, study

DESIGN = icf.CaseCohort(q_s=0.25, subcohort="subcohort")
RNG = np.random.default_rng(8)
LAB = on_plates(RNG, study(RNG, n=2000, q_s=0.25), wells=90)
LAB = LAB.assign(case=np.isfinite(LAB.R), shifted=LAB.X + LAB["shift"], late=~LAB.subcohort)
SAMPLE = LAB[LAB.sampled]


def model(terms="X", table=LAB, design=DESIGN, **more):
    return icf.Model(f"Surv_ic(L, R) ~ {terms} + Z", table, design, context={}, **more)


def notes(*args, compare_cases=True, **more):
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = model(*args, **more).fit(variance="sandwich", compare_cases=compare_cases)
    return [note for note in fit.notes if note.code == "cases_differ"]


def test_the_table_has_each_batchs_counts_and_weighted_figures():
    found = model("detected(shifted, -1)").check_assay("shifted", batch="plate")
    plates = SAMPLE.assign(value=SAMPLE.shifted.clip(-1), below=SAMPLE.shifted <= -1)
    cohort = plates.loc[plates.index.repeat(np.where(plates.case, 1, 4))].groupby("plate")
    counts = pd.crosstab(plates.plate, plates.case).iloc[:, ::-1]
    expected = np.column_stack(
        [counts, cohort.value.mean(), cohort.value.std(), cohort.below.mean()]
    )
    np.testing.assert_allclose(found[["cases", "non_cases", "mean", "sd", "below"]], expected)
    assert np.corrcoef(found["shift"], plates.groupby("plate")["shift"].mean())[0, 1] > 0.9
    assert "Drift" in repr(found) and "Imbalance" in found._repr_html_()
    ax = found.plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(found.index)
    plt.close(ax.figure)


def test_the_tests_agree_with_plain_ones():
    tests = model().check_assay("X", batch="plate").tests
    scores = stats.norm.ppf((SAMPLE.X.rank() - 0.5) / len(SAMPLE))
    plates = pd.get_dummies(SAMPLE.plate)
    without, left = (
        np.linalg.lstsq(np.column_stack([x, SAMPLE.case]).astype(float), scores)[1].item()
        for x in (np.ones(len(SAMPLE)), plates)
    )
    df, spare = plates.shape[1] - 1, len(SAMPLE) - plates.shape[1] - 1
    drift = stats.f.sf((without - left) / df / (left / spare), df, spare)
    imbalance = stats.chi2_contingency(pd.crosstab(SAMPLE.plate, SAMPLE.case)).pvalue
    np.testing.assert_allclose(tests.p_value[["drift", "imbalance"]], [drift, imbalance])
    cases = SAMPLE[SAMPLE.case]
    scores = stats.norm.ppf((cases.X.rank() - 0.5) / len(cases))
    z = np.corrcoef(scores, cases.late)[0, 1] * np.sqrt(len(cases) - 1)
    assert tests.statistic["cases"] == pytest.approx(z**2, rel=0.02)
    assert model().check_assay("shifted", batch="plate").tests.p_value["drift"] < 1e-4


def test_the_batches_and_the_limit_come_from_the_formula():
    built = model("batch_adjusted(log(detected(crp, 1)), plate)", LAB.assign(crp=np.exp(LAB.X)))
    stated = model("X", LAB.assign(crp=np.exp(LAB.X).mask(LAB.X <= 0, "<1")))
    pd.testing.assert_frame_equal(
        built.check_assay("log(crp)"), stated.check_assay("log(detected(crp, 1))", "plate")
    )
    assert model().check_assay("X").non_cases.to_dict() == {
        "inside": sum(~SAMPLE.case),
        "outside": 0,
    }


def test_frequencies_count_as_rows():
    table = LAB.assign(n=1 + LAB.index % 2)
    one = model("X", table, frequency="n").check_assay("X", "plate")
    other = model("X", table.loc[table.index.repeat(table.n)]).check_assay("X", "plate")
    pd.testing.assert_frame_equal(one, other)
    pd.testing.assert_frame_equal(one.tests, other.tests)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("Xx", "plate"), "no column 'Xx'"),
        (("X", "plates"), "no column 'plates'"),
        (("Z", "plate"), "'plate' is missing in"),
        (("log(X)", "plate"), "be finite"),
        ((["X"], "plate"), "Name the columns"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(icf.IcformulaError, match=words):
        model().check_assay(*arguments)


def test_drift_in_the_later_cases_is_noted_unless_that_is_switched_off():
    table = LAB.assign(X=LAB.X + 0.8 * LAB.late)
    (note,) = notes("quantiles(X, 3)", table)
    assert note.serious and len(note.terms) == 2 and "SD higher in the" in note
    assert not notes("X", table, compare_cases=False) and not notes("X")
    assert notes(
        "high", table.assign(high=(table.X > 0.5).map({True: "yes", False: "no"})[LAB.sampled])
    )


def test_a_later_batch_with_another_limit_is_no_drift():
    table = LAB.assign(lod=np.where(LAB.late, 0.5, -1))
    assert not notes("detected(X, lod, own_limits=TRUE)", table)


@pytest.mark.parametrize("strata", [None, "high"])
def test_a_subcohort_that_favours_high_values_is_no_drift(strata):
    table = study(np.random.default_rng(1), n=2000, q_s=1)
    table = table.assign(high=table.Xstar > 0.3, q=np.where(table.Xstar > 0.3, 0.7, 0.1))
    table["subcohort"] = np.random.default_rng(2).random(len(table)) < table.q
    table["X"] = table.X.where(table.subcohort | np.isfinite(table.R))
    assert not notes(
        "X", table, icf.CaseCohort(None if strata else "q", subcohort="subcohort", strata=strata)
    )
