"""Whether the baselines let the data speak: the order of events, small strata, and a poor fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from icformula.arrays import Floats
from icformula.engine.adequacy import compare_with_flexible
from icformula.engine.fitting import PartialSolution, Solution
from icformula.engine.layout import Layout
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, quote
from icformula.formula.encoding import ModelMatrix

_SURE = 1e-4  # the p-value at which a flexible baseline surely fits better
_MATERIAL_SHIFT = 0.25  # in standard errors
_MATERIAL_RISK = 0.01, 0.05  # a change in a risk: outright, or as a share of the largest risk
_LITTLE_INFORMATION = 0.25
_MANY_STRATA = 5
_TOO_SMALL = 8  # subjects in a stratum


def refuse_unordered(outcomes: Outcomes, matrix: ModelMatrix) -> None:
    """Whatever its baseline, a model learns its coefficients only from who outlasted whom."""
    covariates = matrix.covariates
    own = outcomes[covariates.rows]
    first_event = np.full(covariates.n_strata, np.inf)
    np.minimum.at(first_event, covariates.stratum, own.right)
    outlasts = (own.left >= first_event[covariates.stratum]) & (
        own.right > first_event[covariates.stratum]
    )
    if matrix.names and not outlasts.any():
        where = f"all hold ({own.left.max():g}, {own.right.min():g}]"
        raise DataError(
            "The data do not identify the coefficients: nobody is known to have outlasted a case, "
            f"since the intervals {where if covariates.n_strata == 1 else 'overlap in each stratum'}"
            ". Any effect fits them perfectly. Check that a right-censored row's left end is its "
            "last event-free visit, and not its first."
        )


def small_strata_cautions(solution: Solution, names: Sequence[str], table: Floats) -> list[str]:
    """A baseline that is fitted to m subjects inflates the coefficients by about 1 / m."""
    layout = solution.layout
    if not names or layout.n_strata < _MANY_STRATA or isinstance(solution, PartialSolution):
        return []
    size = _typical_stratum_size(layout, solution.weights)
    problem = (
        f"Each of the {layout.n_strata} strata has its own baseline, which rests on about "
        f"{size:.0f} subjects in the fit. That biases the coefficients away from zero"
    )
    cure = (
        "Merge strata, or leave strata() out. Only proportional hazards with recorded event times, "
        "as in Surv(time, event), can have strata of any size."
    )
    if size < _TOO_SMALL:
        raise DataError(f"{problem}, by {1 / size:.0%} or more; the limit is {_TOO_SMALL}. {cure}")
    biased = np.flatnonzero(np.abs(table[0]) / size > _MATERIAL_SHIFT * table[1])
    if len(biased) == 0:
        return []
    return [f"{problem} by about {1 / size:.0%}, which matters for {_quote(names, biased)}. {cure}"]


def _typical_stratum_size(layout: Layout, weights: Floats) -> float:
    """Kish's effective number of subjects, as a harmonic mean over the cases."""
    total, squares, events = (
        np.bincount(layout.stratum, values, layout.n_strata)
        for values in (weights, weights**2, weights * layout.outcomes.is_event)
    )
    return float(events.sum() / (events @ (squares / total**2)))


def baseline_cautions(solution: Solution, names: Sequence[str], se: Floats) -> list[str]:
    comparison, label = compare_with_flexible(solution), solution.layout.basis.label
    if comparison is None:
        return []
    if len(guessed := np.flatnonzero(comparison.information_kept < _LITTLE_INFORMATION)):
        return [
            f"The data hardly identify {_quote(names, guessed)}: the estimate comes mostly from the "
            f"shape assumed for the baseline, {label}, and its interval is too narrow. This "
            "happens when the groups were examined at different times, or when nearly all "
            "intervals overlap. Do not report it."
        ]
    changes = []
    shifts = np.nan_to_num(np.abs(comparison.shift) / se)
    if len(moved := np.flatnonzero(shifts > _MATERIAL_SHIFT)):
        changes.append(f"{_quote(names, moved)} by up to {shifts.max():.1f} standard errors")
    outright, share = _MATERIAL_RISK
    if comparison.risk_shift > min(outright, share * comparison.largest_risk):
        changes.append(f"a typical subject's risk by up to {comparison.risk_shift:.2g}")
    if comparison.p_value >= _SURE or not changes:
        return []
    return [
        f"The baseline, {label}, fits badly: a more flexible one fits better (p = "
        f"{comparison.p_value:.1g}), and moves {', and '.join(changes)}. Leave baseline= out, or "
        "give a richer one, such as Spline(df=20), and compare with goodness_of_fit()."
    ]


def _quote(names: Sequence[str], positions: Floats) -> str:
    return quote(names[k] for k in positions)
