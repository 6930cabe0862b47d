"""Transforms whose standard deviation, cut points or knots are those of the whole cohort.

cohort/population.py runs each once, on rows that stand for the cohort, and passes their weights in
the context. Every later call reads what was learnt then.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from icformula import thresholds
from icformula.errors import DataError, quote
from icformula.formula.assay_terms import ASSAY_TERMS
from icformula.formula.learning import IS_CASE, below_of, groups_of, numbers_of, weights_of
from icformula.limits import MAX_LEVELS
from icformula.tables.weighted import weighted_quantile, weighted_sd
from icformula.utils.arrays import Floats, Ints, Mask

# The share of the cohort beyond each outer knot, by the number of knots. These are Harrell's.
_OUTER_SHARE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}


@stateful_transform
def per_sd(values: Any, *, by: Any = None, _state: Any = None, _context: Any = None) -> Floats:
    """The values minus the cohort's mean, divided by its standard deviation.

    With `by`, those of each row's group. Values below a detection limit count in neither.
    """
    numbers = numbers_of(values)
    groups = _rows_by_group(by, len(numbers))
    if not _state:
        scales, above = {}, ~below_of(_context, len(numbers))
        for label, rows in groups.items():
            known, weights = _weighted(numbers, _context, rows & above, label)
            mean = float(np.average(known, weights=weights))
            scales[label] = {"mean": mean, "sd": weighted_sd(known, weights)}
        _state.update(scales[None] if by is None else {"by": scales})
    scaled = np.full(len(numbers), np.nan)
    for label, rows in groups.items():
        scale = _learnt_in(label, _state)
        scaled[rows] = (numbers[rows] - scale["mean"]) / scale["sd"]
    return scaled


@stateful_transform
def quantiles(
    values: Any, n: int = 4, *, by: Any = None, _state: Any = None, _context: Any = None
) -> pd.Series:
    """A factor of n groups of equal size, Q1 to Qn. A value at a cut point is in the lower group.

    Ties can leave a group empty. It is then joined to the group that holds them, as in Q1-Q2.
    With `by`, each of its groups has its own cut points.
    """
    numbers = numbers_of(values)
    groups, below = _rows_by_group(by, len(numbers)), below_of(_context, len(numbers))
    if not _state:
        if not isinstance(n, Integral) or n < 2:
            raise ValueError("give the number of groups, 2 or more; for your own breaks, use cut()")
        samples = {
            label: _weighted(tied_below(numbers, below & rows), _context, rows, label)
            for label, rows in groups.items()
        }
        _state.update(_groups(samples, int(n)))
    codes = np.full(len(numbers), -1)
    for label, rows in groups.items():
        codes[rows] = np.searchsorted(_learnt_in(label, _state)["cuts"], numbers[rows])
    codes = np.where(below, 0, np.where(np.isfinite(numbers), codes, -1))
    return pd.Series(pd.Categorical.from_codes(codes, _state["levels"]))


def tied_below(numbers: Floats, below: Mask) -> Floats:
    """With all values under the highest detection limit tied, since their order is not known."""
    return np.maximum(numbers, numbers[below].max(initial=-np.inf))


def _rows_by_group(by: Any, n_rows: int) -> dict[str | None, Mask]:
    if by is None:
        return {None: np.ones(n_rows, dtype=bool)}
    if np.shape(by) != (n_rows,):
        raise ValueError("by= takes one column, as in by=sex, or several as in by=strata(sex, arm)")
    codes, labels = groups_of(by)
    if len(labels) > MAX_LEVELS:
        raise ValueError(f"by= makes {len(labels):,} groups; the limit is {MAX_LEVELS}. Merge them")
    return {label: codes == k for k, label in enumerate(labels)}


def _learnt_in(label: str | None, state: Mapping[str, Any]) -> Mapping[str, Any]:
    if label is not None and label not in state["by"]:
        raise DataError(
            f"by= has the group '{label}', but the model knows only {quote(state['by'])}. Recode "
            "those rows, or leave them out."
        )
    return state if label is None else state["by"][label]


def _groups(samples: Mapping[str | None, tuple[Floats, Floats]], n: int) -> dict[str, Any]:
    """A cut point is kept if it starts a group in each of the samples."""
    cuts = {key: weighted_quantile(*sample, np.arange(1, n) / n) for key, sample in samples.items()}
    used: Ints = np.arange(n)
    for label, (values, _) in samples.items():
        used = np.intersect1d(used, np.searchsorted(cuts[label], values))
        if len(used) < 2:
            raise ValueError(
                f"nearly all values are {cuts[label][0]:g}{_where(label)}, so there is only one "
                "group. Use cut() or a comparison"
            )
    kept = {label: points[used[1:] - 1] for label, points in cuts.items()}
    by = {
        label: {"cuts": points, "shown": _short_cuts(points, samples[label][0])}
        for label, points in kept.items()
    }
    values, weights = map(np.concatenate, zip(*samples.values(), strict=True))
    group = np.concatenate([np.searchsorted(kept[label], samples[label][0]) for label in samples])
    shares = np.bincount(group, weights) / weights.sum()
    is_uneven = np.ptp(shares) > thresholds.UNEVEN_GROUPS and len(np.unique(values)) < len(values)
    return {
        **by.get(None, {"by": by}),
        **({"shares": shares} if is_uneven else {}),
        "levels": [
            f"Q{first + 1}" + (f"-Q{stop}" if stop > first + 1 else "")
            for first, stop in pairwise([0, *used[1:], n])
        ],
        "medians": np.array(
            [
                weighted_quantile(values[group == k], weights[group == k], 0.5)
                for k in range(len(used))
            ]
        ),
        "n": n,
    }


def _short_cuts(cuts: Floats, values: Floats) -> list[float]:
    """The cut points to the fewest decimals at which they all still divide the values as they do.

    They get two to four digits of the narrowest group's width. If four are too few, as for
    unrounded values in a large cohort, a value very near a cut point may seem to be across it.
    """
    low = np.array([values[values <= cut].max() for cut in cuts])
    high = np.array([values[values > cut].min() for cut in cuts])
    slack = np.minimum(1e-7 * np.abs(cuts), (high - low) / 2)  # 25.6 in single precision is 25.6
    widths = np.diff(np.unique([values.min(), *cuts, values.max()]))
    fewest = 1 - int(np.floor(np.log10(widths[widths > 1e-9 * widths.max()].min())))
    for decimals in range(fewest, fewest + 3):
        step, nearest = 10.0**-decimals, cuts.round(decimals)
        candidates = np.round([low, cuts, low + step], decimals)
        divides = (low - slack <= candidates) & (candidates < high - slack)
        if divides.any(axis=0).all():
            break
    return np.select(list(divides), list(candidates), nearest).tolist()


@stateful_transform
def rcs(values: Any, k: Any = 5, _state: Any = None, _context: Any = None) -> dict[int, Floats]:
    """A restricted cubic spline: a curve that is straight beyond its outer knots.

    `k` is the number of knots, or the knots t_1 to t_k themselves. The first column is x. With
    c_j = max(x - t_j, 0)^3, column j + 1 is

        (c_j - (c_(k-1) (t_k - t_j) - c_k (t_(k-1) - t_j)) / (t_k - t_(k-1))) / (t_k - t_1)^2.

    That is the scaling of R's rms package, so the coefficients can be compared with its own.
    """
    numbers = numbers_of(values)
    if not _state:
        above = ~below_of(_context, len(numbers))
        _state["knots"] = _knots(*_weighted(numbers, _context, above), k)
    knots = np.asarray(_state["knots"])
    inner, before_last, last = knots[:-2], knots[-2], knots[-1]

    def cube(knot: float) -> Floats:
        return np.maximum(numbers - knot, 0) ** 3

    # One column at a time, so that no more memory is used than the result needs.
    at_before_last, at_last, columns = cube(before_last), cube(last), [numbers]
    for knot in inner:
        tail = at_before_last * (last - knot) - at_last * (before_last - knot)
        columns.append((cube(knot) - tail / (last - before_last)) / (last - knots[0]) ** 2)
    return dict(enumerate(columns, start=1))


def _knots(values: Floats, weights: Floats, k: Any) -> Floats:
    if np.ndim(k) == 1:
        knots = np.unique(np.asarray(k, dtype=float))
        if len(knots) < 3:
            raise ValueError("give at least 3 distinct knots")
        return knots
    if not isinstance(k, Integral) or k < 3:
        raise ValueError("give the number of knots, 3 or more, or the knots, as in c(1, 2, 5)")
    outer = _OUTER_SHARE.get(int(k), 0.025)
    knots = weighted_quantile(values, weights, np.linspace(outer, 1 - outer, int(k)))
    if len(np.unique(knots)) < int(k):
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise ValueError(
            f"tied values put several knots in one place ({shown}). Ask for fewer, or give the "
            "knots, as in rcs(x, c(1, 2, 5))"
        )
    return knots


def _weighted(
    numbers: Floats, context: Mapping[str, Any] | None, rows: Mask, label: str | None = None
) -> tuple[Floats, Floats]:
    """Values that are not finite are left out here. They are refused if they reach a fit."""
    known = np.isfinite(numbers) & rows
    if len(np.unique(numbers[known])) < 2:
        raise ValueError(f"its values do not vary{_where(label)}")
    weights, is_case = weights_of(context, len(numbers)), (context or {}).get(IS_CASE)
    if label is not None and is_case is not None and is_case[known].all():
        share = np.average(is_case, weights=weights)  # where most are cases, it may be chance
        if share < 0.5 or share ** known.sum() < thresholds.NOT_BY_CHANCE_P:
            raise DataError(
                f"The group '{label}' of by= holds only cases, so its own scale would remove the "
                "effect. Merge it with a group that has non-cases, or leave by= out."
            )
    return numbers[known], weights[known]


def _where(label: str | None) -> str:
    return "" if label is None else f" in the group '{label}' of by="


COHORT_TERMS = {"per_sd": per_sd, "quantiles": quantiles, "rcs": rcs, **ASSAY_TERMS}
