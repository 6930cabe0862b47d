"""The main table of a paper: the ratios of several models, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.arguments import argument_column
from icformula.errors import ArgumentError, UnavailableError, check_choice, suggest
from icformula.fit import Estimator, Fit
from icformula.formula.encoding import of_transition
from icformula.formula.execution import learnt_by
from icformula.formula.terms import Factor
from icformula.inference.wald import ratio_names
from icformula.manuscript.rates import ESTIMATED, RateColumns, quantile_medians, saved_rates
from icformula.manuscript.table import ManuscriptTable, Row
from icformula.notes import serious_notes
from icformula.presentation.labels import Block, Labels, Line, blocks
from icformula.presentation.numbers import format_p, format_ratio, ratio_decimals
from icformula.presentation.summary import ESTIMATOR_NAMES, best_table, estimator_titles
from icformula.storage.rates import Rates
from icformula.storage.stored_fit import StoredFit

_ESTIMATORS = {
    "ipw": "IPW: inverse probability weighting of the sample.",
    "update": "Update: the weighted estimate, updated with the whole cohort (Zhou and Wong).",
    "likelihood": "Likelihood: the whole cohort's, with a model for the expensive variable.",
}
_ENDS = ("ratio", "lower", "upper")
_TOTAL = ("", 1)  # the key of the line for the whole cohort, which comes after the terms


@dataclass(frozen=True)
class _Cell:
    cases: int | None = None
    text: str = ""  # in place of an estimate
    p_value: float = float("nan")
    numbers: Mapping[str, Any] = field(default_factory=dict)
    rate: Mapping[str, Any] = field(default_factory=dict)
    median: str = ""

    @property
    def ends(self) -> list[float]:
        """Empty unless it has an estimate."""
        return [self.numbers[end] for end in _ENDS if "term" in self.numbers]

    @property
    def adds_cases(self) -> bool:
        """Whether the cases in the fit say more than the cohort's do."""
        return self.cases not in (None, round(self.rate.get("cohort_cases", -1)))


_Cells = dict[str, dict[tuple[str, int], _Cell]]  # by heading, and then by line; "" is the heading


def regression_table(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    labels: Mapping[Any, str] | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    estimator: Estimator | None = None,
    caption: str = "",
    notes: bool = True,
    person_time: bool = False,
) -> ManuscriptTable:
    """Set the ratios of one or several models side by side, as a journal prints them.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        The keys of a dict head the columns, as in ``{"Crude": a, "Adjusted": b}``.
    labels : dict, optional
        What to print for a variable, a term, a coefficient, or a ``(variable, level)`` pair.
    terms : str or list of str, optional
        The variables or terms to show. A footnote names the others.
    level : float
        The coverage of the intervals.
    estimator : {"update", "ipw", "mle", "likelihood"}, optional
        By default, and in a fit that lacks this one, the best that each fit has. A row says which.
    caption : str
    notes : bool
        Add each fit's serious notes to the footnotes. Turn it off once you have dealt with them.
    person_time : bool
        Add the cohort's subjects, cases, person-time and crude rate for each level, and the median
        of each group of ``quantiles()``. Time is in the unit of the response. To name that unit,
        give a label, as in ``{"person_time": "Person-years"}``; it converts nothing.

    Returns
    -------
    ManuscriptTable

    See Also
    --------
    cohort_table : Describes the cohort.
    Fit.plot_effects : Shows the curve of a spline, which has only its tests here.

    Notes
    -----
    Models share a row only if it reads the same in both, cut points included. Counts are shown once
    if the models agree on them. The cases beside a 0/1 variable are the exposed ones.

    Person-time runs from entry until the event, a competing event or the end of follow-up. An event
    between two visits is put midway between them. If a level changes with time, the case goes to
    the level that held then. A term that is known for everyone is counted in the whole cohort, and
    any other is estimated with the sampling weights. The cohort's own ``weights=`` enter only the
    rates. Without ``id=``, each row counts as a subject. The rates have no intervals. In
    ``table.data`` they are per single unit of time.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort, design = icf.simulate(), icf.CaseCohort(q_s=0.2)
    >>> fit = icf.Model("Surv_ic(L, R) ~ quantiles(X, 3) + Z", cohort, design).fit()
    >>> text = icf.regression_table({"Adjusted": fit}, {"X": "Marker"}).to_markdown()
    >>> "Marker, tertiles" in text and "p for trend" in text
    True
    """
    if estimator is not None:
        check_choice("estimator", estimator, list(ESTIMATOR_NAMES))
    wanted = [terms] if isinstance(terms, str) else terms
    models = [
        _Model.of(name, fit, Labels.checked(labels), estimator, level, person_time)
        for name, fit in _named(fits).items()
    ]
    known = {name for model in models for block in model.blocks for name in _names(block)}
    if unknown := [name for name in wanted or () if name not in known]:
        raise ArgumentError(f"No fit has the term '{unknown[0]}'. {suggest(unknown[0], known)}")

    by_model = [model.cells(wanted) for model in models]
    keys = _row_keys(by_model)
    grid = [
        [of_model.get(heading, {}).get(line) for of_model in by_model] for heading, line in keys
    ]
    estimated = {
        heading
        for (heading, _), cells in zip(keys, grid, strict=True)
        if any(cell and cell.rate.get("is_estimate") for cell in cells)
    }
    layout, footers = _Layout.of(models, grid), [model.footer() for model in models]
    rows = [
        Row(label or heading + ESTIMATED * (heading in estimated), layout.texts(cells), bool(label))
        for (heading, (label, _)), cells in zip(keys, grid, strict=True)
    ]
    rows += [
        Row(name, layout.texts([_Cell(text=footer[name]) for footer in footers]))
        for name in footers[0]
        if any(footer[name] for footer in footers)
    ]
    columns = layout.columns(models, level)
    data = pd.DataFrame(
        {"model": model.name, "heading": heading, "level": line[0], "cases": cell.cases}
        | {**cell.numbers, "p_value": cell.p_value, **cell.rate}
        for (heading, line), cells in zip(keys, grid, strict=True)
        for model, cell in zip(models, cells, strict=True)
        if cell
    )
    serious = [note for model in models for note in model.serious_footnotes(wanted) if notes]
    footnotes = _notes(models, wanted, grid)
    if layout.rates:
        footnotes += layout.rates.notes([model.stored for model in models], bool(estimated))
    return ManuscriptTable(columns, rows, footnotes + serious, data, caption)


@dataclass(frozen=True)
class _Layout:
    """The counts get one set of columns if the models agree on them, and else one in each model."""

    decimals: int  # of the ratios
    rates: RateColumns | None
    has_medians: bool
    has_cases: bool  # those in the fit, unless the cohort's say the same
    counts_once: bool = False

    @classmethod
    def of(cls, models: list[_Model], grid: list[list[_Cell | None]]) -> _Layout:
        cells = [cell for row in grid for cell in row if cell]
        shown = [cell.rate for cell in cells if cell.rate]
        layout = cls(
            ratio_decimals([end for cell in cells for end in cell.ends]),
            RateColumns.of(shown, models[0].labels) if shown else None,
            any(cell.median for cell in cells),
            any(cell.adds_cases for cell in cells),
        )
        counts = [{tuple(filter(None, layout.counts(cell))) for cell in row} - {()} for row in grid]
        totals = {model.stored.profile["cases"] for model in models}
        return replace(layout, counts_once=max(len(totals), *map(len, counts), 0) <= 1)

    def columns(self, models: list[_Model], level: float) -> list[tuple[str, str]]:
        counts = ["Median"] * self.has_medians + (self.rates.titles if self.rates else [])
        counts += ["Cases measured" if self.rates else "Cases"] * self.has_cases
        columns = [("", title) for title in counts if self.counts_once]
        for model in models:
            ratio = f"{model.stored.ratio_heading} ({100 * level:.4g}% CI)"
            titles = [ratio, "p"] if self.counts_once else [*counts, ratio, "p"]
            columns += [(model.name, title) for title in titles]
        return columns

    def counts(self, cell: _Cell | None) -> list[str]:
        cell = cell or _Cell()
        texts = [cell.median] * self.has_medians + (
            self.rates.texts(cell.rate) if self.rates else []
        )
        return texts + ["" if cell.cases is None else f"{cell.cases:,}"] * self.has_cases

    def texts(self, cells: Sequence[_Cell | None]) -> list[str]:
        texts = max(map(self.counts, cells)) if self.counts_once else []
        for cell in (cell or _Cell() for cell in cells):
            texts += [] if self.counts_once else self.counts(cell)
            ratio = cell.ends and format_ratio(np.array(cell.ends), " to ", self.decimals)
            texts += [ratio or cell.text, format_p(cell.p_value)]
        return texts


def _named(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, Fit):
        return {"": fits}
    if isinstance(fits, list | tuple):
        fits = {f"Model {number}": fit for number, fit in enumerate(fits, start=1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise ArgumentError('Pass the results of Model.fit, as in {"Crude": a, "Adjusted": b}.')
    return {str(name): fit for name, fit in fits.items()}


def _names(block: Block) -> set[str]:
    """What terms= may call it."""
    return {
        block.text,
        block.name,
        *(name for factor in block.term for name in [factor.text, *factor.values()]),
    }


def _is_shown(block: Block, wanted: Sequence[str] | None) -> bool:
    return wanted is None or not _names(block).isdisjoint(wanted)


def _row_keys(by_model: list[_Cells]) -> list[tuple[str, tuple[str, int]]]:
    """Terms share their rows if they read the same, cut points and units included."""
    lines: dict[str, dict[tuple[str, int], None]] = {}
    for cells in by_model:
        for heading, by_line in cells.items():
            lines.setdefault(heading, {}).update(dict.fromkeys(by_line))
    return [
        (heading, line)
        for heading, by_line in sorted(lines.items(), key=lambda item: _TOTAL in item[1])
        for line in sorted(by_line, key=lambda line: line[1] < 0)  # the tests come last
    ]


@dataclass(frozen=True)
class _Model:
    name: str
    fit: Fit
    stored: StoredFit
    estimator: Any
    table: pd.DataFrame
    blocks: list[Block]
    strata: str
    labels: Labels
    rates: Mapping[str | None, Rates]  # by outcome. It is empty without person_time=

    @classmethod
    def of(
        cls,
        name: str,
        fit: Fit,
        labels: Labels,
        estimator: str | None,
        level: float,
        person_time: bool,
    ) -> _Model:
        stored = StoredFit(fit.datatree, {}, trusted=False)
        estimator = stored.estimator(estimator if estimator in stored.estimators else None)
        table = best_table(stored, level, estimator)
        strata = "; ".join(labels.of_factor(factor, {}) for factor in stored.encoding.terms.strata)
        rates = saved_rates(stored) if person_time else {}
        terms = blocks(stored, labels, with_zeros=bool(rates))
        return cls(name, fit, stored, estimator, table, terms, strata, labels, rates)

    def cells(self, wanted: Sequence[str] | None) -> _Cells:
        """A line's key is its label, and a number that keeps equal labels apart. Tests have -1."""
        found: _Cells = {}
        for block in (candidate for candidate in self.blocks if _is_shown(candidate, wanted)):
            heading = block.label if block.label not in found else f"{block.label} ({block.text})"
            if len(block.lines) == 1:
                found[heading] = {("", 0): self._cell(block, block.lines[0])}
                continue
            n_coefficients = sum(line.coefficient is not None for line in block.lines)
            found[heading] = by_line = {("", 0): _Cell()}
            if n_coefficients > 1:
                test = self.fit.test(block.name, estimator=self.estimator)
                by_line["", 0] = _Cell(p_value=test["p_value"].item())
            for line in () if block.is_curve else block.lines:
                repeat = sum(label == line.label for label, _ in by_line)
                by_line[line.label, repeat] = self._cell(block, line)
            by_line |= {
                (name, -1): _Cell(p_value=p) for name, p in self._shape_tests(block).items()
            }
        for outcome, rates in self.rates.items():
            heading = (
                "Total" if outcome is None else of_transition(self.labels.get(outcome), "Total")
            )
            cases = self.stored.of_outcome(outcome).profile["cases"]
            found.setdefault(heading, {})[_TOTAL] = _Cell(cases, rate=rates["overall"])
        return found

    def _cell(self, block: Block, line: Line) -> _Cell:
        cell = _Cell(line.cases, "1 (reference)", numbers={"ratio": 1.0})
        if line.coefficient is not None:
            row, ratio = self.table.loc[line.coefficient], ratio_names(self.stored.family.r)[0]
            ends = row[[ratio, f"{ratio}_lower", f"{ratio}_upper"]].to_numpy(dtype=float)
            numbers = {"term": line.coefficient, **dict(zip(_ENDS, ends, strict=True))}
            cell = _Cell(line.cases, "", row["p_value"], numbers)
        if not self.rates:
            return cell
        term, level = line.level
        cell = replace(
            cell, rate=self.rates[block.outcome]["by_level"].get(term, {}).get(level, {})
        )
        if median := quantile_medians(block, self.stored.learnt).get(level):
            cell = replace(cell, numbers={**cell.numbers, "median": median[0]}, median=median[1])
        return cell

    def _shape_tests(self, block: Block) -> dict[str, float]:
        """For a term that stands by itself, since in an interaction there is no one shape."""
        if len(block.term) > 1 or self.interacts(block):
            return {}
        with suppress(ArgumentError, UnavailableError):  # the term has no such test
            if block.is_curve:
                test = self.fit.test_nonlinearity(
                    block.text, outcome=block.outcome, estimator=self.estimator
                )
                return {"p for non-linearity": test["p_value"].item()}
            if "quantiles(" in block.text and len(block.lines) > 2:
                test = self.fit.test_trend(
                    block.text, outcome=block.outcome, estimator=self.estimator
                )
                return {"p for trend": test["p_value"].item()}
        return {}

    def interacts(self, block: Block) -> bool:
        others = (other for other in self.blocks if other.outcome == block.outcome)
        return any(set(block.term) < set(other.term) for other in others)

    def factors(self, wanted: Sequence[str] | None) -> list[Factor]:
        return [f for block in self.blocks if _is_shown(block, wanted) for f in block.term]

    def footnote(self, wanted: Sequence[str] | None) -> str:
        """What the rows do not show of this model."""
        attrs = self.stored.tree.attrs
        of_event = (block for block in self.blocks if block.outcome is None)
        hidden = "; ".join(block.label for block in of_event if not _is_shown(block, wanted))
        subset = "a subgroup" if attrs["subset"] == argument_column("subset") else attrs["subset"]
        texts = [factor.text for factor in self.factors(wanted) if factor.method == "python"]
        of_quantiles = "cut points and medians" if self.rates else "cut points"
        scales = " and ".join(
            what
            for function, what in [("quantiles", of_quantiles), ("per_sd", "standard deviations")]
            if any(learnt_by(function, text, self.stored.learnt) for text in texts)
        )
        facts = [
            _describe_outcomes(self.stored),
            hidden and f"also adjusted for {hidden}",
            self.strata and f"stratified by {self.strata}",
            subset and f"restricted to {subset}",
            subset and scales and f"with the whole cohort's {scales}",
            attrs["weights"] and "with the cohort's own weights",
            "imputations" in attrs and f"pooled over {attrs['imputations']} imputations",
        ]
        said = ", and ".join(fact for fact in facts if fact)
        return said and f"{self.name or 'The model'}: {said}."

    def serious_footnotes(self, wanted: Sequence[str] | None) -> list[str]:
        """The serious notes that concern the whole model, or a coefficient that is shown."""
        blocks = (block for block in self.blocks if _is_shown(block, wanted))
        shown = [line.coefficient for block in blocks for line in block.lines if line.coefficient]
        notes = serious_notes(self.stored.notes, shown, self.estimator)
        return [f"{self.name}: {note}" if self.name else str(note) for note in notes]

    def footer(self) -> dict[str, str]:
        profile = self.stored.profile
        return {
            "Subjects in the cohort": "" if self.stored.is_matched else f"{profile['subjects']:,}",
            "Subjects measured": f"{profile['sampled']:,}",
            "Cases measured": f"{profile['cases']:,}",
            "Estimator": estimator_titles(self.stored)[self.estimator],
        }


def _describe_outcomes(stored: StoredFit) -> str:
    if stored.tree.attrs["illness_death"]:
        first_deaths = ", then for death without it," * (not stored.lacks_first_deaths)
        return f"ratios for the event{first_deaths} and then for death after it"
    first, *others = stored.transitions or [""]
    return first and f"cause-specific hazards of {first}, which competes with {', '.join(others)}"


def _notes(
    models: list[_Model], wanted: Sequence[str] | None, grid: list[list[_Cell | None]]
) -> list[str]:
    meanings = {"HR": "hazard ratio", "OR": "odds ratio", "CI": "confidence interval"}
    used = [*(model.stored.ratio_heading for model in models), "CI"]
    terms = "; ".join(f"{short}, {long}" for short, long in meanings.items() if short in used)
    estimators = [
        text for key, text in _ESTIMATORS.items() if any(m.estimator == key for m in models)
    ]
    notes = [" ".join([f"{terms}.", *estimators])]
    if any(
        len(b.lines) > 2 or b.is_curve for m in models for b in m.blocks if _is_shown(b, wanted)
    ):
        notes.append("A p-value beside a heading tests the whole term.")
    if any(m.interacts(b) for m in models for b in m.blocks if _is_shown(b, wanted)):
        notes.append(
            "A term that is also in an interaction has its ratio where the other terms of that "
            "interaction are 0, or at their reference levels."
        )
    if not all(model.stored.has_plain_ratios for model in models):
        notes.append(
            "exp(coef) is no odds ratio for a term that changes with time. It multiplies the "
            "growth of the odds while the term holds."
        )
    if any(cell and cell.ends and np.isnan(cell.ends[1]) for row in grid for cell in row):
        notes.append("An interval is withheld where the estimate rests on too few subjects.")
    notes += dict.fromkeys(
        note
        for model in models
        for factor in model.factors(wanted)
        for note in model.labels.footnotes(factor, model.stored.learnt)
    )
    return notes + [note for model in models if (note := model.footnote(wanted))]
