"""One way to fit every model of an analysis: the same cohort, family and baseline."""

from __future__ import annotations

from dataclasses import dataclass

from icformula.cohort.cohort import Cohort
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Family
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.engine.scaling import Scaling, learn_scaling, side_by_side
from icformula.engine.solution import Solution, fit
from icformula.errors import FormulaError
from icformula.limits import MAX_MATRIX_CELLS, MAX_PARAMETERS
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of


@dataclass(frozen=True)
class Fitter:
    cohort: Cohort
    family: Family
    basis: Basis
    partial: bool  # coefficients in strata, or that have pieces, come from Cox's partial likelihood
    others: tuple[Basis, ...] = ()  # of any further transitions

    @property
    def bases(self) -> tuple[Basis, ...]:
        return (self.basis, *self.others)

    def lay_out(self, covariates: Covariates) -> Layout:
        n_parameters = covariates.matrix.shape[1] + covariates.n_strata * sum(
            b.size for b in self.bases
        )
        n_rows = max(len(self.cohort.outcomes), len(covariates.matrix))
        if n_parameters > MAX_PARAMETERS or n_parameters * n_rows > MAX_MATRIX_CELLS:
            raise FormulaError(
                f"The model has {n_parameters:,} parameters, counting each stratum's baseline, on "
                f"{n_rows:,} rows; the limits are {MAX_PARAMETERS:,} parameters and "
                f"{MAX_MATRIX_CELLS:,} cells. Use fewer terms or strata, or a simpler baseline."
            )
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
        partial = self.partial and (covariates.n_strata > 1 or covariates.pieces is not None)
        return fit(layout or self.lay_out(covariates), covariates, scaling, weights, near, partial)

    def scaling(self, covariates: Covariates, outcomes: Outcomes) -> Scaling:
        if outcomes.transitions is not None:
            by_transition = enumerate(outcomes.by_transition())
            return side_by_side(
                [self.scaling(covariates.of_transition(k), own) for k, own in by_transition]
            )
        is_event = covariates.ends_in_event(outcomes)
        counts = counts_of(outcomes.counts, covariates.piece_rows[is_event])
        return learn_scaling(covariates.matrix, covariates.offset, is_event, counts)
