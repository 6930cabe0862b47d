"""The Python code inside a formula, such as log(x + 1), parsed but not run."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from icformula.errors import FormulaError
from icformula.formula.syntax import replace_names

PYTHON_HINT = (
    "Inside a call, write & and | for && and ||, == to compare, and c(1:3) for 1:3. Put backticks "
    "around a name with spaces or symbols, and rename a column called class or in."
)
TIME = "(time)"  # the column that period() reads: a time within each piece's period
_COMPARING_METHODS = ("is_in", "isin", "eq", "ne", "lt", "le", "gt", "ge", "between")


@dataclass(frozen=True)
class Expression:
    source: str  # valid Python: each backticked name is replaced by an alias
    tree: ast.Expression
    aliases: Mapping[str, str]  # the name behind each alias

    def name(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    def calls(self) -> list[ast.Call]:
        return self._calls

    @cached_property
    def _calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def functions(self) -> list[str]:
        """The names that are called."""
        return [self.name(call.func) for call in self.calls() if isinstance(call.func, ast.Name)]

    def values(self, part: ast.AST | None = None) -> list[str]:
        """The names that the code, or one `part` of it, reads. Q("name") counts too."""
        nodes = list(ast.walk(part or self.tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        names = [node for node in nodes if isinstance(node, ast.Name)]
        called = [call.func for call in calls]
        # The variables of a comprehension or a lambda belong to the code itself.
        local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        read = [self.name(node) for node in names if node not in called and node.id not in local]
        read += [TIME] if any(map(cut_points, calls)) else []
        return read + [name for call in calls if (name := quoted_name(call)) is not None]

    def matched_names(self) -> set[str]:
        """The names that are only ever matched with values, or read by as.numeric()."""
        matched: list[ast.AST] = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                    matched += [left, right]
                case ast.Call(ast.Name("is_in" | "is_na" | "as_numeric"), [first, *_]):
                    matched.append(first)
        names = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        return set(map(self.name, names)) - {self.name(n) for n in names if n not in matched}

    def names_in_conditions(self, operators: bool = True) -> set[str]:
        """The names whose values decide a condition, unless the code looks for missing values.

        Without `operators`, only those in conditions that are never unknown, such as %in%.
        """
        if re.search(r"is_?na|not_?na|fillna", self.source):
            return set()
        conditions: list[ast.AST] = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(ops=[ast.In() | ast.NotIn()]):
                    conditions.append(node)
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.BoolOp() if operators:
                    conditions.append(node)
                case ast.Compare() | ast.UnaryOp(ast.Invert() | ast.Not()) if operators:
                    conditions.append(node)
        for call in self.calls():
            function = ast.unparse(call.func).rpartition(".")[2]
            if function in _COMPARING_METHODS:
                conditions.append(call)
            elif function in ("ifelse", "where"):
                conditions += [first for first in call.args[:1] if isinstance(first, ast.Name)]
        return {name for condition in conditions for name in self.values(condition)}


def cut_points(call: ast.Call) -> list[float]:
    """Those of period(1, 3) or period(c(1, 3)), or none for any other call."""
    if ast.unparse(call.func) != "period" or call.keywords:
        return []
    arguments = call.args
    match arguments:
        case [ast.Call(func=ast.Name(id="c"), args=arguments)] | [ast.List(elts=arguments)]:
            pass
    values = [node.value if isinstance(node, ast.Constant) else None for node in arguments]
    numbers = [float(value) for value in values if isinstance(value, int | float)]
    return numbers if len(numbers) == len(values) else []


def quoted_name(node: ast.AST) -> str | None:
    """The name in Q("name"), or None for any other code."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name), *_]):
            return str(name)
    return None


@lru_cache(maxsize=1024)
def parse_expression(code: str) -> Expression:
    aliases: dict[str, str] = {}

    def alias_for(name: str) -> str | None:
        if f"`{name}`" not in code:
            return None
        # Hexadecimal keeps `CD4+` and `CD4-` apart, where formulaic would give them one alias.
        alias = f"_quoted_{name.encode().hex()}"
        aliases[alias] = name
        return f" {alias} "

    try:
        source = replace_names(code, alias_for).strip()
        return Expression(source, ast.parse(source, mode="eval"), aliases)
    except (SyntaxError, ValueError, IndexError, RecursionError):
        raise FormulaError(f"Cannot read {code!r}. {PYTHON_HINT}") from None
