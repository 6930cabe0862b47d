"""Choosing the model of the expensive variable, from the sample alone.

Being a case tilts the density of X much as a cheap variable does. So a *pilot* fit to the
unweighted sample, with case status as one more feature, shows which scales and features the model
needs. It also gives the full likelihood its start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, compress

import numpy as np

from icformula import thresholds
from icformula.engine.density import Density, DensityLikelihood
from icformula.engine.scaling import redundant_columns
from icformula.engine.solver import maximize
from icformula.errors import ConvergenceError
from icformula.estimation.latent.values import Grid, Values
from icformula.estimation.specification import DensityModel
from icformula.utils.arrays import Floats, Ints, Mask

# Just enough to keep a coefficient finite where a feature separates X's values. It is part of the
# likelihood, so saved fits depend on it.
RIDGE = 0.003


@dataclass(frozen=True)
class Sample:
    rows: Ints
    weights: Floats  # without the design's
    is_case: Mask


def features_of(linear: Floats, products: Sequence[Sequence[int]]) -> Floats:
    """A constant, the standardised cheap columns, and some of their products."""
    crossed = (linear[:, a] * linear[:, b] for a, b in products)
    return np.column_stack([np.ones(len(linear)), linear, *crossed])


def fit_pilot(
    values: Values, columns: Floats, sample: Sample, expands: bool
) -> tuple[DensityModel, float]:
    """A model on these cheap columns, and its log-likelihood less its number of parameters.

    With `expands`, their squares and products are tried too.
    """
    linear = standardised(columns, sample)[sample.rows]
    values = values.sized(_spread(values.score, linear, sample.weights))
    grid = values.grid(1)
    pairs = _pairs(linear, grid, sample) if expands else []

    # The first tilts on the columns themselves are always there. The rest are optional.
    features = np.column_stack([features_of(linear, pairs), sample.is_case])
    order, position = grid.tilt_order[:, None], np.arange(features.shape[1])
    is_linear, is_status = (position > 0) & (position <= linear.shape[1]), position == position[-1]
    possible = np.where(position == 0, grid.is_shape[:, None], order > 0)
    used = possible & ((position == 0) | (order == 1) & (is_linear | is_status))
    possible &= used | ~is_status
    optional = possible & ~used
    if not expands or (
        optional.sum() <= thresholds.ALL_EXTRAS
        and possible.sum() * thresholds.ROWS_PER_PARAMETER <= _size(grid, sample, values)
    ):
        used = possible

    joined, loglik = _fit(grid, features, used, np.zeros(used.shape), sample.weights)
    for _ in range(thresholds.SELECTION_ROUNDS):
        added = _worth_adding(grid, features, used, possible, joined, sample.weights)
        if not added.any():
            break
        used = used | added
        joined, loglik = _fit(grid, features, used, joined, sample.weights)
    if np.isfinite(loglik):  # a fit that gains from the grid's gaps must not win by that
        finer = _likelihood(values.grid(thresholds.JUDGING_GRID), features, used)
        loglik = finer.evaluate(
            joined[used][:, None], sample.weights[:, None], second=False
        ).value.item()
    used[:, -1] = False
    kept = used.any(axis=0) | (position <= linear.shape[1])
    products = tuple(compress(pairs, kept[1 + linear.shape[1] :]))
    function, feature = (tuple(index.tolist()) for index in np.nonzero(used[:, kept]))
    model = DensityModel(values.measurement, (), (), products, function, feature, joined[used])
    return model, loglik + np.sum(sample.weights * values.log_jacobian) - used.sum()


def standardised(columns: Floats, sample: Sample) -> Floats:
    """Held within the sample's range, beyond which nothing is known of X."""
    sampled = columns[sample.rows]
    kept = np.setdiff1d(
        np.arange(sampled.shape[1]), list(redundant_columns(sampled, 0 * sample.rows))
    )
    sampled, columns = sampled[:, kept], columns[:, kept]
    center = sample.weights @ sampled / sample.weights.sum()
    sd = np.sqrt(sample.weights @ (sampled - center) ** 2 / sample.weights.sum())
    return (columns.clip(sampled.min(axis=0), sampled.max(axis=0)) - center) / sd


def _spread(score: Floats | None, linear: Floats, weights: Floats) -> float:
    if score is None:
        return 1.0
    root = np.sqrt(weights / weights.sum())
    design = np.column_stack([root, linear * root[:, None]])
    spread = float(np.linalg.norm(score * root - design @ np.linalg.lstsq(design, score * root)[0]))
    if spread < thresholds.LEAST_SPREAD:
        raise ConvergenceError(
            "the cheap variables determine it almost exactly, so the update loses nothing"
        )
    return spread


def _pairs(linear: Floats, grid: Grid, sample: Sample) -> list[tuple[int, int]]:
    """Every square, and the products of the columns that say most about X. None repeats another."""
    tilts = grid.at_sample[:, grid.tilt_order == 1]
    strength = np.abs((linear.T * sample.weights) @ tilts / tilts.std(axis=0)).max(axis=1)
    strongest = set(np.argsort(-strength)[: thresholds.CROSSED].tolist())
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
    while is_in.sum() * thresholds.ROWS_PER_PARAMETER < weights.sum() or waiting:
        if not waiting:
            statistics = ~is_in * score**2 / np.maximum(information.diagonal(), least)
            if statistics.max() < thresholds.WORTH_ADDING:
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
