"""Formula text: splitting it at the top level, and reading R's spellings as Python."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache

from icformula.errors import FormulaError

_STRING = r'"(?:\\.|[^"\\])*"|' + r"'(?:\\.|[^'\\])*'"
_QUOTED = re.compile(rf"`[^`]*`|{_STRING}")
# A string, or a name that is neither an attribute, a function nor a keyword argument.
_VALUE_NAME = re.compile(rf"{_STRING}|`[^`]*`|(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=(?!=)))")
_CALL = re.compile(r"\s*([\w.]+)\s*\((.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(`[^`]*`|[\w.]+)\s*=(?!=)(.*)", re.DOTALL)
_R_CALLS = {
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "is.na": "is_na",
    "splines::": "",
    "survival::": "",
}

PYTHON_HINT = (
    "Inside a call, write Python: ~x for !x, x.isin(['a', 'b']) for %in%, and c(1, 2, 3) for 1:3. "
    "Put backticks around a name with spaces or symbols, and rename a column called class or in."
)


@dataclass(frozen=True)
class Call:
    name: str
    positional: list[str]
    keywords: dict[str, str]


def split(text: str, separator: str) -> list[str]:
    """Split at each `separator` that is outside brackets and quotes."""
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    parts, depth, start = [], 0, 0
    for position, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if depth < 0:
            break
        if character == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
    if depth != 0 or re.search("[`'\"]", masked):
        raise FormulaError(f"The brackets or quotes in {text!r} do not pair up.")
    return [*parts, text[start:].strip()]


def as_call(text: str) -> Call | None:
    """Read ``name(a, b, key=c)``, or return None for any other text."""
    match = _CALL.fullmatch(text)
    if match is None:
        return None
    try:
        arguments = split(match[2], ",") if match[2].strip() else []
    except FormulaError:  # as in f(a) + g(b)
        return None
    call = Call(match[1], [], {})
    for argument in arguments:
        if keyword := _KEYWORD.fullmatch(argument):
            call.keywords[keyword[1].strip("`")] = keyword[2].strip()
        else:
            call.positional.append(argument)
    return call


def replace_names(text: str, replace: Callable[[str], str | None]) -> str:
    """Rewrite each variable name for which `replace` returns text."""

    def rewrite(match: re.Match[str]) -> str:
        return match[0] if match[0][0] in "\"'" else replace(match[0].strip("`")) or match[0]

    return _VALUE_NAME.sub(rewrite, text)


def backtick(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def from_r(text: str, columns: Collection[str]) -> str:
    """Quote dotted column names, and read ^ inside a call as a power, as R does."""
    text = replace_names(
        text, lambda name: f"`{name}`" if "." in name and name in columns else None
    )
    pieces, in_code = [], [False]
    for token in re.finditer(rf"{_QUOTED.pattern}|[\w.]+(?:::|\(|\[)?|.", text, re.DOTALL):
        piece = token[0]
        if piece[0] not in "`'\"":
            name = piece.rstrip("([")
            if piece[-1] in "([{":
                in_code.append(in_code[-1] or len(piece) > 1 or piece == "{")
            elif piece in ")]}" and len(in_code) > 1:
                in_code.pop()
            piece = "**" if piece == "^" and in_code[-1] else piece
            piece = _R_CALLS[name] + piece[len(name) :] if name in _R_CALLS else piece
        pieces.append(piece)
    return "".join(pieces)


@dataclass(frozen=True)
class Expression:
    """Code from a formula, as plain Python. Parsing it runs nothing."""

    source: str
    tree: ast.Expression
    aliases: Mapping[str, str]  # stand-ins for backticked names

    def name(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    def calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def functions(self) -> list[str]:
        return [self.name(c.func) for c in self.calls() if isinstance(c.func, ast.Name)]

    def tested(self) -> set[str]:
        """The names whose values decide a condition."""
        tests: list[ast.AST] = [n for n in ast.walk(self.tree) if isinstance(n, ast.Compare)]
        tests += [n for n in ast.walk(self.tree) if isinstance(getattr(n, "op", None), ast.Invert)]
        for call in self.calls():
            function = ast.unparse(call.func).rpartition(".")[2]
            if function in ("isin", "eq", "ne", "lt", "le", "gt", "ge", "between"):
                tests.append(call)
            elif function in ("ifelse", "where"):
                tests += [first for first in call.args[:1] if isinstance(first, ast.Name)]
        names = {self.name(n) for test in tests for n in ast.walk(test) if isinstance(n, ast.Name)}
        # Code that asks whether a value is missing has taken care of it.
        return set() if re.search(r"is_?na|not_?na|fillna", self.source) else names

    def values(self) -> list[str]:
        """The names that are read, including those quoted as Q("name")."""
        called = {id(call.func) for call in self.calls()}
        nodes = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        local = {node.id for node in nodes if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in ast.walk(self.tree) if isinstance(node, ast.arg)}
        quoted = [
            str(call.args[0].value)
            for call in self.calls()
            if ast.unparse(call.func) == "Q"
            and call.args
            and isinstance(call.args[0], ast.Constant)
        ]
        return [self.name(n) for n in nodes if id(n) not in called and n.id not in local] + quoted


class _ArithmeticAsInR(ast.NodeTransformer):
    """NumPy adds conditions by "or", negates integers bit by bit, and overflows their powers."""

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


@lru_cache(maxsize=1024)
def parse_expression(code: str) -> Expression:
    aliases: dict[str, str] = {}

    def alias(name: str) -> str | None:
        # formulaic's own aliases make `CD4+` and `CD4-` one name, with one scale() between them.
        if f"`{name}`" not in code:
            return None
        aliases[stand_in := f"_quoted_{name.encode().hex()}"] = name
        return f" {stand_in} "

    try:
        source = replace_names(code, alias).strip()
        executed = ast.unparse(_ArithmeticAsInR().visit(ast.parse(source, mode="eval")))
        return Expression(executed, ast.parse(source, mode="eval"), aliases)
    except (SyntaxError, ValueError, IndexError, RecursionError):
        raise FormulaError(f"Cannot read {code!r}. {PYTHON_HINT}") from None
