"""The ratio at each value of one variable against a reference value, and tests of its shape."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icformula.arrays import Floats
from icformula.engine.solution import scaled_pinv
from icformula.errors import ArgumentError, IcformulaError, UnavailableError, quote, suggest, warn
from icformula.formula.execution import learnt_by
from icformula.formula.expression import TIME, parse_expression
from icformula.formula.functions import CURVES, period_names
from icformula.formula.scope import evaluate
from icformula.formula.terms import Factor
from icformula.inference.wald import critical_value, ratio_names
from icformula.postestimation.contrasts import Contrasts
from icformula.postestimation.curves import WITHHELD, Curves
from icformula.postestimation.hypotheses import independent_rows, joint_test
from icformula.postestimation.prediction import ENDS
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

_GRID_POINTS = 100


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
    curves, at = Curves.saved(stored, estimator), dict(at or {})
    contrasts, name = _resolve(stored, variable, prefer_groups=values is None and reference is None)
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
    held = _held(contrasts, name, by, at)
    settings = [held] if by is None else [{**held, by: group} for group in groups]

    rows = contrasts.differences(name, values, reference, settings)
    flat = rows.reshape(-1, rows.shape[-1])
    with np.errstate(over="ignore"):
        ends = np.exp(curves.linear(flat[:, :-1], flat[:, -1], z)).reshape(3, *rows.shape[:2])
    if (withheld := np.isnan(ends[1]).any(axis=0)).any():
        shown = quote((_short(values[k]) for k in np.flatnonzero(withheld)), 3)
        warn(f"The interval where '{name}' is {shown} {WITHHELD}")
    _warn_of_extrapolation(contrasts, name, [*values, reference])

    if by == TIME:
        breaks = stored.encoding.terms.breaks
        groups = [period_names(breaks)[k] for k in np.searchsorted(breaks, groups)]
    attrs = {
        "variable": name,
        "reference": reference if isinstance(reference, int | float) else str(reference),
        "ratio": ratio_names(stored.family.r)[0],
        "estimator": estimator,
        "level": level,
        **({} if by is None else {"by": "period" if by == TIME else by}),
        "at": ", ".join(f"{k} = {_short(held[k])}" for k in contrasts.partners(name) if k in held),
        **_p_values(contrasts, curves, name, by, held),
    }
    variables = {end: (("group", "value"), own) for end, own in zip(ENDS, ends, strict=True)}
    result = xr.Dataset(variables, {"group": groups or [0], "value": values}, attrs)
    return result.squeeze("group", drop=True) if by is None else result


def trend_tests(stored: StoredFit, term: str | None, estimator: str | None) -> pd.DataFrame:
    curves, encoding, rows = Curves.saved(stored, estimator), stored.encoding, {}
    grouped = [
        f.text for f in encoding.terms.factors() if _quantile_groups(Contrasts.of(stored), f.text)
    ]
    if term is None and not grouped:
        raise ArgumentError("The model has no quantiles() term. Name a factor with ordered levels.")
    for own in grouped if term is None else [term]:
        contrasts, name = _resolve(stored, own, prefer_groups=True)
        if len(contrasts.levels(name) or ()) < 2:
            raise ArgumentError(f"'{own}' has no levels. Its own coefficient tests a trend.")
        rows[own] = _trend(contrasts, curves, name, _held(contrasts, name, None, {}))
    return _as_table(rows)


def nonlinearity_tests(
    stored: StoredFit, variable: str | None, estimator: str | None
) -> pd.DataFrame:
    curves, rows = Curves.saved(stored, estimator), {}
    in_strata = {name for factor in stored.encoding.terms.strata for name in factor.values()}
    names = [name for name in stored.encoding.kinds if name not in {*in_strata, TIME}]
    for own in names if variable is None else [variable]:
        contrasts, name = _resolve(stored, own, prefer_groups=False)
        if (test := _nonlinearity(contrasts, curves, name)) is not None:
            rows[name] = test
    if not rows:
        which = "no variable" if variable is None else f"'{variable}' is not a variable that"
        raise ArgumentError(
            f"In this model, {which} has a curve with a straight line as a special case. Fit it as "
            "rcs(x, 4)."
        )
    return _as_table(rows)


def _as_table(tests: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    for name in (name for name, test in tests.items() if np.isnan(test["p_value"])):
        warn(f"The test of '{name}' {WITHHELD}")
    return pd.DataFrame.from_dict(dict(tests), orient="index").rename_axis("term")


def _resolve(stored: StoredFit, variable: str, prefer_groups: bool) -> tuple[Contrasts, str]:
    if any(variable in factor.values() for factor in stored.encoding.terms.strata):
        raise ArgumentError(
            f"'{variable}' is in strata(), so it has a baseline for each level and no ratio. "
            "Compare its levels with standardized_risk()."
        )
    return Contrasts.of(stored).resolve(variable, prefer_groups)


def _listed(values: Any) -> list[Any]:
    values = sorted(values) if isinstance(values, set | frozenset) else values
    listed = pd.Series(values if np.ndim(values) else [values]).tolist()
    if not listed:
        raise ArgumentError("Give at least one value.")
    return listed


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else level_label(value)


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
    return np.union1d(grid, [reference] if isinstance(reference, int | float) else []).tolist()


def _groups(
    contrasts: Contrasts, name: str, given: str, values: Any
) -> tuple[Contrasts, str, list[Any]]:
    cure = f"Fit the model with the interaction, as in {name} * {given}."
    try:
        contrasts, by = contrasts.resolve(given, prefer_groups=values is None)
    except ArgumentError as error:
        raise ArgumentError(f"{error} {cure}") from None
    if by not in contrasts.partners(name):
        raise ArgumentError(
            f"In this model the effect of '{name}' is the same whatever '{by}' is. {cure}"
        )
    if values is not None:
        return contrasts, by, _listed(values)
    levels = contrasts.levels(by)
    return contrasts, by, levels or list(dict.fromkeys(contrasts.percentiles(by, [25, 50, 75])))


def _held(contrasts: Contrasts, name: str, by: str | None, at: Mapping[str, Any]) -> dict[str, Any]:
    """The values of other variables: those in `at`, and typical ones for any that matter."""
    others = [other for other in contrasts.encoding.kinds if other not in (name, by)]
    for other, value in at.items():
        if other not in others:
            raise ArgumentError(f"at= cannot set '{other}'. {suggest(other, others)}")
        if np.ndim(value) != 0:
            raise ArgumentError(f"at= gives '{other}' one value. For several, add by='{other}'.")
    unset = [other for other in contrasts.partners(name) if other in others and other not in at]
    typical = {other: contrasts.typical(other) for other in unset}
    if typical:
        shown = " and ".join(f"{other} = {_short(value)}" for other, value in typical.items())
        warn(
            f"The effect of '{name}' depends on {quote(typical)}. This is the effect at {shown}. "
            "In effects(), choose values with at=, or compare them with by=."
        )
    return {**at, **typical}


def _warn_of_extrapolation(contrasts: Contrasts, name: str, values: Sequence[Any]) -> None:
    """A single straight line gives the same ratio for a step anywhere, so it gets no warning."""
    known = contrasts.variables[name].get("percentiles")
    if known and contrasts.factors_reading(name) != [Factor(name, "lookup")]:
        margin = 0.02 * (known[-1] - known[0])
        if beyond := [v for v in values if not known[0] - margin <= v <= known[-1] + margin]:
            warn(
                f"'{name}' runs from {known[0]:g} to {known[-1]:g} in the sample, so the ratio at "
                f"{quote(map(_short, beyond), 3)} is an extrapolation."
            )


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
        elif _quantile_groups(contrasts, name):
            tests["p_trend"] = _trend(contrasts, curves, name, held)
        tests["p_nonlinear"] = _nonlinearity(contrasts, curves, name)
    return {key: test["p_value"] for key, test in tests.items() if test and test["df"]}


def _quantile_groups(contrasts: Contrasts, text: str) -> dict[str, Any] | None:
    encoding = contrasts.encoding
    if text not in encoding.levels or "quantiles(" not in text:
        return None
    groups = learnt_by("quantiles", text, encoding.state)
    return groups if groups and set(groups["levels"]) >= set(encoding.levels[text]) else None


def _trend(
    contrasts: Contrasts, curves: Curves, name: str, held: Mapping[str, Any]
) -> dict[str, Any]:
    """The slope of the levels' log ratios b on their scores s, by generalised least squares.

    With V the covariance of b, it is s'V^-1 b / s'V^-1 s. In large samples, its test is that of a
    model in which each subject has the score of their level.
    """
    levels = contrasts.levels(name) or []
    scores = np.arange(len(levels), dtype=float)
    if groups := _quantile_groups(contrasts, name):
        scores = np.array([groups["medians"][groups["levels"].index(level)] for level in levels])
    elif all(isinstance(level, int | float) for level in levels):
        scores = np.array(levels, dtype=float)
    rows = contrasts.differences(name, levels[1:], levels[0], [held])[0, :, :-1]
    terms, steps = slice(rows.shape[1]), scores[1:] - scores[0]
    weights = scaled_pinv(rows @ curves.covariance[terms, terms] @ rows.T) @ steps
    slope = weights @ rows / (weights @ steps)
    return {"slope": float(slope @ curves.coefficients), **joint_test(curves, slope[None])}


def _nonlinearity(contrasts: Contrasts, curves: Curves, name: str) -> dict[str, Any] | None:
    """The test that the effect is a straight line, at every value of any variable it depends on.

    It is None if the model's curves do not include a straight line, or include nothing else.
    """
    encoding = contrasts.encoding
    if encoding.kinds[name] or name in encoding.dates or name in encoding.terms.declared_factors():
        return None
    values = contrasts.spread(name)
    settings = contrasts.settings(contrasts.partners(name))
    rows = contrasts.differences(name, values, values[0], settings)[..., :-1]
    scale, size = np.abs(rows).max(axis=(0, 1)), rows.shape[-1]
    n_free = len(independent_rows(rows.reshape(-1, size), scale))
    for line in _straight_lines(contrasts, name, values):
        bends = rows - line[:, None] * (line @ rows)[:, None, :] / (line @ line)
        if len(bending := independent_rows(bends.reshape(-1, size), scale)) < n_free:
            return joint_test(curves, bending) if len(bending) else None
    return None


def _straight_lines(contrasts: Contrasts, name: str, values: list[Any]) -> Iterator[Floats]:
    """The scales on which the effect might be linear, such as log(x) for rcs(log(x), 4)."""
    yield np.subtract(values, values[0])
    table, state = pd.DataFrame({name: values}), dict(contrasts.encoding.state)
    for factor in (own for own in contrasts.factors_reading(name) if own.method == "python"):
        code = parse_expression(factor.text)
        inner = [c.args[0] for c in code.calls() if ast.unparse(c.func) in CURVES and c.args]
        text = ast.unparse(inner[0]) if inner else factor.text
        for alias, quoted in code.aliases.items():
            text = text.replace(alias, f"`{quoted}`")
        with suppress(IcformulaError, ValueError):  # it needs other variables, or gives levels
            line = evaluate(Factor(text, "python"), table, contrasts.context, state)
            line = line.to_numpy(dtype=float)
            if np.ptp(line) > 0:
                yield line - line[0]
