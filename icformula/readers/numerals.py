"""Numbers as people write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from icformula.errors import FileError

_OTHER_MARK = {".": ",", ",": "."}
_GROUPERS = " '\u2019"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_PLAIN_FORMS = {
    **_INVISIBLE,
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), " "),
}


def _number_pattern(mark: str) -> re.Pattern[str]:
    point, grouper = re.escape(mark), f"[{_OTHER_MARK[mark]}{_GROUPERS}]"
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}({grouper})\d{{3}}(?:\1\d{{3}})*(?:{point}\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{plain}|{grouped}|(?ai:inf|infinity)|\u221e)")


NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_TO_PYTHON: dict[str, dict[int, str | None]] = {
    mark: {
        **dict.fromkeys(map(ord, other + _GROUPERS)),
        **{ord(mark): ".", 0x2212: "-", 0x221E: "inf"},
    }
    for mark, other in _OTHER_MARK.items()
}


def tidy(cell: str) -> str:
    """Trim a cell, and spell alike what looks alike, so that one level does not become two."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_PLAIN_FORMS)).strip()


def is_number(cell: str) -> bool:
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def may_be_thousands(cell: str) -> bool:
    """As 1.116 and 1,116 may."""
    return bool(_EITHER_WAY.fullmatch(cell))


def parse_numbers(cells: Sequence[str], mark: str) -> list[float]:
    # Python's float is correctly rounded, which pandas' default parser is not.
    joined = "\n".join(cells).translate(_TO_PYTHON[mark])
    return list(map(float, joined.split("\n"))) if cells else []


def fitting_marks(cells: Collection[str]) -> str:
    """The decimal marks under which every cell is a number."""
    return "".join(mark for mark, number in NUMBER.items() if all(map(number.fullmatch, cells)))


class UnclearMarkError(FileError):
    """The decimal mark is unclear. The caller knows where the cell is, and words the error."""

    def __init__(self, column: str, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.column, self.cell, self.problem = column, cell, problem


def find_decimal_mark(
    columns: Mapping[str, Sequence[str]], marks: Mapping[str, str], expects_point: bool
) -> str:
    """The file's one decimal mark, given each numeric column's cells and fitting marks."""
    proofs = {}
    for name, cells in columns.items():
        if len(marks[name]) == 1 and marks[name] not in proofs:
            other = NUMBER[_OTHER_MARK[marks[name]]]
            proofs[marks[name]] = name, next(cell for cell in cells if not other.fullmatch(cell))
    if len(proofs) == 2:
        name, cell = proofs["."]
        raise UnclearMarkError(
            *proofs[","], f"suggests a decimal comma, while '{cell}' in '{name}' suggests a point"
        )
    mark = next(iter(proofs), "." if expects_point else "")
    for name, cells in columns.items():
        # 1,234 passes for a thousand only beside the likes of 1,234.5 or 1,234,567.
        unclear_marks = _OTHER_MARK.get(mark, ".,")
        marked = [
            cell
            for sign in unclear_marks
            if sign in "".join(cells)
            for cell in cells
            if sign in cell
        ]
        if marked and all(map(_EITHER_WAY.fullmatch, marked)):
            small, large = marked[0].replace(",", "."), re.sub("[.,]", "", marked[0])
            raise UnclearMarkError(name, marked[0], f"could mean {small} or {large}")
    return mark or "."
