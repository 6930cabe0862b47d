"""Bytes to text: byte-order marks, UTF-16 and legacy code pages."""

from __future__ import annotations

import codecs
from itertools import pairwise

from icformula.errors import FileError, warn

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"],
    *["gb18030", "cp932", "cp949", "cp950"],
]


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, with every line ending in a line feed."""
    encoding = _marked_encoding(content) or encoding or _unmarked_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].decode(encoding, "replace").count("\n") + 1
        raise FileError(
            f"Line {line} is not {encoding} text. Pass the right encoding=, or save the file "
            "again as UTF-8."
        ) from None
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _unmarked_encoding(content: bytes) -> str:
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(0 < byte < 9 or 13 < byte < 26 for byte in start) > len(start) / 50:
        raise FileError(
            "It is not text, nor an xlsx, Parquet, Stata, SAS or R file. Export it as CSV."
        )
    return guess_encoding(content.splitlines(), "line")


def guess_encoding(pieces: list[bytes], noun: str) -> str:
    """UTF-8 if every piece is, or else the likeliest code page, with a warning."""
    foreign = {number: piece for number, piece in enumerate(pieces, 1) if not piece.isascii()}
    invalid = [number for number, piece in foreign.items() if not _decodes(piece, "utf-8")]
    if not invalid:
        return "utf-8"
    if len(invalid) <= len(foreign) / 2:
        # No one code page reads both parts, so one level would split in two.
        raise FileError(
            f"Most of its text is UTF-8, but {noun} {invalid[0]} is not: "
            f"{foreign[invalid[0]].decode('utf-8', 'replace')[:80]!r}. Retype it, or name the "
            "file's code page, as in encoding='cp1252'."
        )
    encoding = _likeliest_code_page(b"\n".join(foreign.values()))
    if encoding is None:
        raise FileError(
            f"The text in {noun} {invalid[0]} is neither UTF-8 nor in a common code page. Pass "
            "encoding=, or save the file again as UTF-8."
        )
    warn(
        f"The file is not UTF-8 and does not name its code page. It was read as {encoding}, which "
        f"makes {noun} {invalid[0]} {foreign[invalid[0]].decode(encoding)[:80]!r}. Pass "
        f"encoding={encoding!r} if that is right, or else the right code page."
    )
    return encoding


def _likeliest_code_page(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Detectors do badly on a few accents among ASCII, which is what Western files look like.
    high = [byte > 127 for byte in sample[:20_000]]
    adjacent = sum(a and b for a, b in pairwise(high))
    if adjacent <= sum(high) / 4 and _decodes(sample, "cp1252"):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is not None:
        return best.encoding
    return next((page for page in _CODE_PAGES if _decodes(sample, page)), None)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
