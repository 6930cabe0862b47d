"""The columns that keep_data=True saves come back with the same values."""

import datetime
import io
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from numpy.testing import assert_allclose

import icformula as icf
from icformula.storage.kept_data import keep_columns, restore_columns
from tests.helpers import DESIGN

DAYS = pd.Series(np.array(["2020-01-01", "NaT", "2021-07-01T00:00:00.000001"], "datetime64[us]"))
COLUMNS = {
    "named zone": DAYS.dt.tz_localize("Europe/Berlin"),
    "dateutil zone": DAYS.dt.tz_localize("dateutil/America/New_York"),
    "fixed offset": DAYS.dt.tz_localize(datetime.timezone(-datetime.timedelta(hours=3.5))),
    "utc": DAYS.dt.tz_localize("UTC"),
    "far dates": pd.Series(np.array(["9999-12-31", "1600-01-01", "NaT"], "datetime64[us]")),
    "durations": DAYS - DAYS[0],
    "long": pd.Series([2**53, 2**53 + 1, -(2**63)]),
    "long with a gap": pd.Series([2**60, None, 2**60 + 1], dtype="Int64"),
    "unsigned": pd.Series([2**64 - 1, 2**64 - 2, 0], dtype="uint64"),
    "unused level": pd.Series(pd.Categorical(["c", None, "a"], ["c", "b", "a"])),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_survives_the_file(tmp_path, name):
    column = COLUMNS[name]
    keep_columns(column.to_frame("x")).to_netcdf(tmp_path / "data.nc")
    restored = restore_columns(xr.load_dataset(tmp_path / "data.nc"))["x"]
    assert list(map(str, restored.array)) == list(map(str, column.array))
    if name == "unused level":
        assert restored.dtype == column.dtype


def test_a_zone_with_no_name_is_refused():
    file = resources.files(pytest.importorskip("tzdata")).joinpath("zoneinfo/Europe/Berlin")
    column = DAYS.dt.tz_localize(tz.tzfile(io.BytesIO(file.read_bytes()), filename="?"))
    with pytest.raises(icf.DataError, match=r"'x'.*tz_convert\('Europe/Berlin'\)"):
        keep_columns(column.to_frame("x"))
    assert keep_columns(column.dt.tz_convert("Europe/Berlin").to_frame("x"))["column_0"].zone


def test_kept_data_serve_as_the_cohort_does(cohort, tmp_path):
    days = pd.to_datetime(["2020-01-01", "2021-01-01", "2021-06-01", "2020-06-01"] * 200)
    cohort = cohort.assign(seen=days.tz_localize("Europe/Berlin"), id=2**60 + np.arange(800))
    formula = "Surv_ic(L, R) ~ X + I(seen.dt.year) + cluster(id)"
    fit = icf.Model(formula, cohort, DESIGN).fit(variance="sandwich", keep_data=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    assert_allclose(icf.open_fit(tmp_path / "fit.nc").influence(), fit.influence(data=cohort))
