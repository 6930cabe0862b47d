"""Cumulative incidences of competing causes, without a model.

They maximise the weighted likelihood over all curves. For exact times that gives Aalen and
Johansen's estimator. As in turnbull.py, the cumulative hazard H of any event rises by jumps, but
each jump now belongs to one cause. Causes that jump at the same time take turns.

With S = exp(-H), a jump has the probability S_before - S_after. The tail G_k(t) adds up those of
cause k after t. An event of cause k has the likelihood (G_k(left) - G_k(right)) / S(entry), and a
censored row has S(left) / S(entry).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from icformula.engine.outcomes import Outcomes
from icformula.errors import ConvergenceError, DataError
from icformula.inference.turnbull import (
    CERTAIN,
    MOST_STEPS,
    NO_JUMP,
    TOLERANCE,
    Places,
    Turnbull,
    candidates,
    factorised,
    isotonic_step,
    merged,
    open_left,
    over_ranges,
    sparse_rows,
)
from icformula.utils.arrays import Floats, Ints

_INFINITE = CERTAIN + 5  # stands for an infinite jump
_NOBODY = 1e-6  # of a subject; a smaller expected number may be rounding error
_LARGEST_HAZARD = 650.0  # S would soon be too small for a float
_TURNS_PER_NEWTON_STEP = 10
_SHARES = 0.5 ** np.arange(10)  # of a step, which are tried in turn


@dataclass(frozen=True)
class CompetingCauses:
    any_cause: Turnbull
    row_causes: Ints  # -1 if censored
    jump_causes: Ints
    n_candidates: Ints  # of each cause

    @classmethod
    def fit(cls, with_causes: Outcomes, weights: Floats) -> CompetingCauses:
        outcomes, cause = with_causes.ending, causes_of(with_causes)
        left, event = open_left(outcomes), outcomes.is_event
        by_cause = [
            candidates(left[(cause == k) | ~event], outcomes.right[cause == k])
            for k in range(max(cause.max(), 0) + 1)
        ]
        sizes = np.array([len(ends) for _, ends in by_cause])
        starts, ends = np.concatenate(by_cause, axis=1)
        order = np.argsort(ends, kind="stable")
        starts, ends = starts[order], ends[order]
        causes = np.repeat(np.arange(len(sizes)), sizes)[order]
        places = Places.among(ends, outcomes)

        def with_jumps(jumps: Floats) -> CompetingCauses:
            used = jumps > NO_JUMP
            found = starts[used], ends[used], jumps[used]
            curve = Turnbull(outcomes, weights, *found, len(ends), places.keeping(used))
            return cls(curve, cause, causes[used], sizes)

        if not event.any():
            return with_jumps(ends)
        entered, survived, failed = places
        exposure = over_ranges(entered, survived, weights, len(ends))
        events = merged(weights[event], cause[event], survived[event], failed[event])
        return with_jumps(_Likelihood(causes, exposure, *events).maximize(with_jumps))

    def incidence(self, cause: int, since: float) -> Incidence:
        """Of one cause, in those who are free of all at `since`."""
        curve, is_own = self.any_cause, self.jump_causes == cause
        remaining = np.clip((curve.ends - since) / (curve.ends - curve.starts), 0, 1)
        others = np.append(remaining * ~is_own, 1)
        own = self._masses[:-1][is_own]
        never = others @ self._masses  # the chance of being free at `since`, and never having it
        jumps = np.log1p(own / (never + _sums_from(np.append(own, 0))[1:]))
        outcomes = curve.outcomes.censored(self.row_causes != cause, curve.outcomes.left)
        n_candidates = self.n_candidates[cause] if cause < len(self.n_candidates) else 0
        places = curve.places.keeping(is_own)
        found = curve.starts[is_own], curve.ends[is_own], jumps, n_candidates, places
        return Incidence(outcomes, curve.weights, *found, self, cause, others)

    def derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """As in Turnbull. The parameters are each jump's G_k just before it, and S at the end.

        Each is in units of S at its place. Every probability is a sum of a few of them.
        """
        (entered, survived, failed), curve = self.any_cause.places, self.any_cause
        event = curve.outcomes.is_event
        in_interval = self._tails(self.row_causes, survived) - self._tails(self.row_causes, failed)
        seen = in_interval * event[:, None] + self._survival(survived) * ~event[:, None]
        seen, entry = self._of_log(seen), self._of_log(self._survival(entered))
        information = seen.T @ (seen * curve.weights[:, None])
        information -= entry.T @ (entry * curve.weights[:, None])
        # Only ratios matter. Information on the first S holds it at 1, and costs nothing.
        first = self._of_log(self._survival(np.zeros(1, dtype=int)))
        return seen - entry, information + curve.weights.sum() * (first.T @ first)

    def gradients(self, cause: int, others: Floats, steps: Ints) -> Floats:
        """Of -log(G_k + others . masses), after so many of the cause's own jumps."""
        after = np.append(0, np.flatnonzero(self.jump_causes == cause) + 1)[steps]
        sums = self._tails(np.full(len(steps), cause), after).toarray() + others @ self._to_masses
        return -(sums * self._units / (sums @ self._parameters)[:, None]).T

    def newton_steps(self) -> Iterator[Floats]:
        """The jumps after Newton's step in those parameters, after half of it, and so on."""
        scores, information = self.derivatives()
        step = factorised(information).solve(self.any_cause.weights @ scores)
        change = self._to_masses @ (self._units * step)
        for share in _SHARES:
            masses = np.maximum(self._masses + share * change, 0.01 * self._masses)
            yield np.log1p(masses[:-1] / _sums_from(masses)[1:])

    @cached_property
    def _to_masses(self) -> sparse.csr_array:
        """The matrix that gives `_masses` from the parameters."""
        causes, places = np.append(self.jump_causes, -1), np.arange(len(self._masses))
        return self._tails(causes, places) - self._tails(causes, places + 1)

    @cached_property
    def _units(self) -> Floats:
        return np.exp(-self.any_cause.cumulative)

    @cached_property
    def _masses(self) -> Floats:
        """The probability of each jump, and then that of outlasting them all."""
        return self._units * np.append(-np.expm1(-self.any_cause.jumps), 1)

    @cached_property
    def _parameters(self) -> Floats:
        causes = np.append(self.jump_causes, -1)
        by_cause = _sums_from((causes == np.arange(-1, causes.max() + 1)[:, None]) * self._masses)
        return by_cause[causes + 1, np.arange(len(causes))]

    def _tails(self, causes: Ints, places: Ints) -> sparse.csr_array:
        """The matrix that picks G_k after so many jumps. The cause -1 is outlasting them all."""
        size, of_jumps = len(self._masses), np.append(self.jump_causes, -1)
        column = np.full(len(places), size)  # which stands for 0
        for k in np.unique(of_jumps):
            own, rows = np.append(np.flatnonzero(of_jumps == k), size), causes == k
            column[rows] = own[np.searchsorted(own, places[rows])]
        return sparse_rows(size, (column % size, column < size))

    def _survival(self, places: Ints) -> sparse.csr_array:
        """The matrix that gives S, which is the sum of all the tails."""
        causes = [-1, *np.unique(self.jump_causes)]
        return sum(self._tails(np.full(len(places), k), places) for k in causes)

    def _of_log(self, sums: sparse.csr_array) -> sparse.csr_array:
        """The gradients of the logs of these sums of parameters."""
        return (sums * self._units * (1 / (sums @ self._parameters))[:, None]).tocsr()


@dataclass(frozen=True)
class Incidence(Turnbull):
    """A cumulative incidence F, as the curve whose cumulative hazard is -log(1 - F)."""

    causes: CompetingCauses
    cause: int
    others: Floats  # the share of each other probability that is still to come at the start

    def derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self.causes.derivatives()

    def gradients(self, steps: Ints) -> Floats:
        return self.causes.gradients(self.cause, self.others, steps)


def causes_of(outcomes: Outcomes) -> Ints:
    """Each row's cause, or -1 if it is censored."""
    assert outcomes.transitions is not None and outcomes.transitions.cause is not None
    return outcomes.transitions.cause


def _sums_from(values: Floats) -> Floats:
    """Of each value and those after it. Starting from the end keeps the small ones accurate."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


@dataclass(frozen=True)
class _Likelihood:
    """The sum over events of w log(P / S_left), less the sum over jumps of exposure times jump.

    P is G_k(left) - G_k(right). The fields are as in turnbull.py.
    """

    jump_causes: Ints
    exposure: Floats
    cause: Ints  # of each event
    opened: Ints
    failed: Ints
    weights: Floats

    def maximize(self, with_jumps: Callable[[Floats], CompetingCauses]) -> Floats:
        """EM steps and isotonic steps take turns, and find where the curves jump.

        Both are slow where few are left and causes compete for them. So now and then, Newton's step
        moves all the jumps that were found at once.
        """
        jumps = np.full(len(self.exposure), 0.5 / len(self.exposure))
        for turn in range(1, MOST_STEPS):
            before = jumps
            jumps = self._isotonic_step(self._em_step(jumps))
            if turn % _TURNS_PER_NEWTON_STEP == 0:
                jumps = self._newton_step(jumps, with_jumps(jumps))
            if np.abs(np.cumsum(np.exp(-jumps) - np.exp(-before))).max() < TOLERANCE:
                return jumps
        raise ConvergenceError(f"The cumulative incidence was not found in {MOST_STEPS:,} steps.")

    def _chances(self, jumps: Floats) -> tuple[Floats, Floats, Floats]:
        """S and each cause's G, after no jump, one, and so on; and each event's P."""
        if jumps.sum() > _LARGEST_HAZARD:
            raise DataError(
                "Again and again, everyone at risk in a group has an event before the next subject "
                "enters, so the group has no cumulative incidence. Merge small groups."
            )
        survival = np.exp(-np.append(0, np.cumsum(jumps)))
        tails = np.zeros((self.cause.max() + 1, len(survival)))
        tails[self.jump_causes, np.arange(len(jumps))] = survival[:-1] * -np.expm1(-jumps)
        tails = _sums_from(tails)
        return survival, tails, tails[self.cause, self.opened] - tails[self.cause, self.failed]

    def _expected(self, jumps: Floats) -> tuple[Floats, Floats]:
        """Given the data, each jump's events over exp(jump) - 1; and the weight that survives it.

        Their difference is the gradient. An event survives a jump in its interval with the chance
        (G_k(jump) - G_k(right)) / P.
        """
        survival, tails, chances = self._chances(jumps)
        inverse, too_late = self.weights / chances, tails[self.cause, self.failed]
        rates, survivors = np.zeros(len(jumps)), self.exposure.copy()
        for k, own in self._events_by_cause.items():
            interval = self.opened[own], self.failed[own]
            covering = over_ranges(*interval, inverse[own], len(jumps))
            rates += survival[1:] * covering * (self.jump_causes == k)
            survivors += tails[k, 1:] * covering
            survivors -= over_ranges(*interval, inverse[own] * too_late[own], len(jumps))
        return np.maximum(rates, 0), survivors

    def _em_step(self, jumps: Floats) -> Floats:
        """Aalen and Johansen's jumps, for the expected numbers."""
        (rates, survivors), nobody = self._expected(jumps), _NOBODY * self.weights.min()
        events = rates * np.expm1(jumps)
        without_survivors = np.where(events > nobody, _INFINITE, jumps)
        ordinary = np.minimum(np.log1p(events / np.maximum(survivors, nobody)), _INFINITE)
        return np.where(survivors > nobody, ordinary, without_survivors)

    def _isotonic_step(self, jumps: Floats) -> Floats:
        """A step for each cause's own cumulative hazard, halved until the likelihood gains."""
        (rates, survivors), step = self._expected(jumps), np.zeros(len(jumps))
        survival, _, chances = self._chances(jumps)
        slopes = survival[self.opened] / chances - 1, survival[self.failed] / chances
        for k, own in self._events_by_cause.items():
            is_own = self.jump_causes == k
            height = np.append(0, np.cumsum(is_own))
            information = np.full(height[-1] + 1, 1e-3 * self.weights.min())
            for end, g in zip((self.opened, self.failed), slopes, strict=True):
                by_event = self.weights[own] * g[own] * (1 + g[own])
                information += np.bincount(height[end[own]], by_event, len(information))
            gradient = (rates - survivors)[is_own]
            step[is_own] = isotonic_step(jumps[is_own], gradient, information[1:])

        promised = (rates - survivors) @ step
        for share in _SHARES:
            tried = np.clip(jumps + share * step, 0, _INFINITE)
            if self._gain(jumps, tried) > 0.25 * share * promised:
                return tried
        return jumps

    def _newton_step(self, jumps: Floats, found: CompetingCauses) -> Floats:
        tried = jumps.copy()
        for moved in found.newton_steps():
            tried[jumps > NO_JUMP] = np.minimum(moved, _INFINITE)
            if self._gain(jumps, tried) > 0:
                return tried
        return jumps

    def _gain(self, jumps: Floats, tried: Floats) -> float:
        """In the log-likelihood."""
        if tried.sum() > _LARGEST_HAZARD:
            return -np.inf
        (survival, _, chances), (new_survival, _, new_chances) = map(self._chances, (jumps, tried))
        ratios = new_chances / chances * (survival / new_survival)[self.opened]
        if ratios.min() < 0.01:  # EM could not bring an event back from a probability of 0
            return -np.inf
        return float(self.weights @ np.log(ratios) - self.exposure @ (tried - jumps))

    @cached_property
    def _events_by_cause(self) -> dict[int, Ints]:
        return {k: np.flatnonzero(self.cause == k) for k in np.unique(self.cause)}
