"""A laboratory's columns in a cohort: reading them once the design has said who was assayed."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.cohort.suspect_values import find_suspect
from icformula.design.designs import Design
from icformula.errors import DesignError, name_rows
from icformula.formula.assay_calls import DETECTED, AssayCall, assay_calls
from icformula.formula.assay_columns import detected_columns, read_assay
from icformula.formula.assay_terms import AS_MEASURED
from icformula.formula.execution import run_assay
from icformula.formula.expression import parse_expression
from icformula.formula.scope import reporting_failure
from icformula.formula.terms import Factor
from icformula.formula.variables import prepare_variables
from icformula.notes import Note
from icformula.utils.arrays import Floats, Ints, Mask


def refuse_unmarked_sample(factors: Iterable[Factor], design: Design | None) -> None:
    """Otherwise the design would take those who are below the limit as not sampled."""
    is_marked = getattr(design, "sampled", None) or (
        getattr(design, "subcohort", None) and getattr(design, "q_c", None) == 1
    )
    for call in () if design is None or is_marked else assay_calls(factors, DETECTED):
        if call.takes_blanks:
            raise DesignError(
                f"In '{call.text}', a blank means below the limit, so blanks cannot also show who "
                "was not sampled. Mark those who were assayed in a column, and name it in the "
                "design's sampled=."
            )


def with_assays_read(cohort: Cohort, factors: Iterable[Factor], skip: Collection[str]) -> Cohort:
    """With numbers in each column that detected() reads, and the limit for those below it."""
    frame, table, plan = cohort.frame, cohort.table, cohort.plan
    outside, expensive, notes = plan.sampling.row_weights == 0, list(plan.expensive), []
    for name, call in detected_columns(factors, table.names, cohort.context).items():
        if name in skip or name in cohort.changing:
            continue
        # With many blanks in the sample too, the design may have taken it for a cheap variable.
        if call.takes_blanks and 2 * table.missing(name)[outside].sum() > outside.sum():
            expensive += [name] * (name not in expensive)
        rows = np.flatnonzero(~outside if name in expensive else outside | True)
        used = list(dict.fromkeys(n for n in call.code.values(call.node) if n in table.names))
        given, values = np.full((2, len(frame)), np.nan)
        given[rows], values[rows] = read_assay(call, frame[used].iloc[rows], cohort.context)
        notes += code_notes(name, given, values, table.labels)
        notes += _blank_notes(cohort, name) if call.takes_blanks and cohort.design is None else []
        frame = frame.assign(**{name: values})
    if frame is cohort.frame:
        return cohort
    plan = replace(plan, expensive=expensive, notes=[*plan.notes, *notes])
    reading = replace(cohort.reading, expensive=tuple(expensive))
    return replace(cohort, frame=frame, plan=plan, reading=reading)


def code_notes(name: str, given: Floats, values: Floats, labels: pd.Index) -> list[Note]:
    """A code such as -999 is under any limit, and no later check would see it."""
    suspect = find_suspect(name, given)
    if not (suspect and suspect.is_code and (rows := suspect.rows & (given < values)).any()):
        return []
    text = (
        f"'{name}' is {given[rows].min():g} in {name_rows(rows, labels)}, which counts as below "
        "the detection limit. If it is a code for a lost assay, make it missing. If it does mean "
        "below the limit, put the limit in its place."
    )
    return [Note(text, "suspect_value", serious=True)]


def _blank_notes(cohort: Cohort, name: str) -> list[Note]:
    """With the design forgotten, everyone outside the sample would count as below the limit."""
    population, known = cohort.population, ~cohort.table.missing(name)
    weights = population.weights(from_sample=False)
    (non_cases, cases), (share, ratio) = population.known_shares(weights, known), thresholds.BLANKS
    if cases < max(share, ratio * non_cases) or not population.differs_by_status(weights, known):
        return []
    text = (
        f"'{name}' is blank for {1 - non_cases:.0%} of the non-cases, but {1 - cases:.0%} of the "
        "cases. If only a sample was assayed, this fit is badly biased: pass its design, such as "
        "CaseCohort(subcohort=). If everyone was, put the limit in place of the blanks."
    )
    return [Note(text, "unmeasured_code", serious=True)]


def calls_on(cohort: Cohort, name: str, function: str | None = None) -> list[AssayCall]:
    """The target's calls of detected() and batch_adjusted() on a variable, from the innermost."""
    calls = assay_calls(cohort.formula.target.factors(), function)
    found = (call for call in calls if call.variables == [name])
    return sorted(found, key=lambda call: len(call.text))


def assayed(cohort: Cohort, code: str, rows: Ints) -> tuple[Floats, Mask]:
    """The values of some code in these rows, and whether each is below its own detection limit."""
    parsed, factor = parse_expression(code), Factor(code, "python")
    names = [name for name in parsed.values() if name in cohort.table.names]
    table, _ = prepare_variables(cohort.table, names, rows, (), names, parsed.matched_names())
    context = {**cohort.context, **cohort.population.wells(rows), AS_MEASURED: True}
    with reporting_failure(factor):
        return run_assay(code, table, context, copy.deepcopy(dict(cohort.learnt)))
