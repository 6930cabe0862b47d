"""Stata, SAS and SPSS files, through pyreadstat.

Notes
-----
Text is read byte for byte, and then decoded by Python. pyreadstat's own decoding knows fewer code
pages, and in Vietnamese it moves the last letter of each value to the next value.
"""

from __future__ import annotations

import codecs
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from icformula.errors import FileError, warn
from icformula.readers.decoding import decode_table
from icformula.readers.formats import load
from icformula.readers.options import ReadOptions
from icformula.readers.typed import apply_labels, as_dates, months_as_dates, refuse_repeated_names

_Labels = dict[str, dict[Any, str]]

# pyreadstat converts only some of these formats, and takes DTDATE's seconds for days.
_SAS_SECONDS = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|(E|B|IS)8601D[TNZ]")
_SAS_DAYS = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|WEEKDAT[EX]|WORDDAT[EX]|MONYY|NLDATE"
    r"|EURDFD[DE]|JULIAN"
)
_SPSS_SECONDS = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
# The months that followed a leap second. Stata's %tC counts these seconds, and %tc does not.
_LEAP_SECONDS = sorted(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)
_CODE_PAGE = 70  # the byte of a SAS header that names the code page, or is 0
_CARD = 80  # a transport file is made of cards of this many bytes


def read_stata(content: bytes, options: ReadOptions) -> pd.DataFrame:
    # The values come from pandas, since pyreadstat fails on long strings that are not UTF-8.
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        reader.value_labels()  # pyreadstat would not notice that they are cut short.
    labels = {}
    if content[0] not in (102, 103):  # formats of the 1980s, which pyreadstat does not know
        meta = _call("dta", content, metadataonly=True)[1]
        labels = meta.variable_value_labels
        for name, form in zip(list(frame), meta.original_variable_types.values(), strict=True):
            if unit := _STATA_DATE.match(form or ""):
                frame[name] = _stata_dates(frame[name].to_numpy(float), unit[1] or "d")
    if re.match(rb"<stata_dta><header><release>11[89]", content):
        options.refuse("files from Stata 14 and later, which are always UTF-8", "encoding")
        return _label(frame, decode_table(pd.DataFrame(), labels, None)[1], options)
    return _label(*decode_table(frame, labels, options.encoding), options)


def _stata_dates(counts: Any, unit: str) -> pd.Series:
    """Counts of a unit since 1960. pandas would leave %tC, and left-aligned formats, as numbers."""
    if unit == "C":
        leaps = (np.array(_LEAP_SECONDS, "datetime64[s]") - np.datetime64("1960")).astype(float)
        counts = counts - 1000 * np.searchsorted(
            leaps + np.arange(len(leaps)), counts / 1000, "right"
        )
    if unit in "cC":
        return as_dates(counts / 1000, "1960-01-01")
    counts = np.floor(counts) - 1960 * (unit == "y")
    if unit == "d":
        return as_dates(86_400 * counts, "1960-01-01")
    if unit == "w":  # Every year has 52 weeks, and the last is longer.
        return months_as_dates(12 * (counts // 52), 7 * 86_400 * (counts % 52), "1960-01")
    return months_as_dates({"m": 1, "q": 3, "h": 6, "y": 12}[unit] * counts, 0, "1960-01")


def read_spss(content: bytes, options: ReadOptions) -> pd.DataFrame:
    frame, meta = _call("sav", content, disable_datetime_conversion=True)
    for name, form in meta.original_variable_types.items():
        if _SPSS_SECONDS.fullmatch(_format_name(form)):
            frame[name] = as_dates(frame[name], "1582-10-14")
    encoding = options.encoding or _declared_encoding("sav", content)
    return _label(*decode_table(frame, meta.variable_value_labels, encoding), options)


def read_sas(content: bytes, options: ReadOptions) -> pd.DataFrame:
    frame, meta = _call("sas7bdat", content, disable_datetime_conversion=True)
    encoding = options.encoding or _declared_encoding("sas7bdat", content)
    return _finish_sas(frame, meta, encoding, options)


def read_transport(content: bytes, options: ReadOptions) -> pd.DataFrame:
    # pyreadstat would read a second data set as further rows of the first.
    starts = [match.start() for match in re.finditer(rb"HEADER RECORD\*{7}MEMB", content)]
    name_length = 32 if content.startswith(b"HEADER RECORD*******LIBV8") else 8
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        name = content[start + 2 * _CARD + 8 :][:name_length].decode("latin-1").strip()
        members[name] = content[: starts[0]] + content[start:end]
    member = members[options.choose_table(list(members), "data set")]
    frame, meta = _call("xport", member, disable_datetime_conversion=True)
    # Nor does it notice a file that is cut short, and it takes blank last rows for padding.
    size = len(member) - member.index(b"HEADER RECORD*******OBS") - _CARD
    row_size = sum(meta.variable_storage_width.values())
    if size % _CARD or member[len(member) - size % row_size :].strip(b" \0"):
        raise FileError("It ends in the middle of a row. Copy or export it again.")
    frame = frame.reindex(range(max(len(frame), (size - _CARD) // row_size + 1)))
    return _finish_sas(frame, meta, options.encoding, options)


def _call(kind: str, content: bytes, **settings: Any) -> tuple[Any, Any]:
    import pyreadstat

    if kind.startswith("sas7b"):  # An unknown code page would stop it, even with encoding=.
        content = content[:_CODE_PAGE] + b"\0" + content[_CODE_PAGE + 1 :]
    reader = getattr(pyreadstat, f"read_{kind}")
    frame, meta = reader(io.BytesIO(content), encoding="ISO-8859-1", **settings)
    refuse_repeated_names([name.removesuffix("_duplicated1") for name in meta.column_names])
    return frame, meta


def _declared_encoding(kind: str, content: bytes) -> str | None:
    """The code page that the file names, if Python knows it."""
    import pyreadstat

    if kind != "sav" and content[_CODE_PAGE] == 0:
        return None
    settings = {} if kind == "sas7bcat" else {"metadataonly": True, "usecols": []}
    try:
        name = getattr(pyreadstat, f"read_{kind}")(io.BytesIO(content), **settings)[1].file_encoding
        return codecs.lookup(re.sub("(?i)^windows-", "cp", name or "unknown")).name
    except (pyreadstat.ReadstatError, LookupError, UnicodeError):
        return None


def _format_name(form: str | None) -> str:
    return (form or "").upper().rstrip("0123456789. ")


def _finish_sas(frame: Any, meta: Any, encoding: str | None, options: ReadOptions) -> pd.DataFrame:
    formats = [_format_name(meta.original_variable_types[name]) for name in frame]
    frame = decode_table(frame, {}, encoding)[0]
    known = {} if options.catalog is None else _read_catalog(Path(options.catalog), options)
    labels = {name: known[form] for name, form in zip(frame, formats, strict=True) if form in known}
    if options.catalog is not None and not labels:
        warn(f"No column uses a format of '{options.catalog}'. Check that it is the right file.")
    for name, form in zip(list(frame), formats, strict=True):
        if frame[name].dtype == float and _SAS_DAYS.fullmatch(form):
            frame[name] = as_dates(np.floor(frame[name]) * 86_400, "1960-01-01")
        elif frame[name].dtype == float and _SAS_SECONDS.fullmatch(form):
            frame[name] = as_dates(frame[name], "1960-01-01")
    return _label(frame, labels, options)


def _read_catalog(path: Path, options: ReadOptions) -> _Labels:
    try:
        content = load(path)[0]
        labels = _call("sas7bcat", content)[1].value_labels
    except Exception as error:
        raise FileError(f"Its format catalogue '{path}' cannot be read. {error}") from error
    encoding = options.encoding or _declared_encoding("sas7bcat", content)
    labels = decode_table(pd.DataFrame(), labels, encoding)[1]
    return {_format_name(form): pairs for form, pairs in labels.items()}


def _label(frame: pd.DataFrame, labels: _Labels, options: ReadOptions) -> pd.DataFrame:
    for name, pairs in labels.items():
        if not types.is_datetime64_any_dtype(frame[name]):
            frame[name] = apply_labels(frame[name], pairs, options)
    return frame
