"""One analysis from end to end, as Model, scan and study all run it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icformula.analysis import cautions
from icformula.analysis.baseline_checks import (
    baseline_cautions,
    check_order,
    small_strata_cautions,
)
from icformula.analysis.cohort import Cohort
from icformula.analysis.fits import Groundwork, Specification, fit_all
from icformula.analysis.slips import Slip, find_slips
from icformula.arrays import Floats
from icformula.engine.fitting import Solution
from icformula.errors import ConvergenceError
from icformula.formula.encoding import ModelMatrix
from icformula.inference.estimators import Inference, infer
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability, assess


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

    def table(self) -> Floats:
        """Coefficients, then standard errors, each by estimator and term. NaN is withheld."""
        scaling = self.target.solution.scaling
        own = [estimate.coefficients(scaling) for estimate in self.inference.estimates]
        se = np.sqrt([np.diag(covariance) for _, covariance in own])
        se[self.reliability.withheld] = np.nan
        return np.array([[values for values, _ in own], se])


@dataclass(frozen=True)
class Analysis:
    """One target model, with the fits that it rests on."""

    groundwork: Groundwork
    result: Result
    specification: Specification
    options: Options
    order_cautions: list[str]

    def review(self) -> list[str]:
        """All that the reader must know. It refuses a result that small strata have ruined."""
        target, table = self.result.target, self.result.table()
        names, was_stated = target.matrix.names, self.specification.basis is not None
        return [
            *cautions.shared_cautions(self.groundwork, self.options),
            *cautions.slip_cautions(target.slips, self.groundwork.cohort, target.matrix),
            *self.order_cautions,
            *self.result.cautions,
            *small_strata_cautions(target.solution, names, table),
            *baseline_cautions(target.solution, names, table[1, -1], was_stated),
        ]


def analyse(
    cohort: Cohort, matrix: ModelMatrix, specification: Specification, options: Options
) -> Analysis:
    order_cautions = check_order(cohort.outcomes, matrix)
    groundwork, solution = fit_all(cohort, matrix, specification)
    expensive = [name for name in matrix.encoding.kinds if name in cohort.expensive]
    in_sample = cohort.plan.sampling.row_weights > 0
    slips = [*groundwork.slips, *find_slips(cohort.frame, expensive, in_sample)]
    (result,) = conclude(groundwork, [Target(matrix, solution, slips)], options)
    if isinstance(result, ConvergenceError):
        raise result
    return Analysis(groundwork, result, specification, options, order_cautions)


def conclude(
    groundwork: Groundwork, targets: Sequence[Target], options: Options
) -> list[Result | ConvergenceError]:
    """The estimators and their errors, for target models that share their working models."""
    cohort, sampling = groundwork.cohort, groundwork.cohort.plan.sampling
    inferences = infer([own.solution for own in targets], groundwork.working, sampling, options)
    results: list[Result | ConvergenceError] = []
    for target, inference in zip(targets, inferences, strict=True):
        if isinstance(inference, ConvergenceError):
            results.append(inference)
            continue
        solution, covariates = target.solution, target.matrix.covariates
        codes = [own for own in target.slips if own.is_code and own.cells(covariates).any()]
        suspects = [own.rows[solution.layout.rows] for own in codes]
        inference, reliability = assess(
            solution, inference, sampling, suspects, options.small_sample
        )
        notes = [
            *cautions.fit_cautions(solution, inference),
            *cautions.support_cautions(reliability, target.matrix, solution, cohort),
        ]
        results.append(Result(target, inference, reliability, notes))
    return results
