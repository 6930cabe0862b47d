"""formulaic's materializer, stopped before it turns a bad value into a row of zeros."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from icformula.arrays import Floats
from icformula.errors import DataError, FormulaError, IcformulaError, name_rows
from icformula.formula.functions import FUNCTIONS, unwrap
from icformula.formula.scope import run
from icformula.formula.terms import Factor, Term, Terms
from icformula.formula.variables import refuse_unseen
from icformula.limits import MAX_LEVELS, MAX_MATRIX_CELLS, MAX_PARAMETERS

_CATEGORICAL = FormulaicFactor.Kind.CATEGORICAL


class Materializer(PandasMaterializer):
    """Builds one model matrix. `levels` and `state` are those of an earlier one, or are learnt."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(
        self,
        table: pd.DataFrame,
        labels: Any,
        context: Mapping[str, Any],
        levels: dict[str, list[Any]],
        state: dict[str, Any],
    ) -> None:
        super().__init__(table, {**FUNCTIONS, **context})
        self._labels, self._levels, self._state = labels, levels, state
        self._n_columns = 0
        self.categories: dict[str, pd.Series] = {}

    def build(self, terms: Terms) -> tuple[Floats, dict[str, Term]]:
        """The matrix, and the term behind each column.

        The baseline absorbs the intercept and the strata. They are coded all the same, so that
        factors keep a reference level, and are then left out.
        """
        interacting = [(factor,) for factor in terms.factors() if factor.text.startswith("strata(")]
        absorbed = [(Factor("1", "literal"),), *(interacting if terms.strata else [])]
        coded = [*absorbed, *terms.terms]
        spec = formulaic.ModelSpec(
            formulaic.SimpleFormula(map(_to_formulaic, coded), _ordering="none"),
            na_action="ignore",
            output="numpy",
            transform_state=self._state,
            encoder_state={k: (_CATEGORICAL, {"categories": v}) for k, v in self._levels.items()},
        )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                result = self.get_model_matrix(spec)
            matrix = np.asarray(result, dtype=float)
        except IcformulaError:
            raise
        except DataMismatchWarning as mismatch:
            reason = str(mismatch).partition(". They")[0]
            raise DataError(f"{reason}. List every level in levels=, or recode them.") from None
        except (FormulaicError, ValueError, TypeError, IndexError, KeyError) as error:
            raise FormulaError(f"Cannot build the columns of '{terms}': {error}") from error

        learnt = result.model_spec
        for text in self.categories:
            if "categories" in (state := learnt.encoder_state[text][1]):
                self._levels.setdefault(text, pd.Index(state["categories"]).tolist())
        structure = list(zip(coded, learnt.structure, strict=True))[len(absorbed) :]
        columns = {name: term for term, entry in structure for name in entry.columns}
        return matrix[:, matrix.shape[1] - len(columns) :], columns

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        return run(expr, self.layered_context, spec.transform_state, spec), set()

    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: set[int]) -> Any:
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        values = unwrap(evaluated.values)
        categorical = evaluated.metadata.kind is _CATEGORICAL
        if isinstance(values, np.ndarray) and values.dtype.kind in "OU" and not categorical:
            raise FormulaError(f"'{factor}' gives text. Write C({factor}) to make it a factor.")
        if categorical and not isinstance(values, dict):
            self._check_levels(factor.expr, pd.Series(values))
        return evaluated

    def _check_levels(self, text: str, values: pd.Series) -> None:
        if (missing := values.isna().to_numpy()).any():
            raise DataError(
                f"'{text}' has no level in {name_rows(missing, self._labels)}. "
                "Make its levels or breaks cover every row."
            )
        if text in self._levels:
            unseen = ~values.isin(self._levels[text]).to_numpy()
            refuse_unseen(text, values, unseen, self._levels[text], self._labels)
        elif (count := values.nunique()) > MAX_LEVELS:
            raise DataError(
                f"'{text}' is a factor with {count:,} levels; the limit is {MAX_LEVELS}. If it "
                "identifies subjects, use cluster() or leave it out; if it is a measurement, make "
                "it numeric."
            )
        self.categories[text] = values

    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        self._n_columns += math.prod(len(factor) for factor in factors)
        if self._n_columns > MAX_PARAMETERS or self._n_columns * self.nrows > MAX_MATRIX_CELLS:
            raise FormulaError(
                f"The formula expands to at least {self._n_columns:,} columns on {self.nrows:,} "
                f"rows; the limits are {MAX_PARAMETERS:,} columns and {MAX_MATRIX_CELLS:,} cells. "
                "Merge levels, or drop interactions."
            )
        return super()._get_columns_for_term(factors, spec, scale)


def _to_formulaic(term: Term) -> FormulaicTerm:
    return FormulaicTerm([FormulaicFactor(f.text, eval_method=f.method) for f in term])
