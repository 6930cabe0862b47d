"""The functions that a formula may call beside formulaic's own, most of them as in R."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, natural_cubic_spline, stateful_transform
from formulaic.transforms.contrasts import TreatmentContrasts

from icformula.errors import quote
from icformula.formula.cohort_terms import COHORT_TERMS
from icformula.formula.formulaic_compat import is_marked_as_factor, unwrap
from icformula.formula.variables import as_dates, holds_dates
from icformula.tables.columns import crossed_levels, level_label


@stateful_transform
def factor(
    values: Any, levels: Sequence[Any] | None = None, labels: Any = None, _state: Any = None
) -> Any:
    """As in R, `labels` rename the levels in their order, and equal labels merge them."""
    if labels is None:
        return C(values, levels=levels)
    column = pd.Series(unwrap(values))
    if levels is None:
        levels = _state.setdefault("levels", pd.factorize(column, sort=True)[1].tolist())
    names = _labels(labels, [level_label(level) for level in levels])
    codes, seen = pd.factorize(column)
    renamed = dict(zip(map(level_label, levels), names, strict=True))
    if unlisted := [level for level in seen if level_label(level) not in renamed]:
        raise ValueError(f"the levels are {quote(renamed)}, but the data have {quote(unlisted)}")
    distinct = list(dict.fromkeys(names))
    recoded = np.array([*(distinct.index(renamed[level_label(level)]) for level in seen), -1])
    return pd.Series(pd.Categorical.from_codes(recoded[codes], distinct))


def _labels(labels: Any, levels: list[str]) -> list[str]:
    if np.ndim(labels) != 1 or len(labels) != len(levels):
        raise ValueError(f"give {len(levels)} labels, one for each of {quote(levels)}")
    return [level_label(label) for label in labels]


def is_in(values: Any, choices: Any) -> pd.Series:
    """R's %in%. Like R, it matches the number 1 with the level "1"."""
    listed = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    codes, seen = pd.factorize(pd.Series(unwrap(values)))
    as_text = set(map(level_label, listed))
    found = [level in listed or level_label(level) in as_text for level in seen]
    return pd.Series(np.array([*found, bool(pd.isna(listed).any())])[codes])


def relevel(values: Any, ref: Any) -> Any:
    if not isinstance(ref, str):
        raise ValueError(f"put the level in quotes, as in ref='{ref}'")
    return C(strata(values), TreatmentContrasts(level_label(ref)))


def cut(
    values: Any,
    breaks: Sequence[float],
    right: bool = True,
    *,
    labels: Any = None,
    include_lowest: bool = False,
) -> pd.Series:
    if np.ndim(breaks) != 1:
        raise ValueError("give the breaks themselves, as in cut(x, c(0, 50, Inf))")
    shape = "({},{}]" if right else "[{},{})"
    names = [shape.format(*map(level_label, ends)) for ends in pairwise(breaks)]
    column = pd.Series(unwrap(values))
    codes = pd.cut(column, list(breaks), right=right, labels=False)
    if include_lowest:  # as in R, it closes the one open end
        end = 0 if right else len(names) - 1
        codes = codes.mask(column == breaks[0 if right else -1], end)
        names[end] = f"[{names[end][1:-1]}]"
    if labels is False:
        return codes + 1
    merged, distinct = pd.factorize(pd.Index(names if labels is None else _labels(labels, names)))
    positions = np.append(merged, -1)[codes.fillna(-1).astype(int)]
    return pd.Series(pd.Categorical.from_codes(positions, distinct, ordered=True))


@stateful_transform
def ns(values: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
    """The span of R's natural spline, with its knots, in formulaic's basis."""
    if knots is None and not _state:
        if df is None or df < 2:
            raise ValueError("give knots, or a df of 2 or more")
        knots = np.quantile(values, np.linspace(0, 1, df + 1)[1:-1])
    return natural_cubic_spline(values, knots=knots, constraints="center", _state=_state)


def strata(*columns: Any) -> pd.Series:
    return pd.Series(crossed_levels([pd.Series(unwrap(column)) for column in columns]))


def period(time: pd.Series | None, *cuts: Any) -> pd.Series:
    """Which period each piece of follow-up lies in. `time` is passed by execution.py."""
    breaks = np.ravel(cuts)
    if time is None or breaks[0] <= 0 or np.any(np.diff(breaks) <= 0):
        raise ValueError("write rising, positive times as numbers, as in x:period(1, 3)")
    return pd.Series(pd.Categorical.from_codes(np.searchsorted(breaks, time), period_names(breaks)))


def period_names(breaks: Sequence[float] | np.ndarray) -> list[str]:
    ends = ["0", *(f"{time:.10g}" for time in breaks)]
    return [*(f"({start},{stop}]" for start, stop in pairwise(ends)), f"({ends[-1]},Inf)"]


def as_numeric(values: Any, units: str = "days") -> Any:
    """As in R, the levels of a categorical column become 1, 2, 3, and times become days."""
    if is_marked_as_factor(values):
        raise ValueError("make the column categorical in the table, and write as.numeric(column)")
    values = pd.Series(unwrap(values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return (values.cat.codes + 1.0).where(values.notna())
    if holds_dates(values):
        values = as_dates(values)
        if values.dtype.kind == "M":
            values = values - pd.Timestamp("1970-01-01", tz="UTC" if values.dt.tz else None)
        return values / _length_of(units)
    return values.astype(float)


def difftime(later: Any, earlier: Any, units: str = "days") -> Any:
    """As a number of those units."""
    return as_numeric(later - earlier, units)


def _length_of(unit: str) -> pd.Timedelta:
    seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
    if unit not in seconds:
        raise ValueError(f"units is one of {quote(seconds)}; for years, divide days by 365.25")
    return pd.Timedelta(seconds=seconds[unit])


def as_date(values: Any) -> Any:
    """Dates from text such as "2020-01-31"."""
    if isinstance(values, str):
        return pd.to_datetime(values, format="ISO8601")
    return as_dates(pd.Series(unwrap(values))).dt.normalize()


def ifelse(condition: Any, if_true: Any, if_false: Any) -> pd.Series:
    return pd.Series(np.where(condition, if_true, if_false))


def log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **COHORT_TERMS,
    "exp10": lambda values: 10.0**values,  # formulaic 1.2 computes x ** 10
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": lambda *values: np.minimum.reduce(np.broadcast_arrays(*values)),
    "pmax": lambda *values: np.maximum.reduce(np.broadcast_arrays(*values)),
    "ifelse": ifelse,
    "log": log,
    "is_na": pd.isna,
    "is_in": is_in,
    "c": lambda *values: list(values),
    "as_numeric": as_numeric,
    "as_date": as_date,
    "difftime": difftime,
    "factor": factor,
    "relevel": relevel,
    "cut": cut,
    "ns": ns,
    "strata": strata,
    "period": period,
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
    "NA": np.nan,
}

FACTOR_FUNCTIONS = frozenset({"C", "factor", "relevel", "strata", "hashed"})

# The arguments after the first that decide how many columns a function makes, in their order.
SIZE_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(["cr", "cs", "cc", "ns"], ("df", "knots")),
    "poly": ("degree",),
    "hashed": ("levels",),
    "cut": ("breaks",),
    "quantiles": ("n",),
    "rcs": ("k",),
}
CURVES = frozenset({"bs", "cr", "cs", "cc", "ns", "rcs", "poly"})

_NO_PENALTY = "A penalty would bias the estimates, and the intervals would not allow for that."
# Terms of other packages, and what to write in their place.
NOT_OFFERED = {
    **dict.fromkeys(["pspline", "s"], f"{_NO_PENALTY} For a smooth curve, write rcs(x, 4)."),
    "ridge": f"{_NO_PENALTY} Use fewer terms, or scan() for many markers.",
    "tt": (
        "For an effect that changes with time, write x:period(1, 3), with your own cut points. For "
        "a covariate that changes, pass history=."
    ),
    "frailty": "Write cluster(id) for robust errors, or strata(g) for a baseline in each group.",
    "strat": "Write strata().",
    **dict.fromkeys(["ntile", "qcut", "cut2"], "For groups of equal size, write quantiles(x, 4)."),
}

# The code below treats each row by itself. In these functions, any argument may be a column.
ELEMENTWISE_FUNCTIONS = frozenset(
    {"I", "log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "abs", "sqrt", "floor"}
    | {"ceiling", "pmin", "pmax", "ifelse", "is_na", "as_date", "difftime", "period"}
)
ELEMENTWISE_NUMPY = frozenset(
    {"where", "clip", "round"}
    | {name for name, own in vars(np).items() if isinstance(own, np.ufunc) and not own.signature}
)
# In these, only the first may be. Whatever they learn from the data is kept with the fit.
ROWWISE_TRANSFORMS = frozenset(
    {"scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc", "ns"}
    | {"C", "factor", "relevel", "hashed", "cut", "as_numeric", "is_in", *COHORT_TERMS}
)
# Of a pandas column. A saved fit may use these, so none may reach a file or run text as code.
ROWWISE_METHODS = frozenset(
    {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "isna", "notna", "fillna", "where"}
    | {"mask", "clip", "round", "abs", "astype", "map", "replace", "dt.total_seconds"}
    | {"str.lower", "str.upper", "str.strip", "str.startswith", "str.endswith"}
)
ROWWISE_ATTRIBUTES = frozenset({"dt.days", "dt.year", "dt.quarter", "dt.month", "dt.dayofweek"})
