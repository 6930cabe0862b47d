"""How a model's terms became numbers, kept so that new data become the same numbers."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.arrays import Floats, Ints
from icformula.data.columns import as_numbers, crossed_levels
from icformula.engine.fitting import Covariates
from icformula.errors import DataError, FormulaError, IcformulaError, name_rows
from icformula.formula.materializer import Materializer
from icformula.formula.safety import is_plain
from icformula.formula.scope import evaluate
from icformula.formula.terms import Terms
from icformula.formula.variables import Kinds, prepare_like, prepare_variables, refuse_unseen
from icformula.limits import MAX_STRATA

_PROBE_ROWS = 7


@dataclass(frozen=True)
class Encoding:
    terms: Terms
    kinds: Kinds
    levels: dict[str, list[Any]]  # of each categorical factor
    state: dict[str, Any]  # of formulaic's stateful transforms
    columns: dict[str, str]  # the term behind each column of the matrix
    strata: list[str]
    rowwise: bool = True  # False if a row's numbers depend on the other rows, as x - x.mean() does

    def apply(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Covariates:
        if not self.rowwise:
            raise FormulaError(
                f"A term of '{self.terms}' depends on the other rows, as x - x.mean() does, so it "
                "would mean something else on new data. Use center() or scale(), or compute the "
                "column before fitting."
            )
        table = prepare_like(frame, self.kinds)
        state = copy.deepcopy(self.state)
        encoded = _encode(self.terms, table, frame.index, context, dict(self.levels), state)
        if list(encoded.columns) != list(self.columns):
            raise FormulaError(f"The new data give other columns for '{self.terms}' than the fit.")
        stratum = np.zeros(len(frame), dtype=int)
        if encoded.strata is not None:
            stratum = np.asarray(encoded.strata.set_categories(self.strata).codes, dtype=int)
            labels = pd.Series(encoded.strata)
            refuse_unseen("strata()", labels, stratum < 0, self.strata, frame.index)
        rows = np.arange(len(frame))
        return Covariates(rows, encoded.matrix, encoded.offset, stratum, len(self.strata))


@dataclass(frozen=True)
class ModelMatrix:
    encoding: Encoding
    covariates: Covariates
    categories: dict[str, pd.Series]  # the values of each factor that is a term by itself

    @property
    def names(self) -> list[str]:
        return list(self.encoding.columns)


@dataclass(frozen=True)
class _Encoded:
    matrix: Floats
    columns: dict[str, str]
    offset: Floats | None
    strata: pd.Categorical | None
    categories: dict[str, pd.Series]


def build_matrix(
    terms: Terms, frame: pd.DataFrame, rows: Ints, context: Mapping[str, Any]
) -> ModelMatrix:
    """Learn the transforms and levels from `rows` alone, and encode those rows."""
    variables = terms.variables(frame.columns)
    table, kinds = prepare_variables(frame, variables, rows, terms.declared_factors())
    levels: dict[str, list[Any]] = {}
    state: dict[str, Any] = {}
    labels = frame.index[rows]
    for name in (name for name in variables if kinds[name] is None):
        _refuse_infinite(name, table[name].to_numpy(), labels)
    encoded = _encode(terms, table, labels, context, levels, state)

    strata, stratum = ["all"], np.zeros(len(rows), dtype=int)
    if encoded.strata is not None:
        strata, stratum = encoded.strata.categories.tolist(), encoded.strata.codes.astype(int)
    if len(strata) > MAX_STRATA:
        raise DataError(
            f"strata() makes {len(strata):,} strata, each with its own baseline; the limit is "
            f"{MAX_STRATA}. Merge them; for several rows per subject, use cluster()."
        )
    encoding = Encoding(terms, kinds, levels, state, encoded.columns, strata)
    covariates = Covariates(rows, encoded.matrix, encoded.offset, stratum, len(strata))
    if not all(is_plain(factor, variables, context) for factor in terms.factors()):
        encoding = replace(encoding, rowwise=_is_rowwise(encoding, table, covariates, context))
    alone = {term[0].text for term in terms.terms if len(term) == 1}
    categories = {text: values for text, values in encoded.categories.items() if text in alone}
    return ModelMatrix(encoding, covariates, categories)


def _encode(
    terms: Terms,
    table: pd.DataFrame,
    labels: Any,
    context: Mapping[str, Any],
    levels: dict[str, list[Any]],
    state: dict[str, Any],
) -> _Encoded:
    categories: dict[str, pd.Series] = {}
    if (matrix := _numeric_columns(terms, table)) is not None:
        columns = {term[0].text: term for term in terms.terms}
    else:
        materializer = Materializer(table, labels, context, levels, state)
        (matrix, columns), categories = materializer.build(terms), materializer.categories
    if not np.isfinite(matrix).all():
        for name, values in zip(columns, matrix.T, strict=True):
            _refuse_infinite(name, values, labels)

    offset = None
    for factor in terms.offsets:
        values = as_numbers(evaluate(factor, table, context, state).set_axis(labels))
        _refuse_infinite(f"offset({factor})", values, labels)
        offset = values if offset is None else offset + values
    strata = None
    if terms.strata:
        strata = crossed_levels([evaluate(f, table, context, state) for f in terms.strata])
        if (missing := strata.codes < 0).any():
            raise DataError(
                f"strata() has no level in {name_rows(missing, labels)}. Give them one."
            )
    names = {name: ":".join(factor.text for factor in term) for name, term in columns.items()}
    return _Encoded(matrix, names, offset, strata, categories)


def _numeric_columns(terms: Terms, table: pd.DataFrame) -> Floats | None:
    """The matrix, if the terms are just numeric columns: formulaic would only copy them, slowly."""
    if not all(len(term) == 1 and term[0].method == "lookup" for term in terms.terms):
        return None
    columns = [table[term[0].text].values for term in terms.terms]
    if any(isinstance(column, pd.Categorical) for column in columns):
        return None
    return np.stack(columns, axis=1, dtype=float) if columns else np.empty((len(table), 0))


def _refuse_infinite(name: str, values: Floats, labels: Any) -> None:
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"'{name}' is infinite or undefined in {name_rows(bad, labels)}. Correct those values, "
            "or use a transform that is defined for them."
        )


def _is_rowwise(
    encoding: Encoding, table: pd.DataFrame, covariates: Covariates, context: Mapping[str, Any]
) -> bool:
    """Whether rows get the same numbers alone as among the others: the lowest and highest, too."""
    probes = set(np.linspace(0, len(table) - 1, _PROBE_ROWS).astype(int).tolist())
    if covariates.matrix.size:
        probes |= {
            int(covariates.matrix.sum(axis=1).argmin()),
            int(covariates.matrix.sum(axis=1).argmax()),
        }
    for row in probes:
        try:
            alone = encoding.apply(table.iloc[[row]], context)
        except IcformulaError:
            return False
        pairs = [(alone.matrix, covariates.matrix), (alone.stratum, covariates.stratum)]
        if alone.offset is not None and covariates.offset is not None:
            pairs.append((alone.offset, covariates.offset))
        if not all(
            np.allclose(one[0], all_rows[row], rtol=1e-9, atol=1e-12) for one, all_rows in pairs
        ):
            return False
    return True
