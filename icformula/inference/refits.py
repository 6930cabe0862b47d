"""Solving a model again under the weights of each draw."""

from __future__ import annotations

import numpy as np

from icformula.arrays import Floats
from icformula.engine.solution import PartialSolution, Solution
from icformula.engine.solver import maximize
from icformula.engine.step import bounded_step
from icformula.inference.influence import row_influence

_SINGLE_PASSES, _DOUBLE_PASSES = 12, 200
_EVENTS_PER_PARAMETER = 100  # with more, every draw's Hessian is close to the point estimate's


class Refit:
    """A point estimate, made ready to be solved again under other weights."""

    precision: type[np.floating] = np.float32

    def __init__(self, solution: Solution, tolerance: float) -> None:
        self.solution, self.tolerance = solution, tolerance
        self.single = solution.likelihood.astype(self.precision)
        self.scores = solution.scores().astype(self.precision)
        n_events = solution.layout.outcomes.n_events
        self.shares_hessian = n_events > _EVENTS_PER_PARAMETER * len(solution.parameters)

    def solve(self, weights: Floats) -> Floats:
        """A row of parameters for each column of weights, or of NaN where the solver failed.

        Each draw starts from its influence-function prediction. It is first solved in single
        precision, which is several times faster, and accurate enough for the tolerance. A draw
        that does not converge then goes on in double precision.
        """
        solution, start = self.solution, self.solution.parameters[:, None]
        gradient = np.dot(self.scores.T, weights).astype(float)
        with np.errstate(all="ignore"):
            predicted_step = bounded_step(
                solution.information[:, :, None],
                gradient,
                np.broadcast_to(start, gradient.shape),
                solution.n_terms,
                ridge=1e-6,
            )
        parameters, converged, _ = maximize(
            self.single,
            weights,
            start,
            tolerance=self.tolerance,
            max_passes=_SINGLE_PASSES,
            first_step=np.nan_to_num(predicted_step),
            first_length=np.sqrt(np.abs(np.sum(predicted_step * gradient, axis=0))),
            information=solution.information if self.shares_hessian else None,
        )
        if not converged.all():
            again = maximize(
                solution.likelihood,
                weights[:, ~converged].astype(float),
                parameters[:, ~converged],
                tolerance=self.tolerance,
                max_passes=_DOUBLE_PASSES,
            )
            parameters[:, ~converged] = np.where(again.converged, again.parameters, np.nan)
        return parameters.T


class PartialRefit:
    """The same for a partial likelihood. Only the coefficients are solved again.

    The draws of the baselines are their first-order predictions from the influence functions.
    """

    def __init__(self, solution: PartialSolution, tolerance: float) -> None:
        self.solution, self.tolerance = solution, tolerance
        self.influence = row_influence(solution)

    def solve(self, weights: Floats) -> Floats:
        solution, terms = self.solution, slice(self.solution.n_terms)
        start, steps = solution.parameters[:, None], np.dot(self.influence.T, weights)
        coefficients, converged, _ = maximize(
            solution.partial,
            weights,
            start[terms],
            tolerance=self.tolerance,
            max_passes=_DOUBLE_PASSES,
            first_step=steps[terms],
            information=solution.information[terms, terms],
        )
        parameters = start + steps
        parameters[terms] = np.where(converged, coefficients, np.nan)
        return parameters.T


AnyRefit = Refit | PartialRefit


def refit(solution: Solution, tolerance: float) -> AnyRefit:
    """`tolerance` is the error allowed in a draw, in model-based standard errors."""
    if isinstance(solution, PartialSolution):
        return PartialRefit(solution, tolerance)
    return Refit(solution, tolerance)
