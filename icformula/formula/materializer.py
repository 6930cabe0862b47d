"""From terms and a prepared table to the columns of a model matrix.

formulaic codes the factors and multiplies out the interactions. Left alone, it would turn a missing
or unknown level into a row of zeros, which is the reference level. So each factor is checked
before it is coded.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from icformula.errors import DataError, FormulaError, IcformulaError, name_rows, quote
from icformula.formula.execution import run
from icformula.formula.expression import parse_expression
from icformula.formula.formulaic_compat import (
    is_marked_as_factor,
    listed_levels,
    materialize,
    unwrap,
)
from icformula.formula.functions import CURVES, FACTOR_FUNCTIONS
from icformula.formula.terms import Factor, Term, Terms
from icformula.formula.variables import refuse_date_result, refuse_unseen
from icformula.limits import MAX_LEVELS, MAX_MATRIX_CELLS, MAX_PARAMETERS
from icformula.utils.arrays import Floats

_TRIAL_ROWS = 2_000
_GIVE_LEVELS = FACTOR_FUNCTIONS | {"cut", "quantiles", "period"}


def refuse_large_matrix(n_rows: int, n_columns: int) -> None:
    """To be called before the memory is used."""
    if n_columns > MAX_PARAMETERS or n_columns * n_rows > MAX_MATRIX_CELLS:
        raise FormulaError(
            f"The formula expands to at least {n_columns:,} columns on {n_rows:,} rows; the limits "
            f"are {MAX_PARAMETERS:,} columns and {MAX_MATRIX_CELLS:,} cells. Merge levels or "
            "periods, or drop interactions."
        )


@dataclass
class Materializer:
    """Builds one model matrix.

    `build` hands the terms to formulaic, which calls back `evaluate` for each factor that is code,
    `check_factor` before it codes any factor, and `count_columns` before it makes any columns.

    For a fit, `levels` and `state` start empty and are filled here. For a prediction, they are
    those of the fit.
    """

    terms: Terms
    table: pd.DataFrame
    labels: Any  # of the table's rows, for messages
    context: Mapping[str, Any]
    levels: dict[str, list[Any]]  # of each categorical factor
    state: dict[str, Any]  # what transforms such as scale() have learnt
    categories: dict[str, pd.Series] = field(default_factory=dict)  # each such factor's values
    _n_levels: dict[str, int] = field(default_factory=dict)
    _evaluated: dict[str, Any] = field(default_factory=dict)
    _n_columns: int = 0

    def build(self) -> tuple[Floats, dict[str, Term]]:
        """The matrix, and the term behind each column."""
        absorbed = self._absorbed_terms()
        try:
            with np.errstate(all="ignore"):
                self._refuse_before_building()
                matrix, names, levels = materialize(
                    [*absorbed, *self.terms.terms], self.table, self.levels, self
                )
        except IcformulaError:
            raise
        except MemoryError:
            raise FormulaError(
                f"The columns of '{self.terms}' on {len(self.table):,} rows are beyond the limit "
                "of this computer's memory. Merge levels, or use fewer terms."
            ) from None
        except (FormulaicError, ValueError, TypeError, IndexError, KeyError) as error:
            raise FormulaError(f"Cannot build the columns of '{self.terms}': {error}") from error

        # In a fit, remember the levels that formulaic used, so that predictions can use them too.
        for text, values in self.categories.items():
            if text in levels and text not in self.levels:
                self._refuse_unlisted(text, values, levels[text])
                self.levels[text] = levels[text]
        # The absorbed terms have the first columns, which are left out.
        named_terms = zip(self.terms.terms, names[len(absorbed) :], strict=True)
        columns = {name: term for term, term_names in named_terms for name in term_names}
        return matrix[:, matrix.shape[1] - len(columns) :], columns

    def _absorbed_terms(self) -> list[Term]:
        """The intercept, strata and periods, whose effects are part of the baseline.

        They are coded first, so that factors keep a reference level, and are then left out.
        """
        intercept = (Factor("1", "literal"),)
        strata = [(factor,) for factor in self.terms.factors() if factor.text.startswith("strata(")]
        periods = [(factor,) for factor in self.terms.factors() if factor.is_period]
        return [intercept, *(strata if self.terms.strata else []), *periods]

    def _refuse_before_building(self) -> None:
        """formulaic would use the memory for all the earlier terms before it reached the limit."""
        if len(self.table) <= _TRIAL_ROWS:
            return
        widths = {f: self._least_width(f) for f in {f for term in self.terms.terms for f in term}}
        n_columns = sum(math.prod(widths[factor] for factor in term) for term in self.terms.terms)
        refuse_large_matrix(len(self.table), n_columns)

    def _least_width(self, factor: Factor) -> int:
        """How many columns a factor gives, at least. A spline is tried on a few rows."""
        if factor.text in self.levels:
            return len(self.levels[factor.text]) - 1
        values: Any = self.table.get(factor.text) if factor.method == "lookup" else None
        if factor.method == "python":
            called = parse_expression(factor.text).functions()
            with suppress(Exception):  # it is reported when the matrix is built
                if not CURVES.isdisjoint(called):
                    few = self.table[:: len(self.table) // _TRIAL_ROWS].reset_index(drop=True)
                    values = run(factor.text, few, self.context, copy.deepcopy(self.state))
                elif not _GIVE_LEVELS.isdisjoint(called):
                    values = self._evaluated[factor.text] = self.evaluate(factor.text)
        is_factor, values = is_marked_as_factor(values), unwrap(values)
        if isinstance(values, dict):
            return sum(not str(key).startswith("__") for key in values)
        if is_factor or isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            n_levels = pd.Series(values).nunique()
            return n_levels - 1 if n_levels <= MAX_LEVELS else 1  # which has its own refusal
        return math.prod(np.shape(values)[1:])

    # formulaic calls the next three methods: see formulaic_compat.Steps.

    def evaluate(self, code: str) -> Any:
        if code in self._evaluated:
            return self._evaluated[code]
        values = run(code, self.table, self.context, self.state)
        refuse_date_result(code, unwrap(values))
        if (
            code.startswith("quantiles(")
            and code not in self.levels
            and isinstance(values, pd.Series)
        ):
            return values.cat.remove_unused_categories()  # a subgroup may lack some of the cohort's
        return values

    def check_factor(self, text: str, values: Any, categorical: bool) -> None:
        plain = unwrap(values)
        if not categorical:
            if isinstance(plain, np.ndarray) and plain.dtype.kind in "OU":
                raise FormulaError(f"'{text}' gives text. Write C({text}) to make it a factor.")
        elif not isinstance(plain, dict):
            self.categories[text] = pd.Series(plain)
            self._check_levels(text, self.categories[text], listed_levels(values))

    def count_columns(self, number: int) -> None:
        self._n_columns += number
        refuse_large_matrix(len(self.table), self._n_columns)

    def _check_levels(self, text: str, values: pd.Series, listed: Collection[Any] | None) -> None:
        """Refuse missing levels. Then refuse new ones in a prediction, or too many in a fit."""
        if (missing := values.isna().to_numpy()).any():
            raise DataError(
                f"'{text}' has no level in {name_rows(missing, self.labels)}. "
                "Make its levels or breaks cover every row."
            )
        if text in self.levels:
            unseen = ~values.isin(self.levels[text]).to_numpy()
            refuse_unseen(text, values, unseen, self.levels[text], self.labels)
            return
        count = values.nunique() if listed is None else len(listed)
        if count > MAX_LEVELS:
            raise DataError(
                f"'{text}' is a factor with {count:,} levels; the limit is {MAX_LEVELS}. If it "
                "identifies subjects, use cluster() or leave it out; if it is a measurement, make "
                "it numeric."
            )
        if listed is not None:
            self._refuse_unlisted(text, values, listed)
        # The time to code an interaction doubles with each factor, so count its cells first.
        self._n_levels[text] = max(count, 2)
        for term in self.terms.terms:
            n_cells = math.prod(self._n_levels.get(factor.text, 1) for factor in term)
            refuse_large_matrix(len(self.table), n_cells)

    def _refuse_unlisted(self, text: str, values: pd.Series, levels: Collection[Any]) -> None:
        if others := set(pd.unique(values)).difference(levels):
            raise DataError(
                f"'{text}' has {quote(sorted(others, key=str), 3)}, outside of the nominated "
                f"levels, in {name_rows(values.isin(others), self.labels)}. List every level in "
                "levels=, or recode them."
            )
