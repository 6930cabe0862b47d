"""What is known of each row's event time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Outcomes:
    """The event lies in (left, right], or at left where the two are equal, and after entry."""

    left: Floats
    right: Floats
    entry: Floats

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: Ints | Mask) -> Outcomes:
        return Outcomes(self.left[rows], self.right[rows], self.entry[rows])

    @property
    def is_event(self) -> Mask:
        return np.isfinite(self.right)

    @property
    def is_exact(self) -> Mask:
        return self.left == self.right

    @property
    def last_seen(self) -> Floats:
        return np.where(self.is_event, self.right, self.left)

    def times(self) -> Floats:
        """Every positive finite time."""
        times = np.concatenate([self.left, self.right[self.is_event], self.entry])
        return times[times > 0]

    def event_times(self) -> Floats:
        """The ends of the event intervals: where the data show the baseline's shape."""
        events = self[self.is_event]
        return np.concatenate([events.left[events.left > events.entry], events.right])

    def censoring_counts(self) -> dict[str, int]:
        exact = self.is_exact
        left_censored = self.is_event & (self.left == self.entry) & ~exact
        return {
            "interval-censored": int(np.sum(self.is_event & ~exact & ~left_censored)),
            "left-censored": int(left_censored.sum()),
            "exact": int(exact.sum()),
            "right-censored": int(np.sum(~self.is_event)),
        }
