"""The test between the curves of `turnbull`: what it compares, and when it cannot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from icformula import thresholds
from icformula.engine.outcomes import Outcomes
from icformula.errors import UnavailableError, warn
from icformula.inference.log_rank import LogRank
from icformula.notes import Note


@dataclass(frozen=True)
class Comparison:
    everyone: LogRank
    curve: pd.Categorical  # of each row
    hypothesis: str
    weaknesses: Mapping[str, Sequence[Note]]  # of each curve, those that hold for the test too
    mixes_causes: bool  # the hazard is of one cause among several, and some events are in intervals

    def test(self, names: Sequence[str]) -> pd.DataFrame:
        """Between these curves."""
        whole, kept = self.everyone, np.flatnonzero(self.curve.isin(names))
        chosen = {name: getattr(whole, name)[kept] for name in ("rows", "group", "stratum")}
        log_rank = replace(whole, outcomes=whole.outcomes[kept], **chosen)
        if len(np.unique(log_rank.group)) < 2:
            raise UnavailableError(
                "A test needs at least two groups, from a term that is not in strata()."
            )
        if self.mixes_causes:
            raise UnavailableError(
                "With competing causes, the log-rank test needs the time of each event. Within an "
                "interval, a difference in one cause would show in the others too. Fit the same "
                "formula with Model, and use its test(). Or test the hazard of any cause, with "
                'kind="survival".'
            )
        statistic, df = log_rank.test()
        if df == 0:
            raise UnavailableError(
                "The groups cannot be compared without a model: no event falls in a stretch of "
                "time over which two of them were seen, within one stratum."
            )
        notes = [note for name in names for note in self.weaknesses[name]]
        for note in notes + _early_events(log_rank.outcomes, log_rank.since):
            warn(note)
        found = {"chi2": statistic, "df": df, "p_value": chdtrc(df, statistic)}
        return pd.DataFrame(found, pd.Index([self.hypothesis], name="hypothesis"))


def _early_events(outcomes: Outcomes, since: float) -> list[Note]:
    counted = outcomes.is_event & (outcomes.right > since)
    n_across = outcomes.count(counted & (outcomes.left < since) & ~outcomes.is_rounded)
    if n_across <= thresholds.MANY_EVENTS * outcomes.count(counted):
        return []
    text = (
        f"{n_across:,} of the test's {outcomes.count(counted):,} events may have come before time "
        f"{since:g}, when the curves start. So an earlier difference between the groups can show "
        "in the test too."
    )
    return [Note(text, "test_before_since")]
