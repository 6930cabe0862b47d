"""The user's table, whose columns are each looked up and searched for missing values once."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from icformula.tables.columns import get_column, is_missing
from icformula.utils.arrays import Mask


class Table:
    """The formula, the design and the checks share one Table, and so one view of each column."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names = frame.columns
        self.labels = frame.index  # of the rows
        self._columns: dict[str, pd.Series] = {}
        self._missing: dict[str, Mask] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def column(self, name: str) -> pd.Series:
        """A name that is absent or repeated is an error."""
        if name not in self._columns:
            self._columns[name] = get_column(self.frame, name)
        return self._columns[name]

    def missing(self, name: str) -> Mask:
        if name not in self._missing:
            self._missing[name] = is_missing(self.column(name))
        return self._missing[name]

    def select(self, names: Sequence[str]) -> Table:
        """A copy with only these columns, which keeps what is known about them."""
        selected = Table(self.frame[list(names)])
        selected._missing = {name: self._missing[name] for name in names if name in self._missing}
        return selected
