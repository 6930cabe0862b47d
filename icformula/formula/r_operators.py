"""R's operators inside the calls of a formula, rewritten as Python.

From the weakest to the strongest, R binds |, &, !, comparisons, arithmetic, %in%, : and ^. Python
binds & and | more tightly than comparisons, and has neither ! nor %in%.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

_HOLD_TERMS = ("aux(", "working(")  # in these, as outside any call, %in% nests terms
_PYTHON_WORDS = {"if", "for", "lambda", "and", "or", "not"}
_OPERATORS = set("+-*/<>=!~%@")
_RANGE = re.compile(r"(-?\d{1,3})\s*:\s*(-?\d{1,3})")


def operators_as_in_r(tokens: list[str]) -> str:
    """A token is quoted text, a word with any bracket that it opens, or one other character."""
    return "".join(_items(iter(tokens), is_code=False, is_nested=False))


def _items(tokens: Iterator[str], is_code: bool, is_nested: bool) -> list[str]:
    """The tokens up to the closing bracket and including it. A whole inner bracket is one item."""
    items = []
    for token in tokens:
        if token[-1] in "([{":
            holds_code = is_code or token not in ("(", *_HOLD_TERMS)
            *inside, closing = _items(tokens, holds_code, is_nested=True) or [""]
            text = _arguments(inside) if holds_code else "".join(inside)
            if token == "c(":
                text = (
                    ",".join(map(_range, text.split(",")))
                    if "'" not in text and '"' not in text
                    else text
                )
            token += text + closing
        items.append(token)
        if is_nested and token in (")", "]", "}"):
            break
    return items


def _arguments(items: list[str]) -> str:
    rewritten = []
    for argument in _split(items, ","):
        keyword = re.match(r"\s*[\w.]+\s*=(?!=)", "".join(argument))
        start = argument.index("=") + 1 if keyword and "=" in argument else 0
        rewritten.append("".join(argument[:start]) + _logic(argument[start:]))
    return ",".join(rewritten)


def _logic(items: list[str]) -> str:
    """Put brackets around each comparison that & or | joins to something else."""
    is_joined = bool({"&", "|"} & set(items)) and not _PYTHON_WORDS & set(items)

    def operand(own: list[str]) -> str:
        text = _negation(own)
        return f" ({text.strip()}) " if is_joined and {"<", ">", "="} & set(own) else text

    return "|".join("&".join(map(operand, _split(part, "&"))) for part in _split(items, "|"))


def _negation(items: list[str]) -> str:
    """! applies to all that follows it."""
    for place, item in enumerate(items):
        if item == "!" and items[place + 1 : place + 2] != ["="]:
            return f"{_membership(items[:place])}~({_negation(items[place + 1 :]).strip()})"
    return _membership(items)


def _membership(items: list[str]) -> str:
    """a %in% b becomes is_in(a, b)."""
    place = next((k for k in range(len(items)) if items[k : k + 3] == ["%", "in", "%"]), None)
    if place is None:
        return "".join(_remainders(items))
    before, after = items[:place], items[place + 3 :]
    start, stop = place - _operand_length(before[::-1]), _operand_length(after)
    if "".join(before[:start]).strip() == "-":
        start = 0
    values, choices = "".join(before[start:]).strip(), "".join(after[:stop]).strip()
    choices = f"c({_range(choices)})" if _RANGE.fullmatch(choices) else choices
    return _membership([*before[:start], f" is_in({values}, {choices}) ", *after[stop:]])


def _remainders(items: list[str]) -> list[str]:
    """%% becomes %, and %/% becomes //."""
    for old, new in [(["%", "%"], "%"), (["%", "/", "%"], "//")]:
        for place in reversed(range(len(items))):
            if items[place : place + len(old)] == old:
                items = [*items[:place], new, *items[place + len(old) :]]
    return items


def _range(text: str) -> str:
    """1:3 becomes 1, 2, 3."""
    if (ends := _RANGE.fullmatch(text.strip())) is None:
        return text
    first, last = map(int, ends.groups())
    step = 1 if last >= first else -1
    return ", ".join(map(str, range(first, last + step, step)))


def _operand_length(items: list[str]) -> int:
    """The number of items before the first operator that binds less tightly than %in%."""
    for place, item in enumerate(items):
        is_sign = item == "-" and "".join(items[:place]).strip()[-1:] in ("", ":")
        is_power = item == "*" and "*" in items[max(place - 1, 0) : place] + items[place + 1 :][:1]
        if item in _OPERATORS and not is_sign and not is_power:
            return place
    return len(items)


def _split(items: list[str], separator: str) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for item in items:
        if item == separator:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts
