"""How much each subject moves an estimate, and how closely the estimate fits each."""

from __future__ import annotations

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import PartialSolution, Solution, scaled_pinv
from icformula.utils.arrays import Floats
from icformula.utils.blocks import gram, quadratic_forms

_LARGEST_LEVERAGE = 0.75
_LARGEST_SHARE = 0.99
_MANY_STRATA = 5  # fewer are large, or hold too few subjects for any sandwich


def row_influence(solution: Solution, jacobian: Floats | None = None) -> Floats:
    """The change in the parameters per unit of each row's weight.

    It is the inverse information times the row's score, as in Theorem 1 of the paper. With a
    `jacobian`, it is the change in those functions of the parameters.
    """
    inverse = solution.inverse_information
    return solution.scores((inverse if jacobian is None else jacobian @ inverse).T)


def fit_inflation(solution: Solution, sampling: Sampling) -> Floats:
    """1 / (1 - h), for each subject's hat value h in the regression on covariates and an intercept.

    It has a row for each of the sampled subjects, and one column. With several transitions each has
    its own regression, and its parameters have their own columns.
    """
    layout, factors = solution.layout, []
    by_piece = solution.likelihood.covariates, solution.row_information
    for x, weight in zip(
        *(np.split(values, len(layout.bases)) for values in by_piece), strict=True
    ):
        share = weight / max(weight.sum(), 1e-300)
        scaled = x - share @ x
        scaled *= np.sqrt(share)[:, None]
        hat = share + quadratic_forms(scaled, scaled_pinv(gram(scaled)))
        hat = sampling.sampled_total(
            hat if layout.pieces is None else layout.gather(hat), layout.rows
        )
        hat = sampling.cluster_totals(hat)
        factors.append(inflate(sampling.per_subject(hat, sampling.sampled_subjects)))
    columns = solution.likelihood.transition_of_parameter
    return np.hstack(factors)[:, columns if columns.any() else [0]]


def risk_set_inflation(solution: Solution, sampling: Sampling) -> Floats:
    """1 / (1 - p), for each sampled subject's share p of its risk sets, as a column.

    A subject is compared with the mean of its risk set, and is itself a part of that mean. So its
    squared score is too small by the factor 1 - p, which is a half in a pair. That matters only in
    many small strata. A stratum that lies within one cluster has its scores added up, and loses
    nothing.
    """
    layout = solution.layout
    if not isinstance(solution, PartialSolution) or layout.n_strata < _MANY_STRATA:
        return np.ones((1, 1))
    cluster, of_stratum = sampling.row_clusters[layout.rows], np.zeros(layout.n_strata, dtype=int)
    of_stratum[layout.stratum] = cluster
    is_shared = np.bincount(layout.stratum, cluster != of_stratum[layout.stratum]) > 0
    shares = np.minimum(solution.shares, _LARGEST_SHARE) * layout.spread(is_shared[layout.stratum])
    weights = solution.row_information + 1e-300
    inflated, plain = (
        sampling.sampled_total(layout.gather(values), layout.rows)
        for values in (weights / (1 - shares), weights)
    )
    return np.divide(inflated, plain, out=np.ones_like(plain), where=plain > 0)[:, None]


def inflate(leverage: Floats) -> Floats:
    """A column of 1 / (1 - h), which turns residuals into those of a fit without the subject."""
    return 1 / (1 - np.minimum(leverage, _LARGEST_LEVERAGE))[:, None]
