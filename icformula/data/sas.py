"""SAS data sets and transport files, through pandas and around its pitfalls."""

from __future__ import annotations

import io
import re
import struct
from typing import Any

import numpy as np
import pandas as pd

from icformula.data.decoding import guess_encoding
from icformula.data.options import ReadOptions
from icformula.errors import FileError

_DATETIME_FORMAT = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|(E|B|IS)8601D[TNZ]")
_DATE_FORMAT = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|WEEKDAT[EX]|WORDDAT[EX]|MONYY|NLDATE"
    r"|EURDFD[DE]|JULIAN"
)
_NAME_BLOCKS = [struct.pack(layout, -3) for layout in ("<i", ">i", "<q", ">q")]
_CARD = 80
_NAME_RECORD = 140
# pandas decodes the transport format's zero as 16 ** -65, the least number that it can hold.
_TRANSPORT_ZERO = 16.0**-65
_VERSION_5 = {
    b"LIBV8": b"LIBRARY",
    b"MEMBV8": b"MEMBER",
    b"DSCPTV8": b"DSCRPTR",
    b"NAMSTV8": b"NAMESTR",
}


def read_sas7bdat(content: bytes, options: ReadOptions) -> pd.DataFrame:
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    class Reader(SAS7BDATReader):
        def _read_uint(self, offset: int, width: int) -> int:
            # pandas stops short of the end of each block of names. SAS leaves padding there, but
            # other writers do not, and their last column names would be cut or lost.
            value, size = super()._read_uint(offset, width), self._int_length
            if (
                width == 2
                and offset >= size
                and self._read_bytes(offset - size, size) in _NAME_BLOCKS
            ):
                return value + size + 4
            return value

    source = io.BytesIO(content)
    with Reader(source, convert_dates=False, encoding="latin-1", convert_text=False) as reader:
        frame = reader.read()
        if len(frame) != reader.row_count:
            raise FileError(
                f"It should have {reader.row_count:,} rows, but {len(frame):,} could be read. "
                "Copy or export it again."
            )
        formats = [str(column.format) for column in reader.columns]
        declared = reader.inferred_encoding
    names = [name.encode("latin-1") for name in frame.columns]
    if not all(names) or len(set(names)) < len(names):
        raise FileError("Its column names cannot be read. Export it as .xpt or CSV.")
    encoding = options.encoding or (None if declared.startswith("unknown") else declared)
    return _finish(frame, names, formats, encoding)


def read_transport(content: bytes, options: ReadOptions) -> pd.DataFrame:
    from pandas.io.sas.sas_xport import XportReader

    # pandas would read a second data set as further rows of the first.
    starts = [match.start() for match in re.finditer(re.escape(_header(b"MEMB")[:24]), content)]
    long_names = content.startswith(_header(b"LIBV8"))
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        name = content[start + 2 * _CARD + 8 :][: 32 if long_names else 8]
        members[name.decode("latin-1").strip()] = content[: starts[0]] + content[start:end]
    member = members[options.choose_table(list(members), "data set")]
    head, names, rows = _split_member(member, long_names)
    with XportReader(io.BytesIO(head + rows.ljust(_CARD)), encoding=None) as reader:
        reader.nobs = _count_rows(rows, reader.record_length)
        reader.columns = [str(position) for position in range(len(names))]
        formats = [field["nform"].decode("latin-1") for field in reader.fields]
        frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
    for name in frame.select_dtypes(float):
        frame[name] = frame[name].mask(frame[name].abs() == _TRANSPORT_ZERO, 0.0)
    return _finish(frame, names, formats, options.encoding)


def _header(kind: bytes) -> bytes:
    return b"HEADER RECORD*******" + kind.ljust(8) + b"HEADER RECORD!!!!!!!"


def _split_member(member: bytes, long_names: bool) -> tuple[bytes, list[bytes], bytes]:
    """The header in version 5, which is all that pandas reads; the column names; the rows."""
    count, first = int(member[7 * _CARD + 54 : 7 * _CARD + 58]), 8 * _CARD
    size = int(member[3 * _CARD + 75 : 3 * _CARD + 78])
    records = [member[first + size * i :][:_NAME_RECORD] for i in range(count)]
    names = [(long_names and r[88:120].strip(b" \0")) or r[8:16].strip() for r in records]
    head = member[: first + -(-count * size // _CARD) * _CARD]
    for new, old in _VERSION_5.items():
        head = head.replace(_header(new), _header(old))
    rows_start = member.index(_header(b"OBSV8" if long_names else b"OBS")) + _CARD
    return head + _header(b"OBS") + b"0" * 30 + b"  ", names, member[rows_start:]


def _count_rows(rows: bytes, length: int) -> int:
    """pandas takes any blanks near the end for padding, and so loses rows with blank text."""
    count = len(rows) // length
    if len(rows) % _CARD or rows[count * length :].strip(b" \0"):
        raise FileError("It ends in the middle of a row. Copy or export it again.")
    while count and len(rows) - (count - 1) * length < _CARD:
        if rows[(count - 1) * length : count * length].strip(b" "):
            break
        count -= 1
    return count


def _finish(
    frame: pd.DataFrame, names: list[bytes], formats: list[str], encoding: str | None
) -> pd.DataFrame:
    frame = frame.set_axis(range(len(names)), axis=1)
    text = [name for name in frame if frame[name].dtype == object]
    if encoding is None:
        values = [value for name in text for value in frame[name].dropna().unique()]
        encoding = guess_encoding([*names, *values], "text value")
    try:
        for name in text:
            frame[name] = frame[name].map(lambda raw: raw.decode(encoding), na_action="ignore")
        decoded = [name.decode(encoding) for name in names]
    except UnicodeDecodeError as error:
        raise FileError(
            f"Its text {error.object!r} is not {encoding}. Name its code page, as in "
            "encoding='cp1252'."
        ) from None
    for name, sas_format in zip(list(frame), formats, strict=True):
        if name not in text:
            frame[name] = _as_dates(frame[name], sas_format.upper().rstrip("0123456789.\0 "))
    return frame.set_axis(decoded, axis=1)


def _as_dates(column: pd.Series, sas_format: str) -> Any:
    if _DATE_FORMAT.fullmatch(sas_format):
        seconds = np.floor(column.to_numpy()) * 86_400
    elif _DATETIME_FORMAT.fullmatch(sas_format):
        seconds = column.to_numpy()
    else:
        return column
    return np.datetime64("1960-01-01") + np.round(seconds * 1000).astype("timedelta64[ms]")
