"""Fitting each working model to the sample and to the cohort, in a form that the update can trust.

A working model need not be true, so it may be changed freely: wild values are tamed, and a term
that cannot be fitted well is left out. The update stays valid without it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from icformula.cohort.slips import Slip
from icformula.engine.covariates import Covariates
from icformula.engine.selection import choose_baseline
from icformula.engine.solution import Solution
from icformula.errors import quote
from icformula.estimation.fitter import Fitter
from icformula.estimation.taming import (
    as_normal_scores,
    wild_columns,
    with_tame_offset,
    without_slips,
)
from icformula.formula.encoding import ModelMatrix
from icformula.inference.support import Regression, weaker_sides
from icformula.inference.working import WorkingPair
from icformula.utils.arrays import Floats
from icformula.utils.counts import counts_of

_TAIL_MARGIN = 4.0  # the log-likelihood by which tamed tails must beat the values as given
_LARGEST_SHARE = 0.2  # of what the cohort knows about a working coefficient, for one subject


@dataclass(frozen=True)
class WorkingFit:
    pair: WorkingPair | None  # None if no term is left
    names: list[str]
    cautions: list[str]


def fit_working_model(
    fitter: Fitter, matrix: ModelMatrix, slips: Sequence[Slip] | None, choose: bool
) -> WorkingFit:
    """Fit one working model, leaving out terms until the rest can be fitted well.

    With `choose`, its fit to the cohort chooses the baseline. If `slips` is None, or everyone is
    measured, no value is changed, and no term is left out for resting on few subjects.
    """
    sampled_rows = fitter.cohort.plan.sampling.sampled_rows
    covariates, names = matrix.covariates, matrix.names
    counts = counts_of(fitter.cohort.outcomes.counts, covariates.piece_rows)
    cautions: list[str] = []
    is_guarded = slips is not None and not fitter.cohort.is_census
    if is_guarded:
        covariates = with_tame_offset(without_slips(matrix, slips or (), counts), counts)
        covariates = _tame_tails(fitter, covariates, matrix, counts)
    ranked: set[str] = set()
    while names:
        unfit = list(covariates.on(sampled_rows).redundant_columns())
        reason = "it is constant or collinear with others in the sample"
        if not unfit:
            pair = _fit_pair(fitter, covariates, choose)
            unfit = pair.cohort.unbounded_terms() or pair.sample.unbounded_terms()
            reason = "its coefficient runs to infinity"
        if not unfit and is_guarded:
            unfit, reason = _resting_on_few(fitter, pair), "it rests on too few subjects"
            # Before a column with over two values is left out, try its normal scores.
            if (
                unfit
                and names[unfit[0]] not in ranked
                and _has_over_two_values(covariates, unfit[0])
            ):
                ranked.add(names[unfit[0]])
                covariates = as_normal_scores(covariates, unfit, counts)
                continue
        if not unfit:
            return WorkingFit(pair, names, cautions)
        cautions.append(
            f"Left {quote(names[k] for k in unfit)} out of the working model: {reason}."
        )
        covariates = covariates.without(unfit)
        names = [name for k, name in enumerate(names) if k not in unfit]
    return WorkingFit(None, [], cautions)


def _tame_tails(
    fitter: Fitter, covariates: Covariates, matrix: ModelMatrix, counts: Floats | None
) -> Covariates:
    """Tame every wild column. Then restore each term that fits the cohort about as well as given.

    Extreme values that follow the model, as those of a spline or an interaction do, are
    informative. They are not restored if one subject would hold much of the term's information.
    """
    if not (wild := wild_columns(covariates, counts)):
        return covariates
    tamed = as_normal_scores(covariates, wild, counts)
    terms = np.array(matrix.terms, dtype=object)
    layout, sampling = fitter.lay_out(tamed), fitter.cohort.plan.sampling

    def fit(own: Covariates) -> tuple[Solution, list[int]]:
        redundant = own.redundant_columns()
        kept = [k for k in range(len(terms)) if k not in redundant]
        return fitter.fit(own.without(list(redundant)), sampling.whole_weights, layout), kept

    best, _ = fit(tamed)
    for term in dict.fromkeys(terms[wild]):
        restored = replace(tamed, matrix=np.where(terms == term, covariates.matrix, tamed.matrix))
        solution, kept = fit(restored)
        if not (solution.converged and solution.loglik > best.loglik - _TAIL_MARGIN):
            continue
        own = np.flatnonzero(terms[kept] == term).tolist()
        if np.all(Regression(solution, sampling).largest_shares(own) < _LARGEST_SHARE):
            tamed, best = restored, solution
    return tamed


def _has_over_two_values(covariates: Covariates, column: int) -> bool:
    return len(np.unique(covariates.matrix[:, column])) > 2


def _resting_on_few(fitter: Fitter, pair: WorkingPair) -> list[int]:
    """The one term, if any, whose two fits can differ by far more than their influences say."""
    sampling = fitter.cohort.plan.sampling
    sample, cohort = (Regression(own, sampling) for own in (pair.sample, pair.cohort))
    sides = weaker_sides(sample)
    largest = cohort.largest_shares(range(len(sides)))
    unfit = [k for k, side in enumerate(sides) if side.has_no_interval or largest[k] > 0.5]
    # Leaving out one term can cure the rest, as when the reference level is the rare one.
    return [min(unfit, key=lambda k: sides[k].count)] if unfit else []


def _fit_pair(fitter: Fitter, covariates: Covariates, choose: bool) -> WorkingPair:
    outcomes, sampling = fitter.cohort.outcomes, fitter.cohort.plan.sampling
    sample, weights = covariates.on(sampling.sampled_rows), sampling.fit_weights
    # The small fit comes first, to give the large one its start.
    on_sample = fitter.fit(sample, weights)
    on_cohort = fitter.fit(covariates, sampling.whole_weights, near=on_sample)
    if choose and (richer := choose_baseline(on_cohort, outcomes)) is not on_cohort:
        fitter = replace(fitter, basis=richer.layout.basis)
        return WorkingPair(fitter.fit(sample, weights, near=richer), richer)
    return WorkingPair(on_sample, on_cohort)
