"""The columns that detected() reads, as numbers, with the limit in place of the values below it.

This is done once for the whole table, so that everything else sees an ordinary measurement.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, FormulaError, name_rows
from icformula.formula.assay_calls import (
    DETECTED,
    AssayCall,
    Factors,
    assay_calls,
    laboratory_names,
)
from icformula.formula.assay_text import as_measured, is_below, stated_limits
from icformula.formula.scope import evaluate
from icformula.formula.terms import as_factor
from icformula.tables.columns import as_numbers, get_column, is_missing
from icformula.utils.arrays import Floats


def detected_columns(
    factors: Factors, columns: Collection[str], context: Mapping[str, Any]
) -> dict[str, AssayCall]:
    """The call that reads each column. There is none if the user has their own detected()."""
    found: dict[str, AssayCall] = {}
    for call in () if DETECTED in context else assay_calls(factors, DETECTED):
        if call.column is None or call.column not in columns:
            if call.takes_blanks:
                raise FormulaError(
                    f"In '{call.text}', blanks= needs the column itself as the first argument, as "
                    "in log(detected(x, 20, blanks='below'))."
                )
        elif _how(first := found.setdefault(call.column, call)) != _how(call):
            raise FormulaError(f"'{first.text}' and '{call.text}' differ. Write them alike.")
    return found


def _how(call: AssayCall) -> tuple[str, bool]:
    return call.second_text, call.takes_blanks


def limits_of(call: AssayCall, frame: pd.DataFrame, context: Mapping[str, Any]) -> Floats:
    """Of each row. It is NaN where a column of limits has a gap."""
    names = [name for name in call.code.values(call.second) if name in frame.columns]
    numbers = {name: as_numbers(get_column(frame, name)) for name in names}
    table = pd.DataFrame(numbers, pd.RangeIndex(len(frame)))
    return as_numbers(evaluate(as_factor(f"I({call.second_text})"), table, context, {}))


def read_assay(
    call: AssayCall, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[Floats, Floats]:
    """In rows that were all assayed: the values as they were given, and as a model sees them."""
    limits = limits_of(call, frame, context)
    given = as_measured(get_column(frame, str(call.column)), limits, call.takes_blanks)
    return given, np.where(is_below(given, limits), limits, given)


def read_new_assays(
    factors: Factors, frame: pd.DataFrame, context: Mapping[str, Any]
) -> pd.DataFrame:
    """New data have no design to say who was assayed, so a blank there could mean either."""
    for name, call in detected_columns(factors, frame.columns, context).items():
        if call.takes_blanks and (blank := is_missing(get_column(frame, name))).any():
            raise DataError(
                f"'{name}' is missing in {name_rows(blank, frame.index)} of the new data, and "
                "nothing there says who was assayed. Write '<LOD' or the limit for those who are "
                "below it, and leave the others out."
            )
        # Without a limit of its own, a cell such as <50 is held to the one that it states.
        if (limit := call.second_text.strip("`")) in laboratory_names(factors, [name]) & {*frame}:
            given, stated = as_numbers(frame[limit]), stated_limits(get_column(frame, name))
            frame = frame.assign(**{limit: np.where(np.isnan(given), stated, given)})
        frame = frame.assign(**{name: read_assay(call, frame, context)[1]})
    return frame
