"""The choices that settle an ambiguous file, checked once."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from icformula.errors import ArgumentError, FileError, check_choice, quote, suggest


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `read_data`."""

    table: str | None = None
    catalog: str | os.PathLike[str] | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    skip_lines: frozenset[int] = frozenset()
    names: list[str] | dict[int, str] | None = None
    na_values: list[Any] | dict[str, list[Any]] = field(default_factory=list)
    text_columns: tuple[str, ...] = ()

    def missing_codes(self, column: str) -> list[Any]:
        if isinstance(self.na_values, dict):
            return self.na_values.get(column, [])
        return self.na_values

    def check_columns(self, columns: Sequence[str]) -> None:
        by_column = self.na_values if isinstance(self.na_values, dict) else {}
        for option, names in (("na_values", by_column), ("text_columns", self.text_columns)):
            for name in names:
                if name not in columns:
                    raise ArgumentError(
                        f"{option} names '{name}', which is no column. {suggest(name, columns)}"
                    )

    def refuse(self, kind: str, *options: str) -> None:
        """An option that would be ignored is an error, lest the user count on it."""
        for option in options:
            if getattr(self, option) not in (None, frozenset()):
                raise ArgumentError(f"{option}= does not apply to {kind}. Leave it out.")

    def choose_table(self, names: Sequence[str], noun: str) -> str:
        if self.table is not None:
            if self.table not in names:
                raise FileError(f"There is no {noun} '{self.table}'. {suggest(self.table, names)}")
            return self.table
        if not names:
            raise FileError(f"It holds no {noun} with data. Save the table again.")
        if len(names) > 1:
            raise FileError(
                f"It holds {len(names)} {noun}s: {quote(names)}. Choose one, as in "
                f"table={names[0]!r}."
            )
        return names[0]


def check_options(*, skip_lines: Any, names: Any, na_values: Any, **rest: Any) -> ReadOptions:
    if rest["table"] is not None and not isinstance(rest["table"], str):
        raise ArgumentError(f"table must be the name of a sheet or object, not {rest['table']!r}.")
    if not isinstance(rest["catalog"], str | os.PathLike | None):
        raise ArgumentError(f"catalog must name a .sas7bcat file, not {rest['catalog']!r}.")
    if rest["encoding"] is not None:
        try:
            "".encode(codecs.lookup(rest["encoding"]).name)
        except (LookupError, TypeError):
            raise ArgumentError(
                f"encoding={rest['encoding']!r} is unknown. Try 'utf-8', 'cp1252' or 'utf-16'."
            ) from None
    sep = rest["sep"]
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ArgumentError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    if rest["decimal"] is not None:
        check_choice("decimal", rest["decimal"], [".", ","])
    if rest["date_order"] is not None:
        check_choice("date_order", rest["date_order"], ["dmy", "mdy"])
    rest["text_columns"] = tuple(_as_list("text_columns", rest["text_columns"], str))
    if isinstance(na_values, Mapping):
        na_values = {n: _as_list("na_values", v, (str, Real)) for n, v in na_values.items()}
    else:
        na_values = _as_list("na_values", na_values, (str, Real))
    if isinstance(names, Mapping):
        renamed = _as_list("names", names.values(), str)
        names = dict(zip(_positions("names", list(names)), renamed, strict=True))
    elif names is not None:
        names = _as_list("names", names, str)
    lines = frozenset(_positions("skip_lines", skip_lines))
    return ReadOptions(skip_lines=lines, names=names, na_values=na_values, **rest)


def _as_list(option: str, value: Any, kind: Any) -> list[Any]:
    if value is None:
        return []
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for item in values:
        if not isinstance(item, kind):
            wanted = "column names" if kind is str else "strings or numbers"
            raise ArgumentError(f"{option} takes {wanted}, not {item!r}.")
    return values


def _positions(option: str, value: Any) -> list[int]:
    if value is None:
        return []
    # A bare 3 could mean the third line or the first three.
    values: list[Any] = list(value) if isinstance(value, Iterable) else [None]
    if not all(isinstance(item, Integral) and int(item) >= 1 for item in values):
        example = "{3: 'age'}" if option == "names" else "[1, 2]"
        raise ArgumentError(
            f"{option} takes positions counted from 1, as in {option}={example}, not {value!r}."
        )
    return [int(item) for item in values]
