"""Event times that were recorded to a unit, or that pile up, read as the intervals that they are.

A smooth baseline has no jump, so it cannot read a pile of tied times as densities. An event that
was recorded at t becomes the interval (t - unit, t]. The risk at t then counts it, as
Kaplan-Meier does, whether the registry rounded up, down or to the nearest unit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula.engine.outcomes import DAY_ZERO, PILE, Outcomes
from icformula.utils.arrays import Floats, Mask
from icformula.utils.counts import counts_of

_SAME = 1e-10  # times this close, relative to their size, differ by floating-point error
_SOON = 0.01  # a first entry within this share of the follow-up counts as an entry at time 0
_COARSE = 0.15  # a share of the rows at one time that biases the coefficients


def read_rounding(
    left: Floats,
    right: Floats,
    entry: Floats,
    unit: Floats | None,
    literal: bool,
    counts: Floats | None,
) -> Outcomes:
    """The outcomes, with each rounded event time replaced by the interval that ends at it.

    `unit` is each row's resolution, which is 0 for a truly exact time. If `unit` is None, the
    resolution is detected from the ties.

    `literal` is set when the user states a baseline, and has two effects. In a table that has both
    exact times and intervals, the exact times stay exact unless their ties are very heavy. And the
    risk before the first entry is never taken as 0.
    """
    as_given = replace(Outcomes.as_given(left, right, entry), counts=counts)
    as_given = replace(as_given, enters_at_once=not literal and _enters_at_once(as_given))
    if not as_given.is_exact.any() or left.min() == right.max():
        return as_given
    left, right, entry = _merge_near_times(left, right, entry)
    exact = left == right
    if unit is None:
        start, resolution = _detect(
            right[exact],
            counts_of(counts, exact),
            as_given.count(left >= 0),
            literal and not as_given.is_ordered,
        )
    else:
        start = _snap(right[exact] - unit[exact], np.append(left, 0), 1e-6 * unit[exact])
        stated = np.unique(unit[exact & (unit > 0)])
        resolution = float(stated[0]) if len(stated) == 1 else None
    start = np.maximum(start, entry[exact])
    is_rounded, at_zero = as_given.is_rounded.copy(), right == 0
    is_rounded[exact] = start < right[exact]
    if not (is_rounded | at_zero).any():
        return as_given
    left[exact] = start
    if at_zero.any():
        left[(left == 0) & ~at_zero] = DAY_ZERO  # everyone else outlasted day 0
        right[at_zero] = DAY_ZERO
    own = {"left": left, "right": right, "entry": entry, "is_rounded": is_rounded | at_zero}
    return replace(as_given, resolution=resolution, **own)


def _enters_at_once(outcomes: Outcomes) -> bool:
    soon = min(_SOON * outcomes.left.max(), outcomes.right.min() / 2)
    return bool(0 < outcomes.entry.min() < soon)


def _detect(
    events: Floats, copies: Floats | None, n_rows: int, trusts_exact_times: bool
) -> tuple[Floats, float | None]:
    """The start of each event's interval, and the recording unit if there is one.

    An event that stays exact starts at its own time. A *pile* is a time that holds many events.
    """
    times, position = np.unique(events, return_inverse=True)
    counts = np.bincount(position, copies)
    n_events = counts.sum()
    is_pile = counts >= np.maximum(PILE * n_rows, np.where(times == times[0], 2, 3))
    mostly_tied = n_events >= 2 * len(times) and counts[counts > 1].sum() > 0.8 * n_events
    unit = _recording_unit(times, counts, mostly_tied)
    if trusts_exact_times:
        ties_matter = is_pile[0] or counts.max() >= max(_COARSE * n_rows, 3)
    else:
        ties_matter = is_pile.any() or (unit is not None and n_events >= 2 * len(times))
    if not ties_matter:
        return events, None

    previous = np.append(0, times[:-1])
    width = unit or float(np.median(times - previous))
    # Units vary: a month has 28 to 31 days. So an interval starts at the previous recorded time
    # whenever that is about one unit earlier.
    start = np.where(times - previous < 1.5 * width, previous, times - width)
    if unit is None and not mostly_tied:
        start = np.where(is_pile, start, times)
    return start[position], unit


def _recording_unit(times: Floats, counts: Floats, mostly_tied: bool) -> float | None:
    """The step of the grid that the times lie on, or None if they are irregular."""
    gaps = np.diff(times)
    if len(gaps) == 0:
        return None
    if mostly_tied:
        # The usual gap between times with many events, which a few stray values do not change.
        weights = np.minimum(counts[:-1], counts[1:])
        unit = float(np.quantile(gaps, 0.25, weights=weights, method="inverted_cdf"))
        if np.average(_is_whole(gaps / unit, 0.15), weights=weights) > 0.7:
            return unit
    return float(gaps.min()) if _is_whole(gaps / gaps.min(), 1e-3).all() else None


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
