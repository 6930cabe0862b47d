"""Bytes to UTF-8 text: byte-order marks, UTF-16 and legacy code pages."""

from __future__ import annotations

import codecs
from itertools import pairwise
from typing import Any

import pandas as pd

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
_STRICT_STANDARDS = {"gb18030": "gb2312", "cp949": "euc_kr"}


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text of a file in UTF-8."""
    encoding = _marked_encoding(content) or encoding or _unmarked_utf16(content)
    if encoding == "utf-8-sig":
        content, encoding = content.removeprefix(codecs.BOM_UTF8), "utf-8"
    try:
        if encoding not in (None, "utf-8") or not (content.isascii() or _decodes(content, "utf-8")):
            encoding = encoding or guess_encoding(content.splitlines(), "line")
            content = content.decode(encoding).encode()
    except UnicodeError as error:
        line = (
            content[: getattr(error, "start", 0)].decode(str(encoding), "replace").count("\n") + 1
        )
        raise FileError(
            f"Line {line} is not {encoding} text. Pass the right encoding=, or save the file "
            "again as UTF-8."
        ) from None
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    for unwanted in (b"\0", codecs.BOM_UTF8):
        if unwanted[:1] in content:
            content = content.replace(unwanted, b"")
    return content.rstrip(b"\x1a")


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(0 < byte < 9 or 13 < byte < 26 for byte in start) > len(start) / 50:
        raise FileError(
            "It is not text, nor a workbook, nor a Parquet, Stata, SAS, SPSS or R file. Export it "
            "as CSV."
        )
    return None


def guess_encoding(pieces: list[bytes], noun: str) -> str:
    """UTF-8 if every piece is, or else the likeliest code page, with a warning."""
    foreign = {number: piece for number, piece in enumerate(pieces, 1) if not piece.isascii()}
    invalid = [number for number, piece in foreign.items() if not _decodes(piece, "utf-8")]
    if not invalid:
        return "utf-8"
    joined = b"\n".join(foreign.values())
    # Short Chinese or Korean text is often valid UTF-8 by accident. Text that really
    # mixes UTF-8 with a code page almost never fits their strict standards from end to end.
    asian = [page for page, strict in _STRICT_STANDARDS.items() if _decodes(joined, strict)]
    partly_utf8 = len(invalid) <= len(foreign) / 2
    if partly_utf8 and not asian:
        # No one code page reads both parts, so one level would split in two.
        raise FileError(
            f"Most of its text is UTF-8, but {noun} {invalid[0]} is not: "
            f"{foreign[invalid[0]].decode('utf-8', 'replace')[:80]!r}. Retype it, or name the "
            "file's code page, as in encoding='cp1252'."
        )
    if len(set(joined)) < 32:  # too few letters to tell Korean from Chinese
        asian = asian[:1]
    encoding = _likeliest_code_page(joined, asian if partly_utf8 else _CODE_PAGES)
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


def _likeliest_code_page(sample: bytes, pages: list[str]) -> str | None:
    from charset_normalizer import from_bytes

    # Detectors do badly on a few accents among ASCII, which is what Western files look like.
    high = [byte > 127 for byte in sample[:20_000]]
    adjacent = sum(a and b for a, b in pairwise(high))
    if adjacent <= sum(high) / 4 and _decodes(sample, "cp1252"):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=pages).best()
    if best is not None:
        return best.encoding
    return next((page for page in pages if _decodes(sample, page)), None)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def decode_table(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """Decode a table and its value labels, whose text was read byte for byte as Latin-1."""
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    words = [*frame, *labels, *(cell for name in text for cell in frame[name].unique())]
    words += [word for pairs in labels.values() for pair in pairs.items() for word in pair]
    raw = {w: w.encode("latin-1") for w in words if isinstance(w, str) and not w.isascii()}
    encoding = encoding or guess_encoding(list(raw.values()), "text value")
    decoded = {word: _decode_value(value, encoding) for word, value in raw.items()}

    def decode(word: Any) -> Any:
        return decoded.get(word, word)

    for name in text if decoded else []:
        frame[name] = frame[name].map(decode)
    labels = {decode(n): {decode(k): decode(v) for k, v in s.items()} for n, s in labels.items()}
    return frame.rename(columns=decode), labels


def _decode_value(value: bytes, encoding: str) -> str:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        text = decoder.decode(value)
    except UnicodeError:
        raise FileError(
            f"Its text {value[:80]!r} is not {encoding}. Name its code page, as in "
            "encoding='cp1252'."
        ) from None
    if decoder.getstate()[0]:  # SAS and SPSS cut text at a number of bytes, not of letters.
        warn(
            f"The text {value[-80:]!r} ends in the middle of a letter, and was read as "
            f"{text[-80:]!r}. If the file is not {encoding}, name its code page with encoding=."
        )
    return text
