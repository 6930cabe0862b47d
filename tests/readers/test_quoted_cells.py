"""Separators, quotation marks and backslashes inside quoted cells."""

import json

import pytest

from icformula.errors import FileError
from icformula.readers.reading import read_data

CELLS = ["MI, fatal", "a;b", "a|b", "a\tb", "a,\nb", "5'10\" tall", "5'10\"", '"a", "b"', "C:\\a\\"]
R_SCRIPT = (
    f"cells = c({json.dumps(CELLS)[1:-1]})"
    + r"""
seps = c(" ", "\t", ";", ",")
for (k in seq_along(cells)) for (s in 1:4) for (n in c(1, 4)) for (q in c("escape", "double")) {
  d = data.frame(age = c(50.5, 60, 70, 80), dx = "none", id = 1:4)
  d$dx[1:n] = cells[k]
  write.table(d, paste(k, s, n, q, sep = "-"), sep = seps[s], qmethod = q,
              dec = if (n == 4 && s != 4) "," else ".")
}
"""
)


@pytest.mark.parametrize("cell", CELLS)
def test_write_table_comes_back_whole(from_r, cell):
    files = list(from_r.glob(f"{CELLS.index(cell) + 1}-*"))
    assert len(files) == 16
    for file in files:
        table, n = read_data(file), int(file.name.split("-")[2])
        assert table["dx"].tolist() == [cell] * n + ["none"] * (4 - n), file.name
        assert table["age"].tolist() == [50.5, 60, 70, 80] and table["id"].tolist() == [1, 2, 3, 4]


def test_a_backslash_that_could_mean_two_things_is_refused(tmp_path):
    file = tmp_path / "both.txt"
    file.write_text('"id"\t"dx"\n1\t"C:\\a\\"\n2\t"10\\" tall"\n')
    with pytest.raises(FileError, match=r'line 3 .* qmethod="double"'):
        read_data(file)
    file.write_text('"id"\t"dx"\n1\t"C:\\a\\"\n2\t"10"" tall"\n')
    assert read_data(file)["dx"].tolist() == ["C:\\a\\", '10" tall']
    file.write_text('id,dx\n1,"C:\\a\\"\n2,10" tall\n')
    assert read_data(file)["dx"].tolist() == ["C:\\a\\", '10" tall']


def test_an_unquoted_comma_among_spaces_costs_no_row(tmp_path):
    file = tmp_path / "spaced.txt"
    file.write_text("id dx\n1 MI\n2 MI,fatal\n3 none\n4 none\n")
    with pytest.raises(FileError, match="pass sep=' '") as caught:
        read_data(file)
    assert "skip_lines" not in str(caught.value)
    assert read_data(file, sep=" ")["dx"].tolist() == ["MI", "MI,fatal", "none", "none"]
