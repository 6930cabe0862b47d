"""A score test for effects that change with time, with a variance that follows the design."""

from __future__ import annotations

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution, scaled_pinv
from icformula.inference.influence import inflate
from icformula.inference.linearisation import Influence, SplitInfluence
from icformula.inference.unsampled import Unsampled
from icformula.utils.arrays import Floats
from icformula.utils.blocks import quadratic_forms

_NO_INFORMATION = 1e-10


def trend_score(solution: Solution, sampling: Sampling) -> tuple[Floats, Floats]:
    """The score for a time trend in each coefficient, and its covariance.

    The alternative multiplies baseline increment k by 1 + g_k x'rho, where g_k is the baseline
    risk half-way through that increment. To first order, that adds rho g(t) to the coefficients.
    """
    layout, n_terms, weights = solution.layout, solution.n_terms, solution.weights
    baselines = [solution.parameters[n_terms:][span] for _, span in layout.baselines]
    trend = np.concatenate([np.zeros(n_terms), *(-np.expm1(b / 2 - b.cumsum()) for b in baselines)])
    scores = solution.likelihood.scores(solution.parameters)
    centred = solution.likelihood.covariates @ np.linalg.inv(solution.scaling.matrix)
    by_predictor = solution.likelihood.predictor_score(solution.parameters, trend)
    by_trend = layout.gather(by_predictor[:, None] * centred)

    # Take out what fitting the parameters absorbs. Under the null hypothesis, products of scores
    # estimate the information; the observed Hessian would make the test conservative.
    fitted = scores[:, (np.arange(scores.shape[1]) < n_terms) | (solution.parameters > 0)]
    weighted = fitted.T * weights
    inverse = scaled_pinv(weighted @ fitted)
    residual = by_trend - fitted @ (inverse @ (weighted @ by_trend))
    # With a single rising increment, as after one visit, the fit leaves no trend to test.
    residual[:, weights @ residual**2 <= _NO_INFORMATION * (weights @ by_trend**2)] = 0
    of_each = weights if layout.outcomes.counts is None else weights / layout.outcomes.counts
    inflation = inflate(of_each * quadratic_forms(fitted, inverse))
    influence, means = sampling.sampled_influence(residual * inflation, layout.rows)
    sampled = Influence(influence, np.ones((len(influence), 1)))
    return weights @ residual, SplitInfluence(sampled, means, Unsampled(sampling)).covariance()
