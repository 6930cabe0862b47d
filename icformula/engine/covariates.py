"""A model's matrix, with the rows, strata and pieces of time that it belongs to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from icformula.engine.basis import Basis
from icformula.engine.families import Family
from icformula.engine.layout import Layout, lay_out
from icformula.engine.outcomes import Outcomes
from icformula.engine.paths import lay_out_paths
from icformula.engine.pieces import Pieces
from icformula.engine.scaling import redundant_columns
from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Covariates:
    """A model's numbers on some of the cohort's rows, which are in increasing order."""

    rows: Ints
    matrix: Floats  # with a row for each piece, like the offset
    offset: Floats | None
    stratum: Ints
    n_strata: int
    pieces: Pieces | None = None  # None if every row is one piece
    transition: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # of each column

    def __post_init__(self) -> None:
        if len(self.transition) == 0:
            object.__setattr__(self, "transition", np.zeros(self.matrix.shape[1], dtype=int))

    def on(self, rows: Ints) -> Covariates:
        where, pieces, matrix_rows = self.locate(rows)
        offset = None if self.offset is None else self.offset[matrix_rows]
        matrix, stratum = self.matrix.take(matrix_rows, axis=0), self.stratum[where]
        return Covariates(rows, matrix, offset, stratum, self.n_strata, pieces, self.transition)

    def locate(self, rows: Ints) -> tuple[Ints, Pieces | None, Ints]:
        """Where some of the cohort's rows are here, their pieces, and their rows of the matrix."""
        where = rows
        if self.rows[-1] >= len(self.rows):
            positions = np.empty(self.rows[-1] + 1, dtype=int)
            positions[self.rows] = np.arange(len(self.rows))
            where = positions[rows]
        pieces, matrix_rows = (None, where) if self.pieces is None else self.pieces.of_rows(where)
        return where, pieces, matrix_rows

    def of_transition(self, k: int) -> Covariates:
        """As for a model with only that outcome. The offset belongs to the first."""
        alone = self.without(np.flatnonzero(self.transition != k).tolist())
        return replace(alone, offset=None if k else self.offset, transition=0 * alone.transition)

    def as_pieces_of(self, pieces: Pieces, rows: Ints | None = None) -> Covariates:
        """Take each row here as one piece. By default, the rows that own them count from 0."""
        rows = np.arange(len(pieces.first) - 1) if rows is None else rows
        return replace(self, rows=rows, stratum=self.stratum[pieces.first[:-1]], pieces=pieces)

    def without(self, columns: list[int]) -> Covariates:
        if not columns:
            return self
        transition = np.delete(self.transition, columns)
        return replace(self, matrix=np.delete(self.matrix, columns, axis=1), transition=transition)

    @property
    def piece_rows(self) -> Ints:
        """The cohort's row behind each row of the matrix."""
        return self.spread(self.rows)

    def spread(self, values: Any) -> Any:
        """The rows' values, for each of their pieces."""
        return values if self.pieces is None else values[self.pieces.owner]

    def ends_in_event(self, outcomes: Outcomes) -> Mask:
        """Which rows of the matrix held when an event was found. `outcomes` are the cohort's."""
        is_event = outcomes.is_event[self.piece_rows]
        return is_event if self.pieces is None else is_event & self.pieces.is_last

    def redundant_columns(self) -> dict[int, list[int]]:
        found, stratum = {}, self.spread(self.stratum)
        for k in np.unique(self.transition):
            columns = np.flatnonzero(self.transition == k).tolist()
            for j, partners in redundant_columns(self.of_transition(k).matrix, stratum).items():
                found[columns[j]] = [columns[partner] for partner in partners]
        return found

    def lay_out(self, outcomes: Outcomes, bases: tuple[Basis, ...], family: Family) -> Layout:
        """There is a basis for each transition."""
        rows = outcomes, self.rows, self.stratum, self.n_strata
        if len(bases) > 1:
            return lay_out_paths(*rows, bases, family)
        return lay_out(*rows, bases[0], family, self.pieces)
