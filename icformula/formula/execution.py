"""The one place where a formula's code is run."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sized
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, FormulaError
from icformula.formula.expression import PYTHON_HINT, TIME, parse_expression
from icformula.formula.formulaic_compat import is_stateful, unwrap, with_state
from icformula.formula.functions import FUNCTIONS, SIZE_ARGUMENTS
from icformula.formula.variables import holds_dates, refuse_date_result
from icformula.limits import MAX_LEVELS


def run(text: str, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """The value of some code. A name means a column, else the caller's object, else a built-in.

    `state` holds what transforms such as scale() have learnt, under the text of each call.
    """
    code = parse_expression(text)
    columns = {name: table[name] for name in code.values() if name in table.columns}
    scope = {**FUNCTIONS, **context, **columns}
    scope |= {alias: scope[name] for alias, name in code.aliases.items() if name in scope}

    def call(key: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        _refuse_huge_basis(text, function, args, keywords)
        if function is FUNCTIONS["period"]:
            args = (columns.get(TIME), *args)
        if is_stateful(function):
            refuse_date_result(text, unwrap(args[0]) if args else None)
            function = with_state(function, state.setdefault(key, {}), columns, scope)
        return function(*args, **keywords)

    try:
        return eval(_compile(code.source), {**scope, "_call_": call, "_times_one_": _times_one})
    except TypeError:
        if "as_date" not in code.functions():
            _refuse_dates_as_text(columns)
        raise


def learnt_by(function: str, text: str, state: Mapping[str, Any]) -> dict[str, Any] | None:
    """What the first call of a transform in some code has learnt, if there is such a call."""
    tree = _ArithmeticAsInR().visit(ast.parse(parse_expression(text).source, mode="eval"))
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    own = next((call for call in calls if ast.unparse(call.func) == function), None)
    return None if own is None else state.get(ast.unparse(own)) or None


@lru_cache(maxsize=1024)
def _compile(source: str) -> CodeType:
    try:
        tree = _ArithmeticAsInR().visit(ast.parse(source, mode="eval"))
        return compile(ast.fix_missing_locations(_RouteCalls().visit(tree)), "<formula>", "eval")
    except (SyntaxError, RecursionError):
        raise FormulaError(f"Cannot read {source!r}. {PYTHON_HINT}") from None


class _ArithmeticAsInR(ast.NodeTransformer):
    """NumPy adds conditions by "or", negates integers bit by bit, and overflows their powers.

    Saved fits hold their transforms' state under the rewritten text, so it must not change.
    """

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        elif isinstance(node.op, ast.Add | ast.Sub) and not isinstance(node.left, ast.Name):
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node


class _RouteCalls(ast.NodeTransformer):
    """Rewrites f(x) as _call_("f(x)", f, x), and 1 * x as _times_one_(x).

    formulaic's own evaluation gives the state to only one of two equal calls. In
    I(center(x) + center(x)**2), the other would be centred again on the new data.
    """

    def visit_Call(self, node: ast.Call) -> ast.AST:
        key = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call_", ast.Load()), [key, node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.BinOp(left=ast.Constant(value=int(1)), op=ast.Mult()):
                return ast.Call(ast.Name("_times_one_", ast.Load()), [node.right], [])
        return node


def _times_one(values: Any) -> Any:
    """Conditions become 0 and 1. Dates cannot be multiplied, and stay as they are."""
    return values if holds_dates(values) else 1 * values


def _refuse_dates_as_text(columns: Mapping[str, pd.Series]) -> None:
    for name, column in columns.items():
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
        if len(levels) and re.match(r"\d{4}-\d\d-\d\d", str(levels[0])):
            raise DataError(
                f"'{name}' holds dates as text, such as '{levels[0]}'. Convert it with "
                f"pandas.to_datetime, or write as.Date({name})."
            )


def _refuse_huge_basis(
    text: str, function: object, args: tuple[Any, ...], keywords: Mapping[str, Any]
) -> None:
    names = next((own for name, own in SIZE_ARGUMENTS.items() if FUNCTIONS[name] is function), ())
    given = {**dict(zip(names, args[1:], strict=False)), **keywords}
    for value in (given[name] for name in names if name in given):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        size = len(value) - 1 if isinstance(value, Sized) else value
        if isinstance(size, Real) and float(size) > MAX_LEVELS:
            raise FormulaError(
                f"'{text}' asks for {float(size):,.0f} columns; the limit is {MAX_LEVELS}. "
                "Ask for fewer."
            )
