"""Whether a fit's conclusions depend on the shape that was assumed for its baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from icformula import thresholds
from icformula.engine.baselines import quantile_knots
from icformula.engine.selection import (
    design_effect,
    first_visit,
    knots_at_ties,
    piecewise_linear,
    pool_strata,
    weights_of_subjects,
)
from icformula.engine.solution import PartialSolution, Solution, scaled_pinv, solve
from icformula.utils.arrays import Floats, Mask

_KNOTS = (12, 40)  # of the flexible baseline: twice the fit's own, within these bounds
_TOLERANCE = 1e-4  # of that fit, in standard errors: it is only compared
_MOST_INCREMENTS = 120  # over all strata; with more, the strata are pooled


@dataclass(frozen=True)
class Comparison:
    """A fit beside the same model with a much more flexible baseline."""

    p_value: float  # of the likelihood ratio, divided by the design effect
    shift: Floats  # how far each coefficient moves, in the covariates' own units
    risk_shift: float  # the largest change in the risk of an average subject
    largest_risk: float
    unidentified: Mask  # the coefficients that come mostly from the baseline's shape


def compare_with_flexible(solution: Solution) -> Comparison | None:
    """None if the baseline is already free at every time, or if the flexible fit fails."""
    layout = solution.layout
    outcomes, basis = layout.outcomes, layout.basis
    quantiles = quantile_knots(outcomes, int(np.clip(2 * basis.size, *_KNOTS)))
    if outcomes.is_exact.any():
        # A hazard that steps up exactly at an event would gain from that alone.
        times = np.unique(outcomes.event_times())
        quantiles = (quantiles + times[np.maximum(np.searchsorted(times, quantiles) - 1, 0)]) / 2
    knots = np.concatenate([quantiles, knots_at_ties(outcomes)])
    from_origin = not basis.jumps and layout.pieces is not None
    if basis.degree == 1 or from_origin:
        knots = np.concatenate([knots, basis.knots])
    flexible = piecewise_linear(knots, basis.knots[0], basis.knots[-1]).with_breaks(outcomes.breaks)
    flexible = replace(flexible, jumps=not from_origin)
    if basis.span == 0 or (basis.degree == 1 and flexible.size == basis.size):
        return None
    is_free_of_baseline = isinstance(solution, PartialSolution)
    n_increments = flexible.size * layout.n_strata
    most = min(_MOST_INCREMENTS, outcomes.n_events / thresholds.EVENTS_PER_INCREMENT)
    if layout.n_strata > 1 and n_increments > most:
        solution = pool_strata(solution)
    other = solution.refit(solution.layout.with_basis(flexible), tolerance=_TOLERANCE)
    if not np.isfinite([solution.loglik, other.loglik]).all():
        return None

    scale = _design_effect_of_all(solution) if from_origin else design_effect(solution)
    ratio = 2 * (other.loglik - solution.loglik) / scale
    df = max(flexible.size - basis.size, 1) * solution.layout.n_strata
    p_value = float(chdtrc(df, max(ratio, 0)))
    if p_value < thresholds.POOR_BASELINE_P and np.ptp(weights_of_subjects(solution)) > 0:
        p_value = max(p_value, _rao_scott(solution, other, df))
    terms, to_units = slice(solution.n_terms), solution.scaling.matrix
    # Use only the times at which many subjects are followed, since the curve is well known there.
    subjects = outcomes.expanded()
    first = np.quantile(subjects.entry, 0.1) if subjects.entry.any() else 0.0
    times = np.append(first, flexible.knots.clip(first, np.quantile(subjects.last_seen, 0.9)))
    risks = [_typical_risks(one, times) for one in (solution, other)]
    shift = to_units @ (other.parameters[terms] - solution.parameters[terms])
    return Comparison(
        p_value=p_value,
        shift=shift * (not is_free_of_baseline),
        risk_shift=float(np.abs(risks[1] - risks[0]).max()),
        largest_risk=float(risks[1].max()),
        # Recorded times show the order of the events, whatever the baseline is.
        unidentified=_unidentified(solution, other) & (not outcomes.is_ordered),
    )


def compare_from_origin(solution: Solution) -> tuple[float, Floats]:
    """A stated baseline against one whose hazard need not be constant before the first visit.

    It returns the p-value of the likelihood ratio, and how far each coefficient moves.
    """
    layout, terms = solution.layout, slice(solution.n_terms)
    basis = layout.basis.from_origin(first_visit(layout.outcomes))
    likelihood = replace(solution.likelihood, layout=layout.with_basis(basis))
    other = solve(likelihood, solution.scaling, solution.weights, tolerance=_TOLERANCE)
    ratio = 2 * (other.loglik - solution.loglik) / _design_effect_of_all(solution)
    df = max(basis.size - 1 - layout.basis.size, 1) * layout.n_strata
    shift = solution.scaling.matrix @ (other.parameters[terms] - solution.parameters[terms])
    return float(chdtrc(df, max(ratio, 0))), shift


def _rao_scott(fitted: Solution, flexible: Solution, df: int) -> float:
    """The p-value of a weighted likelihood ratio, by Rao and Scott's second-order correction.

    A few non-cases with large weights make the risk sets jump, which a flexible baseline follows.
    """
    root = np.sqrt(fitted.weights)[:, None]
    known, extra = (orth(root * one.scores(), 1e-8) for one in (fitted, flexible))
    # The two bases are not nested, so keep the directions that the fit's own follows least.
    extra = np.linalg.svd(extra - known @ (known.T @ extra), full_matrices=False)[0][:, :df]
    effects = np.linalg.eigvalsh((extra.T * weights_of_subjects(fitted)) @ extra)
    scale = effects @ effects / effects.sum()
    return float(chdtrc(effects.sum() / scale, 2 * (flexible.loglik - fitted.loglik) / scale))


def _design_effect_of_all(solution: Solution) -> float:
    """The early hazard shows in how the cases' changes differ from those of the other subjects."""
    return float(np.average(weights_of_subjects(solution), weights=solution.weights))


def _unidentified(fitted: Solution, flexible: Solution) -> Mask:
    """The coefficients whose variance grows greatly once the baseline is flexible.

    That is, to over 4 times the variance in the fit itself, with its zero increments held fixed.
    With one stratum and no delayed entry, it is also enough to exceed 20 times the variance under a
    baseline whose shape is known, and whose level alone is estimated.
    """
    n_terms, scores = fitted.n_terms, fitted.scores()
    left = _variances(flexible, flexible.scores())
    claimed = _variances(
        fitted,
        np.delete(scores, n_terms + np.flatnonzero(fitted.parameters[n_terms:] == 0), axis=1),
    )
    level = scores[:, n_terms:] @ fitted.parameters[n_terms:]
    known_shape = _variances(fitted, np.column_stack([scores[:, :n_terms], level]))
    from_zero = not fitted.layout.outcomes.entry.any() and fitted.layout.n_strata == 1
    return (claimed < left / 4) | ((known_shape < left / 20) & from_zero)


def _typical_risks(solution: Solution, times: Floats) -> Floats:
    """Each stratum's risk from the first of `times` to the others, at the mean predictor."""
    layout, n_terms, offset = solution.layout, solution.n_terms, solution.likelihood.offset
    predictor = solution.likelihood.covariates @ solution.parameters[:n_terms]
    mean = np.average(
        predictor if offset is None else predictor + offset, weights=layout.spread(solution.weights)
    )
    increments = solution.parameters[n_terms:].reshape(layout.n_strata, -1) * np.exp(mean)
    hazard = layout.family.link(increments @ layout.basis.cumulative(times).T)
    return -np.expm1(hazard[:, :1] - hazard[:, 1:])


def _variances(solution: Solution, scores: Floats) -> Floats:
    """Of the coefficients, when the parameters behind the other `scores` are estimated too.

    The information is taken from products of scores, which unlike the Hessian are never negative.
    """
    n_terms = solution.n_terms
    products = (scores.T * solution.weights) @ scores
    mixed = products[:n_terms, n_terms:]
    left = (
        products[:n_terms, :n_terms] - mixed @ scaled_pinv(products[n_terms:, n_terms:]) @ mixed.T
    )
    values, vectors = np.linalg.eigh(left)
    return (solution.scaling.matrix @ vectors) ** 2 @ (1 / np.maximum(values, 1e-9))
