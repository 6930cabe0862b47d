"""The subjects behind a table of visits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from icformula.errors import DataError, name_rows
from icformula.tables.columns import is_missing
from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Subjects:
    """The subjects in order, and the position among them of each row's subject."""

    labels: pd.Index
    of_row: Ints

    def least(self, values: Floats, rows: Mask) -> Floats:
        result = np.full(len(self.labels), np.inf)
        np.minimum.at(result, self.of_row[rows], values[rows])
        return result

    def greatest(self, values: Floats, rows: Mask) -> Floats:
        return -self.least(-values, rows)

    def having(self, rows: Mask) -> Mask:
        return np.bincount(self.of_row[rows], minlength=len(self.labels)) > 0

    def name(self, chosen: Mask) -> str:
        return name_rows(chosen, self.labels, "subjects")

    def collapse(self, column: pd.Series) -> tuple[pd.Series, Mask]:
        """Each subject's first recorded value, and which subjects have a different one too."""
        present, count = ~is_missing(column), len(column)
        # A subject with no value at all takes the missing value of its first row.
        ranks = np.arange(count, dtype=np.float64)
        ranks[~present] += count
        source = self.least(ranks, np.ones(count, dtype=bool)).astype(np.intp) % count
        codes = pd.factorize(column)[0]
        varies = self.having(present & (codes != codes[source][self.of_row]))
        return column.iloc[source].reset_index(drop=True), varies


def find_subjects(column: pd.Series) -> Subjects:
    missing = is_missing(column)
    if missing.any():
        raise DataError(
            f"'{column.name}' is missing in {name_rows(missing, column.index)}. Say whose visits "
            "they are. Removing a positive visit would lose a case."
        )
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(f"'{column.name}' must hold numbers or text. Convert it.") from None
    if labels.dtype.kind == "O":
        spellings = pd.Index([str(label).strip() for label in labels.tolist()], dtype=object)
        if spellings.has_duplicates:
            twins = labels[spellings == spellings[spellings.duplicated()][0]].tolist()
            raise DataError(
                f"'{column.name}' holds both {twins[0]!r} and {twins[1]!r}, which would count as "
                "two subjects. Spell them alike, as with .astype(str).str.strip()."
            )
    return Subjects(labels, codes)
