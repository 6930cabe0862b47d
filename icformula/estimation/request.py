"""What the user asked for, checked once, for Model, scan and study alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import pandas as pd

from icformula import combinations
from icformula.cohort.arguments import RowArguments
from icformula.cohort.assembly import Assembly
from icformula.cohort.changes import refuse_constants_from_history
from icformula.cohort.cohort import Cohort
from icformula.design.designs import Design, check_design
from icformula.design.nested import NestedCaseControl
from icformula.engine.baselines import Baseline, as_baseline
from icformula.engine.families import Transformation, as_family
from icformula.errors import ArgumentError, check_choice
from icformula.estimation.choice import Stated, StatedLikelihood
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
    likelihood: StatedLikelihood = "auto"

    @classmethod
    def checked(
        cls,
        design: Any,
        baseline: Any,
        family: Any,
        missing: Missing,
        *,
        likelihood: Any = "auto",
        **rows: Any,
    ) -> Request:
        check_design(design)
        check_choice("missing", missing, get_args(Missing))
        check_choice("likelihood", likelihood, get_args(StatedLikelihood))
        by_row = RowArguments(**rows)
        return cls(design, as_baseline(baseline), as_family(family), missing, by_row, likelihood)

    def parse(
        self, text: str, frame: pd.DataFrame, reserved: Sequence[str] = (), task: str = ""
    ) -> Formula:
        """`task` is as combinations.py names it, unless it is a plain fit."""
        indicators = self.design.sampling_columns() if self.design else ()
        formula = self.rows.parse(text, frame, [*reserved, *indicators])
        stated = {
            task: True,
            combinations.LATENT: formula.latent and (self.design or task == combinations.SCAN),
            combinations.OTHER_FAMILY: self.family.r != 0,
            combinations.PARTIAL: self.likelihood == "partial",
            combinations.NESTED: isinstance(self.design, NestedCaseControl),
            combinations.CONDITIONAL: self.likelihood == "conditional",
            combinations.DESIGN: self.design,
            combinations.WEIGHTS: self.rows.weights is not None,
            combinations.HISTORY: self.rows.history is not None,
        }
        combinations.refuse_combinations(formula.features | {f for f, on in stated.items() if on})
        # A stated baseline often repeats a published analysis, which took the times as given.
        response = replace(formula.response, literal=self.baseline is not None)
        return replace(formula, response=response)

    def cohort(
        self, formula: Formula, frame: pd.DataFrame, scope: Mapping[str, Any], **more: Any
    ) -> Cohort:
        """`scope` holds the caller's objects, which the formula may use. `more` is for Assembly."""
        if self.rows.history is not None:
            refuse_constants_from_history(formula, self.rows.history, frame, self.design)
        frame = self.rows.attach(formula, frame)
        context, history = borrow(formula.factors(), frame, scope), self.rows.history
        from_origin = self.family.r != 0
        return Assembly(
            formula, self.design, context, self.missing, history, from_origin, **more
        ).cohort(frame)

    def stated(self, cohort: Cohort) -> Stated:
        if self.likelihood in ("partial", "conditional") and not cohort.outcomes.is_ordered:
            raise ArgumentError(
                f'likelihood="{self.likelihood}" needs the time of each event, and some are known '
                "only to lie in an interval. Leave likelihood= out or, for matched sets, write "
                "case ~ X + strata(set)."
            )
        bases = None if self.baseline is None else stated_bases(self.baseline, cohort.outcomes)
        is_matched = cohort.formula.response.is_matched and self.likelihood == "auto"
        return Stated(self.family, bases, "conditional" if is_matched else self.likelihood)
