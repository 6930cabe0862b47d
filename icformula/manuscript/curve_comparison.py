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
from icformula.inference.turnbull_causes import causes_of
from icformula.notes import Note


@dataclass(frozen=True)
class Comparison:
    everyone: LogRank  # its outcomes still have all their causes
    cause: int | None  # None is the event of any cause, or the only event
    curve: pd.Categorical  # of each row
    strata: Sequence[str]
    weaknesses: Mapping[str, Sequence[Note]]  # of each curve, those that hold for the test too

    def test(self, names: Sequence[str]) -> pd.DataFrame:
        """Between these curves."""
        whole, kept = self.everyone, np.flatnonzero(self.curve.isin(names))
        chosen = {name: getattr(whole, name)[kept] for name in ("rows", "group", "stratum")}
        if len(np.unique(chosen["group"])) < 2:
            raise UnavailableError(
                "A test needs at least two groups, from a term that is not in strata()."
            )
        outcomes, hypothesis = self._events(whole.outcomes[kept])
        hypothesis += f", within {' and '.join(self.strata)}" * bool(self.strata)
        statistic, df = replace(whole, outcomes=outcomes, **chosen).test()
        if df == 0:
            raise UnavailableError(
                "The groups cannot be compared without a model: no event falls in a stretch of "
                "time over which two of them were seen, within one stratum."
            )
        notes = [note for name in names for note in self.weaknesses[name]]
        for note in notes + _early_events(outcomes, whole.since):
            warn(note)
        found = {"chi2": statistic, "df": df, "p_value": chdtrc(df, statistic)}
        return pd.DataFrame(found, pd.Index([hypothesis], name="hypothesis"))

    def _events(self, outcomes: Outcomes) -> tuple[Outcomes, str]:
        """Those whose hazard is compared, and the hypothesis."""
        ending = outcomes.ending
        if self.cause is None:
            return ending, "same hazard" + " of any cause" * bool(outcomes.transitions)
        if not ending.is_ordered:
            raise UnavailableError(
                "With competing causes, the log-rank test needs the time of each event. Within an "
                "interval, a difference in one cause would show in the others too. Fit the same "
                "formula with Model, and use its test(). Or test the hazard of any cause, with "
                'kind="survival".'
            )
        own = ending.censored(causes_of(outcomes) != self.cause, ending.last_seen)
        return own, f"same cause-specific hazard of {outcomes.names[self.cause]}"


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
