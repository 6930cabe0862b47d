"""Whether a laboratory's values depend on their batch, or on when a case was assayed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri

from icformula import thresholds
from icformula.cohort.assays import assayed, calls_on, with_assays_read
from icformula.cohort.cohort import Cohort
from icformula.engine.batch_shifts import Wells
from icformula.errors import ArgumentError, DataError, name_rows
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED, assay_calls
from icformula.formula.cohort_terms import tied_below
from icformula.formula.encoding import ModelMatrix
from icformula.formula.execution import learnt_by
from icformula.formula.learning import COUNTS, groups_of
from icformula.formula.scope import borrow, read
from icformula.formula.syntax import backtick, from_r, replace_names
from icformula.formula.terms import Factor, as_factor, term_text
from icformula.notes import Note
from icformula.tables.columns import as_indicator, as_numbers
from icformula.tables.weighted import weighted_sd
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import counts_of

_CHANCE_GROUPS = 10  # in which a chance of being sampled that varies is taken as constant


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


class CaseComparison(NamedTuple):
    """Of the cases outside the subcohort with those inside it."""

    n_inside: int
    n_outside: int
    difference: float  # of their normal scores, so about in standard deviations
    test: Test


def compare_cases(cohort: Cohort, rows: Ints, values: Floats) -> CaseComparison | None:
    """A test of normal scores, among cases who had the same chance of being in the subcohort.

    The subcohort is random, so under one assay their values have one distribution.
    """
    if not (marker := getattr(cohort.design, "subcohort", None)):
        return None
    is_case, plan = cohort.population.is_case[rows], cohort.plan.independent
    rows, values = rows[is_case], values[is_case]
    scores = _normal_scores(values, cohort.population.wells(rows)[COUNTS])
    # Each subject counts once, and so does a cluster that was sampled whole.
    units, first, unit = np.unique(plan.sampling.subject[rows], True, True)
    scores, rows = np.bincount(unit, scores) / np.bincount(unit), rows[first]
    counts = counts_of(plan.sampling.counts, units)
    counts = np.ones(len(units)) if counts is None else counts
    outside = as_indicator(cohort.table.column(marker).iloc[rows]) == 0
    stratum = plan.cells.index[units]
    for column in (getattr(cohort.design, name, None) for name in ("q_s", "q_c")):
        if isinstance(column, str):
            chances = as_numbers(cohort.table.column(column).iloc[rows])
            cuts = np.quantile(chances, np.arange(1, _CHANCE_GROUPS) / _CHANCE_GROUPS)
            stratum = stratum * _CHANCE_GROUPS + np.searchsorted(cuts, chances)

    stratum = np.unique(stratum, return_inverse=True)[1]
    size = np.bincount(stratum, counts)[stratum]
    share, mean = (np.bincount(stratum, counts * x)[stratum] / size for x in (outside, scores))
    total, spread = counts @ (outside * (scores - mean)), counts @ (share * (1 - share))
    z = _standard_score(total, (scores - mean) * np.sqrt(size / (size - 1).clip(1)), share, counts)
    if np.isnan(z):
        return None
    sizes = int(counts @ ~outside), int(counts @ outside)
    return CaseComparison(*sizes, total / spread, Test(z**2, 1, 2 * float(ndtr(-abs(z)))))


def _standard_score(total: float, scores: Floats, chances: Floats, counts: Floats) -> float:
    """Of a sum of scores that each enter it with a chance.

    In the tail it is the saddlepoint's signed root, which allows for few cases and for ties.
    """
    if (variance := counts @ (chances * (1 - chances) * scores**2)) < 1e-9:
        return np.nan
    if abs(z := total / np.sqrt(variance)) < 2:
        return float(z)

    def rate(slope: float) -> float:
        tilts = (slope * scores).clip(-50, 50)
        logs = np.log(1 - chances + chances * np.exp(tilts)) - chances * tilts
        return slope * total - counts @ logs

    slopes = total / variance * np.geomspace(0.1, 10, 61)
    return float(np.sign(z) * np.sqrt(2 * max(0, *map(rate, slopes))))


def _normal_scores(values: Floats, counts: Floats) -> Floats:
    position = np.unique(values, return_inverse=True)[1]
    tied = np.bincount(position, counts)
    return ndtri((np.cumsum(tied) - tied / 2) / tied.sum())[position]


def late_case_notes(cohort: Cohort, target: ModelMatrix) -> Iterator[Note]:
    """For each expensive measurement of the target, as any batch_adjusted() leaves it."""
    if not getattr(cohort.design, "subcohort", None):
        return
    encoding, rows = target.encoding.without_laboratory(), cohort.target_rows
    rows, compared = rows[cohort.population.is_case[rows]], {}
    in_strata = {name for factor in encoding.terms.strata for name in factor.values()}
    for name in (n for n in encoding.kinds if n in cohort.expensive and n not in in_strata):
        column = cohort.table.column(name).iloc[rows]
        if calls := calls_on(cohort, name):
            values = tied_below(*assayed(cohort, calls[-1].text, rows))
        elif encoding.kinds[name] or name in [*encoding.terms.declared_factors(), *encoding.dates]:
            values = 1.0 * groups_of(column)[0]
            if values.max() > 1:  # its levels have no order
                continue
        else:
            values = as_numbers(column)
        if (found := compare_cases(cohort, rows, values)) is not None:
            compared[name] = found
    for name, (n_inside, n_outside, difference, test) in compared.items():
        is_sure = test.p_value * len(compared) < thresholds.LATE_CASES_P
        if is_sure and abs(difference) > thresholds.LATE_CASES_SHIFT:
            text = (
                f"'{name}' is about {abs(difference):.1f} SD "
                f"{'higher' if difference > 0 else 'lower'} in the {n_outside:,} cases outside the "
                f"subcohort than in the {n_inside:,} inside it (p = {test.p_value:.1g}), though "
                "the subcohort is random. If they were assayed apart, the assay may have drifted, "
                "which biases the fit. See model.check_assay(). If each batch has non-cases, write "
                f"batch_adjusted({backtick(name)}, plate). If it can only be chance, pass "
                "fit(compare_cases=False)."
            )
            yield Note(text, "cases_differ", _coefficients(target, name), serious=True)


def small_batch_notes(target: ModelMatrix) -> Iterator[Note]:
    """A batch's shift takes 1 / m of the variance of its m wells, but none of the effect."""
    for call in assay_calls(target.encoding.terms.factors(), BATCH_ADJUSTED):
        if not (learnt := learnt_by(BATCH_ADJUSTED, call.text, target.encoding.state)):
            continue
        n_wells, n_shifts = learnt["wells"].sum(), len(learnt["wells"]) - 1
        if n_wells < thresholds.WELLS_PER_BATCH * n_shifts:
            text = (
                f"In '{call.text}', {n_shifts + 1:,} batches hold {n_wells:,.0f} assays. Their "
                "shifts are so uncertain that the coefficient is too far from 0, by about "
                f"{n_shifts / max(n_wells - n_shifts, 1):.0%}. Join batches that were run together."
            )
            terms = _coefficients(target, call.variables[0])
            yield Note(text, "small_batches", terms, serious=True)


def _coefficients(target: ModelMatrix, variable: str) -> list[str]:
    others = set(map(term_text, target.encoding.terms.without([variable]).terms))
    return [n for n, term in zip(target.names, target.terms, strict=True) if term not in others]


@dataclass(frozen=True)
class Batches:
    """One assay, batch by batch."""

    variable: str
    batch: str
    labels: list[str]
    wells: Wells
    weights: Floats  # of the design
    cases: CaseComparison | None
    is_subcohort: bool  # the batches are in and outside it, so their shares of cases must differ

    @classmethod
    def of(cls, cohort: Cohort, variable: str, batch: str | None) -> Batches:
        if not isinstance(variable, str) or not isinstance(batch, str | None):
            raise ArgumentError('Name the columns, as in check_assay("X", batch="plate").')
        cohort, code = _with_limit(cohort, variable)
        names = [name for name in Factor(code, "python").values() if name in cohort.table.names]
        if not names:
            raise ArgumentError(f"'{variable}' uses no column of the data.")
        rows, weights = cohort.population.without_cohort_weights().representatives(names)
        values, below = assayed(cohort, code, rows)
        if len(np.unique(values[~below])) < 2 or not np.isfinite(values).all():
            raise DataError(f"'{variable}' must vary, and be finite, in the rows that have it.")
        batch, (codes, labels) = _batches(cohort, names[0], batch, rows)
        is_case, counts = cohort.population.is_case[rows], cohort.population.wells(rows)[COUNTS]
        wells = Wells(values, below, codes, is_case, counts, len(labels))
        cases = compare_cases(cohort, rows, tied_below(values, below))
        marker = getattr(cohort.design, "subcohort", None)
        return cls(variable, batch, labels, wells, weights, cases, batch == marker)

    def table(self) -> pd.DataFrame:
        wells, weights, found = self.wells, self.weights, []
        for rows in (wells.batch == k for k in range(wells.n_batches)):
            values, below, weight = wells.values[rows], wells.below[rows], weights[rows]
            mean, share = (np.average(x, weights=weight) for x in (values, below))
            found.append((mean, weighted_sd(values, weight), share))
        table = pd.DataFrame(found, pd.Index(self.labels, name=self.batch), ["mean", "sd", "below"])
        table.insert(0, "cases", wells.total(wells.is_case).round().astype(int))
        table.insert(1, "non_cases", wells.total(~wells.is_case).round().astype(int))
        has_both = (table["cases"] * table["non_cases"]).any() or not wells.is_case.any()
        return table.assign(
            shift=np.where(wells.shows_shift & has_both, wells.fit().shifts, np.nan)
        )

    def tests(self) -> pd.DataFrame:
        tests = {"drift": self._drift()}
        tests |= {} if self.is_subcohort else {"imbalance": self._imbalance()}
        tests |= {"cases": self.cases.test} if self.cases else {}
        return pd.DataFrame(tests.values(), pd.Index(tests, name="test"))

    def _drift(self) -> Test:
        """The F test of the batches, given case status, on normal scores."""
        wells, counts = self.wells, self.wells.counts
        scores = _normal_scores(tied_below(wells.values, wells.below), counts)

        def unexplained(batch: Ints) -> tuple[float, int]:
            sizes = np.bincount(batch, counts)
            y, x = (
                v - (np.bincount(batch, counts * v) / sizes)[batch] for v in (scores, wells.is_case)
            )
            is_mixed = counts @ x**2 > 1e-9
            explained = (counts @ (x * y)) ** 2 / (counts @ x**2) if is_mixed else 0
            return float(counts @ y**2 - explained), len(sizes) + int(is_mixed)

        (without, fewer), (left, more) = unexplained(0 * wells.batch), unexplained(wells.batch)
        df, spare = more - fewer, counts.sum() - more
        if df < 1 or spare < 1 or left < 1e-9:
            return Test(np.nan, df, np.nan)
        statistic = max(without - left, 0) / df / (left / spare)
        return Test(statistic, df, float(fdtrc(df, spare, statistic)))

    def _imbalance(self) -> Test:
        """Pearson's test that the batches have equal shares of cases."""
        sizes, cases = self.wells.total(), self.wells.total(self.wells.is_case)
        share, df = cases.sum() / sizes.sum(), len(sizes) - 1
        if df < 1 or not 0 < share < 1:
            return Test(np.nan, df, np.nan)
        statistic = float(np.sum((cases - share * sizes) ** 2 / (sizes * share * (1 - share))))
        return Test(statistic, df, float(chdtrc(df, statistic)))


def _with_limit(cohort: Cohort, variable: str) -> tuple[Cohort, str]:
    """The variable as code, with the formula's detected() unless it has its own."""
    columns = cohort.table.names
    code = backtick(variable) if variable in columns else from_r(f"I({variable})", columns)
    borrow([as_factor(variable if variable.isidentifier() else code)], cohort.frame, cohort.context)
    if assay_calls(factors := [Factor(code, "python")], DETECTED):
        return with_assays_read(cohort, factors, ()), code
    return cohort, replace_names(
        code, lambda name: next((call.text for call in calls_on(cohort, name, DETECTED)), None)
    )


def _batches(
    cohort: Cohort, variable: str, batch: str | None, rows: Ints
) -> tuple[str, tuple[Ints, list[str]]]:
    """By default those of batch_adjusted(), or else the subcohort and the other cases."""
    in_formula = assay_calls(cohort.formula.target.factors(), BATCH_ADJUSTED)
    adjusted = calls_on(cohort, variable, BATCH_ADJUSTED)[:1] or in_formula
    marker = getattr(cohort.design, "subcohort", None)
    if batch is not None:
        column = cohort.table.column(batch).iloc[rows]
    elif len({call.second_text for call in adjusted}) == 1:
        batch = adjusted[0].second_text
        column = read(as_factor(batch), cohort.frame.iloc[rows], cohort.context)
    elif marker and not adjusted:
        inside = as_indicator(cohort.table.column(marker).iloc[rows]) == 1
        batch, column = marker, pd.Series(np.where(inside, "inside", "outside"))
    else:
        raise ArgumentError(f'Name the batches, as in check_assay("{variable}", batch="plate").')
    codes, labels = groups_of(column)
    if (codes < 0).any():
        raise DataError(
            f"'{batch}' is missing in {name_rows(codes < 0, column.index)} that have "
            f"'{variable}'. Give each of them its batch."
        )
    return batch.strip("`"), (codes, labels)
