"""Tests of the shape of an effect: a trend across levels, and a curve's departure from a line."""

from __future__ import annotations

import ast
import html
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from icformula.engine.solution import scaled_pinv
from icformula.errors import ArgumentError, IcformulaError, quote, warn
from icformula.formula.assay_calls import DETECTED, assay_calls, unwrapped
from icformula.formula.execution import learnt_by, run_assay
from icformula.formula.expression import TIME, parse_expression
from icformula.formula.functions import CURVES, FACTOR_FUNCTIONS
from icformula.formula.scope import evaluate
from icformula.formula.syntax import as_call
from icformula.formula.terms import Factor
from icformula.notes import Note
from icformula.postestimation.contrasts import Contrasts, held_values, resolve_variable, short
from icformula.postestimation.curves import WITHHELD, Curves
from icformula.postestimation.hypotheses import independent_rows, joint_test
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats

_FINE_GRID = 4000
_ROMAN = ["0", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"]

Scores = dict[Any, float]  # of each level, from the lowest score to the highest


class TrendTests(pd.DataFrame):
    """A DataFrame that prints the levels' scores below the tests."""

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n\n{self._scores()}"

    def _repr_html_(self) -> str:
        return f"{pd.DataFrame(self).to_html()}<pre>{html.escape(self._scores())}</pre>"

    def _scores(self) -> str:
        return "\n".join(
            f"Scores of {term}: " + ", ".join(f"{k} = {short(v)}" for k, v in scores.items())
            for term, scores in self.attrs.get("scores", {}).items()
        )


def trend_tests(
    stored: StoredFit,
    term: str | None,
    estimator: str | None,
    order: Sequence[Any] | Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    curves, model, rows, shown = Curves.saved(stored, estimator), Contrasts.of(stored), {}, {}
    grouped = [f.text for f in model.encoding.terms.factors() if quantile_groups(model, f.text)]
    if term is None and order is not None:
        raise ArgumentError("Name the factor whose levels order= lists.")
    if term is None and not grouped:
        raise ArgumentError("The model has no quantiles() term. Name a factor with ordered levels.")
    for given in grouped if term is None else [term]:
        contrasts, name = resolve_variable(stored, given, prefer_groups=True)
        if len(levels := contrasts.levels(name) or []) < 2:
            raise ArgumentError(f"'{given}' has no levels. Its own coefficient tests a trend.")
        if order is not None:
            scores = _stated_scores(given, levels, order)
        elif quantile_groups(contrasts, name):
            scores = medians(contrasts, name)
        elif all(isinstance(level, int | float) for level in levels):
            scores = {level: float(level) for level in sorted(levels)}
        else:
            scores = _stated_scores(given, levels, _known_order(model, name, levels))
        held = held_values(contrasts, name, None, {})
        rows[given] = trend(contrasts, curves, name, held, scores)
        shown[given] = {level_label(level): score for level, score in scores.items()}
    tests = TrendTests(_as_table(rows))
    tests.attrs["scores"] = shown
    return tests


def _stated_scores(term: str, levels: list[Any], order: Any) -> Scores:
    is_listed = pd.api.types.is_list_like(order, allow_sets=False)
    by_label = {level_label(level): level for level in levels}
    if not is_listed or sorted(map(level_label, order)) != sorted(by_label):
        raise ArgumentError(
            f"order= lists each level of '{term}' once, from the lowest to the highest. They are "
            f"{quote(by_label, 20)}, but it has {order!r}."
        )
    scores = list(order.values() if isinstance(order, Mapping) else range(len(levels)))
    if (
        not all(isinstance(s, Real) and np.isfinite(float(s)) for s in scores)
        or np.ptp(scores) == 0
    ):
        raise ArgumentError(f"The scores in order= must be numbers that differ, not {scores!r}.")
    pairs = sorted(zip(order, scores, strict=True), key=lambda pair: pair[1])
    return {by_label[level_label(level)]: float(score) for level, score in pairs}


def _known_order(model: Contrasts, name: str, levels: list[Any]) -> list[Any]:
    """Of levels that are text. Sorting words gives no order, so the user must have given one."""
    encoding = model.encoding
    for factor in encoding.terms.factors():
        if name in (factor.text, *factor.values()) and _states_order(model, factor):
            listed = encoding.levels[factor.text]
            if set(listed) == set(levels):
                return listed
    levels = encoding.levels.get(name, levels)
    kind, labels = encoding.kinds.get(name), list(map(str, levels))
    if kind and kind["ordered"]:
        return levels
    if set(labels) <= set(_ROMAN):
        return sorted(levels, key=lambda level: _ROMAN.index(str(level)))
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(levels, key=float)
    cure = "List its levels from the lowest to the highest in order=."
    if len(levels) > 2 and labels == sorted(labels):
        raise ArgumentError(
            f"'{name}' has the levels {quote(levels, 20)}, and nothing says in which order they "
            f"rise. {cure}"
        )
    # With two levels only the sign is at stake. More are here in the order of their categories.
    text = (
        f"'{name}' is not declared as ordered. Its levels are taken to rise as {quote(levels, 20)}."
    )
    warn(Note(f"{text} {cure}", "level_order"))
    return levels


def _states_order(model: Contrasts, factor: Factor) -> bool:
    """Whether a term's code gives its levels their order, as cut() and levels= do."""
    call = as_call(factor.text) if factor.text in model.encoding.levels else None
    while call is not None and call.name in FACTOR_FUNCTIONS and call.positional:
        if "levels" in call.keywords or (call.name == "factor" and len(call.positional) > 1):
            return True
        if "labels" in call.keywords:  # they follow the order of what they rename
            kinds = [model.encoding.kinds.get(name) for name in factor.values()]
            return all(kind is None or kind["ordered"] for kind in kinds)
        call = as_call(call.positional[0])
    return call is not None and call.name in ("cut", "pd.cut", "pd.qcut")


def nonlinearity_tests(
    stored: StoredFit, variable: str | None, estimator: str | None
) -> pd.DataFrame:
    curves, rows = Curves.saved(stored, estimator), {}
    in_strata = {name for factor in stored.encoding.terms.strata for name in factor.values()}
    kinds = stored.encoding.without_laboratory().kinds
    names = [name for name in kinds if name not in {*in_strata, TIME}]
    for given in names if variable is None else [variable]:
        contrasts, name = resolve_variable(stored, given, prefer_groups=False)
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
        warn(Note(f"The test of '{name}' {WITHHELD}", "withheld"))
    return pd.DataFrame.from_dict(dict(tests), orient="index").rename_axis("term")


def quantile_groups(contrasts: Contrasts, text: str) -> dict[str, Any] | None:
    encoding = contrasts.encoding
    if text not in encoding.levels or "quantiles(" not in text:
        return None
    groups = learnt_by("quantiles", text, encoding.state)
    return groups if groups and set(groups["levels"]) >= set(encoding.levels[text]) else None


def medians(contrasts: Contrasts, name: str) -> Scores:
    """Of the groups of a quantiles() term."""
    groups, levels = quantile_groups(contrasts, name) or {}, contrasts.levels(name) or []
    pairs = zip(groups["levels"], groups["medians"], strict=True)
    return {level: float(median) for level, median in pairs if level in levels}


def trend(
    contrasts: Contrasts, curves: Curves, name: str, held: Mapping[str, Any], scores: Scores
) -> dict[str, Any]:
    """The slope of the levels' log ratios b on their scores s, by generalised least squares.

    With V the covariance of b, it is s'V^-1 b / s'V^-1 s. In large samples, its test is that of a
    model in which each subject has the score of their level.
    """
    levels, values = list(scores), np.array(list(scores.values()))
    rows = contrasts.differences(name, levels[1:], levels[0], [held])[0, :, :-1]
    terms, steps = slice(rows.shape[1]), values[1:] - values[0]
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
    if ends := around_limit(contrasts, name):  # being below it has a coefficient, and is no bend
        values = [value for value in values if value >= ends[1]]
    if len(values) < 2:
        return None
    settings = contrasts.settings(contrasts.partners(name))
    rows = contrasts.differences(name, values, values[0], settings)[..., :-1]
    scale, size = np.abs(rows).max(axis=(0, 1)), rows.shape[-1]
    n_free = len(independent_rows(rows.reshape(-1, size), scale))
    for line in _straight_lines(contrasts, name, values):
        bends = rows - line[:, None] * (line @ rows)[:, None, :] / (line @ line)
        if len(bending := independent_rows(bends.reshape(-1, size), scale)) < n_free:
            return joint_test(curves, bending) if len(bending) else None
    return None


def around_limit(contrasts: Contrasts, name: str) -> tuple[float, float] | None:
    """Two close values of a variable, one below its usual detection limit and one above it."""
    calls = [c for c in assay_calls(contrasts.factors_reading(name)) if c.variables == [name]]
    encoding, call = contrasts.encoding, max(calls, key=lambda call: len(call.text), default=None)
    if call is None or not (learnt := learnt_by(DETECTED, call.text, encoding.state)):
        return None
    values = np.unique([learnt["limit"], *contrasts.spread(name, _FINE_GRID)])
    no_laboratory = dict.fromkeys(set(call.code.values(call.node)) - set(contrasts.context), np.nan)
    table = pd.DataFrame(no_laboratory | {name: values})
    below = run_assay(call.text, table, contrasts.context, encoding.state)[1]
    return (values[below][-1], values[~below][0]) if below.any() and not below.all() else None


def _straight_lines(contrasts: Contrasts, name: str, values: list[Any]) -> Iterator[Floats]:
    """The scales on which the effect might be linear, such as log(x) for rcs(log(x), 4)."""
    yield np.subtract(values, values[0])
    table, state = pd.DataFrame({name: values}), dict(contrasts.encoding.state)
    for factor in (
        reader for reader in contrasts.factors_reading(name) if reader.method == "python"
    ):
        code = parse_expression(factor.text)
        inner = [c.args[0] for c in code.calls() if ast.unparse(c.func) in CURVES and c.args]
        text = unwrapped(code.text(inner[0]) if inner else factor.text)
        with suppress(IcformulaError, ValueError):  # it needs other variables, or gives levels
            line = evaluate(Factor(text, "python"), table, contrasts.context, state)
            line = line.to_numpy(dtype=float)
            if np.ptp(line) > 0:
                yield line - line[0]
