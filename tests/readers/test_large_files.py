"""Large files take quicker routes, which must give what the careful route gives."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from icformula.errors import FileError, IcformulaWarning
from icformula.readers import column_types, delimited, rows
from icformula.readers.reading import read_data
from icformula.tables import dates

N = 12_000
DAYS = pd.date_range("1950-01-01", periods=N, freq="25h")
COLUMNS = {
    "ids": [f"P{k}" for k in range(N)],
    "hexadecimal ids": [f"{k * 7919 + 16**7 * 10:x}" for k in range(N)],
    "padded ids": [f"{k:06}" for k in range(N)],
    "levels": ["male", "NA", "not known"] * (N // 3),
    "flags": ["TRUE", "FALSE"] * (N // 2),
    "counts": ["1", "20"] * (N // 2),
    "moments": list(DAYS.strftime("%Y-%m-%d %H:%M:%S")),
    "days": list(DAYS[:500].strftime("%d/%m/%Y")) * (N // 500),
}
LAST_CELLS = ["", ".a", "Pe\u0301", "P1 ", "007", "Male", "01/13/2024", "2024-01-02 23:59:60"]


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_data(path), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("last", LAST_CELLS)
@pytest.mark.parametrize("kind", COLUMNS)
def test_quick_routes_agree_with_the_careful_one(tmp_path, monkeypatch, kind, last):
    path = tmp_path / "cohort.csv"
    path.write_bytes("".join(f"{x},1.5\r\n" for x in [*COLUMNS[kind], last]).encode())
    path.write_bytes(b"x,y\r\n" + path.read_bytes())
    monkeypatch.setattr(delimited, "_LARGE", 0)
    quick, quick_warnings = outcome(path)
    monkeypatch.setattr(column_types, "parse_file", lambda *_: None)
    monkeypatch.setattr(column_types, "screen", lambda *_: None)
    monkeypatch.setattr(dates, "parse_common_dates", lambda *_: None)
    careful, careful_warnings = outcome(path)
    assert_frame_equal(quick, careful, check_exact=True)
    assert quick_warnings == careful_warnings


def test_types_that_change_far_down_the_file(tmp_path):
    path = tmp_path / "cohort.csv"
    path.write_text("a,b,c\n" + "1.50,u,u\n" * 300_000 + "<0.5,1.50,NA\n" + "1,1.50,NA\n" * 300_000)
    with pytest.warns(IcformulaWarning) as caught:
        table = read_data(path)
    assert [warning.category for warning in caught] == [IcformulaWarning] * 2
    assert "detection limit is not missing" in str(caught[0].message)
    assert (table.a[0], table.b.iloc[-1], table.c.count()) == ("1.50", "1.50", 300_000)
    assert table.dtypes.nunique() == 1


def test_file_that_changes_while_it_is_read(tmp_path, monkeypatch):
    path, find_rows = tmp_path / "cohort.csv", delimited.find_rows
    path.write_text("a,b\n" + "1,2\n" * 300_000)
    os.utime(path, (0, 0))

    def overwrite_first(*arguments):
        path.write_text("a,b\n" + "3,4\n" * 300_000)
        return find_rows(*arguments)

    monkeypatch.setattr(delimited, "find_rows", overwrite_first)
    assert (read_data(path).a == 1).all()


@pytest.mark.parametrize("seed", range(10))
def test_rows_do_not_depend_on_the_windows(monkeypatch, seed):
    rng = np.random.default_rng(seed)

    def find(content, window):
        monkeypatch.setattr(rows, "WINDOW", window)
        try:
            found = rows.find_rows(content, ",", "line")
        except FileError as error:
            return str(error)
        return np.stack([found.starts, found.widths, found.numbers, found.first_bytes]).tolist()

    for _ in range(10):
        content = "".join(rng.choice([*'a,,\n\n "', '"a,\nb"'], 100)).encode() + b"\n"
        assert find(content, 7) == find(content, 1000)
