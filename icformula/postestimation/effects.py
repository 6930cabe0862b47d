"""The ratio at each value of one variable against a reference value."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula.errors import ArgumentError, UnavailableError, quote, warn
from icformula.formula.expression import TIME
from icformula.formula.functions import period_names
from icformula.formula.terms import Factor
from icformula.inference.wald import critical_value
from icformula.notes import Note
from icformula.postestimation.contrasts import (
    Contrasts,
    held_values,
    resolve_variable,
    short,
    warn_of_extrapolation,
)
from icformula.postestimation.curves import WITHHELD, Curves, refuse_too_many
from icformula.postestimation.hypotheses import independent_rows, joint_test, ratio_column
from icformula.postestimation.prediction import ENDS
from icformula.postestimation.shapes import (
    around_limit,
    medians,
    nonlinearity,
    quantile_groups,
    trend,
)
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats
from icformula.utils.memory import within_memory

_GRID_POINTS = 100


@within_memory
def effects(
    stored: StoredFit,
    variable: str,
    values: Any,
    reference: Any,
    by: str | None,
    at: Mapping[str, Any] | None,
    level: float,
    estimator: str | None,
) -> xr.Dataset:
    estimator, z = stored.estimator(estimator), critical_value(level)
    if not isinstance(at, Mapping | None):
        raise ArgumentError(f"at is a dict, as in {{'sex': 'f'}}, not {at!r}.")
    if not isinstance(by, str | None):
        raise ArgumentError(
            f"by is the name of one variable, not {by!r}. Set any others with at=, and call once "
            "for each of their values."
        )
    curves, at = Curves.saved(stored, estimator), dict(at or {})
    contrasts, name = resolve_variable(
        stored, variable, prefer_groups=values is None and reference is None
    )
    if np.ndim(reference) != 0:
        raise ArgumentError(f"reference is one value, not {reference!r}.")
    if reference is None:
        reference = _default_reference(contrasts, name)
    values = _default_values(contrasts, name, reference) if values is None else _listed(values)
    groups: list[Any] = []
    if TIME in contrasts.partners(name):
        at = {TIME if key == "period" else key: value for key, value in at.items()}
        by = TIME if by == "period" or (by is None and TIME not in at) else by
    if by is not None:
        contrasts, by, groups = _groups(contrasts, name, by, at.pop(by, None))
    refuse_too_many(values=len(values), groups=len(groups) or 1, columns=len(curves.coefficients))
    held = held_values(contrasts, name, by, at)
    settings = [held] if by is None else [{**held, by: group} for group in groups]

    rows = contrasts.differences(name, values, reference, settings)
    flat = rows.reshape(-1, rows.shape[-1])
    with np.errstate(over="ignore"):
        ends = np.exp(curves.linear(flat[:, :-1], flat[:, -1], z)).reshape(3, *rows.shape[:2])
    if (withheld := np.isnan(ends[1]).any(axis=0)).any():
        shown = quote((short(values[k]) for k in np.flatnonzero(withheld)), 3)
        warn(Note(f"The interval where '{name}' is {shown} {WITHHELD}", "withheld"))
    # A single straight line gives the same ratio for a step anywhere, so it gets no warning.
    is_line = contrasts.factors_reading(name) == [Factor(name, "lookup")]
    if "percentiles" in contrasts.variables[name] and not is_line:
        warn_of_extrapolation(name, contrasts.variables[name], [*values, reference], "ratio")

    if by == TIME:
        breaks = stored.encoding.terms.breaks
        groups = [period_names(breaks)[k] for k in np.searchsorted(breaks, groups)]
    attrs = {
        "variable": name,
        "reference": reference if isinstance(reference, int | float) else str(reference),
        "ratio": ratio_column(stored),
        "estimator": estimator,
        "level": level,
        **({} if by is None else {"by": "period" if by == TIME else by}),
        "at": ", ".join(f"{k} = {short(held[k])}" for k in contrasts.partners(name) if k in held),
        **_p_values(contrasts, curves, name, by, held),
    }
    if by is not None and by != TIME and (subgroups := contrasts.levels(by)):
        in_each = contrasts.differences(
            name, values, reference, [held | {by: g} for g in subgroups]
        )
        attrs |= _overall(curves, in_each, z)
    variables = {end: (("group", "value"), array) for end, array in zip(ENDS, ends, strict=True)}
    result = xr.Dataset(variables, {"group": groups or [0], "value": values}, attrs)
    return result.squeeze("group", drop=True) if by is None else result


def _overall(curves: Curves, rows: Floats, z: float) -> dict[str, Any]:
    """For each value, the mean of the subgroups' log ratios, weighted by their inverse variances.

    `rows` are subgroups by values by columns. In large samples, and if the subgroups agree, it
    estimates what a model without the interaction does.
    """
    terms = np.arange(len(curves.coefficients))
    se = curves.errors(rows[..., :-1], terms, z)[0]
    is_fixed = se == 0
    if np.any(is_fixed != is_fixed[0]):  # the formula allows no effect in some subgroup
        return {}
    weights = np.where(is_fixed, 1, se) ** -2
    mean = np.einsum("gv,gvc->vc", weights / weights.sum(axis=0), rows)
    with np.errstate(over="ignore"):
        ends = np.exp(curves.linear(mean[:, :-1], mean[:, -1], z))
    return {f"overall_{end}": values.tolist() for end, values in zip(ENDS, ends, strict=True)}


def _listed(values: Any) -> list[Any]:
    with suppress(TypeError):  # a single value has no length
        refuse_too_many(values=len(values))
    values = sorted(values) if isinstance(values, set | frozenset) else values
    listed = pd.Series(values if np.ndim(values) else [values]).tolist()
    if not listed:
        raise ArgumentError("Give at least one value.")
    return listed


def _default_reference(contrasts: Contrasts, name: str) -> Any:
    """The median of a measurement. For levels, the model's own reference, or else the first."""
    if (levels := contrasts.levels(name)) is None:
        return contrasts.typical(name)
    for factor in contrasts.factors_reading(name):
        coded = [f"{factor.text}[T.{level}]" in contrasts.encoding.columns for level in levels]
        if sum(coded) == len(levels) - 1:
            return levels[coded.index(False)]
    return levels[0]


def _default_values(contrasts: Contrasts, name: str, reference: Any) -> list[Any]:
    if (levels := contrasts.levels(name)) is not None:
        return levels
    low, high = contrasts.percentiles(name, [2.5, 97.5])
    low, high = contrasts.percentiles(name, [0, 100]) if low == high else (low, high)
    grid = np.linspace(low, high, _GRID_POINTS)
    if (ends := around_limit(contrasts, name)) and ends[1] > low - 0.01 * (high - low):
        # The curve steps at the limit, and is flat before it.
        start = min(low, max(ends[0] - 0.05 * (high - low), 0 if ends[0] > 0 else -np.inf))
        grid = np.append([start, *ends], grid[grid > ends[1]])
    return np.union1d(grid, [reference] if isinstance(reference, int | float) else []).tolist()


def _groups(
    contrasts: Contrasts, name: str, given: str, values: Any
) -> tuple[Contrasts, str, list[Any]]:
    try:
        contrasts, by = contrasts.resolve(given, prefer_groups=values is None)
    except ArgumentError as error:
        # Only a plain name is sure to make a term that the formula can take.
        is_name = given.isidentifier() and given != "period"
        example = f", as in {_in_formula(contrasts, name)} * {given}" * is_name
        raise ArgumentError(f"{error} Fit the model with the interaction{example}.") from None
    if by == name:
        raise ArgumentError(f"by= names a variable other than '{name}' itself.")
    if by not in contrasts.partners(name):
        raise ArgumentError(
            f"In this model the effect of '{name}' is the same whatever '{by}' is. Fit the model "
            f"with the interaction, as in {_in_formula(contrasts, name)} * "
            f"{_in_formula(contrasts, by)}."
        )
    if values is not None:
        return contrasts, by, _listed(values)
    levels = contrasts.levels(by)
    return contrasts, by, levels or list(dict.fromkeys(contrasts.percentiles(by, [25, 50, 75])))


def _in_formula(contrasts: Contrasts, name: str) -> str:
    """How the formula writes a variable, as in rcs(x, 4) or `blood pressure`."""
    factor = next(iter(contrasts.factors_reading(name)), Factor(name, "lookup"))
    is_plain = factor.method == "python" or name.isidentifier() or name in contrasts.terms
    return factor.text if is_plain else f"`{name}`"


def _p_values(
    contrasts: Contrasts, curves: Curves, name: str, by: str | None, held: Mapping[str, Any]
) -> dict[str, float]:
    """They describe the model, and so do not depend on the values that were asked for."""
    tests: dict[str, Any] = {}
    with suppress(UnavailableError, ArgumentError):  # dates, and old files, have no range
        spread = contrasts.spread(name)
        settings = [held] if by is None else [{**held, by: v} for v in contrasts.spread(by, 25)]
        rows = contrasts.differences(name, spread, spread[0], settings)[..., :-1]
        scale, size = np.abs(rows).max(axis=(0, 1)), rows.shape[-1]
        tests["p_overall"] = joint_test(curves, independent_rows(rows.reshape(-1, size), scale))
        if by is not None:
            changes = independent_rows((rows - rows[0]).reshape(-1, size), scale)
            tests["p_interaction"] = joint_test(curves, changes)
        elif quantile_groups(contrasts, name):
            tests["p_trend"] = trend(contrasts, curves, name, held, medians(contrasts, name))
        tests["p_nonlinear"] = nonlinearity(contrasts, curves, name)
    return {key: test["p_value"] for key, test in tests.items() if test and test["df"]}
