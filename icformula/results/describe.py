"""The text that shows what a model understood, and what a fit did."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import pandas as pd

from icformula.analysis.cohort import Cohort
from icformula.analysis.fits import Specification
from icformula.design.plan import STATUSES, Census
from icformula.engine.families import Transformation

_WIDTH = 100

Fields = list[tuple[str, str]]


def describe_model(cohort: Cohort, specification: Specification) -> str:
    basis, family = specification.basis, specification.family
    working = [str(matrix.encoding.terms) for matrix in cohort.working]
    fields = model_fields(
        cohort, family, working, basis.label if basis else "auto, chosen by fit()"
    )
    notes = [*cohort.cautions, cohort.no_update and f"There will be no update: {cohort.no_update}."]
    parts = [show_fields(fields)]
    if cohort.design is not None:
        parts.append(_census_table(cohort.plan.census))
    return "\n\n".join(filter(None, [*parts, show_notes(filter(None, notes))]))


def model_fields(
    cohort: Cohort, family: Transformation, working: list[str], baseline: str
) -> Fields:
    formula, census = cohort.formula, cohort.plan.census
    target = f"{formula.response.text} ~ {formula.target}"
    target += f" + cluster({formula.cluster})" if formula.cluster else ""
    fields = [("Target", target)]
    for number, terms in enumerate(working, start=1):
        fields.append((f"Working {number}" if len(working) > 1 else "Working", f"~ {terms}"))
    fields += [("Family", str(family)), ("Baseline", baseline)]

    subjects = f"{census.cohort.sum():,} subjects, {census.cohort[:, 1].sum():,} cases"
    subjects += f", in {len(cohort.frame):,} rows" if formula.cluster else ""
    if cohort.design is None:
        fields.append(("Cohort", f"{subjects}, fully measured"))
    else:
        sampled = f"{census.sampled.sum():,} subjects, {census.sampled[:, 1].sum():,} cases"
        fields += [("Design", repr(cohort.design)), ("Cohort", subjects), ("Sample", sampled)]
        if cohort.plan.expensive:
            fields.append(("Expensive", ", ".join(cohort.plan.expensive)))
    counts = cohort.outcomes.censoring_counts()
    fields.append(("Times", ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n)))
    return fields


def show_fields(fields: Fields) -> str:
    indent = max(len(name) for name, _ in fields) + 2
    return "\n".join(_wrap(f"{name}:".ljust(indent), text) for name, text in fields)


def show_notes(notes: Iterable[str]) -> str:
    return "\n".join(_wrap("Note: ", note) for note in notes)


def _wrap(label: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _census_table(census: Census) -> str:
    index = pd.MultiIndex.from_product([census.strata, STATUSES], names=["stratum", "status"])
    table = pd.DataFrame(
        {"cohort": census.cohort.ravel(), "sampled": census.sampled.ravel()}, index
    )
    table["weight"] = census.weighted.ravel() / table["sampled"].where(table["sampled"] > 0)
    table = table[table["cohort"] > 0].reset_index()
    if len(census.strata) == 1:
        table = table.drop(columns="stratum")
    whole = "{:,}".format
    formatters = {"cohort": whole, "sampled": whole, "weight": "{:.2f}".format}
    return table.to_string(index=False, formatters=formatters, na_rep="", col_space=9)
