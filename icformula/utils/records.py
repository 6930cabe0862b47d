"""Frozen dataclasses as JSON, and back again by their annotations."""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

Record = TypeVar("Record")


def to_json(record: Any) -> str:
    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        return value.tolist()

    return json.dumps(record, default=plain)


def from_json(kind: type[Record], text: str) -> Record:
    return _build(kind, json.loads(text))


def _build(kind: Any, value: Any) -> Any:
    """A list becomes a tuple if the annotation says so, and else an array."""
    if value is not None and get_origin(kind) in (Union, UnionType):
        kind = next(option for option in get_args(kind) if option is not NoneType)
    if isinstance(value, dict):
        kinds = get_type_hints(kind)
        return kind(**{name: _build(kinds[name], item) for name, item in value.items()})
    if isinstance(value, list) and get_origin(kind) is tuple:
        return tuple(_build(get_args(kind)[0], item) for item in value)
    return np.array(value, dtype=float) if isinstance(value, list) else value
