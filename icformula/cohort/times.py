"""The response's times, for a table that may have wrong ones in rows that will be left out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort import checks
from icformula.cohort.reading import Reading
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError
from icformula.formula.parse import Formula
from icformula.formula.response import TimeReading, read_outcomes, rough_outcomes
from icformula.utils.arrays import Floats


def checked_times(
    formula: Formula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    counts: Floats | None,
    saved: Reading | None,
) -> tuple[Outcomes, TimeReading]:
    outcomes, reading = read_outcomes(
        formula.response, frame, context, counts, saved.times if saved else None
    )
    checks.refuse_uninformative(outcomes, formula.response.text)
    return outcomes.with_breaks(formula.breaks), reading


def rough_times(
    formula: Formula,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    counts: Floats | None,
    has_design: bool,
    has_timeline: bool,
) -> Outcomes:
    """No more than a design and a timeline need. With neither, any times will do."""
    try:
        outcomes = rough_outcomes(formula.response, frame, context, needs_status=has_design)
    except DataError:
        if has_design or has_timeline:
            raise
        outcomes = Outcomes.as_given(*np.outer([0, 1, 0], np.ones(len(frame))))
    return replace(outcomes, counts=counts).with_breaks(formula.breaks)
