"""The term in cohort_table's by=, and each row's level of it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.sample_statistics import sample_statistic_notes, tied_quantile_notes
from icformula.errors import ArgumentError, DataError, warn
from icformula.formula.assay_calls import assay_calls
from icformula.formula.scope import borrow, evaluate
from icformula.formula.syntax import from_r
from icformula.formula.terms import Factor, Terms, parse_terms
from icformula.formula.variables import prepare_variables
from icformula.utils.arrays import Ints, Mask

_MOST_COLUMNS = 12


class Levels(NamedTuple):
    codes: Ints  # of each row, or -1
    levels: list[Any]
    state: Mapping[str, Any]  # with any cut points
    needs_sample: bool  # the model made these groups from the sample's own mean or quantiles


def exposure_term(cohort: Cohort, by: Any) -> Factor:
    names, terms = cohort.table.names, Terms()
    if isinstance(by, str):
        terms = Terms(((Factor(by, "lookup"),),)) if by in names else parse_terms(from_r(by, names))
    if len(factors := terms.factors()) != 1 or not terms.terms or terms.breaks:
        raise ArgumentError(
            f"by is one column or one term, as in 'sex' or 'quantiles(hdl, 5)', not {by!r}. To "
            "cross two columns, make a column of their combinations."
        )
    borrow(factors, cohort.frame, cohort.context)  # refuses a name that means nothing
    if not terms.variables(names):
        raise ArgumentError(f"by={by!r} uses no column of the data.")
    if cohort.design is not None and set(cohort.design.sampling_columns()) & set(
        factors[0].values()
    ):
        raise ArgumentError(
            f"by={by!r} is part of the design, so the weights would be wrong for its levels. Leave "
            "by= out, to compare the subcohort with the cohort."
        )
    in_model = {call.text for call in assay_calls(cohort.formula.target.factors())}
    for call in (call for call in assay_calls(factors) if call.text not in in_model):
        raise ArgumentError(f"by= takes '{call.text}' only if the model's formula has it too.")
    return factors[0]


def exposure_levels(cohort: Cohort, factor: Factor, known: Mask) -> Levels:
    """`known` marks the rows that have the term's variables."""
    terms, context = Terms(((factor,),)), cohort.context
    names, state = terms.variables(cohort.table.names), copy.deepcopy(dict(cohort.learnt))
    in_model = factor in cohort.formula.target.factors()
    if not in_model:
        state = cohort.population.learn([factor], context) | state
    notes, needs_sample = tied_quantile_notes(terms, state), False
    if in_model or cohort.population.needs_weights(names):
        found = sample_statistic_notes(terms, cohort.table, cohort.plan.sampling, context, state)
        notes, needs_sample = notes + found, bool(found)
    for note in notes:
        warn(note)

    rows = np.flatnonzero(known)
    rows = np.intersect1d(rows, cohort.target_rows) if needs_sample else rows
    declared = names if factor.method == "lookup" else terms.declared_factors()
    kinds = declared, terms.may_be_dates(), terms.may_be_codes()
    table, _ = prepare_variables(cohort.table, names, rows, *kinds)
    codes = np.full(len(known), -1)
    codes[rows], levels = pd.factorize(evaluate(factor, table, context, state), sort=True)
    if not 0 < len(levels) <= _MOST_COLUMNS:
        raise DataError(
            f"by='{factor.text}' has {len(levels):,} levels; a table takes 1 to {_MOST_COLUMNS}. "
            f"Merge them, or group a measurement, as in quantiles({names[0]}, 5)."
        )
    return Levels(codes, levels.tolist(), state, needs_sample)
