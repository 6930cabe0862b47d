import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import FORMULA, assert_same_fit, quick


def full(response, data):
    return quick(f"{response} ~ Z", data, None)


def test_missing_ends_mean_censoring(cohort):
    blanks = cohort.assign(L=cohort.L.replace(0, np.nan), R=cohort.R.replace(np.inf, np.nan))
    assert blanks.L.isna().any()
    assert_same_fit(quick(FORMULA, blanks), quick(FORMULA, cohort))
    assert_same_fit(full('Surv(L, R, type="interval2")', blanks), full("Surv_ic(L, R)", cohort))
    assert_same_fit(full("cbind(L, R)", blanks), full("Surv_ic(L, R)", cohort))


def test_rs_interval_codes(cohort):
    code = np.select([np.isinf(cohort.R), cohort.L == 0], [0, 2], 3)
    data = cohort.assign(code=code, time=cohort.L.where(code != 2, cohort.R))
    assert_same_fit(full('Surv(time, R, code, type="interval")', data), full("Surv_ic(L, R)", data))


@pytest.mark.parametrize(
    "coding", [(0, 1), (1, 2), (False, True), ("no", "YES"), ("N", "y"), ("FALSE", "True")]
)
def test_event_indicators(wilms, coding):
    data = wilms.assign(Z=wilms.age, status=np.array(coding)[wilms.relapsed.astype(int)])[:1500]
    assert_same_fit(full("Surv(L, status)", data), full("Surv_ic(L, R)", data))


def test_expressions_and_keywords_in_surv(wilms):
    data = wilms.assign(Z=wilms.age, cause=np.where(wilms.relapsed, "relapse", "none"))[:1500]
    assert_same_fit(
        full("Surv(time=L * 12, event=cause == 'relapse')", data), full("Surv_ic(L, R)", data)
    )


def test_intervals_of_width_1e_12_are_exact_times(wilms):
    data = wilms.assign(Z=wilms.age)
    exact, narrow = full("Surv_ic(L, R)", data), full("Surv_ic(L, R + 1e-12)", data)
    assert_same_fit(exact, narrow, rtol=1e-4)
    assert narrow.loglik == pytest.approx(exact.loglik + 571 * np.log(1e-12), abs=1)


def test_rows_without_information_belong_to_the_cohort(cohort):
    unseen = cohort[np.isinf(cohort.R)].head(40).assign(L=0.0)
    model = icf.Model("Surv_ic(L, R) ~ Z", pd.concat([cohort, unseen]))
    assert "840 subjects" in repr(model)
    assert_same_fit(model.fit(variance="sandwich"), full("Surv_ic(L, R)", cohort))


def test_a_left_censored_row_starts_at_its_entry(cohort):
    data = cohort.assign(E=0.01)
    expected = full("Surv_ic(L, R, entry=E)", data.assign(L=data.L.clip(0.01)))
    assert_same_fit(full("Surv_ic(L, R, entry=E)", data), expected)


def test_current_status_and_all_cases_are_fitted():
    data = icf.simulate(4000, visits=1, jitter=0.5, attendance=1, complete=True)
    assert np.all((data.L == 0) | np.isinf(data.R))
    fit = quick("Surv_ic(L, R) ~ X + Z", data, None)
    assert_allclose(fit.coef, [0.3, 0.5], atol=3 * fit.se.max())
    data = icf.simulate(1000, visits=tuple(np.arange(1, 120) / 6), p_c=None)
    assert np.isfinite(data.R).all()
    fit = quick(FORMULA, data)
    assert_allclose(fit.coef, [0.3, 0.5], atol=3 * fit.se.max())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"L": 5.0, "R": 1.0}, r"'L' is greater than 'R' in 2 of 800 rows \(7, 30\).*swapped"),
        ({"L": 5.0, "R": 0.0}, "if that means right-censored, recode it"),
        ({"L": -1.0}, r"'L' is negative in 2 of 800 rows \(7, 30\)"),
        ({"L": np.nan, "R": np.nan}, r"both missing in 2 of 800 rows .*\(0, inf\)"),
        ({"E": 0.5, "L": 0.5, "R": 0.5}, "also the time of the event.*subtract half a unit"),
        ({"L": np.inf}, "'L' is infinite"),
        ({"E": 0.9, "L": 0.5}, r"'E' is after 'L'.* 2 of 800 rows \(7, 30\)"),
        ({"E": np.nan}, "'E' is missing"),
    ],
)
def test_impossible_rows(cohort, change, message):
    data = cohort.assign(E=0.0)
    data.loc[[7, 30], list(change)] = list(change.values())
    with pytest.raises(icf.DataError, match=message):
        full("Surv_ic(L, R, entry=E)", data)


def test_hemophilia_as_it_comes(shared):
    with pytest.raises(icf.DataError, match=r"277 of 544 rows.*right-censored, recode it"):
        icf.Model("Surv_ic(L, R) ~ High", shared("hemophilia"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": np.inf}, "There are no cases"),
        ({"L": 0.0}, "ever seen event-free"),
        ({"L": 1.0, "R": 1.0}, "Every time .* is the same"),
        ({"L": pd.Timestamp("2020-01-01")}, "'L' holds dates.*intervals_from_visits"),
        ({"L": pd.Timestamp("2020-01-01").date()}, "'L' holds dates"),
        ({"L": "2020-01-01"}, "'L' must be numeric, but holds '2020-01-01'"),
    ],
)
def test_impossible_columns(cohort, change, message):
    with pytest.raises(icf.DataError, match=message):
        full("Surv_ic(L, R)", cohort.assign(**change))


def test_a_third_status_is_refused(cohort):
    with pytest.raises(icf.DataError, match="must be 0/1, true/false or yes/no, but holds '2'"):
        full("Surv(L + 1, status)", cohort.assign(status=cohort.index % 3))


@pytest.mark.parametrize(
    "response",
    ["Surv(L + 1, g == 'a')", "Surv(L + 1, g.isin(['a']))", "Surv_ic(L, ifelse(g == 'a', R, Inf))"],
)
def test_a_missing_status_is_not_taken_for_censoring(cohort, response):
    with pytest.raises(icf.DataError, match="'g' is missing in 10 of 800 rows"):
        full(response, cohort.assign(g=cohort.g.mask(cohort.index < 10)))
