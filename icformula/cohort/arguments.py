"""The arguments of Model that say something about each row, joined to the formula and the table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError, name_rows
from icformula.formula.expression import TIME
from icformula.formula.parse import Formula, parse_formula
from icformula.formula.scope import read
from icformula.formula.syntax import from_r
from icformula.formula.terms import Factor, as_factor
from icformula.tables.columns import as_indicator, as_numbers, get_column, is_missing
from icformula.utils.arrays import Floats, Mask
from icformula.utils.counts import counts_of
from icformula.visits.history import History

BY_ROW = ("subset", "frequency", "weights", "id")
HISTORY = "(history)"
_EXAMPLES = {"subset": "\"sex == 'f'\"", "frequency": '"n"', "weights": '"1 / p"', "id": '"person"'}


def argument_column(argument: str) -> str:
    """The name of the column that holds an argument which was given as values."""
    return f"({argument})"


@dataclass(frozen=True)
class RowArguments:
    """Each but the history is None, a column's name, code, or a value for each row."""

    subset: Any = None
    frequency: Any = None
    weights: Any = None
    history: History | None = None
    id: Any = None

    def __post_init__(self) -> None:
        if self.history is not None and not isinstance(self.history, History):
            raise ArgumentError(
                'Wrap the table: history=icformula.History(table, id="id", time="t").'
            )

    def parse(self, text: str, frame: pd.DataFrame, reserved: Collection[str]) -> Formula:
        columns = frame.columns.drop([TIME, *map(argument_column, BY_ROW)], errors="ignore")
        if self.history is not None:
            columns = columns.append(
                pd.Index(self.history.variables).difference(columns, sort=False)
            )
            reserved = [*reserved, self.history.id]
        texts = {
            name: value if isinstance(value, str) else argument_column(name)
            for name in BY_ROW
            if (value := getattr(self, name)) is not None
        }
        factors = {
            name: _as_factor(code, [*columns, argument_column(name)])
            for name, code in texts.items()
        }
        no_terms = [factors[name] for name in BY_ROW[1:] if name in factors]
        formula = parse_formula(
            text, columns, [*reserved, *(n for f in no_terms for n in f.values())]
        )
        return replace(formula, by_row=factors, by_row_text=texts)

    def attach(self, formula: Formula, frame: pd.DataFrame) -> pd.DataFrame:
        """A table with the values as columns, and with empty columns for what changes with time."""
        added: dict[str, Any] = {
            argument_column(name): aligned(name, value, frame)
            for name in BY_ROW
            if (value := getattr(self, name)) is not None and not isinstance(value, str)
        }
        if self.history is not None:
            get_column(frame, self.history.id)
            added |= {n: np.nan for n in formula.changing(self.history.variables) if n not in frame}
        added |= {TIME: 0.0} if formula.breaks else {}
        return frame.assign(**added) if added else frame

    def unsaved(self, frame: pd.DataFrame) -> dict[str, Any]:
        """What a fit needs to find its cohort again, and a file does not hold."""
        values = {name: frame[name] for name in map(argument_column, BY_ROW) if name in frame}
        return values | ({} if self.history is None else {HISTORY: self.history})


def _as_factor(text: str, columns: Collection[str]) -> Factor:
    if text in columns:
        return Factor(text, "lookup")
    return as_factor(from_r(f"I({text})", columns)[2:-1].replace("\n", " ").strip())


def aligned(name: str, values: Any, frame: pd.DataFrame) -> Floats:
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not (values.index.is_unique and frame.index.isin(values.index).all()):
            raise ArgumentError(
                f"{name} has other row labels than the data. Make it from the data."
            )
        values = values.loc[frame.index]
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise ArgumentError(
            f"{name} is text such as {_EXAMPLES.get(name, 'a column name')}, or a value for each "
            f"of the {len(frame):,} rows."
        )
    column = pd.Series(pd.Series(values).array, frame.index, name=name)
    if name == "id":
        return np.where(is_missing(column), np.nan, pd.factorize(column)[0])
    return as_numbers(column) if name in ("frequency", "weights") else as_indicator(column)


def read_counts(formula: Formula, frame: pd.DataFrame, context: Mapping[str, Any]) -> Floats | None:
    if "frequency" not in formula.by_row:
        return None
    counts = as_numbers(read(formula.by_row["frequency"], frame, context))
    with np.errstate(invalid="ignore"):
        bad = ~((counts >= 0) & (counts % 1 == 0))
    cure = "It counts identical subjects. For survey or treatment weights, use weights=."
    _refuse(bad, formula, "frequency", "a whole number, 0 or more,", frame, cure)
    return counts


def read_weights(
    formula: Formula, frame: pd.DataFrame, context: Mapping[str, Any], counts: Floats | None
) -> Floats | None:
    """Scaled so that their unit changes nothing. One that is no weight is NaN."""
    if "weights" not in formula.by_row:
        return None
    weights = as_numbers(read(formula.by_row["weights"], frame, context))
    weights = np.where((weights >= 0) & (weights < np.inf), weights, np.nan)
    if not (positive := weights > 0).any():
        refuse_weights(~positive, formula, frame)
    weights = weights / np.nanmax(weights)
    return weights / np.average(weights[positive], weights=counts_of(counts, positive))


def refuse_weights(bad: Mask, formula: Formula, frame: pd.DataFrame) -> None:
    cure = (
        "Every subject of the cohort needs one, sampled or not. Give 0 to those who are not in the "
        "population. The design's own weights do not belong here."
    )
    _refuse(bad, formula, "weights", "a positive number", frame, cure)


def _refuse(
    bad: Mask, formula: Formula, name: str, rule: str, frame: pd.DataFrame, cure: str
) -> None:
    if bad.any():
        text = formula.by_row_text[name]
        shown = name if text == argument_column(name) else f"{name}={text!r}"
        raise DataError(f"{shown} is not {rule} in {name_rows(bad, frame.index)}. {cure}")
