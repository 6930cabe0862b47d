"""What a model says about some subjects: their scores, and their risks over given spans of time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.errors import ArgumentError, DataError, name_rows
from icformula.inference.status import leaving_by
from icformula.postestimation.curves import Curves
from icformula.postestimation.discrimination import refuse_split, score
from icformula.prediction.markers import with_score
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats, Ints, Mask

_CELLS = 24  # of the integral in a cumulative incidence


@dataclass(frozen=True)
class RiskSpans:
    """What "the risk by a time" means for each sampled row. The arrays are times by rows."""

    times: Floats
    start: Floats
    end: Floats
    counted: Mask
    # If rows share the end but not the start, the AUC compares their risks from one start. The
    # model would otherwise get credit for knowing who was followed for longer.
    ranked_from: Floats
    meaning: str
    is_landmark: bool = False
    is_cut: Mask | bool = False  # of each row, by `within`

    @classmethod
    def of(cls, cohort: Cohort, times: Any, since: Any) -> RiskSpans:
        entry = cohort.outcomes.entry[cohort.target_rows]
        times = np.empty(0) if times is None else _checked_times(times)
        if len(times):
            refuse_split(cohort)
        end = np.outer(times, np.ones(len(entry)))
        start = np.broadcast_to(entry, end.shape)
        if isinstance(since, str) and since == "entry":
            meaning = "within each time after a subject's entry"
            return cls(times, start, start + end, end > 0, start, meaning)
        if since is None:
            typical = [
                np.median(entry[entry < time]) if entry.min() < time else 0 for time in times
            ]
            meaning = "from a subject's entry to each time" if entry.any() else "by each time"
            ranked_from = np.broadcast_to(np.array(typical)[:, None], end.shape)
            return cls(times, np.minimum(start, end), end, start < end, ranked_from, meaning)
        is_number = isinstance(since, int | float | np.number)
        if not (is_number and 0 <= since < times.min(initial=np.inf)):
            raise ArgumentError(
                f'since is "entry", or one time before each of times, not {since!r}. With a '
                "number, times are on the model's own scale, and are not counted from since."
            )
        meaning = f"from {since:g} to each time, for those who had entered and were event-free"
        landmark = np.full(end.shape, float(since))
        return cls(times, landmark, end, start <= since, landmark, meaning, is_landmark=True)

    def within(self, first: Floats, last: Floats, what: str, labels: pd.Index) -> RiskSpans:
        """Inside each row's range of time. Only a few rows may be cut short, such as the oldest.

        `what` names the range. A start may be a little early, since first entries differ by chance.
        """
        is_early = self.start < first - thresholds.EARLY_ENTRY * (last - first)
        for outside, cure in [(self.end > last, "an earlier time"), (is_early, "a later since=")]:
            for k, rows in enumerate(outside & self.counted):
                if (share := rows.sum() / max(self.counted[k].sum(), 1)) > thresholds.CUT_SHORT:
                    cure += ", or leave them out with subset=" if share < 1 else ""
                    raise DataError(
                        f"{what} runs from {first[rows][0]:g} and ends at {last[rows][0]:g}, and "
                        f"is not extrapolated. The risk at the time {self.times[k]:g} needs more "
                        f"in {name_rows(rows, labels, 'sampled rows')}. Choose {cure}."
                    )
        start, end = np.where(is_early, first, self.start), np.minimum(self.end, last)
        is_cut = self.counted & (is_early | (self.end > last))
        return replace(
            self,
            start=np.minimum(start, end),
            end=end,
            counted=self.counted & (start < end),
            ranked_from=np.where(self.ranked_from == self.start, start, self.ranked_from),
            is_cut=self.is_cut | is_cut.any(axis=0),
        )

    def __str__(self) -> str:
        if n_cut := np.count_nonzero(self.is_cut):
            return f"{self.meaning}; for {n_cut:,} rows, only as far as the follow-up goes"
        return self.meaning

    def on(self, rows: Mask) -> RiskSpans:
        names = "start", "end", "counted", "ranked_from"
        return replace(self, **{name: getattr(self, name)[:, rows] for name in names})


@dataclass(frozen=True)
class Forecast:
    """Rows are on the last axis."""

    scores: Floats  # the linear predictor of each transition
    stratum: Ints
    risks: Floats  # by times
    ranks: Floats  # the risks that the AUC compares

    @classmethod
    def joined(cls, parts: Sequence[Forecast], fold: Ints) -> Forecast:
        """From the forecast for each fold's rows."""
        order = np.argsort(np.argsort(fold, kind="stable"))
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1)[..., order] for arrays in by_field))


@dataclass(frozen=True)
class Predictor:
    """A fit or a signature, with some subjects' covariates."""

    transitions: list[tuple[Curves, Covariates]]
    n_first: int  # the transitions that leave the event-free state

    @classmethod
    def of(cls, stored: StoredFit, frame: pd.DataFrame, estimator: str | None) -> Predictor:
        """A model that lacks the `estimator` uses its best."""
        estimator = estimator if estimator in stored.estimators else None
        frame, views = with_score(stored, frame), stored.by_transition()
        transitions = [(Curves.saved(view, estimator), view.encode(frame)[1]) for view in views]
        return cls(transitions, 2 if stored.tree.attrs["illness_death"] else len(views))

    @property
    def covariates(self) -> Covariates:
        return self.transitions[0][1]

    @property
    def support(self) -> tuple[Floats, Floats]:
        """The times between which the model gives each row's risks."""
        curves, stratum = self.transitions[0][0], self.covariates.stratum
        return curves.first_entry[stratum], curves.horizon[stratum]

    @property
    def scores(self) -> Floats:
        return np.array([score(*transition) for transition in self.transitions])

    def forecast(self, spans: RiskSpans) -> Forecast:
        risks, ranks = np.empty((2, *spans.end.shape))
        for k, end in enumerate(spans.end):
            risks[k] = ranks[k] = self.risk(spans.start[k], end)
            if np.any(spans.ranked_from[k] != spans.start[k]):
                ranks[k] = self.risk(spans.ranked_from[k], end)
        return Forecast(self.scores, self.covariates.stratum, risks, ranks)

    def risk(self, start: Floats, end: Floats) -> Floats:
        """Of the event by each row's `end`, if it is free of every outcome at its `start`."""
        hazards, n_cells = [], _CELLS if self.n_first > 1 else 1
        for curves, covariates in self.transitions[: self.n_first]:
            support = curves.first_entry[covariates.stratum], curves.basis.knots[-1]
            grid = np.clip(np.linspace(start, end, n_cells + 1), *support)
            loads = np.hstack([curves.loads(covariates, times[:, None]) for times in grid])
            hazards.append(curves.family.link(loads))
        return leaving_by(hazards)[0].sum(axis=1)


def _checked_times(times: Any) -> Floats:
    values = np.atleast_1d(np.asarray(times))
    is_numbers = values.dtype.kind in "fiu" and values.ndim == 1 and len(values)
    if not is_numbers or not np.all((values > 0) & (values < np.inf)):
        raise ArgumentError(f"times is a positive number, or a flat list of them, not {times!r}.")
    return pd.unique(values.astype(float))
