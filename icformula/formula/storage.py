"""An encoding as JSON, for the saved fit. Nothing here is ever run."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from icformula.errors import FormulaError, quote
from icformula.formula.earlier_rules import EARLIER_RULES
from icformula.formula.encoding import Encoding
from icformula.formula.expression import parse_expression
from icformula.formula.syntax import with_earlier_precedence
from icformula.formula.terms import Factor, Terms

_LONGEST_CONSTANT = 200  # knots or levels, but never a column of data


@dataclass(frozen=True)
class Borrowed:
    """The caller's objects in a formula: plain values are saved, and the rest only by name."""

    constants: dict[str, Any]
    others: list[str]

    def context(self, supplied: Mapping[str, Any], used: list[Factor]) -> dict[str, Any]:
        codes = [parse_expression(factor.text) for factor in used if factor.method == "python"]
        needed = {name for code in codes for name in code.functions() + code.values()}
        absent = [name for name in self.others if name in needed and name not in supplied]
        if absent:
            raise FormulaError(
                f"The formula uses your own {quote(absent)}, which a file does not hold. Pass it "
                f"in: open_fit(path, context={{'{absent[0]}': {absent[0]}}})."
            )
        return {name: supplied[name] for name in self.others if name in supplied} | self.constants


def dump_encoding(encoding: Encoding, context: Mapping[str, Any]) -> str:
    terms = encoding.terms
    constants = {name: _try_pack(value) for name, value in context.items() if _is_short(value)}
    constants = {name: packed for name, packed in constants.items() if packed is not None}
    record = {
        "as_in_r": EARLIER_RULES not in context,
        "terms": terms.terms,
        "strata_terms": terms.strata,
        "offsets": terms.offsets,
        "variables": encoding.kinds,
        "levels": encoding.levels,
        "state": _try_pack(encoding.state),
        "columns": encoding.columns,
        "strata": encoding.strata,
        "dates": encoding.dates,
        "rowwise": not encoding.reading_other_rows,
        "reading_other_rows": encoding.reading_other_rows,
        "period_means": encoding.period_means,
        "constants": constants,
        "user_objects": [name for name in context if name not in constants],
    }
    return json.dumps(record, default=str)


def load_terms(text: str) -> Terms:
    record = json.loads(text)

    def factors(pairs: list[list[str]]) -> tuple[Factor, ...]:
        return tuple(Factor(*pair) for pair in pairs)

    return Terms(
        tuple(map(factors, record["terms"])),
        factors(record["strata_terms"]),
        factors(record["offsets"]),
    )


def load_encoding(text: str) -> Encoding:
    record, terms = json.loads(text), load_terms(text)
    if record["state"] is None:
        raise FormulaError(
            f"A transform in '{terms}' keeps state that is not numbers or text, so it cannot be "
            "applied to new data. Compute the column before fitting."
        )
    return Encoding(
        terms,
        record["variables"],
        record["levels"],
        _unpack(record["state"]),
        record["columns"],
        record["strata"],
        record.get("dates", []),
        # The first release saved only a flag, and not the names.
        record.get("reading_other_rows", [] if record["rowwise"] else [str(terms)]),
        record.get("period_means", []),
    )


def load_borrowed(text: str) -> Borrowed:
    record = json.loads(text)
    constants = {name: _unpack(value) for name, value in record["constants"].items()}
    constants |= {} if record.get("as_in_r") else {EARLIER_RULES: True}
    return Borrowed(constants, record["user_objects"])


def as_it_was_meant(code: str, text: str) -> str:
    """A saved formula, subset= or weights=, to be parsed again. `text` is the fit's encoding."""
    return code if json.loads(text).get("as_in_r") else with_earlier_precedence(code)


def load_columns(text: str) -> dict[str, str]:
    """The term behind each coefficient."""
    return json.loads(text)["columns"]


def _is_short(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size <= _LONGEST_CONSTANT
    return not isinstance(value, list | tuple | dict) or len(value) <= _LONGEST_CONSTANT


def _try_pack(value: Any) -> Any:
    try:
        return _pack(value)
    except TypeError:
        return None


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"pairs": [[_pack(key), _pack(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(type(value))


def _unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item) for item in value]
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"])
    if isinstance(value, dict):
        return {_unpack(key): _unpack(item) for key, item in value["pairs"]}
    return value
