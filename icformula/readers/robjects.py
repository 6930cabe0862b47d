"""R's objects in plain Python, from the tree that the rdata package parses.

Notes
-----
rdata's own conversion is not used. It fails on a function anywhere in the file, and it warns of
every class that it does not know, which cannot be silenced safely when threads are running.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from icformula.errors import FileError

_KINDS = {
    **dict.fromkeys(["LGL", "INT", "REAL", "CPLX", "STR"], "vector"),
    **dict.fromkeys(["CLO", "BUILTIN", "SPECIAL"], "function"),
    **{"VEC": "list", "LIST": "pairs", "ENV": "environment", "NILVALUE": "NULL"},
}
_IS_LATIN1, _IS_UTF8 = 1 << 2, 1 << 3  # flags on a string
_ASCII = (None, "ANSI_X3.4-1968", "US-ASCII")  # R then leaves UTF-8 text as it came


@dataclass(frozen=True)
class RObject:
    """One object. Its parts are converted only when they are asked for."""

    node: Any
    encoding: str

    @property
    def _type(self) -> str:
        return self.node.info.type.name

    @property
    def kind(self) -> str:
        return "vector" if self._type == "ALTREP" else _KINDS.get(self._type, "object")

    def _part(self, node: Any) -> RObject:
        return RObject(node.referenced_object or node, self.encoding)

    def pairs(self) -> Iterator[tuple[str, RObject]]:
        """The entries of a workspace, or of a set of attributes."""
        node = self.node
        while node.info.type.name == "LIST":
            yield self._text(self._part(node.tag).node.value) or "", self._part(node.value[0])
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, RObject]:
        node = self.node.value[2] if self._type == "ALTREP" else self.node.attributes
        return {} if node is None else dict(self._part(node).pairs())

    def get(self, attribute: str) -> list[Any]:
        """An attribute's values, or an empty list."""
        return self.attributes[attribute].as_list() if attribute in self.attributes else []

    def as_list(self) -> list[Any]:
        if self.kind == "list":
            return [self._part(node) for node in self.node.value]
        return self.values().tolist() if self.kind == "vector" else []

    def values(self) -> Any:
        """A vector as an array, in which a missing value is masked, NaN or None."""
        if self._type == "STR":
            return np.array([self._text(node) for node in self.node.value], dtype=object)
        if self._type != "ALTREP":
            return self.node.value
        # R stores some vectors as a recipe: a sequence, another vector, or numbers to spell.
        description, state, _ = self.node.value
        recipe = self._text(self._part(description.value[0]).node.value) or ""
        if recipe in ("compact_intseq", "compact_realseq"):
            length, first, step = state.value
            return (first + step * np.arange(length)).astype(int if "int" in recipe else float)
        if not recipe.startswith(("wrap_", "deferred_string")):
            raise FileError(f"It holds a vector in the special form '{recipe}'. Export it as CSV.")
        inner = self._part(state.value[0]).values()
        if recipe != "deferred_string":
            return inner
        settings = self._part(state.value[1])  # R's options when as.character was called
        scipen, mark = settings.as_list()[0], [*settings.get("OutDec"), "."][0]
        return np.array([_spell(number, scipen, mark) for number in inner.tolist()], dtype=object)

    def _text(self, node: Any) -> str | None:
        flags = node.info.gp
        encoding = "utf-8" if flags & _IS_UTF8 else "cp1252" if flags & _IS_LATIN1 else None
        try:
            return None if node.value is None else node.value.decode(encoding or self.encoding)
        except UnicodeDecodeError:
            if flags & _IS_LATIN1:
                return node.value.decode("latin-1")
            raise FileError(
                f"Its text {node.value[:80]!r} is in an unnamed code page. Name it, as in "
                "encoding='cp1252'."
            ) from None


def _spell(number: float | None, scipen: int, mark: str) -> str | None:
    """As R's as.character: 15 digits, with an exponent if that saves over `scipen` characters."""
    if number is None or number != number:
        return None
    if isinstance(number, int):
        return str(number)
    rounded = float(f"{number:.15g}") + 0.0  # without the sign of -0
    fixed = (
        f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    )
    scientific = np.format_float_scientific(rounded, trim="-")
    # R before 4.3 would round some long identifiers to the same text.
    is_identifier = rounded != number and 1e15 <= abs(number) < 1e19
    text = fixed if is_identifier or len(fixed) <= len(scientific) + scipen else scientific
    return text.replace("inf", "Inf").replace(".", mark)


def parse_objects(content: bytes, encoding: str | None) -> RObject:
    """The object of an .rds file, or the pairs of names and objects of a workspace."""
    parsed = _parse(content)
    declared = parsed.extra.encoding
    return RObject(parsed.object, encoding or (declared if declared not in _ASCII else "utf-8"))


def _parse(content: bytes) -> Any:
    from rdata.parser import parse_data

    from icformula.readers.rparser import parse_past_code

    try:
        if content.startswith((b"RDX", b"X\n")):
            with suppress(RecursionError):  # rdata's own parser needs only half the stack
                return parse_past_code(content)
        suffix = ".rda" if content.startswith(b"RD") else ".rds"
        return parse_data(content, expand_altrep=False, extension=suffix)
    except RecursionError:
        raise FileError(
            "Its objects are nested too deeply, or are too many for a file saved with ascii=TRUE. "
            "In R, save the table alone with saveRDS(table, file)."
        ) from None
