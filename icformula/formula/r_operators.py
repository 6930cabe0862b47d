"""R's operators inside the calls of a formula, rewritten as Python that binds in the same way.

From the weakest to the strongest, R binds |, &, !, comparisons, + and -, * and /, the three
operators %in%, %% and %/%, then :, a sign, and ^. Python binds & and | more tightly than
comparisons, binds % and // like *, and has neither ! nor %in%. The words or, and and not bind
like |, & and !. What each operator computes is in operations.py.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from icformula.errors import FormulaError

PYTHON_DIVISIONS = {"%%": "%", "%/%": "//"}
_HOLD_TERMS = ("aux(", "working(")  # in these, as outside any call, %in% nests terms
_PYTHON_CLAUSES = {"if", "else", "for", "lambda"}
_JOINING = [("|", "or"), ("&", "and")]
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!=", "in", "not in", "is", "is not"}
_PRODUCTS = {"*", "/", "//", "%", "@"}
_SPECIAL = {"%in%", *PYTHON_DIVISIONS}
_WEAKER = _COMPARISONS | _PRODUCTS | _PYTHON_CLAUSES | {"+", "-", "=", ":"}  # than the special ones
_RANGE = re.compile(r"\s*-?\d{1,15}\s*:\s*-?\d{1,15}\s*")
_LONGEST_RANGE = 2_000


@dataclass(frozen=True)
class _Bracket:
    opening: str  # with the name of any function
    inside: list[str | _Bracket]
    closing: str


def operators_as_in_r(tokens: list[str]) -> str:
    """A token is quoted text, an operator, a word with any bracket that it opens, or a symbol."""
    return "".join(_text(item, is_code=False) for item in _nested(iter(tokens), is_top=True))


def _nested(tokens: Iterator[str], is_top: bool = False) -> list[str | _Bracket]:
    """The items up to the closing bracket, which is the last of them."""
    items: list[str | _Bracket] = []
    for token in tokens:
        if token[-1] in "([{":
            *inside, closing = _nested(tokens)
            items.append(_Bracket(token, inside, str(closing)))
        elif token in (")", "]", "}") and not is_top:
            return [*items, token]
        else:
            items.append(token)
    return [*items, ""]


def _text(item: str | _Bracket, is_code: bool) -> str:
    if isinstance(item, str):
        return item
    is_code = is_code or item.opening not in ("(", *_HOLD_TERMS)
    arguments: list[list[str | _Bracket]] = [[]]
    for inner in item.inside:
        if inner == ",":
            arguments.append([])
        else:
            arguments[-1].append(inner)
    texts = (_argument(argument, item.opening, is_code) for argument in arguments)
    return item.opening + ",".join(texts) + item.closing


def _argument(argument: list[str | _Bracket], opening: str, is_code: bool) -> str:
    start = argument.index("=") + 1 if "=" in argument else 0
    is_code = is_code or start > 0  # as in aux(X=Xstar > 0)
    items = [_text(item, is_code) for item in argument]
    keyword, value = "".join(items[:start]), "".join(items[start:])
    if not is_code:
        return value
    if opening[-1] == "(" and _RANGE.fullmatch(value):  # in other brackets, a slice or a dict
        return keyword + (_listed(value) if opening == "c(" else _vector(value))
    return keyword + _logic(items[start:])


def _logic(items: list[str], level: int = 0) -> str:
    """Put brackets around whatever Python would bind otherwise than R, beside | and &."""
    if level == len(_JOINING) or _PYTHON_CLAUSES & set(items):
        return _negation(items)
    operands, joints = _split(items, _JOINING[level])
    texts = [_logic(operand, level + 1) for operand in operands]
    if joints:
        weak = [bool({*_COMPARISONS, "and", "not"} & set(operand)) for operand in operands]
        texts = [
            f" ({t.strip()}) " if is_weak else t for t, is_weak in zip(texts, weak, strict=True)
        ]
    return texts[0] + "".join(map(str.__add__, joints, texts[1:]))


def _negation(items: list[str]) -> str:
    """! applies to all that follows it."""
    for place, item in enumerate(items):
        if item in ("!", "not"):
            rest = _negation(items[place + 1 :]).strip()
            return _arithmetic([*items[:place], f"~({rest})" if item == "!" else f"not {rest}"])
    return _arithmetic(items)


def _arithmetic(items: list[str]) -> str:
    operands, joints = _split(_with_signs_marked(items), _WEAKER)
    text = ""
    for joint, operand in zip(["", *joints], operands, strict=True):
        needs_brackets = joint in _PRODUCTS and not PYTHON_DIVISIONS.keys().isdisjoint(operand)
        rewritten = _special(operand)
        text += joint + (f" ({rewritten.strip()}) " if needs_brackets else rewritten)
    return text


def _special(items: list[str]) -> str:
    """From left to right, a %in% b becomes is_in(a, b), and %% and %/% become % and //."""
    operands, joints = _split(items, _SPECIAL)
    text, *others = ("".join(operand) for operand in operands)
    for joint, other in zip(joints, others, strict=True):
        if joint == "%in%":
            text = f" is_in({_vector(text).strip()}, {_vector(other).strip()}) "
        else:
            text = _vector(text) + PYTHON_DIVISIONS[joint] + _vector(other)
    return text


def _with_signs_marked(items: list[str]) -> list[str]:
    """Pad each sign, and the colon of 1:3, so that it is not taken for a weaker operator."""
    marked, before = [], "="
    for place, item in enumerate(items):
        is_sign = item in ("+", "-") and before in _WEAKER | _SPECIAL | {"^", "**", "~"}
        is_range = item == ":" and before.isdecimal() and "%in%" in items[:place]
        marked.append(f" {item}" if is_sign or is_range else item)
        before = item.strip() or before
    return marked


def _vector(text: str) -> str:
    """1:3 becomes c(1, 2, 3)."""
    return f"c({_listed(text)})" if _RANGE.fullmatch(text) else text


def _listed(text: str) -> str:
    first, last = map(int, text.split(":"))
    if abs(last - first) >= _LONGEST_RANGE:
        raise FormulaError(
            f"The range {text.strip()} is too long; the limit is {_LONGEST_RANGE:,} numbers. "
            "Compare with its ends."
        )
    step = 1 if last >= first else -1
    return ", ".join(map(str, range(first, last + step, step)))


def _split(items: list[str], operators: Collection[str]) -> tuple[list[list[str]], list[str]]:
    """The operands, and the operators between them."""
    operands: list[list[str]] = [[]]
    for item in items:
        if item in operators:
            operands.append([])
        else:
            operands[-1].append(item)
    return operands, [item for item in items if item in operators]
