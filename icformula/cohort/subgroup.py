"""subset=: which rows are in a subgroup, and whether that is known outside the sample.

The design is always applied to the whole cohort first. A subgroup that is known for everyone then
keeps its own rows, with those weights. One that is defined by an expensive variable restricts the
target model only, and the working models stay on the whole cohort. That is valid for any subgroup,
since a working model need not be true, so it is also the choice when the data cannot tell.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.arguments import argument_column
from icformula.design.plan import Plan, count_p_values, why_not_the_cohort
from icformula.errors import DataError, DesignError, IcformulaError, name_rows, quote
from icformula.formula.earlier_rules import EARLIER_RULES
from icformula.formula.expression import parse_expression
from icformula.formula.rowwise import reads_other_rows
from icformula.formula.scope import evaluate
from icformula.formula.syntax import backtick
from icformula.formula.terms import Factor
from icformula.formula.variables import prepare_variables
from icformula.tables.columns import as_indicator
from icformula.tables.table import Table
from icformula.utils.arrays import Ints, Mask


def subgroup_rows(
    condition: Factor,
    table: Table,
    rows: Ints,
    context: Mapping[str, Any],
    learnt: Mapping[str, Any],
) -> Mask:
    """Which rows of the table are among `rows` and meet the condition."""
    names = [name for name in condition.values() if name in table.names]
    if condition.method == "lookup":
        values, deciding = table.column(condition.text).iloc[rows], set(names)
    else:
        code = parse_expression(condition.text)
        prepared, _ = prepare_variables(table, names, rows, (), names, code.matched_names())
        if len(rows) < len(table) and reads_other_rows(condition, prepared, context, dict(learnt)):
            raise DesignError(
                f"In subset={condition.text!r}, a mean or quantile would be that of a sample rich "
                "in cases. Write it as a number, or as in quantiles(x, 2) == 'Q2'."
            )
        values = evaluate(condition, prepared, context, dict(learnt)).set_axis(table.labels[rows])
        deciding = code.names_in_conditions(operators=False)
    for name in (name for name in names if name in deciding):
        if (unknown := table.missing(name)[rows]).any():
            raise _undecided(f"'{name}' is missing", unknown, values, backtick(name))
    if (unknown := values.isna().to_numpy()).any() and EARLIER_RULES not in context:
        if re.search(r"[=!]=\s*(NA|None|np\.nan)\b", condition.text):
            raise DataError(
                f"In subset={condition.text!r}, a comparison with a missing value is unknown in "
                "every row. Write is.na(x) or !is.na(x)."
            )
        for name in (name for name in names if table.missing(name)[rows][unknown].all()):
            raise _undecided(f"'{name}' is missing", unknown, values, backtick(name))
        raise _undecided("The condition is undefined", unknown, values, condition.text)
    inside = np.zeros(len(table), dtype=bool)
    inside[rows] = as_indicator(values) == 1
    if not inside.any():
        raise DataError(f"No row meets subset={condition.text!r}. Check its values and spelling.")
    return inside


def _undecided(problem: str, unknown: Mask, values: pd.Series, culprit: str) -> DataError:
    return DataError(
        f"{problem} in {name_rows(unknown, values.index)}, so it is not known whether they are in "
        f"the subset. To leave them out, put it in brackets and add & !is.na({culprit})."
    )


def possibly_expensive(
    condition: Factor, variables: list[str], table: Table, context: Mapping[str, Any]
) -> list[str]:
    """The variables that the design should consider, when it looks for the expensive ones.

    A variable is cheap if it is missing only outside the subgroup, as parity is for men.
    """
    names = [name for name in condition.values() if name in table.names]
    with suppress(IcformulaError):  # a real fault is reported when the subset is applied
        if not any(table.missing(name).any() for name in names):
            inside = subgroup_rows(condition, table, np.arange(len(table)), context, {})
            if lacking := [name for name in variables if table.missing(name)[inside].any()]:
                return lacking
    return list(
        dict.fromkeys([*variables, *(name for name in names if name != argument_column("subset"))])
    )


def refuse_design_columns(condition: Factor, indicators: Collection[str]) -> None:
    if used := [name for name in condition.values() if name in indicators]:
        raise _selects_the_sample(f"The subset uses {quote(used)}, which is part of the design")


def is_known_for_everyone(inside: Mask, plan: Plan, is_event: Mask) -> bool:
    """Whether the unsampled rows inside the subgroup are what its sampled rows lead one to expect.

    A comparison with a missing value is false. So values that the user computed from an expensive
    variable treat all unsampled rows alike, or give weights that do not add up to the group's size.
    """
    weights = plan.sampling.row_weights
    outside, by_chance = weights == 0, (weights > 0) & ~is_event
    if not outside.any() or plan.no_update:
        return True
    if inside[outside].any() and _adds_up(plan.subgroup(inside, is_event[inside])):
        return bool(not inside[outside].all() or inside[by_chance].all())
    few_cases = inside[is_event].mean() ** by_chance.sum() < 1e-12
    if inside[by_chance].all() and few_cases:
        raise _selects_the_sample("The subset has every sampled non-case, but only some cases")
    return False


def _adds_up(subgroup: Plan) -> bool:
    weights, sets = subgroup.sampling.weights_in_table, subgroup.sampling.sets
    if sets is None:
        return not why_not_the_cohort(subgroup.cells, weights)
    # A few of these weights are huge, so their total would show less than the number sampled does.
    chance = sets.chance[: len(weights)]
    counts = (np.array([np.sum(v)]) for v in (chance < 1, weights > 1, chance * (chance < 1)))
    return bool(count_p_values(*counts)[0] >= thresholds.COUNT_REFUSAL_P)


def _selects_the_sample(problem: str) -> DesignError:
    return DesignError(
        f"{problem}. The weights would be wrong for it. To analyse the subcohort alone, pass only "
        "its rows, with no design."
    )
