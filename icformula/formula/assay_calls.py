"""Where a formula calls detected() and batch_adjusted(), and with what. Nothing here is run."""

from __future__ import annotations

import ast
import copy
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from icformula.formula.expression import Expression, parse_expression, quoted_name

DETECTED, BATCH_ADJUSTED = "detected", "batch_adjusted"
_SECOND_ARGUMENT = {DETECTED: "limit", BATCH_ADJUSTED: "batch"}

Factors = Iterable[tuple[str, str]]  # each one's text and method


@dataclass(frozen=True)
class AssayCall:
    code: Expression
    node: ast.Call

    @property
    def function(self) -> str:
        return ast.unparse(self.node.func)

    @property
    def text(self) -> str:
        return self.code.text(self.node)

    @property
    def second(self) -> ast.expr | None:
        """The limit, or the batch."""
        named = self._keyword(_SECOND_ARGUMENT[self.function])
        return self.node.args[1] if len(self.node.args) > 1 else named

    @property
    def second_text(self) -> str:
        return "" if self.second is None else self.code.text(self.second)

    @property
    def column(self) -> str | None:
        """The first argument, if it is just a name."""
        first = self.node.args[0]
        return self.code.name(first) if isinstance(first, ast.Name) else quoted_name(first)

    @property
    def variables(self) -> list[str]:
        """The names that hold what was measured."""
        first = _Unwrapped(self.code, None).visit(copy.deepcopy(self.node.args[0]))
        return self.code.values(first)

    @property
    def takes_blanks(self) -> bool:
        return getattr(self._keyword("blanks"), "value", None) == "below"

    def _keyword(self, name: str) -> ast.expr | None:
        return next((given.value for given in self.node.keywords if given.arg == name), None)


def assay_calls(factors: Factors, function: str | None = None) -> list[AssayCall]:
    """Each call once, of one function or of both."""
    calls = {call.text: call for call in _calls(factors) if call.second is not None}
    return [call for call in calls.values() if function in (None, call.function)]


def _calls(factors: Factors) -> Iterator[AssayCall]:
    for text, method in factors:
        if method == "python" and any(function in text for function in _SECOND_ARGUMENT):
            code = parse_expression(text)
            yield from (AssayCall(code, node) for node in code.calls() if _is_assay_call(node))


def _is_assay_call(node: ast.Call) -> bool:
    return getattr(node.func, "id", None) in _SECOND_ARGUMENT and bool(node.args)


def laboratory_names(factors: Factors, of: Collection[str] | None = None) -> set[str]:
    """The names that serve only as a limit or a batch: of some variables, or by default of any."""
    factors = list(factors)
    if not (calls := assay_calls(factors)):
        return set()
    names = {name for call in calls for name in call.code.values(call.second)}
    for text, method in factors:
        is_code = method == "python"
        names -= set(parse_expression(unwrapped(text, of)).values() if is_code else [text])
    return names


def unwrapped(text: str, of: Collection[str] | None = None, for_stand_ins: bool = False) -> str:
    """Code without its detected() and batch_adjusted(): of some variables, or by default of any.

    A cheap stand-in has no batch, and may have another unit. So `for_stand_ins` keeps detected(),
    with the limit that leaves as many below it as the variable has.

    >>> unwrapped("batch_adjusted(log(detected(X, limit)), plate)")
    'log(X)'
    >>> unwrapped("batch_adjusted(log(detected(X, limit)), plate)", for_stand_ins=True)
    "log(detected(X, like='X'))"
    """
    if not any(_calls([(text, "python")])):
        return text
    code = parse_expression(text)
    return code.text(_Unwrapped(code, of, for_stand_ins).visit(copy.deepcopy(code.tree)))


@dataclass
class _Unwrapped(ast.NodeTransformer):
    code: Expression
    of: Collection[str] | None
    for_stand_ins: bool = False

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not _is_assay_call(node):
            return node
        names = [n for n in self.code.values(node.args[0]) if self.of is None or n in self.of]
        if names and self.for_stand_ins and ast.unparse(node.func) == DETECTED:
            return ast.Call(node.func, node.args[:1], [ast.keyword("like", ast.Constant(names[0]))])
        return node.args[0] if names else node
