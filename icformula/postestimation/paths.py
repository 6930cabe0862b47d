"""New data as covariates that may change with time, through a history or the model's periods."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.timeline import Span, Timeline
from icformula.engine.covariates import Covariates
from icformula.errors import ArgumentError, quote
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame
from icformula.tables.table import Table
from icformula.visits.history import History


def encode_paths(
    stored: StoredFit, newdata: Any, history: History | None, since: Any = None, times: Any = None
) -> tuple[pd.DataFrame, Covariates]:
    """Without `newdata`, there is a row for each subject of the history."""
    encoding = stored.encoding
    if history is None and not encoding.terms.breaks:
        return stored.encode(newdata)
    changing = []
    if history is not None:
        if not isinstance(history, History):
            raise ArgumentError(
                'Wrap the table: history=icformula.History(table, id="id", time="t").'
            )
        changing = [name for name in encoding.kinds if name in history.variables]
        if not changing:
            raise ArgumentError(f"The model uses none of the history's {quote(history.variables)}.")
        if in_strata := [
            n for factor in encoding.terms.strata for n in factor.values() if n in changing
        ]:
            raise ArgumentError(f"'{in_strata[0]}' is in strata(), so it belongs in newdata.")
        subjects = history.records.subjects
        newdata = pd.DataFrame({history.id: subjects}, subjects) if newdata is None else newdata
    frame, baseline = as_frame({} if newdata is None else newdata), stored.tree["baseline"].dataset
    stored.refuse_other_than_constant(frame)

    start, end = (
        _latest(since, baseline["first_entry"].min()),
        _latest(times, baseline["horizon"].max()),
    )
    span = Span(np.full(len(frame), start), np.full(len(frame), max(start, end)), from_origin=True)
    timeline = Timeline.follow(history, changing, frame, span, encoding.terms.breaks)
    for name in changing:
        assert history is not None
        timeline.refuse_holes(name, np.ones(len(frame), dtype=bool), frame[history.id])
    names = [n for n in encoding.kinds if n in frame or n in encoding.without_laboratory().kinds]
    table, _ = timeline.by_piece(Table(frame), names)
    context = stored.context(encoding.terms.factors(), encoding.kinds)
    return frame, encoding.apply(table.frame, context, timeline.pieces)


def _latest(times: Any, default: Any) -> float:
    """Times that are no numbers are refused later, with the others that the fit cannot take."""
    values = np.ravel(default if times is None else times)
    is_usable = values.dtype.kind in "iuf" and len(values) and np.isfinite(values).all()
    return max(float(values.max() if is_usable else default), 0)
