"""A cohort that a model was not fitted to, read by that model's formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from icformula import combinations
from icformula.cohort import checks
from icformula.cohort.arguments import BY_ROW, argument_column
from icformula.cohort.cohort import Cohort
from icformula.design.designs import Design
from icformula.errors import ArgumentError, DataError, suggest
from icformula.estimation.request import Missing, Request
from icformula.formula.assay_calls import BATCH_ADJUSTED, assay_calls
from icformula.formula.cohort_terms import COHORT_TERMS
from icformula.formula.parse import Formula, WorkingPart, parse_formula
from icformula.formula.storage import as_it_was_meant
from icformula.formula.terms import Factor
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import get_column


def saved_formula(stored: StoredFit) -> Formula:
    """With the terms that were fitted, whatever a dot would stand for in other data."""
    attrs, encoding = stored.tree.attrs, stored.encoding
    parsed = parse_formula(as_it_was_meant(attrs["formula"], attrs["encoding"]), encoding.kinds)
    return replace(parsed, target=replace(encoding.terms, clusters=parsed.target.clusters))


def refuse_batches(stored: StoredFit) -> None:
    if assay_calls(stored.encoding.terms.factors(), BATCH_ADJUSTED):
        combinations.refuse_combinations({combinations.VALIDATE, combinations.BATCHES})


def other_cohort(
    stored: StoredFit,
    frame: pd.DataFrame,
    design: Design | None,
    missing: Missing,
    stated: Mapping[str, Any],
) -> Cohort:
    """Without working models, so that it needs no auxiliaries.

    `stated` may hold cluster= and the arguments of BY_ROW. The others are as they were in the fit.
    """
    for name in stated.keys() - {*BY_ROW, "cluster"}:
        raise ArgumentError(f"There is no argument {name}=. {suggest(name, [*BY_ROW, 'cluster'])}")
    saved, rows = saved_formula(stored), {}
    refuse_batches(stored)
    for name in BY_ROW:
        rows[name] = stated[name] if name in stated else _as_fitted(stored, name)
    request = Request.checked(design, "auto", stored.family, missing, **rows)
    read = request.parse(f"{saved.response.text} ~ 1", frame)
    clusters = saved.target.clusters
    if "cluster" in stated:
        clusters = () if stated["cluster"] is None else (Factor(stated["cluster"], "lookup"),)
    inherited = read.by_row | ({"cluster": clusters[0]} if clusters else {})
    for name in (name for name in inherited if name not in stated):
        if inherited[name].method == "lookup" and inherited[name].text not in frame.columns:
            raise DataError(
                f"The data have no column '{inherited[name].text}', which the fit used as its "
                f"{name}. Give validate() this cohort's own {name}=, or {name}=None."
            )
    for name in stored.encoding.kinds:
        get_column(frame, name)

    formula = replace(
        read,
        text=saved.text,
        target=replace(saved.target, clusters=clusters),
        working=(WorkingPart(extends_target=False),),
    )
    context = stored.context(formula.factors(), request.rows.attach(formula, frame).columns)
    learnt = {k: v for k, v in stored.learnt.items() if k.partition("(")[0] in COHORT_TERMS}
    expensive = saved.replaced if design else []
    cohort = request.cohort(
        formula, frame, context, expensive=expensive, describes=True, learnt_by_fit=learnt
    )
    checks.refuse_unmeasured(formula.target, cohort.table, cohort.plan, cohort.target_rows)
    return cohort


def _as_fitted(stored: StoredFit, name: str) -> str | None:
    text = stored.tree.attrs[name]
    if text == argument_column(name):
        raise DataError(
            f"The fit was given values for {name}=, which belong to its own cohort. Give "
            f"validate() this cohort's own {name}=, or {name}=None."
        )
    return as_it_was_meant(text, stored.tree.attrs["encoding"]) or None
