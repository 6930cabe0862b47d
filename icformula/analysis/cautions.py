"""What the reader of a finished fit must know."""

from __future__ import annotations

import numpy as np

from icformula.analysis.fits import Groundwork
from icformula.engine.fitting import Solution
from icformula.inference.estimators import Inference, Options

_PER_WORKING_TERM = 10  # subjects, or draws: with fewer, estimating the gain costs over 10%
_DISAGREEMENT = 1e-5
_FEW_SUBJECTS = 30


def shared_cautions(groundwork: Groundwork, options: Options) -> list[str]:
    cohort, working = groundwork.cohort, groundwork.working
    sampling = cohort.plan.sampling
    cautions = [*cohort.cautions, *groundwork.cautions]
    if groundwork.no_update:
        cautions.append(f"There is no update, only the IPW estimate: {groundwork.no_update}.")
    if cohort.design is None and cohort.formula.working:
        cautions.append(
            "Without a design the cohort is fully measured, so no working model is used."
        )
    if (n_sampled := np.count_nonzero(sampling.weights)) < _FEW_SUBJECTS:
        cautions.append(
            f"The standard errors rest on {n_sampled} independent subjects, and may be too small."
        )
    if working is None or cohort.is_census:
        return cautions

    n_terms, n_weighted = int(working.is_term.sum()), int(np.sum(sampling.weights > 1))
    if n_weighted < _PER_WORKING_TERM * n_terms:
        cautions.append(
            f"{n_terms} working terms are too many for the {n_weighted:,} subjects sampled "
            f"by chance: the update may be noisier than IPW. Allow {_PER_WORKING_TERM} subjects "
            "per term."
        )
    if options.resamples and options.draws < _PER_WORKING_TERM * n_terms:
        cautions.append(
            f"{n_terms} working terms are too many for {options.draws:,} draws, which add Monte "
            f'Carlo error to the update. Use draws={50 * n_terms} or variance="sandwich".'
        )
    statistic, df, p_value = working.agreement
    if p_value < _DISAGREEMENT:
        cautions.append(
            "The working model's fits to the sample and to the cohort differ by more than sampling "
            f"explains (chi-square {statistic:.1f} on {df} df, p = {p_value:.1g}). The weights are "
            "probably wrong: check the design's fractions and strata."
        )
    return cautions


def fit_cautions(target: Solution, inference: Inference) -> list[str]:
    cautions = []
    if inference.converged is not None and inference.n_failed:
        cautions.append(
            f"{inference.n_failed:,} of {len(inference.converged):,} bootstrap draws did not "
            "converge and are left out, so the standard errors may be too small."
        )
    outcomes, basis = target.layout.outcomes, target.layout.basis
    if empty := target.layout.n_strata - len(np.unique(target.layout.stratum[outcomes.is_event])):
        cautions.append(
            f"{empty} of the {target.layout.n_strata} baseline strata have no sampled case. They "
            "say nothing about the coefficients, and their risks are 0 with no upper limit."
        )
    few = not outcomes.is_exact.any() and len(np.unique(outcomes.right[:1000])) <= basis.size
    if few and (n_times := len(np.unique(outcomes.times()))) < basis.size:
        cautions.append(
            f"{basis.label} has more parameters than {n_times} distinct visit times can identify. "
            "The coefficients stand, but risks are known only at those times."
        )
    return cautions
