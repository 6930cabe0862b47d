"""The few facts about the cohort that tables and effects need, once the data are gone."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.formula.assay_terms import BELOW_LIMIT
from icformula.formula.encoding import ModelMatrix
from icformula.formula.variables import as_dates, prepare_like
from icformula.tables.columns import as_numbers, level_label
from icformula.tables.weighted import weighted_quantile
from icformula.utils.arrays import Floats, Mask

PERCENTILES = (0, 2.5, 10, 25, 50, 75, 90, 97.5, 100)
_FEW_VALUES = 10


class Variable(TypedDict, total=False):
    typical: Any  # the cohort's median, or its most common level
    values: list[float]  # of a number with few values, or one that the formula makes a factor
    percentiles: list[float]  # of any other number. The first and last are those of the sample
    is_duration: bool  # then `typical` is in seconds


class Profile(TypedDict):
    subjects: int  # in the cohort that was analysed
    sampled: int  # subjects in the target's fit
    cases: int  # among those
    variables: dict[str, Variable]
    cases_by_level: dict[str, dict[str, int]]  # for each factor, and for each column of 0 and 1


def profile(cohort: Cohort, matrix: ModelMatrix, transition: int = 0) -> Profile:
    rows, sampling = matrix.covariates.piece_rows, cohort.plan.sampling
    is_event = matrix.covariates.ends_in_event(cohort.outcomes.by_transition()[transition])

    def n_cases(among: Mask) -> int:
        return sampling.count_in(rows[is_event & among])

    by_level = {
        text: {level_label(level): n_cases((values == level).to_numpy()) for level in levels}
        for text, values in matrix.categories.items()
        if (levels := matrix.encoding.levels.get(text))
    }
    for name, column in zip(matrix.names, matrix.covariates.matrix.T, strict=True):
        is_whole = name in (term := matrix.encoding.columns[name], f"{term}[{BELOW_LIMIT}]")
        if is_whole and np.all((column == 0) | (column == 1)):
            by_level[name] = {"1": n_cases(column == 1)}
    subjects = cohort.plan.tally.cohort.sum()
    if cohort.population.needs_weights([]):
        subjects = cohort.population.without_cohort_weights().representatives([])[1].sum()
    return {
        "subjects": round(subjects),
        "sampled": sampling.count_in(rows),
        "cases": n_cases(is_event),
        "variables": {name: _variable(name, cohort, matrix) for name in matrix.encoding.kinds},
        "cases_by_level": by_level,
    }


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
    return {"typical": percentiles[PERCENTILES.index(50)], "percentiles": percentiles}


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
