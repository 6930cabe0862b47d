"""Event times that were recorded to a unit, or are heavily tied, read as intervals.

A smooth baseline has no jump, so it cannot read many tied times as densities. An event that
was recorded at t becomes the interval (t - unit, t]. The risk at t then counts it, as
Kaplan-Meier does, whether the registry rounded up, down or to the nearest unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from icformula import thresholds
from icformula.engine.outcomes import DAY_ZERO, Outcomes
from icformula.utils.arrays import Floats, Mask
from icformula.utils.counts import counts_of

_SAME = 1e-10  # times this close, relative to their size, differ by floating-point error

Gap = Literal["usual", "smallest", "median"]


@dataclass(frozen=True)
class Rounding:
    """How recorded event times become intervals. By default they stay exact."""

    gap: Gap | None = None  # which gap between distinct times gives an interval's length
    tied_share: float | None = None  # if given, only times with this share of the rows are widened

    @classmethod
    def detect(cls, outcomes: Outcomes, trusts_exact_times: bool) -> Rounding:
        """With `trusts_exact_times`, only very heavy ties count as rounding."""
        if not outcomes.is_exact.any():
            return cls()
        left, right, _ = _merge_near_times(outcomes.left, outcomes.right, outcomes.entry)
        times, _, counts = _tally(right[left == right], counts_of(outcomes.counts, left == right))
        n_rows, n_events = outcomes.count(left >= 0), counts.sum()
        is_heavy = _is_heavily_tied(counts, thresholds.TIED_SHARE * n_rows)
        mostly_tied = n_events >= 2 * len(times) and counts[counts > 1].sum() > 0.8 * n_events
        grid = _grid(times, counts, mostly_tied)
        if trusts_exact_times:
            ties_matter = is_heavy[0] or counts.max() >= max(thresholds.COARSE_SHARE * n_rows, 3)
        else:
            ties_matter = is_heavy.any() or (grid is not None and n_events >= 2 * len(times))
        if not ties_matter:
            return cls()
        return cls(grid or "median", None if grid or mostly_tied else thresholds.TIED_SHARE)

    def starts(
        self, events: Floats, copies: Floats | None, n_rows: int
    ) -> tuple[Floats, float | None]:
        """The start of each event's interval, and the recording unit if there is one."""
        if self.gap is None:
            return events, None
        times, position, counts = _tally(events, copies)
        previous, width = np.append(0, times[:-1]), _gap(self.gap, times, counts)
        # Units vary: a month has 28 to 31 days. So an interval starts at the previous recorded time
        # whenever that is about one unit earlier.
        start = np.where(times - previous < 1.5 * width, previous, times - width)
        if self.tied_share is not None:
            start = np.where(_is_heavily_tied(counts, self.tied_share * n_rows), start, times)
        return start[position], None if self.gap == "median" else width


def as_intervals(given: Outcomes, rounding: Rounding, unit: Floats | None) -> Outcomes:
    """With each rounded event time replaced by the interval that ends at it.

    `unit` is each row's stated resolution, which is 0 for a truly exact time. It overrules
    `rounding`.
    """
    if not given.is_exact.any() or given.left.min() == given.right.max():
        return given
    left, right, entry = _merge_near_times(given.left, given.right, given.entry)
    exact = left == right
    if unit is None:
        copies = counts_of(given.counts, exact)
        start, resolution = rounding.starts(right[exact], copies, given.count(left >= 0))
    else:
        start = _snap(right[exact] - unit[exact], np.append(left, 0), 1e-6 * unit[exact])
        stated = np.unique(unit[exact & (unit > 0)])
        resolution = float(stated[0]) if len(stated) == 1 else None
    start = np.maximum(start, entry[exact])
    is_rounded, at_zero = given.is_rounded.copy(), right == 0
    is_rounded[exact] = start < right[exact]
    if not (is_rounded | at_zero).any():
        return given
    left[exact] = start
    if at_zero.any():
        left[(left == 0) & ~at_zero] = DAY_ZERO  # everyone else outlasted day 0
        right[at_zero] = DAY_ZERO
    is_rounded |= at_zero
    return replace(
        given, left=left, right=right, entry=entry, is_rounded=is_rounded, resolution=resolution
    )


def _tally(events: Floats, copies: Floats | None) -> tuple[Floats, Floats, Floats]:
    """The distinct times, each event's position among them, and their numbers of events."""
    times, position = np.unique(events, return_inverse=True)
    return times, position, np.bincount(position, copies)


def _is_heavily_tied(counts: Floats, fewest: float) -> Mask:
    return counts >= np.maximum(fewest, np.where(np.arange(len(counts)) == 0, 2, 3))


def _gap(which: Gap, times: Floats, counts: Floats) -> float:
    gaps = np.diff(times)
    if which == "median" or len(gaps) == 0:
        return float(np.median(np.diff(times, prepend=0)))
    if which == "smallest":
        return float(gaps.min())
    # The usual gap between times with many events, which a few stray values do not change.
    weights = np.minimum(counts[:-1], counts[1:])
    return float(np.quantile(gaps, 0.25, weights=weights, method="inverted_cdf"))


def _grid(times: Floats, counts: Floats, mostly_tied: bool) -> Gap | None:
    """Which gap is the step of the grid that the times lie on, or None if they are irregular."""
    gaps = np.diff(times)
    if len(gaps) == 0:
        return None
    if mostly_tied:
        on_grid = _is_whole(gaps / _gap("usual", times, counts), 0.15)
        if np.average(on_grid, weights=np.minimum(counts[:-1], counts[1:])) > 0.7:
            return "usual"
    return "smallest" if _is_whole(gaps / gaps.min(), 1e-3).all() else None


def _is_whole(values: Floats, tolerance: float) -> Mask:
    return (np.abs(values - values.round()) <= tolerance) & (values > 0.5)


def _merge_near_times(*columns: Floats) -> list[Floats]:
    """Copies in which times that differ by floating-point error alone are equal."""
    times, position = np.unique(np.concatenate(columns), return_inverse=True)
    is_last: Mask = np.append(np.diff(times) > _SAME * times[:-1], True)
    merged = times[is_last][np.cumsum(is_last) - is_last]
    return np.split(merged[position], len(columns))


def _snap(values: Floats, known: Floats, tolerance: Floats) -> Floats:
    """Each value, or the known time that is within its tolerance."""
    known = np.unique(known)
    nearest = known[np.minimum(np.searchsorted(known, values - tolerance), len(known) - 1)]
    return np.where(np.abs(nearest - values) <= tolerance, nearest, values)
