"""Every use of formulaic's private or undocumented parts, behind small plain functions.

tests/formula/test_formulaic_compat.py checks each assumption, so it is the first file to run with
a new version of formulaic.
"""

from __future__ import annotations

import copy
import inspect
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FactorEvaluationError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term
from formulaic.utils.layered_mapping import LayeredMapping

from icformula.errors import FormulaError, IcformulaError
from icformula.formula.syntax import QUOTED
from icformula.limits import MAX_EXPANDED_TERMS, MAX_PARAMETERS
from icformula.utils.arrays import Floats

PlainTerm = Sequence[tuple[str, str]]  # each factor's text, and "lookup", "python" or "literal"

_CATEGORICAL = Factor.Kind.CATEGORICAL


# Values and transforms


def unwrap(values: Any) -> Any:
    """The array or Series inside the result of a transform."""
    while isinstance(values, FactorValues):
        values = values.__wrapped__
    return values


def is_marked_as_factor(values: Any) -> bool:
    """Whether the values are the result of C() or of a function like it."""
    return _encoder(values) is not None


def factor_options(values: Any) -> Mapping[str, Any]:
    """The levels and contrasts given to C(). formulaic keeps them only inside the encoder."""
    encoder = _encoder(values)
    return inspect.getclosurevars(encoder).nonlocals if inspect.isfunction(encoder) else {}


def listed_levels(values: Any) -> Collection[Any] | None:
    """The levels in C(x, levels=...)."""
    levels = factor_options(values).get("levels")
    return levels if isinstance(levels, Collection) else None


def _encoder(values: Any) -> Any:
    return getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None)


def is_stateful(function: object) -> bool:
    """Whether a transform learns from the data and remembers the result, as scale() does."""
    return getattr(function, "__is_stateful_transform__", False) is True


def with_state(
    transform: Callable[..., Any],
    state: dict[str, Any],
    columns: Mapping[str, pd.Series],
    scope: Mapping[str, Any],
) -> Callable[..., Any]:
    """A stateful transform that fills `state` if it is empty, and otherwise reads it."""
    context = LayeredMapping(LayeredMapping(columns, name="data"), scope)  # Q() reads .data
    return partial(transform, _state=state, _context=context)


# Expanding the operators of a formula into terms


def expand_terms(
    text: str, dot_columns: Collection[str] | None, nest_as_in_r: bool = False
) -> list[PlainTerm]:
    """The terms of `text`. A dot stands for `dot_columns`."""
    context = {
        "__formulaic_variables_available__": dot_columns,
        "__formulaic_variables_used_lhs__": [],
    }
    # Inside a call, formulaic would let Python rewrite characters such as the 2 of kg/m2 in
    # superscript, and would count the brackets in "(40,60]". So both are hidden while it parses.
    text = QUOTED.sub(_hidden, text)
    terms = _PARSERS[nest_as_in_r].get_terms(text, context=context).root
    return [
        [(_unhidden(factor.expr), factor.eval_method.value) for factor in term.factors]
        for term in terms
    ]


def _hidden(quoted: re.Match[str]) -> str:
    troublesome = r"[^\0-\x7f]" if quoted[0][0] == "`" else r"[()\[\]{}`]"
    return re.sub(troublesome, lambda character: f"_u{ord(character[0]):06x}_", quoted[0])


def _unhidden(text: str) -> str:
    return re.sub(r"_u(0[0-9a-f]{5})_", lambda code: chr(int(code[1], 16)), text)


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, except that an expansion stops as soon as it is too large."""

    nest_as_in_r = False

    @cached_property
    def operators(self) -> list[Any]:
        operators = [copy.copy(operator) for operator in super().operators]
        for operator in operators:
            if operator.symbol == ":":
                operator._to_terms = _interact
            elif operator.symbol == "*":
                operator._to_terms = lambda left, right: left | right | _interact(left, right)
            elif operator.symbol in ("**", "^"):
                operator._to_terms = _power
            elif operator.symbol == "in" and self.nest_as_in_r:
                operator._to_terms = _nest_as_in_r
                operator.precedence += 1  # in R it binds more tightly than *
        return operators


class _OperatorsOfR(_BoundedOperators):
    nest_as_in_r = True


def _interact(left: Iterable[Term], right: Collection[Term]) -> OrderedSet[Term]:
    products: dict[Term, None] = {}
    for first in left:
        products.update(dict.fromkeys(first * second for second in right))
        if len(products) > MAX_EXPANDED_TERMS:
            raise FormulaError(
                f"The formula expands to more than {MAX_EXPANDED_TERMS:,} terms; the limit is "
                f"{MAX_PARAMETERS:,} columns. * crosses everything with everything: join terms "
                "with +, or write (a + b + c)^2 for the pairs only."
            )
    return OrderedSet(products)


def _power(terms: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    order = "+".join(map(str, exponent))
    if not order.isdecimal() or int(order) < 1:
        raise ValueError("The right-hand argument of `**` must be a positive integer.")
    result = terms
    # No interaction has more parts than there are terms, so a higher power adds nothing.
    for _ in range(min(int(order), len(terms)) - 1):
        result = _interact(result, terms)
    return result


def _nest_as_in_r(nested: OrderedSet[Term], parents: OrderedSet[Term]) -> OrderedSet[Term]:
    return _interact(nested, [Term(factor for term in parents for factor in term.factors)])


_PARSERS = {
    operators.nest_as_in_r: DefaultFormulaParser(
        operator_resolver=operators(), include_intercept=False, feature_flags=set()
    )
    for operators in (_BoundedOperators, _OperatorsOfR)
}


# Building the model matrix


class Steps(Protocol):
    """What icformula does at three points while formulaic builds a matrix."""

    def evaluate(self, code: str) -> Any:
        """The value of a factor that is written as code."""

    def check_factor(self, text: str, values: Any, categorical: bool) -> None:
        """Called for each factor, before it is turned into columns."""

    def count_columns(self, number: int) -> None:
        """Called for each block of columns, before it is computed."""


def materialize(
    terms: Sequence[PlainTerm], table: pd.DataFrame, levels: Mapping[str, list[Any]], steps: Steps
) -> tuple[Floats, list[list[str]], dict[str, list[Any]]]:
    """The matrix, the names of each term's columns, and the levels of each categorical factor.

    A factor that is in `levels` is coded with those levels.
    """
    formula = [Term([Factor(text, eval_method=method) for text, method in term]) for term in terms]
    spec = formulaic.ModelSpec(
        formulaic.SimpleFormula(formula, _ordering="none"),
        na_action="ignore",
        output="numpy",
        encoder_state={
            text: (_CATEGORICAL, {"categories": listed}) for text, listed in levels.items()
        },
    )
    try:
        result = _SteppingMaterializer(table, steps).get_model_matrix(spec)
    except FactorEvaluationError as error:
        if isinstance(error.__cause__, IcformulaError | MemoryError):
            raise error.__cause__ from None
        raise
    used_levels = {
        text: pd.Index(state["categories"]).tolist()
        for text, (_, state) in result.model_spec.encoder_state.items()
        if "categories" in state
    }
    names = [list(entry.columns) for entry in result.model_spec.structure]
    return np.asarray(result, dtype=float), names, used_levels


class _SteppingMaterializer(PandasMaterializer):
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, table: pd.DataFrame, steps: Steps) -> None:
        super().__init__(table)
        self._steps = steps

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        return self._steps.evaluate(expr), set()

    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: set[int]) -> Any:
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        categorical = evaluated.metadata.kind is _CATEGORICAL
        self._steps.check_factor(factor.expr, evaluated.values, categorical)
        return evaluated

    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        self._steps.count_columns(math.prod(len(factor) for factor in factors))
        return super()._get_columns_for_term(factors, spec, scale)
