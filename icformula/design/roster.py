"""The cohort as a design sees it: one entry per subject."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.errors import DesignError, name_rows
from icformula.tables.columns import as_indicator, as_numbers, crossed_levels
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import count


@dataclass(frozen=True)
class Roster:
    table: Table
    subject: Ints  # of each row, numbered by first appearance
    is_event: Mask  # of each row
    variables: Sequence[str]  # of the target model
    declared_expensive: Sequence[str]
    row_counts: Floats | None = None  # of the identical subjects that each row stands for
    cohort_weights: Floats | None = None  # of each row
    is_accepted: bool = False  # a saved fit had these data, so unlikely counts are not refused
    outcomes: Outcomes | None = None  # None if some rows' times are wrong

    @cached_property
    def counts(self) -> Floats | None:
        return None if self.row_counts is None else self.per_subject("frequency", self.row_counts)

    def share(self, marked: Mask, among: Mask) -> float:
        """The share of the subjects `among` who are marked."""
        return count(marked & among, self.counts) / count(among, self.counts)

    @cached_property
    def first_row(self) -> Ints:
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.subject), prepend=-1))

    def __len__(self) -> int:
        return len(self.first_row)

    @cached_property
    def is_case(self) -> Mask:
        return self.any_row(self.is_event)

    def any_row(self, rows: Mask) -> Mask:
        subjects = np.zeros(len(self), dtype=bool)
        subjects[self.subject[rows]] = True
        return subjects

    def lacks(self, name: str) -> Mask:
        """The subjects with no value of a variable in any of their rows."""
        return ~self.any_row(~self.table.missing(name))

    def name(self, subjects: Mask) -> str:
        return name_rows(subjects[self.subject], self.table.labels)

    def numbers(self, name: str) -> Floats:
        return self.per_subject(name, as_numbers(self.table.column(name)))

    def indicator(self, name: str) -> Mask:
        values = as_indicator(self.table.column(name))
        self.refuse_missing(name, np.isnan(values))
        return self.per_subject(name, values) == 1

    def strata(self, names: Sequence[str]) -> tuple[Ints, list[str]]:
        if not names:
            return np.zeros(len(self), dtype=int), ["all"]
        for name in names:
            self.refuse_missing(name, self.table.missing(name))
        levels = crossed_levels([self.table.column(name) for name in names])
        stratum = self.per_subject(", ".join(names), levels.codes.astype(int))
        return stratum, list(levels.categories)

    def refuse_missing(self, name: str, missing: Mask) -> None:
        if missing.any():
            raise DesignError(
                f"'{name}' is missing in {name_rows(missing, self.table.labels)}, but the design "
                "needs it for the whole cohort. Fill it in from the records of the sampling, and "
                "keep these rows: the weights depend on who was not sampled."
            )

    def per_subject(self, name: str, values: Any) -> Any:
        if len(self) == len(values):
            return values
        first = values[self.first_row]
        differs = (values != first[self.subject]) & ~(
            np.isnan(values) & np.isnan(first)[self.subject]
        )
        if differs.any():
            raise DesignError(
                f"'{name}' changes within a cluster or subject, in "
                f"{name_rows(differs, self.table.labels)}. "
                "Sampling acts on the subject, so give all of a subject's rows one value."
            )
        return first
