"""A wider interval for a coefficient that rests on few subjects, and none if they are too few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula import thresholds
from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.control_variates import steady_draws
from icformula.inference.estimators import Estimate, Inference
from icformula.inference.influence import inflate
from icformula.inference.options import Options
from icformula.inference.support import (
    Regression,
    Side,
    strata_without_interval,
    unknown_directions,
    weaker_sides,
)
from icformula.utils.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Reliability:
    sides: list[Side]  # of each coefficient
    self_fitted: Mask  # other rows of the regression, that decide their own fitted risk
    unsupported: Floats  # parameters by directions: the contrasts that rest on too few subjects
    is_unsupported: Mask  # estimators by coefficients: those that depend mostly on them
    withholds: bool
    strata: Ints  # those whose risks rest on too few
    widened: list[int]  # the coefficients whose scores were too few to show their variance

    @property
    def withheld(self) -> Mask:
        """Estimators by coefficients: those that get no standard error."""
        return self.is_unsupported & self.withholds


def is_unsupported(shifts: Floats, se: Floats) -> Mask:
    """Whether the unsupported directions, on the last axis, make up most of a variance."""
    return np.sum(shifts**2, axis=-1) > thresholds.MOSTLY_UNSUPPORTED * se**2


def assess(
    target: Solution,
    inference: Inference,
    sampling: Sampling,
    options: Options,
    of_sample: Reliability | None = None,
) -> tuple[Inference, Reliability]:
    """Widen or withhold the intervals that need it.

    A coefficient that rests on few subjects gets a minimum variance, if `small_sample` is set. One
    that rests on too few gives *unsupported directions* instead: changes in the parameters that the
    data cannot rule out. Each is added to the covariance as an error of that size, unless both
    `small_sample` and `withhold` are off. An interval is withheld if they make up most of its
    variance.

    For the full likelihood, `of_sample` is that of the weighted fit. What rests on few subjects
    there does so here too, and gets at least its model-based variance.
    """
    regression = Regression(target, sampling)
    sides = weaker_sides(regression)
    groups = {k: side.rows for k, side in enumerate(sides) if side.has_no_interval}
    estimates, widened = inference.estimates, []
    for term, side in enumerate(sides if options.small_sample else []):
        if term not in groups and side.needs_widening:
            before = variances(estimates, target)[:, term]
            least = _least_variances(regression, term, side, before)
            estimates = [widen(e, target, term, v) for e, v in zip(estimates, least, strict=True)]
            widened += [term] if np.any(least > before) else []

    for term, side in enumerate(of_sample.sides if of_sample and options.small_sample else []):
        if side.needs_widening:
            model = variances([Estimate(target.parameters, target.inverse_information)], target)
            floor = model[0, term] * (1 + side.share / max(side.cases - 1, 1))
            estimates = [widen(estimate, target, term, floor) for estimate in estimates]

    strata = strata_without_interval(target, sampling)
    distinct = list({rows.tobytes(): rows for rows in groups.values()}.values())
    # A subject far out under a spline is fitted perfectly, yet decides no one coefficient alone.
    self_fitted = regression.leverage()[regression.subject] > thresholds.SELF_FITTED
    self_fitted &= ~np.any(distinct, axis=0)
    distinct += [regression.subject == one for one in np.unique(regression.subject[self_fitted])]
    directions = [unknown_directions(regression, distinct, strata), _infinite_increments(target)]
    unsupported = np.hstack(directions + ([of_sample.unsupported] if of_sample else []))
    to_units, terms = target.scaling.matrix, slice(target.n_terms)
    se = np.sqrt(variances(estimates, target).max(axis=0))
    for term in groups:
        # Leaving the group out may happen to change little, but it still decides the variance.
        if np.linalg.norm(to_units[term] @ unsupported[terms]) < 2 * se[term]:
            unsupported = np.column_stack([unsupported, 2 * se[term] * _direction(target, term)])
    wider = [_with_errors(estimate, unsupported, target.n_terms) for estimate in estimates]
    rests_on_few = is_unsupported(to_units @ unsupported[terms], np.sqrt(variances(wider, target)))
    estimates = wider if options.withhold or options.small_sample else estimates
    reliability = Reliability(
        sides, self_fitted, unsupported, rests_on_few, bool(options.withhold), strata, widened
    )
    return replace(inference, estimates=estimates), reliability


def _infinite_increments(target: Solution) -> Floats:
    """A direction for each increment that is infinite, since all who reach it have the event."""
    parameters = target.parameters
    is_flat = (parameters > 1) & (parameters**2 * np.diag(target.information) < 1e-3)
    is_flat[: target.n_terms] = False
    return np.eye(len(parameters))[:, is_flat] * parameters[is_flat]


def _with_errors(estimate: Estimate, directions: Floats, n_terms: int) -> Estimate:
    """The coefficients' draws are stretched to the new covariance."""
    covariance, draws = estimate.covariance + directions @ directions.T, estimate.draws
    if draws is not None and directions[:n_terms].any():
        draws, terms = draws.copy(), slice(n_terms)
        centre = draws[:, terms].mean(axis=0)
        centred = draws[:, terms] - centre
        draws[:, terms] = centre + steady_draws(centred, centred, covariance[terms, terms], n_terms)
    return Estimate(estimate.parameters, covariance, draws)


def variances(estimates: Sequence[Estimate], target: Solution) -> Floats:
    """Estimators by coefficients, in the covariates' own units."""
    return np.array([np.diag(estimate.coefficients(target.scaling)[1]) for estimate in estimates])


def _least_variances(regression: Regression, term: int, side: Side, before: Floats) -> Floats:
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
    chances = 1 / sampling.row_weights[regression.cohort_rows]
    unsampled_share = 1 - np.bincount(subject, chances) / np.bincount(subject)
    event_variance = regression.event_variance(term)
    of_events = event_variance * (1 + side.share / max(side.cases - 1, 1))
    of_sampling = unsampled_share @ squares
    of_events = max(of_events, squares.sum() - of_sampling)
    excess = before - event_variance
    left = np.clip(excess / excess[0], 0, 1) if excess[0] > 0 else np.ones_like(excess)
    return of_events + left * of_sampling


def widen(estimate: Estimate, target: Solution, term: int, least: float) -> Estimate:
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
