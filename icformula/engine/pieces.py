"""Each row's time, cut into pieces on which its covariates are constant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Pieces:
    """A piece is (start, stop]. A row's first piece starts at 0, and its last never stops."""

    first: Ints  # the position of each row's first piece, and then the number of pieces
    stop: Floats

    @classmethod
    def from_starts(cls, owner: Ints, start: Floats) -> Pieces:
        """`owner` is each piece's row. It rises, and leaves no row out."""
        first = np.append(np.flatnonzero(np.diff(owner, prepend=-1)), len(owner))
        stop = np.append(start[1:], np.inf)
        stop[first[1:] - 1] = np.inf
        return cls(first, stop)

    @cached_property
    def owner(self) -> Ints:
        """The row of each piece."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @property
    def start(self) -> Floats:
        start = np.roll(self.stop, 1)
        start[self.first[:-1]] = 0
        return start

    @property
    def is_last(self) -> Mask:
        return np.isinf(self.stop)

    def of_rows(self, rows: Ints) -> tuple[Pieces, Ints]:
        """The pieces of some rows, in that order, and the position of each among these."""
        sizes = self.first[rows + 1] - self.first[rows]
        first = np.append(0, np.cumsum(sizes))
        positions = np.arange(first[-1]) + np.repeat(self.first[rows] - first[:-1], sizes)
        return Pieces(first, self.stop[positions]), positions

    def total(self, values: Floats) -> Floats:
        """Add up the pieces' values by row."""
        return np.add.reduceat(values, self.first[:-1], axis=0)

    def rises(self, function: Callable[[Floats], Floats], times: Floats) -> Floats:
        """How much a function that is 0 at 0 rises over each piece, up to its row's time."""
        at_stop = function(np.minimum(self.stop, times[self.owner]))
        rises = at_stop.copy()
        rises[1:] -= at_stop[:-1]
        rises[self.first[:-1]] = at_stop[self.first[:-1]]
        return np.maximum(rises, 0, out=rises)
