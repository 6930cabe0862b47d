"""The exact conditional likelihood, for matched sets of which some have several cases.

With one case in a set, it is the partial likelihood. With several, Efron's rule would bias the
coefficients towards zero. Let each member be a case independently, with the log odds x'beta + a.
Given the number of cases in the set, the chance of the cases that were seen is free of a:

    P(these members are the cases) / P(there are d cases).

The gradient is the sum of x (case - pi), where pi is a member's chance of being a case, given d.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from icformula.engine.layout import Layout
from icformula.engine.likelihood import Evaluation
from icformula.engine.partial import PartialLikelihood
from icformula.engine.scaling import group_means
from icformula.utils.arrays import Floats, Ints, Mask

_STEP = 1e-5  # in a standardised coefficient, for the gradient's derivative


@dataclass(frozen=True)
class ConditionalLikelihood(PartialLikelihood):
    """Its weights are whole numbers of subjects, and are fixed when it is made."""

    members: tuple[Ints, ...]  # the rows of the sets of each size, as a matrix of sets by members
    is_case: Mask
    stratum: Ints

    @classmethod
    def if_needed(
        cls, partial: PartialLikelihood, layout: Layout, weights: Floats
    ) -> PartialLikelihood:
        """Each stratum has at most one event time."""
        if not partial.sets.efron.any():
            return partial
        stratum, is_case = layout.spread(layout.stratum), layout.outcomes_by_piece().is_event
        rows = np.flatnonzero(partial.sets.change.sum(axis=0))
        rows = np.repeat(rows, weights[partial.owner[rows]].round().astype(int))
        rows = rows[np.argsort(stratum[rows], kind="stable")]
        size, cases = (np.bincount(stratum[rows], v)[stratum[rows]] for v in (None, is_case[rows]))
        size = size * ((cases > 0) & (cases < size))  # the other sets say nothing
        members = tuple(rows[size == n].reshape(-1, n) for n in np.unique(size) if n)
        return cls(**vars(partial), members=members, is_case=is_case, stratum=stratum)

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluation:
        """For one column of parameters."""

        def gradient(at: Floats) -> tuple[float, Floats]:
            value, residuals = self._residuals(at)
            return value, self.covariates.T @ residuals

        at, steps = parameters[:, 0], _STEP * np.eye(self.n_terms)
        value, slope = gradient(at)
        information = np.array([gradient(at - h)[1] - gradient(at + h)[1] for h in steps])
        information = (information + information.T) / (4 * _STEP)
        return Evaluation(np.array([value]), slope[:, None], information[:, :, None])

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        residuals = self._residuals(coefficients)[1] / np.maximum(weights[self.owner], 1)
        chances = weights[self.owner] * (self.is_case - residuals)
        means = group_means(self.covariates, self.stratum, chances)
        return residuals[:, None] * (self.covariates - means[self.stratum])

    def _residuals(self, coefficients: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and each row's total of case - pi."""
        predictor = self.predictor(coefficients[:, None])[:, 0]
        value, residuals = 0.0, np.zeros(len(predictor))
        for rows in self.members:
            is_case, odds = self.is_case[rows], predictor[rows]
            # This choice of a makes d a likely number, so that nothing underflows.
            odds += logit(is_case.mean(axis=1, keepdims=True)) - odds.mean(axis=1, keepdims=True)
            of_count, chances = _given_count(expit(odds), expit(-odds), is_case.sum(axis=1))
            value += log_expit(np.where(is_case, odds, -odds)).sum() - np.log(of_count).sum()
            residuals += np.bincount(rows.ravel(), (is_case - chances).ravel(), len(predictor))
        return value, residuals


def _given_count(p: Floats, q: Floats, count: Ints) -> tuple[Floats, Floats]:
    """P(d cases) for each set, and pi for each member. p and q = 1 - p are sets by members."""
    (n_sets, size), numbers = p.shape, np.arange(count.max() + 1)
    # rest[j][:, k] is the chance that the members from j on bring k earlier cases up to d.
    rest = np.zeros((size + 1, n_sets, len(numbers)))
    rest[size] = numbers == count[:, None]
    for j in reversed(range(size)):
        rest[j] = q[:, j, None] * rest[j + 1]
        rest[j, :, :-1] += p[:, j, None] * rest[j + 1, :, 1:]
    # earlier[:, k] is the chance of k cases among the members before j.
    earlier, joint = np.tile(1.0 * (numbers == 0), (n_sets, 1)), np.empty_like(p)
    for j in range(size):
        with_case = p[:, j, None] * earlier[:, :-1]
        joint[:, j] = np.sum(with_case * rest[j + 1, :, 1:], axis=1)
        earlier *= q[:, j, None]
        earlier[:, 1:] += with_case
    return rest[0, :, 0], joint / rest[0, :, :1]
