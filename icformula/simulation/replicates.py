"""One replicate of a Monte Carlo study: a generated cohort, and every estimator's result on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.arguments import RowArguments
from icformula.design.case_cohort import CaseCohort
from icformula.design.designs import check_design
from icformula.engine.baselines import Baseline
from icformula.engine.families import Transformation
from icformula.errors import ArgumentError, ConvergenceError, DataError, quote
from icformula.estimation.analysis import Analysis, analyse
from icformula.estimation.request import Request
from icformula.estimation.review import review
from icformula.formula.parse import Formula
from icformula.inference.options import Options
from icformula.utils.arrays import Floats

ESTIMATORS = ("ipw", "update", "mle", "likelihood")  # the last only with latent()

Generator = Callable[..., pd.DataFrame]


@dataclass(frozen=True)
class Batch:
    """Some replicates of one scenario."""

    estimate: Floats  # replicates by estimator by term; NaN where a fit failed
    se: Floats
    failures: list[str]
    failed_draws: int
    notes: list[list[str]]  # of each replicate that was fitted


@dataclass(frozen=True)
class Protocol:
    """How each replicate is generated and analysed."""

    generator: Generator
    formula: str | None
    baseline: Baseline | None
    family: Transformation
    options: Options
    context: Mapping[str, Any]

    def seeds(self, replicate: int) -> list[int]:
        """For the cohort and for its draws. Scenarios share them, which sharpens comparisons."""
        sequence = np.random.SeedSequence(self.options.seed, spawn_key=(replicate,))
        return (sequence.generate_state(2, np.uint64) >> np.uint64(1)).tolist()

    def generate(self, scenario: Mapping[str, Any], replicate: int) -> pd.DataFrame:
        cohort = self.generator(**scenario, complete=True, seed=self.seeds(replicate)[0])
        needed = ["design", "coefficients"] + ([] if self.formula else ["formula"])
        if absent := [name for name in needed if name not in getattr(cohort, "attrs", {})]:
            raise ArgumentError(
                f"The generator must return a DataFrame with {quote(absent)} in its attrs, as "
                "simulate() does."
            )
        return cohort

    def model(self, cohort: pd.DataFrame) -> tuple[Formula, Request]:
        given, text = cohort.attrs["design"], self.formula or cohort.attrs["formula"]
        design = CaseCohort(**given) if isinstance(given, Mapping) else given
        check_design(design)
        names = ("subset", "frequency", "weights", "history", "id")
        rows = RowArguments(**{name: cohort.attrs.get(name) for name in names})
        request = Request(design, self.baseline, self.family, "raise", rows)
        return request.parse(text, cohort), request

    def run(self, scenario: Mapping[str, Any], replicates: range, terms: list[str]) -> Batch:
        results = np.full((2, len(replicates), len(ESTIMATORS), len(terms)), np.nan)
        failures, notes, failed_draws, has_latent = [], [], 0, False
        for row, replicate in enumerate(replicates):
            frame = self.generate(scenario, replicate)
            options = replace(self.options, seed=self.seeds(replicate)[1])
            formula, request = self.model(frame)
            has_latent |= formula.latent is not None
            frame.attrs = {}  # pandas would copy them at every step
            try:
                sampled = self._analyse(formula, frame, request, options, terms)
                of_replicate = list(map(str, review(sampled)))
                # The ceiling's standard errors are not what is being studied: skip its draws.
                quick = replace(options, variance="sandwich", gain="influence")
                full = self._analyse(formula, frame, replace(request, design=None), quick, terms)
            except (ConvergenceError, DataError) as error:
                failures.append(str(error))
                continue
            places = [ESTIMATORS.index(name) if name != "mle" else 0 for name in sampled.estimators]
            results[:, row, places] = _select(sampled, terms)
            results[:, row, ESTIMATORS.index("mle")] = _select(full, terms)[:, 0]
            failed_draws += sampled.result.inference.n_failed
            notes.append(of_replicate)
        estimate, se = results if has_latent else results[:, :, :-1]
        return Batch(estimate, se, failures, failed_draws, notes)

    def _analyse(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        request: Request,
        options: Options,
        terms: list[str],
    ) -> Analysis:
        cohort = request.cohort(formula, frame, self.context)
        matrix = cohort.target_matrix(formula.target)
        if absent := [term for term in terms if term not in matrix.names]:
            raise DataError(f"The model has no coefficient {quote(absent)}, whose truth is given.")
        analysis = analyse(cohort, matrix, request.stated(cohort), options)
        wants_update = cohort.working or cohort.reading.auxiliaries or cohort.plan.no_update
        if analysis.shared.working is None and wants_update:
            raise ConvergenceError(f"There is no update: {analysis.shared.no_update}.")
        if reason := analysis.shared.specification.no_density:
            raise ConvergenceError(f"There is no likelihood estimate: {reason}.")
        return analysis


def _select(analysis: Analysis, terms: list[str]) -> Floats:
    """Estimates and standard errors, by estimator and term."""
    names = analysis.result.matrix.names
    return analysis.result.table()[:, :, [names.index(term) for term in terms]]
