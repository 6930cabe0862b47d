"""Each subject's influence on the IPW and update estimators, corrected for small samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.influence import fit_inflation, inflate, risk_set_inflation, row_influence
from icformula.inference.unsampled import Unsampled
from icformula.inference.update import Gain, estimate_gain
from icformula.inference.working import Working
from icformula.utils.arrays import Floats, Ints
from icformula.utils.blocks import gram


@dataclass(frozen=True)
class Influence:
    """To first order, an estimator's error is the sum of the rows of `values`."""

    values: Floats  # subjects by parameters
    inflation: Floats  # the small-sample factors: a column, or one for each parameter

    @property
    def corrected(self) -> Floats:
        return self.values * self.inflation

    def covariance(self) -> Floats:
        """The sandwich."""
        return gram(self.values, self.inflation)


@dataclass(frozen=True)
class SplitInfluence:
    """The same, with rows for the sampled subjects only, and loadings for the others."""

    sampled: Influence
    loadings: Floats
    unsampled: Unsampled  # whose factors are their inflation

    def covariance(self) -> Floats:
        if (sampling := self.unsampled.sampling).cluster is not None:
            return gram(sampling.by_cluster(self.for_everyone().corrected))
        return self.sampled.covariance() + self.unsampled.covariance(self.loadings)

    def for_everyone(self) -> Influence:
        sampling, working = self.unsampled.sampling, self.unsampled.working
        means, slopes = np.split(self.loadings, [sampling.n_means])
        values = sampling.for_everyone(self.sampled.values, means)
        if working is not None:
            values += working @ slopes
            values[sampling.sampled_subjects] = self.sampled.values
        inflation = np.ones((sampling.n_subjects, self.sampled.inflation.shape[1]))
        inflation *= np.reshape(self.unsampled.factors, (-1, 1))
        inflation[sampling.sampled_subjects] = self.sampled.inflation
        return Influence(values, inflation)


@dataclass(frozen=True)
class Linearisation:
    estimators: list[SplitInfluence]  # the direct estimator and then, if there is one, the update
    gain: Gain | None


@dataclass(frozen=True)
class Lineariser:
    """It holds what any number of targets share.

    With `small_sample`, it undoes the shrinking of residuals that fitting causes. Fitting shrinks a
    subject's squared influence by about 1 - h, where h is its leverage. So the influence is
    multiplied by

        (1 - h_fit)^(-1/2)     for the fit of the target model (HC2),
        (1 - h_cell)^(-1/2)    for the mean of its cell, if the cell's fraction is estimated,
        (1 - h_set)^(-1/2)     for the mean of its risk sets, under the partial likelihood,
        (1 - h_gain)^(-1)      for the update only. Estimating the gain shrinks the residual, and
                               the gain's own error adds as much again (HC3);
        (1 - h_rule)^(-1/2)    for the update only, if aux(X ~ ...) learnt a rule from the sample.

    Outside the sample, only the factor for the gain differs from 1.
    """

    working: Working | None
    sampling: Sampling
    small_sample: bool
    corrects_risk_sets: bool = True  # the releases that wrote formats 1 and 2 did not

    def linearise(self, target: Solution) -> Linearisation:
        by_row, of_fit = row_influence(target), fit_inflation(target, self.sampling)
        if self.small_sample and self.corrects_risk_sets:
            of_fit = of_fit * risk_set_inflation(target, self.sampling)
        if target.indirect_influence is not None:
            by_row += target.indirect_influence
        if target.gap_factors is not None:
            by_row *= target.gap_factors.actual[:, None]
        return self.of_rows(by_row, target.layout.rows, of_fit, target.n_terms)

    def of_rows(self, by_row: Floats, rows: Ints, of_fit: Floats, n_terms: int) -> Linearisation:
        """From the results of `row_influence` and `fit_inflation`."""
        sampling, working = self.sampling, self.working
        values, means = sampling.sampled_influence(by_row, rows)
        inflation = np.ones((len(values), 1))
        if self.small_sample:
            inflation = np.sqrt(of_fit * self._cell_inflation)
        if working is None:
            return Linearisation(
                [SplitInfluence(Influence(values, inflation), means, self.unsampled)], None
            )

        loadings = np.vstack([means, np.zeros((len(working.is_term), values.shape[1]))])
        direct = SplitInfluence(Influence(values, inflation), loadings, self.unsampled)
        outside = self.unsampled.times(loadings)
        sigma11 = gram(values) + loadings.T @ outside
        sigma12 = np.dot(values.T, self._sampled_working) + outside[len(means) :].T
        gain = estimate_gain(sigma11, sigma12, working.covariance, working, n_terms)

        residual = (-gain.matrix @ self._sampled_working.T).T
        residual += values
        further = self.gain_inflation[sampling.sampled_subjects, None]
        loadings = np.vstack([means, -gain.matrix.T])
        updated = SplitInfluence(Influence(residual, inflation * further), loadings, self._inflated)
        return Linearisation([direct, updated], gain)

    @cached_property
    def unsampled(self) -> Unsampled:
        return Unsampled(self.sampling, None if self.working is None else self.working.influence)

    @cached_property
    def gain_inflation(self) -> Floats:
        if self.working is None or not self.small_sample:
            return np.ones(self.sampling.n_subjects)
        inflation = inflate(self.sampling.per_subject(self.working.leverage))[:, 0]
        if (in_rule := self.working.auxiliary_leverage) is not None:
            inflation *= np.sqrt(inflate(self.sampling.per_subject(in_rule)))[:, 0]
        return inflation

    @cached_property
    def _inflated(self) -> Unsampled:
        return replace(self.unsampled, factors=self.gain_inflation)

    @cached_property
    def _cell_inflation(self) -> Floats:
        return inflate(self.sampling.leverage[self.sampling.sampled_subjects])

    @cached_property
    def _sampled_working(self) -> Floats:
        assert self.working is not None
        return self.working.influence.T.take(self.sampling.sampled_subjects, axis=1).T
