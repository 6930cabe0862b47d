"""Reading the cohort's file, and keeping a command from writing over its own files."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import pandas as pd

from icformula.cli.parser import READING_OPTIONS
from icformula.errors import ArgumentError
from icformula.readers.reading import read_data
from icformula.utils.files import check_destination


def read_cohort(args: Namespace) -> pd.DataFrame:
    given = {name: value for name in READING_OPTIONS if (value := getattr(args, name)) is not None}
    data = read_data(args.file, **given)
    data.index += 1  # so that messages count the data's rows as people do
    return data


def refuse_overwriting(read: list[str | None], written: dict[str, str | None]) -> None:
    """`written` has each flag's file."""
    taken = {Path(file).expanduser().resolve(): "the data" for file in read if file}
    for flag, file in written.items():
        if not file:
            continue
        if (path := check_destination(file)) in taken:
            raise ArgumentError(
                f"{flag} {file} would overwrite {taken[path]}. Choose another name."
            )
        taken[path] = f"the file of {flag}"
