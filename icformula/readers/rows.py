"""Where the rows of delimited text start and end, found without looking at single cells."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from icformula.errors import FileError
from icformula.readers.formats import PlainFile

QUOTED = r'"[^"]*+(?:""[^"]*+)*+"?'
WINDOW = 1 << 19  # bytes examined at a time, few enough to stay in the processor's cache
_NEWLINE, _QUOTE = b'\n"'


@dataclass(frozen=True)
class Rows:
    """Rows of UTF-8 text. Each has a span of bytes, a count of cells and a number for messages."""

    content: bytes
    sep: str
    noun: str
    starts: NDArray[np.intp]
    ends: NDArray[np.intp]
    widths: NDArray[np.int32]
    numbers: NDArray[np.int32]
    first_bytes: NDArray[np.uint8]
    file: PlainFile | None = None  # if it holds this very text

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: slice | NDArray[np.bool_]) -> Rows:
        fields = ["starts", "ends", "widths", "numbers", "first_bytes"]
        return replace(self, **{name: getattr(self, name)[chosen] for name in fields})

    def line(self, row: int) -> str:
        return self.content[self.starts[row] : self.ends[row] - 1].decode()

    def cells(self, row: int) -> list[str]:
        line, sep = self.line(row), re.escape(self.sep)
        if '"' not in line:
            return line.split(self.sep)
        parts = re.findall(rf" *+({QUOTED})?([^{sep}]*){sep}", line + self.sep)
        return [quoted[1:-1].replace('""', '"') + rest for quoted, rest in parts]

    @cached_property
    def sample(self) -> list[list[str]]:
        """The cells of the first 500 rows, or of fewer if the rows are very long."""
        widths = self.widths[:500]
        titles = int((widths < widths.max() / 2).sum())  # these must stay a minority
        count = max(20, 50_000 // int(widths.max()), 5 * titles)
        return [self.cells(row) for row in range(min(len(self), 500, count))]

    def blocks(self, height: int) -> list[Rows]:
        return [self[first : first + height] for first in range(0, len(self), height)]

    def text(self, prefix: bytes) -> bytes:
        """The bytes of these rows, without whatever lies between them."""
        gaps = np.flatnonzero(self.starts[1:] != self.ends[:-1])
        spans = zip(self.starts[[0, *gaps + 1]], self.ends[[*gaps, -1]], strict=True)
        return b"".join([prefix, *(memoryview(self.content)[start:end] for start, end in spans)])

    def without_blanks(self) -> Rows:
        """A visible character near its start shows that a row is not blank."""

        def is_unclear(byte: NDArray[np.uint8]) -> NDArray[np.bool_]:
            return (byte <= _QUOTE) | (byte > ord("~")) | (byte == ord(self.sep))

        data = np.frombuffer(self.content, np.uint8)
        maybe_blank = np.flatnonzero(is_unclear(self.first_bytes))
        for offset in range(1, 12):
            at = np.minimum(self.starts[maybe_blank] + offset, self.ends[maybe_blank] - 1)
            maybe_blank = maybe_blank[is_unclear(data.take(at))]
        kept = np.ones(len(self), dtype=bool)
        kept[maybe_blank] = [bool("".join(self.cells(row)).strip()) for row in maybe_blank.tolist()]
        return self if kept.all() else self[kept]


def find_rows(content: bytes, sep: str, noun: str) -> Rows:
    """Every row of text that ends in a line feed, numbered by the line on which it starts."""
    # Once Linux's allocator has freed a large array, it reuses the memory of smaller ones.
    # Without this, fetching fresh memory for each window takes longer than the work.
    np.empty(16 * WINDOW, np.uint8)
    parts, start, lines, size = [], 0, 0, WINDOW
    while start < len(content):
        window = content[start : start + size]
        data = np.frombuffer(window, np.uint8)
        breaks, cell_ends = np.flatnonzero(data == _NEWLINE), find_cell_ends(window, sep)
        closing = np.flatnonzero(cell_ends.take(breaks))  # the line breaks that end a row
        if len(closing):
            edges = np.append(0, breaks.take(closing) + 1)
            widths = np.diff(count_before(cell_ends, edges)).astype(np.int32)
            numbers = np.append(1, closing[:-1] + 2).astype(np.int32) + lines
            parts.append((start + edges[1:], widths, numbers, data.take(edges[:-1])))
            start, lines, size = start + edges[-1], lines + int(closing[-1]) + 1, WINDOW
        elif start + size < len(content):
            size *= 4
        else:
            raise unclosed_quote(lines + 1)
    ends, widths, numbers, first_bytes = map(np.concatenate, zip(*parts, strict=True))
    return Rows(content, sep, noun, np.append(0, ends[:-1]), ends, widths, numbers, first_bytes)


def count_before(marked: NDArray[np.bool_], positions: NDArray[np.intp]) -> NDArray[np.intp]:
    """How many bytes are marked before each position."""
    words, at = _as_bits(marked), positions >> 6
    through = np.cumsum(np.bitwise_count(words), dtype=np.intp).take(at)
    return through - np.bitwise_count(words.take(at) >> (positions & 63).astype(np.uint64))


def _odd_so_far(marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The same as `np.cumsum(marked) % 2 == 1`."""
    words = _as_bits(marked)
    for shift in (1, 2, 4, 8, 16, 32):
        words = words ^ (words << np.uint64(shift))
    starts_odd = np.append(False, np.logical_xor.accumulate(words[:-1] >> 63 == 1))
    words = np.where(starts_odd, ~words, words).astype("<u8")
    return np.unpackbits(words.view(np.uint8), count=len(marked), bitorder="little").view(bool)


def _as_bits(marked: NDArray[np.bool_]) -> NDArray[np.uint64]:
    """64 marks in each number, since NumPy counts them many times faster so."""
    bits = np.packbits(marked, bitorder="little").tobytes()
    return np.frombuffer(bits + bytes(16 - len(bits) % 8), "<u8")


def find_cell_ends(text: bytes, sep: str) -> NDArray[np.bool_]:
    """Which bytes are separators or line feeds outside quotation marks."""
    data = np.frombuffer(text, np.uint8)
    ends = (data == ord(sep)) | (data == _NEWLINE)
    if b'"' not in text:
        return ends
    quotes = data == _QUOTE
    inside = _odd_so_far(quotes)
    if ((quotes & inside)[1:] & ~(ends | quotes)[:-1]).any():
        # A mark in the middle of a cell, as in 5'10", opens nothing.
        inside[:] = False
        for cell in re.finditer(rf"(?<![^{re.escape(sep)}\n]) *+{QUOTED}".encode(), text):
            inside[cell.start() : cell.end()] = True
    return ends & ~inside


def unclosed_quote(line: int) -> FileError:
    return FileError(
        f"A quotation mark on line {line} is never closed, and would swallow the rows below it. "
        f"Correct the line, or leave it out with skip_lines=[{line}]."
    )
