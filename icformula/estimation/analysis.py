"""One analysis from end to end, as Model, scan and study all run it: choose, fit, and infer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.cohort import Cohort
from icformula.design.plan import Plan
from icformula.design.sampling import Sampling, Statuses
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError, DataError, IcformulaError
from icformula.estimation.baseline_checks import refuse_small_strata, refuse_unordered
from icformula.estimation.choice import Stated, choose
from icformula.estimation.data_notes import why_it_may_diverge
from icformula.estimation.fits import SharedFits, fit
from icformula.estimation.latent.estimator import LikelihoodEstimator, likelihood_estimator
from icformula.formula.encoding import ModelMatrix
from icformula.inference.estimators import Estimate, Inference, infer
from icformula.inference.matched_sets import lie_within_clusters, model_based
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability, assess, variances
from icformula.inference.tails import with_unsampled_tails
from icformula.utils.arrays import Floats, Mask


@dataclass(frozen=True)
class Result:
    """One target model, with its estimators and their errors."""

    matrix: ModelMatrix
    solution: Solution
    inference: Inference
    reliability: Reliability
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
        in_user_units = [
            estimate.coefficients(self.solution.scaling) for estimate in self.estimates
        ]
        se = np.sqrt([np.diag(covariance) for _, covariance in in_user_units])
        se[self.withheld] = np.nan
        return np.array([[values for values, _ in in_user_units], se])


@dataclass(frozen=True)
class Analysis:
    """A result, with the fits that it rests on."""

    shared: SharedFits
    result: Result
    options: Options

    @property
    def estimators(self) -> list[str]:
        return self.shared.estimators + ["likelihood"] * bool(self.result.likelihood)


def analyse(cohort: Cohort, matrix: ModelMatrix, stated: Stated, options: Options) -> Analysis:
    refuse_unordered(cohort.outcomes, matrix.covariates, matrix.names)
    try:
        specification, trials = choose(cohort, matrix, stated, options.tame)
    except ConvergenceError as error:
        clues = why_it_may_diverge(cohort, matrix, stated.family)
        raise ConvergenceError(" This may be why: ".join([str(error), *clues[:1]])) from None
    fits = fit(cohort, matrix, specification, trials)
    (result,) = conclude(fits.shared, [(matrix, fits.target)], options)
    if isinstance(result, IcformulaError):
        raise result
    if fits.latent is not None:
        likelihood = likelihood_estimator(fits, result.inference, result.reliability, options)
        result = replace(result, likelihood=likelihood)
    return Analysis(fits.shared, result, options)


def conclude(
    shared: SharedFits, targets: Sequence[tuple[ModelMatrix, Solution]], options: Options
) -> list[Result | IcformulaError]:
    """The estimators and their errors, for target models that share their working models.

    One target's failure is returned in its place, so that it does not stop the others.
    """
    plan, working = shared.cohort.plan.independent, shared.working
    solutions, sampling = [solution for _, solution in targets], plan.sampling
    inferences: Sequence[Inference | ConvergenceError]
    if shared.fitter.likelihood == "conditional" and not any(
        lie_within_clusters(solution, sampling) for solution in solutions[:1]
    ):
        inferences = [model_based(solution, sampling, options) for solution in solutions]
    else:
        inferences = infer(solutions, working, sampling, options)
    results: list[Result | IcformulaError] = []
    for (matrix, solution), inference in zip(targets, inferences, strict=True):
        if isinstance(inference, ConvergenceError):
            results.append(inference)
            continue
        sampling, statuses = _with_gap_factors(plan, solution)
        if options.small_sample:
            inference = with_unsampled_tails(solution, inference, working, sampling, statuses)
        try:
            refuse_small_strata(solution, variances(inference.estimates, solution))
            results.append(
                Result(matrix, solution, *assess(solution, inference, sampling, options))
            )
        except DataError as refusal:
            results.append(refusal)
    return results


def _with_gap_factors(plan: Plan, target: Solution) -> tuple[Sampling, Statuses]:
    """The weights that the target's subjects have, and those that they would have."""
    sampling, statuses = plan.sampling, plan.statuses
    if target.gap_factors is None:
        return sampling, statuses
    weights = [w.copy() for w in (sampling.weights, statuses.as_non_case, statuses.as_case)]
    for of_subjects, factors in zip(weights, target.gap_factors, strict=True):
        of_subjects[sampling.subject[target.layout.rows]] *= factors
    return replace(sampling, weights=weights[0]), Statuses(statuses.is_case, *weights[1:])
