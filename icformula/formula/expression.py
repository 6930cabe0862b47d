"""The Python code inside a formula, such as log(x + 1), parsed but not run."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

from icformula.errors import FormulaError
from icformula.formula.syntax import QUOTED, replace_names

_PYTHON_HINT = (
    "Inside a call, write & and | for && and ||, == to compare, and c(1:3) for 1:3. Put backticks "
    "around a name with spaces or symbols, and rename a column called class or in."
)
# Python cannot read a function such as as.integer(), or an argument with a dot in its name.
_UNREADABLE_NAME = re.compile(r"(?<![\w.])(?:[ai]s\.[\w.]+(?=\s*\()|[a-z]+\.[\w.]+(?=\s*=[^=]))")
_IN_THEIR_PLACE = {
    "as.character": "Leave it out to match values, and write factor(x) for a factor. To read a "
    "factor's labels as numbers, convert the column with pandas.to_numeric.",
    "as.integer": "Write as.numeric(x) for a condition or a factor, and floor(x) for a number that "
    "is not negative.",
    "dig.lab": "Leave it out: cut() writes the breaks in full.",
    "na.rm": "Leave it out if no value is missing. Otherwise compute the column before fitting.",
}
TIME = "(time)"  # the column that period() reads: a time within each piece's period
_RISING = ("log", "log2", "log10", "log1p", "sqrt", "np.log", "np.log2", "np.log10", "np.sqrt")
_COMPARING_METHODS = ("is_in", "isin", "eq", "ne", "lt", "le", "gt", "ge", "between")


@dataclass(frozen=True)
class Expression:
    source: str  # valid Python: each backticked name is replaced by an alias
    tree: ast.Expression
    aliases: Mapping[str, str]  # the name behind each alias

    def name(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    def text(self, part: ast.AST) -> str:
        """One part of the code, as a formula writes it."""
        return re.sub(r"\b_quoted_\w+", lambda m: f"`{self.aliases[m[0]]}`", ast.unparse(part))

    def calls(self) -> list[ast.Call]:
        return self._calls

    @cached_property
    def _calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def functions(self) -> list[str]:
        """The names that are called. A range is built in, whatever c means to the caller."""
        called = (call.func for call in self.calls() if not is_range(call))
        return [self.name(function) for function in called if isinstance(function, ast.Name)]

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
        """The names that are only matched with values, read by as.numeric(), or make groups."""
        matched: list[ast.AST] = [n for part in self._groups() for n in ast.walk(part)]
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                    matched += [left, right]
                case ast.Call(ast.Name("is_in" | "is_na" | "as_numeric"), [first, *_]):
                    matched.append(first)
                case ast.Call(ast.Name("batch_adjusted"), [_, batch]) | ast.keyword("batch", batch):
                    matched += ast.walk(batch)
        names = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        return set(map(self.name, names)) - {self.name(n) for n in names if n not in matched}

    def names_of_groups(self) -> set[str]:
        """Those in the by= of per_sd() or quantiles()."""
        return {name for part in self._groups() for name in self.values(part)}

    def _groups(self) -> list[ast.expr]:
        calls = (c for c in self.calls() if getattr(c.func, "id", "") in ("per_sd", "quantiles"))
        return [given.value for call in calls for given in call.keywords if given.arg == "by"]

    def names_filled_in(self) -> set[str]:
        """The names whose missing values the code looks for, unless it gives NA for them."""
        if re.search(r"\b(NA|nan|None)\b", QUOTED.sub("", self.source)):
            return set()
        tests = (
            c
            for c in self.calls()
            if re.search(r"(is_?|not|fill)(nan?|null)$", ast.unparse(c.func))
        )
        return {name for test in tests for name in self.values(test)}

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


def syntax_hint(code: str) -> str:
    """What to write in place of code that Python cannot read."""
    found = _UNREADABLE_NAME.search(QUOTED.sub("", code))
    if found is None:
        return _PYTHON_HINT
    cure = _IN_THEIR_PLACE.get(found[0], "Compute the column before fitting.")
    return f"R's {found[0]} is not offered. {cure}"


def is_range(call: ast.Call) -> bool:
    """Whether it is a call such as c(1, 2, 3), which is how r_operators.py writes 1:3."""
    if getattr(call.func, "id", None) != "c":
        return False
    match = re.fullmatch(r"c\((-?\d+(?:, -?\d+)*)\)", ast.unparse(call))
    return match is not None and all(
        abs(int(a) - int(b)) == 1 for a, b in pairwise(match[1].split(","))
    )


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


class _DetectedFirst(ast.NodeTransformer):
    """A limit belongs to the values as the laboratory gave them, so detected() moves inwards.

    detected(batch_adjusted(log(x), plate), log(20)) is batch_adjusted(log(detected(x, 20)), plate).
    """

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("detected"), [ast.Call(function, [values, *_]) as inner, *rest]):
                name, limit = ast.unparse(function), next(iter(rest), None)
                if name in _RISING and isinstance(limit, ast.Call) and len(inner.args) == 1:
                    if ast.unparse(limit.func) != name or len(limit.args) != 1:
                        return node
                    rest = [*limit.args, *rest[1:]]
                elif name != "batch_adjusted":
                    return node
                inner.args[0] = ast.Call(node.func, [values, *rest], node.keywords)
                node = inner
        return self.generic_visit(node)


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
        if "detected(" in source:
            source = ast.unparse(_DetectedFirst().visit(ast.parse(source, mode="eval")))
        return Expression(source, ast.parse(source, mode="eval"), aliases)
    except (SyntaxError, ValueError, IndexError, RecursionError):
        raise FormulaError(f"Cannot read {code!r}. {syntax_hint(code)}") from None
