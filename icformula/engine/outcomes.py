"""What is known of each row's event time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.counts import count, counts_of, repeated

# An event on day 0 lies in (0, DAY_ZERO], where the baseline's first increment gives it a jump.
DAY_ZERO = 1e-200


def time_slack(times: Floats, follow_up: float) -> Floats:
    """How far two records of one time may differ, as after single precision or six decimals."""
    return 2e-7 * np.abs(times) + 1e-6 * follow_up


@dataclass(frozen=True)
class Transitions:
    """What else can happen to a subject: death, or an event of another cause.

    Transition 0 is the event of interest. In the illness-death model, 1 is death without it, and 2
    is death after it. With competing causes, each of the others is a cause.
    """

    names: tuple[str, ...]
    ending: Outcomes  # death, or the event of any cause
    cause: Ints | None = None  # each row's transition, or -1. None is the illness-death model
    cut_at: float | None = None  # where the follow-up of those without a seen event was cut short

    def __getitem__(self, rows: Ints | Mask) -> Transitions:
        cause = None if self.cause is None else self.cause[rows]
        return replace(self, ending=self.ending[rows], cause=cause)

    @property
    def is_illness_death(self) -> bool:
        return self.cause is None


@dataclass(frozen=True)
class Outcomes:
    """The event lies in (left, right], or at left where the two are equal, and after entry."""

    left: Floats
    right: Floats
    entry: Floats
    is_rounded: Mask  # recorded as a time, and read as the interval that ends at that time
    resolution: float | None = None  # the length of those intervals, if they share one
    # Everyone enters after 0, but the first entry is so early that the risk before it counts as 0.
    enters_at_once: bool = False
    counts: Floats | None = None  # of the identical subjects that each row stands for
    breaks: tuple[float, ...] = ()  # times at which effects change, so that the hazard may jump
    transitions: Transitions | None = None  # the fields above ignore them, as if they censored

    @classmethod
    def as_given(cls, left: Floats, right: Floats, entry: Floats) -> Outcomes:
        return cls(left, right, entry, np.zeros(len(left), dtype=bool))

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, rows: Ints | Mask) -> Outcomes:
        names = ("left", "right", "entry", "is_rounded")
        taken = {name: getattr(self, name)[rows] for name in names}
        transitions = self.transitions and self.transitions[rows]
        return replace(self, counts=counts_of(self.counts, rows), transitions=transitions, **taken)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the transitions. A plain model has one."""
        return ("event",) if self.transitions is None else self.transitions.names

    @property
    def ending(self) -> Outcomes:
        """What ends the follow-up: death, an event of any cause, or the one event."""
        return self if self.transitions is None else self.transitions.ending

    def by_transition(self) -> list[Outcomes]:
        """What was seen of each transition, as if the others only censored it.

        That is too crude for estimates. It serves to count events, to place knots, and to start
        the solver. Only those with a seen event are followed for death after it.
        """
        return [self] if self.transitions is None else list(self._each_transition)

    @cached_property
    def _each_transition(self) -> list[Outcomes]:
        assert self.transitions is not None
        first, cause = replace(self, transitions=None), self.transitions.cause
        ending = replace(self.transitions.ending, counts=self.counts)
        if cause is not None:
            others = range(1, len(self.transitions.names))
            return [first, *(ending.censored(cause != k, ending.left) for k in others)]
        without = ending.censored(self.is_event, (self.left + self.last_seen) / 2)
        last, dies = ending.last_seen, self.is_event & ending.is_event
        entry = np.minimum(self.right, last)
        left = np.where(dies, np.maximum(ending.left, entry), last)
        after = Outcomes.as_given(left, np.where(dies, last, np.inf), entry)
        return [first, without, replace(after, counts=self.counts)]

    def censored(self, rows: Mask, times: Floats) -> Outcomes:
        """With these rows right-censored at their `times`."""
        left, right = np.where(rows, times, self.left), np.where(rows, np.inf, self.right)
        return replace(self, left=left, right=right, is_rounded=self.is_rounded & ~rows)

    def with_breaks(self, breaks: tuple[float, ...]) -> Outcomes:
        """A time that is a break but for rounding error becomes that break."""
        times = {"left": self.left, "right": self.right, "entry": self.entry}
        for cut in breaks:
            slack = time_slack(np.array(cut), self.last_seen.max() - self.entry.min())
            times = {
                k: np.where(np.abs(values - cut) <= slack, cut, values)
                for k, values in times.items()
            }
        return replace(
            self, breaks=breaks, left=times["left"], right=times["right"], entry=times["entry"]
        )

    def expanded(self) -> Outcomes:
        """With a row for each subject."""
        if self.counts is None:
            return self
        return replace(self[repeated(np.arange(len(self)), self.counts)], counts=None)

    def count(self, rows: Mask) -> int:
        return count(rows, self.counts)

    @property
    def n_events(self) -> int:
        return self.count(self.is_event)

    @property
    def is_event(self) -> Mask:
        return np.isfinite(self.right)

    @property
    def is_exact(self) -> Mask:
        return self.left == self.right

    @property
    def is_ordered(self) -> bool:
        """Whether every event was recorded as a time, so that Cox's risk sets exist."""
        return bool(np.all(self.is_exact | self.is_rounded | ~self.is_event))

    @property
    def last_seen(self) -> Floats:
        return np.where(self.is_event, self.right, self.left)

    @property
    def has_unseen_events(self) -> bool:
        return self.transitions is not None and self.transitions.is_illness_death

    @property
    def lacks_first_deaths(self) -> bool:
        """Whether it is an illness-death model in which nobody died without the event."""
        return self.has_unseen_events and not np.any(self.ending.is_event & ~self.is_event)

    @property
    def is_followed(self) -> Mask:
        return self.last_seen > self.entry

    def times(self) -> Floats:
        """Every positive finite time."""
        times = np.concatenate([self.left, self.right[self.is_event], self.entry])
        return times[times > 0]

    def event_times(self) -> Floats:
        """The ends of the event intervals: where the data show the baseline's shape."""
        events = self[self.is_event].expanded()
        return np.concatenate([events.left[events.left > events.entry], events.right])

    def censoring_counts(self) -> dict[str, int]:
        exact, at_zero = self.is_exact, self.right == DAY_ZERO
        in_interval = self.is_event & ~exact & ~self.is_rounded
        left_censored = in_interval & (self.left <= np.maximum(self.entry, DAY_ZERO))
        unit = "tied" if self.resolution is None else f"recorded to {self.resolution:.4g}"
        return {
            "interval-censored": self.count(in_interval & ~left_censored),
            "left-censored": self.count(left_censored),
            "exact": self.count(exact),
            "at time 0": self.count(at_zero),
            f"{unit} and read as intervals": self.count(self.is_rounded & ~at_zero),
            "right-censored": self.count(~self.is_event),
        }
