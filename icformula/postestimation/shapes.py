"""Tests of the shape of an effect: a trend across levels, and a curve's departure from a line."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from icformula.engine.solution import scaled_pinv
from icformula.errors import ArgumentError, IcformulaError, warn
from icformula.formula.execution import learnt_by
from icformula.formula.expression import TIME, parse_expression
from icformula.formula.functions import CURVES
from icformula.formula.scope import evaluate
from icformula.formula.terms import Factor
from icformula.postestimation.contrasts import Contrasts, held_values, resolve_variable
from icformula.postestimation.curves import WITHHELD, Curves
from icformula.postestimation.hypotheses import independent_rows, joint_test
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats


def trend_tests(stored: StoredFit, term: str | None, estimator: str | None) -> pd.DataFrame:
    curves, encoding, rows = Curves.saved(stored, estimator), stored.encoding, {}
    grouped = [
        f.text for f in encoding.terms.factors() if quantile_groups(Contrasts.of(stored), f.text)
    ]
    if term is None and not grouped:
        raise ArgumentError("The model has no quantiles() term. Name a factor with ordered levels.")
    for own in grouped if term is None else [term]:
        contrasts, name = resolve_variable(stored, own, prefer_groups=True)
        if len(contrasts.levels(name) or ()) < 2:
            raise ArgumentError(f"'{own}' has no levels. Its own coefficient tests a trend.")
        rows[own] = trend(contrasts, curves, name, held_values(contrasts, name, None, {}))
    return _as_table(rows)


def nonlinearity_tests(
    stored: StoredFit, variable: str | None, estimator: str | None
) -> pd.DataFrame:
    curves, rows = Curves.saved(stored, estimator), {}
    in_strata = {name for factor in stored.encoding.terms.strata for name in factor.values()}
    names = [name for name in stored.encoding.kinds if name not in {*in_strata, TIME}]
    for own in names if variable is None else [variable]:
        contrasts, name = resolve_variable(stored, own, prefer_groups=False)
        if (test := nonlinearity(contrasts, curves, name)) is not None:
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


def quantile_groups(contrasts: Contrasts, text: str) -> dict[str, Any] | None:
    encoding = contrasts.encoding
    if text not in encoding.levels or "quantiles(" not in text:
        return None
    groups = learnt_by("quantiles", text, encoding.state)
    return groups if groups and set(groups["levels"]) >= set(encoding.levels[text]) else None


def trend(
    contrasts: Contrasts, curves: Curves, name: str, held: Mapping[str, Any]
) -> dict[str, Any]:
    """The slope of the levels' log ratios b on their scores s, by generalised least squares.

    With V the covariance of b, it is s'V^-1 b / s'V^-1 s. In large samples, its test is that of a
    model in which each subject has the score of their level.
    """
    levels = contrasts.levels(name) or []
    scores = np.arange(len(levels), dtype=float)
    if groups := quantile_groups(contrasts, name):
        scores = np.array([groups["medians"][groups["levels"].index(level)] for level in levels])
    elif all(isinstance(level, int | float) for level in levels):
        scores = np.array(levels, dtype=float)
    rows = contrasts.differences(name, levels[1:], levels[0], [held])[0, :, :-1]
    terms, steps = slice(rows.shape[1]), scores[1:] - scores[0]
    weights = scaled_pinv(rows @ curves.covariance[terms, terms] @ rows.T) @ steps
    slope = weights @ rows / (weights @ steps)
    return {"slope": float(slope @ curves.coefficients), **joint_test(curves, slope[None])}


def nonlinearity(contrasts: Contrasts, curves: Curves, name: str) -> dict[str, Any] | None:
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
