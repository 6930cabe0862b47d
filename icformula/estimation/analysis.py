"""One analysis from end to end, as Model, scan and study all run it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.cohort.slips import Slip
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError, DataError, IcformulaError
from icformula.estimation import cautions
from icformula.estimation.baseline_checks import (
    THEN_CHECK,
    baseline_cautions,
    check_order,
    small_strata_cautions,
)
from icformula.estimation.latent.estimator import LikelihoodEstimator, likelihood_estimator
from icformula.estimation.shared_fits import SharedFits, Specification, cheap_slips, fit_all
from icformula.estimation.transitions import fit_separately
from icformula.formula.encoding import ModelMatrix
from icformula.inference.estimators import Estimate, Inference, infer
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability, assess
from icformula.utils.arrays import Floats, Mask

NO_LIKELIHOOD = "There is no likelihood estimate for the variable in latent()"


@dataclass(frozen=True)
class Target:
    """A target model, fitted."""

    matrix: ModelMatrix
    solution: Solution
    slips: Sequence[Slip]  # in its variables


@dataclass(frozen=True)
class Result:
    target: Target
    inference: Inference
    reliability: Reliability
    cautions: list[str]
    likelihood: LikelihoodEstimator | None = None  # from latent()

    @property
    def estimates(self) -> list[Estimate]:
        return self.inference.estimates + ([self.likelihood.estimate] if self.likelihood else [])

    @property
    def withheld(self) -> Mask:
        return np.vstack(
            [self.reliability.withheld, *([self.likelihood.withheld] if self.likelihood else [])]
        )

    def table(self) -> Floats:
        """Coefficients, then standard errors, each by estimator and term. NaN is withheld."""
        scaling = self.target.solution.scaling
        own = [estimate.coefficients(scaling) for estimate in self.estimates]
        se = np.sqrt([np.diag(covariance) for _, covariance in own])
        se[self.withheld] = np.nan
        return np.array([[values for values, _ in own], se])


@dataclass(frozen=True)
class Analysis:
    """One target model, with the fits that it rests on."""

    shared: SharedFits
    result: Result
    specification: Specification
    options: Options
    order_cautions: list[str]

    @property
    def estimators(self) -> list[str]:
        return self.shared.estimators + ["likelihood"] * bool(self.result.likelihood)

    def review(self) -> list[str]:
        """Every note on this analysis, in the order in which they are shown."""
        cohort, target = self.shared.cohort, self.result.target
        return [
            *cautions.shared_cautions(self.shared, self.options),
            *cautions.slip_cautions(target.slips, cohort, target.matrix),
            *cautions.placeholder_cautions(
                cohort, map(cohort.table.column, target.matrix.encoding.kinds)
            ),
            *self.order_cautions,
            *self.result.cautions,
            *self._baseline_cautions(),
        ]

    def _baseline_cautions(self) -> list[str]:
        fitter, matrix = self.shared.fitter, self.result.target.matrix
        se, was_stated = (
            self.result.table()[1, len(self.shared.estimators) - 1],
            self.specification.basis is not None,
        )
        if not matrix.others:
            return baseline_cautions(self.result.target.solution, matrix.names, se, was_stated)
        notes = []
        for k, name in enumerate([None, *matrix.others]):
            if k == 1 and fitter.cohort.outcomes.has_unseen_events and not was_stated:
                continue  # the deaths after those events make this crude hazard uneven
            own = np.flatnonzero(matrix.covariates.transition == k)
            crude = fit_separately(fitter, matrix.covariates, k, fitter.bases[k])
            found = baseline_cautions(crude, [matrix.names[j] for j in own], se[own], was_stated)
            found = [note.replace(THEN_CHECK, "") for note in found]
            notes += [f"For '{name}': {note}" if name else note for note in found]
        return notes


def analyse(
    cohort: Cohort, matrix: ModelMatrix, specification: Specification, options: Options
) -> Analysis:
    order_cautions = check_order(cohort.outcomes, matrix.covariates, matrix.names)
    in_sample = cohort.plan.sampling.row_weights > 0
    expensive = [name for name in matrix.encoding.kinds if name in cohort.expensive]
    slips = cohort.slips(expensive, in_sample)
    try:
        shared, solution = fit_all(cohort, matrix, specification)
    except ConvergenceError as error:
        clues = cautions.slip_cautions([*cheap_slips(cohort), *slips], cohort, matrix)
        if specification.family.r and cohort.outcomes.entry.min() > 0:
            clues.append(cautions.UNSEEN_START)
        raise ConvergenceError(" This may be why: ".join([str(error), *clues[:1]])) from None
    slips = [*shared.slips, *slips]
    (result,) = conclude(shared, [Target(matrix, solution, slips)], options)
    if isinstance(result, IcformulaError):
        raise result
    if cohort.predictors is not None:
        result = _with_likelihood(shared, result, options)
    return Analysis(shared, result, specification, options, order_cautions)


def _with_likelihood(shared: SharedFits, result: Result, options: Options) -> Result:
    """If the full likelihood cannot be fitted, the other estimators still stand."""
    target, weighted = result.target, (result.inference, result.reliability)
    try:
        own = likelihood_estimator(
            shared, target.matrix, target.solution, target.slips, weighted, options
        )
    except ConvergenceError as reason:
        return replace(result, cautions=[*result.cautions, f"{NO_LIKELIHOOD}: {reason}."])
    return replace(result, likelihood=own, cautions=result.cautions + own.cautions)


def conclude(
    shared: SharedFits, targets: Sequence[Target], options: Options
) -> list[Result | IcformulaError]:
    """The estimators and their errors, for target models that share their working models.

    One target's failure is returned in its place, so that it does not stop the others.
    """
    solutions = [target.solution for target in targets]
    inferences = infer(solutions, shared.working, shared.cohort.plan.sampling, options)
    results: list[Result | IcformulaError] = []
    for target, inference in zip(targets, inferences, strict=True):
        if isinstance(inference, ConvergenceError):
            results.append(inference)
            continue
        try:
            results.append(_assess(target, inference, shared.cohort, options))
        except DataError as refusal:
            results.append(refusal)
    return results


def _assess(target: Target, inference: Inference, cohort: Cohort, options: Options) -> Result:
    solution, matrix = target.solution, target.matrix
    codes = [own for own in target.slips if own.is_code and own.cells(matrix).any()]
    suspects = [own.rows[solution.layout.rows] for own in codes]
    inference, reliability = assess(
        solution, inference, cohort.plan.sampling, suspects, options.small_sample
    )
    result = Result(target, inference, reliability, [])
    notes = [
        *cautions.fit_cautions(solution, matrix, inference),
        *cautions.support_cautions(reliability, matrix, solution, cohort),
        *small_strata_cautions(solution, matrix.names, result.table()),
    ]
    return replace(result, cautions=notes)
