"""How icformula 0.1 and 0.2 read the code that later versions read as R does.

The coefficients in a file from those versions belong to the columns that they computed. So its
code still runs with Python's operators and with the functions below. None of this may change.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C, stateful_transform

from icformula.formula.formulaic_compat import unwrap
from icformula.formula.functions import difftime, factor, in_units
from icformula.formula.variables import as_dates, holds_dates
from icformula.tables.columns import level_label

EARLIER_RULES = "_earlier_rules_"  # a key of the context, for the code of such a file


@stateful_transform
def _factor(values: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> Any:
    if labels is None:
        return C(values, levels=levels)
    if levels is None:
        in_order = pd.factorize(pd.Series(unwrap(values)), sort=True)[1].tolist()
        levels = _state.setdefault("levels", in_order)
    return factor(unwrap(values), levels, labels)


def _is_in(values: Any, choices: Any) -> pd.Series:
    listed = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    codes, seen = pd.factorize(pd.Series(unwrap(values)))
    as_text = set(map(level_label, listed))
    found = [level in listed or level_label(level) in as_text for level in seen]
    return pd.Series(np.array([*found, bool(pd.isna(listed).any())])[codes])


def _as_date(values: Any) -> Any:
    if isinstance(values, str):
        return pd.to_datetime(values, format="ISO8601")
    return as_dates(pd.Series(unwrap(values))).dt.normalize()


def _as_numeric(values: Any, units: str = "days") -> Any:
    values = pd.Series(unwrap(values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return (values.cat.codes + 1.0).where(values.notna())
    return in_units(values, units) if holds_dates(values) else values.astype(float)


EARLIER_FUNCTIONS: dict[str, Any] = {
    "as_date": _as_date,
    "as_numeric": _as_numeric,
    "c": lambda *values: list(values),
    "difftime": lambda later, earlier, units="days": difftime(later, earlier, units=units),
    "factor": _factor,
    "ifelse": lambda condition, if_true, if_false: pd.Series(
        np.where(condition, if_true, if_false)
    ),
    "is_in": _is_in,
    "is_na": pd.isna,
    "round": round,
}
