"""A point estimate: one set of weights, a tight tolerance, and a check that it is finite."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icformula.engine.conditional import ConditionalLikelihood
from icformula.engine.covariates import Covariates
from icformula.engine.families import Part
from icformula.engine.layout import Layout
from icformula.engine.likelihood import Likelihood
from icformula.engine.multistate import MultistateLikelihood
from icformula.engine.partial import PartialLikelihood, WithoutBaselines
from icformula.engine.paths import PathLayout
from icformula.engine.piecewise import make_likelihood
from icformula.engine.scaling import Scaling
from icformula.engine.solver import Maxima, Objective, maximize
from icformula.utils.arrays import Floats, Ints

_TOLERANCE = 1e-12
_TOLERANCE_OF_SUMS = 1e-9  # their passes cost more, and their quadrature is no more exact
_NOTABLE_STEP = 1e-7  # after a longer last step, standard errors would show where the solver began
_MAX_PASSES = 200
_MOST_SADDLES = 3
_FLAT = 1e-6  # information about a standardised coefficient; one event gives about 1
_FLAT_FOR_SUMS = 1e-3  # their solver stops sooner on its way to infinity


class GapFactors(NamedTuple):
    """By how much each row's weight is raised, to stand for the sampled rows that lack a value."""

    actual: Floats  # `Solution.weights` include it
    as_non_case: Floats
    as_case: Floats

    def take(self, rows: Ints) -> GapFactors:
        return GapFactors(*(factors.take(rows, axis=-1) for factors in self))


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
    gap_factors: GapFactors | None = field(default=None, kw_only=True)  # of a marker in a scan
    # Of each row, per unit of its weight, through what the covariates learnt from the outcomes.
    indirect_influence: Floats | None = field(default=None, kw_only=True)

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def n_terms(self) -> int:
        return self.likelihood.n_terms

    def scores(self, mapping: Floats | None = None) -> Floats:
        """Each row's unweighted term in the estimating equations, times `mapping` if given."""
        return self.likelihood.scores(self.parameters, mapping)

    @cached_property
    def row_information(self) -> Floats:
        """What each row, or piece, tells about its linear predictor, times its weight."""
        curvature = self.likelihood.predictor_information(self.parameters)
        return self.layout.spread(self.weights) * np.maximum(curvature, 0)

    @cached_property
    def inverse_information(self) -> Floats:
        """With increments that are zero, or that the data do not identify, held fixed."""
        free = np.concatenate([np.arange(self.n_terms), self._free_increments])
        inverse = np.zeros_like(self.information)
        inverse[np.ix_(free, free)] = scaled_pinv(self.information[np.ix_(free, free)])
        return inverse

    @cached_property
    def coefficient_information(self) -> Floats:
        """What is known of the coefficients once the baseline has been estimated too."""
        terms, free = slice(0, self.n_terms), self._free_increments
        mixed = self.information[terms, free]
        baseline = scaled_pinv(self.information[np.ix_(free, free)])
        return self.information[terms, terms] - mixed @ baseline @ mixed.T

    @cached_property
    def _free_increments(self) -> Ints:
        is_free = (self.parameters > 0) & (np.diag(self.information) > 0)
        return self.n_terms + np.flatnonzero(is_free[self.n_terms :])

    def unbounded_terms(self) -> list[int]:
        """The columns whose coefficients have no finite estimate; empty if all is well."""
        if self.n_terms == 0:
            return []
        direction = self.parameters[: self.n_terms, None]
        if self.converged:
            values, vectors = np.linalg.eigh(self.coefficient_information)
            direction = vectors[
                :, values < (_FLAT_FOR_SUMS if self.likelihood.has_saddles else _FLAT)
            ]
            if direction.size == 0:
                return []
        elif np.isfinite(self.information).all():
            # A coefficient may be large and yet well known. One that runs away is not.
            values, vectors = np.linalg.eigh(self.coefficient_information)
            if (unknown := vectors[:, values < 1]).size:
                direction = unknown @ unknown.T @ direction
        reach = np.linalg.norm(self.scaling.matrix @ direction, axis=1) * self.scaling.spread
        return np.flatnonzero(reach >= 0.1 * reach.max()).tolist()

    def refit(
        self, layout: Layout, weights: Floats | None = None, tolerance: float | None = None
    ) -> Solution:
        """The same model on the same rows, with another basis or other weights."""
        likelihood = replace(self.likelihood, layout=layout)
        weights = self.weights if weights is None else weights
        if isinstance(self, PartialSolution):
            return _solve_partial(likelihood, self.scaling, weights, self.is_conditional)
        return solve(likelihood, self.scaling, weights, self, tolerance)


@dataclass(frozen=True)
class PartialSolution(Solution):
    """Coefficients from Cox's partial likelihood, and the baselines that are likeliest given them.

    The estimating equations are the partial score, and the full likelihood's score for the
    increments. `information` is minus their derivative. The first does not depend on the
    increments, so that matrix is [[A, 0], [B, C]]. Its inverse is [[1/A, 0], [-(1/C)B(1/A), 1/C]].
    """

    partial: PartialLikelihood
    is_conditional: bool = False  # the strata are matched sets

    def scores(self, mapping: Floats | None = None) -> Floats:
        if self.layout.has_baselines:
            scores = self.likelihood.scores(self.parameters)
        else:
            scores = np.empty((len(self.weights), self.n_terms))
        by_piece = self.partial.scores(self.parameters[: self.n_terms], self.weights)
        scores[:, : self.n_terms] = self.layout.gather(by_piece)
        return scores if mapping is None else scores @ mapping

    @cached_property
    def shares(self) -> Floats:
        """How much of its risk sets a subject of each row, or piece, makes up."""
        counts = self.layout.outcomes.counts
        of_one = self.weights if counts is None else self.weights / counts
        with np.errstate(all="ignore"):
            return self.partial.shares(self.parameters[: self.n_terms], self.weights, of_one)

    @cached_property
    def inverse_information(self) -> Floats:
        terms, free = slice(0, self.n_terms), self._free_increments
        inverse = np.zeros_like(self.information)
        inverse[terms, terms] = of_terms = scaled_pinv(self.information[terms, terms])
        inverse[np.ix_(free, free)] = baseline = scaled_pinv(self.information[np.ix_(free, free)])
        inverse[free, terms] = -baseline @ self.information[free, terms] @ of_terms
        return inverse


def fit(
    layout: Layout,
    covariates: Covariates,
    scaling: Scaling,
    weights: Floats,
    near: Solution | Floats | None = None,
    partial: bool = False,
    conditional: bool = False,
) -> Solution:
    """Maximise the likelihood of the layout's rows. `weights` has one entry per cohort row."""
    *_, matrix_rows = covariates.locate(layout.rows)
    offset = (
        None
        if covariates.offset is None
        else covariates.offset[matrix_rows] - scaling.offset_center
    )
    matrix = scaling.apply(covariates.matrix, matrix_rows)
    if isinstance(layout, PathLayout):
        likelihood: Likelihood = MultistateLikelihood.of(
            layout, matrix, offset, covariates.transition
        )
    else:
        likelihood = make_likelihood(layout, matrix, offset)
    if partial and likelihood.n_terms:
        return _solve_partial(likelihood, scaling, weights[layout.rows], conditional)
    return solve(likelihood, scaling, weights[layout.rows], near)


def solve(
    likelihood: Likelihood,
    scaling: Scaling,
    weights: Floats,
    near: Solution | Floats | None = None,
    tolerance: float | None = None,
) -> Solution:
    """`near` is where to start. A `tolerance` is for a fit that need not be exact.

    `near` is a fit of the same covariates, on any rows and with any basis. Or it holds parameters,
    with the coefficients in the covariates' own units.
    """
    n_terms = likelihood.n_terms
    if isinstance(near, np.ndarray):
        start = np.append(np.linalg.solve(scaling.matrix, near[:n_terms]), near[n_terms:])
    else:
        crude = crude_increments(likelihood.layout, likelihood.offset, weights)
        start = np.append(np.zeros(n_terms), crude)
    if isinstance(near, Solution) and near.converged:
        # Keep a little of the crude start, so that every event has a positive probability.
        start[:n_terms] = near.parameters[:n_terms]
        start[n_terms:] *= 1e-3
        start[n_terms:] += _nearest_increments(near, likelihood.layout)
    if likelihood.has_saddles:
        maxima = maximize_off_saddles(likelihood, weights, start)
    else:
        maxima = _maximize_tightly(likelihood, weights, start, tolerance or _TOLERANCE)
        if tolerance is None and maxima.converged[0] and maxima.last_length[0] > _NOTABLE_STEP:
            with np.errstate(all="ignore"):
                last = likelihood.evaluate(maxima.parameters, weights[:, None])
            maxima = maxima._replace(last=last)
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


def _solve_partial(
    likelihood: Likelihood, scaling: Scaling, weights: Floats, conditional: bool
) -> PartialSolution:
    layout, covariates, n_terms = likelihood.layout, likelihood.covariates, likelihood.n_terms
    partial = PartialLikelihood.of(layout, covariates, likelihood.offset)
    if conditional:
        partial = ConditionalLikelihood.if_needed(partial, layout, weights)
    maxima = _maximize_tightly(partial, weights, np.zeros(n_terms))
    coefficients, of_terms = maxima.parameters[:, 0], maxima.last.information
    assert of_terms is not None
    if not layout.has_baselines:
        residuals = WithoutBaselines(layout, covariates, likelihood.offset, partial, weights)
        converged = bool(maxima.converged[0] and np.isfinite(of_terms).all())
        return PartialSolution(
            *(residuals, scaling, weights, coefficients, of_terms[..., 0]),
            *(float(maxima.last.value[0]), converged, partial, conditional),
        )
    predictor = covariates @ coefficients + (0 if likelihood.offset is None else likelihood.offset)
    baseline = solve(make_likelihood(layout, covariates[:, :0], predictor), scaling, weights)

    parameters = np.concatenate([coefficients, baseline.parameters])
    with np.errstate(all="ignore"):  # a coefficient that runs to infinity is reported later
        information = likelihood.evaluate(parameters[:, None], weights[:, None]).information
    assert information is not None
    information[:n_terms] = 0
    information[:n_terms, :n_terms] = of_terms
    # The baseline of a stratum of one can grow without limit, which says nothing of the rest.
    settled = baseline.converged or baseline.parameters.max() > 1 / _TOLERANCE
    converged = bool(maxima.converged[0] and settled and np.isfinite(information).all())
    return PartialSolution(
        *(likelihood, scaling, weights, parameters, information[..., 0]),
        *(baseline.loglik, converged, partial),
    )


def _maximize_tightly(
    objective: Objective, weights: Floats, start: Floats, tolerance: float = _TOLERANCE
) -> Maxima:
    return maximize(
        objective, weights[:, None], start[:, None], tolerance=tolerance, max_passes=_MAX_PASSES
    )


def maximize_off_saddles(objective: Objective, weights: Floats, start: Floats) -> Maxima:
    """A sum over the unseen is not concave, so Newton's method can stop where it curves upwards."""
    maxima = _maximize_tightly(objective, weights, start, _TOLERANCE_OF_SUMS)
    for _ in range(_MOST_SADDLES):
        parameters, information = maxima.parameters[:, 0], maxima.last.information
        if not maxima.converged[0] or information is None:
            break
        scale = np.sqrt(np.abs(information[..., 0].diagonal()))
        is_free = (scale > 0) & ((parameters > 0) | (np.arange(len(scale)) < objective.n_terms))
        scale = np.where(is_free, scale, np.inf)
        values, vectors = np.linalg.eigh(information[..., 0] / np.outer(scale, scale))
        if values[0] > -_FLAT:
            break
        step = vectors[:, 0] / scale
        sides = [_maximize_tightly(objective, weights, parameters + move) for move in (step, -step)]
        found = [maxima, *(side for side in sides if side.converged[0])]
        maxima = max(found, key=lambda candidate: candidate.last.value[0])
    return maxima


def _nearest_increments(near: Solution, layout: Layout) -> Floats:
    increments = near.parameters[near.n_terms :]
    if layout.basis is near.layout.basis:  # those of any other transitions are never changed
        return increments
    earlier, basis = near.layout.basis, layout.basis
    curves = increments.reshape(-1, earlier.size) @ earlier.cumulative(basis.grid()).T
    return np.concatenate([basis.nearest_increments(curve, curve) for curve in curves])


def crude_increments(layout: Layout, offset: Floats | None, weights: Floats) -> Floats:
    """Each increment as its events divided by its exposure, for coefficients of 0."""
    return np.concatenate(
        [
            _rates(plain, None if k or offset is None else offset[rows], weights[rows])
            for k, (plain, rows) in enumerate(layout.separately())
        ]
    )


def _rates(layout: Layout, offset: Floats | None, weights: Floats) -> Floats:
    """An event is shared among the basis functions in proportion to their rise in its interval."""
    exposure_weights = weights = layout.spread(weights)
    if offset is not None:
        exposure_weights = weights * np.exp(np.minimum(offset, 300))
    events, exposure = np.zeros((2, layout.n_strata, layout.basis.size))
    for run in layout.runs:
        pieces = layout.pieces_of(run.rows)
        if run.part in (Part.INTERVAL, Part.EXACT):
            rise, whole = run.bases[0], run.bases[0].sum(axis=1)
            if layout.pieces is not None:
                owner = layout.pieces.owner[pieces] - run.rows.start
                whole = np.bincount(owner, whole)[owner]
            events[run.stratum] += weights[pieces] / np.maximum(whole, 1e-300) @ rise
        if run.part is not Part.ENTRY:
            for basis in run.bases[-1:] if run.part is Part.EXACT else run.bases:
                exposure[run.stratum] += exposure_weights[pieces] @ basis
    # Pooled exposure keeps a late increment, which few rows reach, from starting huge.
    exposure += 0.1 * exposure.mean(axis=1, keepdims=True) + 1e-300
    return np.ravel(events / exposure)


def scaled_pinv(matrix: Floats) -> Floats:
    """A generalised inverse of a symmetric matrix that does not depend on its variables' units."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(matrix / (scale[:, None] * scale))
    kept = values > 1e-11
    vectors = vectors[:, kept] / scale[:, None]
    return (vectors / values[kept]) @ vectors.T
