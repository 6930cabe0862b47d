"""Choosing the form of a working model, so that the update can trust it.

A working model need not be true, so it may be changed freely: wild values are tamed, and a term
that cannot be fitted well is left out. The update stays valid without it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from icformula import thresholds
from icformula.engine.covariates import Covariates
from icformula.engine.selection import choose_baseline
from icformula.engine.solution import Solution
from icformula.estimation.fitter import Fitter
from icformula.estimation.specification import WorkingModel
from icformula.estimation.taming import replacing_suspects, taming_offset, wild_columns
from icformula.estimation.treatments import Reason, Treatment, treated
from icformula.formula.encoding import ModelMatrix
from icformula.inference.support import Regression, weaker_sides
from icformula.inference.working import WorkingPair


def choose_working_model(
    fitter: Fitter, matrix: ModelMatrix, tame: bool, chooses_baseline: bool
) -> tuple[WorkingModel, WorkingPair | None]:
    """Leave out terms until the rest can be fitted well. There is no fit if none is left.

    Without `tame`, or if everyone is measured, no value is changed, and a term is left out only if
    it has no estimate at all.
    """
    cohort, terms, names = fitter.cohort, str(matrix.encoding.terms), matrix.names
    counts, tame = cohort.counts_in(matrix), tame and not cohort.is_fully_measured
    treatments = _taming(fitter, matrix) if tame else []
    while names:
        covariates = treated(matrix.covariates, matrix.names, treatments, counts)
        unfit = list(covariates.on(cohort.sampling.sampled_rows).redundant_columns())
        reason: Reason = "redundant"
        if not unfit:
            pair = _fit_pair(fitter, covariates, chooses_baseline)
            unfit = pair.cohort.unbounded_terms() or pair.sample.unbounded_terms()
            reason = "unbounded"
        if not unfit and tame:
            unfit, reason = _resting_on_few(fitter, pair), "few subjects"
        if not unfit:
            return WorkingModel(terms, tuple(names), tuple(treatments)), pair
        if reason == "few subjects" and len(np.unique(covariates.matrix[:, unfit[0]])) > 2:
            ranking = Treatment(names[unfit[0]], "normal scores", reason)
            if not {ranking, replace(ranking, reason="wild")} & set(treatments):
                treatments.append(ranking)  # which may save the column
                continue
        treatments += [Treatment(names[k], "leave out", reason) for k in unfit]
        names = [name for k, name in enumerate(names) if k not in unfit]
    return WorkingModel(terms, (), tuple(treatments)), None


def _taming(fitter: Fitter, matrix: ModelMatrix) -> list[Treatment]:
    counts, names = fitter.cohort.counts_in(matrix), matrix.names
    suspects = [suspect for suspect in fitter.cohort.cheap_suspects if not suspect.is_zero]
    treatments = replacing_suspects(matrix, suspects, counts)
    covariates = treated(matrix.covariates, names, treatments, counts)
    of_offset = taming_offset(covariates.offset, counts, thresholds.FAR_OFFSET, thresholds.WILD)
    covariates = treated(covariates, names, of_offset, counts)
    return treatments + of_offset + _taming_tails(fitter, replace(matrix, covariates=covariates))


def _taming_tails(fitter: Fitter, matrix: ModelMatrix) -> list[Treatment]:
    """Tame every wild column. Then restore each term that fits the cohort about as well as given.

    Extreme values that follow the model, as those of a spline or an interaction do, are
    informative. They are not restored if one subject would hold much of the term's information.
    """
    given, names, counts = matrix.covariates, matrix.names, fitter.cohort.counts_in(matrix)
    wild = {k: Treatment(names[k], "normal scores", "wild") for k in wild_columns(given, counts)}
    if not wild:
        return []
    tamed, terms = (
        treated(given, names, wild.values(), counts),
        np.array(matrix.terms, dtype=object),
    )
    layout, sampling = fitter.lay_out(tamed), fitter.cohort.sampling

    def fit(version: Covariates) -> tuple[Solution, list[int]]:
        redundant = version.redundant_columns()
        kept = [k for k in range(len(terms)) if k not in redundant]
        return fitter.fit(version.without(list(redundant)), sampling.whole_weights, layout), kept

    best, _ = fit(tamed)
    for term in dict.fromkeys(terms[list(wild)]):
        restored = replace(tamed, matrix=np.where(terms == term, given.matrix, tamed.matrix))
        solution, kept = fit(restored)
        if not (solution.converged and solution.loglik > best.loglik - thresholds.TAIL_MARGIN):
            continue
        columns = np.flatnonzero(terms[kept] == term).tolist()
        if np.all(
            Regression(solution, sampling).largest_shares(columns) < thresholds.WORKING_SHARE
        ):
            tamed, best = restored, solution
            wild = {k: treatment for k, treatment in wild.items() if terms[k] != term}
    return list(wild.values())


def _resting_on_few(fitter: Fitter, pair: WorkingPair) -> list[int]:
    """The one term, if any, whose two fits can differ by far more than their influences say."""
    # Only the sampling matters to that difference, and it draws subjects whatever their cluster.
    sampling = replace(fitter.cohort.sampling, cluster=None)
    sides = weaker_sides(Regression(pair.sample, sampling))
    largest = Regression(pair.cohort, sampling).largest_shares(range(len(sides)))
    unfit = [k for k, side in enumerate(sides) if side.has_no_interval or largest[k] > 0.5]
    # Leaving out one term can cure the rest, as when the reference level is the rare one.
    return [min(unfit, key=lambda k: sides[k].count)] if unfit else []


def _fit_pair(fitter: Fitter, covariates: Covariates, chooses_baseline: bool) -> WorkingPair:
    pair, sampling = fitter.fit_pair(covariates), fitter.cohort.sampling
    richer = (
        choose_baseline(pair.cohort, fitter.cohort.outcomes) if chooses_baseline else pair.cohort
    )
    if richer is pair.cohort:
        return pair
    fitter, sample = fitter.with_basis(richer.layout.basis), covariates.on(sampling.sampled_rows)
    return WorkingPair(fitter.fit(sample, sampling.fit_weights, near=richer), richer)
