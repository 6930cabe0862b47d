"""Maximising the full likelihood, on a grid of X that is fine enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.slips import Slip
from icformula.engine.latent import LatentLikelihood
from icformula.engine.solution import Solution, crude_increments, scaled_pinv
from icformula.errors import ConvergenceError
from icformula.estimation.latent.pilot import RIDGE, Pilot, Sample, choose_model
from icformula.estimation.latent.solution import LatentSolution
from icformula.estimation.latent.target_rows import Columns
from icformula.estimation.latent.values import ways_to_model
from icformula.estimation.shared_fits import SharedFits
from icformula.estimation.taming import as_normal_scores, wild_columns, without_slips
from icformula.formula.encoding import ModelMatrix
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of, repeated

_GRID_ERROR = 0.01  # in standard errors
_MOST_REFINEMENT = 16
_HIGHEST_START = 8.0  # of a linear predictor
_SKEWED = 0.5
_FEW_CODES = 10


@dataclass(frozen=True)
class LatentFit:
    solution: LatentSolution
    matrix: ModelMatrix  # of the whole cohort, with any one value of X where it is unknown
    description: str
    is_grouped: bool  # the target cuts a measurement into groups


def fit_latent(shared: SharedFits, matrix: ModelMatrix, ipw: Solution) -> LatentFit:
    """The grid is doubled until that would move no estimate."""
    cohort, scaling = shared.cohort, ipw.scaling
    columns = Columns(cohort, matrix)
    pilot, whole = _choose_model(shared, columns), columns.of_cohort()
    layout = shared.fitter.lay_out(whole)
    rows, weights = layout.rows, cohort.plan.sampling.whole_weights[layout.rows]
    in_sample = np.full(len(rows), -1)
    in_sample[cohort.target_rows] = np.arange(len(cohort.target_rows))
    offset = None if whole.offset is None else whole.offset[rows] - scaling.offset_center
    covariates = (whole.matrix[rows] - scaling.center) / scaling.spread
    coefficients, increments = np.split(ipw.parameters, [ipw.n_terms])
    ridge = np.repeat([0, RIDGE, 0], [ipw.n_terms, len(pilot.parameters), len(increments)])

    def likelihood(refinement: int) -> LatentLikelihood:
        grid, involves = pilot.values.grid(pilot.spread, refinement), columns.involves
        at_grid = columns.at_grid(grid.values)
        at_grid -= scaling.center[involves, None]
        at_grid /= scaling.spread[involves, None]
        return LatentLikelihood(
            *(covariates, ridge, layout, offset, scaling.spread[:, None] * scaling.matrix),
            *(involves, at_grid, columns.pattern[rows], in_sample[rows], pilot.density(grid, rows)),
        )

    # A little of the crude start gives the unsampled cases a positive probability.
    increments = increments + 1e-3 * crude_increments(layout, offset, weights)
    # An unsampled outlier can have a risk at the IPW fit that no Newton step recovers from.
    highest = np.max(scaling.apply(whole.matrix) @ coefficients)
    coefficients = coefficients * _HIGHEST_START / max(highest, _HIGHEST_START)
    start = np.concatenate([coefficients, pilot.parameters, increments])
    is_grouped = 0 < len(columns.jumps) < columns.sample.nunique().max() - 1
    refinement, joint = 1, likelihood(1)
    while (solution := LatentSolution.solved(joint, scaling, weights, start)).converged:
        start, n_points = solution.joint_parameters, joint.at_grid.shape[2]
        joint = likelihood(refinement := 2 * refinement)
        if joint.at_grid.shape[2] == n_points or _shift(solution, joint) < _GRID_ERROR:
            description = f"{n_points} {pilot.values.label}, {len(pilot.parameters)} parameters"
            return LatentFit(
                solution, replace(matrix, covariates=whole, categories={}), description, is_grouped
            )
        if refinement > _MOST_REFINEMENT:
            raise ConvergenceError(
                "no grid is fine enough for it. Transform it, or check it for extreme values"
            )
    raise ConvergenceError(
        "it did not converge. Transform it in the table if it is very skewed, or state a few "
        "terms, as in latent(X ~ Xstar + Z)"
    )


def _shift(solution: LatentSolution, finer: LatentLikelihood) -> float:
    """The length of the target's Newton step on a finer grid, in standard errors."""
    with np.errstate(all="ignore"):
        at = finer.evaluate(
            solution.joint_parameters[:, None], solution.weights[:, None], second=False
        )
    step = solution.joint_inverse[solution.own] @ at.gradient[:, 0]
    return float(np.sqrt(step @ scaled_pinv(solution.inverse_information) @ step))


def _choose_model(shared: SharedFits, columns: Columns) -> Pilot:
    cohort, encoding, rows = shared.cohort, columns.matrix.encoding, shared.cohort.target_rows
    latent, counts = cohort.formula.latent, cohort.outcomes.counts
    assert latent is not None and cohort.predictors is not None
    factors = [
        n for n in latent.variables if encoding.kinds[n] or n in encoding.terms.declared_factors()
    ]
    ways = ways_to_model(columns.sample, factors, counts_of(counts, rows), columns.jumps)
    sample = Sample(rows, cohort.plan.sampling.whole_weights[rows], cohort.outcomes.is_event[rows])
    versions = _versions(
        cohort.predictors, shared.slips, counts, is_stated=latent.terms is not None
    )
    return choose_model(ways, versions, sample, expands=latent.terms is None)


def _versions(
    predictors: ModelMatrix, slips: Sequence[Slip], counts: Floats | None, is_stated: bool
) -> list[Floats]:
    """The cheap columns as given, and with normal scores for any that are wild or skewed.

    A slip becomes the median. A frequent one also gets a column, since less is known of its rows.
    """
    given = without_slips(predictors, slips, counts)
    codes = [
        own.rows for own in slips if own.cells(predictors).any() and own.rows.sum() >= _FEW_CODES
    ]
    uneven = set(wild_columns(given, counts))
    for k, column in enumerate(() if is_stated else given.matrix.T):
        own = repeated(column, counts)
        if (
            abs(np.mean((own - own.mean()) ** 3)) > _SKEWED * own.std() ** 3
            and len(np.unique(own)) > 2
        ):
            uneven.add(k)
    versions = [given, *([as_normal_scores(given, uneven, counts)] if uneven else [])]
    return [np.column_stack([own.matrix, *codes]) for own in versions]
