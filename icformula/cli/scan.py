"""The scan command's own parts: which columns are markers, and what is shown and written."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd
import xarray as xr

from icformula.errors import ArgumentError, suggest
from icformula.manuscript.scan_table import scan_table
from icformula.manuscript.table import ManuscriptTable
from icformula.scans.plot import plot_scan
from icformula.utils.files import replacing

_ENDINGS = {
    "save_table": (".docx", ".tex", ".html", ".md", ".csv"),
    "plot": (".png", ".pdf", ".svg"),
}
_MOST_NOTES = 10


def marker_columns(patterns: Sequence[str], columns: pd.Index) -> list[str]:
    """Each is a column's name, a pattern such as 'protein_*', or a range such as first:last."""
    names: list[str] = []
    for pattern in patterns:
        first, _, last = pattern.partition(":")
        if pattern in columns:
            found = [pattern]
        elif first in columns and last in columns:
            found = list(columns[list(columns).index(first) : list(columns).index(last) + 1])
        else:
            found = [name for name in columns if fnmatchcase(str(name), pattern)]
        if not found:
            raise ArgumentError(
                f"--markers {pattern} matches no column. {suggest(pattern, columns)}"
            )
        names += found
    return list(dict.fromkeys(names))


def check_endings(args: Namespace) -> None:
    """Before the scan, which may be long."""
    for name, endings in _ENDINGS.items():
        if (path := getattr(args, name, None)) and Path(path).suffix.lower() not in endings:
            raise ArgumentError(f"The name '{path}' must end in one of {', '.join(endings)}.")


def notes_of_markers(result: xr.Dataset) -> list[str]:
    """The first few, starting with the markers that failed and those in doubt."""
    markers = result[["note", "failed", "in_doubt"]].to_dataframe()
    markers = markers[markers["note"] != ""].sort_values(["failed", "in_doubt"], ascending=False)
    lines = [f"note on {name}: {note}" for name, note in markers["note"].head(_MOST_NOTES).items()]
    if (n_more := len(markers) - len(lines)) > 0:
        lines.append(f"{n_more:,} more markers have a note. --csv prints them all.")
    return lines


def write_results(result: xr.Dataset, args: Namespace) -> ManuscriptTable:
    if args.output:
        result.to_netcdf(args.output, engine="netcdf4")
    chosen = {"term": args.term, "estimator": args.estimator}
    table = scan_table(result, top=args.top, **chosen)
    if args.save_table:
        table.save(args.save_table)
    if args.plot:
        from matplotlib.figure import Figure  # it needs no display

        figure = Figure(figsize=(6, 4.2), layout="constrained")
        plot_scan(result, ax=figure.add_subplot(), **chosen)
        with replacing(args.plot) as temporary:
            figure.savefig(temporary, format=Path(args.plot).suffix[1:].lower(), dpi=200)
    return table
