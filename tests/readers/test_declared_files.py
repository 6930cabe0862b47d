"""What a file declares: missing codes, labels, deleted rows, code pages, R's classes, errors."""

import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from icformula import ArgumentError, FileError, IcformulaWarning, read_data

R_SCRIPT = r"""
library(survival)
d <- data.frame(x = 1:3); f <- function(x) x + 1; m <- cbind(a = c(1, NA), b = c(3, 4))
study <- list(notes = "none", waves = list(d, data.frame(x = 7:6)))
model <- lm(x ~ 1, d)
save(d, f, m, model, file = "beside.RData"); save(study, file = "list.rda")
save(f, model, file = "nothing.rda"); saveRDS(m, "matrix.rds")
source_kept <- parse(text = "function(x) for (i in x) g <- function(z = 2) z", keep.source = TRUE)
others <- list(glm = glm(x > 1 ~ 1, binomial, d), base = mean, raw = structure(raw(3), a = 1),
               package = as.environment("package:stats"), generic = getGeneric("show"),
               promise = (function(a) function() a)(1 + 1),
               compiled = compiler::cmpfun(eval(source_kept)))
last <- data.frame(g = factor(c("b", "a")), h = factor(c("u", "v")))
last$a <- last$b <- haven::labelled_spss(c(999, 22), na_values = 999)
for (name in names(others)) {
  other <- others[[name]]; suppressWarnings(save(other, last, file = paste0(name, ".RData")))
}
many <- paste0("n", 1:3000); for (name in many) assign(name, 1)
save(list = c(many, "last"), file = "many.RData")
save(list = c(many, "d"), file = "many_ascii.RData", ascii = TRUE)
numbers <- c(1e5, 100001, 1e15, 1234567890123456 + 0:1, 2^63, 1e-4, 0.1 + 0.2, -1 / 3, -0, 1e22, NA)
for (scipen in c(-3, 0, 2, 999)) {
  options(scipen = scipen, OutDec = if (scipen == 2) "," else ".")
  # as.character puts off its work, and is saved as the numbers. paste does the work at once.
  saveRDS(data.frame(later = as.character(numbers), now = paste(numbers)), paste0(scipen, ".rds"))
}
options(scipen = 0)
saveRDS(data.frame(id = as.character(1e15 + 1:3)), "ids.rds")
saveRDS(data.frame(f = addNA(c("b", NA, "a")), g = addNA(c("NA", NA, "NA"))), "na_level.rds")
clocks <- data.frame(odd_zone = .POSIXct(c(86400, NA, 0), "CEST"))
clocks$lt <- strptime(c("1959-12-31 23:59:30", NA, "2020-07-02 0:0:0"), "%F %T", "Europe/Berlin")
saveRDS(clocks, "clocks.rds")
s <- data.frame(down = 4:1, text = as.character(c(1L, NA, 3L, 100000L)))
s$right <- Surv(1:4, c(1, 0, 1, NA))
s$y <- Surv(c(1, NA, 2, 3), c(2, 5, NA, 3), type = "interval2")
s$early <- Surv(1:4, c(1, 0, 1, NA), type = "left")
saveRDS(s, "surv.rds")
spss <- data.frame(id = 1:3)
spss$bmi <- haven::labelled_spss(c(999, 22.5, -3), na_values = 999, na_range = c(-9, -1))
spss$g <- haven::labelled_spss(c(1, 9, 2), c(low = 1, high = 2, refused = 9), na_values = 9)
spss$site <- haven::labelled_spss(c("a", "zz", "b"), na_values = "zz")
saveRDS(spss, "spss.rds"); haven::write_sav(spss, "spss.sav")
sas <- data.frame(workshop = c(2, 1), gender = c("f", "m"))
attr(sas$workshop, "format.sas") <- "WORKSHOP"; attr(sas$gender, "format.sas") <- "$GENDER"
haven::write_xpt(sas, "formats.xpt", version = 8)
file.copy(system.file("examples", "iris.sas7bdat", package = "haven"), ".")
"""


def test_rows_deleted_in_sas_stay_deleted():
    path = Path(__file__).parents[3] / "shared" / "faults" / "deleted_rows.sas7bdat"
    if not path.exists():
        pytest.skip("needs ../shared/faults/deleted_rows.sas7bdat, since only SAS deletes rows")
    assert len(read_data(path)) == 32


@pytest.mark.parametrize("name", ["spss.rds", "spss.sav"])
def test_declared_missing_codes(from_r, name):
    table = read_data(from_r / name)
    assert_array_equal(table.bmi, [np.nan, 22.5, np.nan])
    assert table.g.cat.categories.tolist() == ["low", "high"]
    assert table.g.cat.codes.tolist() == [0, -1, 1]
    assert table.site.isna().tolist() == [False, True, False]


def test_spss_dates_and_text(tmp_path):
    frame = pd.DataFrame({"day": [date(1950, 3, 4)], "größe": ["Zürich"], "sex": ["f"]})
    labels = {"sex": {"f": "féminin"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    row = read_data(tmp_path / "a.sav").iloc[0].to_dict()
    assert row == {"day": pd.Timestamp(1950, 3, 4), "größe": "Zürich", "sex": "féminin"}


def test_sas_catalogue(from_r, monkeypatch):
    with pytest.raises(FileError, match=r"catalogue 'none\.sas7bcat'.*no such file"):
        read_data(from_r / "formats.xpt", catalog="none.sas7bcat")
    with pytest.raises(ArgumentError, match="catalog= does not apply to SPSS"):
        read_data(from_r / "spss.sav", catalog="none.sas7bcat")
    # Only SAS writes catalogues, so this stands in for what pyreadstat finds in one.
    meta = pyreadstat.metadata_container()
    meta.value_labels = {"WORKSHOP.": {1.0: "R", 2.0: "SAS"}, "$GENDER.": {"f": "F", "m": "M"}}
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, meta))
    table = read_data(from_r / "formats.xpt", catalog=from_r / "write.R")
    assert table.to_dict("list") == {"workshop": ["SAS", "R"], "gender": ["F", "M"]}
    with pytest.warns(IcformulaWarning, match="No column uses a format"):
        read_data(from_r / "iris.sas7bdat", catalog=from_r / "write.R")


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(("encoding", "option"), [("utf-8", None), ("cp1251", "cp1251")])
def test_text_in_old_stata_files(tmp_path, version, encoding, option):
    stored = "Київ".encode(encoding).decode("latin-1")
    frame = pd.DataFrame({"site": [stored], "g": [2]})
    settings = {"version": version, "write_index": False, "value_labels": {"g": {2: stored}}}
    frame.to_stata(tmp_path / "a.dta", **settings)
    assert read_data(tmp_path / "a.dta", encoding=option).iloc[0].tolist() == ["Київ", "Київ"]


def test_stata_file_cut_short_in_its_labels(tmp_path):
    path, labels = tmp_path / "a.dta", {"g": {1: "never", 2: "former", 3: "current"}}
    pd.DataFrame({"g": [1, 2, 3]}).to_stata(path, version=114, value_labels=labels)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(FileError, match="damaged"):
        read_data(path)


def test_labels_in_new_stata_files(tmp_path):
    settings = {"version": 118, "write_index": False, "value_labels": {"größe": {2: "Київ"}}}
    pd.DataFrame({"größe": [2]}).to_stata(tmp_path / "a.dta", **settings)
    assert read_data(tmp_path / "a.dta").to_dict("list") == {"größe": ["Київ"]}


def test_r_tables_are_found_wherever_they_are(from_r):
    assert read_data(from_r / "beside.RData").x.tolist() == [1, 2, 3]
    for table in read_data(from_r / "beside.RData", table="m"), read_data(from_r / "matrix.rds"):
        assert list(table) == ["a", "b"]
        assert_array_equal(table, [[1, 3], [np.nan, 4]])
    with pytest.raises(FileError, match=r"'study\$waves\[\[1\]\]', .*table="):
        read_data(from_r / "list.rda")
    assert read_data(from_r / "list.rda", table="study$waves[[2]]").x.tolist() == [7, 6]
    with pytest.raises(FileError, match=r"but f \(function\), model \(lm\)"):
        read_data(from_r / "nothing.rda")


@pytest.mark.parametrize(
    "other", ["glm", "base", "raw", "package", "generic", "promise", "compiled", "many"]
)
def test_r_table_after_awkward_objects(from_r, other):
    table = read_data(from_r / f"{other}.RData")
    assert table[["g", "h"]].to_dict("list") == {"g": ["b", "a"], "h": ["u", "v"]}
    assert_array_equal(table[["a", "b"]], [[np.nan, np.nan], [22, 22]])


def test_workspace_too_long_for_the_ascii_parser(from_r):
    with pytest.raises(FileError, match=r"too many for a file saved with ascii=TRUE.*saveRDS"):
        read_data(from_r / "many_ascii.RData")


@pytest.mark.parametrize("scipen", [-3, 0, 2, 999])
def test_numbers_made_text_are_spelt_as_in_r(from_r, scipen):
    table = read_data(from_r / f"{scipen}.rds", text_columns=["later", "now"])
    # Versions of R differ on the 16th digit and beyond.
    short = table.drop(index=[3, 4, 5])
    assert short.later.fillna("NA").tolist() == short.now.tolist()
    assert table.later[3:5].tolist() == ["1234567890123456", "1234567890123457"]


def test_long_identifiers_made_text_stay_distinct(from_r):
    assert read_data(from_r / "ids.rds").id.tolist() == [str(10**15 + k) for k in (1, 2, 3)]


def test_na_as_a_level_is_not_missing(from_r):
    table = read_data(from_r / "na_level.rds")
    assert table.to_dict("list") == {"f": ["b", "NA", "a"], "g": ["NA", "<NA>", "NA"]}
    assert table.f.cat.categories.tolist() == ["a", "b", "NA"]
    assert read_data(from_r / "na_level.rds", na_values="NA").f.isna().sum() == 1


@pytest.mark.parametrize("blank", ["", " "])
@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_a_blank_label_leaves_the_code(tmp_path, kind, blank):
    frame, path = pd.DataFrame({"pain": [1, 2, 3], "age": [50, 60, 99]}), tmp_path / "cohort"
    labels = {"pain": {1: "mild", 2: blank, 3: "severe"}, "age": {99: blank}}
    getattr(pyreadstat, f"write_{kind}")(frame, path, variable_value_labels=labels)
    assert read_data(path).to_dict("list") == {"pain": ["mild", "2", "severe"], "age": [50, 60, 99]}


@pytest.mark.parametrize("code", [99.9, "99.9", 1e30, 99999999])
@pytest.mark.parametrize("kind", ["stata", "parquet"])
def test_missing_codes_in_single_precision(tmp_path, kind, code):
    frame = pd.DataFrame({"bmi": np.float32([code, 21.5, np.nan]), "exact": [1e8, 99.900001, 1]})
    getattr(frame, f"to_{kind}")(tmp_path / "cohort")
    table = read_data(tmp_path / "cohort", na_values=[code])
    assert_array_equal(table.bmi, [np.nan, 21.5, np.nan])
    assert table.exact.notna().all()


@pytest.mark.parametrize(
    ("form", "count", "expected"),
    [
        ("%td", 21915, "2020-01-01"),
        ("%-tdDD/NN/CCYY", -1, "1959-12-31"),
        ("%-d", 366, "1961-01-01"),
        ("%-tc", 1893499200500, "2020-01-01 12:00:00.5"),
        ("%tC", 1893499227000, "2020-01-01 12:00"),  # after all 27 leap seconds
        ("%tC", 394415999000, "1972-06-30 23:59:59"),  # before the first
        ("%-tC", 394416001000, "1972-07-01"),
        ("%-tw", 53, "1961-01-08"),
        ("%tm", -1, "1959-12-01"),
        ("%-tq", 5, "1961-04-01"),
        ("%th", 3, "1961-07-01"),
        ("%ty", 2020, "2020-01-01"),
    ],
)
def test_stata_dates(tmp_path, form, count, expected):
    frame = pd.DataFrame({"x": [1.0, 2.0], "seen": [count, np.nan]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"seen": form})
    assert read_data(tmp_path / "a.dta").seen.tolist() == [pd.Timestamp(expected), pd.NaT]


def test_r_times_from_strptime_or_in_an_unknown_zone(from_r):
    table = read_data(from_r / "clocks.rds")
    assert table["lt"].tolist() == [
        pd.Timestamp("1959-12-31 23:59:30"),
        pd.NaT,
        pd.Timestamp("2020-07-02"),
    ]
    assert table.odd_zone[0] == pd.Timestamp("1970-01-02", tz="UTC")


def test_surv_columns_and_compact_vectors(from_r):
    table = read_data(from_r / "surv.rds")
    assert table.down.tolist() == [4, 3, 2, 1]
    assert table.text.fillna("").tolist() == ["1", "", "3", "100000"]
    assert_array_equal(table[["right_time", "right_status"]].T, [[1, 2, 3, 4], [1, 0, 1, np.nan]])
    assert_array_equal(table[["y_L", "y_R"]].T, [[1, 0, 2, 3], [2, 5, np.inf, 3]])
    assert_array_equal(table[["early_L", "early_R"]].T, [[1, 0, 3, np.nan], [1, 2, 3, np.nan]])


def test_error_in_a_workbook_is_not_missing(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["note", "x"], ["a\nb", 1.5], ["c", "#DIV/0!"], ["d", 2]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(IcformulaWarning, match=r"'#DIV/0!' in 1 of 3 rows \(3\)"):
        read_data(tmp_path / "a.xlsx")
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:-99])
    with pytest.raises(FileError, match="workbook, but cut short"):
        read_data(tmp_path / "cut.xlsx")


def write_ods(path, last):
    cells = [
        'office:value-type="string"><text:p>x</text:p>',
        'office:value-type="float" office:value="1.5">',
        last,
    ]
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}</table:table-cell></table:table-row>"
        for cell in cells
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="s">{rows}</table:table>')
    return path


def test_open_document_sheet(tmp_path):
    path = tmp_path / "a.ods"
    write_ods(path, 'office:value-type="float" office:value="2">')
    assert read_data(path).x.tolist() == [1.5, 2]
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error">'
    with pytest.warns(IcformulaWarning, match="'#N/A' in 1 of 2 rows"):
        read_data(write_ods(path, error + "<text:p>#N/A</text:p>"))
    space = 'office:value-type="string" calcext:value-type="string"><text:p><text:s/></text:p>'
    far = f'table:number-columns-repeated="9000"/><table:table-cell {space}'
    assert read_data(write_ods(path, far)).x.tolist() == [1.5]
    with pytest.raises(FileError, match="A3 holds a formula"):
        read_data(write_ods(path, 'table:formula="of:=1+1">'))


def test_threads_agree_and_leave_the_warning_filters_alone(from_r, tmp_path):
    (tmp_path / "a.csv").write_text("g,x\na,1.5\nb,2\n")
    ods = write_ods(tmp_path / "a.ods", 'office:value-type="float" office:value="2">')
    paths = [from_r / name for name in ["spss.rds", "spss.sav", "iris.sas7bdat", "beside.RData"]]
    paths += [tmp_path / "a.csv", ods]
    alone = [read_data(path) for path in paths]
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(read_data, paths * 8))
    assert all(one.equals(other) for one, other in zip(alone * 8, together, strict=True))
    assert warnings.filters == before
