"""Interactions in which a condition is 0 or 1 here, but a factor with two columns in R."""

from __future__ import annotations

import ast
from collections.abc import Callable

from pandas.api.types import infer_dtype

from icformula.formula.expression import parse_expression
from icformula.formula.syntax import as_call
from icformula.formula.terms import Factor, Terms, term_text
from icformula.notes import Note
from icformula.tables.table import Table


def condition_notes(target: Terms, table: Table) -> list[Note]:
    """R gives FALSE a column too, unless an earlier term holds the rest of the interaction."""

    def is_logical(name: str) -> bool:
        if name not in table.names:
            return name in ("TRUE", "FALSE")
        is_true_or_false = infer_dtype(table.column(name), skipna=True) == "boolean"
        return is_true_or_false and name not in target.declared_factors()

    notes: dict[Factor, Note] = {}
    for place, term in enumerate(target.terms):
        for factor in term if len(term) > 1 else ():
            rest = set(term) - {factor}
            if (
                _is_condition(factor, is_logical)
                and not all(other.is_period or other.text.startswith("strata(") for other in rest)
                and not any(rest <= set(earlier) for earlier in target.terms[:place])
            ):
                notes.setdefault(factor, _note(term_text(term), factor))
    return list(notes.values())


def _note(term: str, factor: Factor) -> Note:
    call = as_call(factor.text) if factor.method == "python" else None
    code = factor.text if factor.method == "python" else str(factor)
    code = call.positional[0] if call and call.name == "I" and call.positional else code
    return Note(
        f"In '{term}', the condition counts as 0 or 1, so the term is 0 where it is false. R "
        f"would fit an effect there too. In place of {factor}, write factor({code}) throughout "
        f"for R's model, or as.numeric({code}) for this one.",
        "condition_as_number",
    )


def _is_condition(factor: Factor, is_logical: Callable[[str], bool]) -> bool:
    """Whether R's value would be of the type logical."""
    if factor.method != "python":
        return is_logical(factor.text)
    code = parse_expression(factor.text)

    def gives_logical(node: ast.AST) -> bool:
        match node:
            case ast.Name():
                return is_logical(code.name(node))
            case ast.Call(ast.Name("I"), branches) | ast.Call(ast.Name("ifelse"), [_, *branches]):
                return all(map(gives_logical, branches))
            case ast.Compare() | ast.BoolOp() | ast.Call(ast.Name("is_na" | "is_in")):
                return True
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(ast.Invert() | ast.Not()):
                return True
        return False

    return gives_logical(code.tree.body)
