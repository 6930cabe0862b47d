"""Table 1: the cohort, with the subcohort and the cases, or with the levels of an exposure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.assays import assayed, calls_on
from icformula.cohort.cohort import Cohort
from icformula.cohort.level_weights import column_weight_notes, level_weight_notes
from icformula.cohort.population import Population, rebalanced
from icformula.cohort.suspect_values import find_suspects
from icformula.errors import ArgumentError, DataError, name_rows, quote, suggest, warn
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED, laboratory_names
from icformula.formula.cohort_terms import tied_below
from icformula.formula.expression import TIME
from icformula.formula.operations import is_text
from icformula.formula.terms import Factor
from icformula.formula.variables import holds_dates, prepare_variables
from icformula.manuscript.exposure import exposure_levels, exposure_term
from icformula.manuscript.table import ManuscriptTable, Row
from icformula.model import Model, cohort_with_every_column, is_matched
from icformula.notes import Note
from icformula.postestimation.periods import refuse_unlinked_rows
from icformula.presentation.labels import Labels
from icformula.presentation.numbers import decimals_for
from icformula.tables.columns import as_indicator, level_label
from icformula.tables.weighted import weighted_quantile, weighted_sd
from icformula.utils.arrays import Floats, Mask

_MOST_LEVELS = 50
_WEIGHTED, _PARTLY_KNOWN = "\u2020", "\u2021"  # the marks of footnotes
_YES_OR_NO = {"False": "no", "True": "yes"}

_Line = tuple[str, list[str], list[dict[str, float]]]  # a label, and each group's text and numbers


@dataclass(frozen=True)
class _Group:
    name: str
    rows: Mask | Floats  # a number above 1 makes a row stand for others whose level is not known
    is_sampled: bool = False  # it describes the sampled subjects themselves, and stands for nobody
    from_sample: bool = False  # only the sample shows who is in it


@dataclass(frozen=True)
class _Coverage:
    """Who should have a value of one variable, who has one, and whom they stand for."""

    population: Population
    from_sample: bool
    due: Floats  # the weights of those who should have a value
    known: Mask
    balances_cohort: bool  # whether those with a value stand for the others
    balances_sample: bool  # the same, where the sampled subjects are a group of their own

    @classmethod
    def of(cls, population: Population, names: list[str], reweight: bool | None) -> _Coverage:
        from_sample, name = population.needs_weights(names), ", ".join(names)
        due = population.weights(from_sample)
        known = (due > 0) & ~np.any([population.table.missing(n) for n in names], axis=0)
        shares = population.known_shares(due, known)
        if not known.any():
            raise DataError(f"'{name}' is missing for everyone. Leave it out of the table.")
        if reweight and not shares.all():
            raise DataError(
                f"No {'case' if shares[0] else 'non-case'} has a value of '{name}', so nobody can "
                "stand for them. Leave it out of reweight=."
            )
        if reweight is not None or not shares.all():
            return cls(population, from_sample, due, known, bool(reweight), bool(reweight))
        is_enriched = population.is_enriched(due, known)
        is_lost = from_sample and population.nearly_all_non_cases_have(known)
        return cls(population, from_sample, due, known, is_enriched or is_lost, is_enriched)

    def weights(self, group: _Group) -> tuple[Floats, bool]:
        """Each row's weight in a group, or 0 without a value; and whether it is an estimate."""
        population = self.population
        weights = population.weights(self.from_sample or group.from_sample) * group.rows
        if group.is_sampled:
            weights = population.weights(from_sample=False) * (weights > 0)
        if self.balances_sample if group.is_sampled else self.balances_cohort:
            by_cell = rebalanced(weights, weights * self.known, population.cell)
            weights = rebalanced(weights, by_cell, population.is_case)  # a cell may have no value
        return _with_status(population, weights * self.known)

    def footnote(self, label: str) -> str:
        """Whom the figures describe, if gaps could make that differ from the columns' headings."""
        non_cases, cases = self.population.known_shares(self.due, self.known)
        if self.known[self.due > 0].all() or not (
            self.balances_sample or self.population.differs_by_status(self.due, self.known)
        ):
            return ""
        whom = "Its figures describe only those who have it, and not the whole cohort."
        if self.balances_cohort:
            whom = "Those who have it are weighted to stand for the other cases and non-cases."
        sampled = "sampled " * self.from_sample
        return (
            f"{_PARTLY_KNOWN} {label} is known for {cases:.0%} of the {sampled}cases and "
            f"{non_cases:.0%} of the {sampled}non-cases. {whom}"
        )


def cohort_table(
    model: Model,
    variables: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    *,
    by: str | None = None,
    median: str | Sequence[str] = (),
    factors: str | Sequence[str] = (),
    reweight: Mapping[str, bool] | None = None,
    caption: str = "",
) -> ManuscriptTable:
    """Describe the cohort, the subcohort and the cases, as Table 1 of a paper does.

    Parameters
    ----------
    model : Model
        It gives the data, the design, any subset, and with ``id=`` which rows are one subject.
    variables : list of str, optional
        Any columns of the data. By default, those of the target model, except dates.
    labels : dict, optional
        What to print for a variable, or for a ``(variable, level)`` pair.
    by : str, optional
        A column with levels, or a term such as ``"quantiles(hdl, 5)"``. The table then has the
        cohort and each level as its columns. A term of the model keeps the model's cut points. Any
        other term learns them from the model's subjects, with the design's weights.
    median : list of str
        The variables that get a median and quartiles, in place of a mean and SD.
    factors : list of str
        Numeric columns that hold codes. Those with two values, and those that the formula makes
        factors, are known to.
    reweight : dict, optional
        For a variable with gaps, whether those who have it stand for the other cases and
        non-cases, as in ``{"crp": True}``. By default they do if cases have it far more often.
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
    says so. If the design names no subcohort, the sampled non-cases take its place. A subject
    with several rows is described as they were at entry, and rows that start together share their
    subject equally. Matched sets are described as they are, as controls and cases.

    If `by` was measured in the sample only, every figure of its levels is such an estimate. Those
    who lack `by` get a column of their own, unless the others are reweighted to stand for them.

    A column that the design does not name counts as measured in the sample only if it is missing
    much more often outside the sample, or has one value there. The subcohort gets no sampling
    weights, so a stratified one differs from the cohort.

    If the shares of cases and of non-cases who have a variable differ beyond chance, a footnote
    gives both. Those who have it then stand for the other cases and non-cases of their sampling
    stratum if cases have it at least 1.5 times as often, or if over 90% of the sampled non-cases
    have it. That is right if a gap depends only on the status and the stratum. Otherwise the
    figures describe those who have it. `reweight` overrules this choice.

    A variable in ``detected()`` gets a row for the share below its limit. Its mean is that of the
    values above the limit. Its quartiles are those of everyone.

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
    target, has_sets = cohort.formula.target, is_matched(model)
    target = replace(target, strata=()) if has_sets else target  # the sets describe nobody
    exposure = None if by is None else exposure_term(cohort, by)
    by_names = [] if exposure is None else [n for n in exposure.values() if n in cohort.table.names]
    in_model = target.variables(cohort.table.names.drop(TIME, errors="ignore"))
    in_model = [name for name in in_model if name not in laboratory_names(target.factors())]
    names = [name for name in in_model if not holds_dates(cohort.table.column(name))]
    names = [name for name in names if exposure is None or name != exposure.text]
    names = names if variables is None else _listed(variables)
    for note in [*cohort.plan.notes, *cohort.population.notes]:
        warn(note)
    medians, coded, stated = _listed(median), _listed(factors), {} if reweight is None else reweight
    if not isinstance(stated, Mapping) or not all(isinstance(v, bool) for v in stated.values()):
        raise ArgumentError(f"reweight is a dict, as in {{'crp': True}}, not {reweight!r}.")
    if stray := [name for name in [*medians, *coded, *stated] if name not in names + by_names]:
        raise ArgumentError(f"'{stray[0]}' is not among the variables. {suggest(stray[0], names)}")
    refuse_unlinked_rows(cohort)
    population = cohort.population.at_entry(cohort.outcomes.entry)

    groups = _groups(cohort, has_sets)
    notes: list[str] = []
    doubts: list[Note] = []
    if exposure is not None:
        reweighted = next((stated[name] for name in by_names if name in stated), None)
        of_exposure = _Coverage.of(population, by_names, reweighted)
        levels, notes, doubts = _by_level(cohort, exposure, of_exposure, named)
        groups = [groups[0], *levels]

    rows, records, any_weighted = [], [], False
    for name in names:
        is_code = name in target.may_be_codes() and is_text(cohort.table.column(name))
        is_factor = is_code or name in coded or name in target.declared_factors()
        coverage = _Coverage.of(population, [name], stated.get(name))
        lines = _describe(cohort, name, coverage, groups, is_factor, name in medians, named)
        if not any(lines[0][2]):  # a factor, whose heading has no figures
            doubts += column_weight_notes(population, [name])
        is_weighted = coverage.from_sample and not cohort.is_fully_measured
        any_weighted |= is_weighted
        footnote = coverage.footnote(named.get(name))
        notes += [footnote] if footnote else []
        if calls_on(cohort, name, BATCH_ADJUSTED):
            notes.append(
                f"In the rows, {named.get(name)} is as measured, with no adjustment for batches."
            )
        marks = _WEIGHTED * is_weighted + _PARTLY_KNOWN * bool(footnote)
        for number, (label, texts, numbers) in enumerate(lines):
            rows.append(Row(label + marks * (number == 0), texts, number > 0))
            records += [
                {"variable": name, "level": label if number else "", "group": group.name, **figures}
                for group, figures in zip(groups, numbers, strict=True)
                if figures
            ]
    if any_weighted or groups[1].from_sample:
        which = "The figures for the cohort and for the cases" if by is None else "These figures"
        notes.insert(
            0,
            f"{_WEIGHTED} {which} are estimated from the sample, with the sampling weights. A "
            "percentage without a count is such an estimate.",
        )
    if groups[1].is_sampled and _had_unequal_chances(cohort):
        notes.append(
            f"The column '{groups[1].name}' has no weights. Its subjects had unequal chances of "
            "being sampled, so it does not describe the cohort."
        )
    if by is not None and (any_weighted or groups[1].from_sample):
        notes += _notes_on_small_groups(population, groups[1:])
        measured = _subjects(population) * (population.weights(from_sample=True) > 0)
        rows.append(Row("Subjects measured", [f"{measured @ (g.rows > 0):,.0f}" for g in groups]))
    if "weights" in cohort.formula.by_row:
        notes.append("All figures except the numbers of subjects use the cohort's own weights.")
    notes += _notes_on_rows(cohort, population, list(dict.fromkeys(names + by_names)), named)
    if cohort.n_dropped:
        notes.append(f"{cohort.n_dropped:,} subjects with missing covariates are left out.")
    for note in dict.fromkeys(doubts):
        warn(note)
        notes.append(note)
    columns = [
        (group.name + _WEIGHTED * group.from_sample, _size(population, group)) for group in groups
    ]
    return ManuscriptTable(columns, rows, notes, pd.DataFrame(records), caption)


def _had_unequal_chances(cohort: Cohort) -> bool:
    """The sampled non-cases."""
    weights = cohort.plan.sampling.weights_in_table
    weights = weights[(weights > 0) & ~cohort.plan.cells.is_case]
    return len(weights) > 0 and weights.max() > thresholds.UNEQUAL_CHANCES * weights.min()


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _groups(cohort: Cohort, has_sets: bool) -> list[_Group]:
    sampling = cohort.plan.sampling
    is_case, everyone = cohort.plan.cells.is_case[sampling.subject], sampling.subject >= 0
    middle = _Group("Controls" if has_sets else "Non-cases", ~is_case)
    if marker := getattr(cohort.design, "subcohort", None):
        middle = _Group("Subcohort", as_indicator(cohort.table.column(marker)) == 1, True)
    elif not cohort.is_fully_measured:
        middle = _Group("Sampled non-cases", ~is_case & (sampling.row_weights > 0), True)
    return [
        _Group("Matched sample" if has_sets else "Cohort", everyone),
        middle,
        _Group("Cases", is_case),
    ]


def _by_level(
    cohort: Cohort, factor: Factor, coverage: _Coverage, labels: Labels
) -> tuple[list[_Group], list[str], list[Note]]:
    """A group for each level, the footnotes on them, and any doubt about their weights."""
    codes, levels, state, needs_sample = exposure_levels(cohort, factor, coverage.known)
    from_sample = (coverage.from_sample or needs_sample) and not cohort.is_fully_measured
    title, due = labels.of_factor(factor, state), coverage.population.weights(from_sample) > 0
    stands_for = 1.0 * due
    if coverage.balances_cohort:
        stands_for[due] = coverage.weights(_Group("", due))[0][due] / coverage.due[due]

    groups = []
    for code, level in enumerate(levels):
        name = labels.of_factor_level(factor, level, state)
        if not isinstance(level, str) and name == level_label(level):  # 0 alone would say nothing
            name = f"{title}: {_YES_OR_NO.get(name, name)}"
        groups.append(_Group(name, stands_for * (codes == code), from_sample=from_sample))
    if (lacking := stands_for * (codes < 0)).any():
        groups.append(_Group("Missing", lacking, from_sample=from_sample))

    notes = [f"The columns are by {title}.", *labels.footnotes(factor, state)]
    if from_sample:
        notes[0] += " Their sizes are estimates, and need not add up to the cohort's."
    if coverage.balances_cohort and (footnote := coverage.footnote(title)):
        notes.append(footnote.removeprefix(f"{_PARTLY_KNOWN} "))
    if from_sample:
        return groups, notes, []
    by_row = pd.Categorical.from_codes(codes, levels)
    return groups, notes, level_weight_notes(cohort.plan, factor.text, by_row)


def _notes_on_small_groups(population: Population, groups: list[_Group]) -> list[str]:
    """Without sampled non-cases, a weighted figure describes only the cases."""
    non_cases = _subjects(population) * ~population.is_case
    sampled = non_cases * (population.weights(from_sample=True) > 0)
    small = [
        group.name
        for group in groups
        if (count := sampled @ (group.rows > 0)) < thresholds.FEW
        and (group.from_sample or count < non_cases @ (group.rows > 0))
    ]
    text = (
        f"The estimates for {quote(small)} rest on under {thresholds.FEW} sampled non-cases each."
    )
    return [f"{text} They may be far off."] if small else []


def _notes_on_rows(
    cohort: Cohort, population: Population, names: list[str], labels: Labels
) -> list[str]:
    """On the variables of which a subject has several values."""
    sampling, notes = cohort.plan.sampling, []

    def differs(name: str, rows: Mask) -> bool:
        if sampling.has_one_row_each:
            return False
        codes = pd.Series(pd.factorize(cohort.table.column(name))[0][rows])
        return bool(codes.groupby(sampling.subject[rows]).nunique().max() > 1)

    averaged = [name for name in names if differs(name, population.row_shares > 0)]
    changing = [
        name
        for name in names
        if name not in averaged
        and (name in cohort.changing or differs(name, sampling.subject >= 0))
    ]
    if changing:
        notes.append(f"Values at entry are shown for {'; '.join(map(labels.get, changing))}.")
    if averaged:
        notes.append(
            f"Some subjects have several values at entry of {'; '.join(map(labels.get, averaged))}."
            " Each value counts as an equal part of its subject."
        )
    return notes


def _size(population: Population, group: _Group) -> str:
    population = population.without_cohort_weights()
    weights = population.weights(group.from_sample or population.needs_weights([])) * group.rows
    if group.is_sampled:
        weights = population.weights(from_sample=False) * (weights > 0)
    weights, is_estimate = _with_status(population, weights)
    return f"n {'≈' if is_estimate else '='} {weights.sum():,.0f}"


def _subjects(population: Population) -> Floats:
    """How many subjects each row is."""
    return population.without_cohort_weights().weights(from_sample=False)


def _with_status(population: Population, weights: Floats) -> tuple[Floats, bool]:
    """The weights, and whether they make an estimate and not a count."""
    return weights, not np.allclose(weights[weights > 0], _subjects(population)[weights > 0])


def _describe(
    cohort: Cohort,
    name: str,
    coverage: _Coverage,
    groups: list[_Group],
    is_factor: bool,
    by_median: bool,
    labels: Labels,
) -> list[_Line]:
    rows = np.flatnonzero(coverage.known)
    values = prepare_variables(cohort.table, [name], rows, [name] * is_factor)[0][name]
    weights = [(by_row[rows], is_estimate) for by_row, is_estimate in map(coverage.weights, groups)]
    limited = [call for call in calls_on(cohort, name, DETECTED) if call.column]
    if limited and not is_factor:
        numbers, below = assayed(cohort, limited[0].text, rows)
        _check_measurement(cohort, name, coverage.known, numbers)
        lines = _with_limit(labels.get(name), numbers, below, weights, by_median)
    elif is_factor or values.dtype.kind not in "fi" or (values.nunique() <= 2 and not by_median):
        if by_median:
            raise ArgumentError(f"'{name}' is a factor, so it has no median.")
        lines = _levels(name, values.astype("category"), weights, labels)
    else:
        _check_measurement(cohort, name, coverage.known, values.to_numpy(dtype=float))
        lines = [_measurement(labels.get(name), values.to_numpy(dtype=float), weights, by_median)]

    lacking = _subjects(coverage.population) * (coverage.due > 0) * ~coverage.known
    if lacking.any():
        texts, counts = zip(*(_missing(coverage, lacking, group) for group in groups), strict=True)
        lines.append(("Missing, n", list(texts), [{"count": count} for count in counts]))
    return lines


def _missing(coverage: _Coverage, lacking: Floats, group: _Group) -> tuple[str, float]:
    """Gaps in the whole cohort are estimated for a group that only the sample shows."""
    if group.from_sample and not coverage.from_sample:
        count = float((lacking * coverage.population.plan.sampling.row_weights) @ group.rows)
        return f"\u2248{count:,.0f}", count
    count = float(lacking @ (group.rows > 0))
    return f"{count:,.0f}", count


def _check_measurement(cohort: Cohort, name: str, used: Mask, values: Floats) -> None:
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"'{name}' is infinite in {name_rows(infinite, cohort.table.labels[used])}, so it has "
            "no mean. Leave it out, or make those values missing."
        )
    for suspect in find_suspects(cohort.frame, [name], used, cohort.outcomes.counts):
        warn(suspect.note(cohort.table.labels, "The table takes it as real."))


def _with_limit(
    label: str, values: Floats, below: Mask, weights: list[tuple[Floats, bool]], by_median: bool
) -> list[_Line]:
    """A quartile is known if it is above every limit, but a mean only for those above theirs."""
    if by_median:
        highest = values[below].max(initial=-np.inf)
        line = _measurement(label, tied_below(values, below), weights, True, highest)
    else:
        above = [(by_row * ~below, is_estimate) for by_row, is_estimate in weights]
        line = _measurement(label + " above the limit" * bool(below.any()), values, above, False)
    levels = pd.Series(pd.Categorical.from_codes(1 * below, ["", "Below the limit, n (%)"]))
    return [line, _levels(label, levels, weights, Labels())[-1]]


def _measurement(
    label: str,
    values: Floats,
    weights: list[tuple[Floats, bool]],
    by_median: bool,
    limit: float = -np.inf,
) -> _Line:
    numbers: list[dict[str, float]] = []
    for by_row, _ in weights:
        used, found = by_row > 0, {}
        if used.any():
            quartiles = weighted_quantile(values[used], by_row[used], [0.5, 0.25, 0.75]).tolist()
            found = {
                "mean": np.average(values, weights=by_row),
                "sd": weighted_sd(values[used], by_row[used]),
            }
            found |= dict(zip(["median", "q1", "q3"], quartiles, strict=True))
        numbers.append(found)
    spread = (numbers[0]["q3"] - numbers[0]["q1"]) * by_median or numbers[0]["sd"]
    decimals = decimals_for(spread, int(spread < 100))
    shape = "{median} ({q1} to {q3})" if by_median else "{mean} ({sd})"
    shown = [
        {
            k: f"\u2264{limit:.4g}" if v <= limit else f"{v:,.{decimals}f}"
            for k, v in figures.items()
        }
        for figures in numbers
    ]
    texts = [shape.format(**figures).replace(" (nan)", "") if figures else "" for figures in shown]
    return f"{label}, {'median (IQR)' if by_median else 'mean (SD)'}", texts, numbers


def _levels(
    name: str, values: pd.Series, weights: list[tuple[Floats, bool]], labels: Labels
) -> list[_Line]:
    levels = values.cat.categories.tolist()
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"'{name}' has {len(levels):,} levels; a table takes {_MOST_LEVELS}. Merge them."
        )
    counts = [np.bincount(values.cat.codes, by_row, len(levels)) for by_row, _ in weights]
    lines: list[_Line] = [(f"{labels.get(name)}, n (%)", [""] * len(weights), [{}] * len(weights))]
    for k, level in enumerate(levels):
        numbers = [
            {"count": by_level[k], "percent": 100 * by_level[k] / by_level.sum()}
            if by_level.any()
            else {}
            for by_level in counts
        ]
        texts = [
            ("{percent:.1f}%" if is_estimate else "{count:,.0f} ({percent:.1f})").format(**figures)
            if figures
            else ""
            for figures, (_, is_estimate) in zip(numbers, weights, strict=True)
        ]
        lines.append((labels.of_level(name, level), texts, numbers))
    return lines
