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
from icformula.engine.likelihood import Evaluation, Likelihood, cross_products
from icformula.engine.outcomes import Outcomes
from icformula.engine.scaling import group_means
from icformula.utils.arrays import Floats, Ints
from icformula.utils.counts import counts_of, repeated

_MOST_EVENTS = 1_000_000  # that frequency= lists one by one, for Efron's rule
_TINY = 1e-300


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each event time. The times are numbered by stratum, and then in order."""

    change: sparse.csr_array  # times by rows: 1 where a row joins the risk set, going back in time
    strata: tuple[Ints, ...]  # their times, in a matrix for the strata that have equally many
    events: Ints  # the rows with an event, each as often as it has subjects
    shares: Floats  # a column: each event's share of its row's weight
    time: Ints  # of each event
    tied: sparse.csr_array  # times by events
    efron: Floats  # k / d for event k, counting from 0, of d tied ones

    @classmethod
    def of(cls, outcomes: Outcomes, stratum: Ints) -> RiskSets:
        events = np.flatnonzero(outcomes.is_event)
        events = repeated(events, counts_of(outcomes.counts, events), _MOST_EVENTS)
        events = events[np.lexsort((outcomes.right[events], stratum[events]))]
        distinct = np.unique(outcomes.right[events])
        origin = stratum * (len(distinct) + 1)  # so that one number orders strata and times
        keys = origin[events] + np.searchsorted(distinct, outcomes.right[events])
        times, first, time, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        n_times = np.bincount(stratum[events[first]], minlength=stratum.max() + 1)
        start = np.cumsum(n_times) - n_times
        entered, departed = (
            np.searchsorted(times, origin + np.searchsorted(distinct, end, side="right"))
            for end in (outcomes.entry, outcomes.last_seen)
        )
        joins = departed > entered
        leaves = joins & (entered > start[stratum])
        change = _ones(departed * joins, len(times) + 1) - _ones(entered * leaves, len(times) + 1)
        strata = tuple(
            start[n_times == n, None] + np.arange(n) for n in np.unique(n_times) if n > 1
        )
        efron = (np.arange(len(events)) - first[time]) / counts[time]
        shares, tied = 1 / np.bincount(events)[events, None], _ones(time, len(times))
        return cls(change[1:], strata, events, shares, time, tied, efron)

    def sum_at_risk(self, values: Floats) -> Floats:
        """For each event, the sum over its risk set, less Efron's share of the tied events."""
        at_risk = self._accumulate(self.change @ values, backwards=True)
        tied = self.tied @ (self.shares * values[self.events])
        return at_risk[self.time] - self.efron[:, None] * tied[self.time]

    def sum_while_at_risk(self, values: Floats) -> Floats:
        """For each row, the sum over the events for which it is at risk: the transpose."""
        sums = self.change.T @ self._accumulate(self.tied @ values, backwards=False)
        sums[self.events] -= (self.tied @ (self.efron[:, None] * values))[self.time]
        return sums

    def mean_of_tied(self, values: Floats) -> Floats:
        """For each event, the mean of the values of the events that are tied with it."""
        return ((self.tied @ values) / self.tied.sum(axis=1)[:, None])[self.time]

    def _accumulate(self, values: Floats, backwards: bool) -> Floats:
        """Running sums over each stratum's times, in place."""
        for times in self.strata:
            times = times[:, ::-1] if backwards else times
            values[times] = np.cumsum(values[times], axis=1)
        return values


@dataclass(frozen=True)
class PartialLikelihood:
    """The weighted partial likelihood with Efron's rule for ties, as in R's coxph.

    With r = exp(x'beta), S_e the sum of w r over the risk set of event e, m_e the mean of x there
    under those weights, and v_e the mean weight of the events tied with e:

        value       = sum over events of  w x'beta - v log S
        gradient    = sum over rows of    w x (event - r H),   H = sum of v / S while at risk
        information = sum over rows of    w r H x x'  -  sum over events of  v m m'
    """

    sets: RiskSets
    covariates: Floats  # in the layout's order, and centred within strata, which changes nothing
    offset: Floats | None
    owner: Ints  # the layout's row behind each row of the covariates

    @classmethod
    def of(cls, layout: Layout, covariates: Floats, offset: Floats | None) -> PartialLikelihood:
        stratum = layout.spread(layout.stratum)
        return cls(
            RiskSets.of(layout.outcomes_by_piece(), stratum),
            covariates - group_means(covariates, stratum)[stratum],
            None if offset is None else offset - group_means(offset[:, None], stratum)[stratum, 0],
            layout.spread(np.arange(len(layout.rows))),
        )

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1]

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        """Evaluate each column of `parameters` under its column of `weights`."""
        sets, x, weight = self.sets, self.covariates, weights[self.owner]
        predictor = self.predictor(parameters)
        risk, case_weight = weight * np.exp(predictor), sets.shares * weight[sets.events]
        total, shared_weight = sets.sum_at_risk(risk), sets.mean_of_tied(case_weight)
        total[shared_weight == 0] = 1  # the weights may leave a whole risk set out
        expected = risk * sets.sum_while_at_risk(shared_weight / total)
        value = np.sum(case_weight * predictor[sets.events] - shared_weight * np.log(total), 0)
        gradient, information = x[sets.events].T @ case_weight - x.T @ expected, None
        if second:
            means = np.array([sets.sum_at_risk(risk * column[:, None]) / total for column in x.T])
            information = cross_products(x, x, expected)
            information -= np.einsum("ieb,jeb->ijb", means * shared_weight, means)
        return Evaluation(value, gradient, information)

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        """Each row's score residual: (x - m) at its event, less r (x - m) v / S while at risk."""
        sets, x = self.sets, self.covariates
        risk, total, jumps = self._hazard(coefficients, weights)
        means = sets.sum_at_risk(weights[self.owner, None] * risk * x) / total
        scores = risk * (sets.sum_while_at_risk(jumps * means) - x * sets.sum_while_at_risk(jumps))
        scores[sets.events] += x[sets.events] - sets.mean_of_tied(means)
        return scores

    def expected(self, coefficients: Floats, weights: Floats) -> Floats:
        """r H: each row's expected number of events."""
        risk, _, jumps = self._hazard(coefficients, weights)
        return (risk * self.sets.sum_while_at_risk(jumps))[:, 0]

    def shares(self, coefficients: Floats, weights: Floats, of_one: Floats) -> Floats:
        """The share p = w r / S of its risk sets, for one of each row's subjects.

        It is a mean over those sets, weighted by the information p (1 - p). `of_one` is that
        subject's weight.
        """
        risk, total, jumps = self._hazard(coefficients, weights)
        part = of_one[self.owner, None] * risk
        first, second, third = (
            part**k * self.sets.sum_while_at_risk(jumps / total**k) for k in range(3)
        )
        is_alone = first - second <= 1e-9 * first
        shares = (second - third) / np.where(is_alone, np.inf, first - second)
        return np.clip(np.nan_to_num(shares[:, 0]), 0, 1)

    def lost_to_ties(self, weights: Floats) -> float:
        """The share by which Efron's rule shrinks small coefficients.

        Let d of n subjects have the event at one time, and h = 1/n + ... + 1/(n - d + 1). For a
        covariate of variance 1, the score has the variance n (n - d) h^2 / d, and the rule gives
        it the information d - h. The two are equal if d is 1, or far below n.
        """
        sets, weight = self.sets, weights[self.owner, None]
        one = sets.mean_of_tied(sets.shares * weight[sets.events])
        h = sets.tied @ (one / np.maximum(sets.sum_at_risk(weight), _TINY))
        d = sets.tied.sum(axis=1)[:, None]
        n = (sets.sum_at_risk(weight) / one)[sets.efron == 0]
        return float(1 - np.sum(n * (n - d) * h**2 / d) / np.sum(d - h))

    def predictor(self, parameters: Floats) -> Floats:
        predictor = self.covariates @ parameters
        return predictor if self.offset is None else predictor + self.offset[:, None]

    def _hazard(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """r, S and v / S, as columns."""
        sets, weight = self.sets, weights[self.owner, None]
        risk = np.exp(self.predictor(coefficients[:, None]))
        total = np.maximum(sets.sum_at_risk(weight * risk), _TINY)
        return risk, total, sets.mean_of_tied(sets.shares * weight[sets.events]) / total


@dataclass(frozen=True)
class WithoutBaselines(Likelihood):
    """In place of the full likelihood, where no baseline is estimated. It gives the residuals."""

    partial: PartialLikelihood
    weights: Floats

    def predictor_score(self, parameters: Floats, shares: Floats | None = None) -> Floats:
        return self.layout.outcomes_by_piece().is_event - self.predictor_information(parameters)

    def predictor_information(self, parameters: Floats) -> Floats:
        return self.partial.expected(parameters, self.weights)


def _ones(row_of: Ints, n_rows: int) -> sparse.csr_array:
    """A matrix with a single 1 in each column."""
    entries = np.ones(len(row_of)), (row_of, np.arange(len(row_of)))
    return sparse.csr_array(entries, shape=(n_rows, len(row_of)))
