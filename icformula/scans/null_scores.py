"""What the score test needs from the fit without the marker, for IPW and for the update.

A marker g is split by regression into three parts, g = Z alpha + X gamma + r. Z holds the null
model's covariates and strata, whose scores are 0. X holds the *predictors*: cheap variables outside
the null model, whose scores the design or the update makes more precise. Nothing is known about r
outside the sample. Arrays have one entry for each row of the null model, in the cohort's order.
Under frequency=, its residual and its information are the totals of its subjects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from icformula.design.sampling import KNOWN, Sampling
from icformula.engine.solution import Solution, scaled_pinv
from icformula.inference.influence import inflate
from icformula.scans.projection import Projection, indicators, standardised
from icformula.scans.two_point import two_point
from icformula.utils.arrays import Floats, Ints
from icformula.utils.blocks import quadratic_forms

_CASES_PER_PARAMETER = 10  # with fewer, a regression on the fit's scores would mostly fit noise
_LEAST_KEPT_VARIANCE = 0.25
_NEGLIGIBLE = 1e-6  # share of a control's variance that comes from sampling


@dataclass(frozen=True)
class Auxiliaries:
    """What the update knows about the whole cohort."""

    covariates: Floats  # of the working models, for each row of the cohort
    fit: Solution  # to the cohort, with a linear predictor that imitates the null model's


@dataclass(frozen=True)
class Score:
    """An estimator's score for any marker is the marker's sum of products with `residual`."""

    residual: Floats
    covariance: Floats  # of the predictors' scores
    is_update: bool


@dataclass(frozen=True)
class NullScores:
    counts: Floats  # of the subjects that each row is
    covariates: Projection  # Z
    predictors: Projection  # X, after Z is removed
    features: Floats  # all that may predict the size of a residual
    information: Floats  # of each row about its linear predictor: the projections' weights
    inflation: Floats  # undoes the shrinking of a marker by the removal of Z
    event_share: float  # in the cohort
    # The covariance of the predictors' IPW scores if the fractions were known: first as if the
    # baseline's shape were known too, then allowing for its fit.
    plain_covariance: Floats
    fitted_covariance: Floats
    scores: list[Score]  # IPW, then any update


def null_scores(
    null: Solution, sampling: Sampling, sampling_stratum: Ints, auxiliaries: Auxiliaries | None
) -> NullScores:
    """`sampling_stratum` has an entry for each row of the cohort."""
    likelihood, layout, rows = null.likelihood, null.layout, np.sort(null.layout.rows)
    given = sampling.cohort_weights
    if given is not None:  # so that the information is on the scale of a count, in any subset
        sampling = replace(sampling, cohort_weights=given / given[rows].mean())
    counts = np.ones(len(rows)) if sampling.row_counts is None else sampling.row_counts[rows]
    order, weights = np.argsort(layout.rows), sampling.fit_weights[rows]
    martingale = likelihood.predictor_score(null.parameters)[order]
    residual = weights * martingale

    in_model = np.hstack([likelihood.covariates, indicators(layout.stratum)])[order]
    # Where the time scale is age, the baseline absorbs some of a marker that changes with age.
    entry = standardised(layout.outcomes.entry[order, None])
    cheap = [entry, entry**2, *([auxiliaries.covariates[rows]] if auxiliaries else [])]
    outside = np.hstack([standardised(np.hstack(cheap)), indicators(sampling_stratum[rows])])
    offset = [] if likelihood.offset is None else [likelihood.offset[order, None]]
    log_weights = [] if given is None else [standardised(np.log(given[rows, None]))]
    features = np.hstack([in_model, outside, *offset, *log_weights])

    information = counts * two_point(residual / counts, features, counts).information
    information = information * (residual @ martingale) / information.sum()
    covariates = Projection.onto(in_model, information)
    predictors = Projection.onto(covariates.remove(outside.T).T, information)
    inflation = np.clip(covariates.kept_variance(counts), _LEAST_KEPT_VARIANCE, 1) ** -0.5

    plain = (martingale * inflation)[:, None] * predictors.basis
    fitted, leverage = _remove_fit(plain, null)
    fitted *= np.sqrt(inflate(leverage))
    influence = sampling.influence(fitted, rows)
    corrected = influence * np.sqrt(inflate(sampling.leverage))
    residual = covariates.with_scores(residual, 0.0)
    scores = [Score(residual, corrected.T @ corrected, is_update=False)]
    if auxiliaries is not None:
        updated, covariance = _update(residual, rows, influence, predictors, sampling, auxiliaries)
        scores.append(Score(covariates.with_scores(updated, 0.0), covariance, is_update=True))

    by_design = sampling.row_weights[rows, None]
    totals = [sampling.whole_influence(values * by_design, rows) for values in (plain, fitted)]
    return NullScores(
        counts,
        covariates,
        predictors,
        features,
        information,
        inflation,
        event_share=float(weights @ layout.outcomes.is_event[order] / weights.sum()),
        plain_covariance=totals[0].T @ totals[0],
        fitted_covariance=totals[1].T @ totals[1],
        scores=scores,
    )


def _remove_fit(values: Floats, fit: Solution) -> tuple[Floats, Floats]:
    """What fitting the parameters leaves of each row's `values`, and each row's leverage.

    Under the null hypothesis, products of scores estimate the information.
    """
    if fit.layout.outcomes.n_events < _CASES_PER_PARAMETER * len(fit.parameters):
        return values.copy(), np.zeros(len(values))
    order = np.argsort(fit.layout.rows)
    free = (np.arange(len(fit.parameters)) < fit.n_terms) | (fit.parameters > 0)
    scores, weights = fit.likelihood.scores(fit.parameters)[order][:, free], fit.weights[order]
    weighted = scores.T * weights
    inverse = scaled_pinv(weighted @ scores)
    left = values - scores @ (inverse @ (weighted @ values))
    counts = fit.layout.outcomes.counts
    of_each = weights if counts is None else weights / counts[order]
    return left, of_each * quadratic_forms(scores, inverse)


def _update(
    residual: Floats,
    rows: Ints,
    influence: Floats,
    predictors: Projection,
    sampling: Sampling,
    auxiliaries: Auxiliaries,
) -> tuple[Floats, Floats]:
    """The update's residuals, and the covariance of its scores for the predictors.

    Subject i has influence c_i on a score U, and D_i on the difference d between the weighted
    sample's and the cohort's scores for the working covariates. The updated score is

        U - sum_i c_i D_i' (sum_j D_j D_j')^-1 d = sum_i c_i (1 - k_i),

    so the update only multiplies each weight by a factor, which is the same for every marker.
    """
    differences = _whitened_differences(auxiliaries, sampling)
    counts = np.ones(sampling.n_subjects) if sampling.counts is None else sampling.counts
    share = differences @ (np.sqrt(counts) @ differences)
    wanted = residual @ predictors.basis - share @ influence
    share /= np.sqrt(counts)
    # Where a fraction is estimated, sampling acts only on deviations from the cell's mean.
    estimated = np.flatnonzero(sampling.cell != KNOWN)
    cell = sampling.cell[estimated]
    totals = np.bincount(cell, ((1 - sampling.weights) * share * counts)[estimated])
    share[estimated] += totals[cell] / np.bincount(cell, counts[estimated])[cell]
    updated = residual * (1 - share[sampling.subject[rows]])

    left = influence - differences @ (differences.T @ influence)
    left *= np.sqrt(inflate(sampling.leverage)) * inflate(np.sum(differences**2, 1) / counts)
    return predictors.with_scores(updated, wanted), left.T @ left


def _whitened_differences(auxiliaries: Auxiliaries, sampling: Sampling) -> Floats:
    """Each subject's part of d, in combinations whose cross-product is the identity.

    The scores are taken at the null model. At the working model's own fit they would differ from
    the marker's score whenever an auxiliary has an effect, and the test would lose power.
    """
    fit, rows = auxiliaries.fit, sampling.sampled_rows
    order = np.argsort(fit.layout.rows)
    curvature = np.maximum(fit.likelihood.predictor_information(fit.parameters)[order], 0)
    curvature *= fit.weights[order]
    strata = Projection.onto(indicators(fit.layout.stratum[order]), curvature)
    centred = strata.remove(auxiliaries.covariates.T).T
    martingale = fit.likelihood.predictor_score(fit.parameters)[order]
    scores, _ = _remove_fit(martingale[:, None] * Projection.onto(centred, curvature).basis, fit)
    differences = sampling.influence(scores[rows], rows)
    differences -= sampling.whole_influence(scores, np.arange(len(scores)))
    # In the cohort each score has a variance near 1.
    values, vectors = np.linalg.eigh(differences.T @ differences)
    kept = values > _NEGLIGIBLE
    return differences @ (vectors[:, kept] / np.sqrt(values[kept]))
