"""Table 1: the cohort, the subcohort and the cases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.population import Population
from icformula.cohort.slips import find_slips
from icformula.design.sampling import Sampling
from icformula.errors import ArgumentError, DataError, name_rows, suggest, warn
from icformula.formula.expression import TIME
from icformula.formula.variables import holds_dates, prepare_variables
from icformula.manuscript.table import ManuscriptTable, Row
from icformula.model import Model, cohort_with_every_column
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import decimals_for
from icformula.tables.columns import as_indicator
from icformula.tables.weighted import weighted_quantile, weighted_sd
from icformula.utils.arrays import Floats, Mask

_MOST_LEVELS = 50
_MARK = "\u2020"

_Line = tuple[str, list[str], list[dict[str, float]]]  # a label, and each group's text and numbers


@dataclass(frozen=True)
class _Group:
    name: str
    rows: Mask
    is_sampled: bool = False  # it describes the sampled subjects themselves, and stands for nobody


def cohort_table(
    model: Model,
    variables: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    *,
    median: str | Sequence[str] = (),
    factors: str | Sequence[str] = (),
    caption: str = "",
) -> ManuscriptTable:
    """Describe the cohort, the subcohort and the cases, as Table 1 of a paper does.

    Parameters
    ----------
    model : Model
        It gives the data, the design and any subset.
    variables : list of str, optional
        Any columns of the data. By default, those of the target model, except dates.
    labels : dict, optional
        What to print for a variable, or for a ``(variable, level)`` pair.
    median : list of str
        The variables that get a median and quartiles, in place of a mean and SD.
    factors : list of str
        Numeric columns that hold codes. Those with two values, and those that the formula makes
        factors, are known to.
    caption : str

    Returns
    -------
    ManuscriptTable

    See Also
    --------
    Model.weights : The weights, for summaries of your own.

    Notes
    -----
    A variable that is known for everyone is described directly. For one that was measured in the
    sample only, the cohort and the cases are estimated with the sampling weights, and a footnote
    says so. If the design names no subcohort, the sampled non-cases take its place.

    Examples
    --------
    >>> import icformula as icf
    >>> wilms, design = icf.datasets.load_wilms(), icf.CaseCohort(subcohort="subcohort")
    >>> model = icf.Model("Surv_ic(L, R) ~ histology + age", wilms, design)
    >>> icf.cohort_table(model).to_frame().loc["age, mean (SD)"].tolist()
    ['3.6 (2.6)', '3.7 (2.7)', '4.3 (3.1)']
    """
    if not isinstance(model, Model):
        raise ArgumentError(
            f"cohort_table needs the Model, which holds the data, and not a {type(model).__name__}."
        )
    cohort, named = cohort_with_every_column(model), Labels.checked(labels)
    target, groups = cohort.formula.target, _groups(cohort)
    in_model = target.variables(cohort.table.names.drop(TIME, errors="ignore"))
    names = [name for name in in_model if not holds_dates(cohort.table.column(name))]
    names = names if variables is None else _listed(variables)
    for caution in [*cohort.plan.cautions, *cohort.population.cautions]:
        warn(caution)
    medians, coded = _listed(median), _listed(factors)
    if stray := [name for name in medians + coded if name not in names]:
        raise ArgumentError(f"'{stray[0]}' is not among the variables. {suggest(stray[0], names)}")

    rows, records, is_weighted = [], [], False
    for name in names:
        is_factor = name in coded or name in target.declared_factors()
        lines, own_weighted = _describe(cohort, name, groups, is_factor, name in medians, named)
        is_weighted |= own_weighted
        for number, (label, texts, numbers) in enumerate(lines):
            rows.append(Row(label + _MARK * (own_weighted and number == 0), texts, number > 0))
            records += [
                {"variable": name, "level": label if number else "", "group": group.name, **own}
                for group, own in zip(groups, numbers, strict=True)
                if own
            ]
    notes = []
    if is_weighted:
        notes.append(
            f"{_MARK} The figures for the cohort and for the cases are estimated from the sample, "
            "with the sampling weights. A percentage without a count is such an estimate."
        )
    if "weights" in cohort.formula.by_row:
        notes.append("All figures except the numbers of subjects use the cohort's own weights.")
    if changing := [named.get(name) for name in names if name in cohort.changing]:
        notes.append(f"Values at entry are shown for {'; '.join(changing)}.")
    if cohort.n_dropped:
        notes.append(f"{cohort.n_dropped:,} subjects with missing covariates are left out.")
    columns = [(group.name, _size(cohort, group)) for group in groups]
    return ManuscriptTable(columns, rows, notes, pd.DataFrame(records), caption)


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _groups(cohort: Cohort) -> list[_Group]:
    sampling = cohort.plan.sampling
    is_case, everyone = cohort.plan.cells.is_case[sampling.subject], sampling.subject >= 0
    middle = _Group("Non-cases", ~is_case)
    if marker := getattr(cohort.design, "subcohort", None):
        middle = _Group("Subcohort", as_indicator(cohort.table.column(marker)) == 1, True)
    elif not cohort.is_census:
        middle = _Group("Sampled non-cases", ~is_case & (sampling.row_weights > 0), True)
    return [_Group("Cohort", everyone), middle, _Group("Cases", is_case)]


def _size(cohort: Cohort, group: _Group) -> str:
    weights, is_estimate = _weights(cohort.population.without_own_weights(), [], group)
    return f"n {'≈' if is_estimate else '='} {weights.sum():,.0f}"


def _subjects(sampling: Sampling) -> Floats:
    """How many subjects each row is."""
    return sampling.row_shares * (1 if sampling.row_counts is None else sampling.row_counts)


def _weights(population: Population, names: list[str], group: _Group) -> tuple[Floats, bool]:
    """Each row's weight in a group, or 0 where a name is missing; and if it is an estimate."""
    (rows, own), sampling = population.representatives(names), population.plan.sampling
    shares, weights = _subjects(sampling), np.zeros(len(group.rows))
    weights[rows] = (
        (sampling.row_shares * sampling.whole_weights)[rows] if group.is_sampled else own
    )
    weights *= group.rows
    return weights, not np.allclose(weights[weights > 0], shares[weights > 0])


def _describe(
    cohort: Cohort,
    name: str,
    groups: list[_Group],
    is_factor: bool,
    by_median: bool,
    labels: Labels,
) -> tuple[list[_Line], bool]:
    """A variable's lines, and whether they needed the weights."""
    by_group = [_weights(cohort.population, [name], group) for group in groups]
    rows = np.flatnonzero(by_group[0][0])
    if len(rows) == 0:
        raise DataError(f"'{name}' is missing for everyone. Leave it out of the table.")
    values = prepare_variables(cohort.table, [name], rows, [name] * is_factor)[0][name]
    weights = [(own[rows], is_estimate) for own, is_estimate in by_group]
    if is_factor or values.dtype.kind not in "fi" or (values.nunique() <= 2 and not by_median):
        if by_median:
            raise ArgumentError(f"'{name}' is a factor, so it has no median.")
        lines = _levels(name, values.astype("category"), weights, labels)
    else:
        _check_measurement(cohort, name, by_group[0][0] > 0, values.to_numpy(dtype=float))
        lines = [_measurement(labels.get(name), values.to_numpy(dtype=float), weights, by_median)]

    is_weighted = cohort.population.needs_weights([name])
    lacking = _lacking(cohort, name, groups, is_weighted)
    if any(numbers["count"] for numbers in lacking):
        lines.append(("Missing, n", [f"{own['count']:,.0f}" for own in lacking], lacking))
    return lines, is_weighted and not cohort.is_census


def _lacking(
    cohort: Cohort, name: str, groups: list[_Group], in_sample_only: bool
) -> list[dict[str, float]]:
    """The number of subjects who should have a value, and do not."""
    due = cohort.target_rows if in_sample_only else np.arange(len(cohort.frame))
    lacking = (cohort.table.missing(name) * _subjects(cohort.plan.sampling))[due]
    return [{"count": float(lacking @ group.rows[due])} for group in groups]


def _check_measurement(cohort: Cohort, name: str, used: Mask, values: Floats) -> None:
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"'{name}' is infinite in {name_rows(infinite, cohort.table.labels[used])}, so it has "
            "no mean. Leave it out, or make those values missing."
        )
    for slip in find_slips(cohort.frame, [name], used, cohort.outcomes.counts):
        warn(slip.note(cohort.table.labels, "The table takes it as real."))


def _measurement(
    label: str, values: Floats, weights: list[tuple[Floats, bool]], by_median: bool
) -> _Line:
    numbers: list[dict[str, float]] = []
    for own, _ in weights:
        used, found = own > 0, {}
        if used.any():
            quartiles = weighted_quantile(values[used], own[used], [0.5, 0.25, 0.75]).tolist()
            found = {
                "mean": np.average(values, weights=own),
                "sd": weighted_sd(values[used], own[used]),
            }
            found |= dict(zip(["median", "q1", "q3"], quartiles, strict=True))
        numbers.append(found)
    spread = (numbers[0]["q3"] - numbers[0]["q1"]) * by_median or numbers[0]["sd"]
    decimals = decimals_for(spread, int(spread < 100))
    shape = "{median:#} ({q1:#} to {q3:#})" if by_median else "{mean:#} ({sd:#})"
    shape = shape.replace("#", f",.{decimals}f")
    texts = [shape.format(**own).replace(" (nan)", "") if own else "" for own in numbers]
    return f"{label}, {'median (IQR)' if by_median else 'mean (SD)'}", texts, numbers


def _levels(
    name: str, values: pd.Series, weights: list[tuple[Floats, bool]], labels: Labels
) -> list[_Line]:
    levels = values.cat.categories.tolist()
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"'{name}' has {len(levels):,} levels; a table takes {_MOST_LEVELS}. Merge them."
        )
    counts = [np.bincount(values.cat.codes, own, len(levels)) for own, _ in weights]
    lines: list[_Line] = [(f"{labels.get(name)}, n (%)", [""] * len(weights), [{}] * len(weights))]
    for k, level in enumerate(levels):
        numbers = [
            {"count": own[k], "percent": 100 * own[k] / own.sum()} if own.any() else {}
            for own in counts
        ]
        texts = [
            ("{percent:.1f}%" if is_estimate else "{count:,.0f} ({percent:.1f})").format(**own)
            if own
            else ""
            for own, (_, is_estimate) in zip(numbers, weights, strict=True)
        ]
        lines.append((labels.of_level(name, level), texts, numbers))
    return lines
