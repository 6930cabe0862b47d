"""A score test for effects that change with time, with a variance that follows the design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula.arrays import Floats
from icformula.design.sampling import Sampling
from icformula.engine.fitting import Solution
from icformula.engine.likelihood import Likelihood

_NO_INFORMATION = 1e-10


def trend_score(solution: Solution, sampling: Sampling) -> tuple[Floats, Floats]:
    """The score for a time trend in each coefficient, and its covariance.

    The alternative multiplies baseline increment k by 1 + g_k x'rho, where g_k is the baseline
    risk half-way through that increment. To first order, that adds rho g(t) to the coefficients.
    """
    layout, n_terms = solution.layout, solution.n_terms
    centred = solution.likelihood.covariates @ np.linalg.inv(solution.scaling.matrix)
    by_trend = np.zeros_like(centred)
    mixed = np.zeros((len(solution.parameters), n_terms))
    for stratum in np.unique(layout.stratum):
        own = np.r_[:n_terms, n_terms + stratum * layout.width + np.arange(layout.width)]
        rows = slice(*np.searchsorted(layout.stratum, [stratum, stratum + 1]))
        extended = _with_trends(solution, stratum, centred)
        parameters = np.append(solution.parameters[own], np.zeros(n_terms))
        information = extended.evaluate(parameters[:, None], solution.weights[:, None]).information
        assert information is not None
        mixed[own] += information[: len(own), len(own) :, 0]
        trends = np.eye(len(parameters))[:, len(own) :]
        by_trend[rows] = extended.scores(parameters, trends)[rows]

    explained = solution.likelihood.scores(
        solution.parameters, solution.inverse_information @ mixed
    )
    influence = sampling.influence(by_trend - explained, layout.rows)
    # With a single rising increment, as after one visit, the fit leaves no trend to test.
    before = np.einsum("ij,ij->j", by_trend, by_trend)
    influence[:, np.einsum("ij,ij->j", influence, influence) <= _NO_INFORMATION * before] = 0
    return solution.weights @ by_trend, influence.T @ influence


def _with_trends(solution: Solution, stratum: int, centred: Floats) -> Likelihood:
    """One stratum's likelihood, with each term's trend as one more basis function."""
    layout = solution.layout
    increments = solution.parameters[solution.n_terms :].reshape(layout.n_strata, -1)[stratum]
    risk = -np.expm1(-np.cumsum(increments))
    trend = increments * (risk + np.append(0, risk[:-1])) / 2
    runs = [
        replace(
            run,
            stratum=0,
            bases=tuple(
                np.hstack([b, (b @ trend)[:, None] * centred[run.rows]]) for b in run.bases
            ),
        )
        for run in layout.runs
        if run.stratum == stratum
    ]
    return replace(solution.likelihood, layout=replace(layout, runs=tuple(runs), n_strata=1))
