"""Which formula code may run when it comes from a file, whose author is unknown."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from icformula.errors import FormulaError
from icformula.formula.expression import Expression, parse_expression
from icformula.formula.formulaic_compat import is_stateful
from icformula.formula.functions import (
    ELEMENTWISE_NUMPY,
    FUNCTIONS,
    ROWWISE_ATTRIBUTES,
    ROWWISE_METHODS,
)
from icformula.formula.terms import Factor

_TYPES = ("int", "float", "bool", "str", "int64", "float64", "category")
_MODULES: dict[str, Collection[str]] = {
    "np": ELEMENTWISE_NUMPY | {"inf", "nan", "pi", "e"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Load, ast.BoolOp, ast.boolop),
)


def refuse_foreign_code(
    factors: Iterable[Factor], columns: Collection[str], context: Mapping[str, Any]
) -> None:
    """Allow arithmetic, built-in transforms, some methods of a column, and the user's own names."""
    for factor in factors:
        if factor.method == "lookup":
            continue
        code = parse_expression(factor.text)
        if (unsafe := _Inspection(code, columns, context).first_unsafe(code.tree)) is not None:
            raise FormulaError(
                f"The saved term '{factor}' uses '{ast.unparse(unsafe)}', and code from a file is "
                "not run. If it is a function of yours, pass it in: open_fit(path, "
                "context={'name': function}). Otherwise refit with the term in a column or a "
                "function."
            )


@dataclass(frozen=True)
class _Inspection:
    code: Expression
    columns: Collection[str]
    context: Mapping[str, Any]

    def first_unsafe(self, node: ast.AST) -> ast.AST | None:
        """The first part of the code that is not known to be harmless."""
        parts = self._parts_if_safe(node)
        if parts is None:
            return node
        return next(filter(None, map(self.first_unsafe, parts)), None)

    def _parts_if_safe(self, node: ast.AST) -> list[ast.AST] | None:
        """None if the node itself is unsafe. Otherwise, its parts that remain to be inspected."""
        if isinstance(node, ast.Call):
            return self._parts_of_call(node)
        if isinstance(node, ast.Attribute):
            if self._is_in_module(node):
                return []
            column = self._column_with(node, ROWWISE_ATTRIBUTES)
            return None if column is None else [column]
        if isinstance(node, ast.Name):
            name = self.code.name(node)
            built_in = name in FUNCTIONS and name not in _MODULES
            safe = built_in or name in self.columns or name in self.context
        elif isinstance(node, ast.keyword):
            safe = node.arg not in (None, "out", "inplace") and not str(node.arg).startswith("_")
        elif isinstance(node, ast.Constant):
            safe = "`" not in str(node.value)  # formulaic would rewrite the code around it
        else:
            safe = isinstance(node, _ARITHMETIC)
        return list(ast.iter_child_nodes(node)) if safe else None

    def _parts_of_call(self, call: ast.Call) -> list[ast.AST] | None:
        arguments: list[ast.AST] = [*call.args, *call.keywords]
        if isinstance(call.func, ast.Name):
            name = self.code.name(call.func)
            function = self.context.get(name)
            function = function if callable(function) else FUNCTIONS.get(name)
            # No transform needs such text, and formulaic's own evaluation would run it as code.
            escapes = is_stateful(function) and any(c in ast.unparse(call) for c in '"\\')
            escapes &= name != "factor"  # whose labels may hold an apostrophe
            return arguments if callable(function) and not escapes else None
        if not isinstance(call.func, ast.Attribute):
            return None
        if self._is_in_module(call.func):
            return arguments
        column = self._column_with(call.func, ROWWISE_METHODS)
        if column is None:
            return None
        if call.func.attr == "astype":
            return [column] if ", ".join(map(ast.unparse, arguments)).strip("'") in _TYPES else None
        if call.func.attr == "map":  # a table of values only: its keywords can name an engine
            lookup = len(arguments) == 1 and isinstance(arguments[0], ast.Dict | ast.Name)
            return [column, *arguments] if lookup else None
        return [column, *arguments]

    def _is_in_module(self, node: ast.Attribute) -> bool:
        module = node.value.id if isinstance(node.value, ast.Name) else ""
        return node.attr in _MODULES.get(module, ()) and module not in self.context

    def _column_with(self, node: ast.Attribute, allowed: Collection[str]) -> ast.AST | None:
        """The x of x.isin or x.dt.days, if that member is allowed and x is made from a column."""
        owner, member = node.value, node.attr
        if isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str"):
            member = f"{owner.attr}.{member}"
            owner = owner.value
        from_column = any(name in self.columns for name in self.code.values(owner))
        return owner if member in allowed and from_column else None
