"""Maximising the full likelihood, on a grid of X that is fine enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.cohort.suspect_values import SuspectValues
from icformula.engine.covariates import Covariates
from icformula.engine.density import Density
from icformula.engine.latent import LatentLikelihood
from icformula.engine.layout import Layout
from icformula.engine.solution import Solution, crude_increments, scaled_pinv
from icformula.errors import ConvergenceError
from icformula.estimation.fitter import Fitter
from icformula.estimation.latent.pilot import RIDGE, Sample, features_of, fit_pilot, standardised
from icformula.estimation.latent.solution import LatentSolution
from icformula.estimation.latent.target_rows import Columns
from icformula.estimation.latent.values import Levels, Numbers, Values, ways_to_model
from icformula.estimation.specification import DensityModel
from icformula.estimation.taming import replacing_suspects, wild_columns
from icformula.estimation.treatments import Treatment, treated
from icformula.formula.encoding import ModelMatrix
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of, repeated

_GRID_ERROR = 0.01  # in standard errors
_MOST_REFINEMENT = 16
_HIGHEST_START = 8.0  # of a linear predictor

_Treatments = tuple[Treatment, ...]


@dataclass(frozen=True)
class LatentFit:
    solution: LatentSolution
    matrix: ModelMatrix  # of the whole cohort, with any one value of X where it is unknown
    description: str
    is_grouped: bool  # the target cuts a measurement into groups


def fit_latent(
    fitter: Fitter, matrix: ModelMatrix, ipw: Solution, model: DensityModel
) -> LatentFit:
    """By the same doublings of the grid as `choose_density`."""
    problem = _Problem(fitter, Columns(fitter.cohort, matrix), ipw, model)
    refinement, solution = 1, problem.solve(problem.likelihood(1), problem.start())
    while refinement < model.refinement:
        refinement *= 2
        solution = problem.solve(problem.likelihood(refinement), solution.joint_parameters)
    return problem.described(solution)


def choose_density(
    fitter: Fitter, matrix: ModelMatrix, ipw: Solution, suspects: Sequence[SuspectValues] | None
) -> tuple[DensityModel, LatentFit]:
    """The grid is doubled until that would move no estimate. None for `suspects` tames nothing."""
    columns = Columns(fitter.cohort, matrix)
    model = _choose_model(columns, suspects)
    problem = _Problem(fitter, columns, ipw, model)
    refinement, solution = 1, problem.solve(problem.likelihood(1), problem.start())
    while refinement <= _MOST_REFINEMENT:
        finer = problem.likelihood(2 * refinement)
        is_discrete = finer.at_grid.shape == solution.joint.at_grid.shape
        if is_discrete or _shift(solution, finer) < _GRID_ERROR:
            return replace(model, refinement=refinement), problem.described(solution)
        refinement, solution = 2 * refinement, problem.solve(finer, solution.joint_parameters)
    raise ConvergenceError(
        "no grid is fine enough for it. Transform it, or check it for extreme values"
    )


@dataclass(frozen=True)
class _Problem:
    """The full likelihood of one model of X, on grids of any fineness."""

    fitter: Fitter
    columns: Columns
    ipw: Solution
    model: DensityModel

    def likelihood(self, refinement: int) -> LatentLikelihood:
        model, columns, scaling, whole = self.model, self.columns, self.ipw.scaling, self._whole
        grid, rows, involves = self._values.grid(refinement), self._layout.rows, columns.involves
        sampled, in_sample = columns.cohort.target_rows, np.full(len(rows), -1)
        in_sample[sampled] = np.arange(len(sampled))
        possible = None
        if (limits := columns.limits) is not None and limits.is_summed.any():
            summed, points = sampled[limits.is_summed], grid.values.iloc[:, 0].to_numpy()
            possible = np.ones((len(rows), len(points)), dtype=bool)
            in_sample[summed], possible[summed] = (
                -1,
                points <= limits.of_rows[limits.is_summed, None],
            )
            possible = possible[rows]
        offset = None if whole.offset is None else whole.offset[rows] - scaling.offset_center
        covariates = (whole.matrix[rows] - scaling.center) / scaling.spread
        sizes = [self.ipw.n_terms, len(model.start), len(self.ipw.parameters) - self.ipw.n_terms]
        ridge = np.repeat([0, RIDGE, 0], sizes)
        at_grid = columns.at_grid(grid.values)
        at_grid -= scaling.center[involves, None]
        at_grid /= scaling.spread[involves, None]
        joins = np.array(model.function), np.array(model.feature)
        density = Density(grid.at_grid, grid.log_widths, grid.at_sample, self._features, *joins)
        return LatentLikelihood(
            *(covariates, ridge, self._layout, offset, scaling.spread[:, None] * scaling.matrix),
            *(involves, at_grid, columns.pattern[rows], in_sample[rows], density),
            possible=possible,
        )

    def start(self) -> Floats:
        scaling, whole, layout = self.ipw.scaling, self._whole, self._layout
        coefficients, increments = np.split(self.ipw.parameters, [self.ipw.n_terms])
        offset = None if whole.offset is None else whole.offset[layout.rows] - scaling.offset_center
        # A little of the crude start gives the unsampled cases a positive probability.
        increments = increments + 1e-3 * crude_increments(layout, offset, self._weights)
        # An unsampled outlier can have a risk at the IPW fit that no Newton step recovers from.
        highest = np.max(scaling.apply(whole.matrix) @ coefficients)
        coefficients = coefficients * _HIGHEST_START / max(highest, _HIGHEST_START)
        return np.concatenate([coefficients, self.model.start, increments])

    def solve(self, joint: LatentLikelihood, start: Floats) -> LatentSolution:
        solution = LatentSolution.solved(joint, self.ipw.scaling, self._weights, start)
        if not solution.converged:
            raise ConvergenceError(
                "it did not converge. Transform it in the table if it is very skewed, or state a "
                "few terms, as in latent(X ~ Xstar + Z)"
            )
        return solution

    def described(self, solution: LatentSolution) -> LatentFit:
        columns, n_points = self.columns, solution.joint.at_grid.shape[2]
        description = f"{n_points} {self._values.label}, {len(self.model.start)} parameters"
        is_grouped = 0 < len(columns.jumps) < columns.sample.nunique().max() - 1
        matrix = replace(columns.matrix, covariates=self._whole, categories={})
        return LatentFit(solution, matrix, description, is_grouped)

    @cached_property
    def _whole(self) -> Covariates:
        return self.columns.of_cohort()

    @cached_property
    def _layout(self) -> Layout:
        return self.fitter.lay_out(self._whole)

    @property
    def _weights(self) -> Floats:
        return self.fitter.cohort.sampling.whole_weights[self._layout.rows]

    @property
    def _values(self) -> Values:
        cohort, sample = self.fitter.cohort, self.columns.sample
        if self.model.measurement is None:
            return Levels(sample)
        counts = counts_of(cohort.outcomes.counts, cohort.target_rows)
        return Numbers(sample.iloc[:, 0], counts, self.model.measurement)

    @cached_property
    def _features(self) -> Floats:
        cohort, model = self.fitter.cohort, self.model
        cheap = standardised(
            _cheap_columns(cohort, model.treatments, model.marked), _sample(cohort)
        )
        return features_of(cheap[self._layout.rows], model.products)


def _shift(solution: LatentSolution, finer: LatentLikelihood) -> float:
    """The length of the target's Newton step on a finer grid, in standard errors."""
    with np.errstate(all="ignore"):
        at = finer.evaluate(
            solution.joint_parameters[:, None], solution.weights[:, None], second=False
        )
    step = solution.joint_inverse[solution.target_positions] @ at.gradient[:, 0]
    return float(np.sqrt(step @ scaled_pinv(solution.inverse_information) @ step))


def _choose_model(columns: Columns, suspects: Sequence[SuspectValues] | None) -> DensityModel:
    """The likeliest pair of a way to model X and a version of the cheap columns."""
    cohort, encoding, latent = (
        columns.cohort,
        columns.matrix.encoding,
        columns.cohort.formula.latent,
    )
    assert latent is not None
    factors = [
        n for n in latent.variables if encoding.kinds[n] or n in encoding.terms.declared_factors()
    ]
    counts, expands = counts_of(cohort.outcomes.counts, cohort.target_rows), latent.terms is None
    versions = [((), ())] if suspects is None else _versions(cohort, suspects, expands)
    pilots, jumps, lowest = [], columns.jumps, np.nan
    if columns.limits is not None:
        jumps, lowest = np.append(jumps, columns.limits.cuts), columns.limits.lowest
    for way in ways_to_model(columns.sample, factors, counts, jumps, lowest):
        for treatments, marked in versions:
            cheap = _cheap_columns(cohort, treatments, marked)
            model, merit = fit_pilot(way, cheap, _sample(cohort), expands)
            pilots.append((replace(model, treatments=treatments, marked=marked), merit))
    return max(pilots, key=lambda pilot: pilot[1])[0]


def _versions(
    cohort: Cohort, suspects: Sequence[SuspectValues], ranks_skewed: bool
) -> list[tuple[_Treatments, _Treatments]]:
    """The cheap columns as given, and with normal scores for any that are wild or skewed.

    A suspect value becomes the median. A frequent one is also marked, since less is known of its
    rows.
    """
    predictors, counts = cohort.predictors, cohort.outcomes.counts
    assert predictors is not None
    replacing, names = replacing_suspects(predictors, suspects, counts), predictors.names
    marked = tuple(
        treatment
        for treatment in replacing
        if treatment.is_beyond(predictors.covariates.matrix[:, names.index(treatment.column)]).sum()
        >= thresholds.FREQUENT_CODE
    )
    given = treated(predictors.covariates, names, replacing, counts)
    uneven = set(wild_columns(given, counts))
    for k, column in enumerate(given.matrix.T if ranks_skewed else ()):
        values = repeated(column, counts)
        is_skewed = (
            abs(np.mean((values - values.mean()) ** 3)) > thresholds.SKEWED * values.std() ** 3
        )
        uneven |= {k} if is_skewed and len(np.unique(values)) > 2 else set()
    ranking = [Treatment(names[k], "normal scores", "wild") for k in sorted(uneven)]
    return [(tuple(replacing), marked)] + [((*replacing, *ranking), marked)] * bool(ranking)


def _cheap_columns(cohort: Cohort, treatments: _Treatments, marked: _Treatments) -> Floats:
    assert cohort.predictors is not None
    given, names = cohort.predictors.covariates, cohort.predictors.names
    marks = (mark.is_beyond(given.matrix[:, names.index(mark.column)]) for mark in marked)
    return np.column_stack(
        [treated(given, names, treatments, cohort.outcomes.counts).matrix, *marks]
    )


def _sample(cohort: Cohort) -> Sample:
    rows = cohort.target_rows
    return Sample(rows, cohort.sampling.whole_weights[rows], cohort.outcomes.is_event[rows])
