"""Choosing the model of the expensive variable, from the sample alone.

Being a case tilts the density of X much as a cheap variable does. So a *pilot* fit to the
unweighted sample, with case status as one more feature, shows which scales and features the model
needs. It also gives the full likelihood its start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from icformula.engine.density import Density, DensityLikelihood
from icformula.engine.scaling import redundant_columns
from icformula.engine.solver import maximize
from icformula.errors import ConvergenceError
from icformula.estimation.latent.values import Grid, Values
from icformula.utils.arrays import Floats, Ints, Mask

RIDGE = 0.003  # just enough to keep a coefficient finite where a feature separates X's values

_ALL_EXTRAS = 8  # so few optional parameters are all kept, if the sample is large enough
_ROWS_PER_PARAMETER = 10
_WORTH_ADDING = 6.0  # the score statistic of an optional parameter
_CROSSED = 10  # the most columns whose products are tried
_LEAST_SPREAD = 0.04


@dataclass(frozen=True)
class Pilot:
    values: Values
    spread: float
    features: Floats  # of the whole cohort
    function: Ints
    feature: Ints
    parameters: Floats
    loglik: float

    def density(self, grid: Grid, rows: Ints) -> Density:
        own = grid.at_grid, grid.log_widths, grid.at_sample
        return Density(*own, self.features[rows], self.function, self.feature)


@dataclass(frozen=True)
class Sample:
    rows: Ints
    weights: Floats  # without the design's
    is_case: Mask


def choose_model(
    ways: Sequence[Values], versions: Sequence[Floats], sample: Sample, expands: bool
) -> Pilot:
    """The likeliest pair of a way to model X and a version of the cheap columns.

    With `expands`, their squares and products are tried too.
    """
    pilots = [_pilot(way, own, sample, expands) for way in ways for own in versions]
    return max(pilots, key=lambda own: own.loglik - len(own.parameters))


def _pilot(values: Values, columns: Floats, sample: Sample, expands: bool) -> Pilot:
    linear = _standardised(columns, sample)
    spread = _spread(values.score, linear[sample.rows], sample.weights)
    grid = values.grid(spread, 1)
    pairs = _pairs(linear[sample.rows], grid, sample) if expands else []

    def features_of(rows: Ints | slice, used: Sequence[tuple[int, int]]) -> Floats:
        own = linear[rows]
        return np.column_stack([np.ones(len(own)), own, *(own[:, a] * own[:, b] for a, b in used)])

    # The first tilts on the columns themselves are always there. The rest are optional.
    features = np.column_stack([features_of(sample.rows, pairs), sample.is_case])
    order, position = grid.tilt_order[:, None], np.arange(features.shape[1])
    is_linear, is_status = (position > 0) & (position <= linear.shape[1]), position == position[-1]
    possible = np.where(position == 0, grid.is_shape[:, None], order > 0)
    used = possible & ((position == 0) | (order == 1) & (is_linear | is_status))
    possible &= used | ~is_status
    optional = possible & ~used
    if not expands or (
        optional.sum() <= _ALL_EXTRAS
        and possible.sum() * _ROWS_PER_PARAMETER <= _size(grid, sample, values)
    ):
        used = possible

    joined = np.zeros(used.shape)
    for is_last in (False, False, True):
        joined, loglik = _fit(grid, features, used, joined, sample.weights)
        if (
            is_last
            or not (
                added := _worth_adding(grid, features, used, possible, joined, sample.weights)
            ).any()
        ):
            break
        used = used | added
    if np.isfinite(loglik):  # a fit that gains from the grid's gaps must not win by that
        finer = _likelihood(values.grid(spread, 3), features, used)
        loglik = finer.evaluate(
            joined[used][:, None], sample.weights[:, None], second=False
        ).value.item()
    used[:, -1] = False
    kept = used.any(axis=0) | (position <= linear.shape[1])
    everyone = features_of(
        slice(None), [p for p, k in zip(pairs, kept[1 + linear.shape[1] :], strict=False) if k]
    )
    loglik += np.sum(sample.weights * values.log_jacobian)
    function, feature = np.nonzero(used[:, kept])
    return Pilot(values, spread, everyone, function, feature, joined[used], loglik)


def _standardised(columns: Floats, sample: Sample) -> Floats:
    """Held within the sample's range, beyond which nothing is known of X."""
    own = columns[sample.rows]
    kept = np.setdiff1d(np.arange(own.shape[1]), list(redundant_columns(own, 0 * sample.rows)))
    own, columns = own[:, kept], columns[:, kept]
    center = sample.weights @ own / sample.weights.sum()
    sd = np.sqrt(sample.weights @ (own - center) ** 2 / sample.weights.sum())
    return (columns.clip(own.min(axis=0), own.max(axis=0)) - center) / sd


def _spread(score: Floats | None, linear: Floats, weights: Floats) -> float:
    if score is None:
        return 1.0
    root = np.sqrt(weights / weights.sum())
    design = np.column_stack([root, linear * root[:, None]])
    spread = float(np.linalg.norm(score * root - design @ np.linalg.lstsq(design, score * root)[0]))
    if spread < _LEAST_SPREAD:
        raise ConvergenceError(
            "the cheap variables determine it almost exactly, so the update loses nothing"
        )
    return spread


def _pairs(linear: Floats, grid: Grid, sample: Sample) -> list[tuple[int, int]]:
    """Every square, and the products of the columns that say most about X. None repeats another."""
    tilts = grid.at_sample[:, grid.tilt_order == 1]
    strength = np.abs((linear.T * sample.weights) @ tilts / tilts.std(axis=0)).max(axis=1)
    strongest = set(np.argsort(-strength)[:_CROSSED].tolist())
    pairs = [
        (a, b)
        for a, b in combinations_with_replacement(range(linear.shape[1]), 2)
        if a == b or {a, b} <= strongest
    ]
    columns = np.column_stack([linear, *(linear[:, a] * linear[:, b] for a, b in pairs)])
    repeats = redundant_columns(columns, 0 * sample.rows)
    return [pair for k, pair in enumerate(pairs, start=linear.shape[1]) if k not in repeats]


def _size(grid: Grid, sample: Sample, values: Values) -> float:
    """The number of sampled subjects or, for levels, of those who lack the most common one."""
    if values.score is not None:
        return float(sample.weights.sum())
    counts = sample.weights @ grid.at_sample[:, grid.is_shape]
    return float(min(counts.sum(), sample.weights.sum() - counts.max()))


def _likelihood(grid: Grid, features: Floats, used: Mask) -> DensityLikelihood:
    density = Density(grid.at_grid, grid.log_widths, grid.at_sample, features, *np.nonzero(used))
    return DensityLikelihood(features, np.full(used.sum(), RIDGE), density)


def _fit(
    grid: Grid, features: Floats, used: Mask, start: Floats, weights: Floats
) -> tuple[Floats, float]:
    """The parameters as a matrix of functions by features, and the log-likelihood."""
    at = weights[:, None], start[used][:, None]
    maxima = maximize(_likelihood(grid, features, used), *at, tolerance=1e-8, max_passes=200)
    joined = np.zeros(used.shape)
    joined[used] = maxima.parameters[:, 0]
    return joined, float(maxima.last.value[0]) if maxima.converged[0] else -np.inf


def _worth_adding(
    grid: Grid, features: Floats, used: Mask, possible: Mask, joined: Floats, weights: Floats
) -> Mask:
    """Forward selection by score tests, within the quadratic approximation at the present fit."""
    added = np.zeros_like(used)
    if np.array_equal(used, possible):
        return added
    at = _likelihood(grid, features, possible).evaluate(joined[possible][:, None], weights[:, None])
    assert at.information is not None
    score, information, is_in = at.gradient[:, 0], at.information[..., 0], used[possible]
    waiting, least = np.flatnonzero(is_in).tolist(), 1e-6 * information.diagonal()
    while is_in.sum() * _ROWS_PER_PARAMETER < weights.sum() or waiting:
        if not waiting:
            statistics = ~is_in * score**2 / np.maximum(information.diagonal(), least)
            if statistics.max() < _WORTH_ADDING:
                break
            waiting = [int(statistics.argmax())]
        is_in[k := waiting.pop()] = True
        slopes = information[k] / information[k, k]
        score, information = (
            score - slopes * score[k],
            information - np.outer(slopes, information[k]),
        )
    added[possible] = is_in
    return added & ~used
