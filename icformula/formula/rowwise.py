"""Whether a factor's value in one row depends on that row alone.

log(x) does, and so does scale(x), which remembers the mean and SD of the fit. x - x.mean() and
x.rank() do not: on new data they would mean something else, so they cannot give predictions.

Code that is made of known parts is judged by reading it. Any other code, such as the user's own
function, is judged by experiment: the other rows are removed, reordered and replaced, and a row's
value must stay the same.
"""

from __future__ import annotations

import ast
import copy
import pickle
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.formula.assay_terms import ASSAY_TERMS
from icformula.formula.execution import run
from icformula.formula.expression import Expression, parse_expression, quoted_name
from icformula.formula.formulaic_compat import factor_options, unwrap
from icformula.formula.functions import (
    ELEMENTWISE_FUNCTIONS,
    ELEMENTWISE_NUMPY,
    ROWWISE_ATTRIBUTES,
    ROWWISE_METHODS,
    ROWWISE_TRANSFORMS,
)
from icformula.formula.terms import Factor
from icformula.utils.arrays import Ints

_QUANTILES = 21  # rows are watched at this many quantiles of each variable, and of the result
_REPLACEMENTS = 1000  # rows: enough to outnumber the watched ones, and so to move any quantile


def reads_other_rows(
    factor: Factor, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> bool:
    """`table` is prepared, and `state` is what the factor's transforms have learnt."""
    if is_plainly_rowwise(factor, table.columns, context):
        return False
    names = [name for name in dict.fromkeys(factor.values()) if name in table.columns]
    with np.errstate(all="ignore"):
        return _Experiment(factor.text, context, copy.deepcopy(state)).changes_a_row(table[names])


def is_plainly_rowwise(
    factor: Factor, columns: Collection[str], context: Mapping[str, Any]
) -> bool:
    """Whether the code shows, without being run, that it treats each row by itself."""
    if factor.method != "python":
        return True
    code = parse_expression(factor.text)
    return _Reading(code, columns, context).is_rowwise(code.tree.body)


@dataclass(frozen=True)
class _Reading:
    code: Expression
    columns: Collection[str]
    context: Mapping[str, Any]

    def is_rowwise(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name) or quoted_name(node) is not None or self._is_constant(node):
            return True
        match node:
            case ast.UnaryOp(operand=operand):
                return self.is_rowwise(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return not isinstance(operator, ast.MatMult) and self._all_rowwise([left, right])
            case ast.BoolOp(values=values):
                return self._all_rowwise(values)
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn()], comparators=[right]):
                return self.is_rowwise(left) and self._is_constant(right)
            case ast.Compare(left=left, comparators=others):
                return self._all_rowwise([left, *others])
            case ast.Attribute(value=ast.Attribute(value=column, attr=accessor), attr=name):
                return f"{accessor}.{name}" in ROWWISE_ATTRIBUTES and self.is_rowwise(column)
            case ast.Call():
                return self._is_rowwise_call(node)
        return False

    def _is_rowwise_call(self, call: ast.Call) -> bool:
        name = self._built_in_name(call)
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        if name in ELEMENTWISE_FUNCTIONS:
            return self._all_rowwise(arguments)
        if name.startswith("np.") and name[3:] in ELEMENTWISE_NUMPY:
            gives_positions = name == "np.where" and len(arguments) == 1
            return not gives_positions and self._all_rowwise(arguments)
        if name in ASSAY_TERMS:
            return self._all_rowwise(arguments)
        if name in ROWWISE_TRANSFORMS and call.args:
            groups = [keyword.value for keyword in call.keywords if keyword.arg == "by"]
            arguments = [a for a in arguments if a not in groups or not self.is_rowwise(a)]
            return self.is_rowwise(arguments[0]) and all(map(self._is_constant, arguments[1:]))
        if name == "strata":  # inside other code, its levels could be numbered as they occur
            return call is self.code.tree.body and self._all_rowwise(arguments)
        if isinstance(call.func, ast.Attribute) and call.func.attr in ROWWISE_METHODS:
            column = call.func.value
            return (
                not call.keywords
                and call.func.attr != "astype"  # "category" takes its levels from all the rows
                and not self._is_constant(column)
                and self.is_rowwise(column)
                and all(map(self._is_constant, arguments))
            )
        return False

    def _all_rowwise(self, nodes: list[ast.expr]) -> bool:
        return all(map(self.is_rowwise, nodes))

    def _is_constant(self, node: ast.AST) -> bool:
        """Whether it reads no column, and calls nothing unknown, which might hold other data."""
        if any(name in self.columns for name in self.code.values(node)):
            return False
        names = (self._built_in_name(n) for n in ast.walk(node) if isinstance(n, ast.Call))
        return all(
            name == "c" or name in ELEMENTWISE_FUNCTIONS or name.startswith("contr.")
            for name in names
        )

    def _built_in_name(self, call: ast.Call) -> str:
        """The function's name, or nothing if the user's own object has taken that name."""
        name = ast.unparse(call.func)
        first = name.partition(".")[0]
        return "" if first in self.context or ("." in name and first in self.columns) else name


@dataclass(frozen=True)
class _Experiment:
    text: str
    context: Mapping[str, Any]
    state: dict[str, Any]

    def changes_a_row(self, table: pd.DataFrame) -> bool:
        try:
            result = self._evaluate(table)
            columns = [table[name] for name in table] + [pd.Series(result[:, 0])]
            watched = _rows_at_quantiles(columns, _QUANTILES)
            # Real rows in other company: in reverse order, and then the extreme ones alone.
            for rows in [watched[::-1], *_rows_at_quantiles(columns, 2)[:, None]]:
                if not _same(self._evaluate(table.iloc[rows]), result[rows]):
                    return True
        except Exception:  # it cannot do without the other rows, as pandas.qcut cannot
            return True

        for crowd in _with_replaced_neighbours(table.iloc[watched]):
            try:
                found = self._evaluate(crowd)[-len(watched) :]
            except Exception:  # a function may refuse made-up values, and that proves nothing
                continue
            if not _same(found, result[watched]):
                return True
        return False

    def _evaluate(self, table: pd.DataFrame) -> np.ndarray:
        """The result as a matrix, with a row for each row of the table."""
        values = run(self.text, table.reset_index(drop=True), self.context, self.state)
        options, values = dict(factor_options(values)), unwrap(values)
        if isinstance(values, dict):
            parts = [part for key, part in values.items() if not str(key).startswith("__")]
            values = np.column_stack([unwrap(part) for part in parts])
        values = np.asarray(values)
        if values.ndim == 0:
            return np.full((len(table), 1), values)
        if len(values) != len(table):
            raise ValueError("the result does not have a value for each row")
        if options:  # levels in order of frequency, say, also depend on the other rows
            checksum = str(zlib.crc32(pickle.dumps(options)))
            return np.column_stack([values.astype(object), np.full(len(table), checksum)])
        return values.reshape(len(table), -1)


def _rows_at_quantiles(columns: list[pd.Series], count: int) -> Ints:
    """A row for each of `count` distinct values of each column, from the lowest to the highest."""
    chosen = []
    for column in columns:
        values = column.to_numpy() if column.dtype.kind in "biuf" else pd.factorize(column)[0]
        order = np.argsort(values)
        starts = np.flatnonzero(np.append(True, values[order][1:] != values[order][:-1]))
        chosen.append(order[starts[np.linspace(0, len(starts) - 1, count).round().astype(int)]])
    return np.unique(np.concatenate(chosen))


def _with_replaced_neighbours(watched: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Tables that end with the watched rows, after many copies with one variable set to one value.

    The copies keep their other variables, so they also move a statistic within groups.
    """
    n_copies = len(watched) * max(10, _REPLACEMENTS // len(watched))
    crowd = watched.iloc[np.arange(n_copies + len(watched)) % len(watched)].reset_index(drop=True)
    for name in watched:
        for value in _extreme_values(watched[name]):
            column = crowd[name].copy()
            column.iloc[:n_copies] = value
            replaced = crowd.copy(deep=False)
            replaced[name] = column
            yield replaced


def _extreme_values(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[[0, -1]].tolist()
    low, high = column.min(), column.max()
    far = pd.Timedelta(days=3650) if column.dtype.kind in "mM" else 10 * (abs(low) + abs(high) + 1)
    return [low - far, low, high, high + far]


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape:
        return False
    try:
        one, other = one.astype(float), other.astype(float)
    except (TypeError, ValueError):
        return bool(np.all(one.astype(str) == other.astype(str)))
    noise = 1e-12 * np.abs(other[np.isfinite(other)]).max(initial=0)
    return bool(np.allclose(one, other, rtol=1e-9, atol=noise, equal_nan=True))
