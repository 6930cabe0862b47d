"""How much each subject moves an estimate, and how closely the estimate fits each."""

from __future__ import annotations

import numpy as np

from icformula.arrays import Floats
from icformula.design.sampling import Sampling
from icformula.engine.multistate import MultistateLikelihood
from icformula.engine.solution import Solution, scaled_pinv

_LARGEST_LEVERAGE = 0.75


def row_influence(solution: Solution, jacobian: Floats | None = None) -> Floats:
    """The change in the parameters per unit of each row's weight.

    It is the inverse information times the row's score, as in Theorem 1 of the paper. With a
    `jacobian`, it is the change in those functions of the parameters.
    """
    inverse = solution.inverse_information
    return solution.scores((inverse if jacobian is None else jacobian @ inverse).T)


def subject_influence(solution: Solution, sampling: Sampling) -> Floats:
    """Subjects by parameters. Its cross-product is the sandwich covariance."""
    return sampling.influence(row_influence(solution), solution.layout.rows)


def fit_inflation(solution: Solution, sampling: Sampling) -> Floats:
    """1 / (1 - h), for each subject's hat value h in the regression on covariates and an intercept.

    It is one column. With several transitions each has its own regression, and its parameters have
    their own columns.
    """
    layout, factors = solution.layout, []
    curvature = solution.likelihood.predictor_information(solution.parameters)
    weights = layout.spread(solution.weights) * np.maximum(curvature, 0)
    parts = (np.split(own, len(layout.bases)) for own in (solution.likelihood.covariates, weights))
    for x, weight in zip(*parts, strict=True):
        share = weight / weight.sum()
        scaled = (x - share @ x) * np.sqrt(share)[:, None]
        hat = share + quadratic_forms(scaled, scaled_pinv(scaled.T @ scaled))
        hat = hat if layout.pieces is None else layout.gather(hat)
        factors.append(inflate(sampling.per_subject(sampling.total(hat, layout.rows))))
    if isinstance(solution.likelihood, MultistateLikelihood):
        return np.hstack(factors)[:, solution.likelihood.transition_of_parameter]
    return factors[0]


def inflate(leverage: Floats) -> Floats:
    """A column of 1 / (1 - h), which turns residuals into those of a fit without the subject."""
    return 1 / (1 - np.minimum(leverage, _LARGEST_LEVERAGE))[:, None]


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
