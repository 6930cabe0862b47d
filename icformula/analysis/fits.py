"""The point estimates: a baseline for them all, the working models, and the target."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from icformula.analysis.cohort import Cohort
from icformula.arrays import Floats
from icformula.engine.basis import Basis
from icformula.engine.families import Transformation
from icformula.engine.fitting import Covariates, Solution, fit
from icformula.engine.layout import Layout
from icformula.engine.scaling import learn_scaling, redundant_columns
from icformula.engine.selection import enrich, simplest_basis
from icformula.errors import ConvergenceError, FormulaError, quote
from icformula.formula.encoding import ModelMatrix
from icformula.inference.working import Working, WorkingPair, stack
from icformula.limits import MAX_MATRIX_CELLS, MAX_PARAMETERS


@dataclass(frozen=True)
class Groundwork:
    """What all target models of one cohort share."""

    cohort: Cohort
    family: Transformation
    basis: Basis
    working: Working | None = None
    working_names: dict[int, list[str]] = field(default_factory=dict)  # by position in the formula
    cautions: list[str] = field(default_factory=list)

    @property
    def estimators(self) -> list[str]:
        if self.cohort.design is None:
            return ["mle"]
        return ["ipw", "update"] if self.working else ["ipw"]

    @property
    def no_update(self) -> str | None:
        if self.working is None and self.cohort.working:
            return "no term of the working model could be fitted"
        return self.cohort.no_update

    def lay_out(self, covariates: Covariates) -> Layout:
        n_parameters = covariates.matrix.shape[1] + covariates.n_strata * self.basis.size
        n_rows = len(self.cohort.frame)
        if n_parameters > MAX_PARAMETERS or n_parameters * n_rows > MAX_MATRIX_CELLS:
            raise FormulaError(
                f"The model has {n_parameters:,} parameters, counting each stratum's baseline, on "
                f"{n_rows:,} rows; the limits are {MAX_PARAMETERS:,} parameters and "
                f"{MAX_MATRIX_CELLS:,} cells. Use fewer terms or strata, or a simpler baseline."
            )
        return covariates.lay_out(self.cohort.outcomes, self.basis, self.family)

    def fit(
        self, covariates: Covariates, weights: Floats, layout: Layout | None = None
    ) -> Solution:
        is_event = self.cohort.outcomes.is_event[covariates.rows]
        scaling = learn_scaling(covariates.matrix, covariates.offset, is_event)
        return fit(layout or self.lay_out(covariates), covariates, scaling, weights)

    def fit_target(self, matrix: ModelMatrix, layout: Layout | None = None) -> Solution:
        solution = self.fit(matrix.covariates, self.cohort.plan.sampling.row_weights, layout)
        return _finite(solution, matrix.names)

    def fit_choosing_baseline(self, matrix: ModelMatrix) -> Solution:
        """With everyone measured, the target's own likelihood can choose."""
        simplest = replace(self, basis=simplest_basis(self.cohort.outcomes)).fit_target(matrix)
        return _finite(enrich(simplest, self.cohort.outcomes), matrix.names)


def fit_all(
    cohort: Cohort, target: ModelMatrix, basis: Basis | None, family: Transformation
) -> tuple[Groundwork, Solution]:
    """Fit every model. A `basis` of None is chosen from the data."""
    if basis is None and cohort.is_census:
        simplest = Groundwork(cohort, family, simplest_basis(cohort.outcomes))
        solution = simplest.fit_choosing_baseline(target)
        return _fit_working(replace(simplest, basis=solution.layout.basis), choose=False), solution
    groundwork = lay_groundwork(cohort, basis, family)
    return groundwork, groundwork.fit_target(target)


def lay_groundwork(cohort: Cohort, basis: Basis | None, family: Transformation) -> Groundwork:
    """Settle the baseline without the expensive variables, and fit the working models."""
    if basis is not None:
        return _fit_working(Groundwork(cohort, family, basis), choose=False)
    groundwork = Groundwork(cohort, family, simplest_basis(cohort.outcomes))
    groundwork = _fit_working(groundwork, choose=True)
    if groundwork.working:
        return groundwork
    sampling, terms = cohort.plan.sampling, cohort.formula.target.without(cohort.expensive)
    guide = cohort.matrix(terms, sampling.sampled_rows).covariates
    guide = _drop(guide, list(redundant_columns(guide.matrix, guide.stratum)))
    chosen = enrich(groundwork.fit(guide, sampling.row_weights), cohort.outcomes)
    return replace(groundwork, basis=chosen.layout.basis)


def _fit_working(groundwork: Groundwork, choose: bool) -> Groundwork:
    """Leave out any working term that cannot be fitted: the update is valid without it."""
    cohort, sampling = groundwork.cohort, groundwork.cohort.plan.sampling
    pairs: list[WorkingPair] = []
    names, cautions = {}, []
    for position, matrix in enumerate(cohort.working):
        covariates, kept = matrix.covariates, matrix.names
        sample = covariates.on(sampling.sampled_rows)
        unfit = list(redundant_columns(sample.matrix, sample.stratum))
        reason = "it is constant or collinear with others in the sample"
        while True:
            if unfit:
                cautions.append(
                    f"Left {quote(kept[k] for k in unfit)} out of the working model: {reason}."
                )
                covariates = _drop(covariates, unfit)
                kept = [name for k, name in enumerate(kept) if k not in unfit]
            if not kept:
                break
            pair = _fit_pair(groundwork, covariates, choose and not pairs)
            unfit = pair.cohort.unbounded_terms() or pair.sample.unbounded_terms()
            reason = "its coefficient runs to infinity"
            if not unfit:
                groundwork = replace(groundwork, basis=pair.cohort.layout.basis)
                pairs.append(pair)
                names[position] = kept
                break
    working = stack(pairs, sampling) if pairs else None
    return replace(groundwork, working=working, working_names=names, cautions=cautions)


def _fit_pair(groundwork: Groundwork, covariates: Covariates, choose: bool) -> WorkingPair:
    outcomes, sampling = groundwork.cohort.outcomes, groundwork.cohort.plan.sampling
    sample, everyone = covariates.on(sampling.sampled_rows), np.ones(len(outcomes))
    # The small fit comes first, to give the large one its start.
    on_sample = groundwork.fit(sample, sampling.row_weights)
    scaling = on_sample.scaling
    on_cohort = fit(groundwork.lay_out(covariates), covariates, scaling, everyone, on_sample)
    if choose and (richer := enrich(on_cohort, outcomes)) is not on_cohort:
        layout = sample.lay_out(outcomes, richer.layout.basis, groundwork.family)
        return WorkingPair(fit(layout, sample, scaling, sampling.row_weights, richer), richer)
    return WorkingPair(on_sample, on_cohort)


def _drop(covariates: Covariates, columns: list[int]) -> Covariates:
    return replace(covariates, matrix=np.delete(covariates.matrix, columns, axis=1))


def _finite(solution: Solution, names: list[str]) -> Solution:
    unbounded = quote(names[k] for k in solution.unbounded_terms())
    if unbounded:
        problem = "has no finite maximum in" if solution.converged else "did not converge in"
        raise ConvergenceError(
            f"The likelihood {problem} the coefficient of {unbounded}, which runs to infinity or "
            "is not identified. Either it separates the cases from the rest, as a group with no "
            "cases does, or it has extreme values. Merge groups, transform it, or drop it."
        )
    if not solution.converged:
        raise ConvergenceError(
            f"The baseline {solution.layout.basis.label} did not converge. Try a simpler one."
        )
    return solution
