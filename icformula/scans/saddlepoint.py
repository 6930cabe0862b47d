"""Tail probabilities of sums of independent terms that each take one of two values.

References
----------
Dey R, Schmidt EM, Abecasis GR, Lee S (2017). A fast and accurate algorithm to test for binary
phenotypes and its application to PheWAS. Am J Hum Genet 101, 37-49. They use a saddlepoint tail
for the score of a binary outcome, which is a sum of this kind.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyvander
from scipy.special import ndtr

from icformula.utils.arrays import Floats, Ints, Mask

_MAX_STEPS = 60
_TOLERANCE = 1e-3  # of the saddlepoint, in standard deviations of the tilted sum
_LARGEST_EXPONENT = 600.0
_SMALLEST = np.finfo(float).tiny
_ORDERS = np.arange(2, 17)  # of the Taylor series of K
_REACH = 1.0  # of t s. The series converges up to pi, so a term is then right to 1e-9
_NO_LATTICE = 100.0  # so much blur leaves no continuity correction, at any t within that reach


def two_sided_tail(
    observed: Floats, steps: Floats, chance: Floats, copies: Floats, normal_variance: Floats
) -> Floats:
    """P(|S| >= |observed|) for each row of `steps`. See `upper_tail` for S.

    In a large sample every t s is small. The Taylor series of K then gives the same tails as
    `upper_tail`, with no exponential for each term.
    """
    size, variances = np.abs(observed), chance * (1 - chance) * copies
    t = size / (np.vecdot(steps * steps, variances) + normal_variance)  # were S normal
    reach, tails = _REACH / np.abs(steps).max(axis=1), np.full(len(size), np.nan)
    if (mild := t <= reach).any():
        mild &= _lattice(t, steps, variances, normal_variance)[1] > _NO_LATTICE
    if mild.any():
        series = _series(steps[mild], _of_rows(chance, mild), copies)
        series[:, 0] += normal_variance[mild] / 2
        tails[mild] = _tails_by_series(size[mild], series, reach[mild])
    if (rest := np.isnan(tails)).any():
        others = _of_rows(chance, rest), copies, normal_variance[rest]
        tails[rest] = sum(upper_tail(size[rest], side * steps[rest], *others) for side in (1, -1))
    return np.clip(tails, _SMALLEST, 1)


def upper_tail(
    observed: Floats, steps: Floats, chance: Floats, copies: Floats, normal_variance: Floats
) -> Floats:
    """P(S >= observed) for each row of `steps`, where `observed` is well above 0.

    S is a normal variable with mean 0 and variance v, plus n_i independent `copies` of each term
    s_i (B_i - p_i), where B_i is 1 with `chance` p_i and otherwise 0. Its cumulant generating
    function is

        K(t) = sum_i n_i [log(1 - p_i + p_i exp(t s_i)) - t s_i p_i] + v t^2 / 2.

    With K'(t) = u, w = sqrt(2 (t u - K(t))) and x = t sqrt(K''(t)), Barndorff-Nielsen's form of
    the saddlepoint approximation is

        P(S >= u) = 1 - Phi(w + log(x / w) / w).

    x has a continuity correction (see `_continuity`). The formula breaks down at the largest value
    that S can take, so it is kept under Chernoff's bound, exp(-w^2 / 2), which is exact there.

    `chance` has one row for all, or one for each row of `steps`.
    """
    mean = (steps * chance) @ copies
    largest = np.maximum(steps, 0) @ copies - mean
    possible = (normal_variance > 0) | (observed <= largest * (1 + 1e-9))
    tail = np.zeros(len(observed))
    rows = np.flatnonzero(possible)
    steps, chance, variance = steps[rows], _of_rows(chance, rows), normal_variance[rows]
    # Stop just short of the largest value, whose saddlepoint is infinite.
    target = np.where(
        variance > 0, observed[rows], np.minimum(observed, largest * (1 - 1e-7))[rows]
    )
    target += mean[rows]

    t, curvature = _find_saddlepoint(target, steps, chance, copies, variance)
    exponent = t[:, None] * steps
    capped = np.minimum(exponent, _LARGEST_EXPONENT)
    exponent -= capped
    tilted = chance * np.exp(capped)
    generating = tilted + (1 - chance)
    exponent += np.log(generating)
    tilted /= generating
    w = np.sqrt(np.maximum(2 * (t * target - exponent @ copies) - variance * t**2, _SMALLEST))
    x = t * np.sqrt(curvature) * _continuity(t, steps, tilted * (1 - tilted) * copies, variance)
    tail[rows] = _barndorff_nielsen(w, np.maximum(x, _SMALLEST))
    return tail


def _tails_by_series(size: Floats, series: Floats, reach: Floats) -> Floats:
    """Both tails added up, by Newton's method. NaN if either t ends beyond the series' reach."""
    target = np.array([size, -size])
    t = target / (2 * series[:, 0])
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            terms = series * t[..., None] ** _ORDERS
            gap, curvature = target - terms @ _ORDERS / t, terms @ (_ORDERS**2 - _ORDERS) / t**2
            going = np.abs(gap) > _TOLERANCE * np.sqrt(curvature)
            if not going.any():
                break
            t += going * gap / curvature
        w = np.sqrt(2 * (t * target - terms.sum(axis=-1)))
        tails = _barndorff_nielsen(w, np.abs(t) * np.sqrt(curvature))
    return np.where(~going & (np.abs(t) <= reach), tails, np.nan).sum(axis=0)


def _series(steps: Floats, chance: Floats, copies: Floats) -> Floats:
    """For each row of `steps`, the coefficients of t^2, t^3... in K, without the normal part."""
    if chance.ndim == 2:
        return np.vstack([_series(s[None], p, copies) for s, p in zip(steps, chance, strict=True)])
    of_unit_steps = _bernoulli_series() @ polyvander(chance, _ORDERS[-1]).T
    series, power = [], steps * copies
    for coefficients in of_unit_steps:
        power *= steps
        series.append(power @ coefficients)
    return np.transpose(series)


@cache
def _bernoulli_series() -> Floats:
    """Orders r by powers of p: the cumulants of a Bernoulli variable, over r!.

    Each cumulant is p (1 - p) times the derivative of the one before.
    """
    p = Polynomial([0, 1])
    table, term = np.zeros((len(_ORDERS), _ORDERS[-1] + 1)), p
    for row, order in zip(table, _ORDERS, strict=True):
        term = p * (1 - p) * term.deriv() / order
        row[: order + 1] = term.coef
    return table


def _barndorff_nielsen(w: Floats, x: Floats) -> Floats:
    return np.minimum(ndtr(-w - np.log(x / w) / w), np.exp(-(w**2) / 2))


def _continuity(t: Floats, steps: Floats, tilted_variance: Floats, variance: Floats) -> Floats:
    """The factor for x that counts all of the chance of the observed value, and not half of it.

    If S moves in equal steps d, as the number of cases among a few carriers does, the factor is
    (1 - exp(-t d)) / (t d). If S is continuous, it is 1. The two are mixed by the size of the
    tilted sum's characteristic function at 2 pi / d, which falls from 1 to 0 as the steps vary.
    """
    step, blur = _lattice(t, steps, tilted_variance, variance)
    return 1 - np.exp(-blur) * (1 + np.expm1(-t * step) / (t * step))


def _lattice(
    t: Floats, steps: Floats, tilted_variance: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """d; and the blur, which is minus the log of that size."""
    squares = steps * steps
    weights = squares * tilted_variance
    total = np.maximum(np.vecdot(weights, np.abs(steps)), _SMALLEST)
    step = np.maximum(np.vecdot(weights, squares) / total, 1e-9 / t)
    for some in (slice(None, None, 6), slice(None)):  # more terms can only add to the blur
        # Single precision is enough here, and its sine is several times faster.
        angle = (steps[:, some] * (2 * np.pi / step[:, None])).astype(np.float32)
        spread = tilted_variance[..., some]
        # A shift of all the steps, as from centring, does not count: a fit fixes their total.
        aligned = np.hypot(np.vecdot(np.cos(angle), spread), np.vecdot(np.sin(angle), spread))
        blur = np.maximum(spread.sum(axis=-1) - aligned, 0) + 2 * variance * (np.pi / step) ** 2
        if np.all(blur > _NO_LATTICE):
            break
    return step, blur


def _find_saddlepoint(
    target: Floats, steps: Floats, chance: Floats, copies: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Newton's method within a bracket, for the sum without its centring. Returns t and K''(t)."""
    odds_against = (1 - chance) / chance
    expected = steps * chance
    curvature = (expected * (steps - expected)) @ copies + variance
    t = (target - expected @ copies) / curvature
    low, high = np.zeros_like(t), np.full_like(t, np.inf)
    active = np.arange(len(t))
    for _ in range(_MAX_STEPS):
        remaining, now = steps[active], t[active]
        tilted = remaining * -now[:, None]
        np.exp(np.minimum(tilted, _LARGEST_EXPONENT, out=tilted), out=tilted)
        tilted *= _of_rows(odds_against, active)
        tilted += 1
        np.divide(remaining, tilted, out=tilted)  # each step times its tilted chance
        gap = target[active] - tilted @ copies - variance[active] * now
        remaining -= tilted
        remaining *= tilted
        curvature[active] = np.maximum(remaining @ copies + variance[active], _SMALLEST)
        low[active] = np.where(gap > 0, now, low[active])
        high[active] = np.where(gap > 0, high[active], now)

        going = np.abs(gap) > _TOLERANCE * np.sqrt(curvature[active])
        active, now, gap = active[going], now[going], gap[going]
        if len(active) == 0:
            break
        with np.errstate(over="ignore"):
            newton = np.minimum(now + gap / curvature[active], 4 * now)
        inside = (newton > low[active]) & (newton < high[active])
        t[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
    return t, curvature


def _of_rows(values: Floats, rows: Ints | Mask) -> Floats:
    return values if values.ndim == 1 else values[rows]
