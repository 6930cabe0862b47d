"""aux(X ~ A + B): learn to predict X in the sample, and build working models on the prediction.

One rule gives everyone's prediction, so subjects with the same cheap values have the same one,
whether or not they were sampled. Predictions that left out each sampled subject would lose that:
they differ by the subject's own X, and a cut point or a rank can magnify the difference.

The slopes ignore the design's weights. The rule need not be true, a case says as much about it as a
non-case, and a heavy non-case would pull it towards their own X. The weights do choose the penalty,
and give the R². The rule still fits the sample a little better than the rest of the cohort, and
inference/linearisation.py corrects the standard errors for that.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.auxiliary_rule import AuxiliaryRule
from icformula.cohort.cohort import Cohort
from icformula.cohort.predictors import Predictors, read_predictors
from icformula.engine.ridge import Ridge, RidgeFit
from icformula.errors import DataError, quote
from icformula.formula.parse import WorkingPart
from icformula.formula.terms import Terms, term_text
from icformula.formula.variables import prepare_variables
from icformula.notes import Note
from icformula.tables.columns import level_label
from icformula.tables.table import Table
from icformula.tables.weighted import normal_scores
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import counts_of

_KNOTS = 13  # of the curve from normal scores back to the variable's own scale


def with_learnt_working_models(cohort: Cohort, saved: Sequence[AuxiliaryRule]) -> Cohort:
    """The predictions are columns of a passing copy of the table, and never of the cohort's own."""
    formula, extended, parts = cohort.formula, cohort.narrowed(), []
    rules: list[AuxiliaryRule] = []
    leverage = np.zeros(cohort.sampling.n_subjects)
    for part in formula.working:
        beside = part.resolve(formula.target, cohort.expensive)
        for predicted in part.predicted:
            rule = saved[len(rules)] if saved else None
            predictors = read_predictors(cohort, predicted, rule)
            sample = _Sample.of(cohort, predicted.variable, predictors)
            rules.append(rule := rule or _learn(sample, beside))
            if rule.is_used:
                extended, part = _with_stand_ins(extended, part, rule, predictors)
                leverage = np.maximum(leverage, sample.leverage(rule))
        parts.append(part)

    extended = replace(extended, formula=replace(formula, working=tuple(parts)))
    models = [terms for terms in extended.formula.working_models(cohort.expensive) if terms.terms]
    return replace(
        cohort,
        working=[extended.matrix(terms) for terms in models],
        reading=replace(cohort.reading, auxiliaries=tuple(rules)),
        auxiliary_leverage=leverage,
        assembly_notes=[*cohort.assembly_notes, *(_unused_note(r) for r in rules if not r.is_used)],
    )


@dataclass(frozen=True)
class _Sample:
    """The rows of the predictors in which the variable was measured."""

    cohort: Cohort
    variable: str
    predictors: Predictors
    rows: Ints
    weights: Floats  # how many subjects of the cohort each row stands for
    values: Floats  # a column of measurements, or a column of 0 and 1 for each level
    levels: tuple[str, ...]

    @classmethod
    def of(cls, cohort: Cohort, variable: str, predictors: Predictors) -> _Sample:
        """A value that is missing or infinite is skipped here. The target refuses it."""
        sampling, table, target = cohort.plan.sampling, predictors.table, cohort.formula.target
        weights = (sampling.fit_weights * sampling.row_shares)[predictors.owner] * predictors.share
        is_known = ~table.missing(variable) & ~table.column(variable).isin([np.inf, -np.inf])
        rows = np.flatnonzero(is_known & (weights > 0) & (predictors.share > 1e-9))
        if not len(rows):
            raise DataError(f"'{variable}' is missing in every sampled row. Check the design.")
        factors, codes = target.declared_factors(), target.may_be_codes()
        prepared, kinds = prepare_variables(table, [variable], rows, factors, (), codes)
        level, distinct = pd.factorize(prepared[variable], sort=True)
        # A number with two values is a category, and so is a code that is only matched with values.
        most = thresholds.DISCRETE_VALUES if variable in codes else 2
        if kinds[variable] or variable in factors or len(distinct) <= most:
            values, levels = np.eye(len(distinct))[level], tuple(map(level_label, distinct))
        else:
            values, levels = prepared.to_numpy(dtype=float), ()
        return cls(cohort, variable, predictors, rows, weights[rows], values, levels)

    def outcomes(self, ranked: bool) -> Floats:
        if self.levels or not ranked:
            return self.values
        return normal_scores(self.values[:, 0], self.weights)[:, None]

    def ridge(self, ranked: bool, columns: Ints | slice = slice(None)) -> Ridge:
        """It leaves out what the design draws: a subject, or a whole cluster."""
        sampling, owner = self.cohort.sampling, self.predictors.owner[self.rows]
        x = self.predictors.columns(ranked)[self.rows][:, columns]
        shares = self.cohort.plan.sampling.row_shares[owner] * self.predictors.share[self.rows]
        return Ridge(x, sampling.subject[owner], shares, counts_of(sampling.row_counts, owner))

    def fit(self, ranked: bool, columns: Ints | slice = slice(None)) -> RidgeFit:
        return self.ridge(ranked, columns).fit(self.outcomes(ranked), self.weights)

    def leverage(self, rule: AuxiliaryRule) -> Floats:
        """The gain undoes the penalty's shrinking. Only the share 1 - 1/w is sampling error."""
        sampling = self.cohort.sampling
        in_rule = self.ridge(rule.ranked).leverage(rule.penalty, sampling.n_subjects)
        return rule.slope * in_rule * (1 - 1 / np.maximum(sampling.weights, 1))


def _learn(sample: _Sample, beside: Terms) -> AuxiliaryRule:
    """`beside` are the other terms of the working model."""
    predictors, matrix = sample.predictors, sample.predictors.matrix
    as_given, on_scores = sample.fit(ranked=False), sample.fit(ranked=True)
    ranked = on_scores.r2 > max(as_given.r2, 0) + thresholds.RANKS_MARGIN
    fit = on_scores if ranked else as_given

    # The update would take a prediction of mere noise at full size, however small the penalty has
    # made it. So it must still do better at that size than the terms that are there without it.
    shared = np.flatnonzero(np.isin(matrix.terms, [term_text(term) for term in beside.terms]))
    without = sample.fit(ranked, shared).unshrunk_r2 if len(shared) else 0
    is_used = fit.unshrunk_r2 > max(without, 0) + 1e-9

    knots, values = ([0.0, 1.0],) * 2 if sample.levels else _curve(sample, fit, ranked)
    first = 1 if sample.levels else 0  # the probabilities add up to 1
    return AuxiliaryRule(
        variable=sample.variable,
        terms=str(matrix.encoding.terms),
        sources=tuple(matrix.encoding.kinds),
        ranges=predictors.ranges,
        filled=predictors.filled,
        columns=tuple(matrix.names),
        ranked=ranked,
        levels=sample.levels[first:],
        intercepts=tuple(fit.intercepts[first:].tolist()),
        coefficients=tuple(map(tuple, fit.coefficients[first:].tolist())),
        knots=tuple(knots),
        values=tuple(values),
        penalty=fit.penalty,
        slope=fit.slope,
        r2=fit.r2,
        is_used=is_used,
    )


def _curve(sample: _Sample, fit: RidgeFit, ranked: bool) -> tuple[list[float], list[float]]:
    """The knots and values that give a prediction the spread and the range of the variable.

    Whatever was written for the variable, such as a logarithm or a cut point, then suits it too.
    """
    y, weights = sample.outcomes(ranked)[:, 0], sample.weights
    fitted = sample.predictors.columns(ranked)[sample.rows] @ fit.coefficients[0]
    of_fitted, of_y = (np.cov(column, aweights=weights, ddof=0) for column in (fitted, y))
    mean, grid = np.average(y, weights=weights), np.linspace(y.min(), y.max(), _KNOTS)
    knots = mean + (grid - mean) * np.sqrt(of_fitted / of_y)
    return knots.tolist(), np.interp(grid, np.sort(y), np.sort(sample.values[:, 0])).tolist()


def _with_stand_ins(
    cohort: Cohort, part: WorkingPart, rule: AuxiliaryRule, predictors: Predictors
) -> tuple[Cohort, WorkingPart]:
    """The table with the rule's predictions, and the part that puts them in place."""
    given = predictors.matrix.names
    if lacking := quote(name for name in rule.columns if name not in given):
        raise DataError(
            f"The saved rule for '{rule.variable}' needs {lacking}, which these data lack. Pass "
            "the table that the model was fitted to."
        )
    labels = [f"[{level}]" for level in rule.levels] or [""]
    names = [_free_name(rule.name + end, cohort.table.names) for end in labels]
    by_name = dict(zip(given, predictors.columns(rule.ranked).T, strict=True))
    stand_ins = rule.stand_ins([by_name[name] for name in rule.columns])
    columns, timeline = dict(zip(names, stand_ins, strict=True)), cohort.timeline
    if timeline is not None and predictors.changes:
        timeline = replace(timeline, table=Table(timeline.table.frame.assign(**columns)))
        columns = {name: timeline.at_entry(name) for name in names}
    cohort = replace(cohort, frame=cohort.frame.assign(**columns), timeline=timeline)
    if rule.levels:
        return cohort, replace(part, by_level=part.by_level | {rule.variable: names})
    return cohort, replace(part, stand_ins=part.stand_ins | {rule.variable: f"`{names[0]}`"})


def _free_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name} ({number})" for number in count(2))
    return next(option for option in chain([name], numbered) if option not in taken)


def _unused_note(rule: AuxiliaryRule) -> Note:
    text = (
        f"The prediction of '{rule.variable}' is not used ({rule.accuracy}). It adds too little to "
        "the working model's other terms to repay its noise. Try fewer or better predictors; to "
        "use some whatever they add, write aux(A + B)."
    )
    return Note(text, "prediction_unused")
