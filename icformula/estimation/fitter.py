"""One way to fit every model of an analysis: the same cohort, family and baseline."""

from __future__ import annotations

from dataclasses import dataclass, replace

from icformula.cohort.checks import refuse_many_baselines
from icformula.cohort.cohort import Cohort
from icformula.cohort.transition_checks import fewer_terms
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Transformation
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.engine.scaling import Scaling, group_means, learn_scaling, side_by_side
from icformula.engine.selection import choose_baseline
from icformula.engine.solution import Solution, fit
from icformula.errors import ConvergenceError, FormulaError, quote
from icformula.estimation.specification import LikelihoodKind
from icformula.formula.encoding import ModelMatrix
from icformula.inference.working import WorkingPair
from icformula.limits import MAX_MATRIX_CELLS, MAX_PARAMETERS
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of
from icformula.utils.memory import refuse_too_many_cells


@dataclass(frozen=True)
class Fitter:
    cohort: Cohort
    family: Transformation
    bases: tuple[Basis, ...]  # one for each transition
    likelihood: LikelihoodKind

    def with_basis(self, basis: Basis) -> Fitter:
        """For the first transition."""
        return replace(self, bases=(basis, *self.bases[1:]))

    def lay_out(self, covariates: Covariates) -> Layout:
        n_parameters = covariates.matrix.shape[1] + covariates.n_strata * sum(
            b.size for b in self.bases
        )
        if self.bases[0].size:
            refuse_many_baselines(covariates.n_strata)
        n_rows = max(len(self.cohort.outcomes), len(covariates.matrix))
        if n_parameters > MAX_PARAMETERS or n_parameters * n_rows > MAX_MATRIX_CELLS:
            raise FormulaError(
                f"The model has {n_parameters:,} parameters, counting each stratum's baseline, on "
                f"{n_rows:,} rows; the limits are {MAX_PARAMETERS:,} parameters and "
                f"{MAX_MATRIX_CELLS:,} cells. Use fewer terms or strata, or a simpler baseline."
            )
        if covariates.pieces is not None:
            width = covariates.matrix.shape[1] + self.bases[0].size
            cure = "Use a simpler baseline, or a history with fewer rows."
            refuse_too_many_cells(n_rows, width, "The terms and the baseline", cure)
        return covariates.lay_out(self.cohort.outcomes, self.bases, self.family)

    def fit(
        self,
        covariates: Covariates,
        weights: Floats,
        layout: Layout | None = None,
        near: Solution | Floats | None = None,
    ) -> Solution:
        """`near` is where to start, as in `solve`. If it is a fit, this one shares its scaling."""
        scaling = (
            near.scaling
            if isinstance(near, Solution)
            else self.scaling(covariates, self.cohort.outcomes)
        )
        is_needed = covariates.n_strata > 1 or covariates.pieces is not None
        partial = self.likelihood == "partial" or (self.likelihood != "sieve" and is_needed)
        partial |= self.bases[0].size == 0
        layout, conditional = layout or self.lay_out(covariates), self.likelihood == "conditional"
        return fit(layout, covariates, scaling, weights, near, partial, conditional)

    def fit_target(
        self, matrix: ModelMatrix, layout: Layout | None = None, start: Floats | None = None
    ) -> Solution:
        weights = self.cohort.sampling.fit_weights
        return finite(self.fit(matrix.covariates, weights, layout, start), matrix.names)

    def fit_choosing_baseline(self, matrix: ModelMatrix) -> Solution:
        """With everyone measured, the target's own likelihood can choose."""
        return finite(choose_baseline(self.fit_target(matrix), self.cohort.outcomes), matrix.names)

    def fit_pair(self, covariates: Covariates) -> WorkingPair:
        """The small fit comes first, to give the large one its start."""
        sampling = self.cohort.sampling
        on_sample = self.fit(covariates.on(sampling.sampled_rows), sampling.fit_weights)
        return WorkingPair(on_sample, self.fit(covariates, sampling.whole_weights, near=on_sample))

    def scaling(self, covariates: Covariates, outcomes: Outcomes) -> Scaling:
        scalings = []
        for k, seen in enumerate(outcomes.by_transition()):
            part = covariates.of_transition(k)
            is_event = part.ends_in_event(seen)
            counts = counts_of(seen.counts, part.piece_rows[is_event])
            matrix, stratum = part.matrix, part.spread(part.stratum)
            if self.bases[0].size == 0:  # only the spread within small strata counts
                matrix = matrix - group_means(matrix, stratum)[stratum]
            scalings.append(learn_scaling(matrix, part.offset, is_event, counts))
        return side_by_side(scalings)


def finite(solution: Solution, names: list[str]) -> Solution:
    if unbounded := quote(names[k] for k in solution.unbounded_terms()):
        problem = "has no finite maximum in" if solution.converged else "did not converge in"
        outcomes = solution.layout.outcomes
        hidden = " A small group's few deaths may also all be put down to unseen events."
        raise ConvergenceError(
            f"The likelihood {problem} the coefficient of {unbounded}, which runs to infinity or "
            "is not identified. Either it separates the cases from the rest, as a group with no "
            f"cases does, or it has extreme values.{hidden * outcomes.has_unseen_events} Merge "
            f"groups, transform it, or drop the term. {fewer_terms(outcomes)}".strip()
        )
    if not solution.converged:
        raise ConvergenceError(
            f"The baseline {solution.layout.basis.label} did not converge. Try a simpler one."
        )
    return solution
