"""Solving a model again under the weights of each draw."""

from __future__ import annotations

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import PartialSolution, Solution
from icformula.engine.solver import maximize
from icformula.engine.step import bounded_step
from icformula.inference.influence import row_influence
from icformula.inference.options import GainSource
from icformula.inference.support import Regression
from icformula.utils.arrays import Floats

# The error allowed in a draw, in model-based standard errors. docs/evidence/method.md says why.
_TOLERANCES = {"near quadratic": 1e-2, "gain from draws": 1e-3, "far from quadratic": 1e-5}
_NEAR_QUADRATIC = 50  # effective events, for every coefficient
_SINGLE_PASSES, _DOUBLE_PASSES = 12, 200
_RUNAWAY = 8.0  # in a log ratio per SD; the likelihood is flat so far out, so the solver stops
_SMALL_STRATA = 0.1  # a subject's usual share of its risk sets
_EVENTS_PER_PARAMETER = 100  # with more, every draw's Hessian is close to the point estimate's


class Refit:
    """A point estimate, made ready to be solved again under other weights."""

    precision: type[np.floating] = np.float32

    def __init__(self, solution: Solution, kind: str) -> None:
        self.solution, self.tolerance = solution, _TOLERANCES[kind]
        # The error that one pass leaves is estimated well on average, but not in every draw.
        self.trusts_one_pass = kind == "near quadratic"
        n_events = solution.layout.outcomes.n_events
        self.shares_hessian = n_events > _EVENTS_PER_PARAMETER * len(solution.parameters)
        with np.errstate(all="ignore"):
            at = solution.parameters.astype(self.precision)
            self.score_blocks = solution.likelihood.score_blocks(at)

    def solve(self, weights: Floats) -> Floats:
        """A row of parameters for each column of weights, or of NaN where the solver failed.

        Each draw starts from its influence-function prediction. It is first solved in single
        precision, which is several times faster, and accurate enough for the tolerance. A draw
        that does not converge then goes on in double precision.
        """
        solution, start = self.solution, self.solution.parameters[:, None]
        weights = weights.astype(self.precision, copy=False)
        with np.errstate(all="ignore"):
            gradient = np.zeros((len(start), weights.shape[1]))
            for rows, places, scores in self.score_blocks:
                gradient[places] += np.dot(scores, weights[rows])
            predicted_step = bounded_step(
                solution.information[:, :, None],
                gradient,
                np.broadcast_to(start, gradient.shape),
                solution.n_terms,
                ridge=1e-6,
            )
            length = np.sqrt(np.abs(np.sum(predicted_step * gradient, axis=0)))
        parameters, converged, *_ = maximize(
            solution.likelihood,
            weights,
            start,
            tolerance=self.tolerance,
            max_passes=_SINGLE_PASSES,
            first_step=np.nan_to_num(predicted_step),
            first_length=length if self.trusts_one_pass else None,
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
        if solution.likelihood.has_saddles:  # with other weights, a maximum may be at infinity
            moved = np.abs(parameters - start)[: solution.n_terms]
            parameters[:, np.any(moved > _RUNAWAY, axis=0)] = np.nan
        return parameters.T


class PartialRefit:
    """The same for a partial likelihood. Only the coefficients are solved again.

    The draws of the baselines are their first-order predictions from the influence functions. In
    small strata, so are those of the coefficients: random weights on a few subjects would distort
    the mean that each is compared with.
    """

    def __init__(self, solution: PartialSolution, kind: str) -> None:
        self.solution, self.tolerance = solution, _TOLERANCES[kind]
        self.influence = row_influence(solution)
        share = np.average(solution.shares, weights=solution.row_information + 1e-300)
        is_small = solution.layout.n_strata > 1 and share > _SMALL_STRATA
        self.is_linear = is_small or solution.is_conditional

    def solve(self, weights: Floats) -> Floats:
        solution, terms = self.solution, slice(self.solution.n_terms)
        start, steps = solution.parameters[:, None], np.dot(self.influence.T, weights)
        if self.is_linear:
            return (start + steps).T
        coefficients, converged, *_ = maximize(
            solution.partial,
            weights.astype(float),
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


def refit(solution: Solution, sampling: Sampling, gain: GainSource) -> AnyRefit:
    if solution.likelihood.has_saddles:
        kind = "far from quadratic"
    elif gain == "draws":
        kind = "gain from draws"
    else:
        is_near = np.all(Regression(solution, sampling).effective_events() >= _NEAR_QUADRATIC)
        kind = "near quadratic" if is_near else "far from quadratic"
    if isinstance(solution, PartialSolution):
        return PartialRefit(solution, kind)
    return Refit(solution, kind)
