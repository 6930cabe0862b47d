"""Each subject's influence on the IPW and update estimators, corrected for small samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.arrays import Floats
from icformula.design.sampling import Sampling
from icformula.engine.solution import Solution
from icformula.inference.influence import fit_inflation, inflate, subject_influence
from icformula.inference.update import Gain, estimate_gain
from icformula.inference.working import Working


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
        corrected = self.corrected
        return corrected.T @ corrected


@dataclass(frozen=True)
class Linearisation:
    estimators: list[Influence]  # the direct estimator and then, if there is one, the update
    gain: Gain | None


def linearise(
    target: Solution, working: Working | None, sampling: Sampling, small_sample: bool
) -> Linearisation:
    """With `small_sample`, undo the shrinking of residuals that fitting causes.

    Fitting shrinks a subject's squared influence by about 1 - h, where h is its leverage. So the
    influence is multiplied by

        (1 - h_fit)^(-1/2)     for the fit of the target model (HC2),
        (1 - h_cell)^(-1/2)    for the mean of its cell, if the cell's fraction is estimated,
        (1 - h_gain)^(-1)      for the update only. Estimating the gain shrinks the residual, and
                               the gain's own error adds as much again (HC3).
    """
    influence = subject_influence(target, sampling)
    inflation = np.ones((len(influence), 1))
    if small_sample:
        inflation = np.sqrt(fit_inflation(target, sampling) * inflate(sampling.leverage))
    direct = Influence(influence, inflation)
    if working is None:
        return Linearisation([direct], None)
    blocks = influence.T @ influence, influence.T @ working.influence, working.covariance
    gain = estimate_gain(*blocks, working, target.n_terms)
    residual = working.influence @ -gain.matrix.T
    residual += influence
    further = inflate(sampling.per_subject(working.leverage)) if small_sample else 1.0
    return Linearisation([direct, Influence(residual, inflation * further)], gain)
