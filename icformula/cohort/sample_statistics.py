"""Notes on terms whose unit, origin or cut points come from a sample that is rich in cases."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from icformula.design.sampling import Sampling
from icformula.errors import quote
from icformula.formula.execution import learnt_by
from icformula.formula.expression import parse_expression
from icformula.formula.rowwise import is_plainly_rowwise, reads_other_rows
from icformula.formula.terms import Factor, Terms
from icformula.formula.variables import prepare_variables
from icformula.notes import Note
from icformula.tables.table import Table

# The arguments with which each transform is told to learn a mean, and an SD.
_SWITCHES = {"scale": ("center", "scale"), "standardize": ("center", "rescale"), "center": ()}


def sample_statistic_notes(
    terms: Terms,
    table: Table,
    sampling: Sampling,
    context: Mapping[str, Any],
    state: Mapping[str, Any],
) -> list[Note]:
    """The target's terms see only the sampled rows, and see them without their weights."""
    if np.ptp(sampling.row_weights[sampling.sampled_rows]) == 0:
        return []
    interacting = {factor for term in terms.terms if len(term) > 1 for factor in term}
    scaled, others = [], []
    for factor in (factor for factor in terms.factors() if factor.method == "python"):
        learnt = _learnt_statistics(factor, context)
        # Centring a term that stands by itself only moves the baseline.
        centre_matters = factor in interacting or not factor.text.startswith(tuple(_SWITCHES))
        if "sd" in learnt:
            scaled.append(factor.text)
        elif (learnt and centre_matters) or _reads_other_rows(
            factor, terms, table, sampling, context, state
        ):
            others.append(factor.text)

    notes = []
    if scaled:
        notes.append(
            f"In {quote(scaled)}, the standard deviation is that of the unweighted sample, which "
            "is not the cohort's when cases are oversampled. For an effect per standard deviation "
            "of the cohort, write per_sd(x)."
        )
    if others:
        notes.append(
            f"In {quote(others)}, any mean, quantile or rank is that of the unweighted sample, "
            "which is not the cohort's when cases are oversampled. To use the cohort's, write "
            "per_sd(x) or quantiles(x, 4), or give it as a number."
        )
    return [Note(text, "sample_statistic") for text in notes]


def tied_quantile_notes(terms: Terms, learnt: Mapping[str, Any]) -> list[Note]:
    notes = []
    for factor in (factor for factor in terms.factors() if factor.method == "python"):
        groups = learnt_by("quantiles", factor.text, learnt)
        if groups and len(groups["levels"]) < groups["n"]:
            notes.append(
                f"In '{factor}', tied values allow only {len(groups['levels'])} groups, of unequal "
                f"size: {quote(groups['levels'])}.{_why_tied(factor)}"
            )
        elif groups and "shares" in groups:
            notes.append(f"In '{factor}', {unequal_groups(factor, groups)}")
    return [Note(text, "tied_quantiles") for text in notes]


def unequal_groups(factor: Factor, groups: Mapping[str, Any]) -> str:
    shares = ", ".join(f"{share:.0%}" for share in groups["shares"])
    return f"tied values make the groups unequal, with {shares} of the subjects.{_why_tied(factor)}"


def _why_tied(factor: Factor) -> str:
    if "detected(" not in factor.text:
        return ""
    shifted = ", after the batches' shifts," * ("batch_adjusted(" in factor.text)
    return f" Values under the highest detection limit{shifted} are tied."


def _learnt_statistics(factor: Factor, context: Mapping[str, Any]) -> set[str]:
    """Which of "mean" and "sd" the built-in transforms in a factor take from the data."""
    learnt = set()
    for call in parse_expression(factor.text).calls():
        function = ast.unparse(call.func)
        if function not in _SWITCHES or function in context:
            continue
        if function == "center":
            learnt.add("mean")
        given = dict(zip(_SWITCHES[function], call.args[1:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
        for statistic, switch in zip(("mean", "sd"), _SWITCHES[function], strict=False):
            if switch not in given or ast.unparse(given[switch]) in ("TRUE", "True"):
                learnt.add(statistic)
    return learnt


def _reads_other_rows(
    factor: Factor,
    terms: Terms,
    table: Table,
    sampling: Sampling,
    context: Mapping[str, Any],
    state: Mapping[str, Any],
) -> bool:
    if is_plainly_rowwise(factor, table.names, context):
        return False
    names = [name for name in factor.values() if name in table.names]
    sample, _ = prepare_variables(
        table, names, sampling.sampled_rows, terms.declared_factors(), names, terms.may_be_codes()
    )
    return reads_other_rows(factor, sample, context, dict(state))
