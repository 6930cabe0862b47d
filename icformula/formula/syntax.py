"""Operations on the text of a formula, before formulaic or Python parses any of it.

parse.py first calls `from_r`, to rewrite R's spellings. It then cuts the text at ~ and | with
`split`, and reads parts such as aux(...) with `as_call`. Each of these leaves quoted text alone.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass

from icformula.errors import FormulaError
from icformula.formula.r_operators import PYTHON_DIVISIONS, operators_as_in_r

_STRING = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """
_BACKTICKED = r"`[^`]*`"
QUOTED = re.compile(rf"{_BACKTICKED} | {_STRING}", re.VERBOSE)

# Strings are matched too, so that the words inside them are skipped.
_VARIABLE_OR_STRING = re.compile(
    rf"""
    {_STRING} | {_BACKTICKED}
    | (?<![\w.])            # not an attribute, and not the middle of a word
      [^\W\d][\w.]*+        # a name, which may hold dots as in R
      (?!\s*(?:\(|=(?!=)))  # not a function, and not a keyword argument
    """,
    re.VERBOSE,
)
# Any text is a sequence of these: quoted text, an operator, a word, or a single other character.
_TOKEN = re.compile(
    rf"""
    {_BACKTICKED} | {_STRING}
    | %in% | %/% | %% | \*\* | // | [<>=!]=
    | (?:not\s+in | is\s+not)\b | (?:and|or|not|in)(?=[(\[])
    | [\d.]+[eE][-+]\d+
    | (?P<word>[\w.]+) (?P<after> :: | \( | \[ )?  # a name, with what makes it a package or a call
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
_CALL = re.compile(r"\s*(?P<name>[\w.]+)\s*\((?P<arguments>.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(rf"\s*(?P<name>{_BACKTICKED}|[\w.]+)\s*=(?!=)(?P<value>.*)", re.DOTALL)

_R_FUNCTIONS = {
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "as.Date": "as_date",
    "is.na": "is_na",
    "include.lowest": "include_lowest",
}
_R_PACKAGES = ("splines::", "survival::", "rms::")


@dataclass(frozen=True)
class Call:
    name: str
    positional: list[str]
    keywords: dict[str, str]


def split(text: str, separator: str) -> list[str]:
    """Split at each `separator` that is outside brackets and quotes.

    >>> split("x + I(a | b) | aux(z)", "|")
    ['x + I(a | b)', 'aux(z)']
    """
    # Hide quoted text behind as many underscores, so that the positions stay the same.
    masked = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    parts, depth, start = [], 0, 0
    for position, character in enumerate(masked):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
        if depth < 0:
            break
    if depth != 0 or re.search("[`'\"]", masked):
        raise FormulaError(f"The brackets or quotes in {text!r} do not pair up.")
    return [*parts, text[start:].strip()]


def as_call(text: str) -> Call | None:
    """Read text that is one call, or return None for any other text.

    >>> as_call("aux(A, X=Xstar)")
    Call(name='aux', positional=['A'], keywords={'X': 'Xstar'})
    """
    match = _CALL.fullmatch(text)
    if match is None:
        return None
    try:
        arguments = split(match["arguments"], ",") if match["arguments"].strip() else []
    except FormulaError:  # as in f(a) + g(b)
        return None
    call = Call(match["name"], [], {})
    for argument in arguments:
        if keyword := _KEYWORD.fullmatch(argument):
            call.keywords[keyword["name"].strip("`")] = keyword["value"].strip()
        else:
            call.positional.append(argument)
    return call


def replace_names(text: str, replace: Callable[[str], str | None]) -> str:
    """Rewrite each variable name for which `replace` returns text."""

    def rewrite(match: re.Match[str]) -> str:
        if match[0][0] in "\"'":
            return match[0]
        return replace(match[0].strip("`")) or match[0]

    return _VARIABLE_OR_STRING.sub(rewrite, text)


def backtick(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def from_r(text: str, columns: Collection[str]) -> str:
    """Rewrite R's spellings: dotted column names, function names, and operators inside calls.

    >>> from_r("as.factor(g) + I(body.mass^2) + (a + b)^2", ["body.mass"])
    'factor(g) + I(`body.mass`**2) + (a + b)^2'
    >>> from_r("I(!g %in% 1:2)", [])
    'I(~(is_in(g, c(1, 2))))'
    """

    def protect(name: str) -> str | None:
        """Python would take a dot for an attribute, and would rewrite a micro sign."""
        needs_it = "." in name or not unicodedata.is_normalized("NFKC", name)
        return f"`{name}`" if needs_it and name in columns else None

    text = replace_names(text, protect)
    text = _TOKEN.sub(_rename_function, text)
    return _powers_inside_calls(operators_as_in_r([token[0] for token in _TOKEN.finditer(text)]))


def with_earlier_precedence(text: str) -> str:
    """Text that means what this text meant to icformula 0.2, where %% and %/% bound like *.

    >>> with_earlier_precedence("I(10 * age %/% 10)")
    'I(10 * age // 10)'
    """
    return _TOKEN.sub(lambda token: PYTHON_DIVISIONS.get(token[0], token[0]), text)


def _rename_function(token: re.Match[str]) -> str:
    if token[0] in _R_PACKAGES:
        return ""
    if token["word"] in _R_FUNCTIONS:
        return _R_FUNCTIONS[token["word"]] + (token["after"] or "")
    return token[0]


def _powers_inside_calls(text: str) -> str:
    """In I(x^2) the ^ is a power, which Python writes as **. In (a + b)^2 it crosses terms."""
    pieces = []
    inside_call = [False]  # one entry for the top level, and one for each open bracket
    for token in _TOKEN.finditer(text):
        piece = token[0]
        if piece == "{" or token["after"] in ("(", "["):
            inside_call.append(True)
        elif piece in ("(", "["):
            inside_call.append(inside_call[-1])
        elif piece in (")", "]", "}") and len(inside_call) > 1:
            inside_call.pop()
        pieces.append("**" if piece == "^" and inside_call[-1] else piece)
    return "".join(pieces)
