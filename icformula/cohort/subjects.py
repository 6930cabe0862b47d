"""Which rows are one subject, and whether the design sampled subjects or whole clusters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.reading import Clusters
from icformula.cohort.split_rows import Spans
from icformula.design.plan import Plan
from icformula.design.roster import Roster
from icformula.engine.outcomes import Outcomes, time_slack
from icformula.errors import DataError, DesignError, name_rows
from icformula.formula.parse import Formula
from icformula.formula.scope import read
from icformula.formula.terms import Factor
from icformula.notes import Note
from icformula.tables.columns import is_missing
from icformula.tables.table import Table
from icformula.utils.arrays import Ints

_SAMPLE_ONLY = Note(
    "The table holds only the sample, so it cannot show whether subjects or whole clusters were "
    "sampled. The weights are those of whole clusters, each a case if anyone in it is one. If "
    "subjects were sampled one by one, these weights are wrong: name the subjects with id=.",
    "sampled_clusters",
    serious=True,
)


def read_subjects(
    formula: Formula,
    table: Table,
    context: Mapping[str, Any],
    outcomes: Outcomes,
    saved: Clusters | None,
) -> tuple[Ints, Ints | None]:
    """Each row's subject, and its cluster if that can hold several subjects."""
    subject: Ints = np.arange(len(table))
    if "id" in formula.by_row:
        subject = _numbered(formula.by_row["id"], "id=", table, context)
    if formula.cluster is None:
        return subject, None
    cluster = _numbered(formula.cluster, "cluster()", table, context)
    if (moves := cluster != _first(cluster, subject)).any():
        raise DataError(
            f"A subject is in several clusters, in {name_rows(moves, table.labels)}. If the same "
            "id= is used again in each cluster, make a column that combines the two."
        )
    if saved is not None:
        is_one_subject = saved == "subjects"
    elif "id" in formula.by_row or cluster.max() == subject.max():
        is_one_subject = cluster.max() == subject.max()
    else:
        is_one_subject = _are_plainly_one_subject(formula, table, outcomes, cluster)
    return (cluster, None) if is_one_subject else (subject, cluster)


def plan_in_clusters(
    plan_for: Callable[[Roster], Plan],
    roster: Roster,
    cluster: Ints,
    saved: Clusters | None,
    has_id: bool,
) -> Plan:
    """Whole clusters count as sampled if the table allows that reading."""

    def whole() -> Plan:
        return plan_for(replace(roster, subject=cluster)).of_members(roster)

    def within() -> Plan:
        plan = plan_for(roster)
        return replace(plan, sampling=replace(plan.sampling, cluster=cluster[roster.first_row]))

    if saved is not None:
        return whole() if saved == "sampled whole" else within()
    try:
        plan = whole()
    except DesignError:
        return within()
    assert plan.clusters is not None
    weights, is_case = plan.sampling.weights_in_table, plan.clusters.cells.is_case
    if not weights.all():
        lacks = [roster.lacks(name)[roster.subject] for name in plan.expensive]
        return plan if all(np.all(rows == _first(rows, cluster)) for rows in lacks) else within()
    try:
        other = within()
    except DesignError:
        return plan
    if np.array_equal(weights, other.sampling.weights_in_table):
        return plan
    # A sample of whole clusters would have some without a case.
    return other if has_id or is_case.all() else replace(plan, notes=[_SAMPLE_ONLY])


def _numbered(factor: Factor, role: str, table: Table, context: Mapping[str, Any]) -> Ints:
    identifiers = read(factor, table.frame, context)
    if (missing := is_missing(identifiers)).any():
        raise DataError(
            f"'{factor}', in {role}, is missing in {name_rows(missing, table.labels)}. Give every "
            "row a value."
        )
    return pd.factorize(identifiers)[0]


def _first(values: Any, group: Ints) -> Any:
    """For each row, the value in the first row of its group. Groups count from 0."""
    return values[np.unique(group, return_index=True)[1]][group]


def _are_plainly_one_subject(
    formula: Formula, table: Table, outcomes: Outcomes, cluster: Ints
) -> bool:
    """As with split follow-up, or a row for each outcome.

    Rows that are followed at once must be few. Their strata, or else one variable with few values,
    must tell them all apart, and they must agree in all else. If nothing tells them apart, they
    must share a measurement, which several people would not.
    """
    spans = Spans(outcomes.entry, outcomes.last_seen)
    earlier, later = spans.neighbours(cluster)
    gaps = spans.start[later] - spans.stop[earlier]
    slack = time_slack(spans.stop[earlier], spans.stop.max() - spans.start.min())
    if np.all(gaps >= -slack) and np.mean((gaps <= slack) | outcomes.is_event[earlier]) > 0.5:
        return True
    together = pd.MultiIndex.from_arrays([cluster, outcomes.entry]).factorize()[0]
    if np.bincount(together).max() > thresholds.ROWS_OF_ONE_SUBJECT:
        return False
    if enter_apart := together.max() + 1 == len(together):
        together = cluster
    codes = {
        name: pd.factorize(table.column(name))[0] for name in formula.target.variables(table.names)
    }
    differing = {name for name, code in codes.items() if np.any(code != _first(code, together))}
    measurements = {n for n, code in codes.items() if code.max() >= thresholds.ROWS_OF_ONE_SUBJECT}
    if not differing:
        return bool(measurements)
    in_strata = {name for factor in formula.target.strata for name in factor.values()}
    if differing & measurements or not (
        differing <= in_strata or (len(differing) == 1 and not enter_apart)
    ):
        return False
    return pd.MultiIndex.from_arrays([together, *(codes[name] for name in differing)]).is_unique
