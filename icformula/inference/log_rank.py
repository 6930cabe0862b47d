"""The log-rank test between groups, generalised to intervals and to sampled cohorts.

A group's score U is its weighted number of events, less the number that the pooled curve expects.
An event in an interval is shared among the curve's jumps in that interval, as in Sun (Statistics in
Medicine, 1996). U is the score for a shift in the log odds of the hazard at every jump.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.outcomes import Outcomes
from icformula.inference.turnbull import Turnbull, factorised, sparse_rows, total_at_risk
from icformula.utils.arrays import Floats, Ints

_NO_INFORMATION = 1e-9  # of one case's, for each case


@dataclass(frozen=True)
class LogRank:
    outcomes: Outcomes
    sampling: Sampling
    rows: Ints  # the cohort's row behind each outcome
    group: Ints
    stratum: Ints
    since: float  # only later jumps count

    def test(self) -> tuple[float, int]:
        """The statistic, and its degrees of freedom: the contrasts that the data can compare."""
        weights = self.sampling.fit_weights[self.rows]
        strata = [np.flatnonzero(self.stratum == k) for k in np.unique(self.stratum)]
        if self._has_plain_risk_sets:
            scores, covariances = zip(*map(self._hypergeometric, strata), strict=True)
            covariance, shortfall = sum(covariances), 0 * covariances[0]
        else:
            scores, residuals, shortfalls = zip(*map(self._linearised, strata), strict=True)
            influence = self.sampling.influence(np.vstack(residuals), self.rows[np.hstack(strata)])
            influence = self.sampling.by_cluster(influence)
            covariance, shortfall = influence.T @ influence, sum(shortfalls)

        variances, contrasts = np.linalg.eigh(covariance)
        of_cases = (weights**2 / self._counts) @ self.outcomes.is_event
        is_compared = variances > _NO_INFORMATION * max(of_cases, 1)
        contrasts = contrasts[:, is_compared]
        sizes, directions = np.linalg.eigh(contrasts.T @ shortfall @ contrasts)
        added = (directions * np.maximum(sizes, 0)) @ directions.T  # a variance is never lowered
        score = sum(scores) @ contrasts
        statistic = score @ np.linalg.solve(np.diag(variances[is_compared]) + added, score)
        return float(statistic), len(score)

    @property
    def _counts(self) -> Floats:
        return np.ones(len(self.rows)) if self.outcomes.counts is None else self.outcomes.counts

    @property
    def _has_plain_risk_sets(self) -> bool:
        """Whether times were recorded, and the rows are independent subjects with no weights."""
        return (
            self.outcomes.is_ordered
            and np.allclose(self.sampling.fit_weights[self.rows], self._counts)
            and self.sampling.count_independent(self.rows) == self._counts.sum()
        )

    def _members(self, stratum: Ints) -> Floats:
        return np.eye(self.group.max() + 1)[self.group[stratum]]

    def _hypergeometric(self, stratum: Ints) -> tuple[Floats, Floats]:
        """The classical scores and their covariance, from a table at each time of an event."""
        outcomes = self.outcomes[stratum]
        counts = self._members(stratum).T * self._counts[stratum]
        counted = outcomes.is_event & (outcomes.right > self.since)
        times, position = np.unique(outcomes.right[counted], return_inverse=True)
        events = np.bincount(position, self._counts[stratum][counted])
        by_group = total_at_risk(outcomes.entry, outcomes.last_seen, counts, times)
        at_risk = np.sum(by_group, axis=0)
        shares = by_group / at_risk
        spread = events * (at_risk - events) / np.maximum(at_risk - 1, 1)
        covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T
        return counts @ counted - shares @ events, covariance

    def _linearised(self, stratum: Ints) -> tuple[Floats, Floats, Floats]:
        """The scores, each row's residuals, and what a sandwich of those is likely to miss.

        Let A add up the hazards 1 - exp(-jump). A row adds c = s . A to its group's U, where s are
        its scores for the curve's heights H. It also moves H, by the inverse information times s.
        The residuals allow for that, and so for groups that have different visits.
        """
        weights, members = self.sampling.fit_weights[self.rows[stratum]], self._members(stratum)
        curve = Turnbull.fit(self.outcomes[stratum], weights)
        (scores, information), g = curve.derivatives(), curve.slopes
        entered, survived, failed = curve.places
        counted, weighted = curve.ends > self.since, members * weights[:, None]
        hazards = np.append(0, np.cumsum(-np.expm1(-curve.jumps) * counted))
        own = scores @ hazards

        # The slope of U in H has a part through s, and a part through A.
        rises = sparse_rows(len(hazards), (survived, -1), (failed, 1))
        through_scores = -rises.T @ (weighted * (g * (1 + g) * (rises @ hazards))[:, None])
        later = np.cumsum((scores.T @ weighted)[:0:-1], axis=0)[::-1]
        by_jump = later * (np.exp(-curve.jumps) * counted)[:, None]
        slope = through_scores - np.diff(by_jump, axis=0, prepend=0, append=0)
        residuals = members * own[:, None] + scores @ factorised(information).solve(slope)

        score, exposure = own @ weighted, (hazards[failed] - hazards[entered]) @ weighted
        values = own * weights / self._counts[stratum]
        return score, residuals, _shortfall(score, exposure, values, self._counts[stratum])


def _shortfall(score: Floats, exposure: Floats, values: Floats, counts: Floats) -> Floats:
    """What the sandwich lacks because the subjects' `values` are skewed.

    A group that by chance has few events has a low score, and also a low sum of squares. With no
    event at all, it would always seem to differ. So each group's sum of squares loses its
    regression on the group's score, whose slope is the third moment over the second.
    """
    if not (second := counts @ values**2) or not exposure.any():
        return np.zeros((len(score), len(score)))
    contrasts = np.eye(len(score)) - exposure / exposure.sum()
    return -(counts @ values**3) / second * (contrasts.T * score) @ contrasts
