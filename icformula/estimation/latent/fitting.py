"""Maximising the full likelihood, on a grid of X that is fine enough."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from icformula.arrays import Floats, Ints, Mask
from icformula.cohort.cohort import Cohort
from icformula.cohort.slips import Slip
from icformula.counts import counts_of, repeated
from icformula.engine.covariates import Covariates
from icformula.engine.latent import LatentLikelihood
from icformula.engine.layout import Layout
from icformula.engine.likelihood import Likelihood
from icformula.engine.scaling import Scaling
from icformula.engine.solution import Solution, crude_increments, maximize_off_saddles, scaled_pinv
from icformula.errors import ConvergenceError
from icformula.estimation.latent.pilot import RIDGE, Pilot, Sample, choose_model
from icformula.estimation.latent.values import ways_to_model
from icformula.estimation.shared_fits import SharedFits
from icformula.estimation.taming import as_normal_scores, wild_columns, without_slips
from icformula.formula.encoding import ModelMatrix
from icformula.formula.execution import run
from icformula.formula.formulaic_compat import unwrap
from icformula.formula.terms import term_text
from icformula.formula.variables import prepare_like

_GRID_ERROR = 0.01  # in standard errors
_MOST_REFINEMENT = 16
_HIGHEST_START = 8.0  # of a linear predictor
_ROWS_AT_ONCE = 2**18
_SKEWED = 0.5
_FEW_CODES = 10
_FEW_STEPS = 20
_HALVINGS = 36


@dataclass(frozen=True)
class LatentSolution(Solution):
    """The target's part of a maximised full likelihood.

    Its `likelihood` has the posterior means of the columns that involve X. That is no basis for
    estimates, but it shows which subjects each coefficient rests on.
    """

    joint: LatentLikelihood
    joint_parameters: Floats
    joint_information: Floats

    @classmethod
    def solved(
        cls, joint: LatentLikelihood, scaling: Scaling, weights: Floats, start: Floats
    ) -> LatentSolution:
        parameters, converged, at = maximize_off_saddles(joint, weights, start)
        assert at.information is not None
        parameters, information = parameters[:, 0], at.information[..., 0]
        own = np.r_[: len(scaling.matrix), joint.n_terms : len(parameters)]
        with np.errstate(all="ignore"):
            likelihood = Likelihood(
                joint.layout, joint.expected_covariates(parameters), joint.offset
            )
        return cls(
            *(likelihood, scaling, weights, parameters[own], information[np.ix_(own, own)]),
            *(float(at.value[0]), bool(converged[0]), joint, parameters, information),
        )

    @property
    def own(self) -> Ints:
        """Where the coefficients and the increments are among the joint parameters."""
        return np.r_[: self.n_terms, self.joint.n_terms : len(self.joint_parameters)]

    @cached_property
    def joint_inverse(self) -> Floats:
        free = np.r_[: self.joint.n_terms, self.own[self._free_increments]]
        inverse = np.zeros_like(self.joint_information)
        inverse[np.ix_(free, free)] = scaled_pinv(self.joint_information[np.ix_(free, free)])
        return inverse

    @cached_property
    def inverse_information(self) -> Floats:
        return self.joint_inverse[np.ix_(self.own, self.own)]

    def refit(self, layout: Layout, weights: Floats | None = None) -> Solution:
        assert layout is self.layout and weights is not None
        return self.solved(self.joint, self.scaling, weights, self.joint_parameters)


@dataclass(frozen=True)
class LatentFit:
    solution: LatentSolution
    matrix: ModelMatrix  # of the whole cohort, with any one value of X where it is unknown
    description: str
    is_grouped: bool  # the target cuts a measurement into groups


def fit_latent(shared: SharedFits, matrix: ModelMatrix, ipw: Solution) -> LatentFit:
    """The grid is doubled until that would move no estimate."""
    cohort, scaling = shared.cohort, ipw.scaling
    columns = _Columns(cohort, matrix)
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


def _choose_model(shared: SharedFits, columns: _Columns) -> Pilot:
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


@dataclass(frozen=True)
class _Columns:
    """The target's columns for rows whose X is unknown, encoded as the sample's were."""

    cohort: Cohort
    matrix: ModelMatrix

    @property
    def names(self) -> list[str]:
        assert self.cohort.formula.latent is not None
        return list(self.cohort.formula.latent.variables)

    @cached_property
    def sample(self) -> pd.DataFrame:
        kinds = {name: self.matrix.encoding.kinds[name] for name in self.names}
        return prepare_like(self.cohort.frame.iloc[self.cohort.target_rows], kinds)

    @cached_property
    def _reads(self) -> dict[str, set[str]]:
        """The variables of each term that involves X."""
        terms, kinds = self.matrix.encoding.terms.terms, self.matrix.encoding.kinds
        reads = {
            term_text(t): {n for factor in t for n in factor.values() if n in kinds} for t in terms
        }
        return {text: own for text, own in reads.items() if not own.isdisjoint(self.names)}

    @property
    def involves(self) -> Mask:
        return np.array([term in self._reads for term in self.matrix.terms])

    @cached_property
    def pattern(self) -> Ints:
        """Rows share a pattern if they agree in the cheap variables that X interacts with."""
        partners = sorted(set().union(*self._reads.values()) - set(self.names))
        if not partners:
            return np.zeros(len(self.cohort.frame), dtype=int)
        return self.cohort.frame.groupby(partners, observed=True, sort=False).ngroup().to_numpy()

    def of_cohort(self) -> Covariates:
        rows = np.arange(len(self.cohort.frame))
        source = np.zeros_like(rows)
        source[self.cohort.target_rows] = np.arange(len(self.sample))
        return self._encode(rows, self.sample.iloc[source])

    def at_grid(self, values: pd.DataFrame) -> Floats:
        """Patterns by the columns that involve X, by points."""
        first, points = np.unique(self.pattern, return_index=True)[1], np.arange(len(values))
        found = np.empty((len(first), self.involves.sum(), len(points)))
        for own in np.array_split(np.arange(len(first)), 1 + found[:, 0].size // _ROWS_AT_ONCE):
            encoded = self._encode(
                np.repeat(first[own], len(points)), values.iloc[np.tile(points, len(own))]
            )
            found[own] = (
                encoded.matrix[:, self.involves]
                .reshape(len(own), len(points), -1)
                .transpose(0, 2, 1)
            )
        return found

    @cached_property
    def jumps(self) -> Floats:
        """Where a factor such as quantiles(X, 4) changes, found by bisection."""
        encoding, name, found = self.matrix.encoding, self.names[0], [np.empty(0)]
        if encoding.kinds[name] or len(self.names) > 1:
            return found[0]
        values = np.unique(self.sample[name].to_numpy(dtype=float))

        def at(code: str, points: Floats) -> np.ndarray:
            table, state = pd.DataFrame({name: points}), copy.deepcopy(encoding.state)
            return np.asarray(unwrap(run(code, table, self.cohort.context, state)))

        for factor in encoding.terms.factors():
            if factor.method != "python" or {name} != set(factor.values()) & set(encoding.kinds):
                continue
            levels = at(factor.text, values)
            if (
                levels.ndim == 1
                and 0 < len(steps := np.flatnonzero(levels[1:] != levels[:-1])) <= _FEW_STEPS
            ):
                below, above = values[steps], values[steps + 1]
                for _ in range(_HALVINGS):
                    is_before = at(factor.text, middle := (below + above) / 2) == levels[steps]
                    below, above = (
                        np.where(is_before, middle, below),
                        np.where(is_before, above, middle),
                    )
                found.append(above)
        return np.concatenate(found)

    def _encode(self, rows: Ints, values: pd.DataFrame) -> Covariates:
        encoding = self.matrix.encoding
        frame = self.cohort.frame[list(encoding.kinds)].iloc[rows]
        return encoding.apply(
            frame.assign(**{n: values[n].array for n in self.names}), self.cohort.context
        )
