"""The rows of a fit, sorted into runs that share a formula, with the basis at their times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icformula.engine.basis import Basis
from icformula.engine.families import Family, Part
from icformula.engine.outcomes import Outcomes
from icformula.engine.pieces import Pieces
from icformula.utils.arrays import Floats, Ints

# Below this share of the support, a difference of basis values is mostly rounding error.
_NARROW = 1e-9
_FULLY_RISEN = 0.999  # each basis function rises to 1


@dataclass(frozen=True)
class Run:
    """Consecutive rows of one stratum that add one part to the log-likelihood."""

    part: Part
    stratum: int
    rows: slice
    bases: tuple[Floats, ...]  # for each of the part's loads, a matrix with a row for each piece


@dataclass(frozen=True)
class Layout:
    """All of a likelihood that does not depend on covariates, so that models can share it."""

    basis: Basis
    family: Family
    rows: Ints  # the cohort's row behind each row here
    outcomes: Outcomes
    stratum: Ints
    n_strata: int
    runs: tuple[Run, ...]
    constant: Floats  # what each row adds to the log-likelihood whatever the parameters
    pieces: Pieces | None = None  # None if every row is one piece

    @property
    def bases(self) -> tuple[Basis, ...]:
        """Of each transition. There are several only in a PathLayout."""
        return (self.basis,)

    @property
    def has_baselines(self) -> bool:
        return self.basis.size > 0

    @property
    def baselines(self) -> list[tuple[Basis, slice]]:
        """Each transition's baseline in each stratum, with its place among the increments."""
        bases = [basis for basis in self.bases if basis.size for _ in range(self.n_strata)]
        ends = np.cumsum([basis.size for basis in bases]).tolist()
        return [(b, slice(end - b.size, end)) for b, end in zip(bases, ends, strict=True)]

    @property
    def baseline_of_increment(self) -> Ints:
        sizes = np.repeat([basis.size for basis in self.bases], self.n_strata)
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def baseline_of_piece(self) -> Ints:
        return self.spread(self.stratum)

    def spread(self, values: Any) -> Any:
        """The rows' values, for each of their pieces."""
        return values if self.pieces is None else values[self.pieces.owner]

    def gather(self, values: Floats) -> Floats:
        """The pieces' values, added up by row."""
        return values if self.pieces is None else self.pieces.total(values)

    def pieces_of(self, rows: slice) -> slice:
        return _pieces_of(self.pieces, rows)

    def outcomes_by_piece(self) -> Outcomes:
        """As in a table of (start, stop] rows, where only the last can end in the event."""
        if self.pieces is None:
            return self.outcomes
        repeated, is_last = self.outcomes[self.pieces.owner], self.pieces.is_last
        return replace(
            repeated,
            left=np.where(is_last, repeated.left, self.pieces.stop),
            right=np.where(is_last, repeated.right, np.inf),
            entry=np.maximum(repeated.entry, self.pieces.start),
        )

    def separately(self) -> list[tuple[Layout, Ints | slice]]:
        """A plain layout for each transition, and which of the rows here it has."""
        return [(self, slice(None))]

    def with_basis(self, basis: Basis) -> Layout:
        """The same rows in the same order, so that covariates and weights stay aligned."""
        positions = np.arange(len(self.rows))
        layout = lay_out(
            self.outcomes, positions, self.stratum, self.n_strata, basis, self.family, self.pieces
        )
        return replace(layout, rows=self.rows[layout.rows])


def lay_out(
    outcomes: Outcomes,
    rows: Ints,
    stratum: Ints,
    n_strata: int,
    basis: Basis,
    family: Family,
    pieces: Pieces | None = None,
) -> Layout:
    """Arrange the cohort's `rows`. `stratum` and `pieces` are theirs; strata count from 0.

    An *instant* is an exact time, or an interval so narrow that its probability is its density
    times its width. The log of that width, and the time unit of the density, go into `constant`.
    """
    if basis.size == 0:
        constant = np.zeros(len(rows))
        return Layout(basis, family, rows, outcomes[rows], stratum, n_strata, (), constant, pieces)
    width = outcomes.right[rows] - outcomes.left[rows]
    instant = (width <= _NARROW * basis.span) & (outcomes.left[rows] > 0)
    # Within a stratum: intervals, then instants, then right-censored rows.
    group = 3 * stratum + instant + 2 * np.isinf(width)
    order = np.argsort(group.astype(np.int16), kind="stable")
    edges = np.searchsorted(group[order], np.arange(3 * n_strata + 1)).tolist()
    ordered = outcomes[rows[order]]
    pieces = pieces and pieces.of_rows(order)[0]

    runs = []
    for index in range(n_strata):
        stratum_edges = edges[3 * index : 3 * index + 4]
        runs += _stratum_runs(ordered, pieces, index, stratum_edges, basis, family)
    constant = np.zeros(len(rows))
    constant[instant] = np.log(np.where(width > 0, width, 1.0)[instant] / (basis.span or 1.0))
    return Layout(
        basis,
        family,
        rows[order],
        ordered,
        stratum[order],
        n_strata,
        tuple(runs),
        constant[order],
        pieces,
    )


def _pieces_of(pieces: Pieces | None, rows: slice) -> slice:
    return rows if pieces is None else slice(pieces.first[rows.start], pieces.first[rows.stop])


def _stratum_runs(
    outcomes: Outcomes,
    pieces: Pieces | None,
    stratum: int,
    edges: list[int],
    basis: Basis,
    family: Family,
) -> list[Run]:
    start, end_of_intervals, end_of_events, stop = edges
    everyone = slice(start, stop)
    intervals, instants = slice(start, end_of_intervals), slice(end_of_intervals, end_of_events)

    def cumulative(times: Floats, rows: slice) -> Floats:
        """The part of the basis at each row's time that falls in each of its pieces."""
        if pieces is None:
            return basis.cumulative(times[rows])
        in_run, _ = pieces.of_rows(np.arange(rows.start, rows.stop))
        return in_run.rises(basis.continued, times[rows])

    at_left, at_right = cumulative(outcomes.left, everyone), cumulative(outcomes.right, intervals)
    rise = at_right - at_left[: len(at_right)]
    if pieces is None:
        rise[:, 0] = (outcomes.left[intervals] == 0) & basis.jumps
        slope = basis.slope(outcomes.left[instants])
    else:
        rise[outcomes.left[pieces.owner[_pieces_of(pieces, intervals)]] > 0, 0] = 0
        # An event belongs to the last piece, also at the very time of a break.
        their_pieces = _pieces_of(pieces, instants)
        just_before = outcomes.left[pieces.owner[their_pieces]] - 1e-12 * basis.span
        slope = basis.slope(just_before) * pieces.is_last[their_pieces, None]

    runs, entry = [], outcomes.entry[everyone]
    if entry.any() and family.r == 0:
        # Under proportional hazards, only the rise since entry matters. A function that has almost
        # reached 1 by the first entry is left out, since its rise would be mostly rounding error.
        at_entry = cumulative(outcomes.entry, everyone)
        still_rising = basis.cumulative(entry.min(keepdims=True))[0] < _FULLY_RISEN
        still_rising[-1] = True
        at_left = np.maximum(at_left - at_entry, 0) * still_rising
        rise, slope = rise * still_rising, slope * still_rising
    elif entry.any():
        at_entry = cumulative(outcomes.entry, everyone)
        if outcomes.enters_at_once:
            # The data say nothing about the first increment, so it is left out. Estimating it would
            # bias the coefficients away from zero.
            at_left[:, 0] = at_entry[:, 0] = 0
        runs.append(Run(Part.ENTRY, stratum, everyone, (at_entry,)))
    before = np.split(at_left, [len(rise), len(rise) + len(slope)])
    runs += [
        Run(Part.INTERVAL, stratum, intervals, (np.maximum(rise, 0), before[0])),
        Run(Part.EXACT, stratum, instants, (slope, before[1])),
        Run(Part.CENSORED, stratum, slice(end_of_events, stop), (before[2],)),
    ]
    return [run for run in runs if run.rows.stop > run.rows.start]
