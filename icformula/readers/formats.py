"""Loading and unpacking a file, and telling its format from its content."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from icformula.errors import FileError, suggest
from icformula.readers.options import ReadOptions

_SIGNATURES = {
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00|[\x66\x67]\x00\x01\x00": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n": "R",
}
_UNSUPPORTED = {
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS format catalogue. Pass it as catalog= with its data",
    rb"(?s).{40}ASCII SPSS PORT FILE": "an SPSS portable file. Save it as .sav",
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar archive. Unpack it first",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Export it with the XPORT engine or as CSV",
    rb"\x89HDF|CDF[\x01\x02]": "a NetCDF or HDF5 file. To reopen a fit, use open_fit",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "a web page or XML. Save the table as xlsx or CSV",
}
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
# Not xls: laboratory instruments often give that suffix to plain text.
_BINARY_SUFFIX = re.compile(r"\.(parquet|dta|sas7bdat|xpt|sav|rds|rdata|rda|xlsx|ods)")


@dataclass(frozen=True)
class PlainFile:
    """A file that was not compressed, so that pandas can read it a second time."""

    path: Path
    modified: int

    def is_unchanged(self) -> bool:
        return self.path.stat().st_mtime_ns == self.modified


def load(path: Path) -> tuple[bytes, PlainFile | None]:
    try:
        path = path.expanduser()
        file = PlainFile(path.absolute(), path.stat().st_mtime_ns)
        stored = path.read_bytes()
        content = _decompress(stored)
        return content, file if content is stored and path.is_file() else None
    except FileError:
        raise
    except FileNotFoundError:
        nearby = [file.name for file in path.parent.glob(f"*{path.suffix}") if file.is_file()]
        hint = suggest(path.name, nearby) if nearby else f"The working folder is '{Path.cwd()}'."
        raise FileError(f"There is no such file. {hint}") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise FileError(f"{reason}. Check that the path names a file that you may open.") from None


def _decompress(content: bytes) -> bytes:
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, content):
            try:
                return decompress(content)
            except MemoryError:
                raise
            except Exception as error:
                raise FileError(
                    "It is compressed, but cut short or damaged. Copy it again."
                ) from error
    return content


def identify(content: bytes, suffix: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, content):
            return _identify_zip(content, suffix) if kind == "zip" else kind
    for signature, description in _UNSUPPORTED.items():
        if re.match(signature, content):
            raise FileError(f"It is {description}.")
    if _BINARY_SUFFIX.fullmatch(suffix):
        raise FileError(
            f"It is empty or damaged, or not a {suffix} file. Export it again, or rename it to "
            ".csv if it is text."
        )
    return "text"


def _identify_zip(content: bytes, suffix: str) -> str:
    """Workbooks are zip archives too."""
    try:
        names = {name.lower() for name in zipfile.ZipFile(io.BytesIO(content)).namelist()}
    except Exception as error:
        noun = "workbook" if suffix in (".xlsx", ".xlsm", ".ods") else "zip archive"
        raise FileError(f"It is a {noun}, but cut short or damaged. Copy it again.") from error
    if "xl/workbook.bin" in names:
        raise FileError("It is a binary Excel workbook (xlsb). Save it as xlsx or CSV.")
    if "[content_types].xml" in names:
        return "xlsx"
    return "ods" if {"content.xml", "mimetype"} <= names else "zip"


def unzip(content: bytes, options: ReadOptions) -> tuple[str, bytes]:
    """The name and the content of the archive's only file, or of the one that table= names."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    # macOS adds hidden files to every archive that it makes.
    names = [n for n in archive.namelist() if not n.endswith("/") and Path(n).name[:1] != "."]
    name = names[0] if len(names) == 1 else options.choose_table(names, "file")
    try:
        content = archive.read(name)
    except MemoryError:
        raise
    except Exception as error:
        raise FileError(
            f"'{name}' is damaged, has a password, or is packed in an unusual way ({error}). "
            "Unpack the zip archive first."
        ) from error
    return name, _decompress(content)
