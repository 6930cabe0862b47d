"""Workbooks as other programs write them: formulas with no result, and stray cells."""

import zipfile

import pytest

from icformula import FileError, read_data

PENDING = '<calcPr calcId="124519" fullCalcOnLoad="1"/>'


@pytest.fixture
def read(tmp_path):
    """Reads the table `id, x` of two rows. Each cell of x is XML that follows its address."""

    def write_and_read(cells=("><v>5</v>", "><v>6</v>"), calculation="", stray="", **options):
        header = '<c r="A1" t="s"><v>0</v></c><c r="B1" t="s"><v>2</v></c>'
        rows = f'<row r="1">{header}</row>' + "".join(
            f'<row r="{k}"><c r="A{k}"><v>{k}</v></c><c r="B{k}"{cell}</c></row>'
            for k, cell in enumerate(cells, 2)
        )
        link = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
        parts = {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": f'<Relationships><Relationship Id="rId1" Type="{link}/officeDocument" '
            'Target="xl/workbook.xml"/></Relationships>',
            "xl/_rels/workbook.xml.rels": f'<Relationships><Relationship Id="rId1" Type="{link}/'
            'worksheet" Target="worksheets/sheet1.xml"/></Relationships>',
            "xl/workbook.xml": f'<workbook xmlns:r="{link}"><sheets><sheet name="data" '
            f'sheetId="1" r:id="rId1"/></sheets>{calculation}</workbook>',
            "xl/sharedStrings.xml": '<sst><si><t>id</t></si><si><t xml:space="preserve"> </t></si>'
            "<si><t>x</t></si></sst>",
            "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}{stray}</sheetData>"
            "</worksheet>",
        }
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
            for name, text in parts.items():
                book.writestr(name, text)
        return read_data(tmp_path / "book.xlsx", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("cell", "calculation"),
    [
        ("><f>A3*2</f><v>0</v>", PENDING),  # XlsxWriter and writexl
        (' t="str"><f>A3*2</f><v>0</v>', PENDING),
        (' t="str"><f>A3*2</f>', ""),  # openxlsx
        (' s="1" t="b"><f t="shared" si="0"/>', ""),
        ("><f>A3*2</f><v/>", PENDING),  # openpyxl
    ],
)
def test_uncomputed_formulas_are_refused(read, cell, calculation):
    with pytest.raises(FileError, match="B3 holds a formula that was never computed"):
        read(["><v>5</v>", cell], calculation)
    assert read(["><v>5</v>", cell], calculation, skip_lines=[3]).x.tolist() == [5]


def test_computed_formulas_are_read(read):
    zero, six, empty = "><f>A2-2</f><v>0</v>", "><f>A3*2</f><v>6</v>", ' t="str"><f>""</f><v></v>'
    assert read([zero, zero]).x.tolist() == [0, 0]
    assert read([zero, six], PENDING).x.tolist() == [0, 6]
    assert read(["><v>0</v>", "><v>0</v>"], PENDING).x.tolist() == [0, 0]
    assert read([empty, six]).x.isna().tolist() == [True, False]


@pytest.mark.parametrize("address", [("XFD", 1048576), ("B", 1048576), ("XFD", 900)])
@pytest.mark.parametrize(
    "cell",
    [' t="s"><v>1</v></c>', ' t="inlineStr"><is><t>\u00a0</t></is></c>', ' s="1"/>', "></c>"],
)
def test_a_blank_cell_far_from_the_table(read, address, cell):
    column, row = address
    table = read(stray=f'<row r="{row}"><c r="{column}{row}"{cell}</row>')
    assert table.to_dict("list") == {"id": [2, 3], "x": [5, 6]}


@pytest.mark.parametrize("cell", [' t="s"><v>2</v>', "><v>1</v>"])
def test_a_filled_cell_far_from_the_table_is_named(read, cell):
    with pytest.raises(FileError, match=r"Cell GS1048576 is filled.*Delete it"):
        read(stray=f'<row r="1048576"><c r="GS1048576"{cell}</c></row>')
