"""A point estimate: a batch of one, solved tightly, with a check that it is finite."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula.arrays import Floats, Ints
from icformula.engine.basis import Basis
from icformula.engine.families import Part, Transformation
from icformula.engine.layout import Layout, lay_out
from icformula.engine.likelihood import Likelihood
from icformula.engine.outcomes import Outcomes
from icformula.engine.scaling import Scaling
from icformula.engine.solver import maximize

_TOLERANCE = 1e-12
_MAX_PASSES = 200
_FLAT = 1e-6  # information about a standardised coefficient; one event gives about 1


@dataclass(frozen=True)
class Covariates:
    """A model's numbers on some of the cohort's rows, which are in increasing order."""

    rows: Ints
    matrix: Floats
    offset: Floats | None
    stratum: Ints
    n_strata: int

    def on(self, rows: Ints) -> Covariates:
        where = np.searchsorted(self.rows, rows) if self.rows[-1] >= len(self.rows) else rows
        offset = None if self.offset is None else self.offset[where]
        return Covariates(rows, self.matrix[where], offset, self.stratum[where], self.n_strata)

    def lay_out(self, outcomes: Outcomes, basis: Basis, family: Transformation) -> Layout:
        return lay_out(outcomes, self.rows, self.stratum, self.n_strata, basis, family)


@dataclass(frozen=True)
class Solution:
    """A maximised likelihood. Coefficients in `parameters` are standardised by `scaling`."""

    likelihood: Likelihood
    scaling: Scaling
    weights: Floats
    parameters: Floats
    information: Floats
    loglik: float
    converged: bool

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def n_terms(self) -> int:
        return self.likelihood.n_terms

    @cached_property
    def inverse_information(self) -> Floats:
        """With increments that are zero, or that the data do not identify, held fixed."""
        diagonal = np.diag(self.information)
        free = (np.arange(len(diagonal)) < self.n_terms) | ((self.parameters > 0) & (diagonal > 0))
        inverse = np.zeros_like(self.information)
        inverse[np.ix_(free, free)] = scaled_pinv(self.information[np.ix_(free, free)])
        return inverse

    def unbounded_terms(self) -> list[int]:
        """The columns whose coefficients have no finite estimate; empty if all is well."""
        terms = slice(0, self.n_terms)
        if self.n_terms == 0:
            return []
        if not np.isfinite(self.information).all():
            direction = self.parameters[terms, None]
        else:
            free = self.n_terms + np.flatnonzero(self.parameters[self.n_terms :] > 0)
            mixed = self.information[terms, free]
            baseline = scaled_pinv(self.information[np.ix_(free, free)])
            values, vectors = np.linalg.eigh(
                self.information[terms, terms] - mixed @ baseline @ mixed.T
            )
            flat = values < _FLAT
            if self.converged and not flat.any():
                return []
            direction = vectors[:, flat] if self.converged else self.parameters[terms, None]
        reach = np.linalg.norm(self.scaling.matrix @ direction, axis=1) * self.scaling.spread
        return np.flatnonzero(reach >= 0.1 * reach.max()).tolist()


def fit(
    layout: Layout,
    covariates: Covariates,
    scaling: Scaling,
    weights: Floats,
    near: Solution | None = None,
) -> Solution:
    """Maximise the likelihood of the layout's rows. `weights` has one entry per cohort row."""
    ordered = covariates.on(layout.rows)
    offset = None if ordered.offset is None else ordered.offset - scaling.offset_center
    likelihood = Likelihood(layout, scaling.apply(ordered.matrix), offset)
    return solve(likelihood, scaling, weights[layout.rows], near)


def solve(
    likelihood: Likelihood, scaling: Scaling, weights: Floats, near: Solution | None = None
) -> Solution:
    """`near` is a fit of the same covariates to start from, on any rows and with any basis."""
    start = _crude_start(likelihood, weights)
    if near is not None and near.converged:
        # A little of the crude start gives every event here a positive probability.
        start[: near.n_terms] = near.parameters[: near.n_terms]
        start[near.n_terms :] *= 1e-3
        start[near.n_terms :] += _nearest_increments(near, likelihood.layout.basis).ravel()
    column = weights[:, None]
    maxima = maximize(
        likelihood, column, start[:, None], tolerance=_TOLERANCE, max_passes=_MAX_PASSES
    )
    at = maxima.last
    assert at.information is not None
    return Solution(
        likelihood,
        scaling,
        weights,
        maxima.parameters[:, 0],
        at.information[..., 0],
        loglik=float(at.value[0] + weights @ likelihood.layout.constant),
        converged=bool(maxima.converged[0] and np.isfinite(at.information).all()),
    )


def _nearest_increments(near: Solution, basis: Basis) -> Floats:
    own = near.layout.basis
    increments = near.parameters[near.n_terms :].reshape(-1, own.size)
    if basis is own:
        return increments
    curves = increments @ own.cumulative(basis.grid()).T
    return np.array([basis.nearest_increments(curve, curve) for curve in curves])


def _crude_start(likelihood: Likelihood, weights: Floats) -> Floats:
    """No effects, and increments as events over exposure, sharing each event among the basis."""
    layout = likelihood.layout
    exposure_weights = weights
    if likelihood.offset is not None:
        exposure_weights = weights * np.exp(np.minimum(likelihood.offset, 300))
    events, exposure = np.zeros((2, layout.n_strata, layout.basis.size))
    for run in layout.runs:
        if run.part in (Part.INTERVAL, Part.EXACT):
            rise = run.bases[0]
            events[run.stratum] += weights[run.rows] / np.maximum(rise.sum(axis=1), 1e-300) @ rise
        if run.part is not Part.ENTRY:
            for basis in run.bases[-1:] if run.part is Part.EXACT else run.bases:
                exposure[run.stratum] += exposure_weights[run.rows] @ basis
    # Pooled exposure keeps a late increment, which few rows reach, from starting huge.
    exposure += 0.1 * exposure.mean(axis=1, keepdims=True) + 1e-300
    return np.concatenate([np.zeros(likelihood.n_terms), np.ravel(events / exposure)])


def scaled_pinv(matrix: Floats) -> Floats:
    """A generalised inverse of a symmetric matrix that does not depend on its variables' units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > 1e-11
    vectors = vectors[:, kept] / scale[:, None]
    return (vectors / values[kept]) @ vectors.T
