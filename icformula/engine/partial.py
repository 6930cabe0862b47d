"""Cox's partial likelihood, for recorded times in strata or with covariates that change.

A smooth baseline in each of many small strata adapts to the few subjects in it, and that biases
the coefficients. The partial likelihood has no baseline, and so no such bias. It also compares
subjects at the same moment, which matters if covariates drift with time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from icformula.engine.layout import Layout
from icformula.engine.likelihood import Evaluation, cross_products
from icformula.engine.outcomes import Outcomes
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import counts_of, repeated

_MOST_EVENTS = 100_000  # that frequency= lists one by one in a stratum, for Efron's rule


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each of one stratum's event times. Times are numbered in order."""

    rows: slice
    entered: Ints  # each row is at risk at the times numbered from this
    departed: Ints  # up to, but not including, this
    change: sparse.csr_array  # times by rows: 1 where a row joins the risk set, going back in time
    events: Ints  # the rows with an event, each as often as it has subjects
    shares: Floats  # a column: each event's share of its row's weight
    time: Ints  # of each event
    tied: sparse.csr_array  # times by events
    efron: Floats  # k / d for event k, counting from 0, of d tied ones

    @classmethod
    def of(cls, everyone: Outcomes, rows: slice) -> RiskSets:
        outcomes = everyone[np.arange(rows.start, rows.stop)]
        events = np.flatnonzero(outcomes.is_event)
        events = repeated(events, counts_of(outcomes.counts, events), _MOST_EVENTS)
        events = events[np.argsort(outcomes.right[events], kind="stable")]
        times, first, time, counts = np.unique(
            outcomes.right[events], return_index=True, return_inverse=True, return_counts=True
        )
        entered, departed = (
            np.searchsorted(times, end, side="right")
            for end in (outcomes.entry, outcomes.last_seen)
        )
        change = (_ones(departed, len(times) + 1) - _ones(entered, len(times) + 1))[1:]
        efron = (np.arange(len(events)) - first[time]) / counts[time]
        shares, tied = 1 / np.bincount(events)[events, None], _ones(time, len(times))
        return cls(rows, entered, departed, change, events, shares, time, tied, efron)

    def sum_at_risk(self, values: Floats) -> Floats:
        """For each event, the sum over its risk set, less Efron's share of the tied events."""
        at_risk = np.cumsum((self.change @ values)[::-1], axis=0)[::-1]
        tied = self.tied @ (self.shares * values[self.events])
        return at_risk[self.time] - self.efron[:, None] * tied[self.time]

    def sum_while_at_risk(self, values: Floats) -> Floats:
        """For each row, the sum over the events for which it is at risk: the transpose."""
        cumulative = np.cumsum(np.vstack([np.zeros_like(values[:1]), self.tied @ values]), axis=0)
        sums = cumulative[self.departed] - cumulative[self.entered]
        sums[self.events] -= (self.tied @ (self.efron[:, None] * values))[self.time]
        return sums

    def mean_of_tied(self, values: Floats) -> Floats:
        """For each event, the mean of the values of the events that are tied with it."""
        return ((self.tied @ values) / self.tied.sum(axis=1)[:, None])[self.time]


@dataclass(frozen=True)
class PartialLikelihood:
    """The weighted partial likelihood with Efron's rule for ties, as in R's coxph.

    With r = exp(x'beta), S_e the sum of w r over the risk set of event e, m_e the mean of x there
    under those weights, and v_e the mean weight of the events tied with e:

        value       = sum over events of  w x'beta - v log S
        gradient    = sum over rows of    w x (event - r H),   H = sum of v / S while at risk
        information = sum over rows of    w r H x x'  -  sum over events of  v m m'
    """

    strata: tuple[RiskSets, ...]
    covariates: Floats  # in the layout's order
    offset: Floats | None
    owner: Ints  # the layout's row behind each row of the covariates

    @classmethod
    def of(cls, layout: Layout, covariates: Floats, offset: Floats | None) -> PartialLikelihood:
        edges = np.searchsorted(layout.stratum, np.arange(layout.n_strata + 1)).tolist()
        spans = map(layout.pieces_of, map(slice, edges[:-1], edges[1:]))
        outcomes = layout.outcomes_by_piece()
        is_event = outcomes.is_event
        strata = tuple(RiskSets.of(outcomes, rows) for rows in spans if is_event[rows].any())
        return cls(strata, covariates, offset, layout.spread(np.arange(len(layout.rows))))

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1]

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        """Evaluate each column of `parameters` under its column of `weights`."""
        size, n_draws = parameters.shape
        value, gradient = np.zeros(n_draws), np.zeros((size, n_draws))
        information = np.zeros((size, size, n_draws)) if second else None
        for sets in self.strata:
            x, weight = self.covariates[sets.rows], weights[self.owner[sets.rows]]
            predictor = self._predictor(sets, parameters)
            risk, case_weight = weight * np.exp(predictor), sets.shares * weight[sets.events]
            total, shared_weight = sets.sum_at_risk(risk), sets.mean_of_tied(case_weight)
            expected = risk * sets.sum_while_at_risk(shared_weight / total)
            value += np.sum(case_weight * predictor[sets.events] - shared_weight * np.log(total), 0)
            gradient += x[sets.events].T @ case_weight - x.T @ expected
            if information is not None:
                means = np.array(
                    [sets.sum_at_risk(risk * column[:, None]) / total for column in x.T]
                )
                information += cross_products(x, x, expected)
                information -= np.einsum("ieb,jeb->ijb", means * shared_weight, means)
        return Evaluation(value, gradient, information)

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        """Each row's score residual: (x - m) at its event, less r (x - m) v / S while at risk."""
        scores = np.zeros_like(self.covariates)
        for sets in self.strata:
            x, weight = self.covariates[sets.rows], weights[self.owner[sets.rows], None]
            risk = np.exp(self._predictor(sets, coefficients[:, None]))
            total = sets.sum_at_risk(weight * risk)
            means = sets.sum_at_risk(weight * risk * x) / total
            jumps = sets.mean_of_tied(sets.shares * weight[sets.events]) / total
            residuals = risk * (
                sets.sum_while_at_risk(jumps * means) - x * sets.sum_while_at_risk(jumps)
            )
            residuals[sets.events] += x[sets.events] - sets.mean_of_tied(means)
            scores[sets.rows] = residuals
        return scores

    def _predictor(self, sets: RiskSets, parameters: Floats) -> Floats:
        predictor = self.covariates[sets.rows] @ parameters
        return predictor if self.offset is None else predictor + self.offset[sets.rows, None]


def _ones(row_of: Ints, n_rows: int) -> sparse.csr_array:
    """A matrix with a single 1 in each column."""
    entries = np.ones(len(row_of)), (row_of, np.arange(len(row_of)))
    return sparse.csr_array(entries, shape=(n_rows, len(row_of)))
