"""The point estimates: a baseline for them all, the working models, and the target."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from icformula.cohort.cohort import Cohort
from icformula.cohort.slips import Slip
from icformula.cohort.transition_checks import fewer_terms
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.families import Family
from icformula.engine.layout import Layout
from icformula.engine.outcomes import DAY_ZERO, Outcomes
from icformula.engine.selection import choose_baseline, simplest_basis
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError, quote
from icformula.estimation.fitter import Fitter
from icformula.estimation.transitions import choose_bases, with_enough_nodes
from icformula.estimation.working_models import fit_working_model
from icformula.formula.encoding import ModelMatrix
from icformula.inference.working import Working, stack
from icformula.utils.arrays import Floats

_SPARSE = 20  # events per stratum, below which a stated baseline would bias the coefficients


@dataclass(frozen=True)
class Specification:
    """How the models of an analysis are to be fitted."""

    family: Family
    basis: Basis | None  # None is chosen from the data
    others: tuple[Basis, ...] = ()  # of any further transitions
    partial: bool | None = None  # as in Fitter; None is decided from the data
    tames: bool = True  # False repeats a fit of format version 1, which took wild values as given


@dataclass(frozen=True)
class SharedFits:
    """What all target models of one cohort share."""

    fitter: Fitter
    slips: list[Slip]  # in the cheap variables
    working: Working | None = None
    working_names: dict[int, list[str]] = field(default_factory=dict)  # by position in the formula
    cautions: list[str] = field(default_factory=list)

    @property
    def cohort(self) -> Cohort:
        return self.fitter.cohort

    @property
    def family(self) -> Family:
        return self.fitter.family

    @property
    def basis(self) -> Basis:
        return self.fitter.basis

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

    def fit_target(
        self, matrix: ModelMatrix, layout: Layout | None = None, start: Floats | None = None
    ) -> Solution:
        weights = self.cohort.plan.sampling.fit_weights
        solution = _finite(self.fitter.fit(matrix.covariates, weights, layout, start), matrix.names)
        return _finite(with_enough_nodes(solution), matrix.names) if matrix.others else solution

    def fit_choosing_baseline(self, matrix: ModelMatrix) -> Solution:
        """With everyone measured, the target's own likelihood can choose."""
        return _finite(choose_baseline(self.fit_target(matrix), self.cohort.outcomes), matrix.names)

    def with_basis(self, basis: Basis) -> SharedFits:
        return replace(self, fitter=replace(self.fitter, basis=basis))


def fit_all(
    cohort: Cohort, target: ModelMatrix, specification: Specification
) -> tuple[SharedFits, Solution]:
    """Fit the working models and one target."""
    if specification.basis is None and target.others:
        crude = _start(cohort, target.covariates, specification).fitter
        basis, *others = choose_bases(crude, target.covariates)
        specification = replace(specification, basis=basis, others=tuple(others))
    if specification.basis is None and cohort.is_census:
        start = _start(cohort, target.covariates, specification)
        solution = start.fit_choosing_baseline(target)
        chosen = start.with_basis(solution.layout.basis)
        return _fit_working(chosen, specification, choose=False), solution
    shared = fit_shared(cohort, target.covariates, specification)
    return shared, shared.fit_target(target)


def fit_shared(cohort: Cohort, target: Covariates, specification: Specification) -> SharedFits:
    """Fit the working models, and choose the baseline without the expensive variables.

    Only the rows and strata of `target` are used. If everyone is measured, the simplest baseline is
    kept here, and each target starts from it to choose its own.
    """
    choose = specification.basis is None and not cohort.is_census
    shared = _fit_working(_start(cohort, target, specification), specification, choose)
    if shared.working or not choose:
        return shared
    sampling, terms = cohort.plan.sampling, cohort.formula.target.without(cohort.expensive)
    cheap_terms = cohort.matrix(terms, cohort.target_rows).covariates
    cheap_terms = cheap_terms.without(list(cheap_terms.redundant_columns()))
    chosen = choose_baseline(shared.fitter.fit(cheap_terms, sampling.fit_weights), cohort.outcomes)
    return shared.with_basis(chosen.layout.basis)


def _start(cohort: Cohort, target: Covariates, specification: Specification) -> SharedFits:
    outcomes, family, partial = cohort.outcomes, specification.family, specification.partial
    if partial is None:
        is_sparse = outcomes[target.rows].n_events < _SPARSE * target.n_strata
        is_chosen, changes = specification.basis is None, _changes_between_events(target, outcomes)
        in_strata = target.n_strata > 1 and (is_chosen or is_sparse)
        is_cox = family.r == 0 and outcomes.is_ordered and outcomes.transitions is None
        partial = bool(is_cox and (in_strata or (changes and is_chosen)))
    basis = specification.basis or simplest_basis(outcomes, target.n_strata)
    return SharedFits(
        Fitter(cohort, family, basis, partial, specification.others), cheap_slips(cohort)
    )


def _changes_between_events(target: Covariates, outcomes: Outcomes) -> bool:
    """Whether covariates change, and hardly ever inside the unit to which an event was rounded.

    The partial likelihood would take every such change to have come before the event.
    """
    if target.pieces is None or len(target.matrix) == len(target.rows):
        return False
    own = outcomes[target.rows]
    last_change = target.pieces.start[target.pieces.is_last]
    unclear = own.count(own.is_rounded & (last_change > own.left * (1 + 1e-6) + DAY_ZERO))
    return unclear <= max(2, 0.01 * own.n_events)


def cheap_slips(cohort: Cohort) -> list[Slip]:
    used = dict.fromkeys(name for factor in cohort.formula.factors() for name in factor.values())
    cheap = [name for name in used if name in cohort.frame and name not in cohort.expensive]
    return cohort.slips(cheap)


def _fit_working(shared: SharedFits, specification: Specification, choose: bool) -> SharedFits:
    """With `choose`, the first working model that can be fitted chooses the baseline."""
    pairs, cautions = [], []
    names: dict[int, list[str]] = {}
    slips = shared.slips if specification.tames else None
    for position, matrix in enumerate(shared.cohort.working):
        own = fit_working_model(shared.fitter, matrix, slips, choose and not names)
        cautions += own.cautions
        if own.pair is not None:
            shared = shared.with_basis(own.pair.cohort.layout.basis)
            pairs.append(own.pair)
            names[position] = own.names
    working = stack(pairs, shared.cohort.plan.sampling) if pairs else None
    return replace(shared, working=working, working_names=names, cautions=cautions)


def _finite(solution: Solution, names: list[str]) -> Solution:
    unbounded = quote(names[k] for k in solution.unbounded_terms())
    if unbounded:
        problem = "has no finite maximum in" if solution.converged else "did not converge in"
        raise ConvergenceError(
            f"The likelihood {problem} the coefficient of {unbounded}, which runs to infinity or "
            "is not identified. Either it separates the cases from the rest, as a group with no "
            "cases does, or it has extreme values. Merge groups, transform it, or drop the term."
            + (
                f" {fewer_terms(solution.layout.outcomes)}"
                if len(solution.layout.bases) > 1
                else ""
            )
        )
    if not solution.converged:
        raise ConvergenceError(
            f"The baseline {solution.layout.basis.label} did not converge. Try a simpler one."
        )
    return solution
