"""The text that shows what a model understood, and what a fit did."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable

import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.design.plan import STATUSES, Tally
from icformula.estimation.choice import Stated
from icformula.presentation.choices import choices, has_dependent_rows
from icformula.presentation.summary import estimates_table
from icformula.storage.description import Fields, as_matched, model_fields, name_bases
from icformula.storage.stored_fit import StoredFit

_WIDTH = 100


def describe_model(cohort: Cohort, stated: Stated) -> str:
    working = [str(matrix.encoding.terms) for matrix in cohort.working]
    fields = model_fields(
        cohort,
        stated.family,
        working,
        name_bases(stated.bases, cohort) if stated.bases else "auto, chosen by fit()",
    )
    fields = as_matched(fields) if stated.likelihood == "conditional" else fields
    notes = [*cohort.notes, cohort.no_update and f"There will be no update: {cohort.no_update}."]
    parts = [show_fields(fields)]
    if cohort.design is not None:
        parts.append(_tally_table(cohort.plan.tally))
    return "\n\n".join(filter(None, [*parts, show_notes(filter(None, notes))]))


def report(stored: StoredFit, level: float) -> str:
    return show(_fields(stored), repr(estimates_table(stored, level)), stored.notes)


def show(fields: Fields, table: str, notes: Iterable[str]) -> str:
    return "\n\n".join(filter(None, [show_fields(fields), table, show_notes(notes)]))


def report_as_html(stored: StoredFit) -> str:
    head, notes = map(html.escape, (show_fields(_fields(stored)), show_notes(stored.notes)))
    table = estimates_table(stored, 0.95)._repr_html_()
    return f"<pre>{head}</pre>\n{table}" + (f"\n<pre>{notes}</pre>" if notes else "")


def _fields(stored: StoredFit) -> Fields:
    attrs = stored.tree.attrs
    variance = attrs["variance"]
    if attrs["draws"]:
        variance += f", {attrs['draws']:,} draws, seed {attrs['seed']}"
    if attrs["gain"] == "draws" and "update" in stored.estimators:
        variance += ", gain from the draws"
    variance += ", small-sample corrected" if attrs["small_sample"] else ""
    if attrs["draws"] and "likelihood" in stored.estimators:
        variance += "; the likelihood has the sandwich, and linearised draws"
    if attrs.get("model_based"):
        variance = "model-based" + ", allowing for dependent rows" * has_dependent_rows(stored)
        variance += f"; {attrs['draws']:,} normal draws, seed {attrs['seed']}" * bool(
            attrs["draws"]
        )
    if "imputations" in attrs:
        variance += f"; pooled over {attrs['imputations']} imputations"
    software = f"icformula {attrs['icformula_version']}"
    described = list(stored.header.items())
    if "likelihood" in stored.tree.children:
        p_value, other = stored.tree["likelihood"].attrs["agreement_p"], stored.estimator(None)
        other = "the update" if other == "update" else "IPW"
        test = f"p = {p_value:.2g} for the likelihood against {other}"
        described.append(
            ("Agreement", test if p_value >= 0 else "not tested, since the intervals are withheld")
        )
    if changes := "; ".join(dict.fromkeys(filter(None, (row.change for row in choices(stored))))):
        described.append(("Changed", f"{changes} (see fit.choices)"))
    return [*described, ("Variance", variance), ("Software", software)]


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


def _tally_table(tally: Tally) -> str:
    index = pd.MultiIndex.from_product([tally.strata, STATUSES], names=["stratum", "status"])
    table = pd.DataFrame({"cohort": tally.cohort.ravel(), "sampled": tally.sampled.ravel()}, index)
    table["weight"] = tally.weighted.ravel() / table["sampled"].where(table["sampled"] > 0)
    table = table[table["cohort"] > 0].reset_index()
    if len(tally.strata) == 1:
        table = table.drop(columns="stratum")
    whole = "{:,}".format
    formatters = {"cohort": whole, "sampled": whole, "weight": "{:.2f}".format}
    return table.to_string(index=False, formatters=formatters, na_rep="", col_space=9)
