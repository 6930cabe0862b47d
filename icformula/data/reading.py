"""`read_data`: tell what kind of file it is, and hand it to the right reader."""

from __future__ import annotations

import bz2
import gzip
import importlib
import lzma
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from icformula.data.cells import type_columns
from icformula.data.decoding import decode
from icformula.data.delimited import split_text
from icformula.data.excel import read_sheet
from icformula.data.layout import Grid, find_table
from icformula.data.options import ReadOptions, check_options
from icformula.data.rfiles import read_r
from icformula.data.sas import read_sas7bdat, read_transport
from icformula.data.typed import read_parquet, read_stata, tidy_table
from icformula.errors import ArgumentError, FileError, IcformulaError, IcformulaWarning, suggest

_Reader = Callable[[bytes, ReadOptions], pd.DataFrame]

_SIGNATURES = {
    rb"PK\x03\x04": "xlsx",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n": "R",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    rb"\$FL[23]": "an SPSS file. Save it as CSV or in Stata's format",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Export it with the XPORT engine or as CSV",
    rb"\x89HDF|CDF[\x01\x02]": "a NetCDF or HDF5 file. To reopen a fit, use open_fit",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "a web page or XML. Save the table as xlsx or CSV",
}
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_EXTRAS = {"xlsx": ("openpyxl", "excel"), "Parquet": ("pyarrow", "parquet"), "R": ("rdata", "r")}
_BINARY_SUFFIXES = {".parquet", ".dta", ".sas7bdat", ".xpt", ".rds", ".rdata", ".rda", ".xlsx"}
# Each typed format's reader, and the options that mean nothing to it.
_TYPED: dict[str, tuple[_Reader, list[str]]] = {
    "Parquet": (read_parquet, ["table", "encoding"]),
    "Stata": (read_stata, ["table", "encoding"]),
    "SAS": (read_sas7bdat, ["table"]),
    "SAS transport": (read_transport, []),
    "R": (read_r, []),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    skip_lines: Iterable[int] | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, object] | None = None,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, xlsx, Parquet, Stata, SAS or R file.

    An ordinary file needs no options. An ambiguous one gets a message that names the option
    which settles it.

    Parameters
    ----------
    path : str or path-like
        The file. Its content tells its format; gzip, bzip2 and xz are unpacked.
    table : str, optional
        The sheet, R data frame or SAS transport member, if the file holds several.
    encoding : str, optional
        The code page, such as ``"cp1252"``. A byte-order mark overrules it.
    sep : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    date_order : {"dmy", "mdy"}, optional
        Whether 01/02/2024 starts with the day or the month.
    skip_lines : list of int, optional
        Lines, or rows of a sheet, to leave out, counted from 1 as an editor shows them.
    names : list of str, or dict of int to str, optional
        A list names the columns of a file that has no header. A dict renames columns of the
        header by position, counted from 1.
    na_values : list, or dict of str to list, optional
        Further values that mean missing, in every column or by column. In text files and sheets,
        blanks, ``NA``, ``NaN``, ``.`` and ``.a`` to ``.z`` already do.
    text_columns : list of str, optional
        Columns to keep as text, whatever they look like.

    Returns
    -------
    pandas.DataFrame
        Every data row of the file, in order, numbered from 0.

    Raises
    ------
    FileError
        If the file is missing, damaged or ambiguous, or needs an extra that is not installed.
    ArgumentError
        If an option is invalid or does not apply to the file.

    Warns
    -----
    IcformulaWarning
        If a column that looks like numbers or dates is kept as text, two levels differ only in
        spelling, the last row looks like a total, or a code page is guessed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import icformula as icf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cohort.csv")
    ...     _ = path.write_text("id;L;R\\n007;0,5;Inf\\n008;1,25;2\\n")
    ...     icf.read_data(path)
        id     L    R
    0  007  0.50  inf
    1  008  1.25  2.0
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must name a file, not be a {type(path).__name__}.")
    options = check_options(
        table=table,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        date_order=date_order,
        skip_lines=skip_lines,
        names=names,
        na_values=na_values,
        text_columns=text_columns,
    )
    try:
        return _read(Path(path), options)
    except FileError as error:
        raise FileError(f"Cannot read '{os.fspath(path)}'. {error}") from error.__cause__


def _read(path: Path, options: ReadOptions) -> pd.DataFrame:
    content = _load(path)
    kind = _identify(content, path.suffix.lower())
    if kind == "text":
        options.refuse("a text file", "table")
        return _type_grid(split_text(decode(content, options.encoding), options), options)
    _require_extra(kind)
    try:
        if kind == "xlsx":
            options.refuse("xlsx files", "sep", "encoding")
            return _type_grid(read_sheet(content, options), options)
        reader, unused = _TYPED[kind]
        options.refuse(f"{kind} files", "sep", "date_order", "skip_lines", "names", *unused)
        return tidy_table(reader(content, options), options)
    except (IcformulaError, IcformulaWarning):
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        hint = "If it is a zip archive, unpack it; otherwise copy" if kind == "xlsx" else "Copy"
        raise FileError(
            f"It is damaged, or a kind of {kind} file that is not supported "
            f"({type(error).__name__}: {error}). {hint} it again, or export it as CSV."
        ) from error


def _load(path: Path) -> bytes:
    try:
        path = path.expanduser()
        content = path.read_bytes()
    except FileNotFoundError:
        nearby = [file.name for file in path.parent.glob(f"*{path.suffix}") if file.is_file()]
        hint = suggest(path.name, nearby) if nearby else f"The working folder is '{Path.cwd()}'."
        raise FileError(f"There is no such file. {hint}") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise FileError(f"{reason}. Check that the path names a file that you may open.") from None
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, content):
            try:
                return decompress(content)
            except Exception as error:
                raise FileError(
                    "It is compressed, but cut short or damaged. Copy it again."
                ) from error
    return content


def _identify(content: bytes, suffix: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, content):
            return kind
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, content):
            raise FileError(f"It is {description}.")
    if suffix in _BINARY_SUFFIXES:
        raise FileError(
            f"It is empty or damaged, or not a {suffix} file. Export it again, or rename it to "
            ".csv if it is text."
        )
    return "text"


def _require_extra(kind: str) -> None:
    if kind in _EXTRAS:
        package, extra = _EXTRAS[kind]
        try:
            importlib.import_module(package)
        except ImportError as error:
            raise FileError(
                f"{kind} files need the {package} package: pip install {package}, "
                f"or install icformula's {extra!r} extra."
            ) from error


def _type_grid(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    cells, numbers = find_table(grid, options)
    options.check_columns(list(cells))
    return pd.DataFrame(type_columns(cells, numbers, grid.noun, options, grid.expects_point))
