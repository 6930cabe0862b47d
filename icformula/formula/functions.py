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
from icformula.formula.formulaic_compat import (
    factor_options,
    is_marked_as_factor,
    listed_levels,
    unwrap,
)
from icformula.formula.levels import find_levels, in_alphabetical_order, spellings
from icformula.formula.operations import (
    MIXED_LEVELS,
    Vector,
    codes_and_levels,
    ifelse,
    is_in,
    is_text,
    plain,
)
from icformula.formula.variables import as_dates, as_given, holds_dates
from icformula.tables.columns import crossed_levels, level_label


@stateful_transform
def factor(
    values: Any, levels: Sequence[Any] | None = None, labels: Any = None, _state: Any = None
) -> Any:
    """As in R, `labels` rename the levels in their order, and equal labels merge them."""
    if labels is None and levels is None:
        return values if is_marked_as_factor(values) else C(values)
    column = pd.Series(plain(values))
    if levels is None:
        if "levels" not in _state:
            _state["levels"] = _levels_in_order(values)
        levels = _state["levels"]
    codes, seen = pd.factorize(column)
    found = find_levels(list(levels), seen.tolist())
    respelt = {seen[k]: level for level, k in zip(levels, found, strict=True) if k >= 0}
    if any(level != listed for level, listed in respelt.items()):  # as "4" is listed as 4
        seen = pd.Index([respelt.get(level, level) for level in seen], dtype=object)
        column = pd.Series(np.array([*seen, None], dtype=object)[codes])
    if labels is None:
        # As categories, the levels keep their order inside relevel() and C().
        categories = pd.Index([*levels, *seen], dtype=object).dropna().unique()
        return C(pd.Series(pd.Categorical(column, categories)), levels=levels)
    names = _labels(labels, [level_label(level) for level in levels])
    renamed = dict(zip(map(level_label, levels), names, strict=True))
    if unlisted := [level for level in seen if level_label(level) not in renamed]:
        raise ValueError(f"the levels are {quote(renamed)}, but the data have {quote(unlisted)}")
    distinct = list(dict.fromkeys(names))
    recoded = np.array([*(distinct.index(renamed[level_label(level)]) for level in seen), -1])
    return pd.Series(pd.Categorical.from_codes(recoded[codes], distinct))


def _levels_in_order(values: Any) -> list[Any]:
    if is_marked_as_factor(values):
        raise ValueError("say which level gets which label, with levels=")
    column = pd.Series(as_given(unwrap(values)))
    seen = pd.factorize(column, sort=True)[1].tolist()
    has_order = isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column)
    return seen if has_order else in_alphabetical_order(seen)


def _labels(labels: Any, levels: list[str]) -> list[str]:
    if np.ndim(labels) != 1 or len(labels) != len(levels):
        raise ValueError(f"give {len(levels)} labels, one for each of {quote(levels)}")
    return [level_label(label) for label in labels]


def combine(*values: Any) -> Vector:
    """R's c(), which also joins vectors."""
    parts = (value if pd.api.types.is_list_like(value) else [value] for value in values)
    return Vector(element for part in parts for element in part)


def relevel(values: Any, ref: Any) -> Any:
    if not isinstance(ref, str):
        raise ValueError(_how_to_name_level(values, ref))
    levels = [level_label(level) for level in codes_and_levels(plain(values))[1]]
    if ref not in levels:
        ref = next((level for level in levels if ref in spellings(level)), ref)
    return C(strata(values), TreatmentContrasts(ref))


def _how_to_name_level(values: Any, ref: Any) -> str:
    """R takes a number for a position, where its author often means a code."""
    column, levels = pd.Series(as_given(unwrap(values))), listed_levels(values)
    if levels is None and isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories() if is_marked_as_factor(values) else column
        levels = column.cat.categories
    elif levels is None:
        levels = sorted(column.dropna().unique(), key=str.lower if is_text(column) else None)
    names = list(map(level_label, levels))
    if ref not in range(1, len(names) + 1) or factor_options(values).get("contrasts"):
        return f"put the level in quotes. The levels are {quote(names)}"
    in_r, code = names[int(ref) - 1], level_label(ref)
    other = f", or ref='{code}' for the level of that name" if code in set(names) - {in_r} else ""
    return f"put the level in quotes: ref={in_r!r} for level number {code}, as R reads it{other}"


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
    return pd.Series(crossed_levels([pd.Series(plain(column)) for column in columns]))


def period(time: pd.Series | None, *cuts: Any) -> pd.Series:
    """Which period each piece of follow-up lies in. `time` is passed by execution.py."""
    breaks = np.ravel(cuts)
    if time is None or breaks[0] <= 0 or np.any(np.diff(breaks) <= 0):
        raise ValueError("write rising, positive times as numbers, as in x:period(1, 3)")
    return pd.Series(pd.Categorical.from_codes(np.searchsorted(breaks, time), period_names(breaks)))


def period_names(breaks: Sequence[float] | np.ndarray) -> list[str]:
    ends = ["0", *(f"{time:.10g}" for time in breaks)]
    return [*(f"({start},{stop}]" for start, stop in pairwise(ends)), f"({ends[-1]},Inf)"]


def as_numeric(values: Any, units: str | None = None) -> Any:
    """As in R, the levels of a categorical column become 1, 2, 3, and times become days."""
    if is_marked_as_factor(values):
        raise ValueError("make the column categorical in the table, and write as.numeric(column)")
    attrs = getattr(values, "attrs", {})
    if attrs.get(MIXED_LEVELS):
        raise ValueError(
            "the branches of ifelse() are not categorical columns with the same levels. Write "
            "as.numeric() around each branch"
        )
    unit = attrs.get("units")  # of a result of difftime()
    values = pd.Series(as_given(unwrap(values)))
    if holds_dates(values):
        return in_units(values, units or "days")
    if units is not None:
        if unit is None:
            raise ValueError(
                "these are plain numbers, whose unit is not known. An R difftime is read in its "
                "own unit, so convert it yourself, as in I(7 * weeks) for days. Leave units= out "
                f"only if the numbers are already {units}"
            )
        return values * (_length_of(unit) / _length_of(units))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return (values.cat.codes + 1.0).where(values.notna())
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if (is_word := numbers.isna() & values.notna()).any():
        raise ValueError(
            f"words such as {quote(pd.unique(values[is_word]), 3)} are not numbers. To count them "
            "as 1, 2, 3, make the column categorical, with its levels in that order"
        )
    return numbers


def difftime(later: Any, earlier: Any, third: str = "days", *, units: str = "days") -> Any:
    """As a number of those units, which as.numeric(units=) can convert."""
    if third != "days":  # which gives days in R too
        raise ValueError(
            "R takes the third argument for a time zone. Name the unit, as in units='weeks'"
        )
    lengths = pd.Series(later - earlier)
    if not holds_dates(lengths):
        return lengths.astype(float)
    lengths = in_units(lengths, units)
    lengths.attrs["units"] = units
    return lengths


def in_units(values: pd.Series, units: str) -> pd.Series:
    """Durations as numbers, and dates as the time since 1970."""
    values = as_dates(values)
    if values.dtype.kind == "M":
        values = values - pd.Timestamp("1970-01-01", tz="UTC" if values.dt.tz else None)
    return values / _length_of(units)


def _length_of(unit: str) -> pd.Timedelta:
    seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
    if unit not in seconds:
        raise ValueError(f"units is one of {quote(seconds)}; for years, divide days by 365.25")
    return pd.Timedelta(seconds=seconds[unit])


def as_date(values: Any, *, tz: str = "UTC") -> Any:
    """Dates from text such as "2020-01-31". As in R, a moment with a time zone is dated in `tz`."""
    column = pd.Series(unwrap(values))
    dates = as_dates(column)
    if dates.dt.tz is not None:
        dates = (dates.dt.tz_convert(tz) if holds_dates(column) else dates).dt.tz_localize(None)
    return dates.dt.normalize() if np.ndim(values) else dates.iloc[0].normalize()


def round_(values: Any, digits: int = 0) -> Any:
    """As in R, to the nearer of the two candidates as they are stored, or else to the even one."""
    if np.ndim(values) == 0 and digits == 0:
        return round(values)
    if digits <= 0 or np.asarray(values).dtype.kind != "f":
        return np.round(values, digits)
    scaled = np.floor(values * 10.0**digits)
    below, above = scaled / 10.0**digits, (scaled + 1) / 10.0**digits
    up, down = above - values, values - below
    return (scaled + ((up < down) | ((up == down) & (scaled % 2 == 1)))) / 10.0**digits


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
    "round": round_,
    "is_na": lambda values: pd.isna(plain(values)),
    "is_in": is_in,
    "c": combine,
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

# These take a condition for 0 or 1. NumPy would compute exp(TRUE) with only three digits.
OF_NUMBERS = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "exp2",
    "sqrt",
    "abs",
    "floor",
    "ceiling",
    "round",
    "cut",
)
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
    | {"ceiling", "round", "pmin", "pmax", "ifelse", "is_na", "as_date", "difftime", "period"}
)
ELEMENTWISE_NUMPY = frozenset(
    {"where", "clip", "round"}
    | {
        name
        for name, member in vars(np).items()
        if isinstance(member, np.ufunc) and not member.signature
    }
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
