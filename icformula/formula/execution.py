"""The one place where a formula's code is run."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sized
from functools import lru_cache, partial
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, FormulaError
from icformula.formula import operations
from icformula.formula.assay_terms import DETECTION, Detection
from icformula.formula.earlier_rules import EARLIER_FUNCTIONS, EARLIER_RULES
from icformula.formula.expression import TIME, is_range, parse_expression, syntax_hint
from icformula.formula.formulaic_compat import is_marked_as_factor, is_stateful, unwrap, with_state
from icformula.formula.functions import CURVES, FUNCTIONS, OF_NUMBERS, SIZE_ARGUMENTS
from icformula.formula.learning import BELOW, below_of, numbers_of
from icformula.formula.variables import holds_dates, refuse_date_result
from icformula.limits import MAX_LEVELS
from icformula.utils.arrays import Floats, Mask
from icformula.utils.memory import refuse_too_many_cells

# Each operator, by the name of its function in Python's operator module.
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_ARITHMETIC |= {ast.Mod: "mod", ast.FloorDiv: "floordiv"}
_LOGIC = {ast.BitAnd: "and_", ast.And: "and_", ast.BitOr: "or_", ast.Or: "or_"}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


def run(text: str, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """The value of some code. A name means a column, else the caller's object, else a built-in.

    `state` holds what transforms such as scale() have learnt, under the text of each call.
    """
    detection = Detection(state)
    return detection.as_columns(text, _run(text, table, context, state, detection), context)


def run_assay(
    text: str, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> tuple[Floats, Mask]:
    """A number for each row, and whether it is below a limit. The number is then that limit."""
    detection = Detection(state)
    values = numbers_of(_run(text, table, context, state, detection))
    return values, below_of({BELOW: detection.below}, len(values))


def _run(
    text: str,
    table: pd.DataFrame,
    context: Mapping[str, Any],
    state: dict[str, Any],
    detection: Detection,
) -> Any:
    code, as_in_r = parse_expression(text), EARLIER_RULES not in context
    columns = {name: table[name] for name in code.values() if name in table.columns}
    built_in = FUNCTIONS if as_in_r else FUNCTIONS | EARLIER_FUNCTIONS
    scope = {**built_in, **context, **columns}
    scope |= {alias: scope[name] for alias, name in code.aliases.items() if name in scope}

    def call(key: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        if not callable(function):  # as in R, a column or a number called c does not hide c()
            function = built_in.get(key.partition("(")[0], function)
        _refuse_huge_basis(text, function, args, keywords)
        if as_in_r:
            function, args = _call_as_in_r(function, args)
        if function is FUNCTIONS["period"]:
            args = (columns.get(TIME), *args)
        if is_stateful(function):
            refuse_date_result(text, unwrap(args[0]) if args else None)
            if function is FUNCTIONS["detected"]:
                _refuse_learning_inside(key)
            more = {DETECTION: detection, BELOW: detection.below if "detected(" in key else None}
            function = with_state(function, state.setdefault(key, {}), columns, scope | more)
        return function(*args, **keywords)

    helpers = {"_call_": call, "_times_one_": _times_one, "_operations_": operations}
    helpers["_range_"] = built_in["c"]
    try:
        return operations.with_unknown_as_nan(eval(_compile(code.source, as_in_r), scope | helpers))
    except (TypeError, ValueError) as error:
        if "is ambiguous" in str(error):  # pandas' and NumPy's words for a column in an if
            raise FormulaError(
                f"'{text}' needs a single true or false, but has a condition for each row, or an "
                "unknown one. Write ifelse() for if and else, and pmin() or pmax() for min or max."
            ) from error
        if isinstance(error, TypeError) and "as_date" not in code.functions():
            _refuse_dates_as_text(columns)
        raise


def learnt_by(function: str, text: str, state: Mapping[str, Any]) -> dict[str, Any] | None:
    """What the first call of a transform in some code has learnt, if there is such a call."""
    tree = _ArithmeticAsInR().visit(ast.parse(parse_expression(text).source, mode="eval"))
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    first = next((call for call in calls if ast.unparse(call.func) == function), None)
    return None if first is None else state.get(ast.unparse(first)) or None


@lru_cache(maxsize=1024)
def _compile(source: str, as_in_r: bool) -> CodeType:
    try:
        tree = _ArithmeticAsInR().visit(ast.parse(source, mode="eval"))
        tree = _RouteCalls().visit(tree)
        tree = _RouteOperators().visit(tree) if as_in_r else tree
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except (SyntaxError, RecursionError):
        raise FormulaError(f"Cannot read {source!r}. {syntax_hint(source)}") from None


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
        node.func = ast.Name("_range_", ast.Load()) if is_range(node) else node.func
        self.generic_visit(node)
        return ast.Call(ast.Name("_call_", ast.Load()), [key, node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.BinOp(left=ast.Constant(value=int(1)), op=ast.Mult()):
                return ast.Call(ast.Name("_times_one_", ast.Load()), [node.right], [])
        return node


class _RouteOperators(ast.NodeTransformer):
    """Rewrites each operator as a call of operations.py."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return node  # Python's own code, which works on one value at a time
        match node := self.generic_visit(node):
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _operation("arithmetic", _ARITHMETIC[type(op)], left, right)
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return _operation("logic", _LOGIC[type(op)], left, right)
            case ast.BoolOp(op, values):
                return _operation("logic_in_words", _LOGIC[type(op)], *values)
            case ast.UnaryOp(ast.USub(), operand):
                return _operation("arithmetic", "neg", operand)
            case ast.UnaryOp(ast.Not(), operand):
                return _operation("compare", "eq", operand, ast.Constant(0))
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [right]):
                found = _operation("is_in", left, right)
                is_negated = isinstance(op, ast.NotIn)
                return ast.UnaryOp(ast.Invert(), found) if is_negated else found
            case ast.Compare(left, ops, others) if {ast.Is, ast.IsNot} & set(map(type, ops)):
                checked = partial(_operation, "not_a_column")
                return ast.Compare(checked(left), ops, [*map(checked, others)])
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                names = [_COMPARISONS[type(op)] for op in ops]
                if len(ops) > 1 and {name[0] for name in names} not in ({"l"}, {"g"}):
                    raise FormulaError(
                        "Comparisons can be chained only as in 50 < age <= 70. Join others with &, "
                        "or put brackets around the one that comes first."
                    )
                each = list(map(partial(_operation, "compare"), names, [left, *others], others))
                return each[0] if len(each) == 1 else _operation("logic", "and_", *each)
        return node


def _operation(function: str, *arguments: str | ast.expr) -> ast.Call:
    nodes = [ast.Constant(given) if isinstance(given, str) else given for given in arguments]
    module = ast.Name("_operations_", ast.Load())
    return ast.Call(ast.Attribute(module, function, ast.Load()), nodes, [])


def _call_as_in_r(
    function: Callable[..., Any], args: tuple[Any, ...]
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The function and its arguments, so that conditions mean in a call what they mean outside."""
    column, method = getattr(function, "__self__", None), getattr(function, "__name__", "")
    matches = len(args) == 1 and (
        method == "isin" or (method in ("eq", "ne") and np.isscalar(args[0]))
    )
    if matches and isinstance(column, pd.Series) and not holds_dates(column):
        found = operations.is_in(column, args[0]).set_axis(column.index)
        return lambda: found != (method == "ne"), ()
    if function is np.where and args and np.any(pd.isna(args[0])):
        return operations.ifelse, args
    if any(function is FUNCTIONS[name] for name in OF_NUMBERS):
        return function, (*map(operations.as_number, args[:1]), *args[1:])
    if any(function is built_in for built_in in FUNCTIONS.values()):
        return function, tuple(map(operations.with_unknown_as_nan, args))
    return function, args


def _times_one(values: Any) -> Any:
    """Conditions become 0 and 1. Dates, lists and factors stay as they are."""
    if holds_dates(values) or isinstance(values, list) or is_marked_as_factor(values):
        return values
    return 1 * operations.with_unknown_as_nan(values)


def _refuse_learning_inside(call: str) -> None:
    """The limit would be compared with values that are no longer in its unit."""
    _, *inner = parse_expression(call).functions()
    if learning := [name for name in inner if is_stateful(FUNCTIONS.get(name)) and name != "Q"]:
        raise ValueError(
            f"put detected() inside {learning[0]}(), around the laboratory's own values, as in "
            "per_sd(log(detected(x, 20)))"
        )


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
    names = next(
        (sizes for name, sizes in SIZE_ARGUMENTS.items() if FUNCTIONS[name] is function), ()
    )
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
        is_curve = any(FUNCTIONS[name] is function for name in CURVES)
        if is_curve and isinstance(size, Real) and args and isinstance(args[0], Sized):
            cure = "Ask for fewer columns, or shorten any history."
            refuse_too_many_cells(len(args[0]), float(size), f"The columns of '{text}'", cure)
