import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import assert_same_fit, quick

DATES = ["enrolled", "born", "negative", "positive"]
IN_DAYS = "Surv_ic(L, R) ~ Z + I(age / 365.25)"
FORMS = {
    "microseconds": lambda dates: dates.dt.as_unit("us"),
    "seconds": lambda dates: dates.dt.as_unit("s"),
    "objects": lambda dates: dates.dt.date,
    "time zone": lambda dates: dates.dt.tz_localize("UTC"),
    "arrow": lambda dates: dates.astype("date32[pyarrow]"),
}


@pytest.fixture
def dated(cohort):
    rng = np.random.default_rng(0)
    data = cohort.assign(
        L=np.floor(cohort.L * 1000),
        R=np.ceil(cohort.R * 1000),
        age=rng.integers(15_000, 25_000, 800),
    )

    def days(values):
        return pd.to_timedelta(pd.Series(values).replace(np.inf, np.nan), "D")

    enrolled = pd.Timestamp("2010-01-01") + days(rng.integers(0, 900, 800))
    return data.assign(
        enrolled=enrolled,
        born=enrolled - days(data.age),
        negative=enrolled + days(data.L),
        positive=enrolled + days(data.R),
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "days",
    [
        "({} - {}).dt.days",
        "as.numeric({} - {})",
        "as.numeric({} - {}, units='hours') / 24",
        "as.numeric(difftime({}, {}, units='days'))",
    ],
)
def test_differences_of_dates_are_days(dated, days, form, tmp_path):
    table = dated.assign(**{name: FORMS[form](dated[name]) for name in DATES})
    left, right = (days.format(end, "enrolled") for end in ("negative", "positive"))
    formula = f"Surv_ic({left}, {right}) ~ Z + I({days.format('enrolled', 'born')} / 365.25)"
    fit, expected = quick(formula, table, None), quick(IN_DAYS, dated, None)
    assert_same_fit(fit, expected)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    assert_allclose(*(f.predict(table[:2], 500)["estimate"] for f in (opened, expected)))
    assert len(opened.influence(data=table)) == 800


@pytest.mark.parametrize(
    "years",
    [
        "as.numeric((enrolled - born) / 365.25)",
        "I((as.numeric(enrolled) - as.numeric(born)) / 365.25)",
        "I(as.numeric(pmin(enrolled, negative) - born) / 365.25)",
        "I(as.numeric(as.Date(text) - born) / 365.25)",
        "I((enrolled - born).dt.total_seconds() / 86400 / 365.25)",
    ],
)
def test_other_ways_to_an_age(dated, years):
    dated["text"] = dated.enrolled.dt.strftime("%Y-%m-%d")
    assert_same_fit(quick(f"Surv_ic(L, R) ~ Z + {years}", dated, None), quick(IN_DAYS, dated, None))


def test_dates_as_text_are_named(dated):
    dated["text"] = dated.born.dt.strftime("%Y-%m-%d")
    with pytest.raises(icf.DataError, match=r"'text' holds dates as text.*as.Date\(text\)"):
        icf.Model("Surv_ic(L, R) ~ as.numeric(enrolled - text)", dated)


def test_new_dates_may_be_text_but_not_numbers(dated):
    fit = quick("Surv_ic(L, R) ~ as.numeric(enrolled - as.Date('2010-01-01'))", dated, None)
    dated["day"] = (dated.enrolled - pd.Timestamp("2010-01-01")).dt.days
    expected = quick("Surv_ic(L, R) ~ day", dated, None).predict({"day": 31}, 500)
    assert_allclose(fit.predict({"enrolled": "2010-02-01"}, 500)["estimate"], expected["estimate"])
    for value in (2010, "01/02/2010"):
        with pytest.raises(icf.DataError, match="'enrolled' must hold dates"):
            fit.predict({"enrolled": value}, 500)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv_ic(negative - enrolled, positive - enrolled) ~ Z",
        "Surv_ic(L, R) ~ I((enrolled - born) / 365.25)",
        "Surv_ic(L, R) ~ poly(enrolled - born, 2)",
        "Surv_ic(L, R) ~ Z + offset(enrolled - born)",
    ],
)
def test_a_duration_is_never_taken_for_a_number(dated, formula):
    with pytest.raises(icf.DataError, match=r"gives dates or durations.*as.numeric"):
        icf.Model(formula, dated)


@pytest.mark.parametrize("form", FORMS)
def test_dates_are_kept_with_the_fit(dated, form, tmp_path):
    table = dated.assign(**{name: FORMS[form](dated[name]) for name in DATES})
    formula = "Surv_ic((negative - enrolled).dt.days, as.numeric(positive - enrolled)) ~ Z"
    fit = icf.Model(formula, table).fit(variance="sandwich", keep_data=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    assert_allclose(icf.open_fit(tmp_path / "fit.nc").influence(), fit.influence(data=table))
