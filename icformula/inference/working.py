"""The working models' differences between sample and cohort: the d of update.py.

The *features* of a working model are its coefficients, and then the level of its baseline. The
level is the log of the mean of 1 - exp(-Lambda(t)) over the event times. The paper uses only the
coefficients. Here the levels are used too, but only to update the target's baseline. With
several transitions, each has a level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from icformula.design.sampling import Sampling, Statuses
from icformula.engine.solution import Solution
from icformula.inference.influence import row_influence
from icformula.inference.unsampled import Unsampled
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.blocks import gram, quadratic_forms
from icformula.utils.counts import counts_of, repeated

# A contrast of the differences is only the solver's rounding error if it has less than this share
# of the working estimates' variance. That happens when everyone is sampled.
_NEGLIGIBLE = 1e-6
_LEVEL_TIMES = 64
_WORTH_RETESTING = 0.01  # a p-value


@dataclass(frozen=True)
class WorkingPair:
    """One working model, fitted to the weighted sample and to the whole cohort."""

    sample: Solution
    cohort: Solution

    @property
    def is_term(self) -> Mask:
        """Which features are coefficients."""
        n_terms = self.cohort.n_terms
        return np.arange(n_terms + len(self._at_event_times)) < n_terms

    def features(self, parameters: Floats) -> Floats:
        """For each row of parameters, the coefficients and then each transition's level."""
        coefficients, increments = np.split(parameters, [self.cohort.n_terms], axis=1)
        risks = [-np.expm1(-increments @ basis.T).mean(axis=1) for basis in self._at_event_times]
        return np.column_stack([coefficients, *np.log(risks)])

    def row_influence(self, solution: Solution) -> Floats:
        """Each row's influence on the features, by the delta method."""
        by_increment = []
        for basis in self._at_event_times:
            survival = np.exp(-basis @ solution.parameters[solution.n_terms :])
            by_increment.append(survival @ basis / np.sum(1 - survival))
        if not by_increment:
            return row_influence(solution)
        return row_influence(solution, block_diag(np.eye(solution.n_terms), by_increment))

    @cached_property
    def _at_event_times(self) -> list[Floats]:
        """For each transition with events, the basis at quantiles of each stratum's event times.

        The level is well known there. The columns are all the increments.
        """
        layout, blocks, owners = self.cohort.layout, [], []
        if not layout.has_baselines:
            return []
        for k, (seen, basis) in enumerate(
            zip(layout.outcomes.by_transition(), layout.bases, strict=True)
        ):
            events = repeated(np.flatnonzero(seen.is_event), counts_of(seen.counts, seen.is_event))
            times, stratum = seen.right[events], layout.stratum[events]
            for index in range(layout.n_strata):
                in_stratum = np.sort(times[stratum == index])
                count = int(np.ceil(_LEVEL_TIMES * len(in_stratum) / max(len(times), 1)))
                picks = (2 * np.arange(count) + 1) * len(in_stratum) // max(2 * count, 1)
                blocks.append(basis.cumulative(in_stratum[picks]))
                owners += [k] * count
        return [block_diag(*blocks)[np.equal(owners, k)] for k in np.unique(owners)]


@dataclass(frozen=True)
class Working:
    """The features of every working model, stacked."""

    pairs: Sequence[WorkingPair]
    sample: Floats
    cohort: Floats
    is_term: Mask  # a coefficient, not a baseline's level
    influence: Floats  # of each subject on sample - cohort
    scale: Floats  # standard errors of `sample`
    least_new_share: float  # the share of its variance that a later model must add, to be used
    sampling: Sampling
    statuses: Statuses
    auxiliary_leverage: Floats | None = None  # of each subject, in a learnt auxiliary

    @cached_property
    def owner(self) -> Ints:
        """The working model of each feature."""
        return np.repeat(np.arange(len(self.pairs)), [len(p.is_term) for p in self.pairs])

    @property
    def difference(self) -> Floats:
        return self.sample - self.cohort

    @property
    def loglik(self) -> float:
        """Of the fits to the cohort, added up."""
        return sum(pair.cohort.loglik for pair in self.pairs)

    @cached_property
    def covariance(self) -> Floats:
        return gram(self.influence)

    @cached_property
    def leverage(self) -> Floats:
        """Each subject's hat value in the regression that estimates the gain."""
        return quadratic_forms(self.influence, self.influence_precisions[0][0])

    @cached_property
    def influence_precisions(self) -> list[tuple[Floats, int]]:
        return self.precisions(self.covariance)

    def precisions(self, covariance: Floats) -> list[tuple[Floats, int]]:
        """For the coefficients, and then for all the features."""
        return [
            self.precision(covariance, used) for used in (self.is_term, np.ones_like(self.is_term))
        ]

    def precision(self, covariance: Floats, used: Mask) -> tuple[Floats, int]:
        """Sigma22^-1 for the `used` features, with 0 for the rest, and its rank.

        `covariance` is an estimate of Sigma22, from the influence functions or from the draws. It
        may be singular, so d is reduced to some contrasts C'd, which `_contrasts` chooses. The
        result is the generalised inverse

            C (C' Sigma22 C)^-1 C' = W W',

        where W holds combinations of the columns of C for which W' Sigma22 W is the identity. If
        Sigma22 is far from singular, and every feature is used, this is simply its inverse.
        """
        whitened = _whiten(self._contrasts(used), covariance, _NEGLIGIBLE)
        return whitened @ whitened.T, whitened.shape[1]

    def _contrasts(self, used: Mask) -> Floats:
        """The matrix C, features by contrasts: the combinations of differences to regress on.

        The working models are taken in order. Each adds the part of its own differences that the
        earlier models do not explain, if that part is large enough (see `stack`). The contrasts are
        uncorrelated, with variance 1. They are chosen from the influence functions, so that the
        choice never depends on the draws.
        """
        chosen = np.empty((len(used), 0))
        for model in range(len(self.pairs)):
            # Divide this model's features by their standard errors, and set the others to 0.
            # Then keep the combinations of them that vary.
            in_model = used & (self.owner == model) & (self.scale > 0)
            standardised = np.diag(1 / np.where(in_model, self.scale, np.inf))
            varying = _whiten(standardised, self.covariance, _NEGLIGIBLE)
            # Regress them on the contrasts chosen so far, and keep the residuals that are large.
            unexplained = varying - chosen @ (chosen.T @ self.covariance @ varying)
            chosen = np.hstack(
                [chosen, _whiten(unexplained, self.covariance, self.least_new_share)]
            )
        return chosen

    @cached_property
    def agreement(self) -> tuple[float, int, float]:
        """Chi-square, degrees of freedom and p-value for sample and cohort fits being the same.

        A small sample often lacks the few subjects with the most influence. Its fit is then both
        off and sure of itself. So a significant difference is tested again, as a weighted sum of
        the influences on the cohort's fit, whose variance the whole cohort shows. The smaller
        statistic counts.
        """
        precision, rank = self.influence_precisions[1]
        statistic = float(self.difference @ precision @ self.difference)
        if rank and chdtrc(rank, statistic) < _WORTH_RETESTING:
            statistic = min(statistic, self._score_statistic())
        return statistic, rank, float(chdtrc(rank, statistic)) if rank else 1.0

    def _score_statistic(self) -> float:
        sampling = self.sampling
        by_pair = [
            (pair.row_influence(pair.cohort), pair.cohort.layout.rows) for pair in self.pairs
        ]
        values = np.hstack([sampling.whole_influence(*rows) for rows in by_pair])
        root = sampling.times_root_count(np.ones((sampling.n_subjects, 1)))
        for cell in range(sampling.n_cells):  # an estimated fraction cancels the cell's mean
            members = sampling.cell == cell
            mean = root[members].T @ values[members] / np.sum(root[members] ** 2)
            values[members] -= root[members] * mean
        surplus = (sampling.weights - sampling.could_be_drawn)[:, None]
        would_have = self.statuses.as_they_are
        expected = gram(values[: len(would_have)], np.sqrt(would_have - 1)[:, None])
        seen = gram(sampling.by_cluster(surplus * values))
        total = np.sum(surplus * root * values, axis=0)
        every = np.ones_like(self.is_term)
        return min(float(total @ self.precision(v, every)[0] @ total) for v in (expected, seen))


def stack(
    pairs: Sequence[WorkingPair], sampling: Sampling, statuses: Statuses, least_new_share: float
) -> Working:
    """Put the working models' differences, and each subject's influence on them, side by side.

    A subject's influence on a difference is w times its influence on the fit to the sample, minus
    its influence on the fit to the cohort. The cross-product of these is the paper's Sigma22.

    Models that share terms nearly repeat each other. What is left between them is largely
    second-order noise, of relative variance 1 / m for m subjects sampled by chance. Regressing on
    it would add bias. So a contrast from a later model is used only if the earlier models leave
    more than `least_new_share` of its variance unexplained.
    """
    influences, scales = [], []
    for pair in pairs:
        on_sample = sampling.sampled_influence(
            pair.row_influence(pair.sample), pair.sample.layout.rows
        )
        variance = gram(on_sample[0]) + Unsampled(sampling).covariance(on_sample[1])
        scales.append(np.sqrt(variance.diagonal()))
        on_cohort = pair.row_influence(pair.cohort), pair.cohort.layout.rows
        influences.append(sampling.difference_influence(on_sample, *on_cohort))
    return Working(
        pairs,
        sample=np.concatenate([p.features(p.sample.parameters[None])[0] for p in pairs]),
        cohort=np.concatenate([p.features(p.cohort.parameters[None])[0] for p in pairs]),
        is_term=np.concatenate([pair.is_term for pair in pairs]),
        influence=np.hstack(influences) if len(pairs) > 1 else influences[0],
        scale=np.concatenate(scales),
        least_new_share=least_new_share,
        sampling=sampling,
        statuses=statuses,
    )


def _whiten(contrasts: Floats, covariance: Floats, least: float) -> Floats:
    """Uncorrelated combinations with variance 1, from those with a variance above `least`."""
    values, vectors = np.linalg.eigh(contrasts.T @ covariance @ contrasts)
    return contrasts @ vectors[:, values > least] / np.sqrt(values[values > least])
