"""Follow-up that is split into several rows, when nothing says which rows are one subject."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, name_rows
from icformula.utils.arrays import Floats, Ints

DECIMALS = 9  # times that agree this far are one time


@dataclass(frozen=True)
class Spans:
    """Each row's time at risk."""

    start: Floats
    stop: Floats

    @classmethod
    def of(cls, outcomes: Outcomes) -> Spans:
        with np.errstate(over="ignore"):
            return cls(outcomes.entry.round(DECIMALS), outcomes.last_seen.round(DECIMALS))

    def neighbours(self, group: Ints) -> tuple[Ints, Ints]:
        """Each pair of rows that are next to each other in time within a group."""
        order = np.lexsort((self.stop, self.start, group))
        same = group[order][1:] == group[order][:-1]
        return order[:-1][same], order[1:][same]


def refuse_split_without_id(frame: pd.DataFrame, outcomes: Outcomes) -> None:
    """Each row would count as a subject, and a case's earlier rows as sampled non-cases."""
    if not outcomes.entry.any():
        return
    spans, censored = Spans.of(outcomes), ~outcomes.is_event & outcomes.is_followed
    late = spans.start > spans.start.min()
    continued = late & np.isin(spans.start, spans.stop[censored])
    if continued.sum() < thresholds.CONTINUED_ROWS:
        return
    # With rounded times, plain delayed entry has such rows too. So more evidence is needed.
    starts = pd.Series(spans.start[late]).value_counts()
    stops = pd.Series(spans.stop[censored]).value_counts().reindex(starts.index)
    one_for_one = starts[starts == stops].sum() >= 0.9 * late.sum()
    if one_for_one or any(_links_rows(column, spans) for _, column in frame.items()):
        raise DataError(
            f"The follow-up seems to be split: {name_rows(continued, frame.index)} start when "
            "another row ends. Each subject must count once, so give Model the column that "
            'names the subject, as in id="person".'
        )


def _links_rows(column: pd.Series, spans: Spans) -> bool:
    """Whether rows with the same value follow each other in time, as those of one subject do."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that hold lists
        return False
    if codes.min() < 0 or not 1 < len(values) < len(codes):
        return False
    earlier, later = spans.neighbours(codes)
    follows = (spans.start[later] == spans.stop[earlier]) & (
        spans.start[later] > spans.start[earlier]
    )
    return bool(follows.sum() >= max(thresholds.CONTINUED_ROWS, 0.8 * len(follows)))
