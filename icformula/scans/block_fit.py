"""The target model for a block of markers at once. Markers are on the first axis.

The likelihood is that of engine/likelihood.py, in its notation. There every draw has the same
covariates, and here one column differs. Every fit starts from the model without the marker, so a
few plain Newton steps are enough. A marker that needs more is left to the solver.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from icformula.engine.families import Derivatives
from icformula.engine.layout import Run
from icformula.engine.likelihood import Likelihood, cross_products
from icformula.engine.solution import Solution
from icformula.engine.step import bounded_step
from icformula.utils.arrays import Floats, Mask

_MOST_PASSES = 5  # besides the first two and the last
_TOLERANCE = 1e-7  # of the last step, in standard errors, as in engine/solution.py


@dataclass(frozen=True)
class BlockFit:
    last: Pass  # within the tolerance of the maxima
    coefficients: Floats
    inverse: Floats  # the coefficients' rows of the inverse information
    converged: Mask

    def influence(self, n_terms: int) -> Floats:
        """On the first `n_terms` coefficients, per unit of the row's weight."""
        return self.last.scores(self.inverse[:, :n_terms])


def fit_block(null: Solution, markers: Floats, weights: Floats) -> BlockFit:
    """`markers` are standardised, and their coefficient comes first. A gap has a weight of 0.

    Where all the markers have the same weights or parameters, one row serves them all.
    """
    exact, rough = (_stored_as(null.likelihood, dtype) for dtype in (np.float64, np.float32))
    parameters, _ = Pass(exact, markers, weights, np.append(0, null.parameters)[None]).step()
    # More steps always follow the second, so single precision is enough for it.
    parameters, length = Pass(rough, markers, weights, parameters).step()
    active = np.arange(len(markers))
    for _ in range(_MOST_PASSES):
        own_weights = weights[active] if len(weights) > 1 else weights
        before, at = length, Pass(exact, markers[active], own_weights, parameters[active])
        parameters[active], length = at.step()
        error_left = length * np.fmin(length, 4 * (length / before) ** 2)  # as in engine/solver.py
        active, length = active[error_left > _TOLERANCE], length[error_left > _TOLERANCE]
        if len(active) == 0:
            break

    at = Pass(exact, markers, weights, parameters)
    (parameters, length), n_terms = at.step(), at.n_terms
    is_free = (parameters > 0) | (np.arange(parameters.shape[1]) < n_terms)
    inverse = inverses(at.information * is_free[:, None] * is_free[:, :, None])
    return BlockFit(at, parameters[:, :n_terms], inverse[:, :n_terms], length <= _TOLERANCE)


def inverses(matrices: Floats) -> Floats:
    """The `scaled_pinv` of each. A matrix that is not finite has 0."""
    roots = np.sqrt(np.einsum("mjj->mj", matrices))
    scale = np.where(roots > 0, roots, np.inf)
    scale = scale[:, None] * scale[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / scale, posinf=0, neginf=0))
    return (vectors / np.where(values > 1e-11, values, np.inf)[:, None]) @ vectors.mT / scale


def _stored_as(likelihood: Likelihood, dtype: DTypeLike) -> Likelihood:
    """By column, since the order in memory decides the last digit, and a worker's may differ."""
    layout, store = likelihood.layout, partial(np.asfortranarray, dtype=dtype)
    runs = tuple(replace(run, bases=tuple(map(store, run.bases))) for run in layout.runs)
    return Likelihood(replace(layout, runs=runs), store(likelihood.covariates), likelihood.offset)


class Pass:
    """The gradient and the information at each marker's parameters, in the likelihood's precision.

    `risk`, `residual` and `curvature` are markers by rows, in the layout's order. The last two are
    the derivative by the linear predictor, and minus the second derivative times the weight.
    """

    def __init__(
        self, likelihood: Likelihood, markers: Floats, weights: Floats, parameters: Floats
    ) -> None:
        layout, others, size = likelihood.layout, likelihood.covariates, parameters.shape[1]
        self.parameters, self.others, self.n_terms = parameters, others, 1 + others.shape[1]
        self.markers, self.weights, parameters = (
            values.astype(others.dtype, copy=False) for values in (markers, weights, parameters)
        )
        predictor = np.dot(parameters[:, 1 : self.n_terms], others.T)
        if len(parameters) == len(markers):  # or else the markers' coefficients are 0
            predictor += parameters[:, :1] * self.markers
        if likelihood.offset is not None:
            predictor += likelihood.offset
        self.risk = np.exp(predictor, out=predictor)
        self.residual, self.curvature = np.zeros((2, *predictor.shape), others.dtype)
        self.gradient = np.zeros((len(markers), size))
        self.information = np.zeros((len(markers), size, size))
        self._slopes: list[tuple[slice, slice, Floats, Floats]] = []  # rows, columns, b_a and f_a

        for run in layout.runs:
            first = self.n_terms + run.stratum * layout.basis.size
            columns, risk = slice(first, first + layout.basis.size), self.risk[:, run.rows]
            loads = [np.dot(parameters[:, columns], basis.T) * risk for basis in run.bases]
            self._add(run, columns, loads, layout.family.differentiate(run.part, loads, True))
        by_predictor, self.curvature = self.weights * self.residual, self.weights * self.curvature
        self.gradient[:, 0] = np.vecdot(self.markers, by_predictor)
        self.gradient[:, 1 : self.n_terms] = by_predictor @ others
        self.information[:, 0, 0] = np.vecdot(self.markers * self.curvature, self.markers)
        self._add_products(slice(None), slice(1, self.n_terms), others, self.curvature)
        self.information = np.triu(self.information) + np.triu(self.information, 1).mT

    def step(self) -> tuple[Floats, Floats]:
        """The parameters after a Newton step, and its length in standard errors."""
        position = np.broadcast_to(self.parameters, self.gradient.shape)
        ridge = max(16 * float(np.finfo(self.risk.dtype).eps), 1e-12)
        matrices = self.information.transpose(1, 2, 0)
        step = bounded_step(matrices, self.gradient.T, position.T, self.n_terms, ridge).T
        length = np.sqrt(np.abs(np.vecdot(step, self.gradient)))
        moved = position + np.where(np.isfinite(length[:, None]), step, 0)
        moved[:, self.n_terms :] = np.maximum(moved[:, self.n_terms :], 0)
        return moved, length

    @cached_property
    def covariates(self) -> Floats:
        covariates = np.empty((len(self.markers), self.n_terms, len(self.others)))
        covariates[:, 0], covariates[:, 1:] = self.markers, self.others.T
        return covariates

    def scores(self, mapping: Floats) -> Floats:
        """Each row's unweighted gradient, times its marker's matrix in `mapping`."""
        scores = mapping[:, :, : self.n_terms] @ self.covariates
        scores *= self.residual[:, None]
        for rows, columns, basis, first in self._slopes:
            mapped = mapping[:, :, columns] @ basis.T
            mapped *= (first * self.risk[:, rows])[:, None]
            scores[:, :, rows] += mapped
        return scores

    def _add(self, run: Run, columns: slice, loads: list[Floats], f: Derivatives) -> None:
        """One run's part of each row's residual and curvature, and of the increments' sums."""
        weighted_risk = self.weights[:, run.rows] * self.risk[:, run.rows]
        for a, (basis, first) in enumerate(zip(run.bases, f.first, strict=True)):
            self._slopes.append((run.rows, columns, basis, first))
            self.residual[:, run.rows] += first * loads[a]
            self.gradient[:, columns] += (first * weighted_risk) @ basis
            mixed = -first  # minus (f_a + sum_b f_ab u_b)
            for b, other in enumerate(run.bases):
                if (second := f.second.get((min(a, b), max(a, b)))) is not None:
                    mixed = mixed - second * loads[b]
                    factors = second * self.risk[:, run.rows] * weighted_risk
                    block = cross_products(basis, other, factors.T)
                    self.information[:, columns, columns] -= block.transpose(2, 0, 1)
            self.curvature[:, run.rows] += mixed * loads[a]
            self._add_products(run.rows, columns, basis, mixed * weighted_risk)

    def _add_products(self, rows: slice, columns: slice, right: Floats, factors: Floats) -> None:
        """Of the covariates with `right`. All the markers share those of the other covariates."""
        shared = cross_products(self.others[rows], right, factors.T).transpose(2, 0, 1)
        self.information[:, 0, columns] += (self.markers[:, rows] * factors) @ right
        self.information[:, 1 : 1 + shared.shape[1], columns] += shared
