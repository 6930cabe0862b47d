"""What the operators inside a call compute. It is what they compute in R, or else an error.

A condition is true, false or, where a value is missing or undefined, unknown. A column of
conditions with unknown rows has pandas' nullable type, so that no code can take those for true.
"""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import quote
from icformula.formula.formulaic_compat import is_marked_as_factor, listed_levels, unwrap
from icformula.formula.levels import as_text, find_levels
from icformula.formula.variables import as_dates, as_given, holds_dates, with_all_levels

MIXED_LEVELS = "has_mixed_levels"  # in the attrs of a result of ifelse()
_MIRRORED = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}


class Vector(list[Any]):
    """The result of c(). Arithmetic acts on its elements, which it does not for a list."""


def plain(values: Any) -> Any:
    """The values themselves. Those of factor() are categorical, and missing if not in levels=."""
    if not is_marked_as_factor(values):
        return unwrap(values)
    listed, column = listed_levels(values), unwrap(values)
    column = column if _is_factor(column) else pd.Series(column).astype("category")
    return column if listed is None else column.where(column.isin(listed))


def with_unknown_as_nan(values: Any) -> Any:
    is_nullable = isinstance(getattr(values, "dtype", None), pd.BooleanDtype)
    return values.astype(float) if is_nullable else values


def as_number(values: Any) -> Any:
    """Conditions become 0 and 1."""
    if isinstance(values, Vector):
        values = np.array(values)
    values = with_unknown_as_nan(values)
    return values * 1 if _kind(values) == "b" else values


def arithmetic(name: str, *operands: Any) -> Any:
    """`name` is that of a function in Python's operator module."""
    operands = _recycled(*map(with_unknown_as_nan, operands))
    if any(map(_is_factor, operands)):
        raise TypeError(
            "text and factors have no arithmetic. Make the column numeric, or compare it"
        )
    if name in ("mod", "floordiv") and sum(map(holds_dates, operands)) == 1:
        raise ValueError("turn durations into days first, as in as.numeric(b - a) %/% 7")
    if not (name == "mul" and all(_kind(operand) == "b" for operand in operands)):
        operands = tuple(map(as_number, operands))
    if name == "pow" and isinstance(operands[0], float):  # Python's own can be complex
        operands = (np.float64(operands[0]), operands[1])
    return getattr(operator, name)(*operands)


def logic(name: str, *operands: Any) -> Any:
    """`name` is "and_" or "or_". Any number but 0 is true."""
    if any(isinstance(operand, set | dict) for operand in operands):
        return reduce(getattr(operator, name), operands)
    operands = _recycled(*operands)
    truths = np.array(np.broadcast_arrays(*map(truth, operands)))
    deciding = name == "or_"  # one true operand decides an or, and one false operand an and
    is_decided = (truths == deciding).any(axis=0)
    result = _condition(is_decided == deciding, ~is_decided & np.isnan(truths).any(axis=0))
    # Columns of 0 and 1 give 0 and 1, which are also the names of a factor's levels.
    return result * 1 if all(_kind(operand) == "i" for operand in operands) else result


def logic_in_words(name: str, *operands: Any) -> Any:
    """On single values, and and or keep Python's meaning, as in x / (unit or 1)."""
    if any(isinstance(operand, pd.Series | np.ndarray) for operand in operands):
        return logic(name, *operands)
    return reduce(lambda a, b: (a or b) if name == "or_" else (a and b), operands)


def truth(values: Any) -> np.ndarray:
    """1, 0 or NaN."""
    values = with_unknown_as_nan(plain(values))
    if holds_dates(values) or is_text(values):
        raise ValueError("text, a factor or a date is no condition. Compare it, as in sex == 'f'")
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isnan(numbers), np.nan, numbers != 0)


def compare(name: str, left: Any, right: Any) -> Any:
    """`name` is "eq", "ne", "lt", "le", "gt" or "ge"."""
    left, right = _recycled(*map(with_unknown_as_nan, (left, right)))
    if np.ndim(left) < np.ndim(right):
        return compare(_MIRRORED[name], right, left)
    unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    if unknown.all():
        return _condition(unknown, unknown)
    if holds_dates(left) or holds_dates(right):
        left, right = _as_comparable_dates(left, right)
    elif any(is_text(side) or _is_factor(side) for side in (left, right)):
        left, right = _as_positions(left, right, is_ranked=name not in ("eq", "ne"))
    result = getattr(operator, name)(left, right)
    return _condition(np.asarray(result), unknown) if unknown.any() else result


def is_in(values: Any, choices: Any) -> Any:
    """R's %in%. A missing value is in the choices only if they have NA."""
    choices = plain(choices)
    listed = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    codes, seen = codes_and_levels(plain(values))
    found = np.isin(np.arange(len(seen)), find_levels(listed, seen))
    found = np.append(found, any(map(pd.isna, listed)))[codes]
    return pd.Series(found) if np.ndim(values) else found[0]


def ifelse(condition: Any, if_true: Any, if_false: Any) -> pd.Series:
    """The result is missing where the condition is unknown. A factor keeps its levels."""
    chosen, given = truth(condition), (if_true, if_false)
    branches = [with_unknown_as_nan(plain(b)) for b in given]
    if any(map(is_text, branches)):
        has_numbers = any(not is_text(b) and not np.all(pd.isna(b)) for b in branches)
        if has_numbers and any(_is_factor(as_given(b)) and is_text(b) for b in branches):
            raise ValueError("it mixes a factor with numbers. Write as.numeric() around the factor")
        texts = (pd.Series(b, dtype=object).map(as_text, na_action="ignore") for b in branches)
        branches = [text.to_numpy(dtype=object) for text in texts]
    result = pd.Series(np.where(chosen == 1, *branches))
    if np.isnan(chosen).any():
        result = result.astype(float) if _kind(result) == "b" else result
        result = result.mask(np.broadcast_to(np.isnan(chosen), len(result)))
    return _with_levels_of(result, [b for b in given if not np.all(pd.isna(plain(b)))])


def _with_levels_of(result: pd.Series, branches: list[Any]) -> pd.Series:
    """The factors' levels come first, in their order. With numbers, the result stays numeric."""
    columns = [as_given(plain(branch)) for branch in branches]
    of_factors = [
        list(column.cat.categories if (listed := listed_levels(branch)) is None else listed)
        for branch, column in zip(branches, columns, strict=True)
        if _is_factor(column)
    ]
    if not of_factors or not all(_is_factor(column) or is_text(column) for column in columns):
        return result
    first = [level for levels in of_factors for level in levels]
    first = list(map(as_text, first)) if any(map(is_text, columns)) else first
    factor = with_all_levels(
        result, list(dict.fromkeys([*first, *sorted(result.dropna().unique())]))
    )
    # R numbers each branch's levels by themselves.
    factor.attrs[MIXED_LEVELS] = of_factors != of_factors[:1] * len(branches) or any(
        is_marked_as_factor(branch) or branch.attrs.get(MIXED_LEVELS) for branch in branches
    )
    return factor


def not_a_column(value: Any) -> Any:
    """An operand of Python's is, which would give one answer for all the rows."""
    if isinstance(plain(value), pd.Series | np.ndarray):
        raise ValueError(
            "'is' does not look at a column's values. For missing values write is.na(x) or "
            "!is.na(x), and for others == or !="
        )
    return value


def is_text(values: Any) -> bool:
    """Whether a column or a single value is text, or a factor whose levels are text."""
    values = values.cat.categories if _is_factor(values) else values
    if isinstance(values, str) or _kind(values) not in ("O", "U", "T"):
        return isinstance(values, str)
    return pd.api.types.infer_dtype(values, skipna=True) in ("string", "mixed-integer")


def _is_factor(values: Any) -> bool:
    return isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)


def _kind(values: Any) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "")


def _recycled(*operands: Any) -> tuple[Any, ...]:
    """A function of constants gives a column of one row, which pandas would not repeat."""
    operands = tuple(map(plain, operands))
    if not any(np.ndim(operand) and len(operand) > 1 for operand in operands):
        return operands
    return tuple(x.iloc[0] if isinstance(x, pd.Series) and len(x) == 1 else x for x in operands)


def _condition(is_true: np.ndarray, unknown: np.ndarray) -> Any:
    if np.ndim(is_true) != 1:
        return np.where(unknown, np.nan, is_true)[()] if unknown.any() else is_true[()]
    result = pd.Series(is_true)
    return result.astype("boolean").mask(unknown) if unknown.any() else result


def codes_and_levels(values: Any) -> tuple[np.ndarray, list[Any]]:
    """A factor has all its levels, so that no result depends on which of them the rows have."""
    if _is_factor(given := as_given(values)):
        return given.cat.codes.to_numpy(), given.cat.categories.tolist()
    codes, seen = pd.factorize(pd.Series(values))
    return codes, seen.tolist()


def _as_positions(left: Any, right: Any, is_ranked: bool) -> tuple[Any, Any]:
    """Both sides as positions among the levels of one of them."""
    sides = [left, right]
    is_ordered = [_is_factor(side) and side.cat.ordered for side in sides]
    swapped = np.ndim(right) > 0 and is_ordered == [False, True]
    (codes, levels), (other_codes, wanted) = map(
        codes_and_levels, sides[::-1] if swapped else sides
    )
    if is_ranked and not any(is_ordered):
        raise TypeError(
            "text and factors without an order have no < or >. List the levels with %in%, or make "
            "the column numeric or an ordered categorical. Write a number without quotes"
        )
    found = find_levels(wanted, levels)
    if is_ranked and ((found < 0).any() or (all(is_ordered) and wanted != levels)):
        raise ValueError(f"compare the factor with one of its levels, {quote(levels)}")
    positions = [pd.Series(codes) if np.ndim(left) else codes[0]]
    positions.append(found[other_codes] if np.ndim(right) else found[0])
    return (positions[1], positions[0]) if swapped else (positions[0], positions[1])


def _as_comparable_dates(left: Any, right: Any) -> tuple[Any, Any]:
    """pandas calls a date unequal to anything else, and guesses the format of text."""
    if isinstance(right, str):
        as_dates(pd.Series([right], name="the text"))
        return left, right
    if holds_dates(left) and holds_dates(right):
        types = [as_dates(pd.Series(side)).dtype for side in (left, right)]
        if len({(dtype.kind, hasattr(dtype, "tz")) for dtype in types}) == 1:
            return left, right
    raise TypeError(
        "compare dates with dates, and put as.Date() around any with a time zone. For a number of "
        "days, write as.numeric(b - a)"
    )
