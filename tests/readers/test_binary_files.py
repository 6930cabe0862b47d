import gzip
import sys
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from icformula.errors import ArgumentError, FileError, IcformulaWarning
from icformula.readers import formats
from icformula.readers.reading import read_data

R_SCRIPT = r"""
d <- data.frame(id = c("001", "002", "003"), x = c(0, 0.1, NA), n = c(1L, NA, 0L),
                day = as.Date(c("2020-01-02", NA, "1950-03-04")),
                site = c("Z\u00fcrich", "None", NA))
saveRDS(d, "one.rds"); other <- 1:3; save(d, other, file = "one.RData", compress = "xz")
haven::write_dta(d, "one.dta"); suppressWarnings(haven::write_sas(d, "one.sas7bdat"))
haven::write_xpt(d, "one.xpt", version = 5); haven::write_xpt(d, "eight.xpt", version = 8)
haven::write_xpt(data.frame(a_long_name = 1:3, text = c("abcdefghijklmnop", "", "")), "blank.xpt")
e <- data.frame(g = factor(c("b", NA, "a"), levels = c("b", "a")), ok = c(TRUE, NA, FALSE),
                at = as.POSIXct("2020-01-02 10:00", tz = "UTC"))
e$race <- haven::labelled(c(2, 1, 2), c(white = 1, black = 2)); e$z <- scale(c(1, 2, 3))
save(d, e, file = "two.rda"); saveRDS(1:3, "vector.rds")
suppressWarnings(haven::write_sas(d[-4], "plain.sas7bdat"))
haven::write_xpt(d[2], "second.xpt", version = 5)
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["001", "002", "003"],
        "x": [0, 0.1, np.nan],
        "n": [1, np.nan, 0],
        "day": pd.to_datetime(["2020-01-02", None, "1950-03-04"]).as_unit("s"),
        "site": ["Zürich", "None", np.nan],
    }
)


def assert_expected(table):
    table = table.assign(day=table.day.dt.as_unit("s"))
    assert_frame_equal(table, EXPECTED, check_exact=True)


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize(
    "name", ["one.rds", "one.RData", "one.dta", "one.sas7bdat", "one.xpt", "eight.xpt"]
)
def test_files_written_by_r(from_r, name):
    assert_expected(read_data(from_r / name))


def test_sas7bdat_keeps_its_last_column_names(from_r):
    table = read_data(from_r / "plain.sas7bdat")
    assert_frame_equal(table, EXPECTED.drop(columns="day"), check_exact=True)


def test_transport_keeps_last_rows_with_blank_text(from_r):
    assert read_data(from_r / "blank.xpt").a_long_name.tolist() == [1, 2, 3]


def test_transport_with_two_members(from_r, tmp_path):
    path = tmp_path / "both.xpt"
    path.write_bytes((from_r / "one.xpt").read_bytes() + (from_r / "second.xpt").read_bytes()[240:])
    with pytest.raises(FileError, match="2 data sets: 'one', 'second'"):
        read_data(path)
    assert_expected(read_data(path, table="one"))
    assert_frame_equal(read_data(path, table="second"), EXPECTED[["x"]])


def test_r_objects(from_r):
    with pytest.raises(FileError, match=r"2 data frames: 'd', 'e'.*table="):
        read_data(from_r / "two.rda")
    with pytest.raises(FileError, match="no data frame"):
        read_data(from_r / "vector.rds")
    table = read_data(from_r / "two.rda", table="e")
    assert table.g.cat.categories.tolist() == ["b", "a"]
    assert table.g.cat.codes.tolist() == [0, -1, 1]
    assert table.ok.tolist() == [True, pd.NA, False]
    assert table["at"][0] == pd.Timestamp("2020-01-02 10:00Z")
    assert table.z.tolist() == [-1, 0, 1]
    assert table.race.tolist() == ["black", "white", "black"]


@pytest.mark.parametrize("name", ["one.rds", "one.dta", "one.xpt", "one.sas7bdat"])
def test_truncated_file(from_r, tmp_path, name):
    (tmp_path / name).write_bytes((from_r / name).read_bytes()[:-150])
    with pytest.raises(FileError, match="again"):
        read_data(tmp_path / name)


def test_stata_labels(tmp_path):
    path = tmp_path / "labels.dta"
    labels = {"ill": {0: "no", 1: "event"}, "race": {1: "w", 2: "b"}, "age": {99: "unknown"}}
    frame = pd.DataFrame({"ill": [0, 1], "race": [2, 1], "age": [50, 99]}, dtype="int8")
    frame.to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(IcformulaWarning, match=r"99 = unknown.*na_values=\{'age': \[99\]\}"):
        table = read_data(path)
    assert table.ill.tolist() == [0, 1]
    assert table.race.cat.categories.tolist() == ["w", "b"]
    assert table.race.tolist() == ["b", "w"]
    assert (table.age**2).tolist() == [2500, 9801]
    np.testing.assert_array_equal(read_data(path, na_values={"age": [99]}).age, [50, np.nan])
    with pytest.raises(ArgumentError, match="skip_lines= does not apply to Stata"):
        read_data(path, skip_lines=[1])


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    path = tmp_path / "cohort.parquet"
    stored = EXPECTED.assign(
        x=[Decimal("0"), Decimal("0.1"), None],
        n=EXPECTED.n.astype("Int32"),
        day=[date(2020, 1, 2), None, date(1950, 3, 4)],
    )
    stored.set_index("id").to_parquet(path)
    assert_expected(read_data(path))


def test_stray_text_in_a_typed_file(tmp_path):
    path = tmp_path / "cohort.dta"
    pd.DataFrame({"x": ["0.7", "<0.5", "2"], "g": ["1", "2", "1"]}).to_stata(path)
    with pytest.warns(IcformulaWarning, match=r"'x' looks numeric.*'<0.5' in 1 of 3 rows \(2\)"):
        assert read_data(path).x.tolist() == ["0.7", "<0.5", "2"]
    table = read_data(path, na_values="<0.5")
    np.testing.assert_array_equal(table.x, [0.7, np.nan, 2])
    assert table.g.tolist() == ["1", "2", "1"]


def test_sheet_with_a_title_and_a_margin(workbook):
    rows = [
        ["Cohort"],
        [],
        [None, "id", "x", "n", "day", "site "],
        [None, "001", 0, 1, datetime(2020, 1, 2), "Zürich"],
        [None, "002", 0.1, "NA", None, "None"],
        [],
        [None, "003", None, "0", datetime(1950, 3, 4)],
    ]
    assert_expected(read_data(workbook(cohort=rows)))


def test_numbers_in_a_sheet_need_no_decimal_mark(workbook):
    assert read_data(workbook(s=[["x"], [1.234]])).x.tolist() == [1.234]
    path = workbook(s=[["x"], [1.234], ["2,5"]])
    assert read_data(path, decimal=",").x.tolist() == [1.234, 2.5]


def test_several_sheets(workbook):
    path = workbook(first=[["x"], [1]], second=[["x"], [2]])
    with pytest.raises(FileError, match=r"2 sheets: 'first', 'second'.*table="):
        read_data(path)
    with pytest.raises(FileError, match="Did you mean 'second'"):
        read_data(path, table="secnod")
    assert read_data(path, table="second").x.tolist() == [2]


@pytest.mark.parametrize("packed", [False, True])
def test_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch, packed):
    pyarrow = pytest.importorskip("pyarrow")

    def run_out(*_, **__):
        raise pyarrow.ArrowMemoryError("malloc of size 4000000000 failed")

    content = EXPECTED.to_parquet()
    (tmp_path / "cohort").write_bytes(gzip.compress(content) if packed else content)
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", run_out)
    monkeypatch.setitem(formats._COMPRESSIONS, rb"\x1f\x8b", run_out)
    with pytest.raises(FileError, match="too large for the memory"):
        read_data(tmp_path / "cohort")


def test_uncomputed_formula_is_not_missing(workbook):
    with pytest.raises(FileError, match="B2 holds a formula"):
        read_data(workbook(s=[["a", "x"], [1, "=A2*2"]]))


@pytest.mark.parametrize(
    ("start", "package", "extra"),
    [
        (b"PAR1\x15", "pyarrow", "parquet"),
        (b"RDX3\n", "rdata", "r"),
    ],
)
def test_missing_extra(tmp_path, monkeypatch, start, package, extra):
    (tmp_path / "cohort").write_bytes(start)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(FileError, match=f"pip install {package}.*'{extra}' extra"):
        read_data(tmp_path / "cohort")
