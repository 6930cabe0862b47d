"""What the reader of a finished fit must know. A review changes no number."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np

from icformula import thresholds
from icformula.cohort.assay_checks import late_case_notes, small_batch_notes
from icformula.cohort.level_weights import column_weight_notes
from icformula.cohort.transition_checks import fewer_terms
from icformula.engine.outcomes import DAY_ZERO
from icformula.errors import name_rows, quote
from icformula.estimation.analysis import Analysis, Result
from icformula.estimation.baseline_checks import (
    baseline_notes,
    early_hazard_notes,
    order_notes,
    small_strata_notes,
    tie_notes,
)
from icformula.estimation.data_notes import UNSEEN_START, placeholder_notes, suspect_notes
from icformula.estimation.fits import SharedFits
from icformula.estimation.support_notes import support_notes
from icformula.estimation.transitions import fit_separately
from icformula.estimation.treatments import Reason
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import Terms
from icformula.inference.options import Options
from icformula.notes import Note, reworded

WHY_LEFT_OUT: dict[Reason, str] = {
    "redundant": "it is constant or collinear with others in the sample",
    "unbounded": "its coefficient runs to infinity",
    "few subjects": "it rests on too few subjects",
    "not recorded": "it could not be fitted well",
}


def review(analysis: Analysis) -> list[Note]:
    """Every note on an analysis, in the order in which they are shown."""
    shared, options, matrix = analysis.shared, analysis.options, analysis.result.matrix
    cohort = shared.cohort
    return [
        *shared_notes(shared, options),
        *suspect_notes(cohort.suspects(matrix), cohort, matrix, options.tame),
        *placeholder_notes(cohort, map(cohort.table.column, matrix.encoding.kinds)),
        *(late_case_notes(cohort, matrix) if options.compare_cases else ()),
        *small_batch_notes(matrix),
        *order_notes(cohort.outcomes, matrix.covariates, matrix.names),
        *result_notes(analysis),
        *_likelihood_notes(analysis),
        *_baseline_notes(analysis),
    ]


def shared_notes(shared: SharedFits, options: Options) -> Iterator[Note]:
    """Those that hold for any target model on this cohort."""
    cohort = shared.cohort
    yield from cohort.notes
    # The working models test the weights for the other cheap terms, but not for these.
    untested, subset = cohort.formula.target.strata, cohort.formula.subset
    if cohort.members is not None and subset and subset.method == "python":
        untested += (subset,)
    columns = Terms(strata=untested).variables(cohort.table.names)
    yield from column_weight_notes(cohort.population, columns)
    for model in shared.specification.working:
        left_out = [step for step in model.treatments if step.action == "leave out"]
        for reason in dict.fromkeys(step.reason for step in left_out):
            names = quote(step.column for step in left_out if step.reason == reason)
            text = f"Left {names} out of the working model: {WHY_LEFT_OUT[reason]}."
            yield Note(text, "working_term_left_out")
    if shared.no_update:
        text = f"There is no update, only the IPW estimate: {shared.no_update}."
        yield Note(text, "no_update", serious=cohort.plan.has_wrong_total)
    fully_measured = "Without a design the cohort is fully measured"
    if cohort.design is None and cohort.formula.latent:
        yield Note(f"{fully_measured}, so latent() is not used.", "no_design")
    if cohort.design is None and cohort.formula.working:
        yield Note(f"{fully_measured}, so no working model is used.", "no_design")
    if (count := cohort.sampling.count_independent(cohort.target_rows)) < thresholds.FEW_SUBJECTS:
        units = "subjects" if cohort.reading.clusters in (None, "subjects") else "clusters"
        text = f"The standard errors rest on {count} independent {units}, and may be too small."
        yield Note(text, "small_sample", serious=True)
    if (at_zero := cohort.outcomes.right == DAY_ZERO).any() and not cohort.outcomes.is_ordered:
        text = (
            f"There is an event at time 0 in {name_rows(at_zero, cohort.frame.index)}. Remove them "
            "if they are prevalent cases. If 0 means right-censored, recode it as inf or missing."
        )
        yield Note(text, "event_at_zero", serious=True)
    if not cohort.is_fully_measured:
        yield from _update_notes(shared, options)


def _update_notes(shared: SharedFits, options: Options) -> Iterator[Note]:
    if (working := shared.working) is None:
        return
    sampling, per_term = shared.cohort.sampling, thresholds.PER_WORKING_TERM
    n_terms, n_weighted = int(working.is_term.sum()), sampling.count(sampling.weights_in_table > 1)
    if n_weighted < per_term * n_terms:
        text = (
            f"{n_terms} working terms are too many for the {n_weighted:,} subjects sampled by "
            f"chance: the update may be noisier than IPW. Allow {per_term} subjects per term."
        )
        yield Note(text, "many_working_terms")
    if options.gain == "draws" and options.draws < per_term * n_terms:
        text = (
            f"{n_terms} working terms are too many for {options.draws:,} draws, which add Monte "
            f'Carlo error to the update. Use draws={50 * n_terms} or gain="influence".'
        )
        yield Note(text, "few_draws")
    statistic, df, p_value = working.agreement
    if p_value < thresholds.WRONG_WEIGHTS_P:
        text = (
            "The working model's fits to the sample and to the cohort differ by more than sampling "
            f"explains (chi-square {statistic:.1f} on {df} df, p = {p_value:.1g}). The weights are "
            "probably wrong: check the design's fractions and strata, and its prob= if "
            "subjects had their own chances."
        )
        yield Note(text, "wrong_weights", serious=True)


def result_notes(analysis: Analysis) -> list[Note]:
    """Those on one target's weighted estimators."""
    result, n_weighted = analysis.result, len(analysis.shared.estimators)
    table, is_stated = (
        result.table()[:, :n_weighted],
        analysis.shared.fitter.likelihood == "partial",
    )
    return [
        *_count_notes(result),
        *support_notes(result.reliability, result.matrix, result.solution, analysis.shared.cohort),
        *small_strata_notes(result.solution, result.matrix.names, table),
        *tie_notes(result.solution, result.matrix.names, table, is_stated),
    ]


def _count_notes(result: Result) -> Iterator[Note]:
    """On too few draws, cases or visits."""
    inference, layout = result.inference, result.solution.layout
    outcomes, basis = layout.outcomes, layout.basis
    if inference.converged is not None and inference.n_failed:
        text = (
            f"{inference.n_failed:,} of {len(inference.converged):,} bootstrap draws did not "
            "converge and are left out, so the standard errors may be too small."
        )
        yield Note(text, "failed_draws", serious=True)
    empty = np.sum(np.bincount(layout.stratum, outcomes.is_event, layout.n_strata) == 0)
    if empty and layout.has_baselines:
        text = (
            f"{empty} of the {layout.n_strata} baseline strata have no sampled case. They say "
            "nothing about the coefficients, and their risks are 0 with no upper limit."
        )
        yield Note(text, "strata_without_cases")
    for k, (name, seen) in enumerate(zip(outcomes.names, outcomes.by_transition(), strict=True)):
        names = _names_in(result.matrix, k)
        if seen.n_events < thresholds.CASES_PER_TERM * len(names):
            events, cure = "cases", "Use fewer terms or levels; for matched sets, use strata()."
            if k:
                events, cure = f"events of '{name}'", fewer_terms(outcomes)
            text = (
                f"The fit has {seen.n_events / len(names):.2g} {events} for each coefficient. With "
                f"under {thresholds.CASES_PER_TERM}, the estimates are biased away from zero. "
                f"{cure}"
            )
            yield Note(text, "few_cases", names, serious=True)
    enters_late = outcomes.entry.min() > 0 and not outcomes.enters_at_once
    if result.solution.n_terms and layout.family.r and enters_late:
        yield UNSEEN_START
    size = basis.size - (not basis.jumps)
    few = (
        size > 0
        and not outcomes.is_exact.any()
        and len(np.unique(outcomes.right[: 4 * size])) <= size
    )
    few &= basis.jumps or layout.pieces is None  # changes show the hazard between visits
    if few and (n_times := len(np.unique(outcomes.times()))) < size:
        text = (
            f"The baseline, {basis.label}, has more parameters than {n_times} distinct visit times "
            "can identify. The coefficients stand, but risks are known only at those times."
        )
        yield Note(text, "few_visits")


def _likelihood_notes(analysis: Analysis) -> Iterator[Note]:
    shared, result, cohort = analysis.shared, analysis.result, analysis.shared.cohort
    if reason := shared.specification.no_density:
        text = f"There is no likelihood estimate for the variable in latent(): {reason}."
        yield Note(text, "no_likelihood")
    if (likelihood := result.likelihood) is None or cohort.predictors is None:
        return
    fit, reliability = likelihood.fit, likelihood.reliability
    notes = small_strata_notes(fit.solution, result.matrix.names, result.table()[:, -1:])
    if np.any(reliability.is_unsupported & ~result.reliability.is_unsupported[-1]):
        notes += support_notes(reliability, fit.matrix, fit.solution, cohort)
    for note in notes:
        yield Note(f"In the full likelihood: {note}", "likelihood_unsure", note.terms, serious=True)
    known = {*fit.matrix.encoding.kinds, *cohort.formula.response.time_variables}
    auxiliaries = [name for name in cohort.predictors.encoding.kinds if name not in known]
    if fit.is_grouped and auxiliaries:
        text = (
            "The target has the variable of latent() in groups. If the risk also changes within a "
            f"group, then {quote(auxiliaries)} says more about the event, and the likelihood "
            "overstates the ratios. Report the update for groups, or use a spline in their place."
        )
        yield Note(text, "likelihood_in_groups", serious=True)
    statistic, df, p_value = likelihood.agreement
    if p_value < thresholds.DISAGREEMENT_P:
        other = "the update" if shared.working else "IPW"
        text = (
            f"The likelihood estimate differs from {other} by more than sampling explains "
            f"(chi-square {statistic:.1f} on {df} df, p = {p_value:.2g}). One of its assumptions "
            "may fail: the model in latent(), the target model, that auxiliaries say nothing more "
            f"about the event, or that no other variable decided the sampling. Report {other}."
        )
        yield Note(text, "likelihood_disagrees", serious=True)


def _names_in(matrix: ModelMatrix, transition: int) -> list[str]:
    return list(compress(matrix.names, matrix.covariates.transition == transition))


def _baseline_notes(analysis: Analysis) -> Iterator[Note]:
    """With several transitions, each is judged on a plain fit to what was seen of it."""
    fitter, result, matrix = analysis.shared.fitter, analysis.result, analysis.result.matrix
    if not analysis.shared.specification.has_baselines:
        return
    outcomes, se = fitter.cohort.outcomes, result.table()[1, len(analysis.shared.estimators) - 1]
    was_stated, is_only = (
        analysis.shared.specification.baseline_source == "stated",
        len(fitter.bases) == 1,
    )
    for k, (name, basis) in enumerate(zip(outcomes.names, fitter.bases, strict=True)):
        if k == 1 and outcomes.has_unseen_events and not (was_stated and _names_in(matrix, k)):
            continue  # the deaths after those events make this crude hazard uneven
        plain = result.solution if is_only else fit_separately(fitter, matrix.covariates, k, basis)
        errors = se[matrix.covariates.transition == k]
        for note in baseline_notes(plain, _names_in(matrix, k), errors, was_stated, is_only):
            yield reworded(note, f"For '{name}': {note}") if k else note
    if was_stated:
        yield from early_hazard_notes(
            result.solution, outcomes, matrix.covariates, matrix.names, se
        )
