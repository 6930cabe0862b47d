"""The markers' columns, and the placeholder that stands for each of them in the formula."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from icformula.design.designs import Design, design_columns
from icformula.errors import (
    ArgumentError,
    DataError,
    quote,
)
from icformula.formula.parse import Formula
from icformula.notes import Note
from icformula.tables.columns import get_column, is_missing
from icformula.utils.arrays import Mask

PLACEHOLDER = "marker"


def marker_names(markers: Iterable[str], table: pd.DataFrame) -> list[str]:
    names = [markers] if isinstance(markers, str) else list(markers)
    if not names:
        raise ArgumentError("markers is empty. List the markers' columns.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ArgumentError(f"markers lists {quote(repeated)} more than once.")
    if PLACEHOLDER in table.columns and PLACEHOLDER not in names:
        raise DataError(f"'{PLACEHOLDER}' stands for each marker in turn. Rename that column.")
    return names


def stand_in(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The table with a placeholder that is present where most markers are: the default sample."""
    absent = np.zeros(len(table), dtype=np.int32)
    for name in names:
        absent += is_missing(get_column(table, name))
    frame, is_present, is_tied = (
        table.copy(deep=False),
        2 * absent < len(names),
        2 * absent == len(names),
    )
    if is_tied.sum() < is_present.sum() / 2:  # gaps, and not a marker that everyone has
        is_present |= is_tied
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        frame[PLACEHOLDER] = np.where(is_present, 1.0, np.nan)
    return frame


def unused_value_notes(table: pd.DataFrame, names: list[str], outside: Mask) -> list[Note]:
    """For values `outside` that default sample, unless the marker is one that most rows have."""
    counts = {name: np.sum(outside & ~is_missing(get_column(table, name))) for name in names}
    unused = {name: count for name, count in counts.items() if 0 < 2 * count < outside.sum()}
    if not unused:
        return []
    text = (
        "The design marks no sample, so it is the rows that have most of the markers. That leaves "
        f"out up to {max(unused.values()):,} measured values of {quote(unused, 3)}, which "
        "n_missing does not show. Mark everyone who was assayed in a column, and name it in the "
        "design's sampled=."
    )
    return [Note(text, "markers_with_gaps")]


def without_markers(
    frame: pd.DataFrame, names: list[str], formula: Formula, design: Design | None
) -> pd.DataFrame:
    """Keep only the markers that the formula or the design names, since rows may be copied."""
    used = {PLACEHOLDER, *(name for factor in formula.factors() for name in factor.values())}
    if design is not None:
        used.update(design_columns(design, frame.columns), design.expensive or ())
    return frame.loc[:, ~frame.columns.isin(set(names) - used)]
