"""The variance of a matched analysis.

The scores of different sets are uncorrelated, even if a control was drawn from several risk sets.
So the variance is the inverse of the information, as in R's clogit. It needs no large sets.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.control_variates import steady_draws
from icformula.inference.estimators import Estimate, Inference
from icformula.inference.influence import row_influence
from icformula.inference.options import Options
from icformula.utils.arrays import Floats
from icformula.utils.blocks import gram


def lie_within_clusters(solution: Solution, sampling: Sampling) -> bool:
    """Whether each set does. Whole sets then add up to clusters, and the usual sandwich holds."""
    cluster, stratum = sampling.row_clusters[solution.layout.rows], solution.layout.stratum
    of_set = np.zeros(solution.layout.n_strata, dtype=int)
    of_set[stratum] = cluster
    return bool(np.all(cluster == of_set[stratum]))


def model_based(solution: Solution, sampling: Sampling, options: Options) -> Inference:
    """Nothing is resampled. Any draws come from the normal distribution with this covariance."""
    covariance = solution.inverse_information + _between_sets(solution, sampling)
    if not options.resamples:
        return Inference([Estimate(solution.parameters, covariance)], is_model_based=True)
    rng, origin = np.random.default_rng(options.seed), np.zeros(solution.n_terms)
    errors = rng.multivariate_normal(origin, covariance, options.draws, method="eigh")
    errors = steady_draws(errors, errors, covariance, solution.n_terms)
    estimate = Estimate(
        solution.parameters, covariance, solution.parameters + errors - errors.mean(0)
    )
    return Inference([estimate], converged=np.ones(options.draws, bool), is_model_based=True)


def _between_sets(solution: Solution, sampling: Sampling) -> Floats:
    """What the subjects or clusters that are in several sets add to the variance.

    It is the sum of the products of their influences in different sets. Each of those is divided
    by 1 - p, for its share p of the set, so that it is a comparison with the other members alone.
    In any direction where the sum is negative, it counts as 0.
    """
    layout, variance = solution.layout, solution.inverse_information
    cluster = sampling.row_clusters[layout.rows]
    part, parts = pd.factorize(cluster * layout.n_strata + layout.stratum)
    if len(parts) == np.count_nonzero(np.bincount(cluster)):
        return np.zeros_like(variance)
    expected = np.bincount(part, layout.gather(solution.row_information))
    of_set = np.bincount(parts % layout.n_strata, expected)[parts % layout.n_strata]
    rest = 1 - expected / np.maximum(of_set, 1e-300)
    influence = (
        pd.DataFrame(row_influence(solution) * solution.weights[:, None]).groupby(part).sum()
    )
    influence /= np.where(rest > 1e-9, rest, 1)[:, None]
    by_cluster = influence.groupby(parts // layout.n_strata).sum()
    ratios, directions = eigh(gram(by_cluster.to_numpy()) - gram(influence.to_numpy()), variance)
    return variance @ directions * np.maximum(ratios, 0) @ directions.T @ variance
