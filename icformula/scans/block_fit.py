"""The target model for a block of markers at once. Markers are on the first axis.

The likelihood is that of engine/likelihood.py, in its notation. There every draw has the same
covariates, and here one column differs. Every fit starts from the model without the marker, so a
few plain Newton steps are enough. A marker that needs more is left to the solver.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from icformula.engine.families import Derivatives
from icformula.engine.layout import Run
from icformula.engine.likelihood import Likelihood, cross_products
from icformula.engine.solution import Solution, scaled_pinv
from icformula.engine.step import bounded_step
from icformula.utils.arrays import Floats, Mask

_MOST_PASSES = 8
_RIDGE = 1e-12
_TOLERANCE = 1e-7  # of the last step, in standard errors, as in engine/solution.py


@dataclass(frozen=True)
class BlockFit:
    """Arrays are markers by rows, or markers by coefficients by rows, in the layout's order."""

    covariates: Floats
    coefficients: Floats
    inverse: Floats  # the coefficients' block of the inverse information
    influence: Floats  # on the coefficients, per unit of the row's weight
    risk: Floats
    residual: Floats  # the derivative by the linear predictor
    information: Floats  # about the linear predictor, times the weight
    converged: Mask


def fit_block(null: Solution, markers: Floats, weights: Floats) -> BlockFit:
    """`markers` are standardised, and their coefficient comes first. A gap has a weight of 0."""
    n_markers, n_terms = len(markers), null.n_terms + 1
    covariates = np.empty((n_markers, n_terms, markers.shape[1]))
    covariates[:, 0], covariates[:, 1:] = markers, null.likelihood.covariates.T
    parameters = np.append(0.0, null.parameters)[None]  # one row serves all, until the first step
    for _ in range(_MOST_PASSES):
        at = _Pass(null.likelihood, covariates, weights, parameters)
        position = np.broadcast_to(parameters, at.gradient.shape)
        matrices = at.information.transpose(1, 2, 0)
        step = bounded_step(matrices, at.gradient.T, position.T, n_terms, _RIDGE).T
        length = np.sqrt(np.abs(np.sum(step * at.gradient, axis=1)))
        parameters = parameters + np.where(np.isfinite(length[:, None]), step, 0)
        parameters[:, n_terms:] = np.maximum(parameters[:, n_terms:], 0)
        if not np.any(length > _TOLERANCE):
            break

    converged, inverse = length <= _TOLERANCE, np.zeros_like(at.information)
    for k in np.flatnonzero(converged):  # as in Solution.inverse_information
        is_free = (parameters[k] > 0) & (at.information[k].diagonal() > 0)
        is_free[:n_terms] = True
        free = np.ix_(is_free, is_free)
        inverse[k][free] = scaled_pinv(at.information[k][free])
    return BlockFit(
        covariates,
        parameters[:, :n_terms],
        inverse[:, :n_terms, :n_terms],
        at.scores(inverse[:, :n_terms]),
        np.broadcast_to(at.risk, markers.shape),
        np.broadcast_to(at.residual, markers.shape),
        np.broadcast_to(weights * np.maximum(at.curvature, 0), markers.shape),
        converged,
    )


class _Pass:
    """The gradient and the information at each marker's parameters."""

    def __init__(
        self, likelihood: Likelihood, covariates: Floats, weights: Floats, parameters: Floats
    ) -> None:
        (n_markers, n_terms, _), size = covariates.shape, parameters.shape[1]
        terms, layout, offset = slice(n_terms), likelihood.layout, likelihood.offset
        predictor = (parameters[:, None, terms] @ covariates[: len(parameters)])[:, 0]
        self.risk = np.exp(predictor if offset is None else predictor + offset)
        self.residual, self.curvature = np.zeros((2, *predictor.shape))
        self.gradient = np.zeros((n_markers, size))
        self.information = np.zeros((n_markers, size, size))
        self._covariates = covariates
        self._slopes: list[tuple[slice, slice, Floats, Floats]] = []  # rows, columns, b_a and f_a

        for given in layout.runs:
            # The order in memory decides the last digit, and may change on the way to a worker.
            run = replace(given, bases=tuple(map(np.asfortranarray, given.bases)))
            first = n_terms + run.stratum * layout.basis.size
            columns, risk = slice(first, first + layout.basis.size), self.risk[:, run.rows]
            loads = [parameters[:, columns] @ basis.T * risk for basis in run.bases]
            derivatives = layout.family.differentiate(run.part, loads, second=True)
            self._add(run, columns, loads, derivatives, weights[:, run.rows] * risk)
        self.gradient[:, terms] = (covariates @ (weights * self.residual)[:, :, None])[:, :, 0]
        weighted = covariates * (weights * self.curvature)[:, None]
        self.information[:, terms, terms] = weighted @ covariates.swapaxes(1, 2)
        self.information[:, n_terms:, terms] = self.information[:, terms, n_terms:].swapaxes(1, 2)

    def scores(self, mapping: Floats) -> Floats:
        """Each row's unweighted gradient, times its marker's matrix in `mapping`."""
        scores = mapping[:, :, : self._covariates.shape[1]] @ self._covariates
        scores *= self.residual[:, None]
        for rows, columns, basis, first in self._slopes:
            mapped = mapping[:, :, columns] @ basis.T
            mapped *= (first * self.risk[:, rows])[:, None]
            scores[:, :, rows] += mapped
        return scores

    def _add(
        self, run: Run, columns: slice, loads: list[Floats], f: Derivatives, weighted_risk: Floats
    ) -> None:
        """One run's part of each row's residual and curvature, and of the increments' sums."""
        risk, covariates = self.risk[:, run.rows], self._covariates[:, :, run.rows]
        for a, (basis, first) in enumerate(zip(run.bases, f.first, strict=True)):
            self._slopes.append((run.rows, columns, basis, first))
            self.residual[:, run.rows] += first * loads[a]
            self.gradient[:, columns] += (first * weighted_risk) @ basis
            mixed = first  # f_a + sum_b f_ab u_b
            for b, other in enumerate(run.bases):
                if (second := f.second.get((min(a, b), max(a, b)))) is not None:
                    mixed = mixed + second * loads[b]
                    block = cross_products(basis, other, (second * risk * weighted_risk).T)
                    self.information[:, columns, columns] -= block.transpose(2, 0, 1)
            self.curvature[:, run.rows] -= mixed * loads[a]
            by_terms = covariates * (mixed * weighted_risk)[:, None]
            self.information[:, : covariates.shape[1], columns] -= by_terms @ basis
