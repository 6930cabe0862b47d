"""The user's table before its assays: what is expensive, who is in it, and any first wave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import combinations
from icformula.allocation.budget import Budget
from icformula.allocation.result import AVAILABLE, PROBABILITY, SAMPLED, Subjects
from icformula.cohort.arguments import aligned
from icformula.cohort.cohort import Cohort
from icformula.cohort.times import rough_times
from icformula.design.roster import Roster
from icformula.design.two_phase import TwoPhase
from icformula.errors import (
    ArgumentError,
    DataError,
    DesignError,
    FormulaError,
    name_rows,
    quote,
    suggest,
)
from icformula.estimation.request import Request
from icformula.formula.parse import Formula
from icformula.formula.scope import borrow, read
from icformula.tables.columns import as_indicator, as_numbers, get_column
from icformula.tables.table import Table

_EVERYONE = "(everyone)"


def has_first_wave(frame: pd.DataFrame) -> bool:
    return SAMPLED in frame and PROBABILITY in frame


def with_availability(frame: pd.DataFrame, available: Any) -> tuple[pd.DataFrame, str | None]:
    """The table, and its column of those who have a specimen."""
    if available is None and has_first_wave(frame) and AVAILABLE in frame:
        available = AVAILABLE  # as draw() wrote it
    if available is not None and not isinstance(available, str):
        marked = _indicator("available", available, frame)
        frame, available = frame.assign(**{AVAILABLE: marked}), AVAILABLE
    if has_first_wave(frame):
        unreached = as_numbers(get_column(frame, PROBABILITY)) == 0
        if available is not None:
            unreached &= as_indicator(get_column(frame, available)) != 0
        if unreached.any():
            raise DesignError(
                f"'{PROBABILITY}' is 0 in {name_rows(unreached, frame.index)}, so the first wave "
                "stands for none of them. If they have no specimen, say so in available=. If that "
                "wave was drawn from only a part of the cohort, plan afresh: mark its subjects in "
                f"include=, and drop '{SAMPLED}', '{PROBABILITY}' and the assays."
            )
    return frame, available


def read_cohort(
    request: Request,
    text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    named: Sequence[str],
    expensive: Sequence[str],
    available: str | None,
) -> tuple[Cohort, TwoPhase]:
    """The cohort, and the design that it will have. `named` are the variables of the effects.

    Before a first wave, the cohort counts as wholly sampled, with the expensive variables empty.
    """
    frame = frame.assign(**{name: np.nan for name in [*named, *expensive] if name not in frame})
    design = TwoPhase(SAMPLED, prob=PROBABILITY, available=available)
    parsed = replace(request, design=design).parse(text, frame, task=combinations.ALLOCATE)
    used = {name for factor in parsed.factors() for name in factor.values()}
    if clashing := used & {SAMPLED, PROBABILITY}:
        raise DataError(f"The model uses {quote(clashing)}, which draw() writes. Rename it.")
    variables = list(dict.fromkeys(n for f in parsed.target.factors() for n in f.values()))
    for name in (name for name in [*named, *expensive] if name not in variables):
        raise ArgumentError(f"'{name}' is not in the target model. {suggest(name, variables)}")

    table = Table(frame)
    expensive = (
        list(dict.fromkeys([*expensive, *parsed.replaced]))
        if expensive
        else _expensive(parsed, table, named)
    )
    design = replace(design, expensive=expensive)
    if parsed.subset and set(expensive) & set(parsed.subset.values()):
        combinations.refuse_combinations({combinations.ALLOCATE, combinations.SUBSET_IN_SAMPLE})
    if request.rows.history and set(expensive) & set(request.rows.history.variables):
        combinations.refuse_combinations({combinations.ALLOCATE, combinations.EXPENSIVE_CHANGES})
    _refuse_unclear_waves(table, expensive)
    parsed = replace(parsed, latent=None)  # the plan is for the update
    if has_first_wave(frame):
        cohort = replace(request, design=design).cohort(parsed, frame, scope)
        if cohort.plan.no_update:
            raise DesignError(f"No wave can follow this one: {cohort.plan.no_update}.")
        return cohort, design
    everyone = replace(request, design=TwoPhase(_EVERYONE, prob=_EVERYONE, expensive=expensive))
    frame = frame.assign(**{_EVERYONE: 1})
    # aux(X ~ ...) has nothing to learn from yet, so its names are only checked.
    borrow(parsed.factors(), request.rows.attach(parsed, frame), scope)
    for predicted in parsed.predicted:
        if on_right := predicted.terms.without(predicted.from_dot).variables(expensive):
            raise FormulaError(
                f"After its ~, aux({predicted.variable} ~ ...) takes only cheap covariates, but "
                f"{quote(on_right)} is expensive. Take it out of the right side."
            )
    unlearnt = replace(parsed, working=tuple(replace(p, predicted=()) for p in parsed.working))
    cohort = everyone.cohort(unlearnt, frame, scope, expensive=expensive)
    return replace(cohort, formula=parsed), design


def read_budget(
    cohort: Cohort, frame: pd.DataFrame, include: Any, available: str | None, floor: float | None
) -> tuple[Subjects, Budget]:
    """For the whole table, with any rows that the model leaves out."""
    formula, whole = cohort.formula, cohort.whole_frame
    naming = formula.by_row.get(
        "id", formula.cluster if cohort.reading.clusters == "subjects" else None
    )
    subject, ids = np.arange(len(frame)), frame.index
    if naming is not None:
        subject, ids = pd.factorize(read(naming, whole, cohort.context))
        ids = ids.rename(naming.text)
    outcomes = cohort.outcomes
    if cohort.kept is not None:
        outcomes = rough_times(formula, whole, cohort.context, None, True, False)
    if isinstance(include, str):
        get_column(frame, include)
    elif include is not None:
        whole, include = whole.assign(include=_indicator("include", include, frame)), "include"
    roster = Roster(Table(whole), subject, outcomes.is_event, (), ())

    nobody = np.zeros(len(roster), dtype=bool)
    measured, earlier = nobody, np.zeros(len(roster))
    if has_first_wave(frame):
        measured, earlier = roster.indicator(SAMPLED), roster.numbers(PROBABILITY)
    has_specimen = ~nobody if available is None else roster.indicator(available) | measured
    included = nobody if include is None else roster.indicator(include)
    if (impossible := has_specimen & ~measured & ~((earlier >= 0) & (earlier < 1))).any():
        raise DesignError(
            f"'{PROBABILITY}' must be each subject's chance in the first wave, but is missing or "
            f"not below 1 for the unsampled in {roster.name(impossible)}. Correct it. If an assay "
            "was lost, keep it as sampled, and mark it as false in available=."
        )
    if (lacking := included & ~has_specimen).any():
        raise DesignError(
            f"include= has subjects without a specimen, in {roster.name(lacking)}. Leave them out "
            "of it."
        )
    for status, who in [(roster.is_case, "case"), (~roster.is_case, "non-case")]:
        if status.any() and not has_specimen[status].any():
            raise DesignError(f"No {who} has a specimen. In available=, true means having one.")
    budget = Budget(roster.is_case, included, has_specimen, measured, np.nan_to_num(earlier), floor)
    return Subjects(frame.copy(), subject, ids), budget


def _expensive(formula: Formula, table: Table, named: Sequence[str]) -> list[str]:
    """Those that are replaced, or mostly missing. Failing that, all that the effects name."""
    candidates, outside = named, np.ones(len(table), dtype=bool)
    if has_first_wave(table.frame):
        candidates = formula.target.variables(table.names)
        outside = as_indicator(table.column(SAMPLED)) != 1
    empty = [n for n in candidates if 2 * table.missing(n)[outside].sum() > outside.sum()]
    if not (found := list(dict.fromkeys([*formula.replaced, *empty])) or list(named)):
        raise ArgumentError("Name the variable to be assayed, in effect= or expensive=.")
    return found


def _refuse_unclear_waves(table: Table, expensive: Sequence[str]) -> None:
    for name in expensive:
        missing = table.missing(name)
        if has_first_wave(table.frame) and missing.all():
            raise DataError(
                f"The columns '{SAMPLED}' and '{PROBABILITY}' show a first wave, but '{name}' has "
                "no values. Add its assays, or drop those columns to start again."
            )
        if not has_first_wave(table.frame) and missing.any() and not missing.all():
            raise DataError(
                f"'{name}' is already measured in {name_rows(~missing, table.labels)}. To build on "
                f"them as a first wave, add the columns '{SAMPLED}' and '{PROBABILITY}', with "
                "everyone's chance of having been sampled. If that is unknown, drop the assays, "
                f"and mark those subjects in include=, by a column that is not called '{SAMPLED}'."
            )


def _indicator(name: str, values: Any, frame: pd.DataFrame) -> Any:
    """A value for each row, as True or False."""
    marked = aligned(name, values, frame)
    if (missing := np.isnan(marked)).any():
        raise DataError(f"{name}= is missing in {name_rows(missing, frame.index)}. Fill it in.")
    return marked == 1
