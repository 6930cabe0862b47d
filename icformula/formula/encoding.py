"""How a model's terms became numbers, kept so that new data become the same numbers."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.engine.covariates import Covariates
from icformula.engine.pieces import Pieces
from icformula.errors import DataError, FormulaError, name_rows, quote
from icformula.formula.assay_calls import laboratory_names
from icformula.formula.assay_columns import read_new_assays
from icformula.formula.execution import run
from icformula.formula.expression import TIME, parse_expression
from icformula.formula.formulaic_compat import is_stateful
from icformula.formula.functions import FUNCTIONS
from icformula.formula.materializer import Materializer, refuse_large_matrix
from icformula.formula.rowwise import reads_other_rows
from icformula.formula.scope import evaluate, reporting_failure
from icformula.formula.terms import Factor, Terms, term_text
from icformula.formula.variables import Kinds, prepare_like, prepare_variables, refuse_unseen
from icformula.tables.columns import as_numbers, crossed_levels, get_column
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import repeated


@dataclass(frozen=True)
class Encoding:
    terms: Terms
    kinds: Kinds
    levels: dict[str, list[Any]]  # of each categorical factor
    state: dict[str, Any]  # of formulaic's stateful transforms
    columns: dict[str, str]  # the term behind each column of the matrix
    strata: list[str]
    dates: list[str] = field(default_factory=list)  # the variables that are dates or durations
    reading_other_rows: list[str] = field(default_factory=list)  # factors such as x - x.mean()
    # Periods by columns: what is subtracted from the columns that involve period(). The baseline
    # absorbs it, and it keeps their coefficients apart from the baseline's jumps.
    period_means: list[list[float]] = field(default_factory=list)

    def apply(
        self,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        pieces: Pieces | None = None,
        for_ratios: bool = False,
    ) -> Covariates:
        """Encode new data as the fitted data were encoded. With `pieces`, a row is one of those.

        `for_ratios` leaves out what belongs to the baseline: the strata, and the periods' means.
        """
        _refuse_reading_other_rows(self.reading_other_rows)
        table, state = self.prepared(frame, context), copy.deepcopy(self.state)
        covariates = self.encode(table, frame.index, context, state, for_ratios)
        # Checked again, since the dependence may show only at these values, and since a file from
        # the first release may call a factor row-wise that is not.
        _refuse_reading_other_rows(_reading_other_rows(self.terms, table, context, state))
        return covariates if pieces is None else covariates.as_pieces_of(pieces)

    def prepared(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.DataFrame:
        """New data as the terms' code sees them. They need no batch, and no column of limits."""
        factors = self.terms.factors()
        optional = [n for n in laboratory_names(factors) if n not in context and n not in FUNCTIONS]
        if absent := [name for name in optional if name not in frame.columns]:
            frame = frame.assign(**dict.fromkeys(absent, np.nan))
        frame = read_new_assays(factors, frame, context)
        table = prepare_like(frame, self.without_laboratory().kinds, self.dates)
        for name in optional:
            column = get_column(frame, name)
            is_number = name not in self.terms.may_be_codes()
            table[name] = as_numbers(column) if is_number else column.array
        return table

    def without_laboratory(self, of: Collection[str] | None = None) -> Encoding:
        """For values that are set, and not assayed: without their batches and limits."""
        names = laboratory_names(self.terms.factors(), of)
        return replace(self, kinds={n: kind for n, kind in self.kinds.items() if n not in names})

    def encode(
        self,
        table: pd.DataFrame,
        labels: pd.Index,
        context: Mapping[str, Any],
        state: dict[str, Any],
        for_ratios: bool = False,
    ) -> Covariates:
        """The second step of `apply`, from a prepared table."""
        encoded = _encode(self.terms, table, labels, context, dict(self.levels), state)
        if list(encoded.columns) != list(self.columns):
            raise FormulaError(f"The new data give other columns for '{self.terms}' than the fit.")
        stratum = np.zeros(len(table), dtype=int)
        if not for_ratios and encoded.strata is not None:
            stratum = np.asarray(encoded.strata.set_categories(self.strata).codes, dtype=int)
            refuse_unseen("strata()", pd.Series(encoded.strata), stratum < 0, self.strata, labels)
        matrix = encoded.matrix
        if self.period_means and not for_ratios:
            matrix = matrix - np.array(self.period_means)[_periods(self.terms, table)]
        return Covariates(np.arange(len(table)), matrix, encoded.offset, stratum, len(self.strata))

    def of_other_outcome(self, kept: Collection[str]) -> Encoding:
        """With only the `kept` terms, and no offset."""
        remaining = tuple(term for term in self.terms.terms if term_text(term) in kept)
        terms = Terms(remaining, self.terms.strata)
        factors, names = {f.text for f in terms.factors()}, terms.variables(self.kinds)
        return replace(
            self,
            terms=terms,
            kinds={name: self.kinds[name] for name in names},
            levels={text: levels for text, levels in self.levels.items() if text in factors},
            columns={name: term for name, term in self.columns.items() if term in kept},
            dates=[name for name in self.dates if name in names],
            reading_other_rows=[text for text in self.reading_other_rows if text in factors],
        )

    def with_term_as_variable(self, factor: Factor) -> Encoding:
        """The same columns, from new data that hold a factor's values and not its variable's.

        The factor gives one column or is categorical. Other factors may read only its by=.
        """
        plain, terms = Factor(factor.text, "lookup"), self.terms
        swapped = tuple(tuple(plain if f == factor else f for f in term) for term in terms.terms)
        read = {name for other in terms.factors() if other != factor for name in other.values()}
        kinds = {name: kind for name, kind in self.kinds.items() if name in read}
        # A plain factor's reference is its first level, so the one with no column moves there.
        named = ":".join(self.columns)
        levels = sorted(
            self.levels.get(factor.text, []), key=lambda level: f"{factor.text}[T.{level}]" in named
        )
        kinds[factor.text] = {"levels": levels, "ordered": False} if levels else None
        reading = [text for text in self.reading_other_rows if text != factor.text]
        return replace(
            self,
            terms=replace(terms, terms=swapped),
            kinds=kinds,
            reading_other_rows=reading,
            levels=self.levels | ({factor.text: levels} if levels else {}),
        )


@dataclass(frozen=True)
class ModelMatrix:
    encoding: Encoding
    covariates: Covariates
    categories: dict[str, pd.Series]  # the values of each factor that is a term by itself
    others: dict[str, Encoding] = field(default_factory=dict)  # by transition, after the first

    @property
    def names(self) -> list[str]:
        others = (
            of_transition(t, name) for t, other in self.others.items() for name in other.columns
        )
        return [*self.encoding.columns, *others]

    @property
    def terms(self) -> list[str]:
        """The term behind each column, whichever transition it belongs to."""
        return [
            t
            for encoding in [self.encoding, *self.others.values()]
            for t in encoding.columns.values()
        ]

    def with_transitions(self, left_out: Mapping[str, Collection[str]]) -> ModelMatrix:
        """With the columns again for each of the other transitions, but for the terms it lacks."""
        if not left_out:
            return self
        terms, encoding = np.array(self.terms, dtype=object), self.encoding
        kept = [
            np.flatnonzero(~np.isin(terms, list(lacking))) for lacking in [(), *left_out.values()]
        ]
        refuse_large_matrix(len(self.covariates.matrix), sum(map(len, kept)))
        covariates = replace(
            self.covariates,
            matrix=self.covariates.matrix[:, np.concatenate(kept)],
            transition=np.repeat(np.arange(len(kept)), list(map(len, kept))),
        )
        others = {
            name: encoding.of_other_outcome(set(terms) - set(lacking))
            for name, lacking in left_out.items()
        }
        return replace(self, covariates=covariates, others=others)

    def by_transition(self) -> list[ModelMatrix]:
        """As for a model of each outcome alone."""
        return [
            ModelMatrix(
                encoding,
                self.covariates.of_transition(k),
                {
                    text: values
                    for text, values in self.categories.items()
                    if text in encoding.levels
                },
            )
            for k, encoding in enumerate([self.encoding, *self.others.values()])
        ]


def of_transition(transition: str, name: str) -> str:
    """What a coefficient or a term is called in any transition but the first."""
    return f"{transition}: {name}"


@dataclass(frozen=True)
class _Encoded:
    matrix: Floats
    columns: dict[str, str]
    offset: Floats | None
    strata: pd.Categorical | None
    categories: dict[str, pd.Series]


def build_matrix(
    terms: Terms,
    frame: pd.DataFrame | Table,
    rows: Ints,
    context: Mapping[str, Any],
    learnt: Mapping[str, Any],
    counts: Floats | None = None,
) -> ModelMatrix:
    """Encode `rows`. Levels and transforms are learnt from them, except those in `learnt`.

    `counts` says how many subjects each of those rows stands for.
    """
    source = frame if isinstance(frame, Table) else Table(frame)
    variables = terms.variables(source.names)
    table, kinds = prepare_variables(
        source,
        variables,
        rows,
        terms.declared_factors(),
        terms.may_be_dates(),
        terms.may_be_codes(),
    )
    dates = [name for name, dtype in table.dtypes.items() if dtype.kind in "mM"]
    levels: dict[str, list[Any]] = {}
    state = copy.deepcopy(dict(learnt))
    labels = source.labels[rows]
    for name in (name for name in variables if kinds[name] is None and name not in dates):
        _refuse_infinite(name, table[name].to_numpy(), labels)
    if counts is not None:
        _learn_from_subjects(terms, table, counts, context, state)
    encoded = _encode(terms, table, labels, context, levels, state)
    matrix, means = _centred_by_period(terms, table, encoded, counts)

    strata, stratum = ["all"], np.zeros(len(rows), dtype=int)
    if encoded.strata is not None:
        strata, stratum = encoded.strata.categories.tolist(), encoded.strata.codes.astype(int)
    reading = _reading_other_rows(terms, table, context, state)
    if reading and counts is not None:
        raise FormulaError(
            f"In {quote(reading)}, a row's value depends on the other rows, and would ignore "
            "frequency=. Use per_sd() or quantiles(), or write the numbers out."
        )
    encoding = Encoding(terms, kinds, levels, state, encoded.columns, strata, dates, reading, means)
    covariates = Covariates(rows, matrix, encoded.offset, stratum, len(strata))
    alone = {term[0].text for term in terms.terms if len(term) == 1}
    categories = {text: values for text, values in encoded.categories.items() if text in alone}
    return ModelMatrix(encoding, covariates, categories)


def _learn_from_subjects(
    terms: Terms,
    table: pd.DataFrame,
    counts: Floats,
    context: Mapping[str, Any],
    state: dict[str, Any],
) -> None:
    """Let scale(), bs() and their like see each row as often as it has subjects."""
    for factor in (factor for factor in terms.factors() if factor.method == "python"):
        called = parse_expression(factor.text).functions()
        if any(is_stateful(context.get(name, FUNCTIONS.get(name))) for name in called):
            subjects = table[[name for name in dict.fromkeys(factor.values()) if name in table]]
            subjects = subjects.iloc[repeated(np.arange(len(table)), counts)].reset_index(drop=True)
            with reporting_failure(factor):
                run(factor.text, subjects, context, state)


def _periods(terms: Terms, table: pd.DataFrame) -> Ints:
    return np.searchsorted(terms.breaks, table[TIME])


def _centred_by_period(
    terms: Terms, table: pd.DataFrame, encoded: _Encoded, counts: Floats | None
) -> tuple[Floats, list[list[float]]]:
    timed = {term_text(term) for term in terms.terms if any(f.breaks for f in term)}
    if not timed:
        return encoded.matrix, []
    period, size = _periods(terms, table), len(terms.breaks) + 1
    weights = np.ones(len(period)) if counts is None else counts
    means = np.zeros((size, len(encoded.columns)))
    for k, term in enumerate(encoded.columns.values()):
        if term in timed:
            means[:, k] = np.bincount(period, weights * encoded.matrix[:, k], size)
    means /= np.maximum(np.bincount(period, weights, size), 1)[:, None]
    return encoded.matrix - means[period], means.tolist()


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
        materializer = Materializer(terms, table, labels, context, levels, state)
        (matrix, columns), categories = materializer.build(), materializer.categories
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
    names = {name: term_text(term) for name, term in columns.items()}
    return _Encoded(matrix, names, offset, strata, categories)


def _numeric_columns(terms: Terms, table: pd.DataFrame) -> Floats | None:
    """The matrix, if the terms are just numeric columns: formulaic would only copy them, slowly."""
    if not all(len(term) == 1 and term[0].method == "lookup" for term in terms.terms):
        return None
    columns = [table[term[0].text].values for term in terms.terms]
    if any(isinstance(column, pd.Categorical) for column in columns):
        return None
    return np.stack(columns, axis=1, dtype=float) if columns else np.empty((len(table), 0))


def _reading_other_rows(
    terms: Terms, table: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> list[str]:
    return [f.text for f in terms.factors() if reads_other_rows(f, table, context, state)]


def _refuse_reading_other_rows(factors: list[str]) -> None:
    if factors:
        raise FormulaError(
            f"In {quote(factors)}, a row's value depends on the other rows, as in x - x.mean(), so "
            "it would mean something else on new data. Write the mean or the cut points as "
            "numbers, use per_sd() or quantiles(), or compute the column before fitting."
        )


def _refuse_infinite(name: str, values: Floats, labels: Any) -> None:
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"'{name}' is infinite or undefined in {name_rows(bad, labels)}. Correct those values, "
            "or use a transform that is defined for them."
        )
