"""Which variables are expensive, and who had them measured."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from icformula.design.roster import Roster
from icformula.errors import DesignError, quote
from icformula.utils.arrays import Mask


class NothingExpensiveError(DesignError):
    """None of the variables shows who was measured."""


def find_expensive(roster: Roster, named: Sequence[str], outside: Mask) -> list[str]:
    """The expensive variables of a marked sample. `outside` marks the unsampled subjects.

    A variable that is mostly missing inside the sample too is a cheap one that was poorly recorded,
    provided that some other variable is expensive.
    """
    candidates = mostly_missing(roster, named, outside)
    declared, inside = {*named, *roster.declared_expensive}, ~outside & ~roster.is_case
    if not inside.any():
        return candidates
    found = [n for n in candidates if n in declared or roster.share(roster.lacks(n), inside) <= 0.5]
    return found or candidates


def mostly_missing(
    roster: Roster, named: Sequence[str], outside: Mask | None, unsampled_share: float = 0.5
) -> list[str]:
    """The variables that are named, or are mostly missing outside the sample.

    `outside` marks subjects known to be unsampled. Where none are known, `unsampled_share` of the
    non-cases are expected to be, and a variable must be missing in at least half that many.
    """
    declared = list(dict.fromkeys([*named, *roster.declared_expensive]))
    if outside is None:
        outside = ~roster.is_case if not roster.is_case.all() else roster.is_case
    else:
        unsampled_share = 1.0
    if not outside.any() or unsampled_share == 0:
        return declared
    others = (name for name in roster.variables if name not in declared)
    return declared + [
        n for n in others if roster.share(roster.lacks(n), outside) > unsampled_share / 2
    ]


def measured(roster: Roster, expensive: Sequence[str], need_all: bool) -> Mask:
    """The subjects who have the expensive variables."""
    require_expensive(roster, expensive)
    present = np.array([~roster.lacks(name) for name in expensive])
    return present.sum(axis=0) >= (len(expensive) if need_all else 1)


def require_expensive(roster: Roster, expensive: Sequence[str]) -> None:
    if not expensive:
        raise NothingExpensiveError(
            "No variable is expensive: none is named in expensive=, and none of the formula's "
            f"({quote(roster.variables) or 'it has none'}) is missing outside the sample. Name it "
            "in expensive=, and mark the sample with sampled= or subcohort= unless the table holds "
            "only sampled rows. Leave the design out only if the table is the whole cohort, "
            "fully measured."
        )
