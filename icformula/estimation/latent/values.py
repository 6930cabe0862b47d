"""The values that the expensive variables can take, and the functions of them in their density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from icformula import thresholds
from icformula.errors import DataError, FormulaError, quote
from icformula.utils.arrays import Floats, Mask
from icformula.utils.counts import repeated

_FEW_LEVELS = 10  # and with no more, it can be one of several variables
_MOST_COMBINATIONS = 64
_POINTS = (24, 200)
_STEP = 0.9  # between points, in standard deviations of X given the cheap variables


class Grid(NamedTuple):
    values: pd.DataFrame  # a row for each point
    log_widths: Floats
    at_grid: Floats  # functions by points
    at_sample: Floats  # rows by functions
    is_shape: Mask  # the functions that are joined with the constant feature
    tilt_order: Floats  # 1 or 2 for a function that is joined with other features; else 0


class Values(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def score(self) -> Floats | None:
        """The sample's values as one standardised number, if they are ordered."""

    @property
    def log_jacobian(self) -> Floats | float:
        """What makes densities on different scales comparable, for each sampled row."""

    @property
    def measurement(self) -> Measurement | None: ...

    def sized(self, spread: float) -> Values:
        """With a grid to suit `spread`: the SD of `score`, given the cheap variables."""

    def grid(self, refinement: int) -> Grid: ...


@dataclass(frozen=True)
class Scale:
    name: Literal["own", "log", "logit", "arcsinh"] = "own"
    center: float = 0.0
    width: float = 1.0

    @property
    def label(self) -> str:
        return {"own": "its own", "arcsinh": "an arcsinh"}.get(
            self.name, f"a {self.name}"
        ) + " scale"

    def forward(self, values: Floats) -> Floats:
        return _SCALES[self.name][0]((values - self.center) / self.width)

    def backward(self, scaled: Floats) -> Floats:
        return self.center + self.width * _SCALES[self.name][1](scaled)

    def slope(self, values: Floats) -> Floats:
        return _SCALES[self.name][2]((values - self.center) / self.width) / self.width


# Each function, its inverse and its derivative.
_SCALES: dict[str, tuple[Callable[[Floats], Floats], ...]] = {
    "own": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "logit": (logit, expit, lambda v: 1 / (v * (1 - v))),
    "arcsinh": (np.arcsinh, np.sinh, lambda v: 1 / np.hypot(1, v)),
}


@dataclass(frozen=True)
class Measurement:
    """How a number is modelled. The last three are on its standardised scale."""

    scale: Scale
    heaps: Floats  # values that have a point of their own: every value, if there are few
    jumps: Floats  # values at which a term of the target jumps
    spread: float = 1.0
    step: float = 1.0  # between the points of the coarsest grid
    knots: tuple[float, ...] = ()


@dataclass(frozen=True)
class Levels:
    """Each combination that the sample has is one point."""

    sample: pd.DataFrame
    label: str = "levels"
    score: None = None
    log_jacobian: float = 0.0
    measurement: None = None

    def sized(self, spread: float) -> Levels:
        return self

    def grid(self, refinement: int) -> Grid:
        codes = np.column_stack(
            [pd.factorize(self.sample[name], sort=True)[0] for name in self.sample]
        )
        seen, first, point = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        if len(seen) > _MOST_COMBINATIONS:
            raise DataError(
                f"{quote(self.sample)} take {len(seen):,} values in the sample, and latent() takes "
                f"{_MOST_COMBINATIONS}. Merge levels."
            )
        shapes = np.eye(len(seen))[1:]
        tilts = np.vstack([levels == np.unique(levels)[1:, None] for levels in seen.T])
        functions, is_shape = (
            np.vstack([shapes, tilts]),
            np.arange(len(shapes) + len(tilts)) < len(shapes),
        )
        values = self.sample.iloc[first].reset_index(drop=True)
        return Grid(
            values,
            np.zeros(len(seen)),
            functions,
            functions.T[point.ravel()],
            is_shape,
            1.0 * ~is_shape,
        )


@dataclass(frozen=True)
class Numbers:
    """A spline on some scale, with a point of its own for any value at which the sample is heaped.

    The grid spans the sample's range, where every term of the target is known to be defined.
    """

    sample: pd.Series
    counts: Floats | None
    measurement: Measurement

    @property
    def scale(self) -> Scale:
        return self.measurement.scale

    @property
    def heaps(self) -> Floats:
        return self.measurement.heaps

    @property
    def label(self) -> str:
        return f"points on {self.scale.label}"

    @property
    def score(self) -> Floats:
        return self._standardised(self._x)

    @property
    def log_jacobian(self) -> Floats:
        slope = self.scale.slope(self._x) / self._moments[1]
        return np.where(np.isin(self._x, self.heaps), 0, np.log(slope))

    def sized(self, spread: float) -> Numbers:
        smooth = self._smooth_part
        step = float(np.ptp(smooth) / np.clip(np.ptp(smooth) / (_STEP * spread), *_POINTS))
        knots = tuple(_knots(smooth, 2 * step).tolist())
        return replace(
            self, measurement=replace(self.measurement, spread=spread, step=step, knots=knots)
        )

    def grid(self, refinement: int) -> Grid:
        from scipy.interpolate import BSpline

        spread, step = self.measurement.spread, self.measurement.step
        knots, between = np.array(self.measurement.knots), ~np.isin(self._x, self.heaps)
        low, high, heaps = knots[0], knots[-1], self._standardised(self.heaps)
        points, widths = np.empty((2, 0))
        if between.any():
            inner = self._standardised(self.measurement.jumps)
            cuts = np.unique([low, high, *inner[(inner > low + 1e-6) & (inner < high - 1e-6)]])
            points, widths = np.hstack(
                [_trapezoid(a, b, step, refinement) for a, b in pairwise(cuts)]
            )
        masses = heaps if between.any() else heaps[:0]  # the heaps beside a continuous part

        def functions(u: Floats) -> Floats:
            at_heap = np.abs(u - masses[:, None]) < 1e-12
            shapes = np.abs(u - heaps[1:, None]) < 1e-12
            if between.any():
                splines = BSpline.design_matrix(u.clip(low, high), np.pad(knots, 3, "edge"), 3)
                shapes = splines.toarray().T[1:] * ~at_heap.any(axis=0)
            return np.vstack([shapes, at_heap, u, u**2 - 1]) / spread**2

        at_grid = functions(np.append(heaps, points))
        n_shapes, center, sd = len(at_grid) - 2, *self._moments
        order = np.repeat([0.0, 1, 1, 2], [n_shapes - len(masses), len(masses), 1, 1])
        values = self.scale.backward(center + sd * points).clip(self._x.min(), self._x.max())
        return Grid(
            pd.DataFrame({self.sample.name: np.append(self.heaps, values)}),
            np.append(np.zeros(len(heaps)), np.log(widths)),
            at_grid,
            functions(self.score).T,
            np.arange(len(at_grid)) < n_shapes,
            order,
        )

    @property
    def _smooth_part(self) -> Floats:
        between = ~np.isin(self._x, self.heaps)
        return repeated(self.score, self.counts)[repeated(between, self.counts) | ~between.any()]

    @property
    def _x(self) -> Floats:
        return self.sample.to_numpy(dtype=float)

    @property
    def _moments(self) -> tuple[float, float]:
        scaled = repeated(self.scale.forward(self._x), self.counts)
        return float(scaled.mean()), float(scaled.std())

    def _standardised(self, values: Floats) -> Floats:
        center, sd = self._moments
        return (self.scale.forward(values) - center) / sd


def _trapezoid(start: float, stop: float, step: float, refinement: int) -> Floats:
    """Points and widths. The rule's error falls very fast for a smooth density.

    It has points at the ends, or the density could rise there unseen. They lie just inside, since a
    term of the target may jump there.
    """
    points = np.linspace(start, stop, refinement * int(np.ceil((stop - start) / step - 1e-9)) + 1)
    widths = np.full(len(points), points[1] - points[0])
    widths[[0, -1]] /= 2
    points[[0, -1]] += np.array([1, -1]) * 1e-9 * (stop - start)
    return np.array([points, widths])


def _knots(values: Floats, least_gap: float) -> Floats:
    """At quantiles, but far enough apart that the grid sees every bend of the spline."""
    n_inner = int(np.clip(len(values) ** 0.27 - 2, 0, 7))
    knots, end = [values.min()], values.max()
    for knot in np.quantile(values, np.linspace(0, 1, n_inner + 2)[1:-1]):
        knots += [knot] if min(knot - knots[-1], end - knot) >= least_gap else []
    return np.append(knots, end)


def ways_to_model(
    sample: pd.DataFrame,
    factors: Sequence[str],
    counts: Floats | None,
    jumps: Floats,
    lowest_limit: float = np.nan,
) -> list[Values]:
    """The likeliest of these will be used. `factors` are the variables that are no numbers.

    Nothing shows the density's shape under the lowest detection limit, so that part is one heap.
    """
    numbers = [name for name in sample if name not in factors and sample[name].nunique() > 2]
    if sample.shape[1] > 1 and (many := [n for n in numbers if sample[n].nunique() > _FEW_LEVELS]):
        raise FormulaError(
            f"latent() takes one measurement, or several categorical variables, but {quote(many)} "
            f"is among several and has over {_FEW_LEVELS} values. A cheap variable belongs after "
            "the ~, as in latent(X ~ Z). Group an expensive one in the table, or leave latent() "
            "out."
        )
    if sample.shape[1] > 1 or not numbers:
        return [Levels(sample)]
    column = sample[numbers[0]]
    x = repeated(column.to_numpy(dtype=float), counts)
    heaps, tied = np.unique(x, return_counts=True)
    if len(heaps) > thresholds.DISCRETE_VALUES:
        neighbours = np.maximum(np.append(tied[1:], 0), np.append(0, tied[:-1]))
        share, ratio = thresholds.HEAP
        heaps = heaps[
            (tied >= share * len(x)) & (tied > ratio * neighbours) | (heaps == lowest_limit)
        ]
    return [Numbers(column, counts, Measurement(scale, heaps, jumps)) for scale in _scales(x)]


def _scales(x: Floats) -> list[Scale]:
    """Its own, and others for a variable that is skewed, is a proportion, or has long tails."""
    standard, scales = (x - x.mean()) / x.std(), [Scale()]
    if x.min() >= 0 and np.mean(standard**3) > thresholds.SKEWED:
        scales.append(Scale("log", 0.0 if x.min() > 0 else -float(np.quantile(x[x > 0], 0.05))))
    if x.min() > 0 and x.max() < 1:
        scales.append(Scale("logit"))
    if np.abs(standard).max() > thresholds.LONG_TAIL:
        center = float(np.median(x))
        scales.append(
            Scale("arcsinh", center, 2 * float(np.median(np.abs(x - center)[x != center])))
        )
    return scales
