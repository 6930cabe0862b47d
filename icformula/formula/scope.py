"""What the names in a formula mean: columns, built-in functions, or the caller's own objects."""

from __future__ import annotations

import ast
import builtins
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, FormulaError, IcformulaError, name_rows, suggest
from icformula.formula.earlier_rules import EARLIER_RULES
from icformula.formula.execution import run
from icformula.formula.expression import parse_expression
from icformula.formula.formulaic_compat import unwrap
from icformula.formula.functions import FUNCTIONS, NOT_OFFERED
from icformula.formula.terms import Factor
from icformula.formula.variables import prepare_variables, refuse_date_result
from icformula.tables.columns import get_column
from icformula.tables.table import Table


def callers_scope() -> Mapping[str, Any]:
    """The variables visible where the function that calls this one was called."""
    frame = sys._getframe(2)
    return ChainMap(frame.f_locals, frame.f_globals)


def borrow(
    factors: Iterable[Factor], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's objects that the formula uses. A name that means nothing is an error."""
    borrowed: dict[str, Any] = {EARLIER_RULES: True} if EARLIER_RULES in caller else {}
    for factor in factors:
        if factor.method == "lookup":
            get_column(frame, factor.text)
        if factor.method != "python":
            continue
        code = parse_expression(factor.text)
        for name in code.functions():
            if callable(caller.get(name)):
                borrowed[name] = caller[name]
            elif name in NOT_OFFERED:
                raise FormulaError(f"In '{factor}', there is no {name}(). {NOT_OFFERED[name]}")
            elif name not in FUNCTIONS and not hasattr(builtins, name):
                raise FormulaError(
                    f"'{factor}' calls {name}(), which is not defined here. "
                    f"{suggest(name, FUNCTIONS)} You can also define it before the model."
                )
        if EARLIER_RULES not in borrowed and "cut" not in borrowed:
            _refuse_unnamed_labels(factor, code.calls())
        for name in code.values():
            if name in frame.columns:
                continue
            if name in caller:
                borrowed[name] = _not_a_column(name, caller[name], len(frame))
            elif name not in FUNCTIONS and name not in ("int", "float", "bool", "str"):
                raise DataError(
                    f"'{factor}' uses '{name}', but the data have no such column. "
                    f"{suggest(name, frame.columns)}"
                )
    return {
        name: value for name, value in borrowed.items() if value is not FUNCTIONS.get(name, ...)
    }


def evaluate(
    factor: Factor, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> pd.Series:
    """One value for each row of a prepared table."""
    if factor.method == "lookup":
        return table[factor.text]
    with reporting_failure(factor):
        values = unwrap(run(factor.text, table, context, state))
        refuse_date_result(factor.text, values)
        if isinstance(values, dict):
            raise ValueError("it gives several columns, where one is needed")
        values = values.array if isinstance(values, pd.Series) else values
        return pd.Series(values, index=table.index, name=factor.text)


@contextmanager
def reporting_failure(factor: Factor) -> Iterator[None]:
    """Whatever goes wrong in a factor's code becomes an error that names the factor."""
    try:
        with np.errstate(all="ignore"):
            yield
    except IcformulaError:
        raise
    except MemoryError:
        raise FormulaError(
            f"'{factor}' is beyond the limit of this computer's memory. Ask for fewer columns."
        ) from None
    except Exception as error:
        raise FormulaError(f"Cannot evaluate '{factor}': {error}") from error


def read(factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
    """A column as the user gave it, or else the value of some code, for every row."""
    if factor.method == "lookup":
        return get_column(frame, factor.text)
    names = [name for name in factor.values() if name in frame.columns]
    code = parse_expression(factor.text)
    table, _ = prepare_variables(Table(frame), names, None, (), names, code.matched_names())
    values = evaluate(factor, table, context, {}).set_axis(frame.index)
    # A false or missing result would censor a case.
    for name in code.names_in_conditions() & set(names):
        if (unknown := table[name].isna().to_numpy()).any():
            raise DataError(
                f"'{name}' is missing in {name_rows(unknown, frame.index)}, so '{factor}' is "
                "undecided there. If a missing value means no event, give it a code of its own. "
                "Otherwise find the true values, or censor those subjects when they were last "
                "known to be event-free. Removing only these rows can bias the fit."
            )
    return values


def _refuse_unnamed_labels(factor: Factor, calls: list[ast.Call]) -> None:
    """The third argument of cut() is labels in R, and right with Python's True or False."""
    for call in calls:
        match call:
            case ast.Call(ast.Name("cut"), [_, _, third]) if not isinstance(third, ast.Constant):
                raise FormulaError(f"In '{factor}', write labels= or right= after the breaks.")


def _not_a_column(name: str, value: Any, n_rows: int) -> Any:
    sized = isinstance(value, list | tuple | pd.Series | pd.Index | pd.Categorical)
    sized |= isinstance(value, np.ndarray) and value.ndim > 0
    if isinstance(value, pd.DataFrame) or (sized and len(value) == n_rows):
        raise FormulaError(
            f"'{name}' has a value for each row but is not in the data, so its sampled rows "
            "cannot be found. Add it to the table as a column, and use the column's name."
        )
    return value
