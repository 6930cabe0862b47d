"""`read_data`: tell what kind of file it is, and hand it to the right reader."""

from __future__ import annotations

import importlib
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from icformula.errors import ArgumentError, FileError, IcformulaError
from icformula.readers import readstat
from icformula.readers.decoding import as_utf8
from icformula.readers.delimited import find_separator, read_text
from icformula.readers.formats import PlainFile, identify, load, unzip
from icformula.readers.options import ReadOptions, check_options
from icformula.readers.rfiles import read_r
from icformula.readers.sheets import read_sheet
from icformula.readers.typed import read_parquet, tidy_table

# pandas changes the warning filters for a moment in many of its functions. If two threads do so
# together, one change can stay for good.
_ONE_AT_A_TIME = threading.RLock()
_EXTRAS = {"Parquet": ("pyarrow", "parquet"), "R": ("rdata", "r")}
# Each typed format's reader, and the options that mean nothing to it.
_TYPED: dict[str, tuple[Callable[[bytes, ReadOptions], pd.DataFrame], list[str]]] = {
    "Parquet": (read_parquet, ["table", "encoding", "catalog"]),
    "Stata": (readstat.read_stata, ["table", "catalog"]),
    "SPSS": (readstat.read_spss, ["table", "catalog"]),
    "SAS": (readstat.read_sas, ["table"]),
    "SAS transport": (readstat.read_transport, []),
    "R": (read_r, ["catalog"]),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    catalog: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    skip_lines: Iterable[int] | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, object] | None = None,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, or a Parquet, Stata, SAS, SPSS or R file.

    An ordinary file needs no options. An ambiguous one gets a message that names the option
    which settles it.

    Parameters
    ----------
    path : str or path-like
        The file. Its content tells its format; zip, gzip, bzip2 and xz are unpacked.
    table : str, optional
        The sheet, R table, SAS transport member or zipped file, if there are several.
    catalog : str or path-like, optional
        A SAS format catalogue (``.sas7bcat``) that holds the value labels of a SAS file.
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

    See Also
    --------
    intervals_from_visits : Turn a row per visit into a row per subject.

    Notes
    -----
    Values that a Stata, SAS, SPSS or R file declares as missing are missing in the result. Rows
    that were deleted in SAS are not read. Calls from several threads are safe, and take turns.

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
        catalog=catalog,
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
        with _ONE_AT_A_TIME:
            return _read(*load(Path(path)), Path(path).suffix, options)
    except FileError as error:
        raise FileError(f"Cannot read '{os.fspath(path)}'. {error}") from error.__cause__
    except MemoryError:
        raise FileError(
            f"Cannot read '{os.fspath(path)}'. It is too large for the memory that is free. Save a "
            "copy with only the columns that you need, or use a computer with more memory."
        ) from None


def separator_of(path: str) -> str | None:
    """None unless it is a text file that shows its separator. A pipe cannot be read again."""
    with suppress(FileError):
        content = load(Path(path))[0] if Path(path).expanduser().is_file() else b""
        if content and identify(content, "") == "text":
            return find_separator(as_utf8(content, "latin-1").replace(b"\r", b"\n"))
    return None


def _read(
    content: bytes, file: PlainFile | None, suffix: str, options: ReadOptions
) -> pd.DataFrame:
    kind = identify(content, suffix.lower())
    if kind == "zip":
        name, content = unzip(content, options)
        inner = replace(options, table=None) if options.table == name else options
        return _read(content, None, Path(name).suffix, inner)
    if kind == "text":
        options.refuse("a text file", "table", "catalog")
        return read_text(content, file, options)
    _require_extra(kind)
    try:
        if kind not in _TYPED:
            options.refuse(f"{kind} files", "sep", "encoding", "catalog")
            return read_sheet(content, kind, options)
        reader, unused = _TYPED[kind]
        options.refuse(f"{kind} files", "sep", "date_order", "skip_lines", "names", *unused)
        return tidy_table(reader(content, options), options)
    except (IcformulaError, Warning, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # On a damaged file, Rust code raises outside Exception.
        raise FileError(
            f"It is damaged, or a kind of {kind} file that is not supported "
            f"({type(error).__name__}: {error}). Copy it again, or export it as CSV."
        ) from error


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
