"""Checks that involve the baselines: the order of events, small strata, and a poor fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from icformula.engine.adequacy import compare_with_flexible
from icformula.engine.covariates import Covariates
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.engine.solution import PartialSolution, Solution
from icformula.errors import DataError, quote
from icformula.inference.support import FEW
from icformula.utils.arrays import Floats

THEN_CHECK = ", and check it with goodness_of_fit()"

_SURE = 1e-4  # the p-value at which a flexible baseline surely fits better
_MATERIAL_SHIFT = 0.25  # in standard errors
_MATERIAL_RISK = 0.01, 0.05  # a change in a risk: outright, or as a share of the largest risk
_NO_RISK = 1e-6
_MANY_STRATA = 5
# By simulation, strata of m subjects inflate a coefficient by 1.3 / m. The update removes the part
# that comes from sampling, which leaves about 0.35 / m.
_INFLATION = 1.3, 0.35
_WORST_INFLATION = 0.15


def check_order(outcomes: Outcomes, covariates: Covariates, names: Sequence[str]) -> list[str]:
    """Refuse, or note, data in which few subjects are known to have outlasted a case.

    With a free baseline, the order of the events is the only information on the coefficients.
    """
    own, stratum = outcomes[covariates.rows], covariates.stratum
    first_event, last_event_free = np.full((2, covariates.n_strata), [[np.inf], [0]])
    np.minimum.at(first_event, stratum, own.right)
    np.maximum.at(last_event_free, stratum, own.left)
    n_outlasting = own.count(
        (own.left >= first_event[stratum]) & (own.right > first_event[stratum])
    )
    n_outlasted = own.count(own.right <= last_event_free[stratum])
    if not names or min(n_outlasting, n_outlasted) >= min(FEW, own.n_events / 2):
        return []
    if n_outlasting == 0:
        overlap = f"all hold ({own.left.max():g}, {own.right.min():g}]"
        overlap = overlap if covariates.n_strata == 1 else "overlap within each stratum"
        raise DataError(
            "The data do not identify the coefficients: nobody is known to have outlasted a case, "
            f"since the intervals {overlap}. Any effect fits them perfectly. Check that a "
            "right-censored row's left end is its last event-free visit, and not its first."
        )
    return [
        f"The data hardly identify {quote(names)}, since nearly all intervals overlap: only "
        f"{n_outlasting:,} rows are known to have outlasted a case, and only {n_outlasted:,} cases "
        "to have been outlasted. Do not report the estimates."
    ]


def small_strata_cautions(solution: Solution, names: Sequence[str], table: Floats) -> list[str]:
    """`table` holds the coefficients and then their standard errors, by estimator."""
    layout = solution.layout
    if not names or layout.n_strata < _MANY_STRATA or isinstance(solution, PartialSolution):
        return []
    size, (coefficients, se) = _typical_stratum_size(layout, solution.weights), table
    inflation = np.array(_INFLATION[: len(se)]) / size
    problem = (
        f"Each of the {layout.n_strata} strata has its own baseline, which rests on about "
        f"{size:.0f} subjects in the fit. That biases the coefficients away from zero, by about "
        f"{inflation[0]:.0%}" + (f" for IPW and {inflation[-1]:.0%} for the update" * (len(se) > 1))
    )
    cure = (
        "Merge strata, or leave strata() out. Only proportional hazards with recorded event times, "
        "as in Surv(time, event), can have strata of any size."
    )
    if inflation[-1] > _WORST_INFLATION:
        raise DataError(f"{problem}; the limit is {_WORST_INFLATION:.0%}. {cure}")
    bias = np.abs(coefficients) * inflation[:, None] / se
    # IPW is not what is reported where there is an update, so it may be further off.
    biased = np.flatnonzero((bias[-1] > _MATERIAL_SHIFT) | (bias[0] > 2 * _MATERIAL_SHIFT))
    return [f"{problem}, which matters for {_quote(names, biased)}. {cure}"] if len(biased) else []


def _typical_stratum_size(layout: Layout, weights: Floats) -> float:
    """Kish's effective number of subjects, as a harmonic mean over the cases."""
    of_each = weights if layout.outcomes.counts is None else weights / layout.outcomes.counts
    total, squares, events = (
        np.bincount(layout.stratum, values, layout.n_strata)
        for values in (weights, weights * of_each, weights * layout.outcomes.is_event)
    )
    return float(events.sum() / (events @ (squares / total**2)))


def baseline_cautions(
    solution: Solution, names: Sequence[str], se: Floats | None, was_stated: bool
) -> list[str]:
    """With no `se`, the coefficients are of no interest, and only the risks are compared."""
    comparison, label = compare_with_flexible(solution), solution.layout.basis.label
    if comparison is None:
        return []
    if names and len(by_shape := np.flatnonzero(comparison.unidentified)):
        return [
            f"The data hardly identify {_quote(names, by_shape)}: the estimate comes mostly from "
            f"the shape assumed for the baseline, {label}, and its interval may be too narrow. "
            "This happens when the groups were examined at different times, or when nearly all "
            "intervals overlap. Do not report it."
        ]
    changes = []
    shifts = np.zeros(0) if se is None else np.nan_to_num(np.abs(comparison.shift) / se)
    if len(moved := np.flatnonzero(shifts > _MATERIAL_SHIFT)):
        changes.append(f"{_quote(names, moved)} by up to {shifts.max():.1f} standard errors")
    outright, share = _MATERIAL_RISK
    if comparison.risk_shift > np.clip(share * comparison.largest_risk, _NO_RISK, outright):
        changes.append(f"a typical subject's risk by up to {comparison.risk_shift:.2g}")
    if comparison.p_value >= _SURE or not changes:
        return []
    cure = f"Give a richer baseline, such as Spline(df=20){THEN_CHECK}."
    if was_stated:
        cure = "Leave baseline= out, or give a richer one."
    elif solution.layout.n_strata >= _MANY_STRATA:
        cure = "So many strata allow no richer one. Merge them, or leave strata() out."
    return [
        f"The baseline, {label}, fits badly: a more flexible one fits better (p = "
        f"{comparison.p_value:.1g}), and moves {', and '.join(changes)}. {cure}"
    ]


def _quote(names: Sequence[str], positions: Floats) -> str:
    return quote(names[k] for k in positions)
