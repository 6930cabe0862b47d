"""What the user asked for, checked once, for Model, scan and study alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import pandas as pd

from icformula.cohort.arguments import RowArguments
from icformula.cohort.assembly import Assembly
from icformula.cohort.cohort import Cohort
from icformula.cohort.transition_checks import refuse_what_transitions_lack
from icformula.design.designs import Design, check_design
from icformula.engine.baselines import Baseline, as_baseline
from icformula.engine.families import Transformation, as_family
from icformula.errors import check_choice
from icformula.estimation.shared_fits import Specification
from icformula.estimation.transitions import stated_bases
from icformula.formula.parse import Formula
from icformula.formula.scope import borrow

Missing = Literal["raise", "drop"]


@dataclass(frozen=True)
class Request:
    design: Design | None
    baseline: Baseline | None  # None is "auto"
    family: Transformation
    missing: Missing
    rows: RowArguments = field(default_factory=RowArguments)

    @classmethod
    def checked(
        cls, design: Any, baseline: Any, family: Any, missing: Missing, **rows: Any
    ) -> Request:
        check_design(design)
        check_choice("missing", missing, get_args(Missing))
        return cls(design, as_baseline(baseline), as_family(family), missing, RowArguments(**rows))

    def parse(self, text: str, frame: pd.DataFrame, reserved: Sequence[str] = ()) -> Formula:
        indicators = self.design.sampling_columns() if self.design else ()
        formula = self.rows.parse(text, frame, [*reserved, *indicators])
        # A stated baseline often repeats a published analysis, which took the times as given.
        response = replace(formula.response, literal=self.baseline is not None)
        return replace(formula, response=response)

    def resolve(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        expensive: Sequence[str] = (),
        describes: bool = False,
    ) -> tuple[Cohort, Specification]:
        """`scope` holds the caller's objects, which the formula may use. See also Assembly."""
        refuse_what_transitions_lack(formula, self.rows.history is not None, self.family.r == 0)
        frame = self.rows.attach(formula, frame)
        context = borrow(formula.factors(), frame, scope)
        how = self.missing, self.rows.history, self.family.r != 0, expensive, describes
        cohort = Assembly(formula, self.design, context, *how).cohort(frame)
        if self.baseline is None:
            return cohort, Specification(self.family, None)
        basis, *others = stated_bases(self.baseline, cohort.outcomes)
        return cohort, Specification(self.family, basis.with_breaks(formula.breaks), tuple(others))
