"""The few facts about the cohort that tables and effects need, once the data are gone."""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import Terms
from icformula.formula.variables import as_dates, prepare_like
from icformula.limits import MAX_LEVELS
from icformula.storage.rates import Rates, levels_of_terms, rates
from icformula.tables.columns import as_numbers, crossed_levels
from icformula.tables.weighted import weighted_quantile
from icformula.utils.arrays import Floats, Mask

PERCENTILES = (0, 2.5, 10, 25, 50, 75, 90, 97.5, 100)
_FEW_VALUES = 10
_BARS = 15  # about so many span the middle 95% of a histogram


class Variable(TypedDict, total=False):
    typical: Any  # the cohort's median, or its most common level
    values: list[float]  # of a number with few values, or one that the formula makes a factor
    percentiles: list[float]  # of any other number. The first and last are those of the sample
    histogram: dict[str, list[float]]  # of the same: its edges, and the cohort's shares
    is_duration: bool  # then `typical` is in seconds


class Profile(TypedDict):
    subjects: int  # in the cohort that was analysed
    sampled: int  # subjects in the target's fit
    cases: int  # among those
    variables: dict[str, Variable]
    cases_by_level: dict[str, dict[str, int]]  # for each factor, and for each column of 0 and 1
    cases_by_value: NotRequired[dict[str, dict[str, int]]]  # for subgroups in an interaction
    rates: NotRequired[Rates]  # files from before version 0.3 lack these two


def profile(cohort: Cohort, matrix: ModelMatrix, transition: int = 0) -> Profile:
    rows, sampling = matrix.covariates.piece_rows, cohort.plan.sampling
    is_event = matrix.covariates.ends_in_event(cohort.outcomes.by_transition()[transition])

    def n_cases(among: Mask) -> int:
        return sampling.count_in(rows[is_event & among])

    def by_label(values: pd.Categorical) -> dict[str, int]:
        return {label: n_cases(values.codes == k) for k, label in enumerate(values.categories)}

    levels = levels_of_terms(matrix)
    by_level = {text: by_label(values) for text, values in levels.items()}
    variables = {name: _variable(name, cohort, matrix) for name in matrix.encoding.kinds}
    by_value = {}
    crossed = Terms(tuple(term for term in matrix.encoding.terms.terms if len(term) > 1))
    for name in crossed.variables(variables):
        kind = matrix.encoding.kinds[name]
        if 0 < len(kind["levels"] if kind else variables[name].get("values", ())) <= MAX_LEVELS:
            by_value[name] = by_label(_values(name, cohort, matrix))
    subjects = cohort.plan.tally.cohort.sum()
    if cohort.population.needs_weights([]):
        subjects = cohort.population.without_cohort_weights().representatives([])[1].sum()
    found: Profile = {
        "subjects": round(subjects),
        "sampled": sampling.count_in(rows),
        "cases": n_cases(is_event),
        "variables": variables,
        "cases_by_level": by_level,
        "cases_by_value": by_value,
    }
    if not (cohort.outcomes.has_unseen_events or cohort.formula.response.is_matched):
        found["rates"] = rates(cohort, matrix, levels, transition)
    return found


def _values(name: str, cohort: Cohort, matrix: ModelMatrix) -> pd.Categorical:
    """In each row of the matrix."""
    values = crossed_levels([cohort.values_in_fit(name)[0]])
    return (
        values if len(values) == len(matrix.covariates.matrix) else matrix.covariates.spread(values)
    )


def _variable(name: str, cohort: Cohort, matrix: ModelMatrix) -> Variable:
    """From the weighted sample, so that every value is one that the model can take."""
    encoding, (column, weights) = matrix.encoding, cohort.values_in_fit(name)
    if kind := encoding.kinds[name]:
        codes = prepare_like(column.to_frame(), {name: kind})[name].cat.codes
        return {"typical": kind["levels"][np.bincount(codes, weights).argmax()]}
    if name in encoding.dates:
        middle = as_dates(column).median()
        if isinstance(middle, pd.Timedelta):
            return {"typical": middle.total_seconds(), "is_duration": True}
        return {"typical": middle.normalize().isoformat()}

    numbers = as_numbers(column)
    if name in encoding.terms.declared_factors() or len(pd.unique(numbers)) <= _FEW_VALUES:
        distinct, position = np.unique(numbers, return_inverse=True)
        values = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        return {"typical": values[np.bincount(position, weights).argmax()], "values": values}
    percentiles = _rounded(weighted_quantile(numbers, weights, np.divide(PERCENTILES, 100)))
    return {
        "typical": percentiles[PERCENTILES.index(50)],
        "percentiles": percentiles,
        "histogram": _histogram(numbers, weights, percentiles),
    }


def _histogram(
    numbers: Floats, weights: Floats, percentiles: list[float]
) -> dict[str, list[float]]:
    """Its bars have a round width, so that rounded values fill them evenly. It omits far tails."""
    low, high = percentiles[1], percentiles[-2]
    span = high - low or np.ptp(numbers)
    widths = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(span / _BARS))
    width = widths[np.abs(np.log(widths * _BARS / span)).argmin()]
    bars = np.floor(numbers / width + 1e-4)  # a value on an edge goes up, whatever its precision
    near = np.abs(numbers - percentiles[PERCENTILES.index(50)]) <= 2 * span
    first = bars[near].min()
    shares = np.bincount((bars[near] - first).astype(int), weights[near]) / weights.sum()
    edges = [float(f"{(first + k) * width:.12g}") for k in range(len(shares) + 1)]
    return {"edges": edges, "shares": shares.round(3).tolist()}


def _rounded(percentiles: Floats) -> list[float]:
    """To about three digits, since they are shown as reference values. The ends move inwards."""
    size = np.minimum(np.abs(percentiles), percentiles[-2] - percentiles[1] or np.inf)
    size = np.where(size > 0, size, np.ptp(percentiles) * 1e-6)
    decimals = (2 - np.floor(np.log10(size))).astype(int).tolist()
    rounded = [round(value, k) for value, k in zip(percentiles.tolist(), decimals, strict=True)]
    for end, inwards in [(0, 1), (-1, -1)]:
        if inwards * (rounded[end] - percentiles[end]) < 0:
            rounded[end] = round(rounded[end] + inwards * 10.0 ** -decimals[end], decimals[end])
    return np.clip(rounded, rounded[0], rounded[-1]).tolist()
