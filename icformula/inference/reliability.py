"""A wider interval for a coefficient that rests on few subjects, and none if they are too few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.estimators import Estimate, Inference
from icformula.inference.influence import inflate
from icformula.inference.support import (
    FEW,
    Regression,
    Side,
    strata_without_interval,
    unknown_directions,
    weaker_sides,
)
from icformula.utils.arrays import Floats, Ints, Mask

_NOTABLE_SHARE = 0.25  # of a coefficient's information, held by one subject
_MOSTLY_DOUBT = 2 / 3
_SELF_FITTED = 0.9  # leverage


@dataclass(frozen=True)
class Reliability:
    sides: list[Side]  # of each coefficient
    self_fitted: Mask  # other rows of the regression, that decide their own fitted risk
    doubt: Floats  # parameters by directions in which the fit may be far off
    withheld: Mask  # estimators by coefficients: those that get no standard error
    strata: Ints  # those whose risks get no interval


def is_doubtful(shifts: Floats, se: Floats) -> Mask:
    """Whether the doubtful directions, on the last axis, make up most of a quantity's variance."""
    return np.sum(shifts**2, axis=-1) > _MOSTLY_DOUBT * se**2


def assess(
    target: Solution,
    inference: Inference,
    sampling: Sampling,
    suspects: Sequence[Mask],
    small_sample: bool,
    of_sample: Reliability | None = None,
) -> tuple[Inference, Reliability]:
    """Widen or withhold the intervals that need it.

    A coefficient that rests on few subjects gets a minimum variance, if `small_sample` is set. One
    that rests on too few gives *doubtful directions* instead: changes in the parameters that the
    data cannot rule out. Each is added to the covariance as an error of that size. An interval is
    withheld if they make up most of its variance.

    Each of the `suspects` is a group of rows that hold a code for a missing value, such as 999.
    For the full likelihood, `of_sample` is that of the weighted fit. What rests on few subjects
    there does so here too, and gets at least its model-based variance.
    """
    regression = Regression(target, sampling)
    sides = weaker_sides(regression)
    groups = {k: side.rows for k, side in enumerate(sides) if side.has_no_interval}
    for rows in map(target.layout.spread, suspects):
        held = [regression.shares(regression.levers(k)) @ rows for k in range(len(sides))]
        groups |= {k: rows for k, share in enumerate(held) if share > 0.5}

    estimates = inference.estimates
    for term, side in enumerate(sides if small_sample else []):
        if term not in groups and (side.count < FEW or side.largest_share > _NOTABLE_SHARE):
            variances = _variances(estimates, target)[:, term]
            least = _least_variances(regression, term, side, variances)
            estimates = [_widen(e, target, term, v) for e, v in zip(estimates, least, strict=True)]

    for term, side in enumerate(of_sample.sides if of_sample and small_sample else []):
        if side.count < FEW or side.largest_share > _NOTABLE_SHARE:
            model = _variances([Estimate(target.parameters, target.inverse_information)], target)
            floor = model[0, term] * (1 + side.share / max(side.cases - 1, 1))
            estimates = [_widen(own, target, term, floor) for own in estimates]

    strata = strata_without_interval(target, sampling)
    distinct = list({rows.tobytes(): rows for rows in groups.values()}.values())
    # A subject far out under a spline is fitted perfectly, yet decides no one coefficient alone.
    self_fitted = regression.leverage()[regression.subject] > _SELF_FITTED
    self_fitted &= ~np.any(distinct, axis=0)
    distinct += [regression.subject == own for own in np.unique(regression.subject[self_fitted])]
    doubt = np.hstack(
        [unknown_directions(regression, distinct, strata), _infinite_increments(target)]
    )
    doubt = doubt if of_sample is None else np.hstack([doubt, of_sample.doubt])
    to_units, terms = target.scaling.matrix, slice(target.n_terms)
    se = np.sqrt(_variances(estimates, target).max(axis=0))
    for term in groups:
        # Leaving the group out may happen to change little, but it still decides the variance.
        if np.linalg.norm(to_units[term] @ doubt[terms]) < 2 * se[term]:
            doubt = np.column_stack([doubt, 2 * se[term] * _direction(target, term)])
    if doubt.size:
        estimates = [_with_doubt(estimate, doubt, target.n_terms) for estimate in estimates]
    withheld = is_doubtful(to_units @ doubt[terms], np.sqrt(_variances(estimates, target)))
    reliability = Reliability(sides, self_fitted, doubt, withheld, strata)
    return replace(inference, estimates=estimates), reliability


def _infinite_increments(target: Solution) -> Floats:
    """A direction for each increment that is infinite, since all who reach it have the event."""
    parameters = target.parameters
    is_flat = (parameters > 1) & (parameters**2 * np.diag(target.information) < 1e-3)
    is_flat[: target.n_terms] = False
    return np.eye(len(parameters))[:, is_flat] * parameters[is_flat]


def _with_doubt(estimate: Estimate, doubt: Floats, n_terms: int) -> Estimate:
    """The coefficients' draws get the same extra covariance, from noise unrelated to them."""
    draws = estimate.draws
    if draws is not None and n_terms and len(draws) > 2 * n_terms:
        noise = np.random.default_rng(0).standard_normal((len(draws), n_terms))
        known = np.column_stack([np.ones(len(draws)), draws[:, :n_terms], noise])
        unrelated = np.linalg.qr(known)[0][:, -n_terms:] * np.sqrt(len(draws) - 1)
        root = np.linalg.qr(doubt[:n_terms].T, mode="r")
        draws = draws.copy()
        draws[:, :n_terms] += unrelated[:, : len(root)] @ root
    return Estimate(estimate.parameters, estimate.covariance + doubt @ doubt.T, draws)


def _variances(estimates: Sequence[Estimate], target: Solution) -> Floats:
    return np.array([np.diag(own.coefficients(target.scaling)[1]) for own in estimates])


def _least_variances(regression: Regression, term: int, side: Side, variances: Floats) -> Floats:
    """The variance that each estimator must give a coefficient whose scores are too few to show it.

    For the events it is the model's variance, which needs no scores. The share of it that comes
    from the side's c cases is multiplied by c / (c - 1), which brings the interval close to the
    exact one for a Poisson count. Sampling adds the jackknife variance (HC3). The jackknife alone
    is used if it is larger, as it is with an outlier. The update keeps the share of the sampling
    variance that its own estimate says is left.
    """
    solution, sampling, subject = regression.solution, regression.sampling, regression.subject
    residuals = solution.likelihood.predictor_score(solution.parameters)
    residuals *= solution.layout.spread(solution.weights)
    changes = np.bincount(subject, residuals * regression.levers(term))
    squares = (changes * inflate(regression.leverage(term))[:, 0]) ** 2
    squares = sampling.per_subject(squares, regression.subjects)
    unsampled_share = 1 - 1 / sampling.weights[regression.subjects]
    event_variance = regression.event_variance(term)
    of_events = event_variance * (1 + side.share / max(side.cases - 1, 1))
    of_sampling = unsampled_share @ squares
    of_events = max(of_events, squares.sum() - of_sampling)
    excess = variances - event_variance
    left = np.clip(excess / excess[0], 0, 1) if excess[0] > 0 else np.ones_like(excess)
    return of_events + left * of_sampling


def _widen(estimate: Estimate, target: Solution, term: int, least: float) -> Estimate:
    """Stretch the errors of one coefficient, and of what moves with it, to that variance."""
    to_coefficient = np.zeros(len(estimate.parameters))
    to_coefficient[: target.n_terms] = target.scaling.matrix[term]
    variance = to_coefficient @ estimate.covariance @ to_coefficient
    if not 0 < variance < least:
        return estimate
    stretch = np.outer(_direction(target, term), to_coefficient) * (np.sqrt(least / variance) - 1)
    stretch += np.eye(len(to_coefficient))
    covariance, draws = stretch @ estimate.covariance @ stretch.T, estimate.draws
    if draws is not None:
        draws = (draws - draws.mean(axis=0)) @ stretch.T + draws.mean(axis=0)
    return Estimate(estimate.parameters, covariance, draws)


def _direction(target: Solution, term: int) -> Floats:
    """How the parameters follow when one coefficient, in its own units, rises by 1."""
    to_coefficient = target.scaling.matrix[term]
    direction = target.inverse_information[:, : target.n_terms] @ to_coefficient
    return direction / (to_coefficient @ direction[: target.n_terms])
