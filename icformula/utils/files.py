"""Writing a file so that a failure leaves any earlier one whole."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from icformula.errors import FileError


def check_destination(path: str | os.PathLike[str]) -> Path:
    final = Path(path).expanduser().resolve()
    if not final.parent.is_dir():
        raise FileError(f"Cannot write '{path}': the folder '{final.parent}' does not exist.")
    if final.exists() and not final.is_file():
        raise FileError(f"Cannot write '{path}': it is not a file. Give a file name.")
    if final.exists() and not os.access(final, os.W_OK):  # replacing it would get past this
        raise FileError(f"Cannot write '{path}': it is read-only. Choose another name.")
    return final


@contextmanager
def replacing(path: str | os.PathLike[str], append: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place once it is written.

    Every file that the package writes goes through here. With `append`, it starts as a copy.
    """
    final = check_destination(path)
    temporary = final.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if append and final.exists():
            shutil.copyfile(final, temporary)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if final.exists():
            shutil.copymode(final, temporary)
        temporary.replace(final)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        raise FileError(
            f"Cannot write '{path}': {error}. Any earlier file is unchanged."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
