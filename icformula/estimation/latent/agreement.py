"""The covariance of the difference between the likelihood estimate and the update."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from icformula.design.plan import Plan
from icformula.engine.solution import Solution, scaled_pinv
from icformula.estimation.fits import SharedFits
from icformula.estimation.latent.solution import LatentSolution
from icformula.inference.linearisation import Lineariser
from icformula.utils.arrays import Floats

_NEGLIGIBLE = 1e-6  # of the variance: all that is left if everyone is sampled


def covariance_of_difference(
    solution: LatentSolution, influence: Floats, ipw: Solution, shared: SharedFits
) -> Floats:
    """For the standardised coefficients. `influence` is the likelihood's, with no correction.

    It starts from the difference of the two influences. Those nearly cancel for a cheap term. What
    is then left is the noise that the small-sample corrections stand for, so they are added as
    independent errors. The result is raised to `_expected` in any direction where it is lower.
    """
    sampling, terms = shared.cohort.plan.sampling, slice(ipw.n_terms)
    linear = Lineariser(shared.working, sampling, small_sample=True).linearise(ipw)
    weighted = linear.estimators[-1].for_everyone()
    of_likelihood, of_update = influence[:, terms], weighted.values[:, terms]
    errors = [
        of_likelihood - of_update,
        of_likelihood * np.sqrt(solution.inflation(sampling) - 1 + _NEGLIGIBLE),
        of_update * np.sqrt(weighted.inflation**2 - 1),
    ]
    seen = np.sum([error.T @ error for error in errors], axis=0)
    ratios, directions = eigh(_expected(solution, shared.cohort.plan)[terms, terms], seen)
    return seen @ directions * np.maximum(ratios, 1) @ directions.T @ seen


def _expected(solution: LatentSolution, plan: Plan) -> Floats:
    """What the model says that the covariance is at least.

    If X is skewed, the sample may lack the few non-cases who would show how much a weighted fit
    varies. The model knows of them. With M(w) the posterior covariances of the unsampled subjects'
    scores, each times the weight that it would have had, and C the inverse of the information of a
    fully measured cohort, the update's variance is at least C + C M(w) C. The difference has that
    variance, less the likelihood's own.
    """
    rows, block = solution.layout.rows, np.ix_(solution.target_positions, solution.target_positions)
    would_have = plan.statuses.as_they_are[rows]
    survey = (
        np.ones(len(rows))
        if plan.sampling.cohort_weights is None
        else plan.sampling.cohort_weights[rows]
    )
    weights = solution.weights, solution.weights * survey * would_have
    missing, weighted = solution.joint.missing_information(solution.joint_parameters, *weights)
    is_free = solution.inverse_information.diagonal() > 0
    inverse = scaled_pinv((solution.information + missing[block]) * np.outer(is_free, is_free))
    lost = (solution.inverse_information - inverse) * np.average(survey, weights=solution.weights)
    return inverse @ weighted[block] @ inverse - lost
