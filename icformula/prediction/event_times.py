"""The concordance that exact event times would give, from times that are known only to an interval.

Leaving out the pairs whose order is open would leave out the close ones, and flatter the score. So
a row whose event may lie in an interval becomes several exact events, each with a share of its
weight: its chance of falling in that part of the interval.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.engine.outcomes import Outcomes
from icformula.engine.solution import Solution
from icformula.inference.discrimination import concordance
from icformula.inference.status import Measure, Status
from icformula.utils.arrays import Floats, Ints, Mask

_PARTS = 8


def open_intervals(outcomes: Outcomes) -> tuple[Mask, Floats]:
    """The rows whose event may lie in an interval from the left end, and where that ends.

    Death can hide an event, so that interval then runs until the exit.
    """
    until = outcomes.last_seen
    if outcomes.has_unseen_events:
        until = np.where(outcomes.is_event, until, outcomes.ending.last_seen)
    return (until > outcomes.left) & ~outcomes.is_rounded, until


@dataclass(frozen=True)
class SpreadEvents:
    """Each row stays, and an open one is then censored at its interval's end. The parts follow."""

    outcomes: Outcomes
    weights: Floats
    open_rows: Ints
    by_end_of_part: list[Status]

    @classmethod
    def of(cls, outcomes: Outcomes, model: Solution) -> SpreadEvents:
        is_open, until = open_intervals(outcomes)
        rows, ends = np.flatnonzero(is_open), np.linspace(outcomes.left, until, _PARTS + 1)
        statuses = [Status.between(model, outcomes.left, end, is_open) for end in ends[1:]]
        so_far = np.array([status.chances[0] for status in statuses])
        shares = np.maximum(np.diff(so_far, axis=0, prepend=0), 0)
        middles, staying = (ends[:-1] + ends[1:])[:, rows] / 2, outcomes.censored(is_open, until)
        spread = Outcomes(
            np.append(staying.left, middles),
            np.append(staying.right, middles),
            np.append(staying.entry, np.tile(staying.entry[rows], _PARTS)),
            np.pad(staying.is_rounded, (0, middles.size)),
        )
        whole = statuses[0].weights
        weights = np.append(whole * np.maximum(1 - so_far[-1], 0), (whole * shares)[:, rows])
        return cls(spread, weights, rows, statuses)

    def concordance(self, scores: Floats, stratum: Ints) -> Measure:
        n_rows = len(scores)
        owner = np.append(np.arange(n_rows), np.tile(self.open_rows, _PARTS))
        found = concordance(self.outcomes, scores[owner], self.weights, stratum[owner])
        influence, by_part = found.influence[:n_rows], np.zeros((_PARTS, n_rows))
        by_part[:, self.open_rows] = found.influence[n_rows:].reshape(_PARTS, -1)
        # A larger chance by the end of one part moves weight to it from the next.
        moved = by_part - np.vstack([by_part[1:], influence])
        for status, as_case in zip(self.by_end_of_part, moved, strict=True):
            influence = influence + status.measure(0, as_case, np.zeros(n_rows)).influence
        return Measure(found.value, influence)
