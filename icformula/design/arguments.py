"""Checking and showing the arguments that the designs share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from icformula.errors import DesignError


def check_column_name(argument: str, value: object) -> None:
    if value is not None and not isinstance(value, str):
        raise DesignError(
            f"{argument}= takes the name of a column, not a {type(value).__name__}. "
            "Add the values to the table, and pass their name."
        )


def column_names(argument: str, value: Any) -> list[str]:
    if value is None:
        return []
    several = (
        isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "iloc")
    )
    names = list(value) if several else [value]
    for name in names:
        check_column_name(argument, name)
    return names


def stated_arguments(design: Any) -> dict[str, Any]:
    values = {field: getattr(design, field.name) for field in fields(design)}
    return {field.name: value for field, value in values.items() if value != field.default}


def show_call(design: Any) -> str:
    shown = (f"{name}={_brief(value)!r}" for name, value in stated_arguments(design).items())
    return f"{type(design).__name__}({', '.join(shown)})"


def _brief(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) == 1:
        return value[0]
    return float(f"{value:.6g}") if isinstance(value, float) else value
