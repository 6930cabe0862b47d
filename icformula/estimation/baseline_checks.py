"""Checks that involve the baselines: the order of events, small strata, and a poor fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from icformula import thresholds
from icformula.cohort.checks import ANY_STRATA
from icformula.engine.adequacy import compare_from_origin, compare_with_flexible
from icformula.engine.covariates import Covariates
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.engine.scaling import group_means
from icformula.engine.selection import early_changes, weights_of_subjects
from icformula.engine.solution import PartialSolution, Solution
from icformula.errors import DataError, quote
from icformula.notes import Note
from icformula.utils.arrays import Floats

_NO_RISK = 1e-6
_LARGER_STRATA = f"Merge strata, or leave strata() out. {ANY_STRATA}"


def refuse_unordered(outcomes: Outcomes, covariates: Covariates, names: Sequence[str]) -> None:
    """With a free baseline, the order of the events is the only information on the coefficients."""
    in_fit = outcomes[covariates.rows]
    if names and _known_orders(in_fit, covariates)[0] == 0:
        overlap = f"all hold ({in_fit.left.max():g}, {in_fit.right.min():g}]"
        overlap = overlap if covariates.n_strata == 1 else "overlap within each stratum"
        raise DataError(
            "The data do not identify the coefficients: nobody is known to have outlasted a case, "
            f"since the intervals {overlap}. Any effect fits them perfectly. Check that a "
            "right-censored row's left end is its last event-free visit, and not its first."
        )


def order_notes(outcomes: Outcomes, covariates: Covariates, names: Sequence[str]) -> list[Note]:
    in_fit = outcomes[covariates.rows]
    n_outlasting, n_outlasted = _known_orders(in_fit, covariates)
    if not names or min(n_outlasting, n_outlasted) >= min(thresholds.FEW, in_fit.n_events / 2):
        return []
    text = (
        f"The data hardly identify {quote(names)}, since nearly all intervals overlap: only "
        f"{n_outlasting:,} rows are known to have outlasted a case, and only {n_outlasted:,} cases "
        "to have been outlasted. Do not report the estimates."
    )
    return [Note(text, "hardly_identified", serious=True)]


def _known_orders(outcomes: Outcomes, covariates: Covariates) -> tuple[int, int]:
    """How many rows are known to have outlasted a case, and how many to have been outlasted."""
    stratum = covariates.stratum
    first_event, last_event_free = np.full((2, covariates.n_strata), [[np.inf], [0]])
    np.minimum.at(first_event, stratum, outcomes.right)
    np.maximum.at(last_event_free, stratum, outcomes.left)
    outlasts = (outcomes.left >= first_event[stratum]) & (outcomes.right > first_event[stratum])
    return outcomes.count(outlasts), outcomes.count(outcomes.right <= last_event_free[stratum])


def refuse_small_strata(solution: Solution, variances: Floats) -> None:
    """`variances` are those of the coefficients, by estimator."""
    inflation, problem = _stratum_bias(solution, variances)
    if inflation[-1].max(initial=0) > thresholds.WORST_STRATUM_BIAS:
        limit = f"the limit is {thresholds.WORST_STRATUM_BIAS:.0%}"
        raise DataError(f"{problem}; {limit}. {_LARGER_STRATA}")


def small_strata_notes(solution: Solution, names: Sequence[str], table: Floats) -> list[Note]:
    """`table` holds the coefficients and then their standard errors, by estimator."""
    coefficients, se = table
    inflation, problem = _stratum_bias(solution, se**2)
    bias = np.abs(coefficients) * inflation / se / thresholds.MATERIAL_SHIFT
    # IPW is not what is reported where there is an update, so it may be further off.
    biased = [names[k] for k in np.flatnonzero((bias[-1] > 1) | (bias[0] > 2)).tolist()]
    text = f"{problem}, which matters for {quote(biased)}. {_LARGER_STRATA}"
    return [Note(text, "small_strata", biased, serious=True)] if biased else []


def _stratum_bias(solution: Solution, variances: Floats) -> tuple[Floats, str]:
    """The relative bias, by estimator and term, and a sentence that says so.

    The update removes the sample's bias only as far as it removes the sample's variance.
    """
    layout, (of_sample, least) = solution.layout, thresholds.STRATUM_BIAS
    if not solution.n_terms or layout.n_strata < thresholds.MANY_STRATA:
        return np.zeros_like(variances), ""
    size, part = _typical_stratum_size(layout, solution.weights), "baseline"
    inflation = (
        np.clip(of_sample * np.nan_to_num(variances / variances[0], nan=1), least, of_sample) / size
    )
    if isinstance(solution, PartialSolution):  # it is unbiased if a stratum's weights are equal
        inflation, part = inflation * _unequal_weights(solution), "weighted comparison"
    return inflation, (
        f"Each of the {layout.n_strata:,} strata has its own {part}, which rests on about "
        f"{size:.0f} subjects in the fit. That biases the coefficients, mostly away from zero, by "
        f"about {inflation[0, 0]:.0%}"
        + (f" for IPW and up to {inflation[-1].max():.0%} for the update" * (len(inflation) > 1))
    )


def tie_notes(
    solution: Solution, names: Sequence[str], table: Floats, was_stated: bool
) -> list[Note]:
    """On the partial likelihood, where many of a stratum's subjects have the event at one time."""
    if not isinstance(solution, PartialSolution) or solution.is_conditional:
        return []
    layout, (coefficients, se) = solution.layout, table[:, -1]
    if (
        solution.partial.sets.efron.any()
        and np.ptp(layout.outcomes.last_seen) == 0
        and not was_stated
    ):
        text = (
            "Every row has the same time. The strata were read as parts of a cohort, which gives "
            "hazard ratios. If they are matched sets, these ratios are too near 1: write case ~ X "
            '+ strata(set). For a cohort, likelihood="partial" turns this note off.'
        )
        return [Note(text, "one_time", serious=True)]
    lost = solution.partial.lost_to_ties(solution.weights)
    biased = list(compress(names, np.abs(coefficients) * lost / se > thresholds.MATERIAL_SHIFT))
    text = (
        f"Many events are tied within small strata. Efron's rule then shrinks the coefficients by "
        f"about {lost:.0%}, which matters for {quote(biased)}. Use finer times, or larger strata. "
        "For matched sets, write case ~ X + strata(set)."
    )
    return [Note(text, "ties_in_strata", biased, serious=True)] if biased else []


def _unequal_weights(solution: Solution) -> float:
    """1 less a case's weight over the usual weight in its stratum: 1 - q_s for a subcohort."""
    layout, of_each = solution.layout, weights_of_subjects(solution)
    usual = group_means(of_each[:, None], layout.stratum, solution.weights)[layout.stratum, 0]
    cases = layout.outcomes.is_event
    return abs(1 - float(np.average((of_each / usual)[cases], weights=solution.weights[cases])))


def _typical_stratum_size(layout: Layout, weights: Floats) -> float:
    """Kish's effective number of subjects, as a harmonic mean over the cases."""
    of_each = weights if layout.outcomes.counts is None else weights / layout.outcomes.counts
    total, squares, events = (
        np.bincount(layout.stratum, values, layout.n_strata)
        for values in (weights, weights * of_each, weights * layout.outcomes.is_event)
    )
    return float(events.sum() / (events @ (squares / total**2)))


def baseline_notes(
    solution: Solution,
    names: Sequence[str],
    se: Floats | None,
    was_stated: bool,
    is_only: bool = True,
) -> list[Note]:
    """With no `se`, the coefficients are of no interest, and only the risks are compared.

    `is_only` says that the model has no other transition.
    """
    comparison, label = compare_with_flexible(solution), solution.layout.basis.label
    if comparison is None:
        return []
    if names and len(by_shape := np.flatnonzero(comparison.unidentified)):
        cause = "the groups were examined at different times, or when nearly all intervals overlap"
        if (n_cases := solution.layout.outcomes.n_events) < thresholds.FEW_SUBJECTS:
            cause = f"a fit has few cases, and this one has {n_cases}"
        text = (
            f"The data hardly identify {_quote(names, by_shape)}: the estimate comes mostly from "
            f"the shape assumed for the baseline, {label}, and its interval may be too narrow. "
            f"This happens when {cause}. Do not report it."
        )
        return [
            Note(text, "hardly_identified", compress(names, comparison.unidentified), serious=True)
        ]
    changes = []
    shifts = np.zeros(0) if se is None else np.nan_to_num(np.abs(comparison.shift) / se)
    if len(moved := np.flatnonzero(shifts > thresholds.MATERIAL_SHIFT)):
        changes.append(f"{_quote(names, moved)} by up to {shifts.max():.1f} standard errors")
    outright, share = thresholds.MATERIAL_RISK
    if comparison.risk_shift > np.clip(share * comparison.largest_risk, _NO_RISK, outright):
        changes.append(f"a typical subject's risk by up to {comparison.risk_shift:.2g}")
    if comparison.p_value >= thresholds.POOR_BASELINE_P or not changes:
        return []
    cure = "Give a richer baseline, such as Spline(df=20)"
    cure += ", and check it with goodness_of_fit()." if is_only else "."
    if was_stated:
        cure = "Leave baseline= out, or give a richer one."
    elif solution.layout.n_strata >= thresholds.MANY_STRATA:
        cure = "So many strata allow no richer one. Merge them, or leave strata() out."
    text = (
        f"The baseline, {label}, fits badly: a more flexible one fits better (p = "
        f"{comparison.p_value:.1g}), and moves {', and '.join(changes)}. {cure}"
    )
    return [Note(text, "poor_baseline", serious=True)]


def early_hazard_notes(
    solution: Solution, outcomes: Outcomes, covariates: Covariates, names: Sequence[str], se: Floats
) -> list[Note]:
    """For a stated baseline. A chosen one is continued to time 0 where that matters."""
    if solution.layout.basis.knots[0] == 0 or not early_changes(outcomes, covariates).any():
        return []
    p_value, shift = compare_from_origin(solution)
    shifts = np.nan_to_num(np.abs(shift) / se)
    moved = [n for n, by in zip(names, shifts, strict=True) if by > thresholds.MATERIAL_SHIFT]
    if not (moved and p_value < thresholds.EARLY_SHAPE_P):
        return []
    text = (
        f"The baseline, {solution.layout.basis.label}, takes the hazard as constant before the "
        f"first visit, where covariates change. A hazard that varies there fits better (p = "
        f"{p_value:.1g}), and moves {quote(moved)} by up to {shifts.max():.1f} standard errors. "
        "Leave baseline= out."
    )
    return [Note(text, "early_hazard", moved, serious=True)]


def _quote(names: Sequence[str], positions: Floats) -> str:
    return quote(names[k] for k in positions)
