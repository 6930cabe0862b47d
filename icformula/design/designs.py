"""Every design, including none, behind the calls that the rest of the package makes."""

from __future__ import annotations

import json

import numpy as np

from icformula.design.arguments import stated_arguments
from icformula.design.case_cohort import CaseCohort
from icformula.design.plan import Cells, Plan, make_plan
from icformula.design.roster import Roster
from icformula.design.two_phase import TwoPhase
from icformula.errors import DesignError

Design = CaseCohort | TwoPhase

_BY_NAME: dict[str, type[Design]] = {"CaseCohort": CaseCohort, "TwoPhase": TwoPhase}


def check_design(design: object) -> None:
    if design is not None and not isinstance(design, Design):
        raise DesignError(
            f"design must be a CaseCohort(...), a TwoPhase(...) or None, not {design!r}."
        )


def plan_for(design: Design | None, roster: Roster) -> Plan:
    if design is not None:
        return design._plan(roster)
    certain = np.ones(len(roster))
    return make_plan(roster, Cells.cross(roster, []), certain == 1, certain, [])


def dump_design(design: Design | None) -> str:
    record = None if design is None else {"type": type(design).__name__, **stated_arguments(design)}
    return json.dumps(record)


def load_design(text: str) -> Design | None:
    record = json.loads(text)
    return None if record is None else _BY_NAME[record.pop("type")](**record)
