"""Which formula code may run when it comes from a file, whose author is unknown."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from icformula.errors import FormulaError
from icformula.formula.functions import FUNCTIONS
from icformula.formula.syntax import Expression, parse_expression
from icformula.formula.terms import Factor

_MODULES = {
    "np": {"where", "clip", "round", "inf", "pi", "e"}
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Dict, ast.Load),
)


def refuse_foreign_code(
    factors: Iterable[Factor], columns: Collection[str], context: Mapping[str, Any]
) -> None:
    """Allow arithmetic, the built-in transforms, and the names that the user passed in."""
    for factor in factors:
        if (found := _foreign_part(factor, columns, context)) is not None:
            raise FormulaError(
                f"The saved term '{factor}' uses {found}, and code from a file is not run. If it "
                "is a function of yours, pass it in: open_fit(path, context={'name': function}). "
                "Otherwise refit with the term in a column or a function."
            )


def is_plain(factor: Factor, columns: Collection[str], context: Mapping[str, Any]) -> bool:
    """Whether the factor is made of built-in parts that treat each row by itself."""
    if factor.method != "python":
        return True
    functions = parse_expression(factor.text).functions()
    if "lag" in functions or any(name in context for name in functions):
        return False
    return _foreign_part(factor, columns, context) is None


def _foreign_part(
    factor: Factor, columns: Collection[str], context: Mapping[str, Any]
) -> str | None:
    if factor.method == "lookup":
        return None
    code = parse_expression(factor.text)
    return _foreign_node(code.tree, code, columns, context)


def _foreign_node(
    node: ast.AST, code: Expression, columns: Collection[str], context: Mapping[str, Any]
) -> str | None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        name = code.name(node)
        allowed = name in columns or name in context or name in FUNCTIONS.keys() - _MODULES.keys()
    elif isinstance(node, ast.Attribute):
        module = node.value.id if isinstance(node.value, ast.Name) else ""
        allowed, children = node.attr in _MODULES.get(module, ()) and module not in context, []
    elif isinstance(node, ast.Call):
        allowed = _is_safe_call(node, code, context)
    elif isinstance(node, ast.keyword):
        allowed = node.arg is not None and not node.arg.startswith("_") and node.arg != "out"
    elif isinstance(node, ast.Constant):
        allowed = "`" not in str(node.value)  # formulaic would rewrite the code around it
    else:
        allowed = isinstance(node, _ARITHMETIC)
    if not allowed:
        return f"'{ast.unparse(node)}'"
    found = (_foreign_node(child, code, columns, context) for child in children)
    return next((part for part in found if part is not None), None)


def _is_safe_call(call: ast.Call, code: Expression, context: Mapping[str, Any]) -> bool:
    if not isinstance(call.func, ast.Name):
        return isinstance(call.func, ast.Attribute)
    name = code.name(call.func)
    function = context.get(name, FUNCTIONS.get(name))
    # formulaic pastes a stateful call's text between quotes, and then runs the result.
    if getattr(function, "__is_stateful_transform__", False):
        return not any(character in ast.unparse(call) for character in '"\\')
    return callable(function)
