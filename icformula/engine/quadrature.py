"""Gauss-Legendre rules for an integral over the unseen time of an event.

A fixed grid cuts time into cells, within which the event's hazard is one polynomial. An interval
gets a few nodes in its part of each cell that it overlaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from icformula.engine.basis import Basis
from icformula.utils.arrays import Floats, Ints

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Quadrature:
    grid: Floats
    order: int  # nodes in a cell

    @classmethod
    def of(cls, basis: Basis, order: int, n_parts: int, others: Sequence[Basis] = ()) -> Quadrature:
        """The cells end at the knots, and are no longer than one of `n_parts` of the support.

        They also end wherever the hazard of one of the `others` jumps.
        """
        jumps = [
            time
            for other in others
            if other.degree == 1
            for time in other.knots[1:-1]
            if time < basis.knots[-1]
        ]
        knots = np.unique([0, basis.start * basis.jumps, *basis.knots[1:], *jumps])
        counts = np.ceil(n_parts * np.diff(knots) / (basis.span or knots[-1]) - 1e-9)
        counts = np.clip(counts, 1, n_parts).astype(int)
        cells = map(np.linspace, knots[:-1], knots[1:], counts + 1)
        return cls(np.unique(np.concatenate(list(cells))), order)

    def n_cells(self, start: Floats, stop: Floats) -> Ints:
        """How many cells each interval overlaps."""
        inner = np.searchsorted(self.grid, stop) - np.searchsorted(self.grid, start, side="right")
        return np.where(stop > start, inner + 1, 0)

    def nodes(self, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """The times and their weights, each nodes by intervals. Spare nodes have no weight."""
        steps = np.arange(self.n_cells(start, stop).max(initial=1) + 1)[:, None]
        first = np.searchsorted(self.grid, start, side="right") - 1
        edges = np.clip(self.grid.take(first + steps, mode="clip"), start, stop)
        edges[-1] = stop
        places, weights = _gauss_legendre(self.order)
        half = np.diff(edges, axis=0)[:, None] / 2
        times = edges[:-1, None] + half * (1 + places[:, None])
        return times.reshape(-1, len(start)), (half * weights[:, None]).reshape(-1, len(start))
