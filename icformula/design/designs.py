"""Every design, including none, behind the calls that the rest of the package makes."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from icformula.design.arguments import stated_arguments
from icformula.design.case_cohort import CaseCohort
from icformula.design.nested import NestedCaseControl, risk_set_columns
from icformula.design.plan import Cells, Plan, make_plan
from icformula.design.roster import Roster
from icformula.design.two_phase import TwoPhase
from icformula.errors import DesignError


class Design(Protocol):
    """What the package needs from a sampling design. It is also a dataclass of JSON fields."""

    @property
    def strata(self) -> str | Sequence[str] | None:
        """The columns within whose levels the sampling was done."""

    @property
    def expensive(self) -> str | Sequence[str] | None:
        """The variables that the user named as expensive."""

    def sampling_columns(self) -> list[str]:
        """The columns that say who was sampled, or with what chance. A dot leaves them out."""

    def plan(self, roster: Roster) -> Plan:
        """Find the sample and its probabilities in the cohort, and pass them to make_plan."""


_BY_NAME: dict[str, type[Design]] = {
    design.__name__: design for design in (CaseCohort, NestedCaseControl, TwoPhase)
}


def check_design(design: object) -> None:
    if design is not None and not isinstance(design, tuple(_BY_NAME.values())):
        raise DesignError(
            "design must be a CaseCohort(...), a NestedCaseControl(...), a TwoPhase(...) or None, "
            f"not {design!r}."
        )


def design_columns(design: Design | None, columns: Collection[str]) -> list[str]:
    """Every one of the table's `columns` that the design reads, apart from the expensive ones."""
    if design is None:
        return []
    more = risk_set_columns(design, columns) if isinstance(design, NestedCaseControl) else []
    return [*design.sampling_columns(), *(design.strata or ()), *more]


def plan_for(design: Design | None, roster: Roster) -> Plan:
    if design is not None:
        return design.plan(roster)
    certain, expensive = np.ones(len(roster)), list(roster.declared_expensive)
    return make_plan(roster, Cells.cross(roster, []), certain == 1, certain, expensive)


def dump_design(design: Design | None) -> str:
    record = None if design is None else {"type": type(design).__name__, **stated_arguments(design)}
    return json.dumps(record)


def load_design(text: str) -> Design | None:
    record = json.loads(text)
    return None if record is None else _BY_NAME[record.pop("type")](**record)
