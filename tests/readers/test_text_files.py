import gzip
import io
import random
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from icformula.errors import ArgumentError, FileError, IcformulaError, IcformulaWarning
from icformula.readers.parsers import _ROUNDING
from icformula.readers.reading import read_data

CLEAN = "id,L,R,site,n\n007,0.5,Inf,Zürich,3\n008,1.25,2.5,None,4\n009,NA,1e-12,Genève,5\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "008", "009"],
        "L": [0.5, 1.25, np.nan],
        "R": [np.inf, 2.5, 1e-12],
        "site": ["Zürich", "None", "Genève"],
        "n": [3, 4, 5],
    }
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "cohort.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **options)

    return write_and_read


ORDINARY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Cohort export, final\nExported,2024-01-02\n\n" + CLEAN,
    "padded title": "Cohort,,,,\n,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n  \n,,,,\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "sas missing": CLEAN.replace("NA", "."),
    "stata missing": CLEAN.replace("NA", ".b"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_file_equals_clean_one(read, name):
    assert_frame_equal(read(ORDINARY[name]), EXPECTED, check_exact=True)


def test_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(IcformulaWarning, match="line 2 .*Zürich.*encoding='cp1252'"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("g,x\n\u0436,1\n".encode("cp1251"), encoding="cp1251").g[0] == "\u0436"


@pytest.mark.parametrize(
    ("content", "message", "cure", "expected"),
    [
        ("a;x\nu;1.234\n", "column 'x', line 2, .* 1.234 or 1234", {"decimal": "."}, [1.234]),
        ("a;x\nu;1.234\n", "decimal=", {"decimal": ","}, [1234]),
        ('a,x\n0.5,"1,234"\n', "1.234 or 1234", {"decimal": "."}, [1234]),
        ('a,x\nu,0.5\nv,"1,234"\n', "line 3", {"decimal": "."}, [0.5, 1234]),
        ("a;x\n1.5;2,5\n", "comma.*point", {"text_columns": "a"}, [2.5]),
        ("a, m;x\n1,5;2\n", "sep=';'", {"sep": ";"}, [2]),
        ("a,x\n1,2\n3\n5,6\n", r"line 3 has 1.*skip_lines=\[3\]", {"skip_lines": [3]}, [2, 6]),
        ("a,x\n1,2\n3,4,\n5,6\n", "line 3 has 3", {"skip_lines": [3]}, [2, 6]),
        ("a,x\nb,c\nd,e\nf,g\nh,i,j,k\n", "line 5 has 4", {"skip_lines": [5]}, list("ceg")),
        ("a,a\n1,2\n", r"name 'a' in line 1.*names=\{2:", {"names": {2: "x"}}, [2]),
        ("a,,b\n1,2,3\n", "Column 2 holds data but has no name", {"names": {2: "x"}}, [2]),
        ("1,2\n3,4\n", "looks like data", {"names": ["a", "x"]}, [2, 4]),
        ("2019,x\n3,4\n", r"names=\{\}", {"names": {}}, [4]),
        ("a,x\n1,2\na,x\n3,4\n", r"again.*skip_lines=\[3\]", {"skip_lines": [3]}, [2, 4]),
        ('x,a\n1,"u\n2,v\n3,w\n', "line 2 is never closed", {"skip_lines": [2]}, [2, 3]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, cure, expected):
    with pytest.raises(FileError, match=message):
        read(content)
    assert read(content, **cure).x.tolist() == expected


def test_decimal_mark_is_learnt_from_the_file(read):
    assert read("a;x\n0,5;1,234\n").x[0] == 1.234
    assert read("a,x\nu,1.234\n").x[0] == 1.234
    assert read("a;x\nu;1.234\nv;1.234,5\nw;\u22122\u202f000\n").x.tolist() == [1234, 1234.5, -2000]


@pytest.mark.parametrize("stray", ["<0.5", "n/a", "#DIV/0!", "None", "1,5"])
def test_stray_text_is_kept_and_reported(read, stray):
    content = f"a;x\nu;0.7\nv;{stray}\nw;2\n"
    with pytest.warns(IcformulaWarning, match=r"'x' looks numeric.*1 of 3 lines \(3\)") as caught:
        assert read(content).x.tolist() == ["0.7", stray, "2"]
    assert ("na_values" in str(caught[0].message)) == (stray != "<0.5")  # which is not missing
    np.testing.assert_array_equal(read(content, na_values=[stray]).x, [0.7, np.nan, 2])
    assert read(content, text_columns=["x"]).x[1] == stray


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,x\nu,0\nu,1\n" + "u,n/a\n" * 20, "'n/a' in 20 of 22"),
        ("a,x\nu,5%\nv,7%\n", "'5%', '7%'"),
        ("a,x\nmale,1\nMale,2\n", r"both 'male' and, in 1 of 2 lines \(3\), 'Male'"),
        ("a,x\nu,1\nv,2\nTotal,3\n", r"summary.*skip_lines=\[4\]"),
        ('a,x\n"u,1\nv",2\n', "Lines 2 to 3 were read as one row"),
        ("a,x\nu,1/13/24\n", "no century"),
        ("a,x\nu,2024-01-02\nv,13/01/2024\n", "written unlike"),
        ("a,x\nu,01/13/2024\nv,13/01/2024\n", "no date in the order"),
        ("a,x\nu,2024-01-02\nv,unknown\n", "'unknown' in column 'x', line 3"),
    ],
)
def test_doubtful_content_warns(read, content, message):
    with pytest.warns(IcformulaWarning, match=message):
        read(content)


def test_missing_codes_match_by_value_and_column(read):
    table = read("a,x\n-99,-99.0\n1,2\n", na_values={"x": [-99]})
    assert table.a.tolist() == [-99, 1]
    np.testing.assert_array_equal(table.x, [np.nan, 2])


def test_text_and_booleans(read):
    table = read(
        'id,region,ok,maybe,note\n12345678901234567890,NA,TRUE,true,"a, b\nc"\n1,EU,False,,\n',
        text_columns="region",
    )
    assert table.iloc[0].tolist() == ["12345678901234567890", "NA", True, True, "a, b\nc"]
    assert table.ok.dtype == bool
    assert table.maybe.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "content", ['"","x","y"\n"1",5,7\n"2",6,8\n', '"x" "y"\n"1" 5 7\n"2" 6 8\n']
)
def test_r_row_names(read, content):
    table = read(content)
    assert table.to_dict("list") == {"row_name": [1, 2], "x": [5, 6], "y": [7, 8]}


def test_a_table_as_pandas_and_r_print_it(read):
    frame = pd.DataFrame({"x": np.arange(12) + 0.25, "site": ["a", "bb"] * 6})
    assert_frame_equal(read(frame.to_string()), frame.reset_index(names="row_name"))
    assert read("  x y\n1 5 7\n2 6 8\n").y.tolist() == [7, 8]


@pytest.mark.parametrize("sep", [" ", "\t", ";"])
def test_unquoted_row_numbers_need_a_name(read, sep):
    content = "x y\n1 5 a\n2 6 b\n".replace(" ", sep)
    with pytest.raises(FileError, match="add a name for that to line 1"):
        read(content)
    assert read(f"row{sep}{content}").x.tolist() == [5, 6]


@pytest.mark.parametrize("title", ["", "Cohort\n"])
@pytest.mark.parametrize("other", ["basic", "Site B"])
def test_a_space_inside_an_aligned_cell_needs_quotation_marks(read, title, other):
    content = f"{title}   id    site  years\n10001  Site A   10.5\n10002  {other}   3.25\n"
    with pytest.raises(FileError, match=r"line \d has \d.*quotation marks around a cell"):
        read(content)
    cured = read(content.replace("Site A", '"Site A"').replace("Site B", '"Site B"'))
    assert cured.to_dict("list") == {
        "id": [10001, 10002],
        "site": ["Site A", other],
        "years": [10.5, 3.25],
    }


@pytest.mark.parametrize("title", ["", "Cohort\n"])
@pytest.mark.parametrize("mark", [".", ","])
def test_aligned_table_with_a_title_or_decimal_commas(read, title, mark):
    content = f"{title}id    L    R\n 1  0.5  1.5\n 2  2.5  3.5\n".replace(".", mark)
    assert read(content).to_dict("list") == {"id": [1, 2], "L": [0.5, 2.5], "R": [1.5, 3.5]}


def test_commas_between_digits_can_still_be_separators(read):
    assert read("wave 1,90,4\nwave 2,85,5\n", names=["a", "b", "x"]).x.tolist() == [4, 5]


@pytest.mark.parametrize(
    "content",
    [
        "marker\nIL 6\nTNF alpha\n",
        "day\n31 Jan 2020\n1 Feb 2020\n",
        "blood pressure\n120\n130\n",
        '"site name"\n"Site A"\n"Site B"\n',
    ],
)
def test_one_column_with_spaces_stays_one(read, content):
    assert read(content).shape == (2, 1)


@pytest.mark.parametrize(
    "day",
    ["2024-01-31", "2024/1/31", "31.01.2024", "1/31/2024 12:00 AM", "31JAN2024", "Jan 31, 2024"],
)
def test_dates(read, day):
    column = read(f"a;day\nu;{day}\nv;\n").day
    assert column[0] == pd.Timestamp(2024, 1, 31)
    assert column[1] is pd.NaT


def test_day_and_month_are_not_guessed(read):
    content = "a,day\nu,01/02/2024\n"
    with pytest.raises(FileError, match=r"line 2, could be 2024-02-01 or 2024-01-02.*date_order"):
        read(content)
    assert read(content, date_order="dmy").day[0].month == 2
    assert read(content, date_order="mdy").day[0].month == 1
    assert read(content + "v,13/02/2024\n").day[0].month == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,x\n", "no rows"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0", "damaged or password-protected workbook"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (CLEAN.encode() + "010,1,2,Zürich,3\n".encode("cp1252"), "UTF-8, but line 5"),
    ],
    ids=range(6),
)
def test_unreadable_file(read, content, message):
    with pytest.raises(FileError, match=f"cohort.csv.*{message}"):
        read(content)


def test_wrong_path(read, tmp_path):
    read(CLEAN)
    with pytest.raises(FileError, match=r"Did you mean 'cohort\.csv'"):
        read_data(tmp_path / "cohrot.csv")
    with pytest.raises(FileError, match="names a file"):
        read_data(tmp_path)


@pytest.mark.parametrize(
    "option",
    [
        {"table": "Sheet1"},
        {"encoding": "ansi-ish"},
        {"sep": "tab"},
        {"decimal": "comma"},
        {"date_order": "uk"},
        {"skip_lines": 2},
        {"skip_lines": [0]},
        {"names": {9: "x"}},
        {"na_values": {"sight": [9]}},
        {"text_columns": ["sight"]},
    ],
)
def test_bad_option(read, option):
    with pytest.raises(ArgumentError, match=next(iter(option))):
        read(CLEAN, **option)


@pytest.mark.parametrize("seed", range(20))
def test_any_floats_round_trip_exactly(read, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(30, 3)) * 10.0 ** rng.integers(-30, 30, (30, 3)))
    table = table.set_axis(list("abc"), axis=1).mask(rng.random((30, 3)) < 0.2).assign(n=range(30))
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][seed % 4]
    text = table.to_csv(index=False, sep=sep, decimal=decimal, na_rep=["", "NA", "."][seed % 3])
    assert_frame_equal(read(text), table, check_exact=True)


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
def test_damage_never_loses_a_row_or_escapes_as_another_error(read):
    rng = random.Random(0)
    for _ in range(300):
        header, rows = CLEAN.encode().split(b"\n", 1)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(rows))
            rows = rows[:at] + bytes([rng.choice(b",;\t\n .-/e0x\xe9")]) + rows[at + 1 :]
        try:
            table = read(header + b"\n" + rows)
        except IcformulaError:
            continue
        assert len(table) == sum(bool(row.strip(b", \t")) for row in rows.splitlines())


def test_reference_data_match_pandas():
    paths = sorted((Path(__file__).parents[3] / "shared" / "data").glob("*.csv"))
    if not paths:
        pytest.skip("the reference data in ../shared/data are absent")
    for path in paths:
        # Before version 3.1, pandas rounds correctly only when it is asked to.
        assert_frame_equal(read_data(path), pd.read_csv(path, **_ROUNDING), rtol=1e-14, atol=0)


def zipped(**files):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as target:
        for name, text in files.items():
            target.writestr(name, text)
    return archive.getvalue()


def test_zip_archive(read):
    assert_frame_equal(read(zipped(**{"a/cohort.csv": CLEAN, "__MACOSX/._a": "\0"})), EXPECTED)
    both = zipped(first=CLEAN, second="x\n2\n")
    with pytest.raises(FileError, match=r"2 files: 'first', 'second'.*table="):
        read(both)
    assert read(both, table="second").x.tolist() == [2]
    with pytest.raises(FileError, match="zip archive, but cut short"):
        read(both[:-30])


@pytest.mark.parametrize(
    ("last", "expected"),
    [("007", "007"), ('" 07"', "07"), ("12345678901234567", "12345678901234567"), ("1.5", 1.5)],
)
def test_last_of_many_rows_decides_the_type(read, last, expected):
    column = read("a,x\n" + ("u" * 500 + ",1\n") * 6000 + f"v,{last}\n").x
    assert (len(column), column.iloc[-1]) == (6001, expected)
    assert column[0] == ("1" if isinstance(expected, str) else 1)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("v;1.234", "line 602, could mean"),
        ("v", "line 602 has 1"),
        ("a;x", "again on line 602"),
        ('"v;2', "line 602 is never closed"),
    ],
)
def test_checks_reach_beyond_the_first_rows(read, last, message):
    with pytest.raises(FileError, match=message):
        read("a;x\n" + "u;1\n" * 600 + last + "\n")


def test_late_cells_settle_the_decimal_mark(read):
    start = "a;x\n" + "1;1\n" * 600
    assert read(start + "1.234;0,5\n1.234,5;1\n").a.tolist()[-2:] == [1234, 1234.5]
    assert read("a;x\n" + "0,5;1\n" * 600 + "1;1.234,5\n1;1.234\n").x.iloc[-1] == 1234
    with pytest.warns(IcformulaWarning, match=r"'TRUE' in 1 of 601 lines \(602\)"):
        read(start + "1;TRUE\n")


def test_very_long_lines_and_cells(read):
    header = ";".join(f"marker_number_{k}" for k in range(7000))
    table = read(header + ("\n" + ";".join(["0,123456789012345"] * 7000)) * 3)
    assert table.shape == (3, 7000)
    assert (table.to_numpy() == 0.123456789012345).all()
    note = 'a "b", c\n' * 80_000 + "d"
    table = read('x,note,y\n1,"' + note.replace('"', '""') + '",2\n3,5\'10",4\n')
    assert table.to_dict("list") == {"x": [1, 3], "note": [note, "5'10\""], "y": [2, 4]}


def test_many_comments_above_a_wide_table(read):
    header = "\t".join(f"m{k}" for k in range(3000))
    table = read("# a note, a date\n" * 25 + header + ("\n" + "\t".join(["1"] * 3000)) * 30)
    assert table.shape == (30, 3000)


def test_separator_outside_ascii(read):
    assert read('a§x\n"u§v"§2\n', sep="§").to_dict("list") == {"a": ["u§v"], "x": [2]}


@pytest.mark.parametrize("words", [["男", "女"], ["女", "女", "男"], ["北京", "上海"]])
def test_short_chinese_text(read, words):
    content = "x,g\n" + "".join(f"1,{word}\n" for word in words)
    with pytest.warns(IcformulaWarning, match="gb18030"):
        assert read(content.encode("gbk")).g.tolist() == words


@pytest.mark.parametrize("rows_before", [0, 60_000])
@pytest.mark.parametrize("ids", [["123456789012345678", "-9"], ["-123456789012345679", "5"]])
def test_long_ids_with_a_sign_keep_their_digits(read, ids, rows_before):
    cells = ["1"] * rows_before + ids
    table = read("id,site\n" + "".join(f"{cell},the northern clinic\n" for cell in cells))
    assert table.id.tolist() == cells


def test_repeated_header_with_padded_cells(read):
    with pytest.raises(FileError, match=r"header comes again.*skip_lines=\[3\]"):
        read("a , b \n1 , 2 \na , b \n3 , 4 \n")


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_tar_archive_is_not_taken_for_text(read, form):
    packed, member = io.BytesIO(), tarfile.TarInfo("cohort.csv")
    member.size = len(CLEAN.encode())
    with tarfile.open(fileobj=packed, mode="w:gz", format=form) as archive:
        archive.addfile(member, io.BytesIO(CLEAN.encode()))
    with pytest.raises(FileError, match="tar archive"):
        read(packed.getvalue())
