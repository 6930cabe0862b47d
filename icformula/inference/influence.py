"""How much each subject moves an estimate, and how closely the estimate fits each."""

from __future__ import annotations

import numpy as np

from icformula.arrays import Floats
from icformula.design.sampling import Sampling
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


def fit_leverage(solution: Solution, sampling: Sampling) -> Floats:
    """Each subject's hat value, in each transition's regression on covariates and an intercept."""
    curvature = solution.likelihood.predictor_information(solution.parameters)
    weights = solution.layout.spread(solution.weights) * np.maximum(curvature, 0)
    hat, n_transitions = np.empty_like(weights), len(solution.layout.bases)
    for own in (
        np.split(np.arange(len(weights)), n_transitions) if n_transitions > 1 else [slice(None)]
    ):
        x, share = solution.likelihood.covariates[own], weights[own] / weights[own].sum()
        scaled = (x - share @ x) * np.sqrt(share)[:, None]
        hat[own] = share + quadratic_forms(scaled, scaled_pinv(scaled.T @ scaled))
    return sampling.per_subject(sampling.total(solution.layout.gather(hat), solution.layout.rows))


def inflate(leverage: Floats) -> Floats:
    """A column of 1 / (1 - h), which turns residuals into those of a fit without the subject."""
    return 1 / (1 - np.minimum(leverage, _LARGEST_LEVERAGE))[:, None]


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
