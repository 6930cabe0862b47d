"""What the reader of a finished fit must know."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.slips import Slip, far_offsets
from icformula.cohort.transition_checks import fewer_terms
from icformula.engine.layout import Layout
from icformula.engine.outcomes import DAY_ZERO
from icformula.engine.solution import Solution
from icformula.errors import name_rows, quote
from icformula.estimation.shared_fits import SharedFits
from icformula.formula.encoding import ModelMatrix
from icformula.inference.estimators import Inference
from icformula.inference.options import Options
from icformula.inference.reliability import Reliability
from icformula.inference.support import FEW, Side
from icformula.utils.arrays import Mask
from icformula.utils.counts import counts_of

_PER_WORKING_TERM = 10  # subjects, or draws: with fewer, estimating the gain costs over 10%
_DISAGREEMENT = 1e-5
_FEW_SUBJECTS = 30
_CASES_PER_TERM = 4

UNSEEN_START = (
    "Outside proportional hazards, the coefficients depend on the risk before the first entry, "
    "which the data hardly show. They may be too large, and all intervals too narrow. Subtract the "
    "first entry from every time, so that the model holds for those who were event-free then; or "
    'use family="ph", which is free of this.'
)


def shared_cautions(shared: SharedFits, options: Options) -> list[str]:
    cohort, working = shared.cohort, shared.working
    sampling = cohort.plan.sampling
    cautions = [*cohort.cautions, *shared.cautions]
    if shared.no_update:
        cautions.append(f"There is no update, only the IPW estimate: {shared.no_update}.")
    if cohort.design is None and cohort.formula.latent:
        cautions.append("Without a design the cohort is fully measured, so latent() is not used.")
    if cohort.design is None and cohort.formula.working:
        cautions.append(
            "Without a design the cohort is fully measured, so no working model is used."
        )
    if (n_sampled := sampling.count_in(cohort.target_rows)) < _FEW_SUBJECTS:
        cautions.append(
            f"The standard errors rest on {n_sampled} independent subjects, and may be too small."
        )
    if (at_zero := cohort.outcomes.right == DAY_ZERO).any() and not cohort.outcomes.is_ordered:
        cautions.append(
            f"There is an event at time 0 in {name_rows(at_zero, cohort.frame.index)}. Remove them "
            "if they are prevalent cases. If 0 means right-censored, recode it as inf or missing."
        )
    if working is None or cohort.is_census:
        return cautions

    n_terms, n_weighted = int(working.is_term.sum()), sampling.count(sampling.own_weights > 1)
    if n_weighted < _PER_WORKING_TERM * n_terms:
        cautions.append(
            f"{n_terms} working terms are too many for the {n_weighted:,} subjects sampled "
            f"by chance: the update may be noisier than IPW. Allow {_PER_WORKING_TERM} subjects "
            "per term."
        )
    if options.gain == "draws" and options.draws < _PER_WORKING_TERM * n_terms:
        cautions.append(
            f"{n_terms} working terms are too many for {options.draws:,} draws, which add Monte "
            f'Carlo error to the update. Use draws={50 * n_terms} or gain="influence".'
        )
    statistic, df, p_value = working.agreement
    if p_value < _DISAGREEMENT:
        cautions.append(
            "The working model's fits to the sample and to the cohort differ by more than sampling "
            f"explains (chi-square {statistic:.1f} on {df} df, p = {p_value:.1g}). The weights are "
            "probably wrong: check the design's fractions and strata."
        )
    return cautions


def fit_cautions(target: Solution, matrix: ModelMatrix, inference: Inference) -> list[str]:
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
    sizes = [len(own.names) for own in matrix.by_transition()]
    for name, seen, n_terms in zip(
        [None, *matrix.others], outcomes.by_transition(), sizes, strict=True
    ):
        if seen.n_events < _CASES_PER_TERM * n_terms:
            events, cure = "cases", "Use fewer terms or levels; for matched sets, use strata()."
            if name is not None:
                events, cure = f"events of '{name}'", fewer_terms(outcomes)
            cautions.append(
                f"The fit has {seen.n_events / n_terms:.2g} {events} for each coefficient. With "
                f"under {_CASES_PER_TERM}, the estimates are biased away from zero. {cure}"
            )
    if target.n_terms and target.layout.family.r and _has_unseen_start(target.layout):
        cautions.append(UNSEEN_START)
    size = basis.size - (not basis.jumps)
    few = not outcomes.is_exact.any() and len(np.unique(outcomes.right[: 4 * size])) <= size
    if few and (n_times := len(np.unique(outcomes.times()))) < size:
        cautions.append(
            f"The baseline, {basis.label}, has more parameters than {n_times} distinct visit times "
            "can identify. The coefficients stand, but risks are known only at those times."
        )
    return cautions


def _has_unseen_start(layout: Layout) -> bool:
    return bool(layout.outcomes.entry.min() > 0) and not layout.outcomes.enters_at_once


def slip_cautions(slips: Sequence[Slip], cohort: Cohort, target: ModelMatrix) -> list[str]:
    """A note for each slip that reaches a model.

    There is none if a term such as ifelse(x == 99, 0, x) has already replaced the value.
    """
    times = cohort.formula.response.time_variables
    cautions = []
    for slip in slips:
        if slip.cells(target).any() or slip.is_grouped_in(target.encoding.terms):
            effect = "The fit takes it as real."
        elif any(slip.cells(model).any() for model in cohort.working):
            effect = "The working model takes a typical value in its place."
            if cohort.predictors is not None and slip.name in target.encoding.kinds:
                effect += " The likelihood estimate takes it as real."
        elif cohort.predictors is not None and slip.cells(cohort.predictors).any():
            effect = "The model in latent() takes a typical value in its place."
        elif slip.name in times and slip.values[-1] > 3 * slip.usual[1]:
            effect = "The fit takes it as a real time. A right-censored row has no right end."
        else:
            continue
        cautions.append(slip.note(cohort.frame.index, effect))
    return cautions + _offset_cautions(slips, cohort, target)


def _offset_cautions(slips: Sequence[Slip], cohort: Cohort, target: ModelMatrix) -> list[str]:
    far = np.zeros(len(cohort.outcomes), dtype=bool)
    for own in (model.covariates for model in [target, *cohort.working]):
        if own.offset is not None:
            counts = counts_of(cohort.outcomes.counts, own.piece_rows)
            far[own.piece_rows[far_offsets(own.offset, counts)]] = True
    for slip in slips:
        far &= ~slip.rows
    if not far.any():
        return []
    return [
        f"The offset in {name_rows(far, cohort.frame.index)} multiplies the hazard by over 150, or "
        "divides it by that, compared with the others. One such row can decide the fit. Check them "
        "for slips, and that the offset is on the log scale."
    ]


def placeholder_cautions(cohort: Cohort, columns: Iterable[pd.Series]) -> list[str]:
    """With the design forgotten, a 0 for "not measured" looks like a strong protective effect."""
    is_case, cautions = cohort.outcomes.is_event, []
    if cohort.design is not None or min(is_case.sum(), np.sum(~is_case)) < _FEW_SUBJECTS:
        return []
    for column in (own for own in columns if own.dtype.kind in "fiu"):
        name, values = column.name, column.to_numpy(dtype=float)
        distinct, counts = np.unique(values[~is_case], return_counts=True)
        same = values == distinct[counts.argmax()]
        if same[~is_case].mean() > 0.3 and not same[is_case].any():
            cautions.append(
                f"'{name}' is {values[same][0]:g} in {name_rows(same, cohort.frame.index)}, and "
                "never in a case. If that means not measured, this fit is badly biased: make those "
                "values missing, and pass a design such as CaseCohort()."
            )
    return cautions


def support_cautions(
    reliability: Reliability, matrix: ModelMatrix, solution: Solution, cohort: Cohort
) -> list[str]:
    """A note for each group of subjects that some coefficients rest on, if it is too small."""

    def in_cohort(rows: Mask) -> Mask:
        return np.isin(
            np.arange(len(cohort.outcomes)), solution.layout.spread(solution.layout.rows)[rows]
        )

    terms: dict[bytes, list[int]] = {}
    for term, side in enumerate(reliability.sides):
        if side.is_thin:
            terms.setdefault(side.rows.tobytes(), []).append(term)

    cautions = []
    for own in terms.values():
        side, names = reliability.sides[own[0]], quote(matrix.names[k] for k in own)
        rows = in_cohort(side.rows)
        outcome = "is only rough"
        if reliability.withheld[:, own].any():
            outcome = "is withheld, like those of the tests and risks that depend on it"
        cautions.append(
            f"The coefficient of {names} rests on "
            f"{_subjects(side, own[0] >= len(matrix.encoding.columns))}, in "
            f"{name_rows(rows, cohort.frame.index)}{_levels(matrix, own, rows)}. Its interval "
            f"{outcome}. Check those rows for slips. Then merge rare levels, transform a skewed "
            "variable, or use a simpler term."
        )
    if reliability.self_fitted.any():
        rows = in_cohort(reliability.self_fitted)
        cautions.append(
            f"The covariates in {name_rows(rows, cohort.frame.index)} are "
            "so far from the others' that each subject decides its own fitted risk. Intervals that "
            "depend on it are withheld. Check those rows for slips, or use a simpler term."
        )
    named = {term for own in terms.values() for term in own}
    if others := [
        k for k in np.flatnonzero(reliability.withheld.any(axis=0)).tolist() if k not in named
    ]:
        cautions.append(
            f"The interval of {quote(matrix.names[k] for k in others)} is withheld, since it "
            "depends on rows that another note names. Deal with those first."
        )
    if len(reliability.strata):
        labels = quote(matrix.encoding.strata[k] for k in reliability.strata)
        cautions.append(
            f"Risks have no interval in the baseline strata {labels}, which have under {FEW} "
            "subjects or no sampled non-case. The coefficients stand. For risks, merge strata."
        )
    return cautions


def _subjects(side: Side, of_other_outcome: bool) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count or 'no'} {noun}{'s' * (count > 1)}"

    case, non_case = ("such event", "other subject") if of_other_outcome else ("case", "non-case")
    non_case = f"sampled {non_case}" if side.needs_non_cases else non_case
    text = f"{counted(side.cases, case)} and {counted(side.non_cases, non_case)}"
    if side.largest_share > 0.5 and side.cases + side.non_cases > 1:
        text += f", of whom one holds {side.largest_share:.0%} of the information"
    return text


def _levels(matrix: ModelMatrix, terms: Sequence[int], rows: Mask) -> str:
    """The level that the rows share, since a reference level has no coefficient to be named by."""
    whole = matrix.terms[terms[0]]
    if whole not in matrix.categories or matrix.covariates.pieces is not None:
        return ""
    levels = matrix.categories[whole][rows[matrix.covariates.rows]].unique()
    return f", where it is {quote(levels, 3)}"
